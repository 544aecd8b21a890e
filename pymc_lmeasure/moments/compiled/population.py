"""Integrals of a life table's survival against Legendre polynomials in log time."""

from __future__ import annotations

import numpy as np

from pymc_lmeasure._graph.elementary import exp, log
from pymc_lmeasure._graph.jit import compiled

SIZE = 12  # polynomials in a panel
GONE = 36.0  # a cumulative hazard that leaves nobody
_NODES, _WEIGHTS = (tuple(x / 2) for x in np.polynomial.legendre.leggauss(4))


@compiled
def legendre_moments(
    hazards: np.ndarray,
    people: np.ndarray,
    per_year: float,
    edges: np.ndarray,
    of_deaths: bool,
    results: np.ndarray,
) -> None:
    """Add to ``results``, which are (person, panel, degree).

    A person is an age, a group, a ratio, a first and a last time, and the cumulative hazard at the
    first. Each step ends at a birthday, so that the hazard within it is constant.
    """
    oldest = hazards.shape[1] - 1
    for i in range(len(people)):
        age, own, ratio = people[i, 0], hazards[int(people[i, 1])], people[i, 2]
        start, spent, end = people[i, 3], people[i, 5], min(log(people[i, 4]), edges[-1])
        x, panel, year = max(log(start), edges[0]), 0, min(int(age + start / per_year), oldest)
        while x < end and spent < GONE:
            while edges[panel + 1] <= x:
                panel += 1
            low, width, hazard = edges[panel], edges[panel + 1] - edges[panel], own[year]
            hazard *= ratio / per_year
            birthday = (year + 1 - age) * per_year if year < oldest else np.inf
            stop = min(end, edges[panel + 1], x + min(width / 4, 1.0), log(exp(x) + 1 / hazard))
            time = exp(stop)
            if birthday <= time:
                stop, time, year = max(log(birthday), x), birthday, year + 1
            sums = results[i, panel]
            for k in range(len(_NODES)):
                at = x + (stop - x) * (0.5 + _NODES[k])
                t, z = exp(at), 2 * (at - low) / width - 1
                value = _WEIGHTS[k] * (stop - x) * exp(-spent - hazard * (t - start))
                before, value = 0.0, value * hazard * t if of_deaths else value
                for n in range(SIZE):
                    sums[n] += value
                    before, value = value, ((2 * n + 1) * z * value - n * before) * (1 / (n + 1))
            x, start, spent = stop, time, spent + hazard * (time - start)
