"""One lifetime under covariates that change at known times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_lmeasure._messages import some_labels
from pymc_lmeasure.data.start_stop import StartStop
from pymc_lmeasure.laws.backend import Array, as_float
from pymc_lmeasure.laws.frailty import Clustered, Frailty
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import cumhaz_from_start


@dataclass(frozen=True, eq=False)
class Stepwise(Law):
    """From ``starts`` to ``ends`` of a step, the hazard is that of the step's own law.

    Every parameter has an axis of steps after that of the rows. The last step has no end.
    """

    base: Law
    starts: Array
    ends: Array

    def _spent(self, t: Array) -> Array:
        """The cumulative hazard that each step has added by time t."""
        within = self.xp.at_most(self.xp.at_least(t, self.starts), self.ends)
        spent = cumhaz_from_start(self.base, within) - cumhaz_from_start(self.base, self.starts)
        return self.xp.where(within > self.starts, spent, 0.0)

    def cumhaz(self, t: Array) -> Array:
        return self._spent(self._by_step(t)).sum(axis=-1)

    def log_hazard(self, t: Array) -> Array:
        xp, t = self.xp, self._by_step(t)
        holds = ((t > self.starts) | (self.starts <= 0)) & (t <= self.ends) & (self.ends > 0)
        return xp.where(holds, self.base.log_hazard(xp.where(holds, t, 1.0)), 0.0).sum(axis=-1)

    def offsets(self) -> Array:
        """What must be added to each step's own cumulative hazard to give the subject's."""
        spent = self._spent(self.starts[..., -1:])
        return spent.cumsum(axis=-1) - spent - cumhaz_from_start(self.base, self.starts)

    def inverse(self, cumhaz: Array) -> Array:
        xp, level = self.xp, self._by_step(cumhaz) - self.offsets()
        is_reached = level > cumhaz_from_start(self.base, self.starts)
        times = xp.at_most(self.base.inverse(xp.where(is_reached, level, 1.0)), self.ends)
        return xp.where(is_reached, xp.at_least(times - self.starts, 0.0), 0.0).sum(axis=-1)

    def log_cure(self) -> Array:
        return (self.base.log_cure() - self.offsets())[..., -1] if self.cure else -np.inf

    def step(self, index: int) -> Law:
        """The law of one step, as if it held throughout."""

        def pick(value: np.ndarray, core: int) -> np.ndarray:
            return value.take(index, axis=-1 - core, mode="clip")

        return self.base.map(pick)

    def after(self, start: Array) -> Law:
        return replace(self, base=self.base.after(self._by_step(start)))

    def _by_step(self, value: Array) -> Array:
        return (value if hasattr(value, "ndim") else np.asarray(value))[..., None]

    def parameters_with_cores(self) -> list[tuple[Array, int]]:
        return [(value, core + 1) for value, core in super().parameters_with_cores()]

    def map(self, function: Callable[[Array, int], Array]) -> Self:
        return super().map(lambda value, core: function(value, core + 1))

    @property
    def positive(self) -> bool:
        return True

    @property
    def suits_grid(self) -> bool:
        return False


def steps_of(law: Law) -> Stepwise | None:
    """The stepwise law that this one is, or is a frailty over."""
    if isinstance(law, Stepwise):
        return law
    return steps_of(law.parts[0]) if hasattr(law, "base") else None


def by_subject(law: Law, subjects: StartStop | None) -> Law:
    """From a symbolic law with one row for each start-stop row."""
    if subjects is None:
        return law
    rows = subjects.rows
    if isinstance(law, Clustered) and law.has_population:
        raise ValueError(
            "subject= cannot take an ExcessHazard over an integrated frailty. Sample the frailty: "
            "put a normal effect for each cluster in the ProportionalHazards inside it."
        )
    if isinstance(law, Frailty):
        if (moved := np.ptp(law.codes[rows], axis=1) > 0).any():
            names = some_labels(subjects.labels[moved])
            raise ValueError(f"subject {names} has rows in several clusters. Give it one.")
        return replace(law, base=by_subject(law.base, subjects), codes=law.codes[rows[:, -1]])

    def gather(value: Array, core: int) -> Array:
        if core < 0:
            raise ValueError("subject= needs a distribution whose logp treats each row alone.")
        if value.ndim == core:
            return value[None]
        return value if value.type.shape[0] == 1 else value[rows]

    if law.positive is False:
        raise ValueError("subject= needs a distribution of the time itself, on positive values.")
    ends = np.column_stack([subjects.starts[:, 1:], np.full(len(rows), np.inf)])
    return Stepwise(law.map(gather), as_float(subjects.starts), as_float(ends))
