"""Hazards that are cubic splines: M-splines in time, and Royston and Parmar's in log time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from math import factorial

import numpy as np
from scipy.interpolate import BSpline

from pymc_lmeasure.laws.backend import NUMPY, SYMBOLIC, TINY, Array, as_float, backend, inner
from pymc_lmeasure.laws.families import LocationScale
from pymc_lmeasure.laws.law import Law, parameter, static

ERRORS = {"hazard": "extreme", "odds": "logistic", "probit": "normal"}
_REMEMBERED = 20_000  # times whose basis is kept: at most a few MB each


@dataclass(frozen=True, eq=False)
class _Basis:
    """Curves that are polynomials between knots, and straight lines outside them.

    Each is a sum of powers of the distance covered in each interval, so no index is needed.
    """

    knots: np.ndarray
    powers: np.ndarray  # (power, interval, curve), from the first power
    at_first: np.ndarray  # (value or slope, curve)
    last_slope: np.ndarray

    @classmethod
    def of(cls, knots: np.ndarray, spline: BSpline, degree: int) -> _Basis:
        powers = [spline(knots[:-1], k) / factorial(k) for k in range(1, degree + 1)]
        at_first = np.array([spline(knots[0], k) for k in range(2)])
        return cls(knots, np.array(powers), at_first, spline(knots[-1], 1))

    def __call__(self, x: Array, is_slope: bool = False) -> Array:
        """With the curves on a new last axis."""
        if isinstance(x, np.ndarray) and x.dtype == float and 0 < x.size <= _REMEMBERED:
            return _at_usual_times(self, x.tobytes(), is_slope).reshape(*x.shape, -1)
        return self.at(x, is_slope)

    def at(self, x: Array, is_slope: bool) -> Array:
        xp, x = backend(x), x[..., None]
        covered = xp.at_most(xp.at_least(x - self.knots[:-1], 0.0), np.diff(self.knots))
        if is_slope:
            total = self.at_first[1]
            terms = [k * table for k, table in enumerate(self.powers[1:], 2)]
        else:
            before = xp.at_most(x - self.knots[:1], 0.0)
            beyond = xp.at_least(x - self.knots[-1:], 0.0)
            total = self.at_first[0] + before * self.at_first[1] + beyond * self.last_slope
            terms = list(self.powers)
        power = covered
        for table in terms:
            total, power = total + xp.dot(power, table), power * covered
        return total


@lru_cache(16)
def _at_usual_times(basis: _Basis, times: bytes, is_slope: bool) -> np.ndarray:
    """Every chunk of draws asks for the data's times again."""
    return basis.at(np.frombuffer(times), is_slope)


@cache
def m_splines(knots: tuple[float, ...]) -> _Basis:
    """Their integrals from 0. Each M-spline integrates to 1 between the outer knots."""
    padded = np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3]
    integrals = BSpline(padded, np.diag(4 / (padded[4:] - padded[:-4])), 3).antiderivative()
    return _Basis.of(np.array(knots), integrals, 4)


@cache
def natural_splines(knots: tuple[float, ...]) -> _Basis:
    """Of log time: 1, itself, and one curve for each inner knot, as in Royston and Parmar."""
    x = np.log(knots)
    share = (x[-1] - x[1:-1]) / (x[-1] - x[0])
    powers = np.zeros((3, len(x) - 1, len(x)))
    for k, binomial in enumerate((3, 3, 1)):
        past = np.where(x[:-1, None] >= x, (x[:-1, None] - x) ** (2 - k), 0.0)
        powers[k, :, 2:] = binomial * (past[:, 1:-1] - share * past[:, :1])
    powers[0, :, 1] = 1
    at_first = np.zeros((2, len(x)))
    at_first[:, :2] = [[1, x[0]], [0, 1]]
    width = x[-1] - x[-2]
    return _Basis(x, powers, at_first, (np.arange(1, 4) * width ** np.arange(3)) @ powers[:, -1])


