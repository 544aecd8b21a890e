"""Pareto-smoothed importance sampling for many sets of weights at once, as ArviZ does it."""

from __future__ import annotations

import numpy as np

from pymc_lmeasure._compat import ARVIZ_0, tail_length
from pymc_lmeasure._graph.elementary import exp, expm1, log, log1p, total
from pymc_lmeasure._graph.jit import compiled, step, use_wide_vectors

_FLAT = 1e-9  # a tail of log weights with less spread than this needs no smoothing


def smooth_log_weights(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smooth along the last axis: normalized log weights, and Pareto k."""
    flat = log_weights.reshape(-1, log_weights.shape[-1])
    smoothed = flat - flat.max(axis=1, keepdims=True)
    kept = min(tail_length(flat.shape[1]) + 1, flat.shape[1])
    where = np.arange(len(flat))[:, None], np.argsort(smoothed, axis=1)[:, -kept:]
    smoothed[where], pareto_k = smooth_tails(smoothed[where])
    smoothed -= np.log(np.exp(smoothed).sum(axis=1, keepdims=True))
    return smoothed.reshape(log_weights.shape), pareto_k.reshape(log_weights.shape[:-1])


def smooth_tails(tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row holds sorted log weights that end at 0: the last one before the tail, then it."""
    smoothed, pareto_k = np.array(tails, order="C"), np.empty(len(tails))
    _smooth(smoothed, pareto_k, ARVIZ_0, np.empty((4, 30 + tails.shape[1])))
    return smoothed, pareto_k


@compiled
def _smooth(tails: np.ndarray, pareto_k: np.ndarray, drops_ties: bool, space: np.ndarray) -> None:
    use_wide_vectors()
    size = tails.shape[1]
    excess, work, grid = space[0], space[1], space[2:]
    for row in range(len(tails)):
        tail, first = tails[row], 1
        cutoff = max(tail[0], -708.0)
        while drops_ties and first < size and tail[first] <= cutoff:
            first += 1
        count = size - first
        pareto_k[row] = 0.0 if tail[min(1, size - 1)] > -_FLAT and size > 5 else np.inf
        if count < 5 or pareto_k[row] == 0:
            continue
        floor, own = exp(cutoff), tail[first:]
        for i in range(count):
            excess[i] = exp(own[i]) - floor
        if not drops_ties and excess[int(count / 4 + 0.5) - 1] <= excess[0]:
            continue
        k, sigma = _fit(excess[:count], work[:count], grid)
        if not (abs(k) < np.inf and sigma > 0):
            continue
        pareto_k[row] = k
        for i in range(count):
            value = log(floor + sigma * expm1(-k * log1p(-(i + 0.5) / count)) / k)
            own[i] = value if value < 0 else 0.0


@step
def _fit(excess: np.ndarray, work: np.ndarray, grid: np.ndarray) -> tuple[float, float]:
    """Zhang and Stephens's estimate. Its constants are those of Vehtari et al. (2024)."""
    count = len(excess)
    points, quartile = 30 + int(count**0.5), excess[int(count / 4 + 0.5) - 1]
    best = -np.inf
    for j in range(points):
        b = 1 / excess[-1] + (1 - np.sqrt(points / (j + 0.5))) / (3 * quartile)
        k = _mean_log(b, excess, work)
        grid[0, j], grid[1, j] = b, count * (log(-b / k) - k - 1)
        best = max(best, grid[1, j])
    weights = b = 0.0
    for j in range(points):
        weight = exp(grid[1, j] - best)
        weights, b = weights + weight, b + weight * grid[0, j]
    k = _mean_log(b / weights, excess, work)
    return (count * k + 5) / (count + 10), -k * weights / b


@step
def _mean_log(b: float, excess: np.ndarray, work: np.ndarray) -> float:
    """The mean of log(1 - b * excess). Logarithms are slow, so take four terms in one."""
    use_wide_vectors()
    quarter = len(excess) // 4 if abs(b) * excess[-1] < 1e70 else 0
    second, third, fourth = excess[quarter:], excess[2 * quarter :], excess[3 * quarter :]
    for i in range(quarter):
        one, two, three, four = -b * excess[i], -b * second[i], -b * third[i], -b * fourth[i]
        one, two = one + two + one * two, three + four + three * four
        work[i] = one + two + one * two
    count = len(excess) - 3 * quarter
    for i in range(quarter, count):
        work[i] = -b * fourth[i]
    for i in range(count):
        work[i] = log1p(work[i])
    return total(work[:count]) / len(excess)


@compiled
def keep_smallest(
    terms: np.ndarray,
    size: int,
    kept: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    rest: np.ndarray,
    work: np.ndarray,
) -> None:
    """Take in (draw, unit) log-likelihoods, so that ``kept`` holds each unit's ``size`` smallest.

    It holds ``counts`` terms in no order. All the others are at least the unit's bound, and
    ``rest`` is the sum over them of exp(bound - term).
    """
    for unit in range(terms.shape[1]):
        own, count, bound = kept[unit], np.uintp(counts[unit]), bounds[unit]
        for draw in range(len(terms)):
            term = own[count] = terms[draw, unit]
            count += np.uintp(term < bound)
            work[draw] = np.inf if term < bound else term
            if count == len(own):
                lower = _select(own, size - 1)
                rest[unit] = rest[unit] * exp(lower - bound) + _sum_of_ratios(lower, own[size:])
                count, bound = np.uintp(size), lower
        rest[unit] += _sum_of_ratios(bound, work)
        counts[unit], bounds[unit] = count, bound


@step
def _sum_of_ratios(bound: float, terms: np.ndarray) -> float:
    """It overwrites the terms."""
    use_wide_vectors()
    for i in range(len(terms)):
        terms[i] = exp(bound - terms[i])
    return total(terms)


@step
def _select(values: np.ndarray, rank: int) -> float:
    """Partition around the value of a rank, without a branch that depends on the values."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, values[rank] = values[rank], values[high]
        smaller = np.uintp(low)
        for i in range(np.uintp(low), np.uintp(high)):
            value = values[i]
            values[i], values[smaller] = values[smaller], value
            smaller += np.uintp(value < pivot)
        values[high], values[smaller] = values[smaller], pivot
        at = int(np.intp(smaller))
        low, high = at + 1 if at <= rank else low, at - 1 if at >= rank else high
    return values[rank]
