"""Example 1 of Ibrahim, Chen and Sinha's paper, on a data set simulated as they describe."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.figures.cure_and_frailty import book_weibull
from benchmarks.fits import sample


def simulate(n, beta, rng):
    x = rng.integers(2, size=n)
    time = (rng.exponential(size=n) / np.exp(beta[0] + beta[1] * x)) ** 0.5
    event = rng.random(n) > 0.1
    return x, {"time": np.where(event, time, 0.75 * time), "event": event}


def example_models(n=200, names=("shape 2", "free shape", "exponential")):
    """The paper's joint prior holds a0 near 1/2, so a0 is fixed there."""
    rng, models = np.random.default_rng(0), {}
    (x, current), (x0, earlier) = simulate(n, (1, -1), rng), simulate(100, (0.9, -0.9), rng)
    for name in names:
        with pm.Model() as models[name]:
            a, b = pm.Normal("a", 0, 2), pm.Normal("b", 0, 2)
            if name == "piecewise":
                cuts = lm.hazards.event_cuts(20, **current)
                base = lm.PiecewiseExponential.dist(pm.Gamma("h", 2, 1, shape=20), cuts)
                dists = [lm.ProportionalHazards.dist(base, b * z) for z in (x, x0)]
            elif name == "exponential":
                dists = [pm.Exponential.dist(pm.math.exp(a + b * z)) for z in (x, x0)]
            else:
                shape = 2.0 if name == "shape 2" else pm.Gamma("shape", 1, 0.5)
                dists = [book_weibull(shape, a + b * z) for z in (x, x0)]
            lm.TimeToEvent("t", dists[0], **current)
            lm.PowerPrior("earlier", dists[1], a0=0.5, **earlier)
    return models


def example_1(replicates=1000):
    """Paper's Example 1: one random data set, so expect differences of some 10%"""
    models = example_models()
    fits = {name: sample(model) for name, model in models.items()}
    options = {"reference": "shape 2", "replicates": replicates, "progressbar": False}
    table = lm.calibrate(fits, models=models, **options).summary()
    rows = {
        "L, true model": (131, 125, table.loc["shape 2", "l"]),
        "L, exponential": (395, 390, table.loc["exponential", "l"]),
        "mean of D, exponential": (262, 265, table.loc["exponential", "mean"]),
    }
    return pd.DataFrame(rows, ["published", "expected", "ours"]).T


FIGURES = [example_1]
