"""Shared frailties, integrated out.

As a law, each is one row's marginal distribution, which is the prediction for a new cluster.
The likelihood has one term per cluster.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.backend import NUMPY, TINY, Array, as_float, random_node
from pymc_lmeasure.laws.families import LocationScale
from pymc_lmeasure.laws.hazard_operations import Proportional
from pymc_lmeasure.laws.law import Law, Wrapper, static
from pymc_lmeasure.laws.likelihood import Censoring, cumhaz_from_start
from pymc_lmeasure.laws.stable_moments import log_stable_moment, numeric_log_stable_moment


@dataclass(frozen=True, eq=False)
class Frailty(Wrapper):
    strength: Array  # the gamma variance or the stable index
    codes: np.ndarray = static()
    labels: np.ndarray = static()
    source: str | None = static(default=None)  # the pm.Data that the labels came from

    def log_moment(self, count: Variable, cumhaz: Variable, extra: int = 0) -> Variable:
        """log E[W^(count + extra) exp(-W cumhaz)] for each cluster."""
        raise NotImplementedError

    @property
    def largest(self) -> int:
        return int(np.bincount(self.codes).max())

    def by_cluster(self, values: Variable) -> Variable:
        values = values + np.zeros(len(self.codes))
        return pt.zeros(len(self.labels), "float64")[self.codes].inc(values)

    def exposure(self, time: Variable) -> Variable:
        return self.by_cluster(cumhaz_from_start(self.base, time))

    def events_and_exposure(self, outcome: Outcome) -> tuple[Variable, Variable]:
        """What each cluster has had, which is all that its frailty's posterior depends on."""
        return self.by_cluster(as_float(outcome.exact)), self.exposure(as_float(outcome.left))

    def cluster_log_likelihood(
        self, left: Variable, right: Variable, entry: Variable | None, kinds: Censoring
    ) -> Variable:
        if kinds.bracketed:
            raise ValueError(
                "a frailty that is integrated out cannot take left or interval censoring. Give "
                "time= and event=, or sample the frailties and use lm.ProportionalHazards."
            )
        exact = pt.eq(left, right)
        log_hazards = pt.where(exact, self.base.log_hazard(pt.where(exact, left, 1.0)), 0.0)
        count = self.by_cluster(as_float(exact))
        terms = self.by_cluster(log_hazards) + self.log_moment(count, self.exposure(left))
        if entry is None:
            return terms
        self.given_entry(entry)  # refuses where there is no closed form
        return terms - self.log_moment(pt.zeros_like(count), self.exposure(entry))

    def cluster_logp(self, value: Variable) -> Variable:
        terms = self.cluster_log_likelihood(value, value, None, Censoring(True, False, False))
        return pt.where(self.by_cluster(as_float(value < 0)) > 0, -np.inf, terms)

    def given_cluster(self, count: Variable, exposure: Variable) -> Law:
        """Each row's law, given the events and the exposure that its cluster has had."""
        raise NotImplementedError

    def given_entry(self, entry: Variable) -> Frailty:
        """Each row's law, given that the others in its cluster outlasted their entry times."""
        raise ValueError(
            "StableFrailty cannot take delayed entry. Use GammaFrailty, or sample the frailties."
        )


