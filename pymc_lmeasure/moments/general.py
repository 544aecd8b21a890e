"""Moments of a law within intervals: closed forms first, then quadrature or sums."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from pymc_lmeasure.data.scales import Transform
from pymc_lmeasure.distributions.graph_law import GraphLaw
from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.laws.combinations import Atom, Mixture, Truncated
from pymc_lmeasure.laws.excess import Excess
from pymc_lmeasure.laws.families import Exponential, Gamma, LocationScale
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.stepwise import Stepwise, steps_of
from pymc_lmeasure.moments.excess import excess_moments
from pymc_lmeasure.moments.partial import EMPTY, PartialMoments, merge, merge_runs, scatter, select
from pymc_lmeasure.moments.quadrature import integrate
from pymc_lmeasure.moments.row_grid import row_grids
from pymc_lmeasure.moments.summation import add_up
from pymc_lmeasure.moments.tails import standard_piece


@dataclass(frozen=True)
class Rows:
    """A block of (draw, row) elements to be scored under ``transform``."""

    transform: Transform
    near: np.ndarray  # a value in each row's support, from which a search can start
    n_draws: int

    def take(self, rows: np.ndarray) -> Rows:
        return replace(self, near=self.near[rows])


def between(law: Law, low: Array, high: Array, rows: Rows) -> PartialMoments:
    """The finite times in (low, high]; the cured are never part of a piece."""
    occupied = np.asarray(low < high)
    if not occupied.any():
        return EMPTY
    if occupied.ndim == 1 and not occupied.all():
        kept = np.flatnonzero(occupied)
        part = law.take(slice(None), kept)
        piece = between(part, select(low, kept), select(high, kept), rows.take(kept))
        return scatter(piece, kept, EMPTY, len(occupied))
    return _between(law, low, high, rows).where(occupied)


def _between(law: Law, low: Array, high: Array, rows: Rows) -> PartialMoments:
    g = rows.transform
    if isinstance(law, Atom):
        return PartialMoments(0.0, g(law.value), 0.0).where((low < law.value) & (law.value <= high))
    if isinstance(law, Mixture):
        pieces = [between(part, low, high, rows) for part in law.components]
        return merge([piece.weighted(law.log_weight(i)) for i, piece in enumerate(pieces)])
    if isinstance(law, Truncated):
        piece = between(law.base, np.maximum(low, law.lower), np.minimum(high, law.upper), rows)
        return piece.weighted(-law.log_normalizer())
    if isinstance(law, Excess) and np.ndim(low) < 2 and np.ndim(high) < 2:
        return excess_moments(law, low, high, g)
    if hasattr(law, "scaled_part"):
        part, log_share = law.scaled_part()
        return between(part, low, high, rows).weighted(log_share)
    if (steps := steps_of(law)) is not None and (law is steps or _spans_steps(steps, low, high)):
        return _across_steps(law, steps, low, high, rows)
    if law.breaks:
        return _across_breaks(law, low, high, rows)
    if inside := [time for time in law.kinks if np.any((low < time) & (time < high))]:
        spans = zip([-np.inf, *inside], [*inside, np.inf])
        return merge(
            [between(law, np.maximum(low, a), np.minimum(high, b), rows) for a, b in spans]
        )
    original, law = law, law.after(0.0)  # folds proportional hazards into a base that can take them
    if g.lowest > -np.inf and np.any(np.maximum(law.support()[0], low) < g.lowest):
        raise ValueError(
            f"the {g.name} transform is undefined for values that the model can predict. Use "
            'transform="identity", or a distribution on positive values.'
        )
    closed = _closed_form(law, low, high, g)
    if closed is not None:
        return closed
    if law.discrete:
        return add_up(law, low, high, g, rows.near)
    if np.ptp(np.clip(low, -1e300, 1e300)) == np.ptp(np.clip(high, -1e300, 1e300)) == 0:
        for grid in row_grids(original):
            near = np.full(grid.size, np.median(rows.near))
            piece = integrate(grid.law, np.min(low), np.min(high), g, near, rows.n_draws)
            if (series := grid.series(piece)) is not None:
                return grid.at_rows(series)
    return integrate(law, low, high, g, rows.near, rows.n_draws)


def _spans_steps(steps: Stepwise, low: Array, high: Array) -> bool:
    low, high = (np.asarray(x)[..., None] for x in (np.maximum(low, 0.0), high))
    return bool(((low < steps.starts) & (steps.starts < high)).any())


def _across_steps(law: Law, steps: Stepwise, low: Array, high: Array, rows: Rows) -> PartialMoments:
    """Each row's hazard jumps where its covariates change. With no frailty, a step is simple."""
    pieces, offsets = [], steps.offsets()
    for index, edges in enumerate(zip(steps.starts[0].T, steps.ends[0].T)):
        start, end = (np.broadcast_to(x, rows.near.shape) for x in edges)
        limits = np.maximum(low, start), np.minimum(high, end)
        if law is steps:
            pieces.append(between(steps.step(index), *limits, rows).weighted(-offsets[..., index]))
        else:
            pieces.append(between(law, *limits, rows))
    return merge(pieces)


