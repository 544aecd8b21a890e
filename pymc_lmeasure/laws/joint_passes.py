"""Compiled integrals of survival over a subject's random intercept and slope.

Given standard normal x and z, the log hazard ratio at time t is

    polynomial(t) + spread * z + (level + tilt * t) * x.

A ``link`` holds spread, level, tilt and then the polynomial, lowest power first. As z
does not meet t, time is integrated once for each x. The number of nodes follows the spreads.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_lmeasure._graph.elementary import exp, expm1
from pymc_lmeasure._graph.jit import compiled, inlined, step, summing

MOST_NODES = 96  # for each effect; enough for a log hazard ratio with an sd of 8
_MOST_HERMITE = 12  # beyond this the integrand has an edge, which even steps resolve better
_REACH = 5.2  # in sds from the mode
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
    weights: np.ndarray, means: np.ndarray, slopes: np.ndarray, spread: float, ratios: np.ndarray
) -> tuple[float, float]:
    """Roughly x and the cumulative hazard where the integrand peaks, by Lambert's function."""
    x = load = 0.0
    for attempt in range(8):
        total, slope = _exposure(weights, means, slopes, x, ratios) + 1e-300, 0.0
        for g in range(len(weights)):
            slope += weights[g] * ratios[g] * slopes[g]
        slope /= total
        variance = slope**2 + spread**2
        total *= _bounded_exp(-slope * x) if attempt else 1.0
        load = total / (1 + variance * total)
        if variance * total > 0.5:
            size = math.log1p(variance * total)
            load = size * (1 - math.log1p(size) / (2 + size)) / variance
        move = -slope * load - x
        if abs(move) < 0.7:
            return x + move, load
        x += 0.7 * move
    return x, load


@inlined
def log_survival(
    t: np.ndarray,
    weights: np.ndarray,
    link: np.ndarray,
    effort: float,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    by_weight: np.ndarray,
    by_link: np.ndarray,
) -> float:
    """Of one subject, with its derivatives.

    ``weights`` are the baseline's cumulative hazard that each of the times stands for.
    """
    by_node, by_time, mass = work
    x, log_x, z, log_z = by_node[0], by_node[1], by_node[2], by_node[3]
    frailty, exposure, n_t = by_node[4], by_node[5], len(t)
    means, slopes, by_slope, ratios = by_time[0], by_time[1], by_time[2], by_time[3:]
    for j in range(len(by_link)):
        by_link[j] = 0.0
    if n_t == 0:
        return 0.0
    level, tilt, constant, linear = link[1], link[2], link[3], link[4]
    for g in range(n_t):
        means[g], slopes[g] = constant + linear * t[g], level + tilt * t[g]
        by_weight[g] = by_slope[g] = 0.0
    for g in range(n_t if len(link) > 5 else 0):
        means[g] = polynomial_at(link, t[g])
    mode, load = _mode(weights, means, slopes, link[0], ratios[0])
    n_x = _place(max(abs(link[1]), abs(slopes[n_t - 1])), load, mode, effort, x, log_x)
    n_z = _place(abs(link[0]), load, -link[0] * load, effort, z, log_z)
    _grow(frailty, link[0], z, _padded(n_z))
    for k in range(n_x):
        exposure[k] = _exposure(weights, means, slopes, x[k], ratios[k])
    top, count = -np.inf, np.uint64(0)
    for k in range(n_x):
        for j in range(n_z):
            mass[count] = value = log_x[k] + log_z[j] - exposure[k] * frailty[j]
            top, count = max(top, value), count + np.uint64(1)
    _exponentiate(mass, _padded(n_x * n_z), top)

    whole, by_spread, count = 0.0, 0.0, np.uint64(0)
    for k in range(n_x):
        own = share = tilted = 0.0
        for j in range(n_z):
            own += mass[count]
            share += mass[count] * frailty[j]
            tilted += mass[count] * frailty[j] * z[j]
            count += np.uint64(1)
        whole, by_spread, moment = whole + own, by_spread + tilted * exposure[k], share * x[k]
        row = ratios[k]
        for g in range(n_t):
            by_weight[g] += share * row[g]
            by_slope[g] += moment * row[g]
    scale, by_level, by_tilt, by_constant, by_linear = -1 / whole, 0.0, 0.0, 0.0, 0.0
    for g in range(n_t):
        by_weight[g] = plain = scale * by_weight[g]
        plain, tilted = plain * weights[g], scale * by_slope[g] * weights[g]
        by_level, by_tilt = by_level + tilted, by_tilt + tilted * t[g]
        by_constant, by_linear = by_constant + plain, by_linear + plain * t[g]
    by_link[0], by_link[1], by_link[2] = scale * by_spread, by_level, by_tilt
    by_link[3], by_link[4] = by_constant, by_linear
    for j in range(5, len(link)):
        for g in range(n_t):
            by_link[j] += by_weight[g] * weights[g] * t[g] ** (j - 3)
    return top + math.log(whole)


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
        mean, slope = polynomial_at(link, time), link[1] + link[2] * time
        for k in range(count):
            exposure[k] += weight * _bounded_exp(mean + slope * x[k])


