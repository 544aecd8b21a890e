"""Laws under which the event may never happen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.laws.backend import TINY, Array
from pymc_lmeasure.laws.law import Law, Wrapper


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
        return xp.log(xp.at_least(self.fraction, TINY) + (1 - self.fraction) * xp.exp(of_base))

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
