"""Each subject's two log-likelihood terms and their derivatives, compiled.

As a PyTensor graph this algebra took longer than the integrals, and most of a minute to compile.
A row of ``rows`` holds the three entries of ``Trajectory.factor``, the precision of a measurement,
the log hazard ratios of value and slope, that of the covariates, and then the mean's coefficients.
A subject has one for each cause. A row of ``sums`` holds the fields of ``VisitSums``, end to end.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_lmeasure._graph.jit import compiled, digest_of, inlined, step
from pymc_lmeasure.laws import joint_passes, marker
from pymc_lmeasure.laws.joint_passes import MOST_NODES, Work, log_survival, polynomial_at
from pymc_lmeasure.laws.marker import standardized

MEAN = 7  # where its coefficients begin
_standardized = inlined(standardized)


@inlined
def _residual(row: np.ndarray, sums: np.ndarray, power: int) -> float:
    size = len(row) - MEAN
    total = sums[2 * size - 1 + power]
    for j in range(size):
        total -= row[MEAN + j] * sums[j + power]
    return total


@inlined
def _solved(row: np.ndarray, sums: np.ndarray) -> tuple[float, ...]:
    first, second = _residual(row, sums, 0), _residual(row, sums, 1)
    found = _standardized(row[0], row[1], row[2], row[3], sums[0], sums[1], sums[2], first, second)
    return (*found, first, second)


@inlined
def _pull_back(
    row: np.ndarray,
    sums: np.ndarray,
    solved: tuple[float, ...],
    pulls: tuple[float, ...],
    by_row: np.ndarray,
) -> None:
    """From derivatives in the results of ``standardized`` to those in a row."""
    own, shared, slope_sd, precision = row[0], row[1], row[2], row[3]
    of_z, across, of_x, z, x, first, second = solved
    by_of_z, by_across, by_of_x, by_z, by_x = pulls
    count, times, squares = precision * sums[0], precision * sums[1], precision * sums[2]
    along, by_score = shared * count + slope_sd * times, by_x / of_x
    by_square = (by_of_x - by_score * x) / (2 * of_x)
    by_z, by_across = by_z - by_score * across, by_across - by_score * z - 2 * by_square * across
    by_z, by_across = by_z / of_z, by_across / of_z
    by_of_z = (by_of_z - by_z * z - by_across * across) / of_z
    by_first, by_second = by_score * shared + by_z * own, by_score * slope_sd
    by_row[0] = by_z * precision * first + by_across * along + by_of_z * own * count
    by_row[1] = by_score * precision * first + 2 * by_square * along + by_across * own * count
    by_row[2] = by_score * precision * second + by_across * own * times
    by_row[2] += 2 * by_square * (shared * times + slope_sd * squares)
    by_count = by_square * shared**2 + by_across * own * shared + by_of_z * own**2 / 2
    by_times = (2 * by_square * shared + by_across * own) * slope_sd
    by_row[3] = by_count * sums[0] + by_times * sums[1] + by_square * slope_sd**2 * sums[2]
    by_row[3] += by_first * first + by_second * second
    for j in range(len(row) - MEAN):
        by_row[MEAN + j] = -precision * (by_first * sums[j] + by_second * sums[j + 1])


@step
def _marker_term(row: np.ndarray, sums: np.ndarray, by_row: np.ndarray) -> float:
    solved, size, precision = _solved(row, sums), len(row) - MEAN, row[3]
    of_z, _, of_x, z, x, _, _ = solved
    _pull_back(row, sums, solved, (-1 / of_z, 0.0, -1 / of_x, z, x), by_row)
    squares = sums[3 * size - 1]
    for j in range(size):
        residual = _residual(row, sums, j)
        squares -= row[MEAN + j] * (sums[2 * size - 1 + j] + residual)
        by_row[MEAN + j] += precision * residual
    by_row[3] += (sums[0] / precision - squares) / 2
    by_row[4] = by_row[5] = by_row[6] = 0.0
    constant = sums[0] * math.log(precision / (2 * math.pi))
    return (z**2 + x**2 - precision * squares + constant) / 2 - math.log(of_z * of_x)


@inlined
def _event_term(
    rows: np.ndarray,
    sums: np.ndarray,
    outcome: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    effort: float,
    with_slopes: bool,
    work: Work,
    by_weight: np.ndarray,
    by_rows: np.ndarray,
) -> float:
    """Less the baseline's log hazard. It follows ``Trajectory.effects`` and ``Joint.given``."""
    first, event_time, cause, low = rows[0], outcome[0], int(outcome[1]), int(outcome[2])
    solved, size = _solved(first, sums), len(first) - MEAN
    of_z, across, of_x, z, x, _, _ = solved
    own, slope_sd = first[0] / of_z, first[2] / of_x
    shared = (first[1] - own * across) / of_x
    path, links, by_links = work[0][4], work[0][5 : 5 + len(rows)], work[0][5 + len(rows) :]
    for j in range(size):
        path[j] = first[MEAN + j]
    path[0], path[1], path[size] = path[0] + own * z + shared * x, path[1] + slope_sd * x, 0.0
    for c in range(len(rows)):
        link, of_value, of_slope = links[c], rows[c, 4], rows[c, 5]
        link[0], link[2] = of_value * own, of_value * slope_sd
        link[1] = of_value * shared + of_slope * slope_sd
        for j in range(size):
            link[3 + j] = of_value * path[j] + of_slope * (j + 1) * path[j + 1]
        link[3] += rows[c, 6]

    # An event's hazard is exponential in the effects, so it only shifts their normal law.
    value = along_z = along_x = 0.0
    if cause >= 0:
        along_z, along_x = links[cause, 0], links[cause, 1] + links[cause, 2] * event_time
        value = polynomial_at(links[cause, : size + 3], event_time) + (along_z**2 + along_x**2) / 2
        for link in links:
            link[3] += along_z * link[0] + along_x * link[1]
            link[4] += along_x * link[2]
    t = times[low : int(outcome[3])]
    value += log_survival(
        t, weights, low, links, size + 3, effort, with_slopes, work, by_weight, by_links
    )
    if not with_slopes:
        return value
    if cause >= 0:
        by_z, by_x, power = along_z, along_x, 1.0
        for c in range(len(rows)):
            link, by_link = links[c], by_links[c]
            by_z += by_link[3] * link[0]
            by_x += by_link[3] * link[1] + by_link[4] * link[2]
            by_link[0] += by_link[3] * along_z
            by_link[1] += by_link[3] * along_x
            by_link[2] += by_link[4] * along_x
        by_link = by_links[cause]
        by_link[0], by_link[1] = by_link[0] + by_z, by_link[1] + by_x
        by_link[2] += by_x * event_time
        for j in range(size):
            by_link[3 + j], power = by_link[3 + j] + power, power * event_time

    for c in range(len(rows)):
        row, by_row, by_link = rows[c], by_rows[c], by_links[c]
        of_value, of_slope = row[4], row[5]
        by_spread, by_level, by_tilt = by_link[0], by_link[1], by_link[2]
        by_start, by_slope = of_value * by_link[3], of_value * by_link[4] + of_slope * by_link[3]
        by_shared = (of_value * by_level + by_start * x) / of_x
        by_own = (of_value * by_spread + by_start * z - by_shared * across) / of_z
        by_sd = (of_slope * by_level + of_value * by_tilt + by_slope * x) / of_x
        by_factor = -by_own * own, -by_shared * own, -by_shared * shared - by_sd * slope_sd
        by_scores = by_start * own, by_start * shared + by_slope * slope_sd
        _pull_back(row, sums, solved, by_factor + by_scores, by_row)
        by_row[0], by_row[1] = by_row[0] + by_own, by_row[1] + by_shared
        by_row[2] += by_sd
        by_row[4] = by_spread * own + by_level * shared + by_tilt * slope_sd
        by_row[5], by_row[6] = by_level * slope_sd, by_link[3]
        for j in range(size):
            by_row[4] += by_link[3 + j] * path[j]
            by_row[5] += by_link[3 + j] * (j + 1) * path[j + 1]
            by_row[MEAN + j] += of_value * by_link[3 + j] + of_slope * j * by_link[2 + j]
    return value


