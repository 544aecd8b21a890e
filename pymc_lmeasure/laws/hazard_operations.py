"""Laws made by multiplying and adding hazards."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.laws.families import Exponential, LocationScale
from pymc_lmeasure.laws.law import Law, Wrapper


@dataclass(frozen=True, eq=False)
class Proportional(Wrapper):
    log_ratio: Array

    def cumhaz(self, t: Array) -> Array:
        return self.xp.exp(self.log_ratio) * self.base.cumhaz(t)

    def log_hazard(self, t: Array) -> Array:
        return self.log_ratio + self.base.log_hazard(t)

    def log_cumhaz(self, t: Array) -> Array:
        return self.log_ratio + self.base.log_cumhaz(t)

    def inverse(self, cumhaz: Array) -> Array:
        return self.base.inverse(cumhaz * self.xp.exp(-self.log_ratio))

    def log_cure(self) -> Array:
        return self.xp.exp(self.log_ratio) * self.base.log_cure() if self.cure else -np.inf

    def after(self, start: Array) -> Law:
        base = self.base.after(start)
        if isinstance(base, Exponential):
            ratio = np.exp(self.log_ratio)
            return Exponential(base.rate * ratio, base.offset * ratio)
        if isinstance(base, LocationScale) and base.error == "extreme":
            return replace(base, location=base.location - base.scale * self.log_ratio)
        return replace(self, base=base)


@dataclass(frozen=True, eq=False)
class Earliest(Law):
    causes: tuple[Law, ...]

    def cumhaz(self, t: Array) -> Array:
        return sum(cause.cumhaz(t) for cause in self.causes)

    def log_hazard(self, t: Array) -> Array:
        return reduce(self.xp.logaddexp, [cause.log_hazard(t) for cause in self.causes])

    def log_hazard_of(self, cause: int, t: Array) -> Array:
        return self.causes[cause].log_hazard(t)

    def log_cumhaz(self, t: Array) -> Array:
        return reduce(self.xp.logaddexp, [cause.log_cumhaz(t) for cause in self.causes])

    def log_cure(self) -> Array:
        return sum(cause.log_cure() for cause in self.causes)

    @property
    def cure(self) -> bool:
        return all(cause.cure for cause in self.causes)