@dataclass(frozen=True, eq=False)
class GammaShared(Frailty):
    def _log_growth(self, t: Array) -> Array:
        if self.xp is NUMPY:  # twice as quick, unless it overflows
            growth = NUMPY.log1p(self.strength * self.base.cumhaz(t))
            if np.max(growth) < np.inf:
                return growth
        return self.xp.softplus(self.xp.log(self.strength) + self.base.log_cumhaz(t))

    def cumhaz(self, t: Array) -> Array:
        return self._log_growth(t) * (1 / self.strength)

    def log_hazard(self, t: Array) -> Array:
        return self.base.log_hazard(t) - self._log_growth(t)

    def logpdf(self, t: Array) -> Array:
        return self.base.log_hazard(t) - self._log_growth(t) * (1 + 1 / self.strength)

    def log_cumhaz(self, t: Array) -> Array:
        return self.xp.log(self.xp.at_least(self.cumhaz(t), TINY))

    def inverse(self, cumhaz: Array) -> Array:
        return self.base.inverse(self.xp.expm1(self.strength * cumhaz) / self.strength)

    def log_cure(self) -> Array:
        if not self.cure:
            return -np.inf
        return -self.xp.log1p(-self.strength * self.base.log_cure()) / self.strength

    def conditions(self) -> list[Array]:
        return [*super().conditions(), self.strength > 0]

    def log_moment(self, count: Variable, cumhaz: Variable, extra: int = 0) -> Variable:
        # A sum of log1p stays exact as the variance nears 0, where log-gammas would cancel.
        earlier, count = np.arange(self.largest + extra), count + extra
        rising = pt.dot(as_float(earlier < count[:, None]), pt.log1p(earlier * self.strength))
        return rising - (1 / self.strength + count) * pt.log1p(self.strength * cumhaz)

    def given_cluster(self, count: Variable, exposure: Variable) -> Law:
        shape, rate = 1 / self.strength + count, 1 / self.strength + exposure
        return replace(self, base=Proportional(self.base, pt.log(shape / rate)), strength=1 / shape)

    def given_entry(self, entry: Variable) -> Frailty:
        others = self.exposure(entry)[self.codes] - cumhaz_from_start(self.base, entry)
        return replace(self, base=Proportional(self.base, -pt.log1p(self.strength * others)))

    def draw_frailties(self, entry: Variable | None, rng: Any) -> tuple[Any, Variable]:
        rate = 1 / self.strength + (0.0 if entry is None else self.exposure(entry))
        size = (len(self.labels),)
        rng, draws = random_node(pt.random.basic._gamma, 1 / self.strength, 1.0, size=size, rng=rng)
        return rng, (draws / rate)[self.codes]


@dataclass(frozen=True, eq=False)
class StableShared(Frailty):
    def log_cumhaz(self, t: Array) -> Array:
        return self.strength * self.base.log_cumhaz(t)

    def cumhaz(self, t: Array) -> Array:
        return self.xp.exp(self.log_cumhaz(t))

    def log_hazard(self, t: Array) -> Array:
        slope = self.xp.log(self.strength) + (self.strength - 1) * self.base.log_cumhaz(t)
        return slope + self.base.log_hazard(t)

    def inverse(self, cumhaz: Array) -> Array:
        return self.base.inverse(cumhaz ** (1 / self.strength))

    def log_cure(self) -> Array:
        return -((-self.base.log_cure()) ** self.strength) if self.cure else -np.inf

    def conditions(self) -> list[Array]:
        return [*super().conditions(), self.strength > 0, self.strength <= 1]

    @property
    def dense_at_zero(self) -> bool:
        return False

    def after(self, start: Array) -> Law:
        base = self.base.after(start)
        if isinstance(base, LocationScale) and base.error == "extreme":
            return replace(base, scale=base.scale / self.strength)
        return replace(self, base=base)

    def log_moment(self, count: Variable, cumhaz: Variable, extra: int = 0) -> Variable:
        return log_stable_moment(count + extra, cumhaz, self.strength, self.largest + extra)

    def given_cluster(self, count: Variable, exposure: Variable) -> Law:
        return _StableGivenCluster(self.base, self.strength, count, exposure, self.largest + 1)

    def draw_frailties(self, entry: Variable | None, rng: Any) -> tuple[Any, Variable]:
        """By Kanter's representation."""
        alpha, size = self.strength, (len(self.labels),)
        rng, angle = random_node(pt.random.uniform, 0.0, np.pi, size=size, rng=rng)
        rng, level = random_node(pt.random.exponential, 1.0, size=size, rng=rng)
        first = pt.sin(alpha * angle) / pt.sin(angle) ** (1 / alpha)
        second = (pt.sin((1 - alpha) * angle) / level) ** (1 / alpha - 1)
        return rng, (first * second)[self.codes]


@dataclass(frozen=True, eq=False)
class _StableGivenCluster(Wrapper):
    """For predictions, so in numbers only."""

    alpha: Array
    count: Array
    exposure: Array
    most: int = static()

    def _log_moment(self, more: Array, extra: int = 0) -> Array:
        cumhaz = np.minimum(self.exposure + more, 1e300)
        return numeric_log_stable_moment(self.count[0] + extra, cumhaz, self.alpha, self.most)

    def cumhaz(self, t: Array) -> Array:
        return self._log_moment(0.0) - self._log_moment(self.base.cumhaz(t))

    def log_hazard(self, t: Array) -> Array:
        more = self.base.cumhaz(t)
        return self.base.log_hazard(t) + self._log_moment(more, 1) - self._log_moment(more)

    def log_cure(self) -> Array:
        return self._log_moment(-self.base.log_cure()) - self._log_moment(0.0)
