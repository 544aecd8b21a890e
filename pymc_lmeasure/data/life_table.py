"""The mortality of a general population, by age and group."""

from __future__ import annotations

import re
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import is_number, some_labels, some_rows
from pymc_lmeasure.data.columns import plain, read_finite, read_labels, texts_in
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.data.times import latest

OLDEST = 125
_AGE = re.compile(
    r"(?P<under><|under|less than)? ?(?P<first>\d+)(?: ?(?:-|\u2013|to) ?(?P<last>\d+))?\D*"
)
# No population has had yearly hazards outside these, from 1 to 50 and at 70.
_MOST_WHEN_YOUNG, _AT_70 = 0.12, (0.002, 0.2)
_MOST_IN_BANDS = 0.06  # at 70: any more is the probability for a whole band of five years


class LifeTable:
    """Yearly rates of death, each from its age to the next. The last one goes on for ever.

    Parameters
    ----------
    age : array-like
        Whole years at which each rate starts, in any order, or labels such as "<1", "1-4", "85+".
    hazard, probability : array-like
        One of them: deaths per person-year (m or mu), or the probability of death within one year
        (q). A probability of 1 that closes the table is replaced by the one before.
    group : array-like, optional
        A label for each row, such as the sex. For several factors, join their labels.

    Examples
    --------
    >>> us = lm.datasets.load("us_life_table").query("year == 2014")
    >>> table = lm.LifeTable(us["age"], hazard=us["hazard"], group=us["sex"])
    >>> table.survival([10], age=[70, 70], group=["female", "male"]).round(1).tolist()
    [[0.8, 0.7]]
    """

    def __init__(
        self, age: Any, *, hazard: Any = None, probability: Any = None, group: Any = None
    ) -> None:
        if (hazard is None) == (probability is None):
            raise TypeError("give a life table either hazard= or probability=.")
        name, given = ("hazard", hazard) if probability is None else ("probability", probability)
        check_aligned(age=age, **{name: given}, group=group)
        (starts, ends), rates = _read_ages(age), read_finite(given, name, "Fill the table in.")
        codes, labels = (0 * starts, [None]) if group is None else read_labels(group, "group")
        if not len(starts) == len(rates) == len(codes):
            raise ValueError(
                f"age, {name} and any group differ in length. Take them from one table."
            )
        self._groups, self._first = pd.Index(labels, dtype=object), np.zeros(len(labels))
        self._hazards = np.empty((len(labels), max(starts.max(), OLDEST) + 1))
        for code, label in enumerate(self._groups):
            rows = np.flatnonzero(codes == code)
            rows, whose = rows[np.argsort(starts[rows])], "" if label is None else f" for {label!r}"
            _check_ages(starts[rows], ends[rows], whose)
            own = _as_hazards(starts[rows], rates[rows], name, whose)
            bands = np.searchsorted(starts[rows], np.arange(self._hazards.shape[1]), "right") - 1
            self._hazards[code], self._first[code] = own[bands.clip(0)], starts[rows[0]]
        self._before = self._hazards.cumsum(axis=1) - self._hazards

    def __repr__(self) -> str:
        groups = "" if self._groups[0] is None else f", for {some_labels(list(self._groups))}"
        return f"LifeTable(from age {self._first.min():g}{groups})"

    def survival(self, years: Any, *, age: Any, group: Any = None) -> np.ndarray:
        """As (time, person): the chance of living so many more years from an exact age."""
        return np.exp(-self._course(years, age, group)[0])

    def hazard(self, years: Any, *, age: Any, group: Any = None) -> np.ndarray:
        """As (time, person): the yearly hazard so many years later."""
        return self._course(years, age, group)[1]

    def _course(self, years: Any, age: Any, group: Any) -> tuple[np.ndarray, np.ndarray]:
        years = read_finite(years, "years", "Give times.")
        if (years < 0).any():
            raise ValueError("years are counted from that age, so they cannot be negative.")
        return course(self, years[:, None], *read_people(self, age, group))


def look_up(table: np.ndarray, at: np.ndarray) -> np.ndarray:
    return table.take(np.nan_to_num(at).astype(int), mode="clip")


_ON_ARRAYS = SimpleNamespace(floor=np.floor, where=np.where, at_most=np.minimum, look_up=look_up)


def course(table: LifeTable, years: Any, age: Any, code: Any, xp: Any = _ON_ARRAYS) -> Any:
    """The cumulative hazard over some years from an age, and the yearly hazard at their end."""
    width = table._hazards.shape[1]

    def line(at: Any) -> tuple[Any, Any, Any]:
        """The year of life, its hazard, and its cumulative hazard extended to the first age."""
        year = xp.floor(xp.at_most(at * float(latest(1.0)), width - 1.0))
        hazard, before = (
            xp.look_up(x.ravel(), code * width + year) for x in (table._hazards, table._before)
        )
        return year, hazard, before + hazard * (age - year)

    (first, _, start), (last, hazard, end) = line(age), line(age + years)
    return xp.where(last > first, end - start, 0.0) + hazard * years, hazard


