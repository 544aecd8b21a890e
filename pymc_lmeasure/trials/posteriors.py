"""What the rules need of each trial's posterior, more precisely the nearer it is to a threshold."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph.elementwise import exp
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.result import ROUTES, Refit
from pymc_lmeasure.terms.density import Data, Density, pick
from pymc_lmeasure.trials.rules import Rules
from pymc_lmeasure.trials.tails import tail_beyond

# Each rule's probability follows these.
COLUMNS = ("route", "ess", "doubtful", "borderline", "estimate", "sd", "lower", "upper")
INTERVAL = 0.95
# Effective draws. With 3,200, a probability near 0.975 has an error under 0.003, which moves a
# rate by under 0.0003, since errors to either side cancel. Where data sets repeat, as binary
# ones do, the errors repeat with them, so it goes on until nothing is left to cancel.
_EFFORTS, _REPEATED_EFFORTS = (200, 800, 3200), (800, 3200, 12_800, 51_200, 204_800)
_MOST_NUTS_DRAWS = 12_800
# Beyond a stricter threshold lie so few of those draws that the tail is sampled by itself.
STRICT, _FEW = 0.004, 0.03
_CLEAR = 3.0  # standard errors
_RUNS = 16  # of points: they give a standard error to about a fifth
_LEAST_RATIO = 0.3  # to that of independent draws, in case the runs agree by chance
_POINTS_AT_ONCE = 2**16  # times the number of parameters: a few MB


@dataclass(frozen=True, eq=False)
class TrialBatch:
    """Some trials of one scenario, at one look."""

    job: int  # which of the posteriors it is for
    look: int
    places: np.ndarray  # among the trials of all the scenarios
    seeds: Sequence[tuple[int, ...]]
    data: Data
    start: np.ndarray
    repeats: bool  # whether such data sets are drawn again and again


class Posteriors:
    """It keeps no reference to the model, and can be pickled."""

    def __init__(
        self,
        graph: ModelGraph,
        density: Density,
        judged: Sequence[Variable],
        rules: Rules,
        method: str,
    ) -> None:
        self.density, self._engine = density.prepare(), Engine(density)
        self._judged = LawsByDraw(graph, [], [pt.cast(x, "float64") for x in graph.detach(judged)])
        self._rules, self._method = rules, method

    def __call__(self, batch: TrialBatch) -> np.ndarray:
        """As (trial, column)."""
        count, thresholds = len(batch.seeds), self._rules.thresholds[batch.look]
        rows = np.full((count, len(COLUMNS) + len(thresholds)), np.nan)
        rows[:, :4] = ROUTES.index("failed"), 0, 0, 0
        wanted = np.arange(count)
        distances = np.full(count, np.inf)  # to the nearest threshold, in standard errors
        is_strict = (thresholds > 1 - STRICT) & (thresholds < 1)
        for effort in _REPEATED_EFFORTS if batch.repeats else _EFFORTS:
            step = max(_POINTS_AT_ONCE // (effort * max(self.density.size // 4, 1)), 1)
            for some in (wanted[i : i + step] for i in range(0, len(wanted), step)):
                for trials, refits in self._solve(batch, some, effort):
                    own, apart = self._describe(refits, thresholds, rows[trials])
                    shares = own[:, len(COLUMNS) :]
                    for i, rule in np.argwhere(is_strict & (shares > 1 - _FEW)):
                        if refits[i].route == "importance":
                            found = self._in_tail(batch, trials[i], refits[i], rule, effort)
                            shares[i, rule], apart[i, rule] = found
                    rows[trials], distances[trials] = own, apart.min(axis=1)
            route, _, is_doubtful = rows[:, :3].T
            is_spent = (route == ROUTES.index("nuts")) & (4 * effort >= _MOST_NUTS_DRAWS)
            wanted = np.flatnonzero((distances < _CLEAR) & ~is_spent & (is_doubtful == 0))
        rows[:, COLUMNS.index("borderline")] = distances < 1
        return rows

    def judging_at(self, threshold: float) -> Posteriors:
        """With another threshold for success at the final analysis."""
        other = copy(self)
        other._rules = rules = copy(self._rules)
        rules.thresholds = rules.thresholds.copy()
        rules.thresholds[-1, : len(rules.success)] = threshold
        return other

    def judged_at(self, points: np.ndarray) -> list[np.ndarray]:
        """Each rule's variable, at (point, parameter)."""
        return self._judged(self.density.constrain(points))[1]

    def _solve(
        self, batch: TrialBatch, trials: np.ndarray, effort: int
    ) -> list[tuple[list[int], list[Refit]]]:
        """The trials whose refit works, in groups with as many points each."""
        seeds, alike = [(*batch.seeds[i], effort) for i in trials], defaultdict[int, dict](dict)
        data, draws = pick(batch.data, trials), min(4 * effort, _MOST_NUTS_DRAWS)
        found = self._engine.solve(batch.start, data, seeds, effort, self._method, draws)
        for i, refit in zip(trials, found):
            if refit is not None:
                alike[len(refit.points)][i] = refit
        return [(list(group), list(group.values())) for group in alike.values()]

    def _in_tail(
        self, batch: TrialBatch, trial: int, refit: Refit, rule: int, effort: int
    ) -> tuple[float, float]:
        """A rule's probability, and its distance from the threshold."""
        bounds = self._rules.lowest[rule], self._rules.highest[rule]
        own = refit, pick(batch.data, [trial]), bounds, 2 * effort
        rng = np.random.default_rng((*batch.seeds[trial], effort))
        with np.errstate(all="ignore"):
            tail, error = tail_beyond(self.density, lambda x: self.judged_at(x)[rule], *own, rng)
            gap = np.log(tail / (1 - self._rules.thresholds[batch.look, rule]))
            return 1 - min(tail, 1.0), abs(gap) / np.float64(error)

    def _describe(
        self, refits: list[Refit], thresholds: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows brought up to date, and their distances from each threshold."""
        points = np.stack([x.points.T for x in refits], axis=1)  # (parameter, trial, point)
        weights = exp(np.array([x.log_weights for x in refits]))
        judged = self.judged_at(points.reshape(len(points), -1).T)
        judged = [x.reshape(weights.shape) for x in judged]
        rows[:, :3] = [(ROUTES.index(x.route), x.ess, x.doubtful) for x in refits]
        bounds = zip(judged, self._rules.lowest, self._rules.highest)
        holds = np.stack([(x > low) & (x < high) for x, low, high in bounds], axis=1)
        shares, errors = _shares(holds, weights)
        rows[:, len(COLUMNS) :] = shares
        rows[:, 4 : len(COLUMNS)] = _estimates(np.where(weights > 0, judged[0], 0.0), weights)
        return rows, np.where(
            thresholds < 1, _distances(shares, errors, thresholds, rows[:, 1:2]), np.inf
        )


def _shares(holds: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By trial and rule, with errors from runs of points, which are safe for quasi-random ones."""
    starts = np.arange(_RUNS) * weights.shape[1] // _RUNS
    sums, totals = (
        np.add.reduceat(x, starts, axis=-1) for x in (holds * weights[:, None], weights)
    )
    shares = sums.sum(axis=-1).clip(0, 1)
    gaps = sums - shares[..., None] * totals[:, None]
    return shares, np.sqrt((gaps**2).sum(axis=-1) * _RUNS / (_RUNS - 1))


def _distances(
    shares: np.ndarray, errors: np.ndarray, thresholds: np.ndarray, ess: np.ndarray
) -> np.ndarray:
    """In standard errors, on the scale where those do not depend on the share."""
    gaps = 2 * np.sqrt(ess) * np.abs(np.arcsin(np.sqrt(shares)) - np.arcsin(np.sqrt(thresholds)))
    variances = shares * (1 - shares) / ess  # of independent draws
    with np.errstate(all="ignore"):
        ratios = np.maximum(errors / np.sqrt(variances), _LEAST_RATIO)
    return gaps / np.where(variances * ess**2 > _RUNS / 2, ratios, 1.0)  # else most runs are empty


def _estimates(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        mean = np.vecdot(weights, values)
        sd = np.sqrt(np.vecdot(weights, (values - mean[:, None]) ** 2))
        return np.column_stack([mean, sd, *_interval(values, weights)])


def _interval(values: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """By row. NumPy's weighted quantile loops over the rows, and steps where this interpolates."""
    rows, order = np.arange(len(values)), np.argsort(values, axis=1)
    weights = np.take_along_axis(weights, order, axis=1)
    levels, ends = weights.cumsum(axis=1) - weights / 2, []
    for level in (0.5 - INTERVAL / 2, 0.5 + INTERVAL / 2):
        after = (levels < level).sum(axis=1).clip(1, values.shape[1] - 1)
        low, high = (values[rows, order[rows, at]] for at in (after - 1, after))
        first, second = levels[rows, after - 1], levels[rows, after]
        ends.append(low + (high - low) * ((level - first) / (second - first)).clip(0, 1))
    return ends
