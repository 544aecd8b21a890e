"""Read the summary data of studies."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_lmeasure._messages import some_rows
from pymc_lmeasure.borrowing.conjugate import FAMILIES, Conjugate
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.labels import check_aligned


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
        # Weighted patients give counts that are fractions, but seldom a total below 1.
        is_weighted = (first > 1) & (_is_fraction(second) | (family.name != "beta"))
        fix = "Give the count, not the rate."
        _refuse(_is_fraction(first) & ~is_weighted, f"{top} is a fraction", fix)
    if family.name == "beta":
        _refuse(second < 1, "patients is a fraction", "Give the count.")
        _refuse(first > second, "responders exceeds patients", "Check whether they are swapped.")
    return family, first, second


def _is_fraction(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.round(values)) > 1e-6


def _refuse(is_bad: np.ndarray, fault: str, fix: str) -> None:
    if is_bad.any():
        raise ValueError(f"{fault}{f' in {some_rows(is_bad)}' if len(is_bad) > 1 else ''}. {fix}")
