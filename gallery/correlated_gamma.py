"""Proportional hazards on a correlated gamma process (3.6), for remission from leukaemia.

The book's Gibbs sampler draws the Poisson counts. Here they are summed out, and NUTS samples.
The printed prior does not give the printed effect, by either sampler.
"""

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from gallery._references import correlated_gamma_gibbs
from gallery._shared import Checks, draws_of, fit, load, mean_and_interval

PRINTED = "1.587 0.800 2.412"


def data():
    return load("gehan").assign(placebo=lambda d: 1.0 * (d["treat"] == "control"))


def build(data):
    cuts = np.unique(data["time"][data["cens"] == 1])
    ends = np.append(cuts, np.inf)
    alpha, beta = (
        np.where(ends <= 20, 0.01, 0.1),
        np.select([ends <= 10, ends <= 20], [0.1, 0.01], 0.2),
    )
    with pm.Model() as model:
        coupling = pm.Exponential("coupling", scale=np.where(cuts <= 20, 1, 5))
        hazards = lm.hazards.correlated_gamma_process("hazards", cuts, alpha, beta, coupling)
        effect = pm.Normal("b", 0, 1000) * data["placebo"].to_numpy()
        dist = lm.ProportionalHazards.dist(lm.PiecewiseExponential.dist(hazards, cuts), effect)
        lm.TimeToEvent("t", dist, time=data["time"], event=data["cens"])
    return model


def check():
    """Example 3.4: the log hazard ratio of placebo, under a correlated gamma process"""
    model, table = build(d := data()), Checks()
    idata = fit(model, 2000, target_accept=0.9)
    b, outcome = draws_of(idata, "b"), {"time": d["time"], "event": d["cens"]}
    table.missed("mean and 95% interval", PRINTED, mean_and_interval(b))
    apart = correlated_gamma_gibbs(d, means=(1e-6, 1e-6))
    table.missed("with no coupling, by Gibbs", PRINTED, mean_and_interval(apart))
    table.agrees("the book's Gibbs sampler", correlated_gamma_gibbs(d), b)
    table.beside_weibull("gamma process", model, idata, d["placebo"], outcome, horizon=35)
    return table