def _across_breaks(law: Law, low: Array, high: Array, rows: Rows) -> PartialMoments:
    """Between two breaks the law is a simpler one."""
    edges, low = np.array([0.0, *law.breaks, np.inf]), np.maximum(low, 0.0)
    if np.ndim(low) < 2 and np.ndim(high) < 2:
        low, high = (np.broadcast_to(x, rows.near.shape) for x in (low, high))
        edges = np.union1d(edges, [x[0] for x in (low, high) if (x == x[0]).all()])
        first, last = np.searchsorted(edges, low), np.searchsorted(edges, high, "right") - 1
        whole = _whole_intervals(law, edges, first, last, rows)
        if whole is not None:
            head_end = np.minimum(edges[first], high)
            ends = (low, head_end), (np.maximum(edges[last], head_end), high)
            partial = [between(law.after(a), a, b, rows) for a, b in ends if (a < b).any()]
            return merge([whole, *partial])
    return merge(
        [
            between(law.after(start), np.maximum(low, start), np.minimum(high, end), rows)
            for start, end in zip(edges[:-1], edges[1:])
        ]
    )


def _whole_intervals(
    law: Law, edges: np.ndarray, first: Array, last: Array, rows: Rows
) -> PartialMoments | None:
    """Each row's piece from edge ``first`` to edge ``last``, if it can be interpolated."""
    if not (first < last).any():
        return EMPTY
    runs, run_of_row = np.unique(first * len(edges) + last, return_inverse=True)
    runs = np.column_stack(np.divmod(runs, len(edges)))
    filled = np.flatnonzero(runs[:, 0] < runs[:, 1])
    used = np.arange(runs[filled, 0].min(), runs[filled, 1].max())
    members = (runs[filled, :1] <= used) & (used < runs[filled, 1:])
    for grid in row_grids(law):
        # All the intervals at all the nodes, side by side as rows.
        starts, ends = (np.repeat(edges[used + k], grid.size) for k in (0, 1))
        tiled = grid.law.take(slice(None), np.tile(np.arange(grid.size), len(used)))
        nodes = replace(rows, near=np.where(ends < np.inf, ends, starts))
        flat = between(tiled.after(starts), starts, ends, nodes)
        shape = (rows.n_draws, len(starts))
        pieces = PartialMoments(
            *(np.broadcast_to(x, shape).reshape(-1, len(used), grid.size) for x in flat)
        )
        series = grid.series(merge_runs(pieces, members))
        if series is None:
            continue
        result = np.zeros((3, rows.n_draws, len(first)))
        result[0] = -np.inf
        for run, coefficients in zip(filled, series):
            chosen = np.flatnonzero(run_of_row == run) if len(runs) > 1 else slice(None)
            result[:, :, chosen] = grid.at_rows(coefficients, chosen)
        return PartialMoments(*result)
    return None


def _closed_form(law: Law, low: Array, high: Array, g: Transform) -> PartialMoments | None:
    from_start = np.all(low <= (0 if law.positive and not law.discrete else -np.inf))
    to_end = np.all(high == np.inf)
    if isinstance(law, Exponential) and g.name == "log":
        weibull = LocationScale(-np.log(law.rate), np.ones((1, 1)), "extreme", True)
        return _location_scale(weibull, low, high, from_start, to_end).weighted(-law.offset)
    if isinstance(law, LocationScale) and g.name == ("log" if law.log_time else "identity"):
        return _location_scale(law, low, high, from_start, to_end)
    if isinstance(law, Exponential) and g.name == "identity" and to_end:
        start = np.maximum(low, 0.0)
        return PartialMoments(-law.cumhaz(start), start + 1 / law.rate, 1 / law.rate**2)
    if not (from_start and to_end):
        return None
    if isinstance(law, Gamma) and g.name == "log":
        return PartialMoments(0.0, digamma(law.shape) - np.log(law.rate), polygamma(1, law.shape))
    if g.name != "identity":
        return None
    if isinstance(law, Gamma):
        return PartialMoments(0.0, law.shape / law.rate, law.shape / law.rate**2)
    if isinstance(law, LocationScale):
        first, second = (_log_power_mean(law.error, k * law.scale) for k in (1, 2))
        mean = np.exp(law.location + first)
        return PartialMoments(0.0, mean, mean**2 * np.expm1(second - 2 * first))
    if isinstance(law, GraphLaw) and law.known_moments:
        return PartialMoments(0.0, *law.known_moments)
    return None


def _location_scale(
    law: LocationScale, low: Array, high: Array, start: Array, end: Array
) -> PartialMoments:
    z_low = None if start else law.standardize(np.maximum(low, law.support()[0]))
    z_high = None if end else law.standardize(np.maximum(high, law.support()[0]))
    log_mass, mean, variance = standard_piece(law.error, z_low, z_high)
    piece = PartialMoments(log_mass, law.location + law.scale * mean, law.scale**2 * variance)
    return piece.where(np.asarray(high > law.support()[0]))


def _log_power_mean(error: str, power: np.ndarray) -> np.ndarray:
    """log E exp(power * error), which is infinite for a logistic error from power 1 on."""
    if error == "normal":
        return power**2 / 2
    if error == "extreme":
        return gammaln(1 + power)
    return np.where(power < 1, -np.log(np.abs(np.sinc(power))), np.inf)
