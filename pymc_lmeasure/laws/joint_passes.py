"""Compiled integrals of survival over a subject's random intercept and slope.

Given standard normal x and z, a cause's log hazard ratio at time t is

    polynomial(t) + spread * z + (level + tilt * t) * x.

A ``link`` holds spread, level, tilt and then the polynomial, lowest power first, and ``links`` one
for each cause. As z does not meet t, time is integrated once for each x. The number of nodes
follows the spreads.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_lmeasure._graph.elementary import exp, expm1
from pymc_lmeasure._graph.jit import compiled, inlined, step, summing, use_wide_vectors

MOST_NODES = 96  # for each effect; enough for a log hazard ratio with an sd of 8
_MOST_HERMITE = 12  # beyond this the integrand has an edge, which even steps resolve better
_REACH = 5.2  # in sds from the mode
Work = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
_CEILING = 300.0  # of a log, so that products of two stay finite


def _hermite_table() -> np.ndarray:
    table = np.zeros((_MOST_HERMITE + 1, 2, _MOST_HERMITE))
    for count in range(1, _MOST_HERMITE + 1):
        nodes, weights = hermegauss(count)
        table[count, :, :count] = nodes, np.log(weights / weights.sum())
    return table


_HERMITE = _hermite_table()


@inlined
def _place(
    spread: float, load: float, mode: float, effort: float, nodes: np.ndarray, logs: np.ndarray
) -> int:
    """Nodes and log weights for the mean of exp(-load * exp(spread * (x - mode))); their number."""
    wanted = 1.0 if spread == 0 else effort * (1.9 + 5.5 * spread * math.sqrt(1 + load))
    if wanted <= _MOST_HERMITE:
        count = math.ceil(wanted)
        for k in range(count):
            offset = _HERMITE[count, 0, k]
            nodes[k], logs[k] = mode + offset, _HERMITE[count, 1, k] - mode * (offset + mode / 2)
        return count
    return _evenly(spread, load, mode, _REACH * math.sqrt(effort), effort, nodes, logs)


@step
def _evenly(
    spread: float,
    load: float,
    mode: float,
    reach: float,
    effort: float,
    nodes: np.ndarray,
    logs: np.ndarray,
) -> int:
    wanted = 2 * reach * effort * math.sqrt(0.8 + spread**2 * (1 + 0.8 * load))
    count = 4 * math.ceil(wanted / 4) if wanted < len(nodes) else len(nodes)
    width = 2 * reach / count
    constant = math.log(width / math.sqrt(2 * math.pi))
    for k in range(count):
        nodes[k] = mode - reach + width * (k + 0.5)
        logs[k] = constant - nodes[k] ** 2 / 2
    return count


@inlined
def polynomial_at(link: np.ndarray, t: float) -> float:
    value = 0.0
    for j in range(len(link) - 1, 4, -1):
        value = value * t + link[j]
    return (value * t + link[4]) * t + link[3]


@inlined
def _padded(count: int) -> int:
    """Whole vectors are quicker than a remainder."""
    return (count + 3) & -4


@inlined
def _bounded_exp(x: float) -> float:
    return exp(_CEILING if x > _CEILING else x)


@step
def _exponentiate(values: np.ndarray, count: int, less: float) -> None:
    for i in range(count):
        values[i] = _bounded_exp(values[i] - less)


@step
def _grow(result: np.ndarray, rate: float, values: np.ndarray, count: int) -> None:
    for i in range(count):
        result[i] = _bounded_exp(rate * values[i])


@summing
def _total(values: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total


@summing
def _exposure(
    weights: np.ndarray, means: np.ndarray, slopes: np.ndarray, x: float, ratios: np.ndarray
) -> float:
    total = 0.0
    for g in range(len(weights)):
        ratios[g] = ratio = _bounded_exp(means[g] + slopes[g] * x)
        total += weights[g] * ratio
    return total


@inlined
def _mode(
    weights: np.ndarray, low: int, high: int, links: np.ndarray, by_time: np.ndarray
) -> tuple[float, float, float]:
    """Roughly x, z and the cumulative hazard where the integrand peaks, by Lambert's function."""
    x = load = spread = 0.0
    for attempt in range(8):
        total, slope, spread = 1e-300, 0.0, 0.0
        for c in range(len(links)):
            own, slopes, ratios = weights[c, low:high], by_time[c, 1], by_time[c, 3]
            part = _exposure(own, by_time[c, 0], slopes, x, ratios) + 1e-300
            total, spread = total + part, spread + part * links[c, 0]
            for g in range(len(own)):
                slope += own[g] * ratios[g] * slopes[g]
        slope, spread = slope / total, spread / total
        variance = slope**2 + spread**2
        total *= _bounded_exp(-slope * x) if attempt else 1.0
        load = total / (1 + variance * total)
        if variance * total > 0.5:
            size = math.log1p(variance * total)
            load = size * (1 - math.log1p(size) / (2 + size)) / variance
        move = -slope * load - x
        if abs(move) < 0.7:
            return x + move, -spread * load, load
        x += 0.7 * move
    return x, -spread * load, load


