"""The one validated outcome type, and the reading of columns as people keep them."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import some_rows


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each value lies in (left, right], or is exact where the two are equal.

    ``entry`` is a time that the subject had to outlast to be in the data at all.
    """

    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.left)

    def __getitem__(self, rows: Any) -> Outcome:
        entry = None if self.entry is None else self.entry[rows]
        return Outcome(self.left[rows], self.right[rows], entry)

    @property
    def exact(self) -> np.ndarray:
        return self.left == self.right

    @property
    def right_censored(self) -> np.ndarray:
        return np.isposinf(self.right)

    @property
    def bracketed(self) -> np.ndarray:
        """Left- or interval-censored rows."""
        return ~self.exact & ~self.right_censored

    @property
    def last_seen(self) -> np.ndarray:
        """Each row's largest finite bound, or 0 where it has none."""
        bound = np.where(self.right_censored, self.left, self.right)
        return np.where(np.isfinite(bound), bound, 0.0)

    @property
    def exposure(self) -> np.ndarray:
        """How long each row is known to have been at risk."""
        return self.left - (0.0 if self.entry is None else self.entry)

    @property
    def last_follow_up(self) -> float:
        return float(self.last_seen.max())

    def on_positive_times(self) -> Outcome:
        """The same outcome with an open left end written as 0."""
        negative = (self.right < 0) | ((self.left < 0) & np.isfinite(self.left))
        if self.entry is not None:
            negative |= self.entry < 0
        if negative.any():
            raise ValueError(
                f"negative times in {some_rows(negative)}, but the distribution is on positive "
                "values. Correct those rows; for log times use a distribution on the real line."
            )
        return Outcome(np.maximum(self.left, 0.0), self.right, self.entry)


def read_outcome(
    observed: Any = None,
    time: Any = None,
    event: Any = None,
    left: Any = None,
    right: Any = None,
    entry: Any = None,
) -> Outcome:
    """Validate the outcome keywords that the whole API shares."""
    given = {"observed": observed, "time": time, "event": event, "left": left, "right": right}
    keywords = [name for name, value in given.items() if value is not None]
    if keywords == ["observed"]:
        lower = upper = _finite(observed, "observed")
    elif keywords == ["time", "event"]:
        lower, happened = _finite(time, "time"), read_events(event)
        _check_lengths(time=lower, event=happened)
        upper = np.where(happened, lower, np.inf)
    elif keywords == ["left", "right"]:
        lower, upper = _read_interval(left, right)
    else:
        raise TypeError(
            "give the outcome as observed=, or as time= with event=, or as left= with right=; "
            f"got {', '.join(f'{name}=' for name in keywords) or 'none of them'}."
        )
    if entry is None:
        return Outcome(lower, upper)
    start = _finite(entry, "entry")
    start = np.full_like(lower, start[0]) if np.ndim(entry) == 0 else start
    _check_lengths(outcome=lower, entry=start)
    open_left = ((lower == 0) | np.isneginf(lower)) & (start < upper) & np.isfinite(upper)
    lower = np.where(open_left, np.maximum(lower, start), lower)
    if (start > lower).any():
        raise ValueError(
            f"entry is later than the outcome in {some_rows(start > lower)}. A subject must "
            "enter first; measure entry and outcome from the same origin."
        )
    return Outcome(lower, upper, start)


def read_events(event: Any, name: str = "event") -> np.ndarray:
    flags = _finite(event, name)
    codes = set(np.unique(flags).tolist())
    if codes <= {0, 1}:
        return flags == 1
    if codes <= {1, 2}:
        fix = f"It looks like R's 1/2 coding: pass {name} == 2."
    else:
        fix = f"Pick the code that marks the event, as in {name} == {max(codes):g}."
    shown = ", ".join(f"{code:g}" for code in sorted(codes)[:6])
    raise ValueError(f"{name} must be 1 for an event and 0 for censored, but holds {shown}. {fix}")


def read_column(values: Any, name: str) -> np.ndarray:
    """A copy of a column as floats, with NaN for whatever is missing."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.atleast_1d(np.asarray(values))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column, but has shape {array.shape}. Flatten it.")
    if array.size == 0:
        raise ValueError(f"{name} is empty. Check the filter that selected the rows.")
    missing = pd.isna(array)
    kinds = {type(value) for value in array[~missing]} if array.dtype == object else set()
    if array.dtype.kind in "mM" or any(
        issubclass(kind, datetime.timedelta | datetime.date) for kind in kinds
    ):
        raise TypeError(
            f"{name} holds dates or timedeltas. Convert it to a number in the unit you want, "
            "as in (end - start) / pd.Timedelta(days=1)."
        )
    if array.dtype.kind in "SUT" or any(issubclass(kind, str | bytes) for kind in kinds):
        raise TypeError(
            f"{name} holds strings such as {str(array[~missing][0])!r}. Convert numbers with "
            "pd.to_numeric(column), and labels with a comparison such as column == 'dead'."
        )
    column = np.full(len(array), np.nan)
    column[~missing] = array[~missing].astype(float)
    return column


def read_labels(labels: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Codes from 0, and the sorted labels that they stand for."""
    if labels is None or np.ndim(labels) != 1 or len(labels) == 0:
        raise ValueError(f"{name} must be a column with one label for each row.")
    column = pd.Series(labels.to_list() if hasattr(labels, "to_list") else list(labels))
    if column.isna().any():
        raise ValueError(
            f"{name} is missing in {some_rows(column.isna().to_numpy())}. Give every row a "
            "label; a row that belongs with no other gets one of its own."
        )
    codes, levels = pd.factorize(column, sort=True)
    return codes, np.asarray(levels)


def read_finite(values: Any, name: str, fix: str) -> np.ndarray:
    column = read_column(values, name)
    if not np.isfinite(column).all():
        rows = some_rows(~np.isfinite(column))
        raise ValueError(f"{name} is NaN, missing or infinite in {rows}. {fix}")
    return column


def _finite(values: Any, name: str) -> np.ndarray:
    fix = (
        "Correct those rows or drop them from every model; a censored row needs its follow-up time."
    )
    return read_finite(values, name, fix)


def _read_interval(left: Any, right: Any) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = read_column(left, "left"), read_column(right, "right")
    _check_lengths(left=lower, right=upper)
    upper[np.isnan(upper)] = np.inf
    invalid = np.isnan(lower) | np.isposinf(lower) | np.isneginf(upper)
    if invalid.any():
        raise ValueError(
            f"left is NaN or infinite in {some_rows(invalid)}. For a left-censored row write "
            "left=0 (or -inf on the real line)."
        )
    if (lower > upper).any():
        raise ValueError(
            f"left > right in {some_rows(lower > upper)}. Check the order of the two columns; "
            "a right-censored row has right=inf."
        )
    return lower, upper


def _check_lengths(**columns: np.ndarray) -> None:
    if len({len(column) for column in columns.values()}) > 1:
        sizes = " and ".join(f"{name} has {len(column)}" for name, column in columns.items())
        raise ValueError(f"the columns differ in length: {sizes}. Take them from the same rows.")
