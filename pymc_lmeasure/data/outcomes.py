"""The one validated outcome type."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lmeasure._messages import some_rows
from pymc_lmeasure.data.columns import read_column, read_finite
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.data.times import latest, same, tied

AT_TIME_ZERO = (
    "give those rows as left-censored before all other times (left=0, right= half the smallest "
    "time above 0)"
)
NO_EVENTS = (
    "every row is right-censored, so with no events the fit says little but what the prior does. "
    "Check that the event flag is 1 or True for an event."
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each value lies in (left, right], or is exact where the two are equal.

    ``entry`` is a time that the subject had to outlast to be in the data at all.
    """

    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray | None = None

    @classmethod
    def joined(cls, parts: Sequence[Outcome]) -> Outcome:
        """Rows end to end."""
        left, right = np.concatenate([[x.left, x.right] for x in parts], axis=1)
        if all(x.entry is None for x in parts):
            return cls(left, right)
        entries = [np.full(len(x), -np.inf) if x.entry is None else x.entry for x in parts]
        return cls(left, right, np.concatenate(entries))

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

    def with_ties(self, *others: Any) -> Outcome:
        """For whatever sorts or counts times. They are also made equal to any in ``others``."""
        entry = () if self.entry is None else (self.entry,)
        return Outcome(*tied(self.left, self.right, *entry, *others)[: 2 + len(entry)])

    @property
    def comes_first(self) -> np.ndarray:
        """Events known only to precede all other times, as those recorded at time 0 are."""
        is_early = self.bracketed & (self.left <= 0)
        others = self.last_seen[~is_early & (self.last_seen != 0)]
        end = self.right[is_early].min(initial=np.inf)
        return is_early & same(self.right, end) & (end <= latest(others.min(initial=np.inf)))

    def in_known_order(self) -> Outcome:
        """Where only the order of the times matters, those events may be put at their bound."""
        return Outcome(np.where(self.comes_first, self.right, self.left), self.right, self.entry)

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
    check_aligned(**given, entry=entry)
    keywords = [name for name, value in given.items() if value is not None]
    if keywords == ["observed"]:
        lower = upper = _finite(observed, "observed")
    elif keywords == ["time", "event"]:
        lower, happened = _side_by_side(given, time=_finite(time, "time"), event=read_events(event))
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
    _, start = _side_by_side(
        {"outcome": lower, "entry": entry}, outcome=lower, entry=_finite(entry, "entry")
    )
    start = np.where(same(start, lower), lower, start)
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


def _finite(values: Any, name: str) -> np.ndarray:
    fix = (
        "Correct those rows or drop them from every model; a censored row needs its follow-up time."
    )
    return read_finite(values, name, fix)


def _read_interval(left: Any, right: Any) -> tuple[np.ndarray, np.ndarray]:
    given = {"left": left, "right": right}
    lower, upper = _side_by_side(given, **{name: read_column(x, name) for name, x in given.items()})
    upper = np.where(np.isnan(upper), np.inf, np.where(same(lower, upper), lower, upper))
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


def _side_by_side(given: dict[str, Any], **columns: np.ndarray) -> list[np.ndarray]:
    """What was ``given`` as one number holds for every row."""
    lengths = {len(column) for name, column in columns.items() if np.ndim(given[name])}
    if len(lengths) > 1:
        sizes = " and ".join(f"{name} has {len(column)}" for name, column in columns.items())
        raise ValueError(f"the columns differ in length: {sizes}. Take them from the same rows.")
    return [np.resize(column, max(lengths, default=1)) for column in columns.values()]


def read_follow_up(time: Any, event: Any, entry: Any = None, name: str = "time") -> Outcome:
    """For a method with no distribution. An entry just before 0 lets an event at 0 count."""
    outcome = read_outcome(time=time, event=event, entry=entry)
    if (outcome.left < 0).any():
        raise ValueError(
            f"{name} is negative in {some_rows(outcome.left < 0)}. Correct those rows."
        )
    return outcome
