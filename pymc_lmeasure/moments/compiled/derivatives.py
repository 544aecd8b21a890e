"""Derivatives of the compiled log-likelihood: its steps in reverse, over the same work space."""

from __future__ import annotations

import numpy as np

from pymc_lmeasure._graph.elementary import exp, log1p, total
from pymc_lmeasure._graph.jit import compiled, step, use_wide_vectors
from pymc_lmeasure.moments.compiled.likelihood import (
    BACK,
    BASE,
    CLUSTERED,
    COUNT,
    CUMHAZ,
    CURED_BY_LOGIT,
    EVENT,
    EXPOSED,
    EXPOSURE,
    EXTREME,
    INNER,
    LOG_ROOT_2PI,
    LOGISTIC,
    OUTER,
    PIECEWISE,
    PLAIN,
    RATIO,
    SHARE,
    SLOPE,
    SPARE,
    STARTED,
    THETA,
    TIME,
    TINY,
    Form,
    Parameters,
    Z,
    forward,
    index_at,
    read_outcome_rows,
    spread,
)


@compiled
def derivatives(
    form: Form,
    cuts: np.ndarray,
    clusters: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    parameters: Parameters,
    space: tuple[np.ndarray, ...],
    weights: np.ndarray,
    results: Parameters,
) -> None:
    """Of the sum, by each parameter. ``results`` start at 0, and have every problem and point."""
    work, intervals, table, _ = space
    for problem in range(results[0].shape[0]):
        n_units = read_outcome_rows(form, cuts, clusters, left, right, problem, work, intervals)
        for point in range(results[0].shape[1]):
            forward(form, cuts, clusters, parameters, problem, point, work, intervals, table)
            by_outer = results[4][problem, point]
            _back_through_outermost(form[4], clusters, n_units, weights, work, by_outer)
            for i in range(len(intervals) if len(weights) else 0):  # all that follows is linear
                weight = weights[clusters[i] if len(clusters) else i]
                work[BACK, i] = work[BACK, i] * weight if weight > 0 else 0.0
                work[SHARE, i] = work[EVENT, i] * weight
            if not len(weights):
                spread(work[EVENT], work[SHARE])
            _back_through_ratios(form, work, results[2][problem, point], results[3][problem, point])
            first = results[0][problem, point]
            if form[0] == PIECEWISE:
                _back_to_hazards(
                    cuts,
                    parameters[0][index_at(parameters[0], problem, point)],
                    work,
                    intervals,
                    first,
                )
            else:
                _back_to_family(form[0], work, first, results[1][problem, point])


@step
def _gather(rows: np.ndarray, values: np.ndarray) -> None:
    """The reverse of ``spread``, for derivatives."""
    if len(values) == 1:
        values[0] = total(rows)
    else:
        spread(rows, values)


@step
def _back_through_outermost(
    kind: int,
    clusters: np.ndarray,
    n_units: int,
    weights: np.ndarray,
    work: np.ndarray,
    by_outer: np.ndarray,
) -> None:
    """Leaves the derivative by each row's cumulative hazard. That by its log hazard is its flag."""
    use_wide_vectors()
    back, spare, outer, event = work[BACK], work[SPARE], work[OUTER], work[EVENT]
    if kind == CLUSTERED:
        variance, count, exposure = outer[0], work[COUNT], work[EXPOSURE]
        for i in range(n_units):
            spare[i] = -(1 + count[i] * variance) / (1 + variance * exposure[i])
            back[i] = (log1p(variance * exposure[i]) / variance + spare[i] * exposure[i]) / variance
        for i in range(n_units):
            for earlier in range(1, int(count[i])):
                back[i] += earlier / (1 + earlier * variance)
            by_outer[0] += back[i] * (weights[i] if len(weights) else 1.0)
        for i in range(len(back)):
            back[i] = spare[clusters[i]]
    elif kind == EXPOSED:  # the caller has put it in the place of the frailty's parameter
        spread(outer, back)
    elif kind != PLAIN:
        cumhaz = work[CUMHAZ]
        for i in range(len(back) if kind == CURED_BY_LOGIT else 0):
            outer[i] = 1 / (1 + exp(-outer[i]))
        for i in range(len(back)):
            cured, survival = outer[i], exp(-cumhaz[i])
            share = TINY + (1 - cured if event[i] > 0 else cured + (1 - cured) * survival)
            back[i] = -1.0 if event[i] > 0 else (cured - 1) * survival / share
            spare[i] = (-1.0 if event[i] > 0 else 1 - survival) / share
        for i in range(len(back) if kind == CURED_BY_LOGIT else 0):
            spare[i] *= outer[i] * (1 - outer[i])
        for i in range(len(weights)):
            spare[i] *= weights[i]
        _gather(spare, by_outer)
    else:
        for i in range(len(back)):
            back[i] = -1.0


@step
def _back_through_ratios(
    form: Form, work: np.ndarray, by_ratio: np.ndarray, by_theta: np.ndarray
) -> None:
    use_wide_vectors()
    back, spare, event = work[BACK], work[SPARE], work[SHARE]
    if form[3]:
        cumhaz, theta, inner = work[CUMHAZ], work[THETA], work[INNER]
        for i in range(len(back)):
            spare[i] = back[i] * cumhaz[i] + event[i]
            back[i] = back[i] * theta[i] * exp(-inner[i]) - event[i]
        _gather(spare, by_theta)
    if form[2]:
        ratio, base = work[RATIO], work[BASE]
        for i in range(len(back)):
            back[i] *= ratio[i]
            spare[i] = back[i] * base[i] + event[i]
        _gather(spare, by_ratio)


@step
def _back_to_family(
    family: int, work: np.ndarray, by_location: np.ndarray, by_scale: np.ndarray
) -> None:
    use_wide_vectors()
    back, spare, event, started = work[BACK], work[SPARE], work[SHARE], work[STARTED]
    z, slope, cumhaz = work[Z], work[SLOPE], work[BASE]
    if len(by_scale) == 1:
        spread(slope[:1], slope)
    if family == EXTREME:
        for i in range(len(z)):
            back[i] = back[i] * cumhaz[i] + event[i]
    elif family == LOGISTIC:
        for i in range(len(z)):
            hazard = exp(z[i] - cumhaz[i]) * started[i]
            back[i] = back[i] * hazard + event[i] * (1 - hazard)
    else:
        for i in range(len(z)):
            hazard = exp(cumhaz[i] - z[i] * z[i] / 2 - LOG_ROOT_2PI) * started[i]
            back[i] = back[i] * hazard + event[i] * (hazard - z[i])
    for i in range(len(z)):
        spare[i] = -(back[i] * z[i] + event[i]) * slope[i]
        back[i] *= -slope[i]
    _gather(back, by_location)
    _gather(spare, by_scale)


@step
def _back_to_hazards(
    cuts: np.ndarray, hazards: np.ndarray, work: np.ndarray, intervals: np.ndarray, by: np.ndarray
) -> None:
    back, time, event, size = work[BACK], work[TIME], work[SHARE], len(cuts) + 1
    for i in range(len(time)):
        first, start = (0 if len(hazards) == size else i * size), 0.0
        for j in range(intervals[i]):
            by[first + j] += back[i] * (cuts[j] - start)
            start = cuts[j]
        own = first + intervals[i]
        by[own] += back[i] * (time[i] - start) + event[i] / max(hazards[own], TINY)