@inlined
def log_survival(
    t: np.ndarray,
    weights: np.ndarray,
    low: int,
    links: np.ndarray,
    width: int,
    effort: float,
    with_slopes: bool,
    work: Work,
    by_weight: np.ndarray,
    by_links: np.ndarray,
) -> float:
    """Of one subject, and its derivatives. A link takes up ``width`` places of its row.

    ``weights`` are, from ``low`` on, each baseline's cumulative hazard that the times stand for.
    """
    by_node, by_cause, by_time, mass = work
    x, log_x, z, log_z = by_node[0], by_node[1], by_node[2], by_node[3]
    n_t, high, of_x, of_z = len(t), low + len(t), 0.0, 0.0
    for c in range(len(links)):
        link, means, slopes = links[c, :width], by_time[c, 0], by_time[c, 1]
        for j in range(width):
            by_links[c, j] = 0.0
        level, tilt, constant, linear = link[1], link[2], link[3], link[4]
        for g in range(n_t):
            means[g], slopes[g] = constant + linear * t[g], level + tilt * t[g]
        for g in range(n_t if width > 5 else 0):
            means[g] = polynomial_at(link, t[g])
        if n_t:
            of_x, of_z = max(of_x, abs(level), abs(slopes[n_t - 1])), max(of_z, abs(link[0]))
    if n_t == 0:
        return 0.0
    at_x, at_z, load = _mode(weights, low, high, links, by_time)
    n_x = _place(of_x, load, at_x, effort, x, log_x)
    n_z = _place(of_z, load, at_z, effort, z, log_z)
    top = -np.inf
    for c in range(len(links)):
        frailty, own, count = by_cause[c, 0], weights[c, low:high], np.uint64(0)
        _grow(frailty, links[c, 0], z, _padded(n_z))
        top = -np.inf
        for k in range(n_x):
            exposure = _exposure(own, by_time[c, 0], by_time[c, 1], x[k], by_time[c, 3 + k])
            by_cause[c, 1, k] = exposure
            for j in range(n_z):
                before = mass[count] if c else log_x[k] + log_z[j]
                mass[count] = value = before - exposure * frailty[j]
                top, count = max(top, value), count + np.uint64(1)
    _exponentiate(mass, _padded(n_x * n_z), top)
    whole = 0.0 if with_slopes else _total(mass, n_x * n_z)
    for c in range(len(links) if with_slopes else 0):
        own, by_own = weights[c, low:high], by_weight[c, low:high]
        whole = _pull(t, own, n_x, n_z, work, c, by_own, by_links[c, :width])
    return top + math.log(whole)


