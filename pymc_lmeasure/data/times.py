"""The one rule for when two times are the same.

Times that come from a subtraction, such as age at exit less age at entry, differ in their last
digits. The rule is relative, so the unit of time does not matter.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

_TIED = np.finfo(float).eps ** 0.5  # as in R's survival


def same(a: Any, b: Any) -> Any:
    """Of arrays or tensors."""
    with np.errstate(invalid="ignore"):
        gap = abs(a - b)
        return (gap <= _TIED * abs(a)) & (gap <= _TIED * abs(b)) | (a <= b) & (a >= b)


def latest(t: Any) -> np.ndarray:
    """The last time that is the same, so that ``x > latest(t)`` says that x is truly later."""
    return np.asarray(t, float) * (1 + _TIED * np.sign(t))


def earliest(t: Any) -> np.ndarray:
    return -latest(-np.asarray(t, float))


def tied(*columns: Any) -> list[np.ndarray]:
    """The columns, where times that are the same have become equal."""
    times = np.concatenate(columns, dtype=float)
    order = np.argsort(times)
    starts = np.flatnonzero(np.r_[True, ~same(times[order[1:]], times[order[:-1]])])
    sizes = np.diff(starts, append=len(times))
    times[order] = times[order[starts + sizes // 2]].repeat(sizes)
    return np.split(times, np.cumsum([len(x) for x in columns[:-1]], dtype=int))


def distinct(times: Any) -> np.ndarray:
    return np.unique(tied(times)[0]) if len(times) else np.empty(0)


def unit_of(name: str) -> str:
    """For an axis: the unit that a variable is named for, as in "os_months", or else its name."""
    found = re.search("(?<![a-z])(year|month|week|day|hour)s(?![a-z])", name.lower())
    return found[0] if found else f"units of {name!r}"
