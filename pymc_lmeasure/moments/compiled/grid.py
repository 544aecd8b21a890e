"""Moments of log time from the cumulative hazard on a grid, with the draws in SIMD lanes.

Past a start y, the first two moments of what is left are the integrals of S and of 2 (v - y) S
over log time v, divided by S(y). Each panel has Lobatto nodes, and shares its ends.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial, chebyshev, legendre
from scipy.special import roots_jacobi

from pymc_lmeasure._graph.elementary import exp
from pymc_lmeasure._graph.jit import compiled, inlined, step, use_wide_vectors
from pymc_lmeasure.moments.compiled.lanes import WIDTH, aligned_ones, lanes_of, load, store, sum_of

DEGREE = 8  # nodes after a panel's first: its integral is exact to degree 15
_RUN = 128  # cases of a panel that share one copy of it
_INNER = roots_jacobi(DEGREE - 1, 1, 1)[0]
_X = np.r_[-1.0, _INNER, 1.0]
NODES = (_X + 1) / 2


def _partial_rules() -> np.ndarray:
    """As (power of x, value or first or second integral, node), from x to a unit panel's end."""
    rules = np.zeros((DEGREE + 3, 3, DEGREE + 1))
    for j, coefficients in enumerate(np.linalg.inv(np.vander(_X, increasing=True)).T):
        value = Polynomial(coefficients)
        first = -value.integ(lbnd=1) / 2
        for k, rule in enumerate([value, first, -first.integ(lbnd=1)]):
            rules[: len(rule.coef), k, j] = rule.coef
    return rules


_PARTIAL_RULES = _partial_rules()
# The two integrals over a whole panel, and its last two Legendre coefficients.
_RULES = np.vstack(
    [
        np.tensordot((-1.0) ** np.arange(DEGREE + 3), _PARTIAL_RULES, 1)[1:],
        np.linalg.inv(legendre.legvander(_X, DEGREE))[-2:],
    ]
)


@cache
def with_lagrange_scales(size: int) -> np.ndarray:
    """Chebyshev nodes, each beside the constant of its Lagrange polynomial."""
    nodes = chebyshev.chebpts1(size)
    return np.column_stack([nodes, 1 / (nodes[:, None] - nodes + np.eye(size)).prod(axis=1)])


