"""Laws under which the event may never happen."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure.distributions.backend import LOWEST, TINY, Array, as_float
from pymc_lmeasure.distributions.law import Law, Wrapper
from pymc_lmeasure.distributions.random_variable import LawDistribution, check_fixed, inner_law


@dataclass(frozen=True, eq=False)
class _Cure(Wrapper):
    @property
    def cure(self) -> bool:
        return True

    def _base_quantile(self, probability: Array) -> Array:
        xp, reached = self.xp, probability < 1
        level = -xp.log1p(-xp.where(reached, probability, 0.5))
        return xp.where(reached, self.base.inverse(level), np.inf)


@dataclass(frozen=True, eq=False)
class CuredShare(_Cure):
    fraction: Array

    def scaled_part(self) -> tuple[Law, Array]:
        """On finite times this law is another one times a share, whose log is given."""
        return self.base, self.xp.log(self.xp.at_least(1 - self.fraction, TINY))

    def _log_survival(self, of_base: Array) -> Array:
        xp = self.xp
        cured = xp.log(xp.at_least(self.fraction, TINY))
        return xp.logaddexp(cured, self.scaled_part()[1] + xp.at_least(of_base, LOWEST))

    def cumhaz(self, t: Array) -> Array:
        return -self._log_survival(-self.base.cumhaz(t))

    def logpdf(self, t: Array) -> Array:
        return self.scaled_part()[1] + self.base.logpdf(t)

    def logcdf(self, t: Array) -> Array:
        return self.scaled_part()[1] + self.base.logcdf(t)

    def inverse(self, cumhaz: Array) -> Array:
        return self._base_quantile(-self.xp.expm1(-cumhaz) / (1 - self.fraction))

    def log_cure(self) -> Array:
        return self._log_survival(self.base.log_cure())

    def conditions(self) -> list[Array]:
        return [*super().conditions(), self.fraction >= 0, self.fraction <= 1]


@dataclass(frozen=True, eq=False)
class Promotion(_Cure):
    theta: Array

    def cumhaz(self, t: Array) -> Array:
        return self.theta * -self.xp.expm1(-self.base.cumhaz(t))

    def log_hazard(self, t: Array) -> Array:
        return self.xp.log(self.theta) + self.base.logpdf(t)

    def log_cumhaz(self, t: Array) -> Array:
        return self.xp.log(self.theta) + self.base.logcdf(t)

    def inverse(self, cumhaz: Array) -> Array:
        return self._base_quantile(cumhaz / self.theta)

    def log_cure(self) -> Array:
        return self.theta * self.xp.expm1(self.base.log_cure()) if self.base.cure else -self.theta

    def conditions(self) -> list[Array]:
        return [*super().conditions(), self.theta > 0]


class MixtureCure(LawDistribution):
    """A share ``cure`` never has the event, and the others follow ``dist``.

    A cured subject's draw is ``inf``. The L measure scores ``min(T, horizon)``.

    Parameters
    ----------
    dist : TensorVariable
        Event time of those who are not cured, made with ``.dist()``.
    cure : tensor_like
        Probability of cure, from 0 to 1.

    Examples
    --------
    >>> dist = lm.MixtureCure.dist(pm.Weibull.dist(1.5, 2.0), cure=0.25)
    >>> round(float(np.exp(pm.logcdf(dist, 1e6).eval())), 6)
    0.75
    """

    @classmethod
    def dist(cls, dist: Variable, cure: Any, **options: Any) -> Variable:
        rule = "cure is a probability and must be from 0 to 1 (pm.math.invlogit makes one)"
        fraction = check_fixed(as_float(cure), lambda x: (x >= 0) & (x <= 1), rule)
        law = CuredShare(inner_law(dist, cls.__name__), fraction)
        return cls.from_law(law, inner=[dist], **options)


class PromotionTimeCure(LawDistribution):
    """The survival function ``exp(-theta * F(t))``, so a share ``exp(-theta)`` is cured.

    With ``theta = exp(linear predictor)`` the hazards are proportional. A cured subject's draw
    is ``inf``. The L measure scores ``min(T, horizon)``.

    Parameters
    ----------
    dist : TensorVariable
        The promotion time, whose cdf is F, made with ``.dist()``.
    theta : tensor_like
        Mean number of latent causes; positive.

    Examples
    --------
    >>> dist = lm.PromotionTimeCure.dist(pm.Weibull.dist(1.5, 2.0), theta=np.log(4))
    >>> round(float(np.exp(pm.logcdf(dist, 1e6).eval())), 6)
    0.75
    """

    @classmethod
    def dist(cls, dist: Variable, theta: Any, **options: Any) -> Variable:
        mean = check_fixed(as_float(theta), lambda x: x > 0, "theta must be positive")
        return cls.from_law(Promotion(inner_law(dist, cls.__name__), mean), inner=[dist], **options)
