"""Moments of a law that is of a location-scale family between edges, from its tail's table.

A piece's moments are those beyond its lower edge, less the share beyond its upper one.
"""

from __future__ import annotations

import numpy as np

from pymc_lmeasure._graph.elementary import dot, exp, normal_cumhaz, softplus
from pymc_lmeasure._graph.jit import compiled, step, use_wide_vectors
from pymc_lmeasure.moments.compiled.lanes import WIDTH, load, look_up, store
from pymc_lmeasure.moments.tails import LIMIT, PER_UNIT

ERRORS, (EXTREME, LOGISTIC) = ("extreme", "logistic", "normal"), range(2)
WORK = 16, 264  # cases go this many at a time, so that the work space stays in cache
_CENTER, _SPREAD, _SLOPE, _Z, _SURVIVAL, _FIRST, _SECOND, _ORIGIN, _ONE, _TWO = range(10)
_LOW, _HIGH = 10, 13  # each has three rows


@compiled
def location_scale(
    family: int,
    table: np.ndarray,
    location: np.ndarray,
    scale: np.ndarray,
    edges: np.ndarray,
    columns: np.ndarray,
    cases: tuple[np.ndarray, ...],
    work: np.ndarray,
    sums: tuple[np.ndarray, ...],
) -> None:
    """Add to the ``Sums`` of these ``ConditionalRows``. ``table`` is ``tails.upper_table``.

    Piece j ends at ``edges[j]``, and has the location ``location[draw, row, columns[j]]``.
    Every top is an edge.
    """
    use_wide_vectors()
    all_rows, all_starts, tops, origins, studies = cases
    n_draws, end = sums[0].shape[2], 0
    while end < len(all_rows):
        begin, study = end, studies[end]
        while end < min(len(all_rows), begin + work.shape[1]) and studies[end] == study:
            end += 1
        rows, starts = all_rows[begin:end], all_starts[begin:]
        count, started, in_order = len(rows), False, True
        center, spread, slope = work[_CENTER, :count], work[_SPREAD, :count], work[_SLOPE]
        survival = work[_SURVIVAL]
        first = work[_FIRST]
        second = work[_SECOND]
        origin = work[_ORIGIN]
        for i in range(count):
            origin[i] = origins[0, begin + i]
            in_order &= rows[i] == rows[0] + i
            started |= starts[i] > -np.inf
        for draw in range(n_draws):
            own = location[min(study * n_draws + draw, len(location) - 1)]
            _pick(scale[min(study * n_draws + draw, len(scale) - 1)], 0, rows, in_order, spread)
            for i in range(count if scale.shape[1] > 1 else 1):
                slope[i] = 1 / spread[i]
            if scale.shape[1] == 1:
                value = slope[0]
                for i in range(count):
                    slope[i] = value
            for i in range(count):
                survival[i], first[i], second[i] = 1.0, 0.0, 0.0
            low, high = _HIGH, _LOW
            for piece in range(len(edges)):
                low, high = high, low
                if piece == 0 or columns[piece] != columns[piece - 1]:
                    _pick(own, columns[piece], rows, in_order, center)
                    if piece == 0 and not started:
                        _whole(table, count, work, low)
                    else:
                        edge = edges[piece - 1] if piece else -np.inf
                        _tail(family, table, edge, starts[:count], work, low)
                _add(1.0, count, work, low)
                if edges[piece] < np.inf:
                    _tail(family, table, edges[piece], starts[:count], work, high)
                    before, after = work[low + 2], work[high + 2]
                    for i in range(count):
                        survival[i] *= exp(before[i] - after[i])
                    _add(-1.0, count, work, high)
                for h in range(len(tops)):
                    if tops[h] == edges[piece]:
                        _at_top(tops[h], origins[h, begin : begin + count], work)
                        _accumulate(work[_ONE, :count], h, 0, study, draw, begin, sums)
                        _accumulate(work[_TWO, :count], h, 1, study, draw, begin, sums)


