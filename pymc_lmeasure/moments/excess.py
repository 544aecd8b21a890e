"""Integrals of survival under an excess hazard.

Net survival is smooth but differs between draws, and the population's bends at each row's
birthdays but is the same in all. So the first is interpolated on panels in log time, the second is
integrated exactly against the interpolating polynomials, and a matrix product joins them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from pymc_lmeasure.data.life_table import LifeTable
from pymc_lmeasure.data.scales import Transform
from pymc_lmeasure.laws.backend import NUMPY, Array
from pymc_lmeasure.laws.excess import Excess, GeneralPopulation
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import cumhaz_from_start
from pymc_lmeasure.moments.compiled.population import GONE, SIZE, legendre_moments
from pymc_lmeasure.moments.partial import PartialMoments
from pymc_lmeasure.moments.row_grid import DistinctRows, RowGrid, row_grids

Factors = Callable[[np.ndarray], np.ndarray]  # from times, to smooth functions along a first axis

_X, _ = legendre.leggauss(SIZE)
_TO_SERIES = np.linalg.inv(legendre.legvander(_X, SIZE - 1))
_TOLERANCE = 1e-5  # for a polynomial's last terms, which exceed an integral's error 100 times
_FIRST_EDGES = np.array([-40, -25, -14, -8, -4.5, -2.5, -1, 0])  # about the last time, in logs
_NEGLECTED = 1e-9  # of the integrand, before the first edge
_STEP = 1e-5  # for the slope of a transform
_ROW_NODES = 10, 16, 24, 40
_MOST_PANELS, _NARROWEST, _EARLIEST = 400, 1e-4, -690.0


def survival_integrals(
    law: Excess, limits: np.ndarray, factors: Factors, of_deaths: bool = False
) -> np.ndarray:
    """As (span, factor, draw, row): over log time, of each factor times the survival function.

    ``limits`` are (time, row) and ascend, and survival is given the first. ``of_deaths`` puts
    the population's hazard in too.
    """
    limits = np.minimum(limits, limits[0] + _lifespan(law.population))
    edges = _first_edges(law.base, limits, factors)
    for grid in (*row_grids(law.base, _ROW_NODES), None):
        edges, values, scales = _settled(
            law.base if grid is None else grid.law, edges, limits, factors
        )
        if grid is None or np.all(grid.error(values) <= _TOLERANCE * scales.min(axis=2)[:, None]):
            break
    at_nodes = factors(np.exp(_nodes(edges)))
    ratios, shares = _ratio_nodes(law.population.ratio)
    results = []
    for span in zip(limits, limits[1:]):
        low, high = np.log(span[0].min()), np.log(span[1].max())
        used = slice(max(np.searchsorted(edges, low, "right") - 1, 0), np.searchsorted(edges, high))
        own = edges[used.start : used.stop + 1]
        weights = _weights(replace(law.population, ratio=ratios), limits[0], span, own, of_deaths)
        weights = weights[:, None] * at_nodes[:, None, used]
        results.append(sum(x * _joined(values[used], y, grid) for x, y in zip(shares, weights)))
    if not limits[0].any():
        return np.array(results)
    return np.array(results) * NUMPY.exp(cumhaz_from_start(law.base, limits[:1]))


def excess_moments(law: Excess, low: Array, high: Array, g: Transform) -> PartialMoments:
    """By parts, of the times in (low, high]."""
    limits = np.array(np.broadcast_arrays(np.atleast_1d(np.maximum(low, 0.0)), high), float)
    limits[1] = np.minimum(limits[1], limits[0] + _lifespan(law.population))
    start = cumhaz_from_start(law, limits[:1])
    gap = law.cumhaz(limits[1:]) - start
    # With no first time, it is where the integrals start; what went before is next to nothing.
    limits[0] = np.maximum(limits[0], np.exp(_first_edges(law.base, limits, None)[0]))
    (first, last), center = g(limits), float(g(np.median(limits[1])))

    def factors(t: np.ndarray) -> np.ndarray:
        slope = (
            np.ones_like(t)
            if g.name == "log"
            else (g(t + t * _STEP) - g(t - t * _STEP)) / (2 * _STEP)
        )
        return np.array([slope, 2 * slope * (g(t) - center)])

    [(one, two)] = survival_integrals(law, limits, factors)
    left, mass, first, last = NUMPY.exp(-gap), -NUMPY.expm1(-gap), first - center, last - center
    mean = ((first - last * left + one) / mass).clip(first, last)
    variance = ((first**2 - last**2 * left + two) / mass - mean**2).clip(0, (last - first) ** 2 / 4)
    piece = PartialMoments(NUMPY.log(mass) - start, center + mean, variance)
    return piece.where((mass > 0) & (start < 700))


def _lifespan(population: GeneralPopulation) -> float:
    """A time that nobody outlasts."""
    hazards = population.table._hazards * np.min(population.ratio).clip(max=1)
    years = hazards.shape[1] + GONE / max(hazards[:, -1].min(), 1e-100)
    return 2 ** np.ceil(np.log2(years)) * population.per_year  # the same for most draws


def _first_edges(base: Law, limits: np.ndarray, factors: Factors | None) -> np.ndarray:
    """With no factors, they begin where hardly anybody has died; else where those vanish."""
    is_used = limits[1:] > limits[0]
    if not is_used.any():
        return np.array([0.0, 1.0])
    top, earliest = np.log(limits.max()), np.log(limits[1:][is_used].min())
    bottom = np.log(limits[0].min())
    if bottom == -np.inf:
        bottom = np.floor(min(earliest, top - 5)) - 18
        while factors is None and bottom > _EARLIEST:
            early, late = base.cumhaz(np.exp([bottom, earliest])[:, None, None])
            if np.all(early <= _NEGLECTED * late.clip(1e-3, 1)):
                break
            bottom = max(bottom - max(top - bottom, 20) // 2, _EARLIEST)
    edges = np.r_[top + _FIRST_EDGES, np.log(base.kinks)]
    return np.union1d([bottom], edges[(edges > bottom) & (edges <= top)])


def _nodes(edges: np.ndarray) -> np.ndarray:
    return edges[:-1, None] + np.diff(edges)[:, None] * (1 + _X) / 2


def _settled(
    base: Law, edges: np.ndarray, limits: np.ndarray, factors: Factors
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges that do; survival as (panel, node, draw, row); and each panel's scale of errors."""
    starts, panels = np.sort(limits[0]), dict[tuple[float, float], tuple[np.ndarray, ...]]()
    largest = np.abs(factors(np.exp(_nodes(edges)))).max(axis=(1, 2))

    def panel(low: float, high: float) -> tuple[np.ndarray, ...]:
        t = np.exp(_nodes(np.array([low, high]))[0])
        latest = max(starts[max(np.searchsorted(starts, np.exp(high)) - 1, 0)], 1e-300)
        values = NUMPY.exp(-base.cumhaz(np.append(t, latest)[:, None, None]))
        values, scale = values[:-1], values[-1].clip(1e-290)
        error = np.abs(np.tensordot(_TO_SERIES[-2:], values, 1)).sum(axis=0) / scale
        rough = np.abs(factors(t) @ _TO_SERIES[-2:].T).sum(axis=1) > _TOLERANCE * largest
        return values, scale, ((error > _TOLERANCE).any() | rough.any()) & (high - low > _NARROWEST)

    while len(edges) <= _MOST_PANELS:
        panels = {ends: panels.get(ends) or panel(*ends) for ends in zip(edges, edges[1:])}
        values, scales, are_rough = zip(*panels.values())
        if not any(are_rough):
            return edges, np.array(values), np.array(scales)
        edges = np.union1d(edges, ((edges[:-1] + edges[1:]) / 2)[list(are_rough)])
    raise ValueError("its net survival is too rough to integrate. Check the fit's outlying draws.")


