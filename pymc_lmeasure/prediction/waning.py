"""A treatment whose effect on the hazard wears off."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pymc_lmeasure._messages import is_number, warn
from pymc_lmeasure.data.times import earliest
from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.laws.excess import Excess
from pymc_lmeasure.laws.hazard_operations import Earliest
from pymc_lmeasure.laws.joint import Linked
from pymc_lmeasure.laws.law import Law, static
from pymc_lmeasure.laws.stepwise import steps_of
from pymc_lmeasure.prediction.cohort import Cohort

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANEL = 0.4  # at most, in log time


@dataclass(frozen=True, eq=False)
class Waned(Law):
    """The log hazard ratio goes on a straight line from its value at ``start`` to 0 at ``end``."""

    treated: Law
    control: Law
    start: float = static()
    end: float = static()

    @cached_property
    def _log_ratio(self) -> Array:
        at = np.full((1, 1), self.start)
        return self.treated.log_hazard(at) - self.control.log_hazard(at)

    def _share_left(self, t: Array) -> Array:
        if self.start == self.end:
            return 0.0
        return np.clip((self.end - t) / (self.end - self.start), 0, 1)

    def _log_ratio_at(self, t: Array) -> Array:
        return 0.0 if self.start == self.end else self._log_ratio * self._share_left(t)

    def _gained(self, low: float, high: Array) -> Array:
        """The cumulative hazard within a panel. By parts, so that a jump does no harm."""
        before, half = self.control.cumhaz(np.full((1, 1), low)), (high - low) / 2

        def term(t: Array) -> Array:
            return np.exp(self._log_ratio_at(t)) * (self.control.cumhaz(t) - before)

        area = half * sum(w * term(low + half * (1 + x)) for x, w in zip(_NODES, _WEIGHTS))
        return term(high) + self._log_ratio / (self.end - self.start) * area

    @cached_property
    def _panels(self) -> list[tuple[float, float, Array]]:
        count = int(np.ceil(np.log(self.end / self.start) / _PANEL))
        inside = [x for x in self.control.kinks if self.start < x < self.end]
        edges = np.union1d(np.geomspace(self.start, self.end, count + 1), inside)
        return [(a, b, self._gained(a, np.full((1, 1), b))) for a, b in zip(edges, edges[1:])]

    def cumhaz(self, t: Array) -> Array:
        spent = self.control.cumhaz(np.full((1, 1), self.end))
        total = self.treated.cumhaz(np.minimum(t, self.start))
        total = total + (self.control.cumhaz(np.maximum(t, self.end)) - spent)
        for low, high, whole in self._panels:
            total = total + np.where(t >= high, whole, 0.0)
            if (is_inside := (t > low) & (t < high)).any():
                some = is_inside.any(axis=(1, 2)) if t.ndim == 3 else slice(None)
                total[some] += np.where(
                    is_inside[some], self._gained(low, t[some].clip(low, high)), 0
                )
        return total

    def log_hazard(self, t: Array) -> Array:
        later = self.control.log_hazard(t) + self._log_ratio_at(t)
        return np.where(t <= self.start, self.treated.log_hazard(t), later)

    def log_cure(self) -> Array:
        at = np.full((1, 1), self.end)
        return self.control.log_cure() + self.control.cumhaz(at) - self.cumhaz(at)

    @property
    def has_closed_cumhaz(self) -> bool:
        return False

    @property
    def kinks(self) -> tuple[float, ...]:
        return tuple(sorted({*super().kinks, self.start, self.end}))


@dataclass(frozen=True, eq=False)
class WanedCauses(Waned):
    """A marker ties them, so each has a hazard among the survivors, but no law of its own."""

    treated: Linked
    control: Linked

    causes = property(lambda self: self.control.causes)

    @cached_property
    def _log_ratios(self) -> list[Array]:
        at = np.full((1, 1), self.start)
        return [
            self.treated.log_hazard_of(i, at) - self.control.log_hazard_of(i, at)
            for i in range(len(self.causes))
        ]

    def _gained(self, low: float, high: Array) -> Array:
        half = (high - low) / 2
        t = low + np.multiply.outer(1 + _NODES, half)
        more = sum(
            np.exp(self.control.log_hazard_of(i, t)) * np.expm1(x * self._share_left(t))
            for i, x in enumerate(self._log_ratios)
        )
        usual = self.control.cumhaz(high) - self.control.cumhaz(np.full((1, 1), low))
        return usual + half * np.tensordot(_WEIGHTS, more, 1)

    def log_hazard_of(self, cause: int, t: Array) -> Array:
        later = self.control.log_hazard_of(cause, t) + self._log_ratios[cause] * self._share_left(t)
        return np.where(t <= self.start, self.treated.log_hazard_of(cause, t), later)

    def log_hazard(self, t: Array) -> Array:
        return reduce(np.logaddexp, (self.log_hazard_of(i, t) for i in range(len(self.causes))))


class WaningCohort:
    """The treated cohort, in which each subject comes to have its own hazard under control."""

    def __init__(self, treated: Cohort, control: Cohort, period: tuple[float, float]) -> None:
        self._cohorts, self._period = (treated, control), period
        self.repeats, self.labels = treated.repeats, treated.labels
        self.known_cluster = treated.known_cluster

    def __len__(self) -> int:
        return len(self.labels)

    def __call__(self, positions: np.ndarray) -> Law:
        treated, control = (cohort(positions) for cohort in self._cohorts)
        if steps_of(control) is not None:
            raise ValueError("waning= needs covariates that stay as they are. Give them in data=.")
        return _waned(treated, control, self._period)


def _waned(treated: Law, control: Law, period: tuple[float, float]) -> Law:
    if isinstance(treated, Earliest) and isinstance(control, Earliest):
        return Earliest(tuple(_waned(*x, period) for x in zip(treated.causes, control.causes)))
    if isinstance(treated, Excess) and isinstance(control, Excess):
        return Excess(_waned(treated.base, control.base, period), treated.population)
    if isinstance(treated, Linked) and isinstance(control, Linked) and len(control.causes) > 1:
        return WanedCauses(treated, control, *period)
    return Waned(treated, control, *period)


def read_waning(waning: Any, last_follow_up: float) -> tuple[float, float]:
    is_pair = np.shape(waning) == (2,) and all(map(is_number, waning))
    if not is_pair or not 0 < waning[0] <= waning[1]:
        raise ValueError(
            "waning is the time above 0 at which the effect starts to fall and the time at which "
            f"it is gone, as in (5, 10), or (5, 5) for a sudden end; not {waning!r}."
        )
    if waning[1] < earliest(last_follow_up) / 2:
        warn(
            f"the effect is gone at {waning[1]:g}, but follow-up lasted to {last_follow_up:.4g}, "
            "so waning= overrides what was fitted. Check that it is in the outcome's unit."
        )
    return float(waning[0]), float(waning[1])
