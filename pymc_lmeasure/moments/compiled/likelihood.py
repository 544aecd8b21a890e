"""The log-likelihood of exact and right-censored rows, in one pass.

It covers every law of the form: a family, times a hazard ratio, perhaps as a promotion time
with a second ratio, perhaps under a cured share or a gamma frailty. For a log-normal
frailty it stops at the sums by cluster, so that no other model waits for that integral to compile.
"""

from __future__ import annotations

import numpy as np

from pymc_lmeasure._graph.elementary import (
    exp,
    expm1,
    log,
    log1p,
    log_product,
    normal_cumhaz,
    softplus,
    total,
)
from pymc_lmeasure._graph.jit import compiled, inlined, step, use_wide_vectors

EXTREME, LOGISTIC, NORMAL, PIECEWISE = range(4)
ERRORS = ("extreme", "logistic", "normal")  # of a location-scale law, in the same order
PLAIN, CURED, CURED_BY_LOGIT, CLUSTERED, EXPOSED = range(5)

# The form is (family, whether on log time, has a ratio, is a promotion time, outermost step).
Form = tuple[int, int, int, int, int]
# The parameters are location (or the hazards, flattened), scale, log ratio, log theta, and the
# cured share, its logit or the frailty variance. Each is (problem, point, row), or broadcasts.
Parameters = tuple[np.ndarray, ...]

# Not imported from the laws, since Numba's cache would miss a change there.
TINY = 1e-300
LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)

# Rows of the work space: the data, then each stage of the cumulative hazard, then the rest.
TIME, Y, EVENT, STARTED, Z, SLOPE, BASE, RATIO, INNER, THETA, CUMHAZ = range(11)
LOG_HAZARD, OUTER, TERM, BACK, SPARE, COUNT, EXPOSURE, SHARE, _WORK_ROWS = range(11, 20)


def work_space(n_rows: int, n_cuts: int) -> tuple[np.ndarray, ...]:
    table = np.empty((2, max(n_rows, n_cuts) + 1))
    intervals, censored = np.empty((2, n_rows), np.intp)
    return np.empty((_WORK_ROWS, n_rows)), intervals, table, censored


@compiled
def log_likelihood(
    form: Form,
    cuts: np.ndarray,
    clusters: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    parameters: Parameters,
    space: tuple[np.ndarray, ...],
    result: np.ndarray,
) -> None:
    """``result`` is (problem, point, unit), or has one unit for the sum of them all.

    If ``EXPOSED``, it gets the clusters' log hazards, then their counts, then their exposures.
    """
    use_wide_vectors()
    work, intervals, table, censored = space
    is_cured, share = form[4] in (CURED, CURED_BY_LOGIT), work[SHARE]
    for problem in range(result.shape[0]):
        n_units = read_outcome_rows(form, cuts, clusters, left, right, problem, work, intervals)
        terms, n_censored = work[TERM, :n_units], 0
        for i in range(len(censored)):
            censored[n_censored] = i
            n_censored += work[EVENT, i] == 0
        for point in range(result.shape[1]):
            forward(form, cuts, clusters, parameters, problem, point, work, intervals, table)
            if is_cured:
                _cured_terms(form[4] == CURED_BY_LOGIT, censored[:n_censored], work)
            elif form[4] == PLAIN:
                _plain_terms(work)
            if form[4] == EXPOSED:
                for k, row in enumerate((TERM, COUNT, EXPOSURE)):
                    spread(work[row], result[problem, point, k * n_units : (k + 1) * n_units])
            elif result.shape[2] == 1:
                result[problem, point, 0] = total(terms) + (log_product(share) if is_cured else 0)
            else:
                for i in range(n_units if is_cured else 0):
                    terms[i] += log(share[i])
                spread(terms, result[problem, point])


@step
def index_at(values: np.ndarray, problem: int, point: int) -> tuple[int, int]:
    return min(problem, values.shape[0] - 1), min(point, values.shape[1] - 1)


@step
def spread(values: np.ndarray, rows: np.ndarray) -> None:
    if len(values) == 1:
        value = values[0]
        for i in range(len(rows)):
            rows[i] = value
    else:
        for i in range(len(rows)):
            rows[i] = values[i]


