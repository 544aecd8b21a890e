"""The mass, mean and variance of a transformed response within an interval."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_lmeasure.laws.backend import Array


class PartialMoments(NamedTuple):
    """Arrays that broadcast to (draw, row). The moments are conditional on the interval."""

    log_mass: Array
    mean: Array
    variance: Array

    def where(self, keep: Array) -> PartialMoments:
        """This piece where ``keep`` holds, and an empty one elsewhere."""
        if np.all(keep):
            return self
        fills = (-np.inf, 0.0, 0.0)
        return PartialMoments(*(np.where(keep, value, fill) for value, fill in zip(self, fills)))

    def weighted(self, log_weight: Array) -> PartialMoments:
        return self._replace(log_mass=self.log_mass + log_weight)


EMPTY = PartialMoments(-np.inf, 0.0, 0.0)


def merge(pieces: Sequence[PartialMoments]) -> PartialMoments:
    """The union of disjoint pieces, by the law of total variance."""
    pieces = [piece for piece in pieces if piece is not EMPTY]
    if len(pieces) < 2:
        return pieces[0] if pieces else EMPTY
    largest = reduce(np.maximum, [piece.log_mass for piece in pieces], -1e300)
    weights = [np.exp(piece.log_mass - largest) for piece in pieces]
    total = sum(weights)
    share = 1 / np.maximum(total, 1e-300)
    mean = sum(w * piece.mean for w, piece in zip(weights, pieces)) * share
    spread = sum(w * (p.variance + (p.mean - mean) ** 2) for w, p in zip(weights, pieces))
    return PartialMoments(largest + np.log(total), mean, spread * share)


def merge_runs(pieces: PartialMoments, members: np.ndarray) -> PartialMoments:
    """Unions of (draw, piece, row) arrays, one for each row of a (union, piece) mask."""
    # Masses are taken relative to the largest. A union so slight that it underflows becomes NaN.
    largest = pieces.log_mass.max(axis=1, keepdims=True)
    center = pieces.mean[:, -1:]
    mass, offset = np.exp(pieces.log_mass - largest), pieces.mean - center
    terms = mass, mass * offset, mass * (pieces.variance + offset**2)
    total, first, second = (members.astype(float) @ x for x in terms)
    mean = first / np.where(total > 1e-290, total, np.nan)
    moments = largest + np.log(total), center + mean, second / total - mean**2
    return PartialMoments(*(x.swapaxes(0, 1) for x in moments))


def pool(piece: PartialMoments, n_draws: int, repeats: int) -> PartialMoments:
    """Average over each run of ``repeats`` consecutive draws, as over a random effect."""
    if repeats == 1:
        return piece
    shape = np.broadcast_shapes(*map(np.shape, piece), (n_draws, 1))
    arrays = [np.broadcast_to(value, shape) for value in piece]
    return merge([PartialMoments(*(x[k::repeats] for x in arrays)) for k in range(repeats)])


def select(value: Array, rows: Array) -> Array:
    """Some rows of a (draw, row) array whose row axis may be missing or of length 1."""
    return value if np.ndim(value) == 0 or value.shape[-1] == 1 else value[..., rows]


def scatter(
    piece: PartialMoments, rows: np.ndarray, background: PartialMoments, n_rows: int
) -> PartialMoments:
    """``background`` with some rows replaced by ``piece``."""
    n_draws = max(len(x) if np.ndim(x) == 2 else 1 for x in (*piece, *background))
    arrays = [np.array(np.broadcast_to(x, (n_draws, n_rows)), dtype=float) for x in background]
    for array, value in zip(arrays, piece):
        array[:, rows] = value
    return PartialMoments(*arrays)
