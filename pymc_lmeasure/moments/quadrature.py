"""Moments of any continuous law by adaptive quadrature, for all draws and rows at once.

The density alone is integrated, so a distribution needs no cdf. One pilot draw finds where
each row's mass lies, a fixed rule there settles nearly every element, and the elements whose
error estimate is too large are then bisected side by side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.laws.law import Law, take
from pymc_lmeasure.moments.partial import PartialMoments

# The error estimate is the size of the last Legendre coefficients. For a smooth density the
# true error is near its square; where the density jumps it is about a third of it.
_FIRST_TOLERANCE, _TOLERANCE = 1e-3, 1e-4
# Nodes of a panel: in the first pass, over a short span, and in a cell that is being bisected.
_FIRST_NODES, _SHORT_NODES, _NODES = 24, 6, 16
_MAX_BISECTIONS = 400  # a cell that needs more is reported, not trusted
EDGE = 340.0  # exp(x) ** 2 overflows just beyond
_BLOCK = 60_000  # density values per call, so that temporaries stay in cache

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class _AdaptiveRule:
    """Time is a function of x that spans the support; x = center + width * z / (1 - z^2)."""

    law: Law
    kind: str
    origin: Array
    span: Array
    center: Array = 0.0
    width: Array = 1.0
    reference: Array = 0.0

    def take(self, draws: Any, rows: Any) -> _AdaptiveRule:
        names = ("origin", "span", "center", "width", "reference")
        arrays = {name: take(getattr(self, name), draws, rows) for name in names}
        return replace(self, law=self.law.take(draws, rows), **arrays)

    def x_of_time(self, t: Array) -> Array:
        u = (t - self.origin) / self.span
        if self.kind == "line":
            return np.arcsinh(u)
        return np.log(u) if self.kind == "half-line" else np.log(u) - np.log1p(-u)

    def time_of_x(self, x: Array) -> tuple[Array, Array]:
        """The time, and the log of its slope."""
        if self.kind == "line":
            u, log_slope = np.sinh(x), np.log(np.cosh(x))
        elif self.kind == "half-line":
            u, log_slope = np.exp(x), x
        else:
            u = 1 / (1 + np.exp(-x))
            log_slope = 2 * np.log(u) - x
        return self.origin + self.span * u, log_slope + np.log(self.span)

    def z_of_x(self, x: Array) -> Array:
        y = (np.clip(x, -EDGE, EDGE) - self.center) / self.width
        return 2 * y / (1 + np.sqrt(1 + 4 * y**2))

    def x_of_z(self, z: Array) -> tuple[Array, Array]:
        rest = 1 - z**2
        return self.center + self.width * z / rest, self.width * (1 + z**2) / rest**2

    def panels(self, low: Array, high: Array, g: Function | None, n_nodes: int) -> np.ndarray:
        """Per panel: a log scale; the sums of f, f d and f d^2; the errors of f and f d^2.

        Here d is g(time) less the reference, or z itself if there is no g.
        """
        nodes, rule = _rule(n_nodes)
        half = (high - low) / 2
        z = low + half + half * nodes.reshape(-1, 1, 1, 1)
        x, slope = self.x_of_z(z)
        t, log_slope = self.time_of_x(x)
        f = self.law.logpdf(t) + (log_slope + np.log(slope * half))
        scale = f.max(axis=0)
        if not (scale < np.inf).all():
            f = np.where(f < np.inf, f, -np.inf)
            scale = f.max(axis=0)
        scale = np.maximum(scale, -1e300)
        f = np.subtract(f, scale, order="C")  # so that ``flat`` below is a view
        np.exp(f, out=f)
        d = z if g is None else g(t) - self.reference
        if not np.isfinite(d).all():
            d = np.where(np.isfinite(d), d, 0.0)
        flat = f.reshape(n_nodes, -1)
        zeroth = rule @ flat
        f *= d
        first = rule[0] @ flat
        f *= d
        second = rule @ flat
        errors = [np.abs(sums[1]) + np.abs(sums[2]) for sums in (zeroth, second)]
        return np.array([scale.ravel(), zeroth[0], first, second[0], *errors]).reshape(
            6, *scale.shape
        )


def integrate(
    law: Law, low: Array, high: Array, g: Function, near: Array, n_draws: int
) -> PartialMoments:
    """The piece of ``law`` in (low, high]; ``near`` is a plausible value for each row."""
    bottom, top = law.support()
    near = np.atleast_2d(near)
    if np.isfinite(bottom).all():
        bounded = np.isfinite(top).all()
        integral = _AdaptiveRule(law, "segment" if bounded else "half-line", bottom, 1.0)
        integral = replace(integral, span=top - bottom) if bounded else integral
    else:
        integral = _AdaptiveRule(law, "line", near, float(np.std(near)) or 1.0)
    x_low = np.atleast_2d(integral.x_of_time(np.clip(low, bottom, top)))
    x_high = np.atleast_2d(integral.x_of_time(np.clip(high, bottom, top)))
    occupied = x_low < x_high
    x_low, x_high = np.where(occupied, x_low, 0.0), np.where(occupied, x_high, 1e-3)
    shape = (n_draws, max(x_low.shape[1], law.n_rows))

    short = bool((x_high - x_low < 1).all()) and integral.kind != "line"
    if short:
        integral = replace(integral, center=(x_low + x_high) / 2, width=100.0)
    else:
        guess = np.nan_to_num(integral.x_of_time(near), posinf=0.0, neginf=0.0)
        guess = np.median(guess, keepdims=True) if shape[1] == 1 else guess
        integral = replace(integral, center=np.clip(guess, x_low, x_high))
        integral = _located(integral, x_low, x_high, shape[1])
    integral = replace(integral, reference=g(integral.time_of_x(integral.center)[0]))
    z_low, z_high = integral.z_of_x(x_low), integral.z_of_x(x_high)

    edges = _edges(z_low, z_high, 1 if short else 2)
    n_nodes = _SHORT_NODES if short else _FIRST_NODES
    totals = np.empty((5, *shape))
    step = max(1, _BLOCK // (n_nodes * (len(edges) - 1) * shape[1]))
    for start in range(0, n_draws, step):
        draws = slice(start, start + step)
        part = edges[:, draws] if edges.shape[1] > 1 else edges
        panels = integral.take(draws, slice(None)).panels(part[:-1], part[1:], g, n_nodes)
        # In a short interval the variance is negligible beside that of the whole.
        totals[:, draws] = _combine(panels, check_second=not short)[:5]
    doubtful = ~(totals[4] < _FIRST_TOLERANCE) & occupied
    if doubtful.any():
        _refine(totals, np.nonzero(doubtful), integral, z_low, z_high, g)

    scale, mass, first, second, error = totals
    log_mass, shift = scale + np.log(mass), first / mass
    variance = second / mass - shift**2
    unsettled = error > 10 * _FIRST_TOLERANCE
    for side, x in ((-1, x_low), (1, x_high)):
        if (side * x > EDGE).any():
            t, log_slope = integral.time_of_x(np.full((1, 1), side * EDGE))
            at_edge = law.logpdf(t) + log_slope + 2 * np.log(np.abs(g(t) - integral.reference))
            lost = (at_edge - scale - np.log(second) > -16) & (at_edge < np.inf)
            unsettled |= lost & (side * x > EDGE) & (integral.kind != "segment")
    piece = PartialMoments(
        log_mass, integral.reference + shift, np.where(unsettled, np.inf, variance)
    )
    return piece.where(occupied & (mass > 0))


def _located(integral: _AdaptiveRule, x_low: Array, x_high: Array, n_rows: int) -> _AdaptiveRule:
    """Center and scale the map on the mass of the first draw's law."""
    first, everything = slice(0, 1), slice(None)
    pilot = integral.take(first, everything)
    low, high = (pilot.z_of_x(take(x, first, everything)) for x in (x_low, x_high))
    totals = np.empty((5, 1, n_rows))
    _refine(totals, (np.zeros(n_rows, int), np.arange(n_rows)), pilot, low, high, None, 3e-2)
    mean = np.nan_to_num(totals[2] / totals[1])
    spread = np.sqrt(np.fmax(totals[3] / totals[1] - mean**2, 1e-18))
    center, slope = pilot.x_of_z(mean)
    return replace(integral, center=np.clip(center, x_low, x_high), width=5 * spread * slope)


