"""A row's law given what its cluster has had, where that has no closed form. In numbers only."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.laws.backend import NUMPY, TINY, Array
from pymc_lmeasure.laws.frailty_integral import log_integral
from pymc_lmeasure.laws.frailty_table import log_normal_moment
from pymc_lmeasure.laws.law import Wrapper, parameter, static
from pymc_lmeasure.laws.stable_moments import numeric_log_stable_moment

_EARLY = 1e-4  # a series of two terms is then good to 1e-8, and a difference of integrals is not


@dataclass(frozen=True, eq=False)
class _GivenCluster(Wrapper):
    strength: Array
    count: Array
    exposure: Array

    def _log_integral(self, exposure: Array, extra: int) -> Array:
        raise NotImplementedError

    def _log_moment(self, more: Array, extra: int = 0) -> Array:
        return self._log_integral(np.minimum(self.exposure + more, 1e300), extra)

    def _marginal(self, more: Array) -> Array:
        """The cumulative hazard, from that at a frailty of 1."""
        return self._log_moment(0.0) - self._log_moment(more)

    def cumhaz(self, t: Array) -> Array:
        return self._marginal(self.base.cumhaz(t))

    def log_hazard(self, t: Array) -> Array:
        more = self.base.cumhaz(t)
        return self.base.log_hazard(t) + self._log_moment(more, 1) - self._log_moment(more)

    def log_cumhaz(self, t: Array) -> Array:
        return NUMPY.log(np.maximum(self.cumhaz(t), TINY))

    def log_cure(self) -> Array:
        return -self._marginal(-self.base.log_cure()) if self.cure else -np.inf


@dataclass(frozen=True, eq=False)
class StableGivenCluster(_GivenCluster):
    most: int = static()

    def _log_integral(self, exposure: Array, extra: int) -> Array:
        return numeric_log_stable_moment(self.count[0] + extra, exposure, self.strength, self.most)


@dataclass(frozen=True, eq=False)
class IntegratedGivenCluster(_GivenCluster):
    """Under a log-normal frailty, or a gamma one with events known only to an interval."""

    so_far: tuple[Array, ...]  # the log integral with 0, 1 and 2 more events
    log_widths: tuple[Array, ...] = parameter(1)  # empty with no such events
    family: int = static()

    def _log_integral(self, exposure: Array, extra: int) -> Array:
        inputs = self.strength, self.count + extra, NUMPY.log(exposure)
        if self.log_widths:
            return log_integral(self.family, *inputs, *self.log_widths)
        return log_normal_moment(*inputs)

    def _marginal(self, more: Array) -> Array:
        mean, ratio = (NUMPY.exp(self.so_far[k + 1] - self.so_far[k]) for k in range(2))
        early = more * mean * (1 - more * (ratio - mean) / 2)
        later = np.maximum(self.so_far[0] - self._log_moment(more), 0.0)
        return np.where(more * ratio < _EARLY, early, np.where(more < np.inf, later, more))