def work_space(outcomes: np.ndarray, n_causes: int, effort: float) -> Work:
    """Numba can compile it."""
    most, longest = int(MOST_NODES * effort) + 16, int((outcomes[..., 3] - outcomes[..., 2]).max())
    by_node, by_cause = np.zeros((5 + 2 * n_causes, most)), np.zeros((n_causes, 2, most))
    return by_node, by_cause, np.empty((n_causes, most + 3, longest)), np.empty(most * most)


def of_events(
    studies: np.ndarray,
    outcomes: np.ndarray,
    times: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    effort: float,
    with_slopes: bool,
    work: Work,
    values: np.ndarray,
    by_weight: np.ndarray,
    by_row: np.ndarray,
) -> None:
    """From ``weights`` on, the arrays run over draws first, and before it over the draws' studies.

    An outcome holds the time, the cause or -1, and where the subject's nodes in time begin and end.
    """
    for d, s in enumerate(studies):
        for i in range(rows.shape[1]):
            values[d, i] = _event_term(
                rows[d, i],
                sums[s, i],
                outcomes[s, i],
                times[s],
                weights[d],
                effort,
                with_slopes,
                work,
                by_weight[d],
                by_row[d, i],
            )


def of_markers(
    studies: np.ndarray,
    outcomes: np.ndarray,
    times: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    effort: float,
    with_slopes: bool,
    work: Work,
    values: np.ndarray,
    by_weight: np.ndarray,
    by_row: np.ndarray,
) -> None:
    """Called like ``of_events``, but apart from it, or a sampler would compile that twice."""
    for d, s in enumerate(studies):
        for i in range(rows.shape[1]):
            values[d, i] = _marker_term(rows[d, i, 0], sums[s, i], by_row[d, i, 0])


for _loop in of_events, of_markers:
    _loop.__qualname__ += f"_{digest_of(__file__, joint_passes.__file__, marker.__file__)}"
run_events, run_markers = compiled(of_events), compiled(of_markers)
