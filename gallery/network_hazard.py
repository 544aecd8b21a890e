"""Covariates that scale each other's effects, which also change with time (10.6). NUTS samples it.

The log hazard moves in a straight line until time 1, and then stays. The book gives no tables that
its own chains had converged on, so the data are simulated.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

import pymc_lmeasure as lm
from gallery._shared import Checks, draws_of, fit

WEIGHTS = np.array([[0, 1.0], [-0.5, 0]])  # covariate i scales the effect of covariate j
FIRST, CHANGE = np.array([0.3, 1.0, -0.8]), np.array([0.5, -0.8, 0.3])  # the intercept leads


def data(n=400):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    inputs = np.column_stack([np.ones(n), x * 2 * expit(x @ WEIGHTS)])
    first, change = inputs @ FIRST, inputs @ CHANGE
    level, by_one = rng.exponential(size=n) / np.exp(first), np.expm1(change) / change
    early = np.log1p(change * np.minimum(level, by_one)) / change
    time = early + np.maximum(level - by_one, 0) / np.exp(change)
    return x, {"time": np.minimum(time, 2), "event": time <= 2}


def log_hazard(t, first, change):
    return first + change * pt.minimum(t, 1)


def cumulative_hazard(t, first, change):
    s, slope = pt.minimum(t, 1), pt.where(abs(change) < 1e-12, 1e-12, change)
    return pt.exp(first) * (pt.expm1(slope * s) / slope + (t - s) * pt.exp(change))


def build(data):
    x, outcome = data
    with pm.Model() as model:
        sigma, tau = pm.HalfCauchy("sigma", 0.148), pm.HalfCauchy("tau", 0.141)
        weights = pm.Normal("weights", 0, sigma, shape=2)[:, None] * (1 - np.eye(2))
        inputs = pt.concatenate([np.ones((len(x), 1)), x * 2 * pt.sigmoid(x @ weights)], axis=1)
        first, change = pm.Flat("first", shape=3), pm.Normal("change", 0, tau, shape=3)
        functions = {"log_hazard": log_hazard, "cumulative_hazard": cumulative_hazard}
        dist = lm.CustomHazard.dist(inputs @ first, inputs @ change, **functions, breaks=1)
        lm.TimeToEvent("t", dist, **outcome)
    return model


def check():
    """Simulated hazards that are neither additive nor proportional"""
    model, table = build(d := data()), Checks()
    idata = fit(model, 500)
    for name, truth in {"weights": WEIGHTS.sum(axis=1), "first": FIRST, "change": CHANGE}.items():
        table.recovered(name, truth, draws_of(idata, name))
    table.beside_weibull("network", model, idata, *d)
    return table
