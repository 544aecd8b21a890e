"""The columns that the standard models take, and the scales that their priors take from those."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import quoted, some_labels, some_rows, warn
from pymc_lmeasure.data.columns import EVENT_WORD, plain, read_finite, read_levels, texts_in
from pymc_lmeasure.data.frames import read_frame
from pymc_lmeasure.data.outcomes import Outcome, read_events, read_follow_up

_CENSORED_WORD = re.compile("alive|living|censor|no$|n$|false$|no event$|event.free$")
_TRUTH_WORD = re.compile("yes$|y$|true$")
_REVERSED_NAME = re.compile("cnsr|cens|alive|living|surviv(ed|or)|free")


@dataclass(frozen=True, eq=False)
class Covariate:
    name: str
    values: np.ndarray  # numbers; for a factor of words, their positions in ``levels``
    levels: list[Any] | None  # the first is the reference

    @classmethod
    def read(cls, column: pd.Series) -> Covariate:
        name, column = str(column.name), _in_days(column)
        if column.nunique() < 2:
            raise ValueError(f"{name!r} is the same in every row, so it has no effect. Omit it.")
        levels = read_levels(column, repr(name))
        if levels is not None and len(levels) > max(2, len(column) // 3):
            raise ValueError(
                f"{name!r} has {len(levels)} labels in {len(column)} rows, like an identifier. "
                "Omit it, or merge its levels."
            )
        if levels is None or all(isinstance(x, int | float | np.number) for x in levels):
            return cls(name, read_finite(column.to_numpy(), repr(name), "Correct them."), levels)
        codes = pd.Categorical(column, categories=levels).codes.astype("int64")
        return cls(name, codes, [str(x) for x in levels])

    @property
    def is_coded(self) -> bool:
        return self.values.dtype.kind == "i"

    @property
    def step(self) -> float:
        """The change whose effect the prior is about: two sds, or the gap between two values."""
        is_binary = len(np.unique(self.values)) == 2
        return float(np.ptp(self.values) if is_binary else 2 * self.values.std())


@dataclass(frozen=True, eq=False)
class PatientRows:
    outcome: Outcome
    covariates: list[Covariate]
    rows: pd.Index

    @classmethod
    def read(
        cls, data: Any, time: str, event: Any, entry: Any, names: Sequence[str]
    ) -> PatientRows:
        if isinstance(event, Mapping) and len(event) != 1:
            raise ValueError("event names one column, as in {'status': 'dead'}.")
        flag, labels = next(iter(event.items())) if isinstance(event, Mapping) else (event, None)
        frame = read_frame(data, [time, flag, *([] if entry is None else [entry]), *names])
        if used := [x for x in names if x in (time, flag)]:
            raise ValueError(f"{quoted(used)} is part of the outcome, so it is no covariate.")
        times, start = (None if x is None else _in_days(frame[x]) for x in (time, entry))
        if start is not None and _is_duration(frame[time]) != _is_duration(frame[entry]):
            raise ValueError(f"one of {time!r} and {entry!r} is a timedelta. Give both one unit.")
        seen = read_follow_up(times, _events(frame[flag], labels), start, repr(time))
        if len(np.unique(seen.left[seen.exact & (seen.left > 0)])) < 2:
            raise ValueError(
                f"there are events at fewer than two times, too few to fit. Check that {flag!r} "
                "is 1 or True for an event."
            )
        if (at_zero := seen.exact & (seen.left == 0)).any():
            bound = seen.left[seen.left > 0].min() / 2
            warn(
                f"an event at time 0 in {some_rows(at_zero)}, which most families cannot have. "
                f"It is taken as one before {bound:.4g}, half the smallest other time."
            )
            seen = Outcome(seen.left, np.where(at_zero, bound, seen.right), seen.entry)
        index = frame.index
        is_usable = index.is_unique and index.inferred_type in ("integer", "string")
        rows = index if is_usable else pd.RangeIndex(len(frame))
        return cls(seen, [Covariate.read(frame[x]) for x in names], rows)

    @property
    def event_times(self) -> np.ndarray:
        return self.outcome.left[self.outcome.exact]

    @property
    def anchor(self) -> float:
        """A time that the data know well, at which each family's level is set."""
        return float(np.median(self.event_times))

    @property
    def crude_rate(self) -> float:
        return float((~self.outcome.right_censored).sum() / self.outcome.exposure.sum())

    @property
    def cumhaz_at_anchor(self) -> float:
        """Nelson and Aalen's."""
        seen, times = self.outcome, self.event_times[self.event_times <= self.anchor]
        entry = np.zeros(len(seen)) if seen.entry is None else seen.entry
        entered, left = (np.searchsorted(np.sort(x), times) for x in (entry, seen.left))
        return float((1 / np.maximum(entered - left, 1)).sum())


def _is_duration(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or pd.api.types.infer_dtype(column) == "timedelta"


def _in_days(column: pd.Series) -> pd.Series:
    return pd.to_timedelta(column) / np.timedelta64(1, "D") if _is_duration(column) else column


def _events(column: pd.Series, labels: Any) -> np.ndarray:
    """A label is taken for the event only where it cannot be meant otherwise."""
    name, present = column.name, column.drop_duplicates().to_list()
    if labels is not None:
        wanted = list(labels) if isinstance(labels, list | tuple | set) else [labels]
        if absent := [x for x in wanted if x not in present]:
            raise ValueError(f"{name!r} has no {quoted(absent)}, only {some_labels(present)}.")
        return column.map(lambda x: x in wanted).to_numpy(bool)
    words = texts_in(column.to_numpy())
    censored = [x for x in words if _CENSORED_WORD.match(plain(x))]
    events = [x for x in words if EVENT_WORD.match(plain(x)) and not re.search("free|no", plain(x))]
    is_flag = not words or any(_TRUTH_WORD.match(plain(x)) for x in words)
    ask = f"Name what marks an event, as in event={{{name!r}: {(events or present)[0]!r}}}."
    if is_flag and _REVERSED_NAME.search(plain(name)):
        raise ValueError(f"by its name, {name!r} may mark those with no event, as CNSR does. {ask}")
    if not words and set(present) <= {0, 1}:
        return read_events(column.to_numpy())
    if not words and set(present) <= {1, 2}:
        raise ValueError(f"{name!r} looks like R's 1/2 coding. If so, pass event={{{name!r}: 2}}.")
    if len(events) != 1 or len(events) + len(censored) != len(present):
        raise ValueError(f"{name!r} holds {some_labels(present)}. {ask}")
    return (column == events[0]).to_numpy(bool)
