"""Read the numbers that define a prior or a design."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_lmeasure.data.columns import check_no_tensor

_ROUNDING = 0.02  # published weights have two or three digits


def read_numbers(name: str, value: Any) -> np.ndarray:
    check_no_tensor(value, name)
    try:
        numbers = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Give plain numbers.") from None
    if numbers.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be numeric, not {value!r}.")
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, not {value}.")
    return numbers.astype(float)


def read_number(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    """One finite number strictly between two bounds."""
    number = read_numbers(name, value)
    if number.ndim:
        raise TypeError(f"{name} must be one number, not an array. Make one call for each value.")
    if not low < number < high:
        rule = f"between {low:g} and {high:g}" if high < np.inf else f"above {low:g}"
        raise ValueError(f"{name} must be {rule}, not {value}.")
    return float(number)


def normalized_weights(weights: np.ndarray, hint: str = "") -> np.ndarray:
    """A mixture's weights, rid of their rounding."""
    if (weights < 0).any() or abs(weights.sum() - 1) > _ROUNDING:
        raise ValueError(f"weights must be 0 or more and sum to 1, not {weights.tolist()}.{hint}")
    return weights / weights.sum()
