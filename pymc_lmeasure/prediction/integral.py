"""Running integrals over time, by Gauss's rule on panels in log time that split as they need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

_X, _ = legendre.leggauss(12)
_TO_SERIES = np.linalg.inv(legendre.legvander(_X, len(_X) - 1))
_TO_INTEGRAL = legendre.legint(_TO_SERIES, lbnd=-1)
_RULES = np.vstack([_TO_INTEGRAL.sum(axis=0), _TO_SERIES[-2:]])  # the whole; the last two terms
_TOLERANCE = 1e-6  # for estimates of relative error, which exceed the true ones tenfold or more
_FIRST_EDGES = np.array([-16, -10, -6, -3.5, -2, -1, 0])  # before the last time, in log time
_MOST_PANELS, _LIMIT = 400, 690.0


class _Panel(NamedTuple):
    """Each row has only the part of it that lies within the row's limits."""

    middle: np.ndarray
    half: np.ndarray
    values: np.ndarray  # (node, draw, row), times dt / dx
    total: np.ndarray
    error: np.ndarray

    def up_to(self, logs: np.ndarray) -> np.ndarray:
        x = np.nan_to_num((logs[:, None] - self.middle) / self.half).clip(-1, 1)
        rules = (legendre.legvander(x, len(_X)) @ _TO_INTEGRAL) * (x > -1)[..., None]
        if len(self.half) == 1:
            return np.tensordot(rules[:, 0], self.values, 1)
        return np.einsum("trn,ndr->tdr", rules, self.values)

    def outside(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The integral from one end outwards, as if a power of time went on, and its error."""
        values, gap = self.values[::side], _X[-1] - _X[-2]
        near, far = (np.log(values[i - 1] / values[i]) / gap for i in (-1, 1))
        rest = np.where(near > 0, values[-1] * np.exp(-near * (1 - _X[-1])) / near, np.inf)
        change = np.nan_to_num(np.abs(1 - far / near), nan=1.0).clip(max=1)
        error = np.where(near > 0, rest * change, np.where(change > 1e-3, np.inf, 0.0))
        return np.where(values[-1] > 0, rest, 0.0), np.where(values[-1] > 0, error, 0.0)


def running_integral(
    function: Callable[[np.ndarray], np.ndarray],
    starts: np.ndarray,
    times: np.ndarray,
    breaks: Sequence[float],
    typical: float,
    ends: np.ndarray | float = np.inf,
) -> np.ndarray:
    """As (time, draw, row): the integral of a positive function, within each row's own limits.

    ``function`` takes times as (node, 1, row). ``starts`` may be one for all, and a time inf.
    """
    logs, log_starts, log_ends = np.log(times), np.log(starts), np.log(ends)
    limits = np.append(log_starts, log_ends)
    edges, panels = _first_edges(logs, limits, np.log(breaks), np.log(typical)), {}
    for_ever = bool(np.isposinf(logs).any())

    def panel(low: float, high: float) -> _Panel:
        if (low, high) not in panels:
            begin = log_starts.clip(low, high)
            end = np.clip(log_ends, begin, high)
            middle, half = (begin + end) / 2, (end - begin) / 2
            t = np.exp(middle + half * _X[:, None, None])
            values = np.where(half > 0, function(t) * (t * half), 0.0)
            total, *last = np.tensordot(_RULES, values, 1)
            panels[low, high] = _Panel(middle, half, values, total, sum(map(np.abs, last)))
        return panels[low, high]

    while len(edges) <= _MOST_PANELS:
        own = [panel(*ends) for ends in zip(edges[:-1], edges[1:])]
        head, head_error = (np.where(starts > 0, 0.0, x) for x in own[0].outside(-1))
        tail, tail_error = own[-1].outside(1) if for_ever else (0 * head, 0 * head)
        totals = np.cumsum([head, *(x.total for x in own), tail], axis=0)
        places = np.where(logs == np.inf, len(own), np.searchsorted(edges, logs) - 1)
        # A panel's error counts against the first result that includes it.
        wanted = np.unique(places[places >= 0])
        firsts = wanted[np.searchsorted(wanted, range(len(own))).clip(max=len(wanted) - 1)]
        allowed = _TOLERANCE * (totals[firsts + 1] + 1e-6 * totals[-2] + 1e-290)
        added = [
            (low + high) / 2
            for low, high, x, most in zip(edges[:-1], edges[1:], own, allowed)
            if (x.error > most).any()
        ]
        if not (head_error <= allowed[0]).all() or np.isinf(head).any():
            added.append(max(3 * edges[0] - 2 * edges[1], -_LIMIT))
        if not (tail_error <= _TOLERANCE * totals[-2] + 1e-290).all():
            added.append(min(3 * edges[-1] - 2 * edges[-2], _LIMIT))
        if set(added) <= set(edges):
            result = np.zeros((len(times), *totals.shape[1:]))
            for place in wanted:
                at = places == place
                result[at] = totals[place] + (
                    own[place].up_to(logs[at]) if place < len(own) else tail
                )
            return result
        edges = np.union1d(edges, added)
    raise ValueError("its survival curve is too rough to integrate. Give earlier times.")


def _first_edges(
    logs: np.ndarray, limits: np.ndarray, breaks: np.ndarray, typical: float
) -> np.ndarray:
    finite = np.r_[logs[np.isfinite(logs)], limits[np.isfinite(limits)]]
    top = max(finite.max(initial=-np.inf) + 1, typical + 2) if logs.max() == np.inf else logs.max()
    first, edges = min(top, typical, *finite), np.r_[top + _FIRST_EDGES, breaks[breaks < top]]
    edges = np.append(edges, first - 8) if first - 6 < edges.min() else edges
    if (lowest := limits.min()) > -np.inf:
        edges = np.r_[min(lowest, top - 1e-9), edges[edges > lowest], top]
    return np.unique(edges)
