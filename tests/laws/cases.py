"""Distributions with their survival functions, which share no code with the package."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import interpolate, special, stats

import pymc_lmeasure as lm

CUTS, LEVELS, INF = [0.5, 2.0], np.array([0.6, 0.2, 1.1]), np.inf
CLUSTER = ["b", "a", "b", "c"]


def steps(t):
    """Cumulative hazard of the piecewise base. It takes complex times, for differentiation."""
    index = np.searchsorted(CUTS, np.real(t))
    return np.array([0, 0.3, 0.6])[index] + LEVELS[index] * (t - np.array([0, *CUTS])[index])


def weibull(a):
    return pm.Weibull.dist(a, 2.0)


def piecewise(a):
    return lm.PiecewiseExponential.dist(a * LEVELS, CUTS)


def hazards(base, r):
    return lm.ProportionalHazards.dist(base, pt.log(r))


KNOTS, WEIGHTS, GAMMAS = [0, 0.8, 3], np.array([0.2, 0.5, 0.1, 0.6, 0.4]), [-0.5, 1.3, 0.04]


def m_spline(a):
    return lm.MSplineHazard.dist(a[..., None] * WEIGHTS, KNOTS)


def m_cumhaz(t):
    """By SciPy's B-splines, to first order in the imaginary part."""
    padded = np.r_[0, 0, 0, KNOTS, 3, 3, 3]
    hazard = interpolate.BSpline(padded, 4 * WEIGHTS / (padded[4:] - padded[:-4]), 3)
    inside = np.minimum(np.real(t), 3)
    return hazard.antiderivative()(inside) + hazard(inside) * (t - inside)


def link_spline(scale):
    return lambda a, r: lm.RoystonParmar.dist(
        a * np.array(GAMMAS), np.exp([-1, 0.2, 1]), scale, pt.log(r)
    )


def link(t, a, r):
    x = np.log(t)
    cubes = [np.where(np.real(x) > knot, (x - knot) ** 3, 0) for knot in (-1, 0.2, 1)]
    bend = cubes[1] - 0.4 * cubes[0] - 0.6 * cubes[2]
    return a * (GAMMAS[0] + GAMMAS[1] * x + GAMMAS[2] * bend) + np.log(r)


def custom(a, r):
    return lm.CustomHazard.dist(a, r, log_hazard=lambda t, a, r: pt.log(a * r * t ** (a - 1) + 0.2))


def excess(net, ratio):
    """The birthdays fall on the cuts."""
    table = lm.LifeTable([79, 80, 81], hazard=0.15 * LEVELS)
    return lm.ExcessHazard.dist(net, table, age=80 - 1 / 3, ratio=ratio, per_year=1.5)


def normal_cdf(z):
    return special.erfc(-z / np.sqrt(2)) / 2


def log_normal_mean(cumhaz, sd):
    nodes, weights = special.roots_hermitenorm(120)
    frailties = np.exp(np.multiply.outer(sd, nodes))
    return np.exp(-np.asarray(cumhaz)[..., None] * frailties) @ weights / weights.sum()


def scipy_sf(frozen, t):
    """To first order in the imaginary part."""
    return frozen.sf(np.real(t)) - (t - np.real(t)) * frozen.pdf(np.real(t))


class Case(NamedTuple):
    """``a`` is shared and lies between 0 and 2; ``r`` is a row's own, and positive.

    The formulas must take complex times, by which they are differentiated.
    """

    dist: Callable  # of a and r, and of the clusters under a frailty
    survival: Callable  # of t, a and r
    cumhaz: Callable | None = None  # the same at a frailty of 1
    laplace: Callable | None = None  # E exp(-s W), of s and a


def shared(dist, cumhaz, laplace):
    return Case(dist, lambda t, a, r: laplace(cumhaz(t, a, r), a), cumhaz, laplace)


def gamma_half(s, a):
    return (1 + s / 2) ** -2


