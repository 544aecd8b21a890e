"""Each event's covariate, less what the model expects of those who were at risk."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_lmeasure._messages import some_labels, some_rows
from pymc_lmeasure.data.columns import read_finite, read_labels, read_levels
from pymc_lmeasure.data.nonparametric import survival_at
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.risk_sets import RiskSets, risk_sets
from pymc_lmeasure.data.times import earliest
from pymc_lmeasure.prediction.lifetimes import Lifetimes
from pymc_lmeasure.prediction.population import Population
from pymc_lmeasure.prediction.visits import fitted_cohort

_VALUES_AT_ONCE = 500_000


class AtRisk(NamedTuple):
    events: np.ndarray  # their rows
    # From positions of draws and (column, row) values, to their means as (column, draw, event).
    means: Callable[[np.ndarray, np.ndarray], np.ndarray]


def read_covariate(values: Any, count: int) -> np.ndarray:
    """Two labels become 0 and 1, in their order."""
    if np.shape(values) != (count,):
        raise ValueError(
            f"covariate needs a value for each of the {count} subjects, or the name of a pm.Data "
            "that has."
        )
    column = values if isinstance(values, pd.Series | pd.Categorical) else np.asarray(values)
    column = pd.Series(column)
    if (levels := read_levels(column, "covariate")) is not None:
        if len(labels := read_labels(column, "covariate")[1]) > 2:
            raise ValueError(
                f"covariate has the labels {some_labels(labels)}. Take one at a time, as in "
                f"column == {labels[0]!r}."
            )
        column = column == levels[-1]
    found = read_finite(column.to_numpy(), "covariate", "Give every subject a value.")
    if not np.ptp(found):
        raise ValueError("covariate is the same for everyone, so it has no effect to check.")
    return found


def in_proportion(sets: RiskSets, log_ratios: Callable[[np.ndarray], np.ndarray]) -> AtRisk:
    """Where each row's hazard ratio, as (draw, row), holds at all times."""
    # Under Efron's rule, tied events share the average of their means.
    _, firsts, sizes = np.unique(sets.end[sets.set_of_event], return_index=True, return_counts=True)

    def means(some: np.ndarray, columns: np.ndarray) -> np.ndarray:
        logs, least = log_ratios(some).T[sets.order], columns.min(axis=1, keepdims=True) - 1
        whole = sets.log_sums(logs)
        sums = [sets.log_sums(logs + x[sets.order, None]) for x in np.log(columns - least)]
        own = np.exp(sums - whole)[:, sets.set_of_event].transpose(0, 2, 1) + least[..., None]
        return (np.add.reduceat(own, firsts, axis=2) / sizes).repeat(sizes, axis=2)

    return AtRisk(sets.events, means)


def under_any_law(lifetimes: Lifetimes) -> AtRisk:
    seen, cohort = lifetimes.outcome.with_ties(), fitted_cohort(lifetimes)
    if seen.bracketed.any():
        raise ValueError(
            f"the time is known only to an interval in {some_rows(seen.bracketed)}, so nobody "
            'knows who was at risk. Use "normal", plotted against the covariate.'
        )
    sets = risk_sets(seen, None, "breslow")
    times, entry = seen.left[sets.events], -np.inf if seen.entry is None else seen.entry

    def hazards(some: np.ndarray, at: np.ndarray) -> np.ndarray:
        shape = len(some), len(seen), cohort.repeats
        return Population(cohort(some), *shape, None, False, lifetimes.typical_time)("hazard", at)

    with np.errstate(all="ignore"):
        logs = np.log(hazards(lifetimes.analysis.posterior.spread_out(3), np.unique(times)))
        if (np.ptp(logs - logs[..., :1], axis=0) < 1e-9).all():
            return in_proportion(sets, lambda some: np.log(hazards(some, times[:1])[0]))

    def means(some: np.ndarray, columns: np.ndarray) -> np.ndarray:
        step, found = max(_VALUES_AT_ONCE // (len(some) * len(seen)), 1), []
        for at in np.split(times[:, None], range(step, len(times), step)):
            is_at_risk = (seen.left >= at) & (entry < at)
            weights = np.where(is_at_risk[:, None], hazards(some, at[:, 0]), 0.0)
            found.append(weights @ columns.T / weights.sum(axis=2, keepdims=True))
        return np.concatenate(found).T

    return AtRisk(sets.events, means)


def trend(seen: Outcome, times: np.ndarray, means: np.ndarray, variances: np.ndarray) -> float:
    """The p-value of Grambsch and Therneau's score test, on the Kaplan-Meier scale of time."""
    scale = survival_at(seen, earliest(times))
    scale = scale - np.average(scale, weights=variances)
    with np.errstate(invalid="ignore"):
        return float(stats.chi2.sf((scale @ means) ** 2 / (scale**2 @ variances), 1))
