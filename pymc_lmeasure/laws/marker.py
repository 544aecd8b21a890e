"""A marker that is a polynomial in time with a random intercept and slope, seen with error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pytensor.tensor as pt

from pymc_lmeasure.laws.backend import Array, as_float, backend
from pymc_lmeasure.laws.families import LocationScale
from pymc_lmeasure.laws.law import Law

SomeLaw = TypeVar("SomeLaw", bound=Law)


class VisitSums(NamedTuple):
    """All that some visits say about a subject."""

    powers: list[Array]  # of time, from the 0th
    products: list[Array]  # of the value with each power
    squares: Array  # of the value

    @property
    def table(self) -> Array:
        """With the fields end to end, along a last axis."""
        columns = (*self.powers, *self.products, self.squares)
        if backend(*columns) is backend():
            return np.stack(np.broadcast_arrays(*columns), axis=-1)
        return pt.stack([as_float(x) for x in columns], axis=-1)


class Effects(NamedTuple):
    """Given some visits, with standard normal x and z.

    The intercept's effect is ``intercept + shared * x + own * z``, and the slope's is
    ``slope + slope_sd * x``.
    """

    intercept: Array
    slope: Array
    own: Array
    shared: Array
    slope_sd: Array

    def at(self, z: Array, x: Array) -> Effects:
        """With nothing left unknown."""
        intercept = self.intercept + self.shared * x + self.own * z
        return Effects(intercept, self.slope + self.slope_sd * x, *[0 * self.own] * 3)


@dataclass(frozen=True, eq=False)
class Trajectory(Law):
    """A Law only so that its parameters are found. Each may vary by subject."""

    mean: tuple[Array, ...]  # of 1, t and any higher powers
    intercept_sd: Array
    slope_sd: Array
    corr: Array
    sigma: Array

    def conditions(self) -> list[Array]:
        return [self.intercept_sd >= 0, self.slope_sd >= 0, abs(self.corr) < 1, self.sigma > 0]

    def sums(self, time: np.ndarray, value: Array, add_up: Any) -> VisitSums:
        """``add_up`` takes a number for each visit, and gives the totals that are wanted."""
        count = len(self.mean)
        powers = [add_up(time**k) for k in range(2 * count - 1)]
        return VisitSums(
            powers, [add_up(value * time**k) for k in range(count)], add_up(value * value)
        )

    def no_visits(self) -> VisitSums:
        return self.sums(np.empty(0), np.empty(0), np.sum)

    def factor(self) -> tuple[Array, Array, Array]:
        """``own``, ``shared`` and ``slope_sd`` before any visit."""
        own = self.intercept_sd * self.xp.sqrt(1 - self.corr**2)
        return own, self.intercept_sd * self.corr, self.slope_sd

    def _residual_sum(self, seen: VisitSums, power: int) -> Array:
        fitted = sum(b * seen.powers[j + power] for j, b in enumerate(self.mean))
        return seen.products[power] - fitted

    def _standardized(self, seen: VisitSums) -> tuple[Array, Array, Array, Array, Array]:
        (count, times, squares), sums = (
            seen.powers[:3],
            (self._residual_sum(seen, k) for k in (0, 1)),
        )
        return standardized(*self.factor(), self.sigma**-2, count, times, squares, *sums)

    def log_density(self, seen: VisitSums) -> np.ndarray:
        """Of a numeric marker's visits, but for a constant."""
        of_z, _, of_x, z, x = self._standardized(seen)
        squares = seen.squares - sum(
            b * (seen.products[k] + self._residual_sum(seen, k)) for k, b in enumerate(self.mean)
        )
        scale = seen.powers[0] * np.log(self.sigma) + np.log(of_z * of_x)
        return (z**2 + x**2 - squares / self.sigma**2) / 2 - scale

    def effects(self, seen: VisitSums) -> Effects:
        (own, shared, slope_sd), (of_z, across, of_x, z, x) = (
            self.factor(),
            self._standardized(seen),
        )
        own, slope_sd = own / of_z, slope_sd / of_x
        shared = (shared - own * across) / of_x
        return Effects(own * z + shared * x, slope_sd * x, own, shared, slope_sd)

    def true_value(self, time: Array, u: Effects) -> Array:
        """Of effects that are known."""
        return polynomial(self.mean, time) + u.intercept + u.slope * time

    def next_visit(self, time: np.ndarray, seen: VisitSums) -> LocationScale:
        u = self.effects(seen)
        mean = self.true_value(time, u)
        variance = self.sigma**2 + u.own**2 + (u.shared + u.slope_sd * time) ** 2
        return LocationScale(mean, self.xp.sqrt(variance), "normal", False)


def standardized(
    own: Array,
    shared: Array,
    slope_sd: Array,
    precision: Array,
    count: Array,
    times: Array,
    squares: Array,
    first: Array,
    second: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """The Cholesky factor of the precision of z and x, then its solution for their scores.

    The last five are the visits' sums of 1, t, t^2, the residual, and the residual times t.
    """
    along = precision * (shared * count + slope_sd * times)
    of_z = (1 + precision * own**2 * count) ** 0.5
    across = own * along / of_z
    rest = precision * slope_sd * (shared * times + slope_sd * squares)
    of_x = (1 + shared * along + rest - across**2) ** 0.5
    z = precision * own * first / of_z
    return (
        of_z,
        across,
        of_x,
        z,
        (precision * (shared * first + slope_sd * second) - across * z) / of_x,
    )


def polynomial(coefficients: Sequence[Array], t: Array) -> Array:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * t + coefficient
    return value


def by_subject(values: Array, subjects: np.ndarray, count: int) -> Array:
    if backend(values) is backend():
        return np.bincount(subjects, values, count).astype(float)
    return pt.zeros(count, "float64")[subjects].inc(values)


def at_rows(law: SomeLaw, subjects: np.ndarray, count: int) -> SomeLaw:
    """A symbolic law of ``count`` subjects, with a row for each that is listed."""

    def pick(value: Array, core: int) -> Array:
        if value.ndim <= core:
            return value
        return pt.broadcast_to(value, (count, *tuple(value.shape)[1:]))[subjects]

    return law.map(pick)
