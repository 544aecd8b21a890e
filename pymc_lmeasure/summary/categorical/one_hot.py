"""The quadratic and weighted L measures of ordinal and nominal rows, scored one-hot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.distributions.bivariate_probit import cell_probabilities
from pymc_lmeasure.summary.categorical.binary import Features, Weighting, pooled
from pymc_lmeasure.summary.categorical.links import LINKS


def _columns(*arrays: np.ndarray) -> list[np.ndarray]:
    return [array[..., j] for array in arrays for j in range(array.shape[-1])]


def _shrunk(thresholds: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """With the first cut point at 0, the first threshold is minus the linear predictor."""
    return thresholds - (1 - weight[:, None]) * thresholds[:, :1]


@dataclass(frozen=True, eq=False)
class CategoryLoss(Weighting):
    size: int
    counted: bool

    @property
    def n_features(self) -> int:
        return 3 * self.size

    def n_rows(self, outcome: Outcome) -> int:
        return len(outcome) // (self.size if self.counted else 1)

    def features(self, law: Any, outcome: Outcome, n_draws: int, repeats: int) -> Features:
        p = law.probabilities
        arrays = [p, p * p if self.counted else np.zeros((1, 1, self.size))]
        if self.weight is not None and self.link == "softmax":
            arrays.append(np.log(np.maximum(p, 1e-300)))
        elif self.weight is not None:
            lower = np.triu(np.ones((self.size, self.size - 1)))  # cumsum is slow on a short axis
            arrays.append(LINKS[self.link].predictor(p @ lower, p @ (1 - lower)))
        return pooled(_columns(*arrays), repeats)

    def parts(self, means: np.ndarray, outcome: Outcome, nu: float) -> np.ndarray:
        mean, square, scale = np.split(means.T, 3, axis=1)
        if self.counted:
            seen = outcome.left.reshape(-1, self.size)
        else:
            seen = outcome.left[:, None] == np.arange(self.size)
        n = seen.sum(axis=1, keepdims=True)
        parts = np.array([n * mean * (1 - n * mean) + n * (n - 1) * square, (n * mean - seen) ** 2])
        if self.weight is not None:
            parts = parts / self._divisors(scale, self.weight) / np.maximum(n, 1)
        return parts.sum(axis=2)[None]

    def _divisors(self, scale: np.ndarray, weight: np.ndarray) -> np.ndarray:
        if self.link == "softmax":
            p = softmax(weight[:, None] * scale, axis=1)
        else:
            link = LINKS[self.link]
            inner = link.median + _shrunk(scale[:, :-1], weight)
            edges = np.pad(inner, [(0, 0), (1, 1)], constant_values=[(0, 0), (-np.inf, np.inf)])
            p = np.where(edges[:, :-1] > 0, -np.diff(link.tail(edges)), np.diff(link.cdf(edges)))
        if self.size == 2:  # so that the floor means what it does for a binary response
            return 2 * np.maximum(p.prod(axis=1, keepdims=True), self.floor)
        return np.maximum(p, self.floor)


@dataclass(frozen=True, eq=False)
class PairLoss(Weighting):
    sizes: tuple[int, int]

    @property
    def n_features(self) -> int:
        return self.sizes[0] * self.sizes[1] + sum(self.sizes) - 1

    def n_rows(self, outcome: Outcome) -> int:
        return len(outcome) // 2

    def features(self, law: Any, outcome: Outcome, n_draws: int, repeats: int) -> Features:
        rest = [] if self.weight is None else [*_columns(law.first, law.second), law.correlation]
        return pooled([*_columns(law.cells), *rest], repeats)

    def parts(self, means: np.ndarray, outcome: Outcome, nu: float) -> np.ndarray:
        a, b = self.sizes
        cells, first, second, rho = np.split(means.T, np.cumsum([a * b, a - 1, b - 1]), axis=1)
        codes = outcome.left.reshape(-1, 2)
        seen = np.hstack([codes[:, :1] == np.arange(a), codes[:, 1:] == np.arange(b)])
        mean, covariance = _one_hot_moments(cells.reshape(-1, a, b))
        if self.weight is None:
            return np.array(
                [[np.trace(covariance, axis1=1, axis2=2), ((mean - seen) ** 2).sum(axis=1)]]
            )
        # One category of each response follows from the others, and would make this singular.
        kept = np.r_[: a - 1, a : a + b - 1]
        shrunk = cell_probabilities(
            _shrunk(first, self.weight), _shrunk(second, self.weight), rho[:, 0]
        )
        values, axes = np.linalg.eigh(_one_hot_moments(shrunk)[1][:, kept[:, None], kept])
        values = np.maximum(np.where(values > 1e-13, values, 0.0), self.floor)
        spread = np.einsum("nij,nik,nkj->nj", axes, covariance[:, kept[:, None], kept], axes)
        miss = np.einsum("ni,nij->nj", (mean - seen)[:, kept], axes)
        return (np.array([[spread, miss**2]]) / values).sum(axis=-1)


def _one_hot_moments(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of the two responses' indicators, side by side."""
    mean, a = np.hstack([cells.sum(axis=2), cells.sum(axis=1)]), cells.shape[1]
    second = mean[:, None] * np.eye(mean.shape[1])
    second[:, :a, a:], second[:, a:, :a] = cells, cells.swapaxes(1, 2)
    return mean, second - mean[:, None] * mean[:, :, None]
