"""A hazard that the user wrote."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from pymc_lmeasure.laws.backend import NUMPY, TINY, Array, as_float
from pymc_lmeasure.laws.hazard_integral import LIMIT, RunningIntegral, by_fixed_rule, rest_beyond
from pymc_lmeasure.laws.law import Law, static, time_at

Formula = Callable[[Array, tuple[Array, ...], bool], Array]  # time, parameters, whether numeric

_TO_THE_END = np.exp([-6.0, -3, 0, 3, 6, 9, 12, 18, 40])  # breaks for an integral over all time

# A search asks one law for many times. A law's own fields must all be parameters or structure.
_integrals: WeakKeyDictionary[Law, RunningIntegral] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Custom(Law):
    """A model's logp takes ``as_sampled``. Numbers come from the adaptive rule, which checks it."""

    values: tuple[Array, ...]
    log_formula: Formula = static()
    closed_formula: Formula | None = static()
    named_times: tuple[float, ...] = static()
    nodes: int = static()
    may_cure: bool = static()
    is_as_sampled: bool = static(default=False)

    def log_hazard(self, t: Array) -> Array:
        return self._apply(self.log_formula, t)

    def logpdf(self, t: Array) -> Array:
        cumhaz = self.cumhaz(t)
        logpdf = self.log_hazard(t) - cumhaz
        return np.where(cumhaz > 1e50, -np.inf, logpdf) if self.xp is NUMPY else logpdf

    def cumhaz(self, t: Array) -> Array:
        if self.xp is not NUMPY or self.is_as_sampled:
            return self.as_sampled(t)
        with np.errstate(all="ignore"):
            if not self.may_cure:
                self.check_no_cure()
            return self._cumhaz(np.asarray(t, float))

    def as_sampled(self, t: Array) -> Array:
        if self.closed_formula is not None:
            return self._apply(self.closed_formula, t)
        return self._by_rule(self._time(t), self.named_times)

    def log_cumhaz(self, t: Array) -> Array:
        return self.xp.log(self.xp.at_least(self.cumhaz(t), TINY))

    def inverse(self, cumhaz: Array) -> Array:
        if self.xp is not NUMPY:
            return super().inverse(cumhaz)
        with np.errstate(all="ignore"):
            if self.closed_formula is None:
                return self.integral.inverse(cumhaz)
            return time_at(self._cumhaz, cumhaz, True)

    def log_cure(self) -> Array:
        if not self.may_cure:
            return -np.inf
        if self.xp is NUMPY:
            with np.errstate(all="ignore"):
                if not (is_finite := self.integral.is_finite()).any():
                    return -np.inf
                return np.where(is_finite, -self._cumhaz(np.array(1e300)), -np.inf)
        *edges, last = np.union1d(self.named_times, _TO_THE_END)
        rest = rest_beyond(self.at_nodes, as_float([np.log(last)]), 1, self.xp)
        return -self._by_rule(as_float(last), edges) - rest

    def check_no_cure(self) -> None:
        if self.integral.is_finite().any():
            raise ValueError(
                "the hazard of a CustomHazard has a finite integral, at least under some draws, so "
                "some subjects never have the event. If that is meant, pass cure=True, and L is "
                "taken up to a horizon. If not, rule it out by the priors."
            )

    @property
    def integral(self) -> RunningIntegral:
        if self not in _integrals:
            _integrals[self] = RunningIntegral(replace(self))  # or it would keep its own key alive
        return _integrals[self]

    @property
    def cure(self) -> bool:
        return self.may_cure

    @property
    def has_closed_cumhaz(self) -> bool:
        return False

    @property
    def kinks(self) -> tuple[float, ...]:
        return self.named_times

    @property
    def dense_at_zero(self) -> bool:
        return False

    def _cumhaz(self, t: np.ndarray) -> np.ndarray:
        if self.closed_formula is None:
            return self.integral(t)
        result = np.maximum(self._apply(self.closed_formula, t), 0.0)
        if (is_nan := np.isnan(result)).any():  # as 0 / 0, or inf * 0 far out
            result = np.where(is_nan, self.integral(np.where(is_nan, t, np.exp(-LIMIT))), result)
        return result

    def _by_rule(self, t: Array, breaks: Array) -> Array:
        return by_fixed_rule(self.at_nodes, t, breaks, self.nodes, self.xp)

    def at_nodes(self, t: Array) -> Array:
        padded = tuple((np.asarray(x) if self.xp is NUMPY else x)[..., None] for x in self.values)
        return self.log_formula(t, padded, self.xp is NUMPY)

    def _apply(self, formula: Formula, t: Array) -> Array:
        if self.xp is not NUMPY:
            return formula(as_float(t), self.values, False)
        shape = np.broadcast_shapes(np.shape(t), *map(np.shape, self.values))
        with np.errstate(all="ignore"):
            return formula(self._time(t), self.values, True) + np.zeros(shape)

    def _time(self, t: Array) -> Array:
        return np.asarray(t, float) if self.xp is NUMPY else as_float(t)


def custom_parts(law: Law) -> list[Custom]:
    return [law] if isinstance(law, Custom) else [x for p in law.parts for x in custom_parts(p)]
