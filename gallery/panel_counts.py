"""Counts of events between inspections, with a gamma frailty (book 4.2).

Given its frailty, a subject's counts are Poisson, with a gamma process for their baseline. With
the frailty integrated out, its total is negative binomial and the split over the intervals is
multinomial, so NUTS sees no frailties. The book prints no figures for its rats, so known
parameters are also recovered from counts simulated for 400 subjects.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gallery._mammary_tumours import FIRST_DAY, LAST_DAY, tumours
from gallery._shared import Checks, draws_of, fit

INSPECTIONS = np.r_[FIRST_DAY:170:14, LAST_DAY]
GUESS = 0.04 * np.diff(INSPECTIONS)  # tumours in each interval


def data():
    rat, day, treated = tumours()
    counts = np.zeros((len(treated), len(GUESS)), int)
    np.add.at(counts, (rat, np.searchsorted(INSPECTIONS, day) - 1), 1)
    return {"counts": counts, "treated": treated}


def build(data, frailty=True):
    totals = data["counts"].sum(axis=1)
    with pm.Model() as model:
        baseline = pm.Gamma("baseline", GUESS, 1)
        mean = baseline.sum() * pt.exp(pm.Normal("beta", 0, 2) * data["treated"])
        if frailty:
            precision = pm.Gamma("precision", 0.4, 0.2)
            pm.NegativeBinomial("total", mean, precision, observed=totals)
        else:
            pm.Poisson("total", mean, observed=totals)
        pm.Multinomial("split", totals, baseline / baseline.sum(), observed=data["counts"])
    return model


def check():
    """Book 4.2: panel counts, simulated; then the rats' total counts with and without a frailty"""
    rng, treated, table = np.random.default_rng(0), np.arange(400) % 2, Checks()
    baseline = np.linspace(0.3, 0.9, len(GUESS))
    means = np.outer(rng.gamma(3, 1 / 3, 400) * np.exp(-0.8 * treated), baseline)
    known = fit(build({"counts": rng.poisson(means), "treated": treated}))
    for name, truth in {"beta": -0.8, "precision": 3, "baseline": baseline}.items():
        table.recovered(name, truth, draws_of(known, name))
    models = {"frailty": build(data()), "Poisson": build(data(), frailty=False)}
    fits = {name: fit(model) for name, model in models.items()}
    table.compare(fits, models, var_names="total")  # the split is the same in both
    return table
