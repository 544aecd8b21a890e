"""The piecewise-exponential distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import as_built, evaluate
from pymc_lmeasure.data.columns import read_column
from pymc_lmeasure.data.times import latest
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import LawDistribution, check_fixed, is_random
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.piecewise import Piecewise


def read_cuts(cuts: Any) -> tuple[float, ...]:
    if is_random(cuts):
        raise ValueError("cuts must be fixed numbers. lm.hazards.event_cuts picks them from data.")
    cuts = evaluate(cuts)
    points = read_column(cuts, "cuts") if np.size(cuts) else np.empty(0)
    if not (np.isfinite(points) & (points > 0)).all():
        raise ValueError(f"cuts are the inner points only: leave 0 and inf out of {points}.")
    if (points[1:] <= latest(points[:-1])).any():
        raise ValueError(
            f"cuts must be sorted and distinct by more than rounding, not {points}. Pass "
            "np.unique(np.round(cuts, 8))."
        )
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
        return cls.from_law(Piecewise(as_built(hazards, cuts=cuts), points), **options)