@inlined
def _pull(
    t: np.ndarray,
    weights: np.ndarray,
    n_x: int,
    n_z: int,
    work: Work,
    cause: int,
    by_weight: np.ndarray,
    by_link: np.ndarray,
) -> float:
    """One cause's derivatives from the masses of the nodes, and their sum."""
    x, z, mass = work[0][0], work[0][2], work[3]
    frailty, exposure, by_slope = work[1][cause, 0], work[1][cause, 1], work[2][cause, 2]
    for g in range(len(t)):
        by_weight[g] = by_slope[g] = 0.0
    whole, by_spread, count = 0.0, 0.0, np.uint64(0)
    for k in range(n_x):
        own = share = tilted = 0.0
        for j in range(n_z):
            own += mass[count]
            share += mass[count] * frailty[j]
            tilted += mass[count] * frailty[j] * z[j]
            count += np.uint64(1)
        whole, by_spread, moment = whole + own, by_spread + tilted * exposure[k], share * x[k]
        row = work[2][cause, 3 + k]
        for g in range(len(t)):
            by_weight[g] += share * row[g]
            by_slope[g] += moment * row[g]
    scale, by_level, by_tilt, by_constant, by_linear = -1 / whole, 0.0, 0.0, 0.0, 0.0
    for g in range(len(t)):
        by_weight[g] = plain = scale * by_weight[g]
        plain, tilted = plain * weights[g], scale * by_slope[g] * weights[g]
        by_level, by_tilt = by_level + tilted, by_tilt + tilted * t[g]
        by_constant, by_linear = by_constant + plain, by_linear + plain * t[g]
    by_link[0], by_link[1], by_link[2] = scale * by_spread, by_level, by_tilt
    by_link[3], by_link[4] = by_constant, by_linear
    for j in range(5, len(by_link)):
        for g in range(len(t)):
            by_link[j] += by_weight[g] * weights[g] * t[g] ** (j - 3)
    return whole


@inlined
def _advance(
    exposure: np.ndarray,
    x: np.ndarray,
    count: int,
    link: np.ndarray,
    t: tuple[float, float],
    weights: tuple[float, float],
    effort: float,
) -> None:
    """Add a panel's two nodes, or one between them if the hazard ratio hardly moves."""
    total = weights[0] + weights[1]
    if total == 0:
        return
    change = abs(polynomial_at(link, t[1]) - polynomial_at(link, t[0])) + abs(link[2]) * (
        t[1] - t[0]
    )
    is_narrow = change * effort < 0.005
    for g in range(1 if is_narrow else 2):
        time = (t[0] * weights[0] + t[1] * weights[1]) / total if is_narrow else t[g]
        weight = total if is_narrow else weights[g]
        _expose(exposure, x, count, weight, polynomial_at(link, time), link[1] + link[2] * time)


@step
def _expose(
    exposure: np.ndarray, x: np.ndarray, count: int, weight: float, mean: float, slope: float
) -> None:
    use_wide_vectors()
    for k in range((count + 7) & -8):
        exposure[k] += weight * _bounded_exp(mean + slope * x[k])


@summing
def _moments(values: np.ndarray, weights: np.ndarray, count: int) -> tuple[float, ...]:
    first = second = third = fourth = fifth = 0.0
    for k in range(count):
        term, square = weights[k] * values[k], values[k] ** 2
        first, second, third = first + term, second + term * values[k], third + term * square
        fourth, fifth = fourth + term * square * values[k], fifth + term * square**2
    return first, second, third, fourth, fifth


@inlined
def _spread_out(by_cause: np.ndarray, n_x: int, n_z: int, spent: np.ndarray) -> None:
    """The cumulative hazard of all causes, for each z and then each x."""
    for c in range(len(by_cause)):
        for j in range(n_z):
            frailty, exposure, own = by_cause[c, 0, j], by_cause[c, 1], spent[j * n_x :]
            for k in range(n_x):
                own[k] = frailty * exposure[k] + (own[k] if c else 0.0)


@summing
def _lost(spent: np.ndarray, weights: np.ndarray, count: int) -> float:
    use_wide_vectors()
    total = 0.0
    for k in range(count):
        total -= weights[k] * expm1(-spent[k])
    return total


@summing
def _kept(spent: np.ndarray, weights: np.ndarray, count: int, least: float) -> float:
    use_wide_vectors()
    total = 0.0
    for k in range(count):
        total += weights[k] * exp(min(least - spent[k], 0.0))
    return total


