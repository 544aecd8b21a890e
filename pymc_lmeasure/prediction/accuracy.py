"""The Brier score under right censoring, with each subject's influence on it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_lmeasure._messages import warn
from pymc_lmeasure.criteria.between_studies import standard_error
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import earliest, latest

_TREND = 3.3  # a z that chance gives once in a thousand


class Estimate(NamedTuple):
    value: np.ndarray
    influence: np.ndarray  # with subjects last; the sum of its squares is the variance


class CensoringWeights:
    """Weights by the Kaplan-Meier curve of censoring, where an event comes before a tied loss."""

    def __init__(self, seen: Outcome) -> None:
        seen = seen.with_ties()
        is_closed = seen.right_censored & (seen.left == seen.last_follow_up)
        self.time, self.event = np.where(is_closed, np.inf, seen.left), seen.exact
        self._is_lost, self._order = seen.right_censored & ~is_closed, np.argsort(self.time)
        self._losses, self._n_lost = np.unique(self.time[self._is_lost], return_counts=True)
        self._gone = np.searchsorted(self.time[self._order], self._losses, "right")
        self._n_kept = len(seen) - self._gone
        self._hazard = self._n_lost / (self._n_lost + self._n_kept)
        self._inverse = np.r_[1.0, 1 / np.cumprod(1 - self._hazard)]

    def outlasts(self, t: float) -> np.ndarray:
        """Whoever is censored at t is known to have had no event by then."""
        return (self.time > latest(t)) | (self._is_lost & (self.time >= earliest(t)))

    def weights(self, t: float) -> np.ndarray:
        """1 over the chance that the state at t is known, or 0 where it is not."""
        by_event = self._inverse[np.searchsorted(self._losses, self.time)] * self.event
        at_t = self._inverse[np.searchsorted(self._losses, earliest(t))]
        return np.where(self.outlasts(t), at_t, by_event)

    def through_weights(self, terms: np.ndarray, t: float) -> np.ndarray:
        """How each subject moves a sum of weighted terms by moving the curve of censoring."""
        later = np.r_[terms[self._order][::-1].cumsum()[::-1], 0.0][self._gone]
        slopes = np.where(self._losses < earliest(t), later / self._n_kept, 0.0)
        passed = np.searchsorted(self._losses, self.time) + self._is_lost
        own = np.r_[0.0, slopes][passed] * self._is_lost
        return own - np.r_[0.0, (slopes * self._hazard).cumsum()][passed]

    def trend(self, scores: np.ndarray, t: float) -> float:
        """The log-rank z for whether those who are lost before t have higher scores."""
        is_used, lost = self._losses < earliest(t), self._is_lost & ~self.outlasts(t)
        places, sums = np.searchsorted(self._losses, self.time[lost]), []
        for x in (scores, scores**2):
            kept = np.r_[x[self._order][::-1].cumsum()[::-1], 0.0][self._gone]
            sums.append(
                (kept + np.bincount(places, x[lost], len(kept))) / (self._n_kept + self._n_lost)
            )
        counts = self._n_lost * is_used
        variance = (counts * (1 - self._hazard)) @ (sums[1] - sums[0] ** 2)
        return float((scores[lost].sum() - counts @ sums[0]) / max(variance, 1e-6) ** 0.5)

    def check_trend(self, ranks: np.ndarray, t: float, name: object) -> None:
        if abs(z := self.trend(ranks, t)) > _TREND:
            warn(
                f"subjects at {'high' if z > 0 else 'low'} risk are censored sooner (|z| = "
                f"{abs(z):.1f}), and the weights assume otherwise, so its scores are biased. Use "
                "earlier times, or LPML, which needs no weights.",
                name,
            )


def beside_the_best(
    name: str, estimates: Sequence[Estimate], units: np.ndarray, sign: int
) -> dict[str, np.ndarray]:
    """By model. With a ``sign`` of 1, smaller is better."""
    values, influence = map(np.array, zip(*estimates))
    best = np.argmin(sign * values)
    return {
        name: values,
        f"{name}_se": standard_error(influence, units),
        f"{name}_diff": np.abs(values - values[best]),
        f"{name}_dse": standard_error(influence - influence[best], units),
    }


def brier_scores(
    follow_up: CensoringWeights, survival: np.ndarray, times: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Estimate]:
    """From predictions by (subject, time): each time's score and error, and their mean in time."""
    steps = np.diff(times, prepend=times[0]) + np.diff(times, append=times[-1])
    shares = steps / steps.sum() if len(times) > 1 else np.ones(1)
    (values, errors), overall = np.empty((2, len(times))), np.zeros(len(survival))
    for i, (t, predicted) in enumerate(zip(times, survival.T)):
        terms = follow_up.weights(t) * (follow_up.outlasts(t) - predicted) ** 2 / len(predicted)
        influence = terms - terms.mean() + follow_up.through_weights(terms, t)
        values[i], errors[i] = terms.sum(), standard_error(influence, units)
        overall += shares[i] * influence
    return values, errors, Estimate(values @ shares, overall)