@summing
def _moments(values: np.ndarray, weights: np.ndarray, count: int) -> tuple[float, ...]:
    first = second = third = fourth = fifth = 0.0
    for k in range(count):
        term, square = weights[k] * values[k], values[k] ** 2
        first, second, third = first + term, second + term * values[k], third + term * square
        fourth, fifth = fourth + term * square * values[k], fifth + term * square**2
    return first, second, third, fourth, fifth


@summing
def _lost(exposure: np.ndarray, weights: np.ndarray, count: int, frailty: float) -> float:
    total = 0.0
    for k in range(count):
        total -= weights[k] * expm1(-frailty * exposure[k])
    return total


@summing
def _kept(
    exposure: np.ndarray, weights: np.ndarray, count: int, frailty: float, least: float
) -> float:
    total = 0.0
    for k in range(count):
        total += weights[k] * exp(min(least - frailty * exposure[k], 0.0))
    return total


@compiled
def curves(
    edges: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    is_wanted: np.ndarray,
    lanes: np.ndarray,
    links: np.ndarray,
    last: float,
    effort: float,
    is_hazard: bool,
    work: np.ndarray,
    result: np.ndarray,
) -> None:
    """The cumulative hazard, or the log hazard ratio to the baseline, at the wanted edges.

    ``times`` and ``weights`` are (kind, edge, node), for the panel before each edge. A row of
    ``lanes`` says which kind of each a row of ``links`` has. That row ends in a load.
    """
    x, by_x, z, by_z, exposure, tilted = work[0], work[1], work[2], work[3], work[4], work[5]
    for i in range(len(links)):
        link, load, grid, own = links[i, :-1], links[i, -1], lanes[i, 0], lanes[i, 1]
        # An integral up to a time spreads less than its end, and even steps forgive more.
        widest = max(abs(link[1]), abs(link[1] + link[2] * last))
        if widest * (1 + load) > 1:
            reach = math.sqrt(_REACH**2 * effort + 2 * load)
            n_x = _evenly(0.45 * widest, load, 0.0, reach, effort, x, by_x)
        else:
            n_x = _place(widest, load, 0.0, effort, x, by_x)
        n_z = _place(abs(link[0]), load, 0.0, effort, z, by_z)
        _exponentiate(by_x, n_x, 0.0)
        _exponentiate(by_z, n_z, 0.0)
        for j in range(n_z):
            z[j] = _bounded_exp(link[0] * z[j])
        for k in range(n_x):
            exposure[k] = 0.0
        whole = _kept(exposure, by_x, n_x, 0.0, 0.0) * _kept(z, by_z, n_z, 0.0, 0.0)
        of_z, lost, is_early = _moments(z, by_z, n_z), 0.0, not is_hazard
        for e in range(edges.shape[1]):
            nodes = (times[grid, e, 0], times[grid, e, 1])
            masses = (weights[own, e, 0], weights[own, e, 1])
            _advance(exposure, x, n_x, link, nodes, masses, effort)
            if not is_wanted[grid, e]:
                continue
            if is_early:  # a power series takes no exponentials
                of_x, series = _moments(exposure, by_x, n_x), 0.0
                for power in range(3, -1, -1):
                    series = (of_x[power] * of_z[power] - series) / (power + 1)
                is_early = of_x[4] * of_z[4] <= 1e-4 * series < 1e-4
                if is_early:
                    result[i, e] = -math.log1p(-series / whole)
                    continue
            if lost < 0.99 and not is_hazard:
                lost = 0.0
                for j in range(n_z):
                    lost += by_z[j] * _lost(exposure, by_x, n_x, z[j]) / whole
                if lost < 0.99:
                    result[i, e] = -math.log1p(-lost)
                    continue
            least, kept, rate = np.inf, 0.0, 0.0
            for k in range(n_x):
                least = min(least, exposure[k] * min(z[0], z[n_z - 1]))
            for j in range(n_z):
                kept += by_z[j] * _kept(exposure, by_x, n_x, z[j], least)
            if not is_hazard:
                result[i, e] = least - math.log(kept / whole)
                continue
            t = edges[grid, e]
            for k in range(n_x):
                tilted[k] = by_x[k] * _bounded_exp((link[1] + link[2] * t) * x[k])
            for j in range(n_z):
                rate += by_z[j] * z[j] * _kept(exposure, tilted, n_x, z[j], least)
            result[i, e] = polynomial_at(link, t) + math.log(rate / kept)