@compiled
def curves(
    edges: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    is_wanted: np.ndarray,
    lanes: np.ndarray,
    links: np.ndarray,
    loads: np.ndarray,
    last: float,
    effort: float,
    cause: int,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    result: np.ndarray,
) -> None:
    """At the wanted edges, a cause's log hazard ratio, or for -1 the cumulative hazard of all.

    ``times`` are (kind, edge, node) and ``weights`` (kind, cause, edge, node), for the panel before
    each edge. A row of ``lanes`` says which kind of each a lane's ``links`` have.
    """
    by_node, by_cause, by_pair = work
    x, by_x, z, by_z = by_node[0], by_node[1], by_node[2], by_node[3]
    spent, chances, tilted, n_causes = by_pair[0], by_pair[1], by_pair[2], links.shape[1]
    for i in range(len(links)):
        load, grid, own, widest, spread = loads[i], lanes[i, 0], lanes[i, 1], 0.0, 0.0
        for link in links[i]:
            widest = max(widest, abs(link[1]), abs(link[1] + link[2] * last))
            spread = max(spread, abs(link[0]))
        # An integral up to a time spreads less than its end, and even steps forgive more.
        if widest * (1 + load) > 1:
            reach = math.sqrt(_REACH**2 * effort + 2 * load)
            n_x = _evenly(0.45 * widest, load, 0.0, reach, effort, x, by_x)
        else:
            n_x = _place(widest, load, 0.0, effort, x, by_x)
        n_z = _place(spread, load, 0.0, effort, z, by_z)
        _exponentiate(by_x, n_x, 0.0)
        _exponentiate(by_z, n_z, 0.0)
        for c in range(n_causes):
            _grow(by_cause[c, 0], links[i, c, 0], z, n_z)
            for k in range(n_x):
                by_cause[c, 1, k] = 0.0
        n_pairs = (n_x * n_z + 7) & -8  # whole vectors
        for k in range(n_x * n_z, n_pairs):
            spent[k] = chances[k] = tilted[k] = 0.0
        for j in range(n_z):
            for k in range(n_x):
                chances[j * n_x + k] = by_z[j] * by_x[k]
        whole = _total(chances, n_pairs)
        of_z, lost, is_early = _moments(by_cause[0, 0], by_z, n_z), 0.0, cause < 0 and n_causes == 1
        for e in range(edges.shape[1]):
            nodes = (times[grid, e, 0], times[grid, e, 1])
            for c in range(n_causes):
                masses = (weights[own, c, e, 0], weights[own, c, e, 1])
                _advance(by_cause[c, 1], x, n_x, links[i, c], nodes, masses, effort)
            if not is_wanted[grid, e]:
                continue
            if is_early:  # a power series takes no exponentials
                of_x, series = _moments(by_cause[0, 1], by_x, n_x), 0.0
                for power in range(3, -1, -1):
                    series = (of_x[power] * of_z[power] - series) / (power + 1)
                is_early = of_x[4] * of_z[4] <= 1e-4 * series < 1e-4
                if is_early:
                    result[i, e] = -math.log1p(-series / whole)
                    continue
            _spread_out(by_cause, n_x, n_z, spent)
            if lost < 0.99 and cause < 0:
                lost = _lost(spent, chances, n_pairs) / whole
                if lost < 0.99:
                    result[i, e] = -math.log1p(-lost)
                    continue
            least = np.inf
            for k in range(n_x * n_z):
                least = min(least, spent[k])
            kept = _kept(spent, chances, n_pairs, least)
            if cause < 0:
                result[i, e] = least - math.log(kept / whole)
                continue
            link, t = links[i, cause], edges[grid, e]
            _grow(by_node[4], link[1] + link[2] * t, x, n_x)
            for j in range(n_z):
                for k in range(n_x):
                    tilted[j * n_x + k] = (
                        chances[j * n_x + k] * by_cause[cause, 0, j] * by_node[4, k]
                    )
            result[i, e] = polynomial_at(link, t) + math.log(
                _kept(spent, tilted, n_pairs, least) / kept
            )