def from_slopes(knots: tuple[float, ...]) -> np.ndarray:
    """Rows of coefficients for natural splines that rise, and are 0 at the middle knot.

    Their slopes are quadratic B-splines, which sum to 1. The outer two at each end are merged,
    since a natural spline does not bend there.
    """
    basis, x = natural_splines(knots), np.log(knots)
    points = np.interp(np.arange(2 * len(x) - 1) / 2, np.arange(len(x)), x)
    slopes = BSpline(np.r_[[x[0]] * 2, x, [x[-1]] * 2], np.eye(len(x) + 1), 2)(points)
    merged = slopes @ np.eye(len(x) - 1)[np.arange(-1, len(x)).clip(0, len(x) - 2)]
    rows = np.linalg.lstsq(basis(points, is_slope=True), merged)[0].T
    rows[:, 0] = -rows[:, 1:] @ basis(np.array(np.median(x)))[1:]
    return rows


@dataclass(frozen=True, eq=False)
class _Spline(Law):
    weights: Array = parameter(core=1)
    knots: tuple[float, ...] = static()

    @property
    def kinks(self) -> tuple[float, ...]:
        return tuple(time for time in self.knots if time > 0)

    def _time(self, t: Array) -> Array:
        return np.asarray(t, float) if self.xp is NUMPY else as_float(t)


@dataclass(frozen=True, eq=False)
class MSpline(_Spline):
    """The first knot is 0. Past the last, the hazard stays as it is."""

    def cumhaz(self, t: Array) -> Array:
        return inner(m_splines(self.knots)(self.xp.at_most(self._time(t), 1e300)), self.weights)

    def log_hazard(self, t: Array) -> Array:
        hazard = inner(m_splines(self.knots)(self._time(t), is_slope=True), self.weights)
        return self.xp.log(self.xp.at_least(hazard, TINY))

    def log_cumhaz(self, t: Array) -> Array:
        return self.xp.log(self.xp.at_least(self.cumhaz(t), TINY))

    def conditions(self) -> list[Array]:
        return [self.weights >= 0]


@dataclass(frozen=True, eq=False)
class LinkSpline(_Spline):
    """``shift`` plus a spline of log time has a standard ``error`` law."""

    shift: Array = 0.0
    error: str = static(default="extreme")

    def _spline(self, t: Array) -> Array:
        x = self.xp.log(self.xp.at_most(self.xp.at_least(self._time(t), TINY), 1e300))
        return inner(natural_splines(self.knots)(x), self.weights)

    @property
    def _link(self) -> Law:
        """The law of the spline's value."""
        one = as_float(1) if self.xp is SYMBOLIC else 1.0
        return LocationScale(-self.shift, one, self.error, False)

    def cumhaz(self, t: Array) -> Array:
        return self._link.cumhaz(self._spline(t))

    def log_cumhaz(self, t: Array) -> Array:
        return self._link.log_cumhaz(self._spline(t))

    def logcdf(self, t: Array) -> Array:
        return self._link.logcdf(self._spline(t))

    def log_hazard(self, t: Array) -> Array:
        return self._link.log_hazard(self._spline(t)) + self._log_slope(t)

    def logpdf(self, t: Array) -> Array:
        return self._link.logpdf(self._spline(t)) + self._log_slope(t)

    def _log_slope(self, t: Array) -> Array:
        x = self.xp.log(self._time(t))
        slope = inner(natural_splines(self.knots)(x, is_slope=True), self.weights)
        return self.xp.log(self.xp.at_least(slope, TINY)) - x

    def conditions(self) -> list[Array]:
        """The spline must rise everywhere. In each interval its slope is a parabola."""
        basis, xp = natural_splines(self.knots), self.xp
        start, linear, square = (
            xp.dot(self.weights, x.T) * k for k, x in enumerate(basis.powers, 1)
        )
        widths = np.diff(basis.knots)
        lowest = xp.at_most(xp.at_least(-linear / xp.at_least(2 * square, 1e-100), 0.0), widths)
        slopes = [start + x * (linear + x * square) for x in (0.0, lowest, widths)]
        return [reduce(xp.at_most, slopes) > 0]

    @property
    def dense_at_zero(self) -> bool:
        return False


def must_rise(law: Law) -> list[Array]:
    """The conditions that no prior on single coefficients can ensure."""
    if isinstance(law, LinkSpline):
        return law.conditions()
    return [condition for part in law.parts for condition in must_rise(part)]
