"""Faucett and Thomas's joint model: the hazard follows a marker that is a line (book 7.3).

Each subject has a normal intercept and slope, and the baseline is piecewise constant.
``lm.JointModel`` integrates the lines out, so NUTS sees 12 parameters in place of the book's Gibbs
sampler. The book's flat priors may give an improper posterior, so these are weak and proper. The
data are simulated.
"""

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from gallery._marker_study import END, GRID, beside_no_marker, follow_up, visits_of
from gallery._shared import Checks, draws_of, fit

TRUTH = {"mean": [0.5, -0.3], "sd": [0.8, 0.25], "corr": 0.3, "sigma": 0.4, "b": [-1.0, -0.5]}


def data():
    rng, n, fine = np.random.default_rng(0), 200, np.arange(0, END, 0.005)
    z, arm = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], n), rng.integers(2, size=n)
    level, slope = (TRUTH["mean"] + z * TRUTH["sd"]).T[..., None]
    hazards = 0.2 * np.exp(-1.0 * (level + slope * (fine + 0.0025)) - 0.5 * arm[:, None])
    people = follow_up(hazards, fine, rng).assign(arm=arm)
    return people, visits_of(people, cd4=rng.normal(level + slope * GRID, TRUTH["sigma"]))


def build(data):
    people, visits = data
    with pm.Model() as model:
        b = pm.Normal("b", 0, 3, shape=2)  # of the marker and the arm
        baseline = lm.PiecewiseExponential.dist(pm.LogNormal("rates", -1, 2, shape=4), [1, 2, 3])
        lm.JointModel(
            "t", lm.ProportionalHazards.dist(baseline, b[1] * people["arm"].values),
            time=people["time"], event=people["event"], subject=people.index,
            marker="cd4", visits=visits, mean=pm.Normal("mean", 0, 3, shape=2),
            sd=pm.HalfNormal("sd", shape=2), corr=pm.Uniform("corr", -1, 1),
            sigma=pm.HalfNormal("sigma"), current_value=b[0],
        )  # fmt: skip
    return model


def check():
    """Book 7.3: Faucett and Thomas's joint model, on 200 simulated patients"""
    study, table = data(), Checks()
    idata = fit(model := build(study), 300, tune=300)
    for name, truth in TRUTH.items():
        table.recovered(name, truth, draws_of(idata, name))
    table.recovered("mean log rate", np.log(0.2), np.log(draws_of(idata, "rates")).mean(axis=1))
    beside_no_marker(table, "joint", model, idata, study[0])
    return table
