"""Two ways to integrate a hazard in log time: a fixed rule to sample by, and an adaptive one.

Both take the hazard to be a power of time where they have no nodes, next to 0 and infinity.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from pymc_lmeasure.laws.backend import NUMPY, Array
from pymc_lmeasure.laws.compiled import by_kernel
from pymc_lmeasure.laws.law import time_at, traced_time_at

LogHazard = Callable[[Array], Array]  # of times with nodes on a last axis

LIMIT = 69.0  # in log time: 1e30, a power of which seldom overflows in a user's formula
_FLOOR, _CEILING = -700.0, 600.0  # of logs, so that sums and differences stay finite
_DEPTH = 25.0  # in log time, from a time down to the fixed rule's last node
_NEAR = 1.5  # in log time: its nodes are even for so far below the time, and then thin out
_FLAT = 1e-6  # a slope of log h + log t that cannot be told from 0

_TOLERANCE = 1e-9  # of a panel, relative to the integral so far
# Beyond these no hazard ratio or frailty makes digits matter. PyTensor would try a plain 1e50 as a
# float32, and warn.
_NEGLIGIBLE, _CERTAIN = 1e-30, np.float64(1e50)
_USUAL, _USUAL_WIDTH = (-12.0, 20.0), 1.5  # where times lie in any unit, and a bump may hide
_MAX_TRIES = 4000  # a jump takes about 80, and a cycle about 2


class Unresolved(ValueError):
    """The adaptive rule gave up."""


def _log_integrand(log_hazard: LogHazard, x: Array, xp: SimpleNamespace) -> Array:
    return xp.at_most(xp.at_least(log_hazard(xp.exp(x)), _FLOOR) + x, _CEILING)


@cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def _paired_rules(count: int = 10) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule and Lobatto's of the same degree, whose end nodes see a jump beside an edge."""
    polynomial = legendre.Legendre.basis(count)
    nodes = np.r_[-1, polynomial.deriv().roots().real, 1]
    weights = np.zeros((2 * count + 1, 2))
    weights[:count, 0] = _gauss(count)[1]
    weights[count:, 1] = 1 / (count * (count + 1) * polynomial(nodes) ** 2)
    return np.r_[_gauss(count)[0], ((nodes + 1) / 2).clip(1e-11, 1 - 1e-11)], weights


def by_fixed_rule(
    log_hazard: LogHazard, t: Array, breaks: Sequence[float], count: int, xp: SimpleNamespace
) -> Array:
    """With ``count`` nodes between any two breaks. They depend on the time alone."""
    nodes, weights = _gauss(count)
    x, edges, total = xp.log(t)[..., None], [-np.inf, *np.log(breaks), np.inf], 0.0
    for low, high in zip(edges, edges[1:]):
        top = xp.at_most(xp.at_least(x, low), min(high, LIMIT))
        stretch = np.log1p(_DEPTH / _NEAR) if low == -np.inf else xp.log1p((top - low) / _NEAR)
        below = _NEAR * xp.expm1(stretch * nodes)
        values = xp.exp(_log_integrand(log_hazard, top - below, xp))
        total = total + (values * ((below + _NEAR) * stretch * weights)).sum(axis=-1)
        if low == -np.inf:
            total = total + rest_beyond(log_hazard, top - _DEPTH, -1, xp)
    return total


def rest_beyond(log_hazard: LogHazard, x: Array, side: int, xp: SimpleNamespace) -> Array:
    """The integral from a log time outwards; vast where it does not converge."""
    logs = _log_integrand(log_hazard, x + side * np.array([0.0, 1.0]), xp)
    fall = logs[..., 0] - logs[..., 1]
    vast = xp.where(logs[..., 0] < _FLOOR / 2, 0.0, _CERTAIN)
    return xp.where(fall > _FLAT, xp.exp(logs[..., 0]) / xp.at_least(fall, _FLAT), vast)


def _by_rule(law: Any, low: Array, high: Array, nodes: np.ndarray, weights: np.ndarray) -> Array:
    logs = _log_integrand(law.at_nodes, low + (high - low) * nodes, law.xp)
    return (high - low) * (law.xp.exp(logs) @ weights)


def _by_both_rules(law: Any, low: Array, high: Array) -> list[Array]:
    nodes, weights = _paired_rules()
    parts = slice(10), slice(10, None)
    return [_by_rule(law, low, high, nodes[x], weights[x, i]) for i, x in enumerate(parts)]


def _onwards(law: Any, before: Array, low: Array, high: Array) -> Array:
    return before + _by_rule(law, low, high, *_gauss(10))


def _within_panel(law: Any, before: Array, low: Array, high: Array, level: Array) -> Array:
    def cumhaz(x: Array) -> Array:
        inside = law.xp.at_least(law.xp.at_most(x, high), low)
        return _onwards(law, before, low, inside) * law.xp.exp(x - inside)

    return traced_time_at(cumhaz, level, ((low + high) / 2).node)


