"""Quasi-random points for many problems at once, each shifted at random by its own seed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import ndtri

from pymc_lmeasure._graph.elementary import log, polynomial
from pymc_lmeasure._graph.jit import compiled, use_wide_vectors

_BITS = 30  # of a Sobol point; SciPy's default
_DEGREE = 16  # gives the normal quantile to 1e-7 of itself, in a third of SciPy's time
_OFFSET = 4.0  # under the root below; of 1, 2 and 4 it needs the lowest degree


def keys_of(seeds: Sequence[Sequence[int]]) -> np.ndarray:
    """One number for each seed. A NumPy generator for each would cost more than a small refit."""
    return np.array([hash(tuple(map(int, seed))) for seed in seeds], np.int64).view(np.uint64)


def even_levels(count: int, size: int, keys: np.ndarray, attempt: int) -> np.ndarray:
    """Sobol's points in the unit cube, as (problem, axis, point). Each attempt has other shifts."""
    steps = np.arange(attempt * size + 1, (attempt + 1) * size + 1, dtype=np.uint64)
    shifts = _scrambled(_scrambled(keys)[:, None] + steps * np.uint64(0x9E3779B97F4A7C15))
    levels = (
        _sobol(count, size) ^ (shifts >> np.uint64(64 - _BITS)).astype(np.int32)[..., None]
    ) + 0.5
    levels /= 2**_BITS
    return levels


def normal_quantiles(levels: np.ndarray) -> np.ndarray:
    result = np.empty(levels.shape)
    _quantiles(levels.ravel(), _series(), result.ravel())
    return result


def _scrambled(x: np.ndarray) -> np.ndarray:
    """The mixing step of SplitMix64 (Steele, Lea and Flood 2014)."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x ^ (x >> np.uint64(31))


@lru_cache(maxsize=32)
def _sobol(count: int, size: int) -> np.ndarray:
    from scipy.stats import qmc

    points = qmc.Sobol(size, bits=_BITS, rng=0).random(count) * 2**_BITS
    return np.ascontiguousarray(points.T, np.int32)


@cache
def _series() -> tuple[float, ...]:
    """With v = 2u - 1, the quantile over v is smooth in sqrt(offset - log(1 - v^2))."""

    def ratio(root: np.ndarray) -> np.ndarray:
        v = np.sqrt(-np.expm1(_OFFSET - root**2))
        return -ndtri(np.exp(_OFFSET - root**2) / (2 + 2 * v)) / v

    fitted = Chebyshev.interpolate(ratio, _DEGREE, np.sqrt([_OFFSET, _OFFSET + _BITS * np.log(2)]))
    about_four = fitted.convert(domain=[3, 5], kind=Polynomial)
    return tuple(about_four.coef[::-1].tolist())


@compiled
def _quantiles(levels: np.ndarray, series: tuple[float, ...], result: np.ndarray) -> None:
    use_wide_vectors()
    for i in range(len(levels)):
        root = np.sqrt(_OFFSET - log(4 * levels[i] * (1 - levels[i])))
        result[i] = (2 * levels[i] - 1) * polynomial(series, root - 4)
