"""Weighted draws from one posterior, with the route that made them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

ROUTES = ("pending", "importance", "nuts", "failed")  # a checkpoint stores their positions


@dataclass(frozen=True, eq=False)
class Refit:
    route: str  # "reweighted", "importance" or "nuts"
    points: np.ndarray  # (draw, unconstrained parameter)
    log_weights: np.ndarray  # normalized
    ess: float
    pareto_k: float = np.nan
    log_integral: float = np.nan  # of the density, which importance sampling gives for free
    divergent: float = 0.0
    # The points in coordinates where the posterior is nearer to normal, and the way back.
    straightened: tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]] | None = None

    @cached_property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weights)

    @property
    def doubtful(self) -> bool:
        return self.route == "nuts" and (self.ess < 30 or self.divergent > 0.05)

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Equally weighted points, spread evenly over the draws and in their order."""
        totals = self.weights.cumsum()
        levels = (np.arange(count) + rng.random()) / count * totals[-1]
        return self.points[np.searchsorted(totals, levels)]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.weights @ self.points
        centred = self.points - mean
        return mean, centred.T * self.weights @ centred


def thinned(refits: Sequence[Refit], count: int) -> np.ndarray:
    """For each refit, a few equally weighted points with the mean and covariance of all its draws.

    They average any quadratic exactly, and keep the draws' shape for what lies beyond that.
    """
    size, lengths = refits[0].points.shape[1], np.array([len(x.points) for x in refits])
    levels, points = (np.arange(count) + 0.5) / count, np.empty((len(refits), count, size))
    means, covariances = np.empty((len(refits), 1, size)), np.empty((len(refits), size, size))
    for length in np.unique(lengths):  # there are only a few
        own = np.flatnonzero(lengths == length)
        alike = [x for x in refits if len(x.points) == length]
        draws = np.array([x.straightened[0] if x.straightened else x.points for x in alike])
        weights = np.exp([x.log_weights for x in alike])[:, None]
        means[own] = weights @ draws
        centred = draws - means[own]
        covariances[own] = centred.mT * weights @ centred
        offsets = 2 * np.arange(len(own))[:, None]  # so that one search serves them all
        places = np.searchsorted((weights[:, 0].cumsum(axis=1) + offsets).ravel(), levels + offsets)
        points[own] = draws.reshape(-1, size)[places]
    factors = np.linalg.cholesky(covariances)
    standard = np.linalg.solve(factors, (points - points.mean(axis=1, keepdims=True)).mT)
    turn, _, axes = np.linalg.svd(standard, full_matrices=False)  # the nearest white points
    points = means + count**0.5 * (factors @ turn @ axes).mT
    return np.array([x.straightened[1](y) if x.straightened else y for x, y in zip(refits, points)])
