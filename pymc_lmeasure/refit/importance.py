"""Importance sampling around the mode, accepted only when its diagnostics allow.

The proposal is a normal bent to the posterior's mean and skewness. Its points are antithetic
and quasi-random, so that a hundred do the work of a thousand random ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_lmeasure.moments.compiled.pareto import smooth_log_weights
from pymc_lmeasure.refit.density import Data, Density, pick
from pymc_lmeasure.refit.mode import Modes
from pymc_lmeasure.refit.result import Refit

MAX_PARETO_K = 0.7  # the limit of Vehtari et al. (2024), as in ArviZ
_MAX_SKEWNESS = 0.8  # keeps the bend increasing
_BITS = 30  # of a Sobol point; SciPy's default
_TAIL = 0.03  # a cubic term that thickens the tails, at a cost of about 2% of the draws
_MEAN_ROOT = 3.155  # of z^2 + 9 for a standard normal z, so that the bend keeps the mean


class _Proposal(NamedTuple):
    """``center + factor @ bend(z)`` for a standard normal z."""

    center: np.ndarray
    factor: np.ndarray
    skewness: np.ndarray

    def adapted(self, attempt: Refit) -> _Proposal:
        """Moved towards the moments of weighted draws, as far as their number can support."""
        size, weights = len(self.center), attempt.weights
        y = (attempt.points - self.center) @ np.linalg.inv(self.factor).T
        mean = weights @ y
        y -= mean
        covariance = y.T * weights @ y
        own, joint = attempt.ess / (attempt.ess + 8), attempt.ess / (attempt.ess + 4 * size)
        variances = 1 + own * (np.diag(covariance) - 1)
        covariance = joint * covariance + np.diag(variances - joint * np.diag(covariance))
        trust = attempt.ess / (attempt.ess + 150)
        skewness = trust * weights @ (y * y * y) / variances**1.5 + (1 - trust) * self.skewness
        return _Proposal(
            self.center + self.factor @ (own * mean),
            self.factor @ np.linalg.cholesky(covariance) * (1 + 0.15 / np.sqrt(size)),
            skewness.clip(-_MAX_SKEWNESS, _MAX_SKEWNESS),
        )


def _draw(
    proposals: Sequence[_Proposal], count: int, generators: Sequence[np.random.Generator]
) -> tuple[np.ndarray, np.ndarray]:
    """Points as (problem, point, parameter), and their log density."""
    centers, factors, skewness = map(np.array, zip(*proposals))
    size = centers.shape[1]
    shifts = np.array([rng.integers(2**_BITS, size=(size, 1)) for rng in generators])
    half = ndtri(((_sobol(count // 2, size).T ^ shifts) + 0.5) / 2**_BITS)
    # Each point has its mirror image: the odd terms change sign, and the even ones stay.
    squares, tail = half * half, _TAIL / np.sqrt(size)
    root = np.sqrt(squares + 9)
    odd, even = half * (1 + tail * squares), skewness[..., None] * (root - _MEAN_ROOT)
    level, tilt = 1 + 3 * tail * squares, skewness[..., None] * half / root
    constant = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    shared = squares.sum(axis=1) / 2 + constant + size / 2 * np.log(2 * np.pi)
    bent = np.concatenate([even + odd, even - odd], axis=2)
    logs = np.hstack([-shared - np.log((level + x).prod(axis=1)) for x in (tilt, -tilt)])
    paired = np.arange(count).reshape(2, -1).T.ravel()  # so that any run of points is balanced
    return (centers[:, None] + bent.mT @ factors.mT)[:, paired], logs[:, paired]


def importance_sample(
    density: Density,
    modes: Modes,
    data: Data,
    generators: Sequence[np.random.Generator],
    least_ess: int,
) -> list[Refit | None]:
    """Ever larger samples from ever better proposals; None where none passes."""
    results: list[Refit | None] = [None] * len(generators)
    proposals, sound = _first_proposals(density, modes, data), dict[int, Refit]()
    first = 2 ** int(np.ceil(np.log2(1.25 * least_ess)))
    first *= 1 if density.size <= 10 or first >= 512 else 2
    # Most first samples that fall short do so by little.
    for count in (first, max(first // 4, 128), first, 4 * first, 4 * first, 16 * first):
        if not proposals:
            break
        count = min(count, max(8192, 4 * first))
        active = list(proposals)
        points, log_q = _draw(list(proposals.values()), count, [generators[i] for i in active])
        logs = density.log(points, pick(data, active))
        # A graph that was vectorized wrongly mixes its points up. NUTS does not use it.
        alone = density.log(points[-1:, -1:], pick(data, active[-1:]))
        if not np.isclose(alone, logs[-1, -1], rtol=1e-7, atol=1e-7):
            break
        ratios = np.maximum(logs - log_q, -1e300)
        smoothed, pareto_k = smooth_log_weights(ratios)
        ess, top = 1 / np.exp(2 * smoothed).sum(axis=1), ratios.max(axis=1)
        integrals = top + np.log(np.exp(ratios - top[:, None]).mean(axis=1))
        for row, i in enumerate(active):
            attempt = Refit(
                "importance", points[row], smoothed[row], ess[row], pareto_k[row], integrals[row]
            )
            previous = proposals.pop(i)
            if top[row] == -1e300:
                continue
            if attempt.pareto_k < MAX_PARETO_K:
                sound[i] = _pooled(sound[i], attempt) if i in sound else attempt
                # Quasi-random points lose their edge as the weights grow uneven, so ask for more.
                if sound[i].ess >= max(least_ess, min(400, len(sound[i].points) // 2)):
                    results[i] = sound.pop(i)
                    continue
            if count <= first or attempt.ess > 0.02 * count:
                proposals[i] = previous.adapted(attempt)
    return results


def _pooled(*attempts: Refit) -> Refit:
    """Each counts by its effective size."""
    sizes = np.array([x.ess for x in attempts])
    shares = np.log(sizes / sizes.sum())
    return Refit(
        "importance",
        np.concatenate([x.points for x in attempts]),
        np.concatenate([x.log_weights + share for x, share in zip(attempts, shares)]),
        sizes.sum(),
        max(x.pareto_k for x in attempts),
        np.logaddexp.reduce(shares + [x.log_integral for x in attempts]),
    )


def _first_proposals(density: Density, modes: Modes, data: Data) -> dict[int, _Proposal]:
    """Gradients on both sides of the mode give third derivatives, hence mean and skewness."""
    found, reach = np.flatnonzero(modes.found), np.sqrt(3)
    if not len(found):
        return {}
    centers, factors = modes.points[found], np.linalg.cholesky(modes.covariances[found])
    axes = reach * factors.swapaxes(1, 2)
    around = centers[:, None] + np.concatenate([0 * axes[:, :1], axes, -axes], axis=1)
    gradients = np.nan_to_num(
        density.gradient(around, pick(data, found)) @ factors, posinf=0, neginf=0
    )
    middle, (up, down) = gradients[:, :1], np.split(gradients[:, 1:], 2, axis=1)
    third = (up + down - 2 * middle) / reach**2
    skewness = np.diagonal(third, axis1=1, axis2=2).clip(-_MAX_SKEWNESS, _MAX_SKEWNESS)
    shifts = (middle[:, 0] + third.clip(-1, 1).sum(axis=1) / 2).clip(-1.5, 1.5)
    curvature = np.diagonal(down - up, axis1=1, axis2=2) / (2 * reach)
    widths = np.maximum(1 + skewness**2 / 4, np.maximum(curvature, 0.25) ** -0.5)
    return {
        int(i): _Proposal(center + factor @ shift, factor * width, skew)
        for i, center, factor, shift, width, skew in zip(
            found, centers, factors, shifts, widths, skewness
        )
    }


@lru_cache(maxsize=32)
def _sobol(count: int, size: int) -> np.ndarray:
    from scipy.stats import qmc

    return (qmc.Sobol(size, bits=_BITS, rng=0).random(count) * 2**_BITS).astype(np.int64)
