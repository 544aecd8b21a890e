"""Two times for each patient, with patients in centres (book 4.3).

Each outcome has its own partial likelihood and coefficients. A patient's normal effect acts on
both, and a centre has a correlated effect on each. NUTS fits it, in place of the book's hybrid
Monte Carlo. With no baseline hazard there is no predictive distribution, and so no L. The book's
colorectal trial is not public, so one of its size is simulated.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_lmeasure as lm
from gallery._shared import Checks, draws_of, fit, simulated

BETA = [[-0.4, 0.5], [-0.1, 0.7]]  # by outcome, of treatment and of high risk
SD, RHO = [0.8, 0.2, 0.3], -0.5  # of patients, and of centres on each outcome


def data():
    rng, n = np.random.default_rng(0), 419
    centre, x = rng.integers(16, size=n), rng.integers(2, size=(2, n)).astype(float)
    effects = rng.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], 16) * SD[1:]
    eta = BETA @ x + effects[centre].T + rng.normal(0, SD[0], n)
    outcome = simulated(pm.Weibull.dist(1.2, np.exp(-eta / 1.2)), 3.0, rng)
    return {"centre": centre, "x": x, **outcome}


def build(data):
    with pm.Model() as model:
        sd = pm.Deterministic("sd", pt.sqrt(pm.HalfCauchy("variances", 0.02, shape=3)))
        rho, z = pm.Uniform("rho", -1, 1), pm.Normal("z", shape=(2, 16))
        centres = sd[1] * z[0], sd[2] * (rho * z[0] + pt.sqrt(1 - rho**2) * z[1])
        patients = sd[0] * pm.Normal("patients", shape=len(data["centre"]))
        beta = pm.Flat("beta", shape=(2, 2))
        for k, name in enumerate(["progression", "death"]):
            eta = beta[k] @ data["x"] + centres[k][data["centre"]] + patients
            lm.CoxPartialLikelihood(name, eta, time=data["time"][k], event=data["event"][k])
    return model


def check():
    """Book 4.3: two outcomes of 419 simulated patients in 16 centres (partial likelihood: no L)"""
    idata, table = fit(build(data()), 500), Checks()
    for name, truth in {"beta": BETA, "sd": SD}.items():
        table.recovered(name, truth, draws_of(idata, name))
    return table
