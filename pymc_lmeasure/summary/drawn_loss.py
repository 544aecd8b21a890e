"""The quadratic L measure from one predictive draw for each posterior draw.

A draw falls in a censored row's interval with the probability that is the row's likelihood.
Weighting those that do by its inverse gives every posterior draw the same weight again.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.scales import Transform
from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.summary.quadratic import ALL, Feature, origins


@dataclass(frozen=True, eq=False)
class Drawn(Law):
    value: Array
    log_likelihood: Array


def weights_inside(drawn: Drawn, outcome: Outcome) -> np.ndarray:
    """As (draw, row), for censored rows; 0 for a draw outside the row's interval."""
    inside = (drawn.value > outcome.left) & (drawn.value <= outcome.right)
    return np.exp(np.where(inside, -drawn.log_likelihood, -np.inf).clip(max=300))


@dataclass(frozen=True)
class DrawnLoss:
    """The features are the total weight, then for each horizon those of ``QuadraticLoss``."""

    transform: Transform
    horizons: tuple[float, ...]

    @property
    def n_features(self) -> int:
        return 1 + 4 * len(self.horizons)

    def n_rows(self, outcome: Outcome) -> int:
        return len(outcome)

    def take(self, rows: slice) -> DrawnLoss:
        return self

    def steps(self, means: np.ndarray) -> np.ndarray:
        second = np.repeat(np.abs(means[2::4]), 4, axis=0)
        powers = np.tile([0.5, 1.0], len(second) // 2)[:, None]
        return np.vstack([1e-4 * means[0], second**powers])

    def features(self, law: Any, outcome: Outcome, n_draws: int, repeats: int) -> list[Feature]:
        censored = np.flatnonzero(~outcome.exact)
        seen = Drawn(*(x[:, censored] for x in (law.value, law.log_likelihood)))
        weights = weights_inside(seen, outcome[censored])
        features: list[Feature] = [(weights, censored)]
        for horizon, own in zip(self.horizons, origins(self.transform, self.horizons, outcome)):
            first = self.transform(np.minimum(law.value, horizon)) - own
            weighted = np.where(weights > 0, weights * first[:, censored], 0.0)
            features += [(first, ALL), (first**2, ALL), (weighted, censored)]
            features.append((weighted * first[:, censored], censored))
        return features

    def parts(self, means: np.ndarray, outcome: Outcome, nu: float) -> np.ndarray:
        """A row that no draw falls in is taken at its own value, as an exact one is."""
        first, second, *seen = np.moveaxis(means[1:].reshape(-1, 4, len(outcome)), 1, 0)
        seen_first, seen_second = seen / np.where(means[0] > 0, means[0], np.inf)
        return np.stack(
            [second - first**2, first**2 - 2 * first * seen_first + seen_second], axis=1
        )
