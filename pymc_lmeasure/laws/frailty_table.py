"""A log-normal frailty's integral from a table, for the many values that scores and curves need.

With G(z) = -log E exp(-W exp(z)), the log of E[W^d exp(-W exp(z))] is (d sd)^2 / 2 - G(z + d sd^2).
So one smooth function of z and sd serves every count d. Its log is interpolated on tiles, which
the quadrature fills on first use. What lies outside them goes to the quadrature itself.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from pytensor.graph.basic import Apply, Variable

from pymc_lmeasure._graph.jit import compiled, step
from pymc_lmeasure._graph.shortcuts import Shortcut
from pymc_lmeasure.laws.backend import NUMPY, Array, backend
from pymc_lmeasure.laws.frailty_integral import log_integral
from pymc_lmeasure.laws.frailty_quadrature import NORMAL

_SIZE = 12  # nodes along each side of a tile, which then is as accurate as the quadrature
_LOWEST_Z, _PANEL, _N_PANELS = -40.0, 2.0, 50
# Bands are even in log(exp(sd) - 1), which is the log of a small sd and about equal to a large one.
_LOWEST_BAND, _BAND, _N_BANDS = -6.5, 0.5, 22
_LINEAR = -30.0  # where z + 1.5 sd^2 is below this, G is exp(z) times the mean of W
_MOST_SHIFT = 5.0  # of d sd. Beyond it the two terms cancel by more than a digit.


def log_marginal_cumhaz(sd: Array, z: Array) -> Array:
    """log G(z), for arrays or in a graph."""
    if backend(sd, z) is not NUMPY:
        return _by_quadrature(sd, z)
    values = _from_table(sd, z)
    if (missing := np.isnan(values)).any():
        values[missing] = _by_quadrature(*_picked(missing, sd, z))
    return values


def log_normal_moment(sd: Array, count: Array, z: Array) -> Array:
    """log E[W^count exp(-W exp(z))], for arrays or in a graph."""
    if backend(sd, count, z) is not NUMPY:
        return log_integral(NORMAL, sd, count, z)
    shift = np.where(count * sd > _MOST_SHIFT, np.nan, count * sd)
    values = np.asarray(shift**2 / 2 - NUMPY.exp(_from_table(sd, z + shift * sd)))
    if (missing := np.isnan(values)).any():
        values[missing] = log_integral(NORMAL, *_picked(missing, sd, count, z))
    return values


class TabledMoment(Shortcut):
    """``log_normal_moment`` from the table, for a graph that is run as NumPy calls."""

    __props__ = ()

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.add(*inputs).type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = log_normal_moment(*inputs)

    def in_full(self, *inputs: Variable) -> Variable:
        return log_normal_moment(*inputs)

    def pullback(self, inputs: list[Variable], _: Any, outer: list[Variable]) -> list[Variable]:
        own = [x.copy() for x in inputs]
        known = {self.in_full(*own): outer[0]}
        return pt.grad(None, own, known_grads=known, disconnected_inputs="ignore")


def _picked(chosen: np.ndarray, *arrays: Array) -> list[np.ndarray]:
    return [np.broadcast_to(x, chosen.shape)[chosen] for x in arrays]


def _by_quadrature(sd: Array, z: Array) -> Array:
    """Early on, survival is too near 1 to have any digits, so integrate the cdf instead."""
    xp = backend(sd, z)
    log_survival = log_integral(NORMAL, sd, 0.0, z)
    early = log_survival > -0.5
    log_cdf = log_integral(NORMAL, sd, 0.0, -np.inf, xp.where(early, z, 0.0)[..., None])
    cumhaz = -xp.where(early, xp.log1mexp(xp.at_least(log_cdf, _LINEAR)), log_survival)
    return xp.where(early & (log_cdf < _LINEAR), log_cdf, xp.log(cumhaz))


def _from_table(sd: Array, z: Array) -> np.ndarray:
    """NaN outside the table."""
    shape = np.broadcast_shapes(np.shape(sd), np.shape(z))
    padded = (1,) * (len(shape) - np.ndim(sd)) + np.shape(sd)
    axes = [i for i, length in enumerate(padded) if length > 1]  # those of the draws
    first, end = (axes[0], axes[-1] + 1) if axes else (0, 0)
    sd = np.broadcast_to(np.reshape(sd, padded[first:end]), shape[first:end])
    blocks = math.prod(shape[:first]), sd.size, math.prod(shape[end:])
    z = np.asarray(z, float) if np.shape(z) == shape else np.broadcast_to(z, shape).astype(float)
    values, work = np.empty(blocks), np.empty((_N_PANELS + 1, _SIZE + 1))
    _look_up(_tiles(), np.ravel(sd).astype(float), z.reshape(blocks), work, values)
    return values.reshape(shape)


@cache
def _tiles() -> np.ndarray:
    """As (band, panel, degree across the band, power of z), where the degrees are Chebyshev's."""
    nodes = chebyshev.chebpts1(_SIZE)
    z = _LOWEST_Z + _PANEL * (np.arange(_N_PANELS)[:, None] + (nodes + 1) / 2)
    places = _LOWEST_BAND + _BAND * (np.arange(_N_BANDS)[:, None] + (nodes + 1) / 2)
    with np.errstate(all="ignore"):
        values = _by_quadrature(np.log1p(np.exp(places))[:, None, :, None], z[:, None])
    series = np.linalg.inv(chebyshev.chebvander(nodes, _SIZE - 1)) @ values
    return np.ascontiguousarray(series @ np.linalg.inv(np.vander(nodes, increasing=True)).T)


@compiled
def _look_up(
    tiles: np.ndarray, sds: np.ndarray, z: np.ndarray, work: np.ndarray, values: np.ndarray
) -> None:
    """``z`` is (before, sd, after). A row of ``work`` holds a panel, then the sd that it is for."""
    basis = work[_N_PANELS]
    for panel in range(_N_PANELS):
        work[panel, _SIZE] = -1.0
    for i in range(len(sds)):
        place, variance = (np.log(np.expm1(sds[i])) - _LOWEST_BAND) / _BAND, sds[i] * sds[i]
        band = int(place) if 0 <= place < _N_BANDS else -1
        basis[0], basis[1] = 1.0, 2 * (place - band) - 1
        for k in range(2, _SIZE):
            basis[k] = 2 * basis[1] * basis[k - 1] - basis[k - 2]
        for before in range(z.shape[0]):
            for after in range(z.shape[2]):
                own = z[before, i, after]
                at = (own - _LOWEST_Z) * (1 / _PANEL)
                if own + 1.5 * variance < _LINEAR:
                    values[before, i, after] = own + variance / 2
                elif band < 0 or not 0 <= at < _N_PANELS:
                    values[before, i, after] = np.nan
                else:
                    row = np.uintp(at)
                    if work[row, _SIZE] != i:
                        _at_one_sd(tiles[band, row], basis, work[row])
                        work[row, _SIZE] = i
                    x, even, odd = 2 * (at - np.floor(at)) - 1, 0.0, 0.0
                    for k in range(_SIZE - 2, -1, -2):
                        even, odd = even * (x * x) + work[row, k], odd * (x * x) + work[row, k + 1]
                    values[before, i, after] = even + x * odd


@step
def _at_one_sd(tile: np.ndarray, basis: np.ndarray, powers: np.ndarray) -> None:
    for j in range(_SIZE):
        value = 0.0
        for k in range(_SIZE):
            value += basis[k] * tile[k, j]
        powers[j] = value
