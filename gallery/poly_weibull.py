"""The first of two Weibull failures, whose cause is not seen (10.5). NUTS samples it.

The shapes are ordered, so that the causes keep their names. The book has no example.
"""

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from gallery._shared import Checks, draws_of, fit

SHAPES, SCALES = np.array([0.6, 4.0]), np.array([4.0, 1.5])


def data(n=300):
    time = (SCALES * np.random.default_rng(0).weibull(SHAPES, (n, 2))).min(axis=1)
    return {"time": np.minimum(time, 1.8), "event": time <= 1.8}


def build(data):
    with pm.Model() as model:
        ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-0.5, 0.5]}
        shapes = pm.math.exp(pm.Normal("log_shapes", shape=2, **ordered))
        scales = pm.InverseGamma("powers", 1, 1, shape=2) ** (1 / shapes)
        causes = [pm.Weibull.dist(shapes[j], scales[j]) for j in range(2)]
        lm.TimeToEvent("t", lm.CompetingRisks.dist(causes), **data)
    return model


def check():
    """Simulated early failures and wear, under a poly-Weibull model"""
    model, table = build(d := data()), Checks()
    shapes = np.exp(draws_of(idata := fit(model, 500), "log_shapes"))
    table.recovered("shapes", SHAPES, shapes)
    table.recovered("scales", SCALES, draws_of(idata, "powers") ** (1 / shapes))
    table.beside_weibull("poly-Weibull", model, idata, np.empty((len(d["time"]), 0)), d)
    return table