def read_people(table: LifeTable, age: Any, group: Any) -> list[np.ndarray]:
    """Each one's age, and the code of their group."""
    check_aligned(age=age, group=group)
    ages = read_finite(age, "age", "Fill it in.")
    if (group is None) != (table._groups[0] is None):
        raise ValueError(f"give group= if and only if the table has groups: it is a {table!r}.")
    labels = np.atleast_1d(np.asarray(group, object))
    if ((codes := table._groups.get_indexer(labels)) < 0).any():
        raise ValueError(
            f"group has {some_labels(pd.unique(labels[codes < 0]))}, but the table only "
            f"{some_labels(list(table._groups))}. Map the one to the other."
        )
    if len({len(ages), len(codes)} - {1}) > 1:
        raise ValueError(f"there are {len(ages)} ages for {len(codes)} labels of group.")
    if (outside := (ages < table._first[codes]) | (ages > OLDEST)).any():
        raise ValueError(
            f"age is before the table's first or above {OLDEST} in {some_rows(outside)}. Give "
            "it in years, neither centred nor scaled."
        )
    return list(np.broadcast_arrays(ages, codes))


def check_per_year(per_year: Any) -> float:
    if not (is_number(per_year) and per_year > 0):
        raise ValueError(f"per_year is the number of units of time in a year, not {per_year!r}.")
    return float(per_year)


def check_attained(ages: np.ndarray) -> None:
    if (oldest := ages.max()) > OLDEST:
        raise ValueError(
            f"a patient would have been seen at age {oldest:.0f}. Give age= in years at time 0, "
            "and per_year=365.25 for times in days or 12 for months."
        )


def _read_ages(age: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where each band starts, and where its label says that the next does; else NaN."""
    if not texts_in(given := np.atleast_1d(np.asarray(age))):
        starts = read_finite(age, "age", "Fill the table in.")
        if (odd := (starts != starts.round()) | (starts < 0) | (starts > 2 * OLDEST)).any():
            raise ValueError(f"age must be whole years from 0, but is not in {some_rows(odd)}.")
        return starts.astype(int), np.full(len(starts), np.nan)
    bands = []
    for label in given:
        if (found := _AGE.fullmatch(plain(label))) is None:
            raise ValueError(f"age has the label {str(label)!r}. Remove any row of totals.")
        first, last = int(found["first"]), float(found["last"] or "nan")
        bands.append((0, first) if found["under"] else (first, last + 1))
    starts, ends = np.transpose(bands)
    return starts.astype(int), ends


def _check_ages(starts: np.ndarray, ends: np.ndarray, whose: str) -> None:
    widths = np.diff(starts)
    if (widths == 0).any():
        raise ValueError(
            f"the table has age {starts[1:][widths == 0][0]} twice{whose}. Pick one calendar year, "
            "and pass the sex as group=."
        )
    # Bands widen with age, so one that is wider than the next has swallowed a missing row.
    is_wide = np.append(widths[:-1] > widths[1:], False)[: len(widths)]
    is_gap = np.where(np.isnan(ends[:-1]), is_wide, starts[1:] > ends[:-1])
    if is_gap.any():
        at = is_gap.argmax()
        raise ValueError(
            f"the table has a gap between ages {starts[at]} and {starts[at + 1]}{whose}. Add the "
            'missing row; for bands of uneven width, give labels such as "45-64".'
        )


def _as_hazards(starts: np.ndarray, rates: np.ndarray, name: str, whose: str) -> np.ndarray:
    is_probability, band = name == "probability", np.searchsorted(starts, 70, "right") - 1
    if is_probability and len(rates) > 1 and rates[-1] == 1:
        rates = np.append(rates[:-1], rates[-2])
    at_70 = rates[band] if 60 <= starts[band] <= 70 else np.nan
    young = rates[(starts >= 1) & (starts <= 50)].max(initial=0)
    if rates.min() < 0:
        raise ValueError(f"{name} is negative{whose}. Correct the table.")
    if rates.max() >= (1 if is_probability else 2) or young > _MOST_WHEN_YOUNG or at_70 > _AT_70[1]:
        raise ValueError(
            f"{name} reaches {rates.max():g}{whose}, too high for a yearly rate. If it is in "
            "percent, or per 1,000 or 100,000, divide it by that."
        )
    if at_70 < _AT_70[0]:
        raise ValueError(
            f"{name} is {at_70:.2g} at age 70{whose}, too low for a year. Multiply daily rates, "
            "such as R's, by 365.25."
        )
    width = np.diff(starts, append=starts[-1])[band]
    if is_probability and width >= 5 and at_70 > _MOST_IN_BANDS:
        raise ValueError(
            f"probability is {at_70:.2g} at age 70{whose}, which looks like that of the whole "
            "band. Pass the table's death rates as hazard=."
        )
    return -np.log1p(-rates) if is_probability else rates
