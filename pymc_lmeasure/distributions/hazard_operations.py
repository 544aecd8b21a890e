"""Laws made by multiplying and adding hazards."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure.distributions.backend import Array, as_float
from pymc_lmeasure.distributions.families import Exponential, LocationScale
from pymc_lmeasure.distributions.law import Law, Wrapper
from pymc_lmeasure.distributions.random_variable import LawDistribution, inner_law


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

    def log_cumhaz(self, t: Array) -> Array:
        return reduce(self.xp.logaddexp, [cause.log_cumhaz(t) for cause in self.causes])

    def log_cure(self) -> Array:
        return sum(cause.log_cure() for cause in self.causes)

    @property
    def cure(self) -> bool:
        return all(cause.cure for cause in self.causes)


class ProportionalHazards(LawDistribution):
    """A baseline distribution with its hazard multiplied by ``exp(log_hazard_ratio)``.

    Parameters
    ----------
    dist : TensorVariable
        The baseline, made with ``.dist()``.
    log_hazard_ratio : tensor_like
        The linear predictor, usually one value per row.

    Examples
    --------
    >>> dist = lm.ProportionalHazards.dist(pm.Exponential.dist(1.0), np.log([1.0, 2.0]))
    >>> np.exp(pm.logcdf(dist, 1.0).eval()).round(3)
    array([0.632, 0.865])
    """

    @classmethod
    def dist(cls, dist: Variable, log_hazard_ratio: Any, **options: Any) -> Variable:
        law = Proportional(inner_law(dist, cls.__name__), as_float(log_hazard_ratio))
        return cls.from_law(law, inner=[dist], **options)


class CompetingRisks(LawDistribution):
    """The time to the first of several independent events, whose cause is not observed.

    Its hazard is the sum of theirs. If the cause is known, give each cause a
    :class:`TimeToEvent` of its own, with the other causes as censoring.

    Parameters
    ----------
    dists : list of TensorVariable
        One distribution of positive times per cause, made with ``.dist()``.

    Examples
    --------
    >>> bathtub = lm.CompetingRisks.dist([pm.Weibull.dist(0.5, 9.0), pm.Weibull.dist(4.0, 3.0)])
    >>> pm.draw(bathtub, 5, random_seed=0).shape
    (5,)
    """

    @classmethod
    def dist(cls, dists: Sequence[Variable], **options: Any) -> Variable:
        if not isinstance(dists, list | tuple) or not dists:
            raise TypeError("CompetingRisks takes a list of distributions, one for each cause.")
        causes = tuple(inner_law(dist, cls.__name__) for dist in dists)
        if any(cause.positive is False for cause in causes):
            raise ValueError("CompetingRisks needs distributions on positive times.")
        return cls.from_law(Earliest(causes), inner=dists, **options)
