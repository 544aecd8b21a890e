"""Laws made of other laws by mixing and truncating, and point masses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from pymc_lmeasure.laws.backend import LOWEST, Array
from pymc_lmeasure.laws.law import Law, parameter, static
from pymc_lmeasure.laws.likelihood import cumhaz_from_start, log_probability


@dataclass(frozen=True, eq=False)
class Atom(Law):
    """All the mass on one value: the zero of a zero-inflated model, or one simulated draw."""

    value: Array
    integer: bool = static(default=False)

    def cumhaz(self, t: Array) -> Array:
        return self.xp.where(t < self.value, 0.0, np.inf)

    def logcdf(self, t: Array) -> Array:
        return self.xp.where(t < self.value, -np.inf, 0.0)

    def logpdf(self, t: Array) -> Array:
        return self.xp.where(self.xp.equal(t, self.value), 0.0, -np.inf)

    def support(self) -> tuple[Array, Array]:
        return self.value, self.value

    @property
    def positive(self) -> bool:
        return False

    @property
    def suits_grid(self) -> bool:
        return False

    @property
    def discrete(self) -> bool:
        return self.integer


@dataclass(frozen=True, eq=False)
class Mixture(Law):
    weights: Array = parameter(core=1)
    components: tuple[Law, ...] = ()
    hurdle: bool = static(default=False)  # the first is an atom, where the others do not count

    def log_weight(self, index: int) -> Array:
        return self.xp.log(self.weights[..., index])

    def _mix(self, logs: list[Array]) -> Array:
        xp = self.xp
        # A finite floor keeps -inf minus -inf out of the sum and its gradient.
        terms = [xp.at_least(self.log_weight(i) + value, LOWEST) for i, value in enumerate(logs)]
        total = reduce(xp.logaddexp, terms)
        return xp.where(total <= LOWEST, -np.inf, total)

    def logpdf(self, t: Array) -> Array:
        logs = self._each("logpdf", t, -np.inf)
        if self.hurdle:
            logs[1:] = [self.xp.where(self.xp.equal(logs[0], 0), -np.inf, x) for x in logs[1:]]
        return self._mix(logs)

    def logcdf(self, t: Array) -> Array:
        return self._mix(self._each("logcdf", t, -np.inf))

    def cumhaz(self, t: Array) -> Array:
        return -self._mix([-x for x in self._each("cumhaz", t, 0.0)])

    def _each(self, function: str, t: Array, before: float) -> list[Array]:
        """Beside a component on the whole line, a positive one is asked about times before 0."""
        xp, values = self.xp, []
        for part in self.components:
            if self.positive or not part.positive or part.discrete:
                values.append(getattr(part, function)(t))
                continue
            early = t < 0 if function == "logpdf" and part.dense_at_zero else t <= 0
            values.append(xp.where(early, before, getattr(part, function)(xp.where(early, 1.0, t))))
        return values

    def log_cure(self) -> Array:
        return self._mix([part.log_cure() for part in self.components])

    def support(self) -> tuple[Array, Array]:
        lows, highs = zip(*(part.support() for part in self.components))
        return reduce(np.minimum, lows), reduce(np.maximum, highs)


@dataclass(frozen=True, eq=False)
class Truncated(Law):
    """``base`` given that it lies in (lower, upper]."""

    base: Law
    lower: Array
    upper: Array

    def log_normalizer(self) -> Array:
        return log_probability(self.base, self.lower, self.upper)

    def _clip(self, t: Array) -> Array:
        return self.xp.at_most(self.xp.at_least(t, self.lower), self.upper)

    def logpdf(self, t: Array) -> Array:
        after = t > self.lower if self.discrete else t >= self.lower
        inside = self.base.logpdf(t) - self.log_normalizer()
        return self.xp.where(after & (t <= self.upper), inside, -np.inf)

    def logcdf(self, t: Array) -> Array:
        return log_probability(self.base, self.lower, self._clip(t)) - self.log_normalizer()

    def cumhaz(self, t: Array) -> Array:
        return self.log_normalizer() - log_probability(self.base, self._clip(t), self.upper)

    def inverse(self, cumhaz: Array) -> Array:
        xp = self.xp
        start = cumhaz_from_start(self.base, self.lower)
        passed = xp.exp(self.log_normalizer() + start) * -xp.expm1(-cumhaz)
        return self.base.inverse(start - xp.log1p(-passed))

    def log_cure(self) -> Array:
        return self.xp.where(
            self.xp.isinf(self.upper), self.base.log_cure() - self.log_normalizer(), -np.inf
        )

    def support(self) -> tuple[Array, Array]:
        low, high = self.base.support()
        return np.maximum(low, self.lower + self.discrete), np.minimum(high, self.upper)

    @property
    def suits_grid(self) -> bool:
        return False
