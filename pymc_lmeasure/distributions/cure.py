"""Cure-rate distributions."""

from __future__ import annotations

from typing import Any

from pytensor.graph.basic import Variable

from pymc_lmeasure.distributions.random_variable import LawDistribution, check_fixed, inner_law
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.cure import CuredShare, Promotion


class MixtureCure(LawDistribution):
    """A share ``cure`` never has the event, and the others follow ``dist``.

    A cured subject's draw is ``inf``. The L measure scores ``min(T, horizon)``.

    Parameters
    ----------
    dist : TensorVariable
        Event time of those who are not cured, made with ``.dist()``.
    cure : tensor_like
        Probability of cure, from 0 to 1.

    Examples
    --------
    >>> dist = lm.MixtureCure.dist(pm.Weibull.dist(1.5, 2.0), cure=0.25)
    >>> round(float(np.exp(pm.logcdf(dist, 1e6).eval())), 6)
    0.75
    """

    @classmethod
    def dist(cls, dist: Variable, cure: Any, **options: Any) -> Variable:
        rule = "cure is a probability and must be from 0 to 1 (pm.math.invlogit makes one)"
        fraction = check_fixed(as_float(cure), lambda x: (x >= 0) & (x <= 1), rule)
        law = CuredShare(inner_law(dist, cls.__name__), fraction)
        return cls.from_law(law, inner=[dist], **options)


class PromotionTimeCure(LawDistribution):
    """The survival function ``exp(-theta * F(t))``, so a share ``exp(-theta)`` is cured.

    With ``theta = exp(linear predictor)`` the hazards are proportional. A cured subject's draw
    is ``inf``. The L measure scores ``min(T, horizon)``.

    Parameters
    ----------
    dist : TensorVariable
        The promotion time, whose cdf is F, made with ``.dist()``.
    theta : tensor_like
        Mean number of latent causes; positive.

    Examples
    --------
    >>> dist = lm.PromotionTimeCure.dist(pm.Weibull.dist(1.5, 2.0), theta=np.log(4))
    >>> round(float(np.exp(pm.logcdf(dist, 1e6).eval())), 6)
    0.75
    """

    @classmethod
    def dist(cls, dist: Variable, theta: Any, **options: Any) -> Variable:
        mean = check_fixed(as_float(theta), lambda x: x > 0, "theta must be positive")
        return cls.from_law(Promotion(inner_law(dist, cls.__name__), mean), inner=[dist], **options)
