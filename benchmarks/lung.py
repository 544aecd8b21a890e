"""Several kinds of model, on the lung cancer trial or on simulated data like it."""

import numpy as np
import pymc as pm

import pymc_lmeasure as lm

KINDS = ("weibull", "piecewise", "mixture cure", "promotion time", "gamma frailty")
OTHER_LAWS = (
    *("gamma", "m-spline", "Royston-Parmar", "cure over m-spline", "custom hazard"),
    "interval-censored",
)


def study(n=None):
    """Years, event flags and two standardized covariates; with n, resampled and jittered."""
    lung = lm.datasets.load("veteran")
    x = np.column_stack([(lung["karno"] - 60) / 20, lung["trt"] - 1.5])
    time, event = lung["time"].to_numpy() / 365, lung["status"].to_numpy() == 1
    rng = np.random.default_rng(0)
    rows = rng.integers(len(time), size=n)
    x, time = x[rows] + rng.normal(0, [0.2, 0], (n, 2)), time[rows] * rng.lognormal(0, 0.1, n)
    limits = rng.uniform(0.05, 1.5, n)  # so that a quarter of the rows are censored
    return x, {"time": np.minimum(time, limits), "event": event[rows] & (time <= limits)}


def model_of(kind, n, covariates=2):
    x, outcome = study(n)
    with pm.Model() as model:
        eta = x[:, :covariates] @ pm.Normal("b", 0, 0.5, shape=covariates)
        seen = _monthly(**outcome) if kind == "interval-censored" else outcome
        lm.TimeToEvent("t", _distribution(kind, eta, outcome), **seen)
    return model


def _monthly(time, event):
    left = np.floor(12 * time) / 12
    return {"left": np.where(event, left, time), "right": np.where(event, left + 1 / 12, np.inf)}


def _with_a_late_change(t, level, power, change):
    """A Weibull hazard that moves to another level in time, and has no closed integral."""
    return level + pm.math.log(power) + (power - 1) * pm.math.log(t) + change * t / (1 + t)


def _distribution(kind, eta, outcome):
    if kind in ("piecewise", "hazards per row"):
        cuts, hazards = lm.hazards.event_cuts(10, **outcome), pm.Gamma("h", 2, 0.7, shape=10)
        if kind == "piecewise":
            return lm.ProportionalHazards.dist(lm.PiecewiseExponential.dist(hazards, cuts), eta)
        return lm.PiecewiseExponential.dist(hazards * pm.math.exp(eta)[:, None], cuts)
    if kind.endswith("m-spline"):
        knots = lm.hazards.spline_knots(10, **outcome)
        base = lm.MSplineHazard.dist(lm.hazards.spline_weights("w", knots), knots)
        dist = lm.ProportionalHazards.dist(base, pm.Normal("a", 1, 1) + eta)
        if kind == "m-spline":
            return dist
        return lm.MixtureCure.dist(dist, pm.math.invlogit(pm.Normal("logit_cure", -1.5, 0.7)))
    if kind == "Royston-Parmar":
        knots = lm.hazards.spline_knots(4, kind="royston_parmar", **outcome)
        return lm.RoystonParmar.dist(
            lm.hazards.spline_coefficients("gamma", knots), knots, shift=eta
        )
    shape, log_scale = pm.LogNormal("shape", 0, 0.3), pm.Normal("log_scale", -1, 0.5)
    if kind == "custom hazard":
        values = eta - log_scale, shape, pm.Normal("change", 0, 0.5)
        return lm.CustomHazard.dist(*values, log_hazard=_with_a_late_change)
    if kind in ("weibull", "interval-censored"):
        return pm.Weibull.dist(shape, pm.math.exp(log_scale - eta))
    if kind == "gamma":
        return pm.Gamma.dist(shape, pm.math.exp(eta - log_scale))
    base = pm.Weibull.dist(shape, pm.math.exp(log_scale))
    if kind == "mixture cure":
        return lm.MixtureCure.dist(base, pm.math.invlogit(pm.Normal("a", -1.5, 0.7) - eta))
    if kind == "promotion time":
        return lm.PromotionTimeCure.dist(base, pm.math.exp(pm.Normal("a", 0.7, 0.5) + eta))
    cluster, variance = np.arange(len(outcome["time"])) // 4, pm.Gamma("variance", 2, 5)
    frailty = lm.GammaFrailty if kind == "gamma frailty" else lm.LogNormalFrailty
    return frailty.dist(lm.ProportionalHazards.dist(base, eta), variance, cluster)
