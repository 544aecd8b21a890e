"""Partial moments of the normal, logistic and extreme-value errors.

Each tail's mass, mean and variance is a smooth function of one number. A spline table gives
all three to about 1e-9, and some forty times faster than the special functions would.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy
from scipy.special import log_ndtr

from pymc_lmeasure._graph.kernels import softplus
from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.moments.partial import PartialMoments

LIMIT, PER_UNIT = 64.0, 64.0  # cubic steps of 1/64 give 1e-9; a tail is flat or straight past 64
WHOLE_MOMENTS = {
    "normal": (0.0, 1.0),
    "logistic": (0.0, np.pi**2 / 3),
    "extreme": (-np.euler_gamma, np.pi**2 / 6),
}


def standard_piece(error: str, low: Array, high: Array) -> PartialMoments:
    """The piece of a standard error in (low, high]; None stands for an open end."""
    if low is None and high is None:
        return PartialMoments(0.0, *WHOLE_MOMENTS[error])
    if high is None:
        return _tail(error, 1, low)
    if low is None:
        return _tail(error, -1, high)
    low, high = np.broadcast_arrays(low, high)
    result = np.empty((3, *low.shape))
    # Subtract one tail from another on the side where both are small.
    upper_side = low + high > 0
    for side, chosen, near, far in ((1, upper_side, low, high), (-1, ~upper_side, high, low)):
        if chosen.any():
            result[:, chosen] = _difference(error, side, near[chosen], far[chosen])
    return PartialMoments(*result)


def _difference(error: str, side: int, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    near, far = np.clip(near, -1e100, 1e100), np.clip(far, -1e100, 1e100)
    outer, inner = _tail(error, side, near), _tail(error, side, far)
    ratio = np.exp(inner.log_mass - outer.log_mass)
    rest = 1 - ratio
    gap = np.where(ratio > 0, inner.mean - outer.mean, 0.0)
    shift = ratio * gap / rest
    variance = (outer.variance - ratio * (inner.variance + gap**2)) / rest - shift**2
    result = np.array([outer.log_mass + np.log(rest), outer.mean - shift, variance])
    narrow = rest < 1e-2  # the difference would lose its digits, but the density is nearly flat
    if narrow.any():
        nodes, weights = np.polynomial.legendre.leggauss(3)
        middle, half = (near + far)[narrow] / 2, np.abs(far - near)[narrow] / 2
        at_middle = _log_density(error, middle)
        offsets = nodes[:, None] * half
        mass = weights[:, None] * np.exp(_log_density(error, middle + offsets) - at_middle)
        first, second = (np.average(offsets**k, axis=0, weights=mass) for k in (1, 2))
        log_mass = at_middle + np.log(mass.sum(axis=0) * half)
        result[:, narrow] = log_mass, middle + first, second - first**2
    return result


def _tail(error: str, side: int, z: np.ndarray) -> PartialMoments:
    """The tail above z if ``side`` is 1, below it if -1."""
    outward = z if side == 1 else -z
    inside = np.clip(outward, -LIMIT, LIMIT)
    position = (inside + LIMIT) * PER_UNIT
    index = position.astype(np.intp)
    position -= index
    mean, variance = (_horner(c, index, position) for c in _table(error, side))
    if outward.max(initial=0.0) > LIMIT:
        mean += np.maximum(outward - LIMIT, 0.0)
    return PartialMoments(
        _log_tail_mass(error, side, outward), mean if side == 1 else -mean, variance
    )


def _horner(coefficients: np.ndarray, index: np.ndarray, x: np.ndarray) -> np.ndarray:
    value = coefficients[0].take(index, mode="clip")
    for row in coefficients[1:]:
        value *= x
        value += row.take(index, mode="clip")
    return value


def _log_tail_mass(error: str, side: int, outward: np.ndarray) -> np.ndarray:
    if error == "normal":
        return log_ndtr(-outward)
    if error == "logistic":
        return -softplus(outward)
    if side == 1:
        return -np.exp(np.minimum(outward, 690.0))
    return np.where(outward > 40, -outward, np.log(-np.expm1(-np.exp(-outward))))


def _log_density(error: str, z: np.ndarray) -> np.ndarray:
    if error == "normal":
        return -(z**2 + np.log(2 * np.pi)) / 2
    return z - np.exp(z) if error == "extreme" else z - 2 * softplus(z)


@cache
def upper_table(error: str) -> np.ndarray:
    """One row for each step of z: the cubics of the mean and the variance above it."""
    return np.ascontiguousarray(_table(error, 1).reshape(8, -1).T)


@cache
def _table(error: str, side: int) -> np.ndarray:
    """Spline coefficients of the mean and variance of ``side * error`` above each grid point."""
    grid = np.arange(-LIMIT * PER_UNIT, (LIMIT + 32) * PER_UNIT + 1) / PER_UNIT
    nodes, weights = np.polynomial.legendre.leggauss(8)
    offsets = (nodes + 1) / 2 / PER_UNIT
    with np.errstate(all="ignore"):
        log_mass = _log_density(error, side * (grid[:, None] + offsets)) + np.log(weights)
        # Sums of positive terms from the far end inwards; the shift makes every value positive.
        shifted = grid[:, None] + offsets + LIMIT + 1
        mass, first, second = (
            np.logaddexp.accumulate(
                np.logaddexp.reduce(log_mass + k * np.log(shifted), axis=1)[::-1]
            )[::-1]
            for k in range(3)
        )
        mean = np.exp(first - mass)
        variance = np.maximum(np.exp(second - mass) - mean**2, 0.0)
        mean -= LIMIT + 1
    if error == "extreme" and side == 1:
        # This tail is too steep for the grid; there, exp(error) - exp(z) is a unit exponential.
        steep = grid > 2
        nodes, weights = np.polynomial.laguerre.laggauss(32)
        excess = np.log1p(nodes * np.exp(-grid[steep, None]))
        mean[steep] = grid[steep] + excess @ weights
        variance[steep] = excess**2 @ weights - (excess @ weights) ** 2
    count = int(2 * LIMIT * PER_UNIT) + 2
    return np.array(
        [scipy.interpolate.CubicSpline(np.arange(count), v[:count]).c for v in (mean, variance)]
    )
