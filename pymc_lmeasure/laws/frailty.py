"""Shared frailties, integrated out.

As a law, each is one row's marginal distribution, which is the prediction for a new cluster.
The likelihood has one term per cluster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.backend import (
    NUMPY,
    SYMBOLIC,
    TINY,
    Array,
    as_float,
    backend,
    inner,
    random_node,
)
from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.families import LocationScale
from pymc_lmeasure.laws.frailty_given import IntegratedGivenCluster, StableGivenCluster
from pymc_lmeasure.laws.frailty_integral import frailty_quantile, log_integral
from pymc_lmeasure.laws.frailty_quadrature import GAMMA, NORMAL
from pymc_lmeasure.laws.frailty_table import TabledMoment, log_marginal_cumhaz, log_normal_moment
from pymc_lmeasure.laws.hazard_operations import Proportional
from pymc_lmeasure.laws.law import Law, Wrapper, static, time_at
from pymc_lmeasure.laws.likelihood import Censoring, before_support, cumhaz_from_start
from pymc_lmeasure.laws.stable_moments import log_stable_moment

_MOST_UNROLLED = 62  # rows in a cluster, for each of which a kernel has some code


class Experience(NamedTuple):
    """What each cluster has had, which is all that its frailty's posterior depends on."""

    count: Variable  # type: ignore[assignment]  # of exact events
    exposure: Variable  # the cumulative hazard that its rows are known to have outlasted
    log_widths: Variable | None = None  # of that within each event's interval; padded with inf
    log_shares: Variable | None = None  # where the count is unknown, it and these have a last axis

    @classmethod
    def without_events(cls, exposure: Variable) -> Experience:
        return cls(pt.zeros_like(exposure), exposure)

    @property
    def log_exposure(self) -> Variable:
        return pt.log(SYMBOLIC.at_least(self.exposure, TINY))

    def by_row(self, codes: np.ndarray, is_known: np.ndarray) -> Experience:
        """A cluster that is not known has had nothing."""

        def own(value: Variable | None, unknown: Any) -> Any:
            if value is not None:
                return pt.where(
                    is_known[:, None] if value.ndim > 1 else is_known, value[codes], unknown
                )

        even = None if self.log_shares is None else -np.log(self.log_shares.type.shape[1])
        return Experience(*map(own, self, (0.0, 0.0, np.inf, even)))


