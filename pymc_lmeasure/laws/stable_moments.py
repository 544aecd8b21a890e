"""E[W^d exp(-W H)] for a positive stable W, for any count d.

It is exp(-H^a) H^-d times the sum over m of c(d, m) (a H^a)^m, where
c(d + 1, m) = c(d, m - 1) + (d - m a) c(d, m). No term is negative, so nothing cancels. The
recursion runs once, on Chebyshev nodes in a; the model's graph holds only the interpolation.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable

from pymc_lmeasure._graph.shortcuts import BatchOp
from pymc_lmeasure.laws.backend import SYMBOLIC, TINY

_ABSENT = -1e30  # log(0), but finite, so that sums give no NaN


def log_stable_moment(count: Variable, cumhaz: Variable, alpha: Variable, most: int) -> Variable:
    """For vectors ``count`` (at ``most`` that large) and ``cumhaz``."""
    rest, log_h = SYMBOLIC.at_least(1 - alpha, TINY), pt.log(SYMBOLIC.at_least(cumhaz, TINY))
    middle, half, n_nodes = _domain(most)
    basis = pt.cos(np.arange(n_nodes) * pt.arccos((pt.log(rest + 1 / most) - middle) / half))
    flat = pt.dot(_Coefficients(most)(count.astype("int64")).reshape((-1, n_nodes)), basis)
    m = np.arange(most + 1)
    terms = flat.reshape((-1, most + 1)) + (m < count[:, None]) * pt.log(rest)
    terms += m * (pt.log(alpha) + alpha * log_h)[:, None]
    return pt.logsumexp(terms, axis=-1) - count * log_h - pt.exp(alpha * log_h)


def numeric_log_stable_moment(
    count: np.ndarray, cumhaz: np.ndarray, alpha: np.ndarray, most: int
) -> np.ndarray:
    """The same for a count by row, ``cumhaz`` as (..., draw, row) and ``alpha`` as (draw, 1)."""
    rest, log_h = np.maximum(1 - alpha, TINY), np.log(np.maximum(cumhaz, TINY))
    middle, half, n_nodes = _domain(most)
    basis = chebyshev.chebvander((np.log(rest[:, 0] + 1 / most) - middle) / half, n_nodes - 1)
    counts, where = np.unique(count.astype(int), return_inverse=True)
    logs = _table(most, tuple(counts.tolist())) @ basis.T  # (count, m, draw)
    total = np.full(log_h.shape, -np.inf)
    for m in range(counts[-1] + 1):
        own = logs[where, m].T + (m < count) * np.log(rest)
        total = np.logaddexp(total, own + m * (np.log(alpha) + alpha * log_h))
    return total - count * log_h - np.exp(alpha * log_h)


def _domain(most: int) -> tuple[float, float, int]:
    """c(d, m) has roots near a = 1 + 1 / d, so it is smooth in log(1 - a + 1 / most)."""
    low, high = np.log(1 / most), np.log1p(1 / most)
    return (low + high) / 2, (high - low) / 2 * (1 + 1e-6), 16 + 4 * int(np.log2(most))


@lru_cache(maxsize=16)
def _table(most: int, counts: tuple[int, ...]) -> np.ndarray:
    """As (count, m, degree): the series of log c(d, m), less log(1 - a) where m < d."""
    middle, half, n_nodes = _domain(most)
    nodes = chebyshev.chebpts1(n_nodes)
    rest = np.exp(middle + half * nodes) - 1 / most
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, n_nodes - 1)).T
    table = np.zeros((len(counts), most + 1, n_nodes))
    table[..., 0] = _ABSENT
    logs = np.zeros((1, n_nodes))
    for d in range(max(counts) + 1):
        m = np.arange(d + 1)[:, None]
        if d in counts:
            first = min(d, 1)
            values = (logs - (m < d) * np.log(rest))[first:]
            table[counts.index(d), first : d + 1] = values @ to_series
        none = np.full((1, n_nodes), -np.inf)
        with np.errstate(divide="ignore"):
            kept = logs + np.log(d - m + m * rest)
        logs = np.logaddexp(np.vstack([none, logs]), np.vstack([kept, none]))
    return table


class _Coefficients(BatchOp):
    """Rows of the table. The counts are data, so PyTensor folds this into a constant."""

    __props__ = ("most",)

    def __init__(self, most: int) -> None:
        self.most = most

    def make_node(self, counts: Variable) -> Apply:
        shape = (*counts.type.shape, self.most + 1, _domain(self.most)[2])
        return Apply(self, [counts], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        counts, where = np.unique(inputs[0], return_inverse=True)
        outputs[0][0] = _table(self.most, tuple(counts.tolist()))[where.reshape(inputs[0].shape)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def pullback(self, *_: Any) -> list[Variable]:
        return [DisconnectedType()()]
