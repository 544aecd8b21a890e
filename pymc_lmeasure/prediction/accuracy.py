"""The Brier score and concordance under right censoring, with each subject's influence on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_lmeasure._progress import progress
from pymc_lmeasure.data.outcomes import Outcome

_PAIRS = 1_000_000  # compared at once: 8 MB an array
_TIED = 1e-12  # of two survival probabilities, as sums over draws leave them


class Estimate(NamedTuple):
    value: np.ndarray
    influence: np.ndarray  # with subjects last; the sum of its squares is the variance


class CensoringWeights:
    """Weights by the Kaplan-Meier curve of censoring, where an event comes before a tied loss."""

    def __init__(self, seen: Outcome) -> None:
        is_closed = seen.right_censored & (seen.left == seen.last_follow_up)
        self.time, self.event = np.where(is_closed, np.inf, seen.left), seen.exact
        self._is_lost, self._order = seen.right_censored & ~is_closed, np.argsort(self.time)
        self._losses, self._n_lost = np.unique(self.time[self._is_lost], return_counts=True)
        self._gone = np.searchsorted(self.time[self._order], self._losses, "right")
        self._n_kept = len(seen) - self._gone
        self._hazard = self._n_lost / (self._n_lost + self._n_kept)
        self._inverse = np.r_[1.0, 1 / np.cumprod(1 - self._hazard)]

    def weights(self, t: float) -> np.ndarray:
        """1 over the chance that the state at t is known, or 0 where it is not."""
        by_event = self._inverse[np.searchsorted(self._losses, self.time)] * self.event
        at_t = self._inverse[np.searchsorted(self._losses, t, "right")]
        return np.where(self.time > t, at_t, by_event)

    def through_weights(self, terms: np.ndarray, t: float) -> np.ndarray:
        """How each subject moves a sum of weighted terms by moving the curve of censoring."""
        later = np.r_[terms[self._order][::-1].cumsum()[::-1], 0.0][self._gone]
        slopes = np.where(self._losses <= t, later / self._n_kept, 0.0)
        passed = np.searchsorted(self._losses, self.time) + self._is_lost
        own = np.r_[0.0, slopes][passed] * self._is_lost
        return own - np.r_[0.0, (slopes * self._hazard).cumsum()][passed]

    def trend(self, scores: np.ndarray, t: float) -> float:
        """The log-rank z for whether those who are lost before t have higher scores."""
        is_used, lost = self._losses < t, self._is_lost & (self.time < t)
        places, sums = np.searchsorted(self._losses, self.time[lost]), []
        for x in (scores, scores**2):
            kept = np.r_[x[self._order][::-1].cumsum()[::-1], 0.0][self._gone]
            sums.append(
                (kept + np.bincount(places, x[lost], len(kept))) / (self._n_kept + self._n_lost)
            )
        counts = self._n_lost * is_used
        variance = (counts * (1 - self._hazard)) @ (sums[1] - sums[0] ** 2)
        return float((scores[lost].sum() - counts @ sums[0]) / max(variance, 1e-6) ** 0.5)


def brier_scores(follow_up: CensoringWeights, survival: np.ndarray, times: np.ndarray) -> Estimate:
    """By time, from predictions by (subject, time)."""
    values, influences = [], []
    for t, predicted in zip(times, survival.T):
        terms = follow_up.weights(t) * ((follow_up.time > t) - predicted) ** 2 / len(predicted)
        values.append(terms.sum())
        influences.append(terms - terms.mean() + follow_up.through_weights(terms, t))
    return Estimate(np.array(values), np.array(influences))


def concordance(
    follow_up: CensoringWeights,
    survival: np.ndarray,
    weights: np.ndarray,
    units: np.ndarray,
    t: float,
) -> tuple[Estimate, np.ndarray]:
    """Uno's, up to t, and for each subject the share of the others that it outranks in risk.

    ``survival`` to t and leave-one-out ``weights`` are (subject, draw). Both subjects of a pair
    are left out together: left out one by one, an early death would lower its own risk alone, and
    a model with no covariate would score 0 where it deserves one half.
    """
    time, event, count = follow_up.time, follow_up.event, len(survival)
    weighted, pair_weights = weights * survival, (follow_up.weights(t) * (time <= t)) ** 2
    alone, ranks = weighted.sum(axis=1), np.empty(count)
    as_first, as_second = np.zeros((2, 2, count))  # the concordant pairs, and all of them
    for start in progress(range(0, count, step := max(_PAIRS // count, 1)), "Ranking", None):
        rows = slice(start, start + step)
        is_together = units[rows, None] == units
        own = np.where(is_together, alone[rows, None], weighted[rows] @ weights.T)
        other = np.where(is_together, alone, weights[rows] @ weighted.T)
        wins = np.where(np.abs(own - other) <= _TIED * (own + other), 0.5, own < other)
        is_later = (time > time[rows, None]) | ((time == time[rows, None]) & ~event)
        pairs = np.array([wins, np.ones_like(wins)]) * (pair_weights[rows, None] * is_later)
        ranks[rows], as_first[:, rows] = wins.mean(axis=1), pairs.sum(axis=2)
        as_second += pairs.sum(axis=1)
    concordant, total = as_first.sum(axis=1)
    first, second = ((x[0] - concordant / total * x[1]) / total for x in (as_first, as_second))
    influence = first + second + 2 * follow_up.through_weights(first, t)
    alike = np.unique(survival.mean(axis=1), return_inverse=True)[1]
    ranks = (np.bincount(alike, ranks) / np.bincount(alike))[alike]  # or outcomes would part them
    return Estimate(concordant / total, influence), ranks
