"""Accelerated failure times whose errors are a Dirichlet-process mixture of normals (10.2.1).

The book's sampler draws labels from an urn. Here the sticks stop at six, the labels are summed
out, and NUTS samples. Components swap places, so only what ignores their order has a meaning.
"""

import numpy as np
import pymc as pm
from scipy import stats

import pymc_lmeasure as lm
from gallery._shared import Checks, draws_of, fit

EFFECTS, SHARE, CENTERS, SD = [0.5, -0.8], 0.35, [-1.0, 1.0], 0.4


def data(n=150):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=n), rng.choice([-0.5, 0.5], n)])
    errors = rng.normal(rng.choice(CENTERS, n, p=[SHARE, 1 - SHARE]), SD)
    time, limit = np.exp(errors - x @ EFFECTS), rng.uniform(2, 12, n)
    return x, {"time": np.minimum(time, limit), "event": time <= limit}


def build(data):
    x, outcome = data
    with pm.Model() as model:
        weights = pm.StickBreakingWeights("weights", alpha=1, K=5)
        centers, sd = pm.Normal("centers", 0, 2, shape=6), pm.LogNormal("sd", -1, 1)
        shift = x @ pm.Normal("b", 0, 10, shape=2)
        dist = pm.Mixture.dist(weights, pm.LogNormal.dist(centers - shift[:, None], sd))
        lm.TimeToEvent("t", dist, **outcome)
    return model


def check():
    """Simulated failure times with two-peaked errors, under a Dirichlet-process mixture"""
    model, table = build(d := data()), Checks()
    idata = fit(model, 500)
    weights, centers, sd = (draws_of(idata, name) for name in ("weights", "centers", "sd"))
    table.recovered("effects", EFFECTS, draws_of(idata, "b"))
    for error in (-1, 0, 1):
        truth = stats.norm.cdf(error, CENTERS, SD) @ [SHARE, 1 - SHARE]
        ours = (weights * stats.norm.cdf(error, centers, sd[:, None])).sum(axis=1)
        table.recovered(f"cdf of the errors at {error}", truth, ours)
    table.beside_weibull("mixture", model, idata.isel(draw=slice(None, None, 4)), *d)
    return table
