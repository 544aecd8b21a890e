"""Interpolate moments across rows that differ in one parameter only.

In a regression a row enters through its linear predictor alone, and the moments are smooth in
it. They are then integrated at a few Chebyshev nodes for each draw instead of at every row.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from pymc_lmeasure.laws.backend import NUMPY, Array
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.moments.compiled.row_means import chebyshev_means
from pymc_lmeasure.moments.partial import PartialMoments

_TOLERANCE = 1e-6  # relative; far below the Monte Carlo error of any posterior mean


@dataclass(frozen=True)
class RowGrid:
    law: Law  # with the nodes for rows
    position: np.ndarray  # of each (draw, row) element, from -1 to 1
    size: int

    def series(self, at_nodes: PartialMoments) -> np.ndarray | None:
        """Coefficients as (..., draw, moment, degree), or None if they do not die out."""
        values = np.stack(np.broadcast_arrays(*at_nodes, self.position[:, :1]), axis=-2)[..., :3, :]
        if values.shape[-1] != self.size or not np.isfinite(values).all():
            return None
        series = values @ _to_series(self.size)
        error = np.abs(series[..., -2:]).sum(axis=-1)
        variance = values[..., 2, :].min(axis=-1)
        scale = np.stack([np.ones_like(variance), np.sqrt(np.abs(variance)), variance], axis=-1)
        return (
            series if (error <= _TOLERANCE * scale + 1e-12 * np.abs(series[..., 0])).all() else None
        )

    def at_rows(self, series: np.ndarray, rows: Array = slice(None)) -> PartialMoments:
        x = self.position[:, rows]
        basis, double = np.empty((self.size, *x.shape)), 2 * x
        basis[0], basis[1] = 1.0, x
        for degree in range(2, self.size):
            np.multiply(double, basis[degree - 1], out=basis[degree])
            basis[degree] -= basis[degree - 2]
        return PartialMoments(*np.moveaxis(series @ basis.transpose(1, 0, 2), 1, 0))

    def picked(self, at_nodes: np.ndarray) -> np.ndarray:
        """As (..., draw, row), from (..., draw, node, row) values, where each row has its own."""
        series, x = _to_series(self.size).T @ at_nodes, self.position
        return chebyshev.chebval(x, np.moveaxis(series, -2, 0), tensor=False)

    def shares(self) -> np.ndarray:
        """As (draw, node): weights that give a smooth function's mean over the rows."""
        means = np.empty((len(self.position), self.size))
        chebyshev_means(self.position, np.empty((2, self.position.shape[1])), means)
        return means @ _to_series(self.size).T

    def error(self, at_nodes: np.ndarray) -> Array:
        """A bound on the error of interpolating along the last axis."""
        return np.abs(at_nodes @ last_coefficients(self.size).T).sum(axis=-1)


class DistinctRows(RowGrid):
    """With a few kinds of row, as in a trial's arms, the nodes are those and ``position`` picks."""

    def series(self, at_nodes: PartialMoments) -> np.ndarray | None:
        values = np.stack(np.broadcast_arrays(*at_nodes, np.ones((1, self.size)))[:3], axis=-2)
        return None if np.isnan(values).any() else values

    def at_rows(self, series: np.ndarray, rows: Array = slice(None)) -> PartialMoments:
        return PartialMoments(*np.moveaxis(series, 1, 0).take(self.position[rows], axis=2))

    def picked(self, at_nodes: np.ndarray) -> np.ndarray:
        return at_nodes[..., self.position, np.arange(len(self.position)) % at_nodes.shape[-1]]

    def shares(self) -> np.ndarray:
        return np.bincount(self.position)[None] / len(self.position)

    def error(self, at_nodes: np.ndarray) -> Array:
        return 0.0


def row_grids(law: Law, sizes: Sequence[int] = (14, 24, 40)) -> Iterator[RowGrid]:
    """Ever finer grids, for as long as they are much smaller than the data."""
    parameters = law.parameters_with_cores()
    by_row = [i for i, (x, _) in enumerate(parameters) if np.ndim(x) > 1 and x.shape[1] > 1]
    if not by_row or any(parameters[i][1] for i in by_row) or any(x < 0 for _, x in parameters):
        return
    varying = [parameters[i][0] for i in by_row]
    _, first, kind = np.unique(sum(x[0] for x in varying), return_index=True, return_inverse=True)
    is_few = len(first) <= min(14, len(kind) / 2)
    if is_few and all(np.array_equal(x[:, first[kind]], x) for x in varying):
        yield DistinctRows(law.take(slice(None), first), kind, len(first))
    if len(by_row) > 1:
        return
    [values] = varying
    on_log = bool(values.min() > 0) and not _is_log_ratio(law, values)
    values = NUMPY.log(values) if on_log else values
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    middle, half = (low + high) / 2, np.maximum((high - low) / 2, 1e-9)
    position = (values - middle) * (1 / half)
    for size in sizes:
        if 3 * size <= values.shape[1]:
            nodes = middle + half * _nodes(size)
            changed = [x for x, _ in parameters]
            changed[by_row[0]] = np.exp(nodes) if on_log else nodes
            yield RowGrid(law.with_parameters(changed), position, size)


def _is_log_ratio(law: Law, values: np.ndarray) -> bool:
    own = any(getattr(law, name, None) is values for name in ("log_ratio", "location"))
    return own or any(_is_log_ratio(part, values) for part in law.parts)


def last_coefficients(size: int) -> np.ndarray:
    """Two rows that give, from values at the nodes, a measure of the error between them."""
    return _to_series(size)[:, -2:].T


_nodes = cache(chebyshev.chebpts1)


@cache
def _to_series(size: int) -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(size), size - 1)).T
