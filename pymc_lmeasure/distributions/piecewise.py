"""A hazard that is constant between cut points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure.distributions.backend import NUMPY, TINY, Array, as_float
from pymc_lmeasure.distributions.families import Exponential
from pymc_lmeasure.distributions.law import Law, parameter, static
from pymc_lmeasure.distributions.random_variable import LawDistribution, check_fixed, is_random
from pymc_lmeasure.distributions.reading import static_shape
from pymc_lmeasure.outcomes import read_column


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
        if self.xp is NUMPY:
            return self._piece(np.searchsorted(self.cuts, t)).cumhaz(t)
        exposure = pt.clip(as_float(t)[..., None] - self.starts, 0, self.ends - self.starts)
        return _inner(exposure, self.hazards)

    def log_hazard(self, t: Array) -> Array:
        if self.xp is NUMPY:
            return self._piece(np.searchsorted(self.cuts, t)).log_hazard(t)
        t = as_float(t)[..., None]
        inside = (t > np.array([-np.inf, *self.cuts])) & (t <= self.ends)
        return _inner(as_float(inside), pt.log(self.xp.at_least(self.hazards, TINY)))

    def log_cumhaz(self, t: Array) -> Array:
        return self.xp.log(self.xp.at_least(self.cumhaz(t), TINY))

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


def _inner(by_interval: Variable, values: Variable) -> Variable:
    if values.ndim == 1 and by_interval.ndim <= 2:
        return pt.dot(by_interval, values)
    return (by_interval * values).sum(axis=-1)


def read_cuts(cuts: Any) -> tuple[float, ...]:
    if is_random(cuts):
        raise ValueError("cuts must be fixed numbers. lm.hazards.event_cuts picks them from data.")
    cuts = evaluate(cuts)
    points = read_column(cuts, "cuts") if np.size(cuts) else np.empty(0)
    if not (np.isfinite(points) & (points > 0)).all():
        raise ValueError(f"cuts are the inner points only: leave 0 and inf out of {points}.")
    if (np.diff(points) <= 0).any():
        raise ValueError(f"cuts must be sorted and distinct, not {points}. Pass np.unique(cuts).")
    return tuple(points.tolist())


class PiecewiseExponential(LawDistribution):
    """Event times whose hazard is constant between cut points.

    Parameters
    ----------
    hazards : tensor_like
        The J hazards, on the last axis. Shape (rows, J) gives each row its own, as for
        time-varying effects or covariates. For proportional hazards it is faster to pass J
        hazards and wrap the result in :class:`ProportionalHazards`.
    cuts : array-like
        The J - 1 inner points, increasing. An event at a cut falls in the earlier interval.

    Examples
    --------
    >>> dist = lm.PiecewiseExponential.dist([0.5, 1.0], cuts=[2.0])
    >>> float(pm.logp(dist, 3.0).eval())
    -2.0
    """

    @classmethod
    def dist(cls, hazards: Any, cuts: Any, **options: Any) -> Variable:
        points, hazards = read_cuts(cuts), pt.atleast_1d(as_float(hazards))
        count = static_shape(hazards)[-1]
        if count != len(points) + 1:
            raise ValueError(
                f"{len(points)} cuts make {len(points) + 1} intervals, but the last axis of "
                f"hazards has {count}. Give one hazard per interval."
            )
        check_fixed(hazards, lambda x: x >= 0, "hazards must not be negative")
        return cls.from_law(Piecewise(hazards, points), **options)