class Clustered(Wrapper):
    """A law whose rows share a frailty in clusters. Its own formulas are for a new cluster."""

    codes: np.ndarray
    labels: np.ndarray
    source: str | None

    @property
    def frailty(self) -> Frailty:
        raise NotImplementedError

    def at_frailty(self, values: Array) -> Law:
        """Each row's law, given its multiplier."""
        raise NotImplementedError

    def experience(self, outcome: Outcome) -> Experience:
        raise NotImplementedError

    def log_moment(self, had: Experience, extra: int = 0) -> Variable:
        """log E[W^(count + extra) exp(-W exposure) prod(1 - exp(-W width))] for each cluster."""
        raise NotImplementedError

    def cluster_log_likelihood(
        self, left: Variable, right: Variable, entry: Variable | None, kinds: Censoring
    ) -> Variable:
        raise NotImplementedError

    def cluster_logp(self, value: Variable) -> Variable:
        terms = self.cluster_log_likelihood(value, value, None, Censoring(True, False, False))
        return pt.where(self.frailty.by_cluster(as_float(value < 0)) > 0, -np.inf, terms)

    def given_cluster(self, had: Experience) -> Law:
        """Each row's law, given what its cluster has had, which is given by row."""
        raise NotImplementedError

    def given_entry(self, entry: Variable) -> Law:
        """Each row's law, given that the others in its cluster outlasted their entry times."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Frailty(Clustered):
    strength: Array  # the gamma variance, the sd of the log, or the stable index
    codes: np.ndarray = static()
    labels: np.ndarray = static()
    source: str | None = static(default=None)  # the pm.Data that the labels came from
    row_sums: Callable[..., Variable] | None = static(default=None)  # where kernels may be used

    @property
    def frailty(self) -> Frailty:
        return self

    def at_frailty(self, values: Array) -> Law:
        xp = backend(values)
        return Proportional(self.base, xp.log(xp.at_most(xp.at_least(values, 1e-250), 1e250)))

    @property
    def largest(self) -> int:
        return int(np.bincount(self.codes).max())

    def by_cluster(self, values: Variable) -> Variable:
        values = values + np.zeros(len(self.codes))
        return pt.zeros(len(self.labels), "float64")[self.codes].inc(values)

    def exposure(self, time: Variable) -> Variable:
        return self._summed(cumhaz_from_start, self.base, time)

    def _summed(self, formula: Callable[..., Array], law: Law, *times: Variable) -> Variable:
        if self.row_sums is not None:
            return self.row_sums(formula, law, times, units=self.codes)
        return self.by_cluster(formula(law, *times))

    def experience(self, outcome: Outcome) -> Experience:
        ends = as_float(outcome.left), as_float(outcome.right)
        return self._experience(*ends, np.flatnonzero(outcome.bracketed))

    def _experience(self, left: Variable, right: Variable, bracketed: np.ndarray) -> Experience:
        """``bracketed`` lists the rows that may be left- or interval-censored."""
        had = Experience(
            self._summed(_is_event, Atom(as_float(0)), left, right), self.exposure(left)
        )
        if not len(bracketed):
            return had
        codes = self.codes[bracketed]
        order, sizes = np.argsort(codes), np.bincount(codes, minlength=len(self.labels))
        is_used = np.arange(sizes.max()) < sizes[:, None]
        rows = np.zeros(is_used.shape, int)
        rows[is_used] = bracketed[order]
        widths = _log_widths(self.base, left, right)[rows.ravel()].reshape(rows.shape)
        return had._replace(log_widths=pt.where(is_used, widths, np.inf))

    def cluster_log_likelihood(
        self, left: Variable, right: Variable, entry: Variable | None, kinds: Censoring
    ) -> Variable:
        bracketed = np.arange(len(self.codes) if kinds.bracketed else 0)
        terms = self.log_moment(self._experience(left, right, bracketed))
        if kinds.exact or not kinds.bracketed:
            terms = self._summed(_log_hazard_of_event, self.base, left, right) + terms
        if entry is None:
            return terms
        self.given_entry(entry)  # refuses where it cannot be done
        return terms - self.log_moment(Experience.without_events(self.exposure(entry)))

    def draw_frailties(self, entry: Variable | None, rng: Any) -> tuple[Any, Variable]:
        """The next generator, and each row's multiplier, given that all outlasted their entry."""
        raise NotImplementedError

    def kendall_tau(self) -> np.ndarray:
        """Of a numeric law, as is the next."""
        raise NotImplementedError

    def cross_ratio(self, exposure: np.ndarray) -> np.ndarray:
        """E[W^2] / E[W]^2 among clusters that have outlasted this exposure."""
        raise NotImplementedError


def _is_event(law: Law, left: Array, right: Array) -> Array:
    return law.xp.where(law.xp.equal(left, right), 1.0, 0.0)


def _log_hazard_of_event(law: Law, left: Array, right: Array) -> Array:
    exact = law.xp.equal(left, right)
    return law.xp.where(exact, law.log_hazard(law.xp.where(exact, left, 1.0)), 0.0)


def _log_widths(law: Law, left: Variable, right: Variable) -> Variable:
    """The log of the cumulative hazard within each row's interval; inf where it has none."""
    closed = (left < right) & (right < np.inf)
    has_start = closed & ~before_support(law, left)
    end = law.log_cumhaz(pt.where(closed, right, 1.0))
    gap = SYMBOLIC.at_most(law.log_cumhaz(pt.where(has_start, left, 1.0)) - end, -TINY)
    share = pt.where(has_start, pt.log1mexp(pt.where(has_start, gap, -1.0)), 0.0)
    return pt.where(closed, end + share, np.inf)


