"""Weighted draws from one posterior, with the route that made them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Refit:
    route: str  # "reweighted", "importance" or "nuts"
    points: np.ndarray  # (draw, unconstrained parameter)
    log_weights: np.ndarray  # normalized
    ess: float
    pareto_k: float = np.nan
    log_integral: float = np.nan  # of the density, which importance sampling gives for free
    divergent: float = 0.0

    @property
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
        return mean, (self.points - mean).T * self.weights @ (self.points - mean)
