"""Importance sampling from a mixture of Student's t, for posteriors that one bent normal misses.

There is a component for each mode, and each learns from the weighted draws (Cappé et al. 2008).
One more stays as wide as the likelihood, so that the diagnostics see what the others lack.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import lgamma
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_lmeasure._graph.elementwise import exp, log
from pymc_lmeasure.refit.importance import MAX_PARETO_K, weigh
from pymc_lmeasure.refit.mode import Modes
from pymc_lmeasure.refit.points import even_levels, normal_quantiles
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Data, Density, pick

# Even, so that a chi-square is a sum of logs. It keeps half the draws in 15 dimensions.
_FREEDOM = 6
_DEFENCE = 0.08  # the wide component's share, which is also the most that it wastes
_LEAST_SHARE = 0.03  # of any component: 15 points of the smallest sample
_SAME_MODE = 0.5  # squared distance, in standard deviations; ten times that of Newton's stop
# Pareto k ignores scale, so a small bump in weights that are all but equal can set it off. With
# this share of effective draws, after learning and under these tails, no draw counts for much.
_EVEN = 0.75
_NEGLIGIBLE = 1e-3  # a mode with less of the mass moves no probability that we report


class Proposal(NamedTuple):
    """Arrays by problem and component. The last component is the wide one."""

    shares: np.ndarray
    centers: np.ndarray
    factors: np.ndarray

    @classmethod
    def around(
        cls, density: Density, peaks: Sequence[Modes], wide: Modes, data: Data
    ) -> tuple[Proposal, np.ndarray]:
        """And which problems have several modes. Each needs at least one."""
        centers, covariances, found = (np.stack(x, axis=1) for x in zip(*peaks))
        factors = np.linalg.cholesky(covariances)
        gaps = np.linalg.solve(factors, (centers[:, None] - centers[:, :, None]).mT)
        repeats = np.triu(((gaps**2).sum(axis=2) < _SAME_MODE) & found[..., None], 1).any(axis=1)
        logs = density.log(centers, data) + _log_determinant(factors)
        masses = softmax(np.where(found & ~repeats, np.maximum(logs, -1e300), -np.inf), axis=1)
        kept = np.argsort(-masses, axis=1)[:, : (masses > 1e-12).sum(axis=1).max()]
        masses, centers, factors = (
            x[np.arange(len(kept))[:, None], kept] for x in (masses, centers, factors)
        )
        center = np.where(wide.found[:, None], wide.points, centers[:, 0])[:, None]
        factor = np.where(
            wide.found[:, None, None], np.linalg.cholesky(wide.covariances), 2 * factors[:, 0]
        )[:, None]
        # A copy of the wide component may adapt, to cover a shoulder that is no mode.
        shares = np.column_stack([masses * (masses > 1e-12), np.full(len(masses), 0.2)])
        parts = np.hstack([centers, center, center]), np.hstack([factors, factor, factor])
        return cls(_with_floors(shares), *parts), (masses > _NEGLIGIBLE).sum(axis=1) > 1

    def of(self, problems: Sequence[int]) -> Proposal:
        return Proposal(*(values[list(problems)] for values in self))

    def draw(self, count: int, keys: np.ndarray, attempt: int) -> np.ndarray:
        """As (problem, parameter, point)."""
        size = self.centers.shape[2]
        levels = even_levels(count, 1 + size + _FREEDOM // 2, keys, attempt)
        steps = normal_quantiles(levels[:, 1 : 1 + size])
        steps /= np.sqrt(log(levels[:, 1 + size :].prod(axis=1, keepdims=True)) * -2 / _FREEDOM)
        points, starts = np.zeros_like(steps), self.shares.cumsum(axis=1) - self.shares
        for k in range(self.shares.shape[1]):
            moved = self.centers[:, k, :, None] + self.factors[:, k] @ steps
            np.copyto(points, moved, where=levels[:, :1] >= starts[:, k, None, None])
        return points

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's log density times its share, and how much it counts each point."""
        size = points.shape[1]
        standard = np.linalg.inv(self.factors) @ (points[:, None] - self.centers[..., None])
        spread, power = 1 + (standard * standard).sum(axis=2) / _FREEDOM, (_FREEDOM + size) / 2
        constant = lgamma(power) - lgamma(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM * np.pi)
        heights = np.log(self.shares) - _log_determinant(self.factors) + constant
        return heights[..., None] - power * log(spread), 2 * power / _FREEDOM / spread

    def adapted(self, points: np.ndarray, claims: np.ndarray, counts: np.ndarray) -> Proposal:
        """One step of EM, as far as each component's number of draws can support it.

        ``claims`` divides each point's weight among the components.
        """
        size, masses = points.shape[1], claims.sum(axis=2) + 1e-150
        ess = masses**2 / ((claims * claims).sum(axis=2) + 1e-290)
        trust = (ess / (ess + 4 * size + 4) * (self.shares > 0))[..., None]
        trust[:, -1] = 0
        pulls = claims * counts / masses[..., None]
        means = pulls @ points.mT / (pulls.sum(axis=2, keepdims=True) + 1e-150)
        centers = self.centers + trust * (means - self.centers)
        gaps = points[:, None] - centers[..., None]
        old = self.factors @ self.factors.mT
        covariances = old + trust[..., None] * (gaps * pulls[:, :, None] @ gaps.mT - old)
        shares = _with_floors(masses[:, :-1] * (self.shares[:, :-1] > 0))
        return Proposal(shares, centers, np.linalg.cholesky(covariances))


