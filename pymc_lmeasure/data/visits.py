"""The table of a marker's visits, matched to the subjects."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import quoted, some_labels, some_rows
from pymc_lmeasure.data.columns import read_finite, read_labels
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import latest, tied


@dataclass(frozen=True, eq=False)
class Visits:
    subjects: np.ndarray  # each visit's position among the labels
    time: np.ndarray
    value: np.ndarray
    labels: np.ndarray

    def up_to(self, times: Any) -> np.ndarray:
        """Which visits had been made by one time, or by a time for each subject."""
        return self.time <= np.broadcast_to(latest(times), self.labels.shape)[self.subjects]

    def before_each(self, values: np.ndarray) -> np.ndarray:
        """For each visit, the total over its subject's visits at earlier times."""
        by_time = pd.Series(values).groupby([self.subjects, tied(self.time)[0]])
        totals = by_time.sum().groupby(level=0).shift(fill_value=0.0).groupby(level=0).cumsum()
        return totals.to_numpy()[by_time.ngroup().to_numpy()]

    def only(self, kept: np.ndarray) -> Visits:
        return Visits(self.subjects[kept], self.time[kept], self.value[kept], self.labels)

    def by_subject(self) -> tuple[np.ndarray, np.ndarray]:
        """Their positions as (subject, visit), and which of those places hold one."""
        counts = np.bincount(self.subjects, minlength=len(self.labels))
        is_visit = np.arange(counts.max()) < counts[:, None]
        places = np.zeros(is_visit.shape, int)
        places[is_visit] = np.argsort(self.subjects, kind="stable")
        return places, is_visit

    @property
    def key(self) -> bytes:
        """The same for the same measurements, in whatever order."""
        table = np.array([self.value, self.time, self.subjects], "<f4")
        return hashlib.sha256(table[:, np.lexsort(table)].tobytes()).digest()


class Subjects(NamedTuple):
    """All that one study saw of them."""

    ends: np.ndarray
    causes: np.ndarray  # from 0, and -1 for the censored
    visits: Visits

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.ends, np.where(self.causes < 0, np.inf, self.ends))


def read_subjects(subject: Any, count: int) -> np.ndarray:
    codes, labels = read_labels(subject, "subject")
    if len(codes) != count:
        raise ValueError(f"subject has {len(codes)} labels for {count} times. Give one for each.")
    if len(labels) < count:
        raise ValueError(
            f"subject repeats {some_labels(labels[np.bincount(codes) > 1])}. time, event and "
            'subject take one row for each subject, as from table.drop_duplicates("id").'
        )
    return labels[codes]


def read_visits(table: Any, marker: str, labels: np.ndarray | None) -> Visits:
    """With no ``labels``, the subjects are those of the table, in order of first appearance."""
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise TypeError(f"visits must be a data frame or a dict, not {type(table).__name__}.")
    names = "subject", "time", marker
    if lacking := [x for x in names if x not in list(getattr(table, "columns", table))]:
        raise ValueError(
            f"visits lacks {quoted(lacking)}. It needs the columns {quoted(names)}, with a row "
            "for each measurement."
        )
    check_aligned(**{name: table[name] for name in names})
    codes, own = read_labels(table["subject"], "the subject of visits")
    fix = "Drop those visits; the subject stays in the model."
    time, value = (read_finite(table[x], f"{x!r} in visits", fix) for x in names[1:])
    if not len(codes) == len(time) == len(value):
        raise ValueError("the columns of visits differ in length. Take them from the same rows.")
    labels = own[pd.unique(codes)] if labels is None else labels
    if not (index := pd.Index(labels.astype(object))).is_unique:
        raise ValueError("some subjects have the same label, so visits cannot be matched to them.")
    places = index.get_indexer(own.astype(object))
    if (places < 0).any():
        raise ValueError(
            f"visits has subjects that the other table lacks: {some_labels(own[places < 0])}. Its "
            f"labels are {some_labels(labels)}. Write them alike in both, or drop those visits."
        )
    return Visits(places[codes], time, value, labels)


def check_in_follow_up(visits: Visits, ends: np.ndarray) -> None:
    if (late := ~visits.up_to(ends)).any():
        raise ValueError(
            f"visits has {some_rows(late)} after the subject's event or censoring, for "
            f"{some_labels(visits.labels[np.unique(visits.subjects[late])])}. Give both times in "
            "one unit and from one origin, and drop any visits after the end of follow-up."
        )
