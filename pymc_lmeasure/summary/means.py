"""Weighted means over draws of a loss's features."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.summary.quadratic import Feature, Loss

BLOCK_ELEMENTS = 50_000  # (draw, row) elements scored at once


@dataclass
class PosteriorMeans:
    """Weighted sums of a scorer's features, for several sets of weights at once."""

    loss: Loss
    outcome: Outcome
    n_weightings: int = 1
    repeats: int = 1

    def __post_init__(self) -> None:
        self.sums = np.zeros(
            (self.n_weightings, self.loss.n_features, self.loss.n_rows(self.outcome))
        )

    def blocks(self, law: Law, n_draws: int) -> Iterator[tuple[slice, list[Feature]]]:
        """Features of successive blocks of rows, each with one value per draw."""
        n_rows = self.sums.shape[2]
        width = len(self.outcome) // n_rows
        step = max(BLOCK_ELEMENTS // (n_draws * self.repeats), 64)
        step = -(-n_rows // -(-n_rows // step))  # equal blocks, with no small remainder
        for start in range(0, n_rows, step):
            rows = slice(start, min(start + step, n_rows))
            outcome = self.outcome[rows.start * width : rows.stop * width]
            with np.errstate(all="ignore"):
                features = self.loss.take(rows).features(
                    law if step >= n_rows else law.take(slice(None), rows),
                    outcome,
                    n_draws * self.repeats,
                    self.repeats,
                )
            count = np.empty(rows.stop - rows.start, bool)
            yield rows, [(np.broadcast_to(x, (n_draws, len(count[at]))), at) for x, at in features]

    def add(self, law: Law, weights: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """Add draws with (weighting, draw) weights. Return each draw's influence on the parts.

        ``slopes`` is the derivative of the parts, as (horizon, part, feature, row).
        """
        n_draws = weights.shape[1]
        influence = np.zeros((0 if slopes is None else len(slopes), 2, n_draws))
        for rows, features in self.blocks(law, n_draws):
            for index, (values, at) in enumerate(features):
                with np.errstate(all="ignore"):
                    self.sums[:, index, rows][:, at] += weights @ values
                    for horizon, slope in enumerate(() if slopes is None else slopes):
                        if slope[:, index, rows].any():
                            influence[horizon] += slope[:, index, rows][:, at] @ values.T
        return influence

    def parts(self, nu: float = 0.5) -> np.ndarray:
        """As (weighting, horizon, variance or bias, row), if the weights summed to one."""
        with np.errstate(all="ignore"):
            return np.array([self.loss.parts(means, self.outcome, nu) for means in self.sums])

    def slopes(self) -> np.ndarray:
        """Derivative of the parts with respect to the mean features, by central differences."""
        means = self.sums[0]
        steps, slopes = self.loss.steps(means), []
        with np.errstate(all="ignore"):
            for index, step in enumerate(steps):
                shift = np.zeros_like(means)
                shift[index] = step
                up, down = (self.loss.parts(means + s * shift, self.outcome, 0.5) for s in (1, -1))
                slopes.append(np.nan_to_num((up - down) / (2 * step), posinf=0.0, neginf=0.0))
        return np.stack(slopes, axis=2)
