"""A hazard that is constant between cut points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.data.times import latest
from pymc_lmeasure.laws.backend import NUMPY, TINY, Array, as_float, inner
from pymc_lmeasure.laws.families import Exponential
from pymc_lmeasure.laws.law import Law, parameter, static


@dataclass(frozen=True, eq=False)
class Piecewise(Law):
    """Interval j is (cuts[j - 1], cuts[j]]."""

    hazards: Array = parameter(core=1)
    cuts: tuple[float, ...] = static()

    @property
    def starts(self) -> np.ndarray:
        return np.array([0.0, *self.cuts])

    @property
    def ends(self) -> np.ndarray:
        return np.array([*self.cuts, np.inf])

    def _at_starts(self) -> Array:
        """The cumulative hazard where each interval starts."""
        exposure = np.clip(
            self.starts - self.starts[:, None], 0, (self.ends - self.starts)[:, None]
        )
        return self.hazards @ exposure

    def _piece(self, index: Array) -> Exponential:
        leading = np.indices(self.hazards.shape[:-1], sparse=True)
        rates = np.maximum(self.hazards, TINY)
        offsets = self._at_starts() - rates * self.starts
        return Exponential(rates[(*leading, index)], offsets[(*leading, index)])

    def cumhaz(self, t: Array) -> Array:
        if self.xp is NUMPY and np.shape(t)[1:] == (1, 1) and self.hazards.ndim == 3:
            exposure = np.clip(t[:, 0] - self.starts, 0, self.ends - self.starts)  # a grid of times
            flat = exposure @ self.hazards.reshape(-1, len(self.starts)).T
            return flat.reshape(-1, *self.hazards.shape[:2])
        if self.xp is NUMPY:
            return self._piece(np.searchsorted(self.cuts, t)).cumhaz(t)
        since = self.xp.at_least(as_float(t)[..., None] - self.starts, 0.0)
        return inner(self.xp.at_most(since, self.ends - self.starts), self.hazards)

    def log_hazard(self, t: Array) -> Array:
        if self.xp is NUMPY:
            return self._piece(np.searchsorted(latest(self.cuts), t)).log_hazard(t)
        t = as_float(t)[..., None]
        inside = (t > latest([-np.inf, *self.cuts])) & (t <= latest(self.ends))
        return inner(as_float(inside), self.xp.log(self.xp.at_least(self.hazards, TINY)))

    def inverse(self, cumhaz: Array) -> Array:
        xp = self.xp
        spent = (cumhaz[..., None] - self._at_starts()) / xp.at_least(self.hazards, TINY)
        return xp.at_most(xp.at_least(spent, 0.0), self.ends - self.starts).sum(axis=-1)

    def conditions(self) -> list[Array]:
        return [self.hazards >= 0]

    @property
    def breaks(self) -> tuple[float, ...]:
        return self.cuts

    def after(self, start: Array) -> Law:
        return self._piece(np.searchsorted(self.cuts, start, side="right"))
