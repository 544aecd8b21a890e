"""Read the summary data of studies, and the numbers that define a prior."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_lmeasure._messages import some_rows
from pymc_lmeasure.borrowing.conjugate import FAMILIES, Conjugate
from pymc_lmeasure.data.columns import check_aligned, read_finite


def read_number(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    """One finite number strictly between two bounds."""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one number, not {value!r}.")
    if not low < array < high:
        rule = f"between {low:g} and {high:g}" if high < np.inf else f"finite and above {low:g}"
        raise ValueError(f"{name} must be {rule if low > -np.inf else 'finite'}, not {value}.")
    return float(array)


def read_summaries(**keywords: Any) -> tuple[Conjugate, np.ndarray, np.ndarray]:
    """The family that suits the pair of keywords that is given, and the pair's values."""
    given = {key: value for key, value in keywords.items() if value is not None}
    family = next((x for x in FAMILIES.values() if set(x.data) == set(given)), None)
    if family is None:
        raise TypeError(
            "give responders= and patients=, or estimate= and se=, or events= and exposure=."
        )
    check_aligned(**given)
    top, bottom = family.data
    first, second = (read_finite(given[key], key, "Leave that study out.") for key in family.data)
    if len(first) != len(second):
        raise ValueError(
            f"{top} has {len(first)} values but {bottom} has {len(second)}. Give one of each "
            "for every study."
        )
    _refuse(second <= 0, f"{bottom} is not positive", "Correct it, or leave that study out.")
    if family.name != "normal":
        _refuse(first < 0, f"{top} is negative", "Give the count.")
        _refuse(_is_fraction(first), f"{top} is a fraction", "Give the count, not the rate.")
    if family.name == "beta":
        _refuse(_is_fraction(second), "patients is a fraction", "Give the count.")
        _refuse(first > second, "responders exceeds patients", "Check whether they are swapped.")
    return family, first, second


def _is_fraction(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.round(values)) > 1e-6


def _refuse(is_bad: np.ndarray, fault: str, fix: str) -> None:
    if is_bad.any():
        raise ValueError(f"{fault}{f' in {some_rows(is_bad)}' if len(is_bad) > 1 else ''}. {fix}")
