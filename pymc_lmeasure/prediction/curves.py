"""Posterior survival curves of groups of the fitted subjects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.prediction.by_draw import over_draws
from pymc_lmeasure.prediction.lifetimes import Lifetimes
from pymc_lmeasure.prediction.population import Population
from pymc_lmeasure.prediction.visits import fitted_cohort

_DRAWS, _TIMES = 400, 81  # for a plot: ten draws beyond each end of a 95% band, and 80 steps


@dataclass(frozen=True, eq=False)
class Curves:
    times: np.ndarray
    survival: np.ndarray  # (draw, group, time), averaged over each group's rows


def survival_curves(lifetimes: Lifetimes, codes: np.ndarray) -> Curves:
    """With delayed entry a group's curve starts at its first entry, as Kaplan-Meier's does."""
    seen, cohort = lifetimes.outcome, fitted_cohort(lifetimes)
    times = np.linspace(min(0.0, seen.last_seen.min()), seen.last_follow_up, _TIMES)
    groups = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]

    def of_draws(some: np.ndarray) -> np.ndarray:
        law, curves = cohort(some), []
        for rows in groups:
            start = -np.inf if seen.entry is None else seen.entry[rows].min()
            shape, own = (len(some), len(rows), cohort.repeats), law.take(slice(None), rows)
            group = Population(own, *shape, None, True, lifetimes.typical_time)
            survival = group("survival", np.r_[start, times])[..., 0]
            curves.append(np.minimum(survival[1:] / survival[0], 1.0))
        return np.transpose(curves, (2, 0, 1))

    picks = lifetimes.analysis.posterior.spread_out(_DRAWS)
    return Curves(times, over_draws(of_draws, picks, len(seen) * cohort.repeats))