@dataclass(frozen=True, eq=False)
class IntegratedFrailty(Frailty):
    """One whose density the quadrature knows, so that it takes any censoring."""

    family: ClassVar[int]

    def log_moment(self, had: Experience, extra: int = 0) -> Variable:
        count = had.count + extra
        return log_integral(self.family, self.strength, count, had.log_exposure, had.log_widths)

    def given_cluster(self, had: Experience) -> Law:
        so_far = tuple(self.log_moment(had, extra) for extra in range(3))
        widths = () if had.log_widths is None else (had.log_widths,)
        own = self.strength, had.count, had.exposure, so_far, widths
        return IntegratedGivenCluster(self.base, *own, self.family)

    def _exposure_of_others(self, entry: Variable) -> Variable:
        return self.exposure(entry)[self.codes] - cumhaz_from_start(self.base, entry)


@dataclass(frozen=True, eq=False)
class GammaShared(IntegratedFrailty):
    family = GAMMA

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

    def log_moment(self, had: Experience, extra: int = 0) -> Variable:
        if had.log_widths is not None:  # the closed form is an alternating sum, which cancels
            return super().log_moment(had, extra)
        exposed = replace(self, base=Atom(had.exposure))
        if self.row_sums is None or self.largest > _MOST_UNROLLED:
            return exposed._log_moment(had.count + extra)
        return self.row_sums(GammaShared._log_moment, exposed, [had.count + extra])

    def _log_moment(self, count: Array) -> Array:
        """Where the base is an atom at each cluster's exposure."""
        # A sum of log1p stays exact as the variance nears 0, where log-gammas would cancel.
        xp, [exposure] = self.xp, self.base.parameters
        earlier = np.arange(2 ** (self.largest + 1).bit_length())  # few lengths, so few kernels
        rising = inner(as_float(earlier < count[..., None]), xp.log1p(earlier * self.strength))
        return rising - (1 / self.strength + count) * xp.log1p(self.strength * exposure)

    def given_cluster(self, had: Experience) -> Law:
        if had.log_widths is not None:
            return super().given_cluster(had)
        shape, rate = 1 / self.strength + had.count, 1 / self.strength + had.exposure
        return replace(self, base=Proportional(self.base, pt.log(shape / rate)), strength=1 / shape)

    def given_entry(self, entry: Variable) -> Law:
        others = self._exposure_of_others(entry)
        return replace(self, base=Proportional(self.base, -pt.log1p(self.strength * others)))

    def kendall_tau(self) -> np.ndarray:
        return self.strength / (self.strength + 2)

    def cross_ratio(self, exposure: np.ndarray) -> np.ndarray:
        return 1 + self.strength + np.zeros(exposure.shape)

    def draw_frailties(self, entry: Variable | None, rng: Any) -> tuple[Any, Variable]:
        rate = 1 / self.strength + (0.0 if entry is None else self.exposure(entry))
        size = (len(self.labels),)
        rng, draws = random_node(pt.random.basic._gamma, 1 / self.strength, 1.0, size=size, rng=rng)
        return rng, (draws / rate)[self.codes]