class RunningIntegral:
    """The integral up to the edges of panels that all elements share, made as far as is asked."""

    def __init__(self, law: Any) -> None:
        """``law.at_nodes`` is its ``LogHazard``."""
        self._law, self._log_hazard = law, law.at_nodes
        self._shape = np.broadcast_shapes(*map(np.shape, law.parameters))
        self._stops = np.union1d(np.log(law.kinks), [*_USUAL, LIMIT])
        start, self._first_slope = self._at_end(-1)
        if ((self._first_slope < _FLAT) & (start > _FLOOR / 2)).any():
            raise ValueError(
                "the hazard of a CustomHazard has no finite integral from time 0, since it grows "
                "as fast as 1 / t there. Keep a power of t above -1 by its prior."
            )
        self._first_slope = np.maximum(self._first_slope, _FLAT)
        self._edges, self._totals = [-LIMIT], [np.exp(start) / self._first_slope]
        self._width, self._tries = 16.0, 0
        self._table = np.empty((0, *self._shape))

    def __call__(self, t: Array) -> np.ndarray:
        x = np.log(np.maximum(t, 1e-300))
        inside = np.clip(np.nan_to_num(x), -LIMIT, LIMIT)
        self._extend(inside.max(initial=-LIMIT))
        low, before = self._at_edge(np.searchsorted(self._edges, inside).clip(1) - 1)
        result = by_kernel(_onwards, self._law, before, low, inside)
        if result is None or np.isnan(result).any():
            result, width = before, inside - low
            for node, weight in zip(*_gauss(10)):
                logs = self._logs((low + width * node)[..., None], before)[..., 0]
                result = result + weight * width * NUMPY.exp(logs)
        if (x < -LIMIT).any():
            result = result * np.exp(self._first_slope * np.minimum(x + LIMIT, 0))
        if (x > LIMIT).any():
            last, slope = self._at_end(1, self._totals[-1])
            slope = np.where(np.abs(slope) < _FLAT, 1e-100, slope)
            more = np.exp(last) * np.expm1(slope * (x - LIMIT)) / slope
            result = result + np.where((x > LIMIT) & (last > _FLOOR / 2), more, 0.0)
        return np.where(t > 0, result, np.where(np.isnan(t), np.nan, 0.0))

    def inverse(self, level: Array) -> np.ndarray:
        """It looks no further out than it must."""
        while self._edges[-1] < LIMIT and (self._totals[-1] < level).any():
            self._extend(self._edges[-1] + 1e-12)
        panel, last = np.asarray(sum(x < level for x in self._totals) - 1), len(self._edges) - 1
        if ((panel >= 0) & (panel < last)).all():
            (low, before), (high, _) = self._at_edge(panel), self._at_edge(panel + 1)
            found = by_kernel(_within_panel, self._law, before, low, high, level)
            if found is not None:
                return found
        top = np.inf if self._edges[-1] == LIMIT else np.exp(self._edges[-1])
        return time_at(lambda t: self(np.minimum(t, top)) * np.maximum(t / top, 1), level, True)

    def _at_edge(self, edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its log time, and the integral up to it."""
        if len(self._table) < len(self._totals):
            self._table = np.array(self._totals)
        lanes = np.arange(self._table[0].size).reshape(self._shape)
        return np.array(self._edges)[edge], self._table.reshape(len(self._table), -1)[edge, lanes]

    def is_finite(self) -> np.ndarray:
        """Whether the whole integral is. A formula that overflows so far out is taken to rise."""
        logs = _log_integrand(self._log_hazard, np.array([LIMIT - 1, LIMIT]), NUMPY)
        return (logs[..., 1] < logs[..., 0] - _FLAT) | (logs[..., 1] < _FLOOR / 2)

    def _at_end(self, side: int, before: Array = 0.0) -> tuple[np.ndarray, np.ndarray]:
        logs = self._logs(side * np.array([LIMIT, LIMIT - 1]), before)
        logs = np.broadcast_to(logs, (*self._shape, 2))
        return logs[..., 0], side * (logs[..., 0] - logs[..., 1])

    def _logs(self, x: np.ndarray, before: Array) -> np.ndarray:
        """Once the event is certain, a formula may overflow."""
        logs = _log_integrand(self._log_hazard, x, NUMPY)
        if not (is_nan := np.isnan(logs)).any():
            return logs
        if (matters := is_nan & (np.asarray(before)[..., None] < _CERTAIN)).any():
            raise ValueError(
                f"log_hazard is NaN at time {np.exp(np.where(matters, x, np.inf).min()):.3g}. It "
                "must be a number, or -inf, at every positive time, also far beyond the data. "
                "Look for a missing covariate or the log of a negative number, and avoid overflow "
                "by working with pt.log(t), pt.softplus and pt.logaddexp."
            )
        return np.where(is_nan, _CEILING, logs)

    def _extend(self, goal: float) -> None:
        nodes, weights = _paired_rules()
        while (low := self._edges[-1]) < min(goal, LIMIT):
            before, self._tries = self._totals[-1], self._tries + 1
            if self._tries > _MAX_TRIES:
                raise Unresolved(
                    f"the hazard of a CustomHazard cannot be integrated past time {np.exp(low):.3g}"
                    ". It may jump or bend at times that differ between rows or draws, or cycle "
                    "without end. Give its cumulative_hazard=, or make it smooth, and let a cycle "
                    "end at a time that is named in breaks=."
                )
            width = min(self._width, _USUAL_WIDTH if _USUAL[0] <= low < _USUAL[1] else np.inf)
            high = min(low + width, self._stops[self._stops > low][0])
            is_narrow = high - low < 1e-11  # only an infinite or NaN hazard gets so far
            sums = None if is_narrow else by_kernel(_by_both_rules, self._law, low, high)
            if sums is None:
                x = low + (high - low) * nodes
                logs = (
                    self._logs(x, before)
                    if is_narrow
                    else _log_integrand(self._log_hazard, x, NUMPY)
                )
                sums = np.moveaxis(NUMPY.exp(logs) @ (weights * (high - low)), -1, 0)
            after, error = before + sums[0], np.abs(sums[0] - sums[1])
            is_fine = (error <= _TOLERANCE * after + _NEGLIGIBLE) | (before >= _CERTAIN)
            if is_fine.all() or (is_narrow and (after >= _CERTAIN)[~is_fine].all()):
                self._edges.append(high)
                self._totals.append(np.where(np.isnan(after), np.exp(_CEILING), after))
                self._width = 1.6 * width
            else:
                self._width = (high - low) / 2
