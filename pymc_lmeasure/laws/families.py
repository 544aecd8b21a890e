"""The standard lifetime families, written to stay finite far in both tails."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymc_lmeasure.laws.backend import NUMPY, TINY, Array
from pymc_lmeasure.laws.compiled import LARGE, by_kernel
from pymc_lmeasure.laws.law import Law, static

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_MOST_LOG_FACTOR = 100  # the other factor then overflows only where the product exceeds 1e260


@dataclass(frozen=True, eq=False)
class LocationScale(Law):
    """``location + scale * error`` is the time itself, or its log if ``log_time``.

    The error is "normal", "logistic" or "extreme" (the log of a unit exponential), which on
    log time give the log-normal, the log-logistic and the Weibull.
    """

    location: Array
    scale: Array
    error: str = static()
    log_time: bool = static()

    def standardize(self, t: Array) -> Array:
        return ((self.xp.log(t) if self.log_time else t) - self.location) * (1 / self.scale)

    def _log_slope(self, t: Array) -> Array:
        xp = self.xp
        return -xp.log(self.scale) - xp.log(t) if self.log_time else -xp.log(self.scale)

    def cumhaz(self, t: Array) -> Array:
        xp = self.xp
        if self.error == "extreme" and xp is NUMPY and np.ndim(t) == 3:
            # On a grid of times, one factor for the times and one for the rows take far fewer exps.
            by_row = -self.location / self.scale
            if np.size(by_row) > np.size(self.scale) and np.abs(by_row).max() < _MOST_LOG_FACTOR:
                return replace(self, location=0.0).cumhaz(t) * xp.exp(by_row)
        z = self.standardize(t)
        if self.error == "normal":
            return -xp.log_ndtr(-z)
        return xp.exp(z) if self.error == "extreme" else xp.softplus(z)

    def logpdf(self, t: Array) -> Array:
        if self.error == "normal":
            return self._log_slope(t) - _LOG_ROOT_2PI - self.standardize(t) ** 2 / 2
        if self.error == "extreme":
            z = self.standardize(t)
            return self._log_slope(t) + z - self.xp.exp(z)
        return super().logpdf(t)

    def log_hazard(self, t: Array) -> Array:
        if self.error == "normal":
            return super().log_hazard(t)
        z = self.standardize(t)
        return self._log_slope(t) + (z if self.error == "extreme" else -self.xp.softplus(-z))

    def log_cumhaz(self, t: Array) -> Array:
        return self.standardize(t) if self.error == "extreme" else super().log_cumhaz(t)

    def logcdf(self, t: Array) -> Array:
        if self.error == "extreme":
            return super().logcdf(t)
        xp, z = self.xp, self.standardize(t)
        return xp.log_ndtr(z) if self.error == "normal" else -xp.softplus(-z)

    def inverse(self, cumhaz: Array) -> Array:
        xp = self.xp
        if self.error == "normal":
            z = -xp.ndtri_exp(-cumhaz)
        else:
            z = xp.log(cumhaz) if self.error == "extreme" else cumhaz + xp.log1mexp(-cumhaz)
        value = self.location + self.scale * z
        return xp.exp(value) if self.log_time else value

    def conditions(self) -> list[Array]:
        return [self.scale > 0, self.location > -np.inf]

    @property
    def positive(self) -> bool:
        return self.log_time

    @property
    def dense_at_zero(self) -> bool:
        return not self.log_time


@dataclass(frozen=True, eq=False)
class Exponential(Law):
    """A constant hazard. ``offset`` shifts the cumulative hazard, for one piece of many."""

    rate: Array
    offset: Array

    def cumhaz(self, t: Array) -> Array:
        return self.rate * t + self.offset

    def log_hazard(self, t: Array) -> Array:
        return self.xp.log(self.rate)

    def inverse(self, cumhaz: Array) -> Array:
        return (cumhaz - self.offset) / self.rate

    def conditions(self) -> list[Array]:
        return [self.rate > 0]


@dataclass(frozen=True, eq=False)
class Gamma(Law):
    shape: Array
    rate: Array

    def logpdf(self, t: Array) -> Array:
        xp = self.xp
        constant = self.shape * xp.log(self.rate) - xp.gammaln(self.shape)
        return (self.shape - 1) * xp.log(t) + constant - self.rate * t

    def _log_prefactor(self, x: Array) -> Array:
        return self.shape * self.xp.log(x) - x - self.xp.gammaln(self.shape)

    def cumhaz(self, t: Array) -> Array:
        if self.xp is NUMPY and (found := by_kernel(Gamma.cumhaz, self, t)) is not None:
            return found
        xp, a, x = self.xp, self.shape, self.rate * t
        # Beyond the edge the incomplete gamma function heads for underflow, while a few terms
        # of its continued fraction are exact to rounding.
        edge = a + 15 * xp.sqrt(a) + 100
        far = xp.at_least(x, edge)
        fraction = far + 13 - a
        for k in range(6, 0, -1):  # PyTensor 2 rewrites an exact 0 / fraction for ever
            fraction = far + 2 * k - 1 - a - (k * (k - a) + TINY) / fraction
        tail = xp.log(fraction) - self._log_prefactor(far)
        return xp.where(x > edge, tail, -xp.log(xp.gammaincc(a, xp.at_most(x, edge))))

    def logcdf(self, t: Array) -> Array:
        xp, a, x = self.xp, self.shape, self.rate * t
        edge = 0.01 * (a + 1)
        near = xp.at_most(x, edge)
        series: Array = 1.0
        for k in range(7, 0, -1):
            series = 1 + near / (a + k) * series
        head = self._log_prefactor(near) + xp.log(series / a)
        middle = xp.at_most(xp.at_least(x, edge), a + 15 * xp.sqrt(a) + 100)
        return xp.where(x < edge, head, xp.log(xp.at_least(xp.gammainc(a, middle), TINY)))

    def inverse(self, cumhaz: Array) -> Array:
        if self.xp is NUMPY and np.broadcast(self.shape, cumhaz).size >= LARGE:
            return super().inverse(cumhaz)  # many times quicker than SciPy's
        return self.xp.gammainccinv(self.shape, self.xp.exp(-cumhaz)) / self.rate

    def conditions(self) -> list[Array]:
        return [self.shape > 0, self.rate > 0]

    @property
    def dense_at_zero(self) -> bool:
        return False
