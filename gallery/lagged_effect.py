"""A treatment that acts only on tumours begun after the study did (10.4). NUTS samples it.

Tumours that were already there surface by a promotion-time law, whatever the arm. New ones have a
Weibull hazard, which the treatment multiplies. The book's selenium data are not public.
"""

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from gallery._shared import Checks, draws_of, fit

TRUTH = {"count": 0.5, "speed": 2.0, "rate": 0.1, "shape": 1.8, "b": -0.8}


def data(n=600):
    rng, treated = np.random.default_rng(0), np.arange(n) % 2
    count, speed, rate, shape, b = TRUTH.values()
    present = rng.poisson(count, n)
    old = np.where(present, rng.exponential(1 / (speed * present.clip(1))), np.inf)
    new = (rng.exponential(size=n) / (rate * np.exp(b * treated))) ** (1 / shape)
    time, limit = np.minimum(old, new), rng.uniform(4, 8, n)
    return treated, {"time": np.minimum(time, limit), "event": time <= limit}


def build(data):
    treated, outcome = data
    with pm.Model() as model:
        surfacing = pm.Exponential.dist(pm.Gamma("speed", 1, 1))
        old = lm.PromotionTimeCure.dist(surfacing, pm.Gamma("count", 1, 1))
        log_rate = pm.math.log(pm.Gamma("rate", 1, 2)) + pm.Normal("b", 0, 10) * treated
        new = lm.ProportionalHazards.dist(pm.Weibull.dist(pm.Gamma("shape", 1.5, 1), 1), log_rate)
        lm.TimeToEvent("t", lm.CompetingRisks.dist([old, new]), **outcome)
    return model


def check():
    """A simulated prevention trial whose treatment takes effect with a lag"""
    model, table = build(d := data()), Checks()
    idata = fit(model, 500)
    for name, truth in TRUTH.items():
        table.recovered(name, truth, draws_of(idata, name))
    table.beside_weibull("lagged", model, idata, *d)
    return table