def mixture_sample(
    density: Density, proposal: Proposal, data: Data, keys: np.ndarray, least_ess: int
) -> list[Refit | None]:
    """Two small samples to learn from, then ever larger ones; None where none passes."""
    results: list[Refit | None] = [None] * len(keys)
    active = list(range(len(keys)))
    pilot, enough = (2 ** int(np.ceil(np.log2(x))) for x in (64 * density.size, 1.6 * least_ess))
    pilot, enough = max(pilot, 512), max(enough, pilot, 512)
    for number, count in enumerate((pilot, pilot, enough, 2 * enough, 4 * enough)):
        points = proposal.draw(count, keys[active], number)
        logs, counts = proposal.at(points)
        top = logs.max(axis=1, keepdims=True)
        parts = exp(logs - top)
        whole = parts.sum(axis=1, keepdims=True)
        attempts = weigh(density, points.mT, (top + log(whole))[:, 0], pick(data, active))
        going, weights = [], []
        for row, (i, attempt) in enumerate(zip(active, attempts)):
            if attempt is None:
                continue
            is_even = number > 1 and attempt.ess > _EVEN * count
            if (is_even or attempt.pareto_k < MAX_PARETO_K) and attempt.ess >= max(
                least_ess, 0.1 * count
            ):
                results[i] = attempt
            elif count <= pilot or attempt.ess > 0.02 * count:
                going.append(row)
                weights.append(attempt.weights)
        if not going:
            break
        claims = parts[going] / whole[going] * np.array(weights)[:, None]
        proposal = proposal.of(going).adapted(points[going], claims, counts[going])
        active = [active[row] for row in going]
    return results


def _with_floors(masses: np.ndarray) -> np.ndarray:
    """Shares for components of these masses, and for the wide one after them."""
    shares = np.maximum(masses / masses.sum(axis=1, keepdims=True), _LEAST_SHARE * (masses > 0))
    shares *= (1 - _DEFENCE) / shares.sum(axis=1, keepdims=True)
    return np.column_stack([shares, np.full(len(shares), _DEFENCE)])


def _log_determinant(factors: np.ndarray) -> np.ndarray:
    return np.log(np.diagonal(factors, axis1=-2, axis2=-1)).sum(axis=-1)