@step
def _pick(
    values: np.ndarray, column: int, rows: np.ndarray, in_order: bool, picked: np.ndarray
) -> None:
    use_wide_vectors()
    if len(values) == 1:
        value = values[0, column]
        for i in range(len(rows)):
            picked[i] = value
    elif in_order and values.shape[1] == 1:
        for i in range(0, len(rows) - WIDTH + 1, WIDTH):
            store(picked, i, load(values, rows[0] + i))
        for i in range(len(rows) // WIDTH * WIDTH, len(rows)):
            picked[i] = values[rows[i], 0]
    else:
        for i in range(len(rows)):
            picked[i] = values[np.uintp(rows[i]), np.uintp(column)]


@step
def _whole(table: np.ndarray, count: int, work: np.ndarray, into: int) -> None:
    use_wide_vectors()
    mean, variance, cumhaz = work[into], work[into + 1], work[into + 2]
    whole_mean, whole_variance = table[0, 3], table[0, 7]
    for i in range(count):
        mean[i], variance[i], cumhaz[i] = whole_mean, whole_variance, 0.0


@step
def _tail(
    family: int, table: np.ndarray, edge: float, starts: np.ndarray, work: np.ndarray, into: int
) -> None:
    """The error's mean, variance and cumulative hazard at the later of an edge and the start."""
    use_wide_vectors()
    mean, variance, cumhaz = work[into], work[into + 1], work[into + 2]
    center, slope, z, count = work[_CENTER], work[_SLOPE], work[_Z], len(starts)
    for i in range(count):
        value = ((starts[i] if starts[i] > edge else edge) - center[i]) * slope[i]
        inside = value if value > -LIMIT else -LIMIT
        z[i], cumhaz[i] = value, ((inside if inside < LIMIT else LIMIT) + LIMIT) * PER_UNIT
    for i in range(count, len(cumhaz)):
        cumhaz[i] = 0.0
    for i in range(0, count, WIDTH):
        x, a, b, c, d, e, f, g, h = look_up(table, load(cumhaz, i))
        store(mean, i, ((a * x + b) * x + c) * x + d)
        store(variance, i, ((e * x + f) * x + g) * x + h)
    if family == EXTREME:
        for i in range(count):
            cumhaz[i] = exp(z[i] if z[i] < 690 else 690.0)
    elif family == LOGISTIC:
        for i in range(count):
            cumhaz[i] = softplus(z[i])
    else:
        for i in range(count):
            cumhaz[i] = normal_cumhaz(z[i])
    for i in range(count):
        mean[i] += z[i] - LIMIT if z[i] > LIMIT else 0.0


@step
def _add(sign: float, count: int, work: np.ndarray, tail: int) -> None:
    use_wide_vectors()
    center, spread, origin, survival = work[_CENTER], work[_SPREAD], work[_ORIGIN], work[_SURVIVAL]
    first, second, mean, variance = work[_FIRST], work[_SECOND], work[tail], work[tail + 1]
    for i in range(0, count, WIDTH):
        scale, share = load(spread, i), sign * load(survival, i)
        value = load(center, i) + scale * load(mean, i) - load(origin, i)
        store(first, i, load(first, i) + share * value)
        store(
            second, i, load(second, i) + share * (scale * scale * load(variance, i) + value * value)
        )


@step
def _at_top(top: float, origins: np.ndarray, work: np.ndarray) -> None:
    """Those who are left sit at the top. The moments then move to this top's origins."""
    use_wide_vectors()
    first, second, origin, survival = work[_FIRST], work[_SECOND], work[_ORIGIN], work[_SURVIVAL]
    one, two = work[_ONE], work[_TWO]
    for i in range(len(origins)):
        cap, shift = (top - origin[i] if top < np.inf else 0.0), origin[i] - origins[i]
        mean, square = first[i] + survival[i] * cap, second[i] + survival[i] * cap * cap
        one[i], two[i] = mean + shift, square + shift * (2 * mean + shift)


@step
def _accumulate(
    values: np.ndarray,
    top: int,
    moment: int,
    study: int,
    draw: int,
    begin: int,
    sums: tuple[np.ndarray, ...],
) -> None:
    use_wide_vectors()
    weights, factors, slopes, by_case, by_draw = sums
    if len(factors):
        own = factors[draw, begin:]
        for i in range(len(values)):
            values[i] *= own[i]
    for weighting in range(weights.shape[1]):
        weight, own = weights[study, weighting, draw], by_case[weighting, top, moment, begin:]
        for i in range(len(values)):
            own[i] += weight * values[i]
    for part in range(slopes.shape[1]):
        by_draw[top, part, draw] += dot(values, slopes[top, part, moment, begin:])