@compiled
def integrate_panels(
    values: np.ndarray,
    edges: np.ndarray,
    tops: np.ndarray,
    holds: np.ndarray,
    n_draws: int,
    work: np.ndarray,
    tails: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Turn (node, lane) cumulative hazards into survival since each panel's start.

    ``tails`` gets (top, moment, edge, lane): the moments of what is left past each edge.
    ``errors`` gets two figures by (panel, study): the relative error of a value inside a panel
    that ``holds`` a start, and the error of the integral given survival to the last start before.
    After the panels come the cumulative hazard at the last start, and survival from there to the
    end of the grid.
    """
    use_wide_vectors()
    lanes, count = values.shape[1], len(edges) - 1
    first, second, odd, even, since, spare = work[0], work[1], work[2], work[3], work[4], work[5]
    _at_last_start(values, holds, count, n_draws, since)
    for i in range(lanes):
        spare[i] = exp(since[i] - values[-1, i])
    _largest(since, n_draws, errors[0, count])
    _largest(spare, n_draws, errors[1, count])
    for panel in range(count - 1, -1, -1):
        base, width = panel * DEGREE, edges[panel + 1] - edges[panel]
        start, end = values[base], values[base + DEGREE]
        _at_last_start(values, holds, panel, n_draws, since)
        for j in range(1, DEGREE + 1):
            own = values[base + j]
            for i in range(lanes):
                own[i] = exp(min(start[i], 1e300) - min(own[i], 1e300))
        for i in range(0, lanes, WIDTH):
            for k in range(4):
                store(work, k * lanes + i, _combine(_RULES[k], values, base, i))
        for i in range(lanes):
            last = abs(odd[i]) + abs(even[i])
            odd[i] = last / (end[i] + 1e-30)
            # The rule has twice the degree, so take the coefficients to fall as far again.
            even[i] = exp(since[i] - start[i]) * last * last / (abs(1 - end[i]) + last + 1e-30)
        _largest(odd, n_draws, errors[0, panel])
        _largest(even, n_draws, errors[1, panel])
        for study in range(holds.shape[1]):
            errors[0, panel, study] *= holds[panel, study]
        for h in range(len(tops)):
            if edges[panel] >= tops[h]:
                continue
            one, two = tails[h, 0, panel], tails[h, 1, panel]
            later_one, later_two = tails[h, 0, panel + 1], tails[h, 1, panel + 1]
            for i in range(lanes):
                one[i] = width * first[i] + end[i] * later_one[i]
                two[i] = width**2 * second[i] + end[i] * (later_two[i] + 2 * width * later_one[i])


@step
def _at_last_start(
    values: np.ndarray, holds: np.ndarray, panel: int, n_draws: int, result: np.ndarray
) -> None:
    """The cumulative hazard at the end of each study's last earlier panel with a start."""
    use_wide_vectors()
    n_studies = holds.shape[1]
    for study in range(n_studies):
        edge = panel
        while edge > 0 and not holds[edge - 1, study]:
            edge -= 1
        for first in range(study * n_draws, len(result), n_studies * n_draws):
            for i in range(first, first + n_draws, WIDTH):
                store(result, i, load(values[edge * DEGREE], i))


@step
def _largest(values: np.ndarray, n_draws: int, by_study: np.ndarray) -> None:
    """Of the means of eight draws, for speed. NaN gives inf."""
    use_wide_vectors()
    for study in range(len(by_study)):
        largest = 0.0
        for first in range(study * n_draws, len(values), len(by_study) * n_draws):
            for i in range(first, first + n_draws, WIDTH):
                mean = sum_of(load(values, i)) / WIDTH
                largest = max(largest, mean) if mean == mean else np.inf
        by_study[study] = largest


@inlined
def _combine(weights: np.ndarray, values: np.ndarray, base: int, lane: int) -> Any:
    """A weighted sum of survival over a panel's nodes. At the first it is 1."""
    result = lanes_of(weights[0])
    for j in range(1, DEGREE + 1):
        result = result + weights[j] * load(values, (base + j) * values.shape[1] + lane)
    return result


@compiled
def read_cases(
    survival: np.ndarray,
    tails: np.ndarray,
    edges: np.ndarray,
    nodes: np.ndarray,
    positions: np.ndarray,
    cases: tuple[np.ndarray, ...],
    order: np.ndarray,
    panels: np.ndarray,
    rules: np.ndarray,
    work: np.ndarray,
    sums: tuple[np.ndarray, ...],
) -> None:
    """Add to the ``Sums`` of some ``ConditionalRows``, with ``factors`` as (case, draw).

    The lanes run over columns, studies and draws. ``order`` lists the cases by study and panel.

    With ``nodes``, the columns are interpolated at each row's (row, draw) ``positions``. Without,
    ``rows`` names each case's column. A case has a panel of -1 if it starts before the grid.
    Here and above, the draws must fill whole vectors.
    """
    use_wide_vectors()
    rows, starts, tops, origins, studies = cases
    n_draws, size, begin = sums[0].shape[2], len(nodes), 0
    shares, near = work[0], work[1:]
    while begin < len(order):
        panel, end = panels[begin], begin + 1
        study, stride = studies[order[begin]], len(sums[0]) * n_draws
        while end < min(len(order), begin + _RUN) and panels[end] == panel:
            if studies[order[end]] != study:
                break
            end += 1
        for i in range(begin, end if panel >= 0 else 0):
            _partial_rule(edges[panel], edges[panel + 1], starts[order[i]], rules[i - begin])
        for draw in range(0, n_draws, WIDTH):
            lane = study * n_draws + draw
            for k in range(size):
                _copy_near(survival, tails, panel, k * stride + lane, near[k])
            for i in range(begin, end):
                case, start = order[i], starts[order[i]]
                if size:
                    _lagrange(nodes, load(positions, rows[case] * stride + lane), shares)
                else:
                    _copy_near(survival, tails, panel, rows[case] * stride + lane, near[0])
                if panel < 0:
                    found = _of_whole(shares, near, max(size, 1))
                else:
                    found = _of_rest(
                        shares, near, max(size, 1), rules[i - begin], edges[panel + 1] - start
                    )
                for h in range(len(tops)):
                    a, b = (found[0], found[1]) if h == 0 else (found[2], found[3])
                    a, b = (a, b) if start < tops[h] else (lanes_of(0.0), lanes_of(0.0))
                    shift = min(max(start, edges[0]), tops[h]) - origins[h, case]
                    a, b = a + shift, b + shift * (a + a + shift)
                    _accumulate(a, b, h, case, study, draw, sums)
        begin = end


@inlined
def _accumulate(
    first: Any,
    second: Any,
    top: int,
    case: int,
    study: int,
    draw: int,
    sums: tuple[np.ndarray, ...],
) -> None:
    weights, factors, slopes, by_case, by_draw = sums
    if len(factors):
        factor = load(factors[case], draw)
        first, second = first * factor, second * factor
    for weighting in range(weights.shape[1]):
        weight = load(weights[study, weighting], draw)
        by_case[weighting, top, 0, case] += sum_of(weight * first)
        by_case[weighting, top, 1, case] += sum_of(weight * second)
    for part in range(slopes.shape[1]):
        effect = slopes[top, part, 0, case] * first + slopes[top, part, 1, case] * second
        store(by_draw[top, part], draw, load(by_draw[top, part], draw) + effect)


def work_space(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """For ``read_cases``: room for rules, and for vectors whose first row must start as ones."""
    vectors = aligned_ones(max(n_nodes, 1) + 1, max(n_nodes, DEGREE + 4) * WIDTH)
    return np.empty((_RUN, 3, DEGREE + 1)), vectors


@step
def _partial_rule(low: float, high: float, start: float, rule: np.ndarray) -> None:
    x, scale = 2 * (start - low) / (high - low) - 1, 1.0
    for k in range(3):
        for j in range(DEGREE + 1):
            value = 0.0
            for power in range(DEGREE + 2, -1, -1):
                value = value * x + _PARTIAL_RULES[power, k, j]
            rule[k, j] = scale * value
        scale *= high - low


@inlined
def _copy_near(
    survival: np.ndarray, tails: np.ndarray, panel: int, lane: int, near: np.ndarray
) -> None:
    """The tails past a panel's end, then survival at its nodes. In place they are far apart."""
    lanes = survival.shape[1]
    for j in range(2 * len(tails)):
        store(near, j * WIDTH, load(tails, (j * tails.shape[2] + panel + 1) * lanes + lane))
    for j in range(DEGREE if panel >= 0 else 0):
        store(near, (4 + j) * WIDTH, load(survival, (panel * DEGREE + j + 1) * lanes + lane))


@inlined
def _of_whole(shares: np.ndarray, near: np.ndarray, size: int) -> tuple[Any, ...]:
    """Both moments, for each of at most two tops."""
    a = b = c = d = lanes_of(0.0)
    for k in range(size):
        share, own = load(shares, k * WIDTH), near[k]
        a, b = a + share * load(own, 0), b + share * load(own, WIDTH)
        c, d = c + share * load(own, 2 * WIDTH), d + share * load(own, 3 * WIDTH)
    return a, b, c, d


@inlined
def _of_rest(
    shares: np.ndarray, near: np.ndarray, size: int, rules: np.ndarray, gap: float
) -> tuple[Any, ...]:
    """The same from a start that is ``gap`` before its panel's end."""
    a = b = c = d = lanes_of(0.0)
    for k in range(size):
        own = near[k]
        value, one, two = lanes_of(rules[0, 0]), lanes_of(rules[1, 0]), lanes_of(rules[2, 0])
        for j in range(1, DEGREE + 1):
            end = load(own, (3 + j) * WIDTH)
            value, one = value + rules[0, j] * end, one + rules[1, j] * end
            two = two + rules[2, j] * end
        share, first, other = load(shares, k * WIDTH) / value, load(own, 0), load(own, 2 * WIDTH)
        a, c = a + share * (one + end * first), c + share * (one + end * other)
        b = b + share * (two + end * (load(own, WIDTH) + 2 * gap * first))
        d = d + share * (two + end * (load(own, 3 * WIDTH) + 2 * gap * other))
    return a, b, c, d


@inlined
def _lagrange(nodes: np.ndarray, x: Any, shares: np.ndarray) -> None:
    running = lanes_of(1.0)
    for k in range(len(nodes)):
        store(shares, k * WIDTH, running * nodes[k, 1])
        running = running * (x - nodes[k, 0])
    running = lanes_of(1.0)
    for k in range(len(nodes) - 1, -1, -1):
        store(shares, k * WIDTH, running * load(shares, k * WIDTH))
        running = running * (x - nodes[k, 0])
