"""The log-logistic distribution, which PyMC lacks."""

from __future__ import annotations

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure.distributions.random_variable import LawDistribution, check_fixed
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.families import LocationScale


class LogLogistic(LawDistribution):
    """Event times with the survival function ``1 / (1 + (t / beta) ** alpha)``.

    Parameters
    ----------
    alpha : tensor_like
        Shape. The variance of the time itself exists only above 2; that of its log always does.
    beta : tensor_like
        Scale, which is the median.

    Examples
    --------
    >>> float(np.exp(pm.logcdf(lm.LogLogistic.dist(2.0, 3.0), 3.0).eval()))
    0.5
    """

    @classmethod
    def dist(cls, alpha: Any, beta: Any, **options: Any) -> Variable:
        shape = check_fixed(as_float(alpha), lambda x: x > 0, "alpha must be positive")
        scale = check_fixed(as_float(beta), lambda x: x > 0, "beta must be positive")
        return cls.from_law(LocationScale(pt.log(scale), 1 / shape, "logistic", True), **options)