@dataclass(frozen=True, eq=False)
class LogNormalShared(IntegratedFrailty):
    family = NORMAL

    def log_cumhaz(self, t: Array) -> Array:
        return log_marginal_cumhaz(self.strength, self.base.log_cumhaz(t))

    def cumhaz(self, t: Array) -> Array:
        return self.xp.exp(self.log_cumhaz(t))

    def logpdf(self, t: Array) -> Array:
        moment = log_normal_moment(self.strength, 1.0, self.base.log_cumhaz(t))
        return self.base.log_hazard(t) + moment

    def inverse(self, cumhaz: Array) -> Array:
        if self.xp is not NUMPY:
            return super().inverse(cumhaz)

        def given_exposure(exposure: Array) -> Array:
            return NUMPY.exp(log_marginal_cumhaz(self.strength, NUMPY.log(exposure)))

        return self.base.inverse(
            time_at(given_exposure, cumhaz, True, np.log(cumhaz).clip(-600, 0))
        )

    def log_moment(self, had: Experience, extra: int = 0) -> Variable:
        if self.row_sums is None or had.log_widths is not None:
            return super().log_moment(had, extra)
        return TabledMoment()(self.strength[None], had.count + extra, had.log_exposure)

    def log_cure(self) -> Array:
        if not self.cure:
            return -np.inf
        level = self.xp.log(self.xp.at_least(-self.base.log_cure(), TINY))
        return -self.xp.exp(log_marginal_cumhaz(self.strength, level))

    def conditions(self) -> list[Array]:
        return [*super().conditions(), self.strength > 0]

    def given_entry(self, entry: Variable) -> Law:
        others = SYMBOLIC.at_least(self._exposure_of_others(entry), 0.0)
        return self.given_cluster(Experience(as_float(0), others))

    def kendall_tau(self) -> np.ndarray:
        """The mean of tanh(y)^2, where y is half the difference of two log frailties."""
        sd, step = self.strength[..., None] / 2**0.5, 0.125
        scale, x = np.minimum(sd, 2.0), step * np.arange(-96, 97)  # of the narrower factor
        density = np.exp(-((scale * x / sd) ** 2) / 2) * scale / (sd * np.sqrt(2 * np.pi))
        return np.maximum(1 - step * (density / np.cosh(scale * x) ** 2).sum(axis=-1), 0.0)

    def cross_ratio(self, exposure: np.ndarray) -> np.ndarray:
        logs = [log_integral(NORMAL, self.strength, k, np.log(exposure)) for k in range(3)]
        return np.exp(logs[0] + logs[2] - 2 * logs[1])

    def draw_frailties(self, entry: Variable | None, rng: Any) -> tuple[Any, Variable]:
        size = (len(self.labels),)
        if entry is None:
            rng, draws = random_node(pt.random.normal, 0.0, 1.0, size=size, rng=rng)
            return rng, pt.exp(self.strength * draws)[self.codes]
        rng, levels = random_node(pt.random.uniform, 0.0, 1.0, size=size, rng=rng)
        had = Experience.without_events(self.exposure(entry))
        draws = frailty_quantile(NORMAL, levels, self.strength, 0.0, had.log_exposure, None)
        return rng, draws[self.codes]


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

    def log_moment(self, had: Experience, extra: int = 0) -> Variable:
        if had.log_widths is not None:
            raise ValueError(
                "StableFrailty cannot take left or interval censoring. Give time= and event=, or "
                "use GammaFrailty or LogNormalFrailty."
            )
        most = self.largest + extra
        return log_stable_moment(had.count + extra, had.exposure, self.strength, most)

    def given_cluster(self, had: Experience) -> Law:
        most = self.largest + 1
        return StableGivenCluster(self.base, self.strength, had.count, had.exposure, most)

    def given_entry(self, entry: Variable) -> Law:
        raise ValueError(
            "StableFrailty cannot take delayed entry. Use GammaFrailty or LogNormalFrailty."
        )

    def kendall_tau(self) -> np.ndarray:
        return 1 - self.strength

    def cross_ratio(self, exposure: np.ndarray) -> np.ndarray:
        return 1 + (1 / self.strength - 1) * exposure**-self.strength

    def draw_frailties(self, entry: Variable | None, rng: Any) -> tuple[Any, Variable]:
        """By Kanter's representation."""
        alpha, size = self.strength, (len(self.labels),)
        rng, angle = random_node(pt.random.uniform, 0.0, np.pi, size=size, rng=rng)
        rng, level = random_node(pt.random.exponential, 1.0, size=size, rng=rng)
        first = pt.sin(alpha * angle) / pt.sin(angle) ** (1 / alpha)
        second = (pt.sin((1 - alpha) * angle) / level) ** (1 / alpha - 1)
        return rng, (first * second)[self.codes]
