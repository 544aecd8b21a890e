"""The generalized gamma in Prentice's form, accurate through q = 0.

With w = (log t - mu) / sigma and a = 1 / q^2, a exp(q w) has the distribution Gamma(a, 1).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._native.traced import TRACED as xp
from pymc_lmeasure._native.traced import Traced, apply
from pymc_lmeasure.distributions.random_variable import LawDistribution, check_fixed
from pymc_lmeasure.laws.backend import Array, as_float
from pymc_lmeasure.laws.formula import kernel_formula
from pymc_lmeasure.laws.law import Law

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_EXP_REST = tuple(1 / math.factorial(k + 2) for k in range(12))
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156
_ORDERS, _TERMS = 5, 15  # of Temme's expansion, which give 1e-13 where it is used


def _series(coefficients: Sequence[Any], x: Traced) -> Traced:
    return reduce(lambda total, term: total * x + term, reversed(coefficients))


@cache
def _temme() -> list[list[float]]:
    """The Taylor series in eta of each c_k(eta) in DLMF 8.12.8."""
    length = _TERMS + 2 * _ORDERS + 1
    m = [Fraction(0), Fraction(1)]  # of lambda - 1, where eta^2 / 2 = lambda - 1 - log(lambda)
    for n in range(2, length + 2):
        m.append((m[n - 1] - sum((n + 1 - i) * m[i] * m[n + 1 - i] for i in range(2, n))) / (n + 1))
    inverse = [Fraction(1)]  # of eta / (lambda - 1)
    for n in range(1, length + 1):
        inverse.append(-sum((m[i + 1] * inverse[n - i] for i in range(1, n + 1)), Fraction(0)))
    rows = [inverse[1:]]
    for _ in range(1, _ORDERS):
        last = rows[-1]
        rows.append([(n + 2) * last[n + 2] - last[1] * rows[0][n] for n in range(len(last) - 2)])
    return [[float(x) for x in row[: _TERMS - 2 * k]] for k, row in enumerate(rows)]


def _exp_rest(z: Traced) -> Traced:
    """(exp(z) - 1 - z) / z^2."""
    return xp.where(abs(z) < 0.25, _series(_EXP_REST, z), (xp.expm1(z) - z) / (z * z))


@kernel_formula
def _log_density(w: Traced, q: Traced) -> Traced:
    variance = q * q
    is_small = variance < 0.1
    a = 1 / xp.where(is_small, 1.0, variance)
    direct = xp.gammaln(a) - (a - 0.5) * xp.log(a) + a - _LOG_ROOT_2PI
    stirling_error = xp.where(is_small, variance * _series(_STIRLING, variance * variance), direct)
    return -_LOG_ROOT_2PI - stirling_error - w * w * _exp_rest(q * w)


@kernel_formula
def _cumhaz(w: Traced, q: Traced) -> Traced:
    z = q * w
    y = w * xp.sqrt(2 * _exp_rest(z))  # the normal deviate that has the same density
    is_near = (abs(q) < 0.1) & (abs(q * y) < 0.5)

    normal = -xp.log_ndtr(-y)
    hazard = xp.where(y > 1e3, y + 1 / y, xp.exp(normal - y * y * 0.5 - _LOG_ROOT_2PI))
    correction = q * _series([_series(row, q * y) for row in _temme()], q * q)
    near = normal - xp.log1p(hazard * correction)

    size = xp.where(abs(q) < 1e-15, 1.0, abs(q))
    a = 1 / (size * size)
    u = a * xp.exp(xp.where(is_near, -600.0, xp.at_most(xp.at_least(z, -600.0), 40.0)))
    side = xp.where(u < a + 4 + 2 / size, 1.0, -1.0)
    of_side = _log_density(w, q) + xp.log(apply("gamma_ratio", a, u, side) / size)
    far = -xp.where(side * q < 0, of_side, xp.log1mexp(xp.at_most(of_side, -1e-300)))
    return xp.where(is_near, near, far)


@dataclass(frozen=True, eq=False)
class GeneralizedGammaLaw(Law):
    mu: Array
    sigma: Array
    q: Array

    def _standardize(self, t: Array) -> Array:
        return (self.xp.log(t) - self.mu) * (1 / self.sigma)

    def cumhaz(self, t: Array) -> Array:
        return _cumhaz(self._standardize(t), self.q)

    def logcdf(self, t: Array) -> Array:
        return -_cumhaz(-self._standardize(t), -self.q)

    def logpdf(self, t: Array) -> Array:
        return _log_density(self._standardize(t), self.q) - self.xp.log(self.sigma) - self.xp.log(t)

    def conditions(self) -> list[Array]:
        return [self.sigma > 0, self.mu > -np.inf]

    @property
    def dense_at_zero(self) -> bool:
        return False


class GeneralizedGamma(LawDistribution):
    """Event times with the generalized gamma distribution, as flexsurv's ``gengamma``.

    Parameters
    ----------
    mu : tensor_like
        Location of the log time, where covariates act.
    sigma : tensor_like
        Scale of the log time.
    q : tensor_like
        Shape, of any sign: 0 gives the log-normal, 1 the Weibull, and ``sigma`` the gamma. The
        mean time is infinite if ``q * sigma`` is -1 or less.

    Examples
    --------
    >>> round(float(np.exp(pm.logcdf(lm.GeneralizedGamma.dist(0.0, 1.0, 0.0), 1.0).eval())), 9)
    0.5
    """

    @classmethod
    def dist(cls, mu: Any, sigma: Any, q: Any, **options: Any) -> Variable:
        scale = check_fixed(as_float(sigma), lambda x: x > 0, "sigma must be positive")
        shape = check_fixed(as_float(q), np.isfinite, "q must be finite")
        return cls.from_law(GeneralizedGammaLaw(as_float(mu), scale, shape), **options)
