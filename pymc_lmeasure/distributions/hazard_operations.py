"""Proportional hazards and competing risks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pytensor.graph.basic import Variable

from pymc_lmeasure.distributions.random_variable import LawDistribution, inner_law
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.hazard_operations import Earliest, Proportional


class ProportionalHazards(LawDistribution):
    """A baseline distribution with its hazard multiplied by ``exp(log_hazard_ratio)``.

    Parameters
    ----------
    dist : TensorVariable
        The baseline, made with ``.dist()``.
    log_hazard_ratio : tensor_like
        The linear predictor, usually one value per row.

    Examples
    --------
    >>> dist = lm.ProportionalHazards.dist(pm.Exponential.dist(1.0), np.log([1.0, 2.0]))
    >>> np.exp(pm.logcdf(dist, 1.0).eval()).round(3)
    array([0.632, 0.865])
    """

    @classmethod
    def dist(cls, dist: Variable, log_hazard_ratio: Any, **options: Any) -> Variable:
        law = Proportional(inner_law(dist, cls.__name__), as_float(log_hazard_ratio))
        return cls.from_law(law, inner=[dist], **options)


class CompetingRisks(LawDistribution):
    """The time to the first of several independent events, whose cause is not observed.

    Its hazard is the sum of theirs. If the cause is known, give each cause a
    :class:`TimeToEvent` of its own, with the other causes as censoring.

    Parameters
    ----------
    dists : list of TensorVariable
        One distribution of positive times per cause, made with ``.dist()``.

    Examples
    --------
    >>> bathtub = lm.CompetingRisks.dist([pm.Weibull.dist(0.5, 9.0), pm.Weibull.dist(4.0, 3.0)])
    >>> pm.draw(bathtub, 5, random_seed=0).shape
    (5,)
    """

    @classmethod
    def dist(cls, dists: Sequence[Variable], **options: Any) -> Variable:
        if not isinstance(dists, list | tuple) or not dists:
            raise TypeError("CompetingRisks takes a list of distributions, one for each cause.")
        causes = tuple(inner_law(dist, cls.__name__) for dist in dists)
        if any(cause.positive is False for cause in causes):
            raise ValueError("CompetingRisks needs distributions on positive times.")
        return cls.from_law(Earliest(causes), inner=dists, **options)
