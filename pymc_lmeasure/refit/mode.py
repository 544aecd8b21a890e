"""Newton's method for many problems side by side."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_lmeasure.terms.density import Data, Density, pick

_MAX_STEPS = 40  # Newton converges in far fewer, or the refit needs another route
_CLOSE_ENOUGH = 0.05  # squared distance to the mode, in posterior standard deviations
_LENGTHS = np.array([0.0, 1.0, 3.0, 0.4, 0.1, 1e-2, 1e-4])  # a kernel takes them as quickly as one


class Modes(NamedTuple):
    points: np.ndarray
    covariances: np.ndarray
    found: np.ndarray

    def of(self, problems: np.ndarray) -> Modes:
        return Modes(*(values[problems] for values in self))


def find_all_modes(density: Density, starts: np.ndarray, data: Data) -> tuple[list[Modes], Modes]:
    """The modes that are reached from where the data point and from each peak of the prior.

    Also the mode under the relaxed prior, whose spread covers all that the data allow.
    """
    assert density.relaxed is not None
    wide = find_modes(density.relaxed, starts, data)
    first = np.where(wide.found[:, None], wide.points, starts)
    others = density.at_centres(first)
    others = others[:, np.sort(np.unique(others.round(9), axis=1, return_index=True)[1])]
    return [find_modes(density, x, data) for x in (first, *others.swapaxes(0, 1))], wide


def find_modes(
    density: Density, starts: np.ndarray, data: Data, close: float = _CLOSE_ENOUGH
) -> Modes:
    points, size = np.array(starts, dtype=float), density.size
    covariances = np.tile(np.eye(size), (len(points), 1, 1))
    found, active = np.zeros(len(points), bool), np.arange(len(points))
    for _ in range(_MAX_STEPS):
        if not len(active):
            break
        gradient, covariance, concave = _curvature(density, points[active], pick(data, active))
        steps = (covariance @ gradient[..., None])[..., 0]
        distance = (steps * gradient).sum(axis=1)
        done = concave & (distance < close)
        points[active[done]] += steps[done]
        covariances[active[done]], found[active[done]] = covariance[done], True
        going = ~done & np.isfinite(distance)
        active = active[going]
        if len(active):
            own = points[active], steps[going], distance[going], pick(data, active)
            moved, better = _search(density, *own)
            active = active[better]
            points[active] = moved[better]
    return Modes(points, covariances, found)


def _curvature(density: Density, points: np.ndarray, data: Data) -> tuple[np.ndarray, ...]:
    """The gradient, a positive inverse of the negative Hessian, and whether it was positive."""
    shifts = 1e-7 * (1 + np.abs(points))[:, :, None]
    around = points[:, None] + shifts * np.eye(density.size)
    gradients = density.gradient(np.concatenate([points[:, None], around], axis=1), data)
    hessian = (gradients[:, :1] - gradients[:, 1:]) / shifts
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diagonal(hessian, axis1=1, axis2=2)), 1e-12))
    scaled = (hessian + hessian.swapaxes(1, 2)) / 2 * scale[:, None] * scale[:, :, None]
    usable = np.isfinite(scaled).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(np.where(usable[:, None, None], scaled, 0.0))
    vectors = vectors * scale[:, :, None]
    covariance = vectors / np.maximum(np.abs(values), 1e-7)[:, None] @ vectors.swapaxes(1, 2)
    return gradients[:, 0], covariance, values[:, 0] > 1e-7


def _search(
    density: Density, points: np.ndarray, steps: np.ndarray, distance: np.ndarray, data: Data
) -> tuple[np.ndarray, np.ndarray]:
    """The full step where it gains what a quadratic would, else the best; and whether it gains."""
    longest, farthest = (np.abs(x).max(axis=1, keepdims=True) for x in (steps, points))
    steps = steps / np.maximum(longest / (50 + farthest), 1)
    tries = points[:, None] + _LENGTHS[:, None] * steps[:, None]
    heights, rows = density.log(tries, data), np.arange(len(points))
    is_quadratic = np.abs((heights[:, 1] - heights[:, 0]) / distance - 0.5) < 0.12
    best = np.where(is_quadratic, 1, heights.argmax(axis=1))
    return tries[rows, best], (best > 0) & np.isfinite(heights[:, 0])


def falls_off(
    density: Density, mode: np.ndarray, covariance: np.ndarray, data: Data, drop: float
) -> bool:
    """Whether the log density is so much lower far out along each axis, as a proper one is."""
    variances, axes = np.linalg.eigh(covariance)
    steps = 100 * np.vstack([(axes * np.sqrt(variances)).T, np.diag(np.diag(covariance) ** 0.5)])
    [heights] = density.log(np.vstack([mode, mode + steps, mode - steps])[None], data)
    return bool((heights[1:] < heights[0] - drop).all())