@inlined
def by_row(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The values themselves if each row has one, which saves a copy."""
    if len(values) > 1:
        return values
    spread(values, rows)
    return rows


@step
def read_outcome_rows(
    form: Form,
    cuts: np.ndarray,
    clusters: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    problem: int,
    work: np.ndarray,
    intervals: np.ndarray,
) -> int:
    """Prepare one problem's outcome, and count its units."""
    times, ends = left[min(problem, len(left) - 1)], right[min(problem, len(right) - 1)]
    for i in range(len(times)):
        time = work[TIME, i] = max(times[i], 0.0)
        started = times[i] > (0.0 if form[1] else -np.inf)
        work[Y, i] = log(max(time, TINY)) if form[1] else (times[i] if started else 0.0)
        work[EVENT, i], work[STARTED, i], work[COUNT, i] = times[i] == ends[i], started, 0.0
        intervals[i] = 0
        for cut in cuts:
            intervals[i] += time > cut
    if form[4] < CLUSTERED:
        return len(times)
    n_units = 0
    for i in range(len(times)):
        work[COUNT, clusters[i]] += work[EVENT, i]
        n_units = max(n_units, clusters[i] + 1)
    return n_units


@step
def forward(
    form: Form,
    cuts: np.ndarray,
    clusters: np.ndarray,
    parameters: Parameters,
    problem: int,
    point: int,
    work: np.ndarray,
    intervals: np.ndarray,
    table: np.ndarray,
) -> None:
    use_wide_vectors()
    first = parameters[0][index_at(parameters[0], problem, point)]
    if form[0] == PIECEWISE:
        _piecewise(cuts, first, work, intervals, table)
    else:
        _family(
            form[0], form[1], first, parameters[1][index_at(parameters[1], problem, point)], work
        )
    cumhaz, log_hazard, inner = work[CUMHAZ], work[LOG_HAZARD], work[INNER]
    spread(work[BASE], cumhaz)
    if form[2]:
        _multiply(
            parameters[2][index_at(parameters[2], problem, point)], work[RATIO], cumhaz, log_hazard
        )
    if form[3]:
        for i in range(len(cumhaz)):
            inner[i] = cumhaz[i]
            log_hazard[i] -= cumhaz[i]
            cumhaz[i] = -expm1(-cumhaz[i])
        _multiply(
            parameters[3][index_at(parameters[3], problem, point)], work[THETA], cumhaz, log_hazard
        )
    spread(parameters[4][index_at(parameters[4], problem, point)], work[OUTER])
    if form[4] == CLUSTERED:
        _clustered(clusters, work[OUTER, 0], work, table[0])
    elif form[4] == EXPOSED:
        _sum_by_cluster(clusters, work)


@step
def _plain_terms(work: np.ndarray) -> None:
    use_wide_vectors()
    event, terms, cumhaz, log_hazard = work[EVENT], work[TERM], work[CUMHAZ], work[LOG_HAZARD]
    for i in range(len(terms)):
        own = log_hazard[i]
        terms[i] = (own if event[i] > 0 else 0.0) - cumhaz[i]


@step
def _cured_terms(by_logit: bool, censored: np.ndarray, work: np.ndarray) -> None:
    """Each term still lacks the log of its ``SHARE``. Only censored rows need their survival."""
    use_wide_vectors()
    event, terms, cumhaz, log_hazard = work[EVENT], work[TERM], work[CUMHAZ], work[LOG_HAZARD]
    outer, share, packed = work[OUTER], work[SHARE], work[SPARE]
    for k in range(len(censored)):
        packed[k] = cumhaz[np.uintp(censored[k])]
    for k in range(len(censored)):
        packed[k] = exp(-packed[k])
    for i in range(len(terms)):
        own = log_hazard[i] - cumhaz[i]
        terms[i], share[i] = own if event[i] > 0 else 0.0, 1.0
    for k in range(len(censored)):
        share[np.uintp(censored[k])] = packed[k]
    if by_logit:
        for i in range(len(terms)):
            odds = exp(min(outer[i], 700.0))
            share[i] = (share[i] + (0.0 if event[i] > 0 else odds + TINY)) / (1 + odds)
    else:
        for i in range(len(terms)):
            cured = outer[i]
            value = (1 - cured) * share[i] + (TINY if event[i] > 0 else cured) + TINY
            share[i] = value if (cured >= 0) & (cured <= 1) else np.nan


@step
def _family(
    family: int, log_time: int, location: np.ndarray, scale: np.ndarray, work: np.ndarray
) -> None:
    use_wide_vectors()
    y, z, slope, started = work[Y], work[Z], work[SLOPE], work[STARTED]
    cumhaz, log_hazard = work[BASE], work[LOG_HAZARD]
    for i in range(len(scale)):
        slope[i] = 1 / scale[i] if scale[i] > 0 else np.nan
        log_hazard[i] = log(slope[i])
    own = by_row(location, work[SPARE])
    if len(scale) == 1:
        shared, log_shared = slope[0], log_hazard[0]
        for i in range(len(z)):
            value = (y[i] - own[i]) * shared
            z[i], log_hazard[i] = value, log_shared + value - log_time * y[i]
    else:
        for i in range(len(z)):
            z[i] = (y[i] - own[i]) * slope[i]
            log_hazard[i] += z[i] - log_time * y[i]
    if family == EXTREME:
        for i in range(len(z)):
            cumhaz[i] = exp(z[i]) * started[i]
    elif family == LOGISTIC:
        for i in range(len(z)):
            value = softplus(z[i])
            cumhaz[i] = value * started[i]
            log_hazard[i] -= value
    else:
        for i in range(len(z)):
            value = normal_cumhaz(z[i])
            cumhaz[i] = value * started[i]
            log_hazard[i] += value - z[i] * (1 + z[i] / 2) - LOG_ROOT_2PI


@step
def _piecewise(
    cuts: np.ndarray,
    hazards: np.ndarray,
    work: np.ndarray,
    intervals: np.ndarray,
    table: np.ndarray,
) -> None:
    """Within an interval the cumulative hazard is an offset plus the rate times the time."""
    time, cumhaz, log_hazard = work[TIME], work[BASE], work[LOG_HAZARD]
    size, offsets, logs = len(cuts) + 1, table[0], table[1]
    negative = False
    for j in range(len(hazards)):
        negative |= hazards[j] < 0
    offsets[0] = np.nan if negative else 0.0
    if len(hazards) == size:
        for j in range(size - 1):
            offsets[j + 1] = offsets[j] + (hazards[j] - hazards[j + 1]) * cuts[j]
        for j in range(size):
            logs[j] = log(max(hazards[j], TINY))
        for i in range(len(time)):
            own = np.uintp(intervals[i])
            cumhaz[i], log_hazard[i] = offsets[own] + hazards[own] * time[i], logs[own]
        return
    for i in range(len(time)):
        offset, first = offsets[0], i * size
        for j in range(intervals[i]):
            offset += (hazards[first + j] - hazards[first + j + 1]) * cuts[j]
        log_hazard[i] = hazards[first + intervals[i]]
        cumhaz[i] = offset + log_hazard[i] * time[i]
    for i in range(len(time)):
        log_hazard[i] = log(max(log_hazard[i], TINY))


@step
def _multiply(
    log_ratio: np.ndarray, ratio: np.ndarray, cumhaz: np.ndarray, log_hazard: np.ndarray
) -> None:
    use_wide_vectors()
    spread(log_ratio, ratio)
    for i in range(len(ratio)):
        log_hazard[i] += ratio[i]
        ratio[i] = exp(ratio[i])
        cumhaz[i] *= ratio[i]


@step
def _sum_by_cluster(clusters: np.ndarray, work: np.ndarray) -> int:
    """The events' log hazards and all the cumulative hazards. It counts the clusters."""
    use_wide_vectors()
    terms, exposure = work[TERM], work[EXPOSURE]
    cumhaz, log_hazard, event = work[CUMHAZ], work[LOG_HAZARD], work[EVENT]
    for i in range(len(terms)):
        terms[i] = exposure[i] = 0.0
    n_units = 0
    for i in range(len(terms)):
        unit, own = np.uintp(clusters[i]), log_hazard[i]
        exposure[unit] += cumhaz[i]
        terms[unit] += own if event[i] > 0 else 0.0
        n_units = max(n_units, clusters[i] + 1)
    return n_units


@step
def _clustered(clusters: np.ndarray, variance: float, work: np.ndarray, rising: np.ndarray) -> None:
    use_wide_vectors()
    terms, exposure, count = work[TERM], work[EXPOSURE], work[COUNT]
    n_units, known, rising[0] = _sum_by_cluster(clusters, work), 0, 0.0 if variance > 0 else np.nan
    for i in range(n_units):
        while known < count[i]:
            rising[known + 1], known = rising[known] + log1p(known * variance), known + 1
        terms[i] += rising[int(count[i])]
    for i in range(n_units):
        terms[i] -= (1 / variance + count[i]) * log1p(variance * exposure[i])
