"""Centres that differ in their baseline risk and in their treatment effect (book 4.1.5).

The log hazard is a random walk over 30 intervals, plus covariates, plus a pair of normal effects
for each centre, whose precision matrix has a Wishart prior. NUTS fits it with standardized effects
and Bartlett's factor, in place of the book's Gibbs sampler. The book's lung cancer trial is not
public, so one of its size is simulated.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_lmeasure as lm
from gallery._shared import Checks, draws_of, fit, simulated

BETA, SD = [-0.3, 0.3], [0.25, 0.4]  # treatment and prognosis; between centres, risk and treatment


def data():
    rng, n = np.random.default_rng(0), 579
    centre, effects = rng.choice(31, n, p=rng.dirichlet(np.full(31, 2))), rng.normal(0, SD, (31, 2))
    arm, prognosis = rng.integers(2, size=n) - 0.5, rng.normal(size=n)
    eta = BETA[1] * prognosis + effects[centre, 0] + (BETA[0] + effects[centre, 1]) * arm
    outcome = simulated(pm.Weibull.dist(1.3, np.exp(-eta / 1.3)), 3.0, rng)
    return pd.DataFrame({"centre": centre, "arm": arm, "prognosis": prognosis, **outcome})


def build(data, centres=True):
    outcome, x = {"time": data["time"], "event": data["event"]}, data[["arm", "prognosis"]].values
    cuts = lm.hazards.event_cuts(30, **outcome)
    with pm.Model() as model:
        hazards = lm.hazards.log_random_walk("hazards", cuts, pm.Gamma("psi", 3, 0.05) ** -0.5)
        eta = x @ pm.Normal("beta", 0, 100, shape=2)
        if centres:  # the precision is 125 A A', with A = [[a, 0], [c, b]]
            (a, b), c = pt.sqrt(pm.ChiSquared("chi2", np.r_[2, 1])), pm.Normal("below")
            root = pt.stack([1 / a, 0, -c / (a * b), 1 / b]).reshape((2, 2)) / 125**0.5
            pm.Deterministic("sd", pt.sqrt((root**2).sum(axis=0)))
            effects = (pm.Normal("z", shape=(31, 2)) @ root)[data["centre"].values]
            eta += effects[:, 0] + effects[:, 1] * x[:, 0]
        dist = lm.ProportionalHazards.dist(lm.PiecewiseExponential.dist(hazards, cuts), eta)
        lm.TimeToEvent("t", dist, **outcome)
    return model


def check():
    """Book 4.1.5: centre effects, on a simulated trial of 579 patients in 31 centres"""
    trial, table = data(), Checks()
    models = {"centre effects": build(trial), "none": build(trial, centres=False)}
    fits = {name: fit(model, 500) for name, model in models.items()}
    table.recovered("beta", BETA, draws_of(fits["centre effects"], "beta"))
    table.recovered("sd", SD, draws_of(fits["centre effects"], "sd"))
    table.compare(fits, models)  # for a new patient in a known centre
    return table
