"""Weighted means over draws of a loss's features."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.moments.time_grid import PilotGrid
from pymc_lmeasure.summary.quadratic import Feature, Loss, QuadraticLoss

BLOCK_ELEMENTS = 50_000  # (draw, row) elements at once, so that NumPy's temporaries stay in cache
# The deviance measure is not linear in nu. Chebyshev's five points give its slope to 0.1%.
_NU_NODES = (1 + np.cos(np.pi * np.arange(5) / 4)) / 2


@dataclass(frozen=True, eq=False)
class PosteriorMeans:
    """Weighted sums of a loss's features, for several sets of weights at once."""

    loss: Loss
    outcome: Outcome
    sums: np.ndarray  # (weighting, feature, row)
    influences: list[np.ndarray]  # for each chunk of draws, as (horizon, power of nu, draw)

    @classmethod
    def of(
        cls,
        loss: Loss,
        outcome: Outcome,
        law: Law,
        slopes: np.ndarray | None,
        weights: np.ndarray,
        repeats: int,
        start: PilotGrid | None = None,
    ) -> PosteriorMeans:
        """``slopes`` is the derivative of L, as (horizon, power of nu, feature, row)."""
        n_draws, n_rows = weights.shape[1], loss.n_rows(outcome)
        slopes = np.empty((0, 2, loss.n_features, n_rows)) if slopes is None else slopes
        if isinstance(loss, QuadraticLoss):
            found = loss.compiled_sums(law, outcome, weights[None], slopes, repeats, start)
            if found is not None:
                return cls(loss, outcome, found[0], [found[1]])
        sums = np.zeros((len(weights), loss.n_features, n_rows))
        influence = np.zeros((*slopes.shape[:2], n_draws))
        for rows, features in _blocks(loss, outcome, law, n_draws * repeats, repeats):
            for index, (values, at) in enumerate(features):
                own, slope = sums[:, index, rows], slopes[:, :, index, rows][..., at]
                values = np.broadcast_to(values, (n_draws, len(own[0, at])))
                own[:, at] = weights @ values
                for part in zip(*np.nonzero(slope.any(axis=2))):  # most are 0
                    influence[part] += values @ slope[part]
        return cls(loss, outcome, sums, [influence])

    @classmethod
    def of_studies(
        cls, loss: Loss, outcomes: Sequence[Outcome], law: Law, weights: np.ndarray
    ) -> list[PosteriorMeans]:
        """The same for studies that each have one row of weights, and that many of the draws."""
        count = weights.shape[1]
        if isinstance(loss, QuadraticLoss):
            joined, none = Outcome.joined(outcomes), np.empty(0)
            if (found := loss.compiled_sums(law, joined, weights[:, None], none, 1)) is not None:
                pairs = zip(outcomes, np.split(found[0], len(outcomes), axis=2))
                return [cls(loss, outcome, sums, []) for outcome, sums in pairs]
        laws = (law.take(slice(i, i + count), slice(None)) for i in range(0, weights.size, count))
        return [cls.of(loss, y, x, None, w[None], 1) for y, x, w in zip(outcomes, laws, weights)]

    def joined(self, later: PosteriorMeans) -> PosteriorMeans:
        with np.errstate(all="ignore"):
            sums = self.sums + later.sums
        return replace(self, sums=sums, influences=self.influences + later.influences)

    def parts(self, nu: float = 0.5) -> np.ndarray:
        """As (weighting, horizon, variance or bias, row), if the weights summed to one."""
        with np.errstate(all="ignore"):
            return np.array([self.loss.parts(means, self.outcome, nu) for means in self.sums])

    def slopes(self, weighting: int = 0) -> np.ndarray:
        """Derivative of L with respect to the mean features, by central differences."""
        means = self.sums[weighting]
        steps, slopes = self.loss.steps(means), []
        with np.errstate(all="ignore"):
            for index, step in enumerate(steps):
                shift = np.zeros_like(means)
                shift[index] = step
                up, down = (self._by_power(means + sign * shift) for sign in (1, -1))
                slopes.append(np.nan_to_num((up - down) / (2 * step), posinf=0.0, neginf=0.0))
        return np.stack(slopes, axis=2)

    def _by_power(self, means: np.ndarray) -> np.ndarray:
        """L as a polynomial in nu: its coefficients, as (horizon, power, row)."""
        if not getattr(self.loss, "deviance", False):
            return self.loss.parts(means, self.outcome, 0.5)
        values = [[1.0, nu] @ self.loss.parts(means, self.outcome, nu)[0] for nu in _NU_NODES]
        return np.linalg.solve(np.vander(_NU_NODES, increasing=True), values)[None]


def _blocks(
    loss: Loss, outcome: Outcome, law: Law, n_draws: int, repeats: int
) -> Iterator[tuple[slice, list[Feature]]]:
    n_rows = loss.n_rows(outcome)
    width, count = len(outcome) // n_rows, -(-n_rows // max(BLOCK_ELEMENTS // n_draws, 64))
    if count == 1:
        yield slice(None), loss.features(law, outcome, n_draws, repeats)
        return
    for block in range(count):
        rows = slice(block * n_rows // count, (block + 1) * n_rows // count)
        own = law.take(slice(None), rows), outcome[rows.start * width : rows.stop * width]
        yield rows, loss.take(rows).features(*own, n_draws, repeats)
