"""A baseline and a link that are both unknown monotone functions (10.1). NUTS samples it.

Each is the odds of a mixture of three beta cdfs, which makes it a ratio of two polynomials. The
data are the 40 previously treated patients of the veterans' trial, close to the book's 40.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_lmeasure as lm
from gallery._shared import Checks, draws_of, fit

COVARIATES = ["karno", "age", "diagtime"]
TRUTH = {"b": [0.5, 1, -0.5, 0], "baseline": [0.7, 0.1, 0.2], "link": [0.2, 0.5, 0.3]}


def data():
    return lm.datasets.load("veteran").query("prior == 10")


def below(g, w):
    return 1 + 3 * (w[1] + w[2]) * g + 3 * w[2] * g**2


def monotone(g, w):
    """J / (1 - J), where J mixes the cdfs of Beta(l, 4 - l) at g / (1 + g)."""
    return g * (3 * w[0] + 3 * (w[0] + w[1]) * g + g**2) / below(g, w)


def log_slope(g, w):
    return pt.log(3 * (w[0] + 2 * w[1] * g + w[2] * g**2)) + 2 * pt.log((1 + g) / below(g, w))


def build(data):
    x = np.column_stack([np.ones(len(data)), data[COVARIATES] - data[COVARIATES].mean()])
    with pm.Model() as model:
        w, v = pm.Dirichlet("baseline", np.ones(3)), pm.Dirichlet("link", np.ones(3))
        base = lm.CustomHazard.dist(w, log_hazard=log_slope, cumulative_hazard=monotone)
        ratio = monotone(pm.math.exp(-x @ pm.Flat("b", shape=4)), v)
        dist = lm.ProportionalHazards.dist(base, pm.math.log(ratio))
        lm.TimeToEvent("t", dist, time=data["time"], event=data["status"])
    return model


def simulate(n=300):
    """By SciPy's beta cdfs, and not by the polynomials."""

    def odds(g, w):
        mixed = stats.beta.cdf((g / (1 + g))[:, None], [1, 2, 3], [3, 2, 1]) @ w
        return mixed / (1 - mixed)

    rng, grid = np.random.default_rng(0), np.geomspace(1e-8, 1e8, 4000)
    d = pd.DataFrame(rng.normal(size=(n, 3)), columns=COVARIATES)
    eta = TRUTH["b"][0] + (d - d.mean()).to_numpy() @ TRUTH["b"][1:]
    level = rng.exponential(size=n) / odds(np.exp(-eta), TRUTH["link"])
    return d.assign(time=np.interp(level, odds(grid, TRUTH["baseline"]), grid), status=1)


def check():
    """Table 10.1 (intercept, performance, age, months) on like data, then simulated values"""
    model, table = build(d := data()), Checks()
    b, outcome = draws_of(idata := fit(model), "b"), {"time": d["time"], "event": d["status"]}
    table.missed("mean", "3.932 0.035 0.001 0.003", b.mean(axis=0))
    table.missed("sd", "0.167 0.012 0.018 0.009", b.std(axis=0))
    table.beside_weibull("mixtures", model, idata, d[COVARIATES], outcome)
    idata = fit(build(simulate()), 500)
    for name, truth in TRUTH.items():
        table.recovered(f"simulated {name}", truth, draws_of(idata, name))
    return table