def _refine(
    totals: np.ndarray,
    where: tuple[np.ndarray, ...],
    integral: _AdaptiveRule,
    z_low: Array,
    z_high: Array,
    g: Function | None,
    tolerance: float = _TOLERANCE,
) -> None:
    """Fill in some elements of ``totals``, bisecting each one's worst panel until it settles."""
    for start in range(0, len(where[0]), 4096):
        draws, rows = (index[start : start + 4096] for index in where)
        part = integral.take(draws, rows)
        ends = [np.broadcast_to(take(z, draws, rows), (1, len(rows))) for z in (z_low, z_high)]
        edges = _edges(ends[0], ends[1], 3)
        low, high = edges[:-1].copy(), edges[1:].copy()
        panels = part.panels(low, high, g, _NODES)
        for bisections in range(_MAX_BISECTIONS + 1):
            *sums, worst = _combine(panels)
            totals[:, draws, rows] = np.array(sums)[:, 0]
            active = np.flatnonzero(sums[4][0] > tolerance)
            if not len(active) or bisections == _MAX_BISECTIONS:
                break
            draws, rows, worst = draws[active], rows[active], worst[0, active]
            part = part.take(slice(None), active)
            low, high, panels = low[..., active], high[..., active], panels[..., active]
            each = np.arange(len(active))
            edges = _edges(low[worst, 0, each][None], high[worst, 0, each][None], 2)
            halves = part.panels(edges[:-1], edges[1:], g, _NODES)
            high[worst, 0, each], panels[:, worst, 0, each] = edges[1, 0], halves[:, 0, 0]
            low, high = np.concatenate([low, edges[1:2]]), np.concatenate([high, edges[2:]])
            panels = np.concatenate([panels, halves[:, 1:]], axis=1)


def _combine(panels: np.ndarray, check_second: bool = True) -> list[np.ndarray]:
    """A log scale, the three sums, the relative error, and the index of the worst panel."""
    if panels.shape[1] == 1 and not check_second:
        return [*panels[:4, 0], panels[4, 0] / np.maximum(panels[1, 0], 1e-300)]
    scale = panels[0].max(axis=0)
    scaled = panels[1:] * np.exp(panels[0] - scale)
    mass, first, second = scaled[:3].sum(axis=1)
    errors = np.maximum(scaled[3] / (mass + 1e-300), scaled[4] / (second + 1e-300))
    return [scale, mass, first, second, errors.sum(axis=0), errors.argmax(axis=0)]


def _edges(low: Array, high: Array, n_panels: int) -> np.ndarray:
    return low + (high - low) * np.linspace(0, 1, n_panels + 1)[:, None, None]


@cache
def _rule(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes; rows that give the integral and the last two coefficients."""
    nodes, weights = legendre.leggauss(n_nodes)
    degrees = np.array([0, n_nodes - 2, n_nodes - 1])
    polynomials = legendre.legvander(nodes, n_nodes - 1)[:, degrees].T
    return nodes, (2 * degrees[:, None] + 1) * polynomials * weights
