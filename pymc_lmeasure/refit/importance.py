"""Importance sampling around the mode, accepted only when its diagnostics allow.

The proposal is a normal bent to the posterior's mean and skewness. Its points are antithetic
and quasi-random, so that a hundred do the work of a thousand random ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_lmeasure._graph.elementary import log
from pymc_lmeasure._graph.elementwise import exp
from pymc_lmeasure._graph.jit import compiled, use_wide_vectors
from pymc_lmeasure.moments.compiled.pareto import smooth_log_weights
from pymc_lmeasure.refit.mode import Modes
from pymc_lmeasure.refit.points import even_levels, normal_quantiles
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Data, Density, pick

MAX_PARETO_K = 0.7  # the limit of Vehtari et al. (2024), as in ArviZ
_MAX_SKEWNESS = 0.8  # keeps the bend increasing
_POOR = 0.25  # a share of effective draws that a normal seldom mends
_TAIL = 0.03  # a cubic term that thickens the tails, at a cost of about 2% of the draws
_MEAN_ROOT = 3.155  # of z^2 + 9 for a standard normal z, so that the bend keeps the mean


class _BentNormal(NamedTuple):
    """``center + factor @ bend(z)`` for a standard normal z."""

    center: np.ndarray
    factor: np.ndarray
    skewness: np.ndarray

    def adapted(self, attempt: Refit) -> _BentNormal:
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
        return _BentNormal(
            self.center + self.factor @ (own * mean),
            self.factor @ np.linalg.cholesky(covariance) * (1 + 0.15 / np.sqrt(size)),
            skewness.clip(-_MAX_SKEWNESS, _MAX_SKEWNESS),
        )


def _draw(proposals: Sequence[_BentNormal], levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two points for each level, as (problem, point, parameter), and their log density."""
    centers, factors, skewness = map(np.array, zip(*proposals))
    n_problems, size, half = levels.shape
    bent, logs = np.empty((n_problems, size, 2 * half)), np.empty((n_problems, 2 * half))
    _bend(
        normal_quantiles(levels), skewness, _TAIL / np.sqrt(size), bent, logs, np.empty((3, half))
    )
    logs -= np.log(np.diagonal(factors, axis1=1, axis2=2) * np.sqrt(2 * np.pi)).sum(axis=1)[:, None]
    points = factors @ bent
    points += centers[..., None]
    return points.mT, logs


@compiled
def _bend(
    normals: np.ndarray,
    skewness: np.ndarray,
    tail: float,
    bent: np.ndarray,
    logs: np.ndarray,
    space: np.ndarray,
) -> None:
    """Each point has its mirror image beside it, so that any run of points is balanced."""
    use_wide_vectors()
    squares, slopes, mirrored = space[0], space[1], space[2]
    for problem in range(len(normals)):
        for i in range(len(squares)):
            squares[i], slopes[i], mirrored[i] = 0.0, 1.0, 1.0
        for axis in range(normals.shape[1]):
            z, skew, own = normals[problem, axis], skewness[problem, axis], bent[problem, axis]
            for i in range(len(z)):
                square = z[i] * z[i]
                root = np.sqrt(square + 9)
                odd, even = z[i] * (1 + tail * square), skew * (root - _MEAN_ROOT)
                level, tilt = 1 + 3 * tail * square, skew * z[i] / root
                own[2 * i], own[2 * i + 1] = even + odd, even - odd
                squares[i] += square / 2
                slopes[i] *= level + tilt
                mirrored[i] *= level - tilt
        own = logs[problem]
        for i in range(len(squares)):
            own[2 * i], own[2 * i + 1] = (
                -squares[i] - log(slopes[i]),
                -squares[i] - log(mirrored[i]),
            )


def importance_sample(
    density: Density,
    modes: Modes | None,
    data: Data,
    keys: np.ndarray,
    least_ess: int,
    is_hasty: bool = False,
) -> list[Refit | None]:
    """Ever larger samples from ever better proposals; None where none passes.

    With no modes, it starts from a standard normal. ``is_hasty`` gives up on poor proposals early.
    """
    results: list[Refit | None] = [None] * len(keys)
    zeros, sound = np.zeros(density.size), dict[int, Refit]()
    proposals = dict.fromkeys(range(len(keys)), _BentNormal(zeros, np.diag(zeros + 1.03), zeros))
    proposals = proposals if modes is None else _first_proposals(density, modes, data)
    first = 2 ** int(np.ceil(np.log2(1.25 * least_ess)))
    first *= 1 if density.size <= 10 or first >= 512 else 2
    # Most first samples that fall short do so by little.
    counts = first, max(first // 4, 128), first, 4 * first, 4 * first, 16 * first
    for number, count in enumerate(counts):
        if not proposals:
            break
        count = min(count, max(8192, 4 * first))
        active = list(proposals)
        levels = even_levels(count // 2, density.size, keys[active], number)
        points, log_q = _draw(list(proposals.values()), levels)
        for i, attempt in zip(active, weigh(density, points, log_q, pick(data, active))):
            previous = proposals.pop(i)
            if attempt is None:
                continue
            if attempt.pareto_k < MAX_PARETO_K:
                sound[i] = _pooled(sound[i], attempt) if i in sound else attempt
                # Quasi-random points lose their edge as the weights grow uneven, so ask for more.
                if sound[i].ess >= max(least_ess, min(400, len(sound[i].points) // 2)):
                    results[i] = sound.pop(i)
                    continue
            if is_hasty and (attempt.ess < _POOR * count or number >= 2):
                continue
            if count <= first or attempt.ess > 0.02 * count:
                proposals[i] = previous.adapted(attempt)
    return results


def weigh(
    density: Density, points: np.ndarray, log_q: np.ndarray, data: Data
) -> list[Refit | None]:
    """For each problem, the points with smoothed weights; None if none has any."""
    logs = density.log(points, data)
    if not is_vectorized(density, points[-1, -1], logs[-1, -1], pick(data, [-1])):
        return [None] * len(points)
    return with_weights(points, logs - log_q)


def is_vectorized(density: Density, point: np.ndarray, among_others: float, data: Data) -> bool:
    """A graph that was vectorized wrongly mixes its points up. NUTS does not use it."""
    return bool(np.isclose(density.log(point[None, None], data), among_others, 1e-7, 1e-7).all())


def with_weights(points: np.ndarray, log_ratios: np.ndarray) -> list[Refit | None]:
    ratios = np.maximum(log_ratios, -1e300)
    smoothed, pareto_k = smooth_log_weights(ratios)
    ess, top = 1 / exp(2 * smoothed).sum(axis=1), ratios.max(axis=1)
    integrals = top + np.log(exp(ratios - top[:, None]).mean(axis=1))
    rows = zip(top > -1e300, points, smoothed, ess, pareto_k, integrals)
    return [Refit("importance", *row) if has_weight else None for has_weight, *row in rows]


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


def _first_proposals(density: Density, modes: Modes, data: Data) -> dict[int, _BentNormal]:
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
        int(i): _BentNormal(center + factor @ shift, factor * width, skew)
        for i, center, factor, shift, width, skew in zip(
            found, centers, factors, shifts, widths, skewness
        )
    }
