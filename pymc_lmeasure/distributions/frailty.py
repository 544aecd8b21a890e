"""Shared-frailty distributions."""

from __future__ import annotations

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import as_built, evaluate
from pymc_lmeasure.data.columns import read_labels
from pymc_lmeasure.data.labels import labels_of
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import LawDistribution, check_fixed, inner_law
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.frailty import Frailty, GammaShared, LogNormalShared, StableShared


class _SharedFrailty(LawDistribution):
    @classmethod
    def from_parts(
        cls, kind: type[Frailty], dist: Variable, strength: Variable, cluster: Any, **options: Any
    ) -> Variable:
        codes, labels = read_labels(evaluate(cluster), "cluster")
        base = inner_law(dist, cls.__name__)
        if static_shape(strength) not in ((), (1,)):
            raise ValueError(f"{cls.__name__} takes one frailty parameter for all the clusters.")
        asked = options.pop("shape", options.pop("size", None))
        asked = () if asked is None else tuple(np.ravel([evaluate(x) for x in np.ravel(asked)]))
        for shape in {static_shape(dist), asked} - {(), (1,), (len(codes),)}:
            raise ValueError(
                f"cluster has {len(codes)} labels for data of shape {shape}. Give one per row."
            )
        source = getattr(cluster, "name", None) if isinstance(cluster, Variable) else None
        strength = as_built(strength.sum(), cluster=cluster)
        rv = cls.from_law(kind(base, strength, codes, labels, source), **options)
        rv.owner.op.details = {"cluster": labels_of(cluster)}  # to be set beside the outcome's
        return rv


class GammaFrailty(_SharedFrailty):
    """Rows of a cluster share a gamma multiplier of their hazard, which is integrated out.

    The likelihood has one term per cluster, in the order of the sorted labels. So CPO and
    ``az.loo`` leave out whole clusters, and L scores the prediction for a new cluster. It takes
    any censoring, and must be the outermost distribution. With delayed entry, a cluster is in the
    data because all its rows lived to enter, so give recurrent events as gap times and not as
    start-stop rows. Over a cure model, the frailty also changes the chance of cure: that of
    ``dist`` holds at a frailty of 1.

    Parameters
    ----------
    dist : TensorVariable
        Each row's distribution at a frailty of 1, made with ``.dist()``.
    variance : tensor_like
        Variance of the frailty, whose mean is 1.
    cluster : array-like
        One label per row, of any type and in any order.

    Examples
    --------
    >>> dist = lm.GammaFrailty.dist(pm.Exponential.dist(1.0), 0.5, ["b", "a", "b"])
    >>> pm.logp(dist, [1.0, 2.0, 1.0]).eval().shape
    (2,)
    """

    @classmethod
    def dist(cls, dist: Variable, variance: Any, cluster: Any, **options: Any) -> Variable:
        strength = check_fixed(as_float(variance), lambda x: x > 0, "variance must be positive")
        return cls.from_parts(GammaShared, dist, strength, cluster, **options)


class LogNormalFrailty(_SharedFrailty):
    """Rows of a cluster share a normal effect on their log hazard, which is integrated out.

    Each cluster has its own quadrature, which is good to about 1e-9. It takes the same data as
    :class:`GammaFrailty`, and is scored in the same way. The multiplier of the hazard has a
    median of 1 and a mean of exp(sd^2 / 2), so ``dist`` describes the median cluster.

    Parameters
    ----------
    dist : TensorVariable
        Each row's distribution at an effect of 0, made with ``.dist()``.
    sd : tensor_like
        Standard deviation of the effect, whose mean is 0.
    cluster : array-like
        One label per row, of any type and in any order.

    Examples
    --------
    >>> kidney = lm.datasets.load("kidney")
    >>> with pm.Model():
    ...     base = pm.Weibull.dist(pm.LogNormal("shape"), pm.LogNormal("scale", 5, 1))
    ...     female = pm.Data("female", (kidney["sex"] == 2).astype(float))
    ...     base = lm.ProportionalHazards.dist(base, pm.Normal("b") * female)
    ...     dist = lm.LogNormalFrailty.dist(base, pm.HalfNormal("sd"), kidney["id"])
    ...     days = lm.TimeToEvent("days", dist, time=kidney["time"], event=kidney["status"])
    """

    @classmethod
    def dist(cls, dist: Variable, sd: Any, cluster: Any, **options: Any) -> Variable:
        strength = check_fixed(as_float(sd), lambda x: x > 0, "sd must be positive")
        return cls.from_parts(LogNormalShared, dist, strength, cluster, **options)


class StableFrailty(_SharedFrailty):
    """Rows of a cluster share a positive stable multiplier of their hazard, integrated out.

    Proportional hazards stay proportional in the population. It is scored as
    :class:`GammaFrailty` is, takes right censoring only, and must be the outermost distribution.

    Parameters
    ----------
    dist : TensorVariable
        Each row's distribution at a frailty of 1, made with ``.dist()``.
    alpha : tensor_like
        The index, above 0 and at most 1, where 1 is independence. Kendall's tau is 1 - alpha.
    cluster : array-like
        One label per row, of any type and in any order.

    Examples
    --------
    >>> cure = lm.PromotionTimeCure.dist(pm.Weibull.dist(1.3, 2.0), theta=1.2)
    >>> pm.draw(lm.StableFrailty.dist(cure, 0.7, [1, 1, 2, 2]), random_seed=0).shape
    (4,)
    """

    @classmethod
    def dist(cls, dist: Variable, alpha: Any, cluster: Any, **options: Any) -> Variable:
        rule = "alpha must be above 0 and at most 1"
        strength = check_fixed(as_float(alpha), lambda x: (x > 0) & (x <= 1), rule)
        return cls.from_parts(StableShared, dist, strength, cluster, **options)