CASES = {
    "piecewise": Case(lambda a, r: piecewise(a), lambda t, a, r: np.exp(-a * steps(t))),
    "piecewise by row": Case(
        lambda a, r: lm.PiecewiseExponential.dist(a * r[..., None] * LEVELS, CUTS),
        lambda t, a, r: np.exp(-a * r * steps(t)),
    ),
    "log-logistic": Case(lm.LogLogistic.dist, lambda t, a, r: 1 / (1 + (t / r) ** a)),
    "gompertz": Case(
        lambda a, r: lm.Gompertz.dist(0.1 - a / 3, r / 2),
        lambda t, a, r: np.exp(-r / 2 * np.expm1((0.1 - a / 3) * t) / (0.1 - a / 3)),
    ),
    "generalized gamma": Case(
        lambda a, r: lm.GeneralizedGamma.dist(pt.log(r), a + 0.5, -0.5),
        lambda t, a, r: scipy_sf(stats.invgamma(4), ((t + 1e-300) / r) ** (0.5 / (a + 0.5)) / 4),
    ),
    "hazards weibull": Case(
        lambda a, r: hazards(weibull(a), r),
        lambda t, a, r: np.exp(-r * (t / 2) ** a),
    ),
    "hazards lognormal": Case(
        lambda a, r: hazards(pm.LogNormal.dist(0, a), r),
        lambda t, a, r: normal_cdf(-np.log(t) / a) ** r,
    ),
    "hazards piecewise": Case(
        lambda a, r: hazards(piecewise(a), r),
        lambda t, a, r: np.exp(-a * r * steps(t)),
    ),
    "m-spline": Case(
        lambda a, r: hazards(m_spline(a), r),
        lambda t, a, r: np.exp(-a * r * m_cumhaz(t)),
    ),
    "m-spline by row": Case(
        lambda a, r: m_spline(a * r), lambda t, a, r: np.exp(-a * r * m_cumhaz(t))
    ),
    "spline hazard": Case(link_spline("hazard"), lambda t, a, r: np.exp(-np.exp(link(t, a, r)))),
    "spline odds": Case(link_spline("odds"), lambda t, a, r: 1 / (1 + np.exp(link(t, a, r)))),
    "spline probit": Case(link_spline("probit"), lambda t, a, r: normal_cdf(-link(t, a, r))),
    "promotion m-spline": Case(
        lambda a, r: lm.PromotionTimeCure.dist(m_spline(a), r),
        lambda t, a, r: np.exp(r * np.expm1(-a * m_cumhaz(t))),
    ),
    "gamma frailty spline": shared(
        lambda a, r, c: lm.GammaFrailty.dist(link_spline("hazard")(a, r), 0.5, c),
        lambda t, a, r: np.exp(link(t, a, r)),
        gamma_half,
    ),
    "custom": Case(custom, lambda t, a, r: np.exp(-r * t**a - 0.2 * t)),
    "gamma frailty custom": shared(
        lambda a, r, c: lm.GammaFrailty.dist(custom(a, r), 0.5, c),
        lambda t, a, r: r * t**a + 0.2 * t,
        gamma_half,
    ),
    "mixture cure": Case(
        lambda a, r: lm.MixtureCure.dist(weibull(a), r / (3 + r)),
        lambda t, a, r: (r + 3 * np.exp(-((t / 2) ** a))) / (3 + r),
    ),
    "mixture cure gamma": Case(
        lambda a, r: lm.MixtureCure.dist(pm.Gamma.dist(2, r), a / 5),
        lambda t, a, r: a / 5 + (1 - a / 5) * np.exp(-r * t) * (1 + r * t),
    ),
    "promotion": Case(
        lambda a, r: lm.PromotionTimeCure.dist(weibull(a), r),
        lambda t, a, r: np.exp(r * np.expm1(-((t / 2) ** a))),
    ),
    "promotion piecewise": Case(
        lambda a, r: lm.PromotionTimeCure.dist(piecewise(a), r),
        lambda t, a, r: np.exp(r * np.expm1(-a * steps(t))),
    ),
    "competing": Case(
        lambda a, r: lm.CompetingRisks.dist([lm.LogLogistic.dist(a, r), piecewise(a)]),
        lambda t, a, r: np.exp(-a * steps(t)) / (1 + (t / r) ** a),
    ),
    "excess cure": Case(
        lambda a, r: excess(lm.MixtureCure.dist(weibull(a), r / (3 + r)), 1.0),
        lambda t, a, r: (r + 3 * np.exp(-((t / 2) ** a))) / (3 + r) * np.exp(-steps(t) / 10),
    ),
    "excess with a ratio": Case(
        lambda a, r: excess(lm.LogLogistic.dist(a, r), a),
        lambda t, a, r: np.exp(-a * steps(t) / 10) / (1 + (t / r) ** a),
    ),
    "gamma frailty": shared(
        lambda a, r, c: lm.GammaFrailty.dist(hazards(weibull(a), r), a / 3, c),
        lambda t, a, r: r * (t / 2) ** a,
        lambda s, a: (1 + a / 3 * s) ** (-3 / a),
    ),
    "gamma frailty piecewise": shared(
        lambda a, r, c: lm.GammaFrailty.dist(hazards(piecewise(a), r), 0.5, c),
        lambda t, a, r: a * r * steps(t),
        gamma_half,
    ),
    "log-normal frailty": shared(
        lambda a, r, c: lm.LogNormalFrailty.dist(hazards(piecewise(a), r), a / 2, c),
        lambda t, a, r: a * r * steps(t),
        lambda s, a: log_normal_mean(s, a / 2),
    ),
    "stable frailty": shared(
        lambda a, r, c: lm.StableFrailty.dist(hazards(weibull(a), r), a / 2, c),
        lambda t, a, r: r * (t / 2) ** a,
        lambda s, a: np.exp(-(s ** (a / 2))),
    ),
    "stable frailty cure": shared(
        lambda a, r, c: lm.StableFrailty.dist(lm.PromotionTimeCure.dist(weibull(a), r), 0.7, c),
        lambda t, a, r: -r * np.expm1(-((t / 2) ** a)),
        lambda s, a: np.exp(-(s**0.7)),
    ),
}
OF_PYMC = {
    "weibull": Case(pm.Weibull.dist, lambda t, a, r: np.exp(-((t / r) ** a))),
    "exponential": Case(
        lambda a, r: pm.Exponential.dist(a * r), lambda t, a, r: np.exp(-a * r * t)
    ),
    "half-cauchy": Case(
        lambda a, r: pm.HalfCauchy.dist(a * r), lambda t, a, r: 2 / np.pi * np.arctan(a * r / t)
    ),
    "inverse gamma": Case(
        lambda a, r: pm.InverseGamma.dist(a + 1, r),
        lambda t, a, r: scipy_sf(stats.invgamma(a + 1, scale=r), t),
    ),
    "mixture": Case(
        lambda a, r: pm.Mixture.dist([0.3, 0.7], [pm.Exponential.dist(r), pm.LogNormal.dist(0, a)]),
        lambda t, a, r: 0.3 * np.exp(-r * t) + 0.7 * normal_cdf(-np.log(t) / a),
    ),
    "truncated": Case(
        lambda a, r: pm.TruncatedNormal.dist(r, 2 * a, lower=0),
        lambda t, a, r: normal_cdf((r - t) / (2 * a)) / normal_cdf(r / (2 * a)),
    ),
}
CASES |= OF_PYMC


def is_shared(case):
    return CASES[case].laplace is not None


def build(case, a, r, cluster):
    a, r = (pt.as_tensor(x if isinstance(x, pt.TensorVariable) else np.array(x)) for x in (a, r))
    return CASES[case].dist(a, r, *[cluster] * is_shared(case))


def cured(case, a, r):
    with np.errstate(over="ignore"):
        left = CASES[case].survival(1e30, a, r)
    return np.where(left > 1e-9, left, 0.0)


def slope(function, t, *parameters):
    return np.imag(function(t + 1e-12j * t, *parameters)) / (1e-12 * t)


def density(case, t, a, r):
    return -slope(CASES[case].survival, t, a, r)
