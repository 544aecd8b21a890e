"""The Gompertz distribution, with a hazard that may rise or fall."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc import modelcontext
from pymc.distributions.shape_utils import convert_dims, shape_from_dims
from pymc.pytensorf import convert_observed_data
from pytensor import scalar
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph.batching import evaluate
from pymc_lmeasure.distributions.as_law import family_of, is_distribution
from pymc_lmeasure.distributions.random_variable import LawDistribution, check_fixed, is_random
from pymc_lmeasure.laws.backend import Array, as_float
from pymc_lmeasure.laws.law import Law, static

_SERIES = 1e-3  # below this a series is exact to rounding, where a quotient's slope is not
_LARGEST = 600.0  # an overflow would make the gradient NaN even where it is not used
_POSITIVE = "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "InvGamma", "LogNormal", "Beta"


@dataclass(frozen=True, eq=False)
class GompertzLaw(Law):
    shape: Array
    rate: Array
    may_fall: bool = static(default=True)

    def cumhaz(self, t: Array) -> Array:
        xp, z = self.xp, self.xp.at_most(self.shape * t, _LARGEST)
        is_small = abs(z) < _SERIES
        small, large = xp.where(is_small, z, 0.0), xp.where(is_small, 1.0, z)
        series = 1 + small * (1 / 2 + small * (1 / 6 + small * (1 / 24 + small / 120)))
        direct = xp.expm1(large) / xp.where(is_small, 1.0, self.shape)
        return self.rate * xp.where(is_small, t * series, direct)

    def log_hazard(self, t: Array) -> Array:
        return self.xp.log(self.rate) + self.shape * t

    def inverse(self, cumhaz: Array) -> Array:
        xp, level, is_flat = self.xp, cumhaz / self.rate, self.xp.equal(self.shape, 0)
        shape = xp.where(is_flat, 1.0, self.shape)
        is_reached = shape * level > -1
        time = xp.where(
            is_reached, xp.log1p(xp.where(is_reached, shape * level, 0.0)) / shape, np.inf
        )
        return xp.where(is_flat, level, time)

    def log_cure(self) -> Array:
        xp, falls = self.xp, self.shape < 0
        return xp.where(falls, self.rate / xp.where(falls, self.shape, -1.0), -np.inf)

    def conditions(self) -> list[Array]:
        return [self.rate > 0]

    @property
    def cure(self) -> bool:
        return self.may_fall


def _may_be_negative(value: Variable) -> bool:
    if not is_random(value):
        is_data = value.owner is not None or not hasattr(value, "data")  # which can be set anew
        return is_data or bool(np.any(evaluate(value) < 0))
    if is_distribution(value):
        return family_of(value).removesuffix("RV") not in _POSITIVE
    return getattr(getattr(value.owner, "op", None), "scalar_op", None) != scalar.exp


class Gompertz(LawDistribution):
    """Event times with the hazard ``rate * exp(shape * t)``, as flexsurv's ``gompertz``.

    Parameters
    ----------
    shape : tensor_like
        The slope of the log hazard, per unit of time. Below 0, a share ``exp(rate / shape)`` never
        has the event. So unless the shape cannot be negative, this is a cure model: L goes to a
        horizon, and a mean or a late quantile is infinite in the draws where the hazard falls.
    rate : tensor_like
        The hazard at time 0, where covariates act.

    Examples
    --------
    >>> round(float(1 - np.exp(pm.logcdf(lm.Gompertz.dist(-1.0, 1.0), 50.0).eval())), 4)
    0.3679
    """

    def __new__(cls, name: str, shape: Any, rate: Any, **options: Any) -> Variable:
        """Given no size, PyMC would pass the variable's own shape as ``shape``."""
        if options.get("size") is None and options.get("dims") is not None:
            options["size"] = shape_from_dims(convert_dims(options["dims"]), modelcontext(None))
        elif options.get("size") is None and options.get("observed") is not None:
            options["size"] = tuple(convert_observed_data(options["observed"]).shape)
        return super().__new__(cls, name, shape, rate, **options)

    @classmethod
    def dist(cls, shape: Any, rate: Any, **options: Any) -> Variable:  # type: ignore[override]
        slope = check_fixed(as_float(shape), np.isfinite, "shape must be finite")
        level = check_fixed(as_float(rate), lambda x: x > 0, "rate must be positive")
        return cls.from_law(GompertzLaw(slope, level, _may_be_negative(slope)), **options)
