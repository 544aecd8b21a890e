"""Relative survival: a distribution's hazard on top of a life table's."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.stats import poisson

from pymc_lmeasure._graph import DataCheck, evaluate
from pymc_lmeasure._messages import some_labels, warn
from pymc_lmeasure.data.labels import check_aligned, labels_of
from pymc_lmeasure.data.life_table import (
    OLDEST,
    LifeTable,
    check_attained,
    check_per_year,
    read_people,
)
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import (
    LawDistribution,
    base_law,
    check_fixed,
    is_random,
)
from pymc_lmeasure.laws.backend import SYMBOLIC, as_float
from pymc_lmeasure.laws.excess import SAMPLE_THE_FRAILTY, Excess, GeneralPopulation, SharedExcess
from pymc_lmeasure.laws.frailty import Frailty
from pymc_lmeasure.laws.law import Law

_LARGEST_CLUSTER = 128  # time and memory grow as its square
_SHORTEST_YEARS = 0.1  # of a whole follow-up; 36 years, if taken for days, come to this


class ExcessHazard(LawDistribution):
    """The hazard of ``dist``, plus the general population's at the age that has been reached.

    ``dist`` is the net survival, and holds any cure, frailty or covariates: the cured then die as
    the population does. The likelihood is the full one, so the model compares with any other.

    Parameters
    ----------
    dist : tensor
        An unnamed distribution of positive times.
    table : LifeTable
    age : array-like or pm.Data
        In years, at time 0. It is taken as exact, and the calendar year does not advance.
    group : array-like or pm.Data, optional
        Labels that the table has. ``pm.Data`` holds numbers, so then code the table's alike.
    ratio : tensor_like
        Multiplies the table's hazard, as a standardized mortality ratio. It may have a prior.
    per_year : float
        Units of time in a year: 365.25 for days, 12 for months.

    Examples
    --------
    >>> us = lm.datasets.load("us_life_table").query("year == 2014")
    >>> table = lm.LifeTable(us["age"], hazard=us["hazard"], group=us["sex"])
    >>> net = lm.MixtureCure.dist(pm.Exponential.dist(2.0), cure=0.5)
    >>> dist = lm.ExcessHazard.dist(net, table, age=70, group="female")
    >>> round(float(1 - np.exp(pm.logcdf(dist, 10.0).eval())), 1)
    0.4
    """

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        dist: Variable,
        table: LifeTable,
        *,
        age: Any,
        group: Any = None,
        ratio: Any = 1.0,
        per_year: float = 1.0,
        **options: Any,
    ) -> Variable:
        base = base_law(dist, cls.__name__)
        if not isinstance(table, LifeTable):
            raise TypeError(f"table must be an lm.LifeTable, not {type(table).__name__}.")
        if base.positive is False or base.has_population:
            raise ValueError("ExcessHazard needs a distribution of positive times, with no table.")
        if isinstance(base, Frailty) and base.largest > _LARGEST_CLUSTER:
            raise ValueError(
                f"ExcessHazard integrates out the frailty of at most {_LARGEST_CLUSTER} rows, and "
                f"a cluster has {base.largest}. {SAMPLE_THE_FRAILTY}"
            )
        labels = {"age": labels_of(age), "group": labels_of(group), "ratio": labels_of(ratio)}
        labels |= getattr(dist.owner.op, "details", None) or {}
        check_aligned(**labels)
        ages, codes = _people(table, age, group)
        factor = check_fixed(as_float(ratio), lambda x: x > 0, "ratio must be positive")
        if len(sizes := {static_shape(x) for x in (dist, ages, factor)} - {(), (1,)}) > 1:
            raise ValueError(f"dist, age and ratio have the shapes {sizes}. Give one for each row.")
        population = GeneralPopulation(ages, codes, factor, table, check_per_year(per_year))
        if isinstance(base, Frailty):
            options = {key: x for key, x in options.items() if key not in ("shape", "size")}
            rv = cls.from_law(SharedExcess(base, population), **options)
        else:
            rv = cls.from_law(Excess(base, population), inner=[dist], **options)
        rv.owner.op.details = labels  # to be set beside the outcome's
        return rv


def _people(table: LifeTable, age: Any, group: Any) -> tuple[Variable, Variable]:
    """Ages and codes of one shape, which follow any ``pm.Data`` and check what it is set to."""
    if is_random(age) or is_random(group):
        raise ValueError("age and group must be data. Fill in any that are missing.")
    if isinstance(group, Variable) and any(isinstance(x, str) for x in table._groups):
        raise ValueError(
            f"group is pm.Data and so holds numbers, but the table has "
            f"{some_labels(list(table._groups))}. Code the table's group= in the same way."
        )
    known = [evaluate(x) if isinstance(x, Variable) else x for x in (age, group)]
    read = read_people(table, *known)
    ages, codes = (as_float(x if np.ndim(y) else x[0]) for x, y in zip(read, known))
    if isinstance(group, Variable):
        matches = pt.eq(group[..., None], table._groups.to_numpy(float))
        codes = as_float(matches) @ np.arange(float(len(table._groups)))
        message = f"group has a code that the life table has not: it is a {table!r}."
        codes = _checked(codes, matches.any(axis=-1), message)
    if isinstance(age, Variable):
        message = f"age is before the life table's first or above {OLDEST}. Give it in years."
        first = SYMBOLIC.look_up(table._first, codes) if table._first.any() else 0.0
        ages = _checked(as_float(age), (age >= first) & (age <= OLDEST), message)
    return ages + 0 * codes, codes + 0 * ages


def _checked(values: Variable, is_valid: Variable, message: str) -> Variable:
    """New subjects keep whatever sums up the fitted ones, so there it is the NaN that refuses."""
    return DataCheck(message)(pt.where(is_valid, values, np.nan), is_valid.all())


def check_population(law: Law, outcome: Outcome, subject: Any = None) -> None:
    """Catch ages and times in different units. The law and the outcome have the same rows."""
    if not isinstance(law, GeneralPopulation):
        for part in law.parts if law.has_population else ():
            check_population(part, outcome, subject)
        return
    age, code = (np.ravel(evaluate(x)) + np.zeros(len(outcome)) for x in (law.age, law.code))
    check_attained(age + outcome.last_seen / law.per_year)
    if subject is not None and (pd.Series(age).groupby(np.asarray(subject)).nunique() > 1).any():
        raise ValueError("age changes within a subject. Give all its rows the age at time 0.")
    if law.per_year > 1 and (years := outcome.last_follow_up / law.per_year) < _SHORTEST_YEARS:
        warn(
            f"with per_year={law.per_year:g}, the whole follow-up is {years:.2g} years. If the "
            "times are in years, leave per_year out."
        )
    ratio = 1.0 if is_random(law.ratio) else np.ravel(evaluate(law.ratio))
    own = replace(law, age=age, code=code, ratio=ratio)
    entry = 0.0 if outcome.entry is None else outcome.entry.clip(0)
    expected = (own.cumhaz(np.maximum(outcome.left, entry)) - own.cumhaz(entry)).sum()
    seen = np.count_nonzero(~outcome.right_censored)
    if seen and poisson.cdf(seen, expected / 1.25) < 1e-3:
        warn(
            f"the life table alone gives {expected:.0f} deaths in this follow-up, but there were "
            f"{seen}, which no excess hazard can fit. Check per_year= (12 for months), and that "
            "age is that at time 0. For patients healthier than the population, lower ratio=."
        )