def _ratio_nodes(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ratios as (node, row), and as (node, draw, row) the shares that interpolate each draw's."""
    logs = np.log(ratio)
    middle, half = (logs.max(axis=0) + logs.min(axis=0)) / 2, np.ptp(logs, axis=0).max() / 2
    if half == 0:
        return ratio[:1], np.ones((1, 1, 1))
    # exp(-exp(y)) is bounded within pi / 2 of the real line, which sets the rate of convergence.
    nodes = chebyshev.chebpts1(int(16 / np.arcsinh(np.pi / 2 / half)) + 2)
    series = chebyshev.chebvander((logs - middle) / half, len(nodes) - 1)
    shares = series @ np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    return np.exp(middle + half * nodes[:, None]), np.moveaxis(shares, -1, 0)


def _weights(
    population: GeneralPopulation,
    start: np.ndarray,
    span: tuple[np.ndarray, np.ndarray],
    edges: np.ndarray,
    of_deaths: bool,
) -> np.ndarray:
    """As (ratio, row, panel, node)."""
    before, first = (population.cumhaz(x[None]) for x in (start, span[0]))
    columns = np.broadcast_arrays(*population.parameters, *span, first - before)
    people = np.stack(columns, axis=-1, dtype=float).tobytes()
    found = _by_person(population.table, population.per_year, people, edges.tobytes(), of_deaths)
    return found.reshape(*columns[0].shape, *found.shape[1:])


@lru_cache(maxsize=12)  # the next chunk of draws asks the same
def _by_person(
    table: LifeTable, per_year: float, people: bytes, edges: bytes, of_deaths: bool
) -> np.ndarray:
    distinct, places = np.unique(np.frombuffer(people, "V48"), return_inverse=True)
    ends = np.frombuffer(edges)
    moments = np.zeros((len(distinct), max(len(ends) - 1, 0), SIZE))
    if len(ends) > 1:
        own = distinct.view(float).reshape(-1, 6)
        legendre_moments(table._hazards, own, per_year, ends, of_deaths, moments)
    return (moments @ _TO_SERIES)[places]


def _joined(values: np.ndarray, weights: np.ndarray, grid: RowGrid | None) -> np.ndarray:
    """As (factor, draw, row), from (panel, node, draw, column) and (factor, row, panel, node)."""
    size, (n_draws, n_columns) = values.shape[0] * SIZE, values.shape[2:]
    values, weights = (
        values.reshape(size, n_draws, n_columns),
        weights.reshape(*weights.shape[:2], size),
    )
    if grid is None and n_columns > 1 and weights.shape[1] > 1:
        return np.einsum("ndr,frn->fdr", values, weights)
    if isinstance(grid, DistinctRows) and weights.shape[1] > 1:
        result = np.empty((len(weights), n_draws, weights.shape[1]))
        for column in range(n_columns):
            rows = grid.position == column
            result[:, :, rows] = np.ascontiguousarray(values[:, :, column]).T @ weights[:, rows].mT
        return result
    products = values.reshape(size, n_draws * n_columns).T @ weights.mT
    products = products.reshape(len(weights), n_draws, n_columns, -1)
    if grid is None:
        return products.reshape(len(weights), n_draws, -1)
    return grid.picked(products)
