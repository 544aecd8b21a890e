"""The quadratic, weighted and deviance L measures of binary and binomial rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.summary.categorical.links import LINKS

Features = list[tuple[np.ndarray, slice]]


@dataclass(frozen=True, eq=False)
class Weighting:
    """Each row is divided by its sampling variance, with the linear predictor times ``weight``."""

    weight: np.ndarray | None  # by row
    link: str
    floor: float

    def take(self, rows: slice) -> Self:
        return self if self.weight is None else replace(self, weight=self.weight[rows])

    def n_rows(self, outcome: Outcome) -> int:
        return len(outcome)

    def steps(self, means: np.ndarray) -> np.ndarray:
        return 1e-6 * (np.abs(means) + 1e-3)


@dataclass(frozen=True, eq=False)
class BinaryLoss(Weighting):
    trials: np.ndarray
    by_draw: bool
    deviance: bool

    n_features = 3

    def take(self, rows: slice) -> Self:
        return replace(super().take(rows), trials=self.trials[rows])

    def features(self, law: Any, outcome: Outcome, n_draws: int, repeats: int) -> Features:
        p, eta = law.probability, law.predictor
        if self.by_draw:
            precision = self._precision(eta)
            return pooled([precision, precision * p], repeats)
        [(mean, rows)] = pooled([p], repeats)
        squares = pooled([p * p], repeats) if self.trials.max() > 1 else [(np.zeros((1, 1)), rows)]
        return [(mean, rows), *squares, *pooled([] if self.weight is None else [eta], repeats)]

    def parts(self, means: np.ndarray, outcome: Outcome, nu: float) -> np.ndarray:
        n, y = self.trials, outcome.left
        if self.by_draw:
            mean = means[1] / means[0]
            return means[0] * np.array([[mean * (1 - mean), (mean - y) ** 2]])
        mean, square, eta = means
        if self.deviance:
            return deviance_parts(mean, n, y, nu)[None]
        parts = np.array([[n * mean * (1 - n * mean) + n * (n - 1) * square, (n * mean - y) ** 2]])
        return parts if self.weight is None else parts * self._precision(eta) / np.maximum(n, 1)

    def _precision(self, eta: np.ndarray) -> np.ndarray:
        link = LINKS[self.link]
        shrunk = link.median + self.weight * eta
        return 1 / np.maximum(link.cdf(shrunk) * link.tail(shrunk), self.floor)


def pooled(values: list[np.ndarray], repeats: int) -> Features:
    """Average each run of ``repeats`` draws, which differ in their random effects only."""
    return [
        (
            x if repeats == 1 or len(x) == 1 else x.reshape(-1, repeats, x.shape[1]).mean(axis=1),
            slice(None),
        )
        for x in values
    ]


def deviance_parts(
    mean: np.ndarray, trials: np.ndarray, successes: np.ndarray, nu: float
) -> np.ndarray:
    """The measure at nu = 0 as its variance part, and the rest divided by nu as its bias part."""

    def loss(a: np.ndarray) -> np.ndarray:
        at_ends = 1.5 * np.log(1.5) + 0.5 * np.log(0.5)
        return 2 * (at_ends - (a + 0.5) * np.log(a + 0.5) - (1.5 - a) * np.log(1.5 - a))

    def of_trial(miss: np.ndarray) -> np.ndarray:
        return 2 * np.log(3) * miss if nu == 1 else loss((1 - nu) * miss) / (1 - nu)

    nu = max(nu, 1e-6)
    variance = trials * loss(mean)
    total = successes * of_trial(1 - mean) + (trials - successes) * of_trial(mean)
    return np.array([variance, (total - variance) / nu])
