"""A cohort that is simulated in plain NumPy, whose hazard has a closed integral."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lmeasure as lm

RATE, ALPHA, SDS, SIGMA, TREND, LAST = 0.12, 0.9, (0.8, 0.25), 0.4, 0.1, 6.0
TRUTH = {"log_rate": np.log(RATE), "alpha": ALPHA, "trend": TREND}
QUIET = {"progressbar": False, "random_seed": 1}


def time_at(level, slope, cumhaz):
    """Where RATE * exp(ALPHA * (level + slope * t)) has added up to ``cumhaz``."""
    with np.errstate(invalid="ignore"):
        share = cumhaz * ALPHA * slope / (RATE * np.exp(ALPHA * level))
        return np.nan_to_num(np.log1p(share) / (ALPHA * slope), nan=np.inf, posinf=np.inf)


def simulate(count, seed=0, dropout=0.08):
    """The people, with their uncensored time in "true", and their yearly visits."""
    rng = np.random.default_rng(seed)
    level, slope = rng.normal([0, TREND], SDS, (count, 2)).T
    true = time_at(level, slope, rng.exponential(size=count))
    limit = np.minimum(rng.exponential(1 / dropout, count), LAST)
    people = pd.DataFrame({"time": np.minimum(true, limit), "event": true <= limit, "true": true})
    who, when = np.nonzero(np.arange(6) <= people["time"].to_numpy()[:, None])
    values = rng.normal(level[who] + slope[who] * when, SIGMA)
    return people, pd.DataFrame({"subject": who, "time": 1.0 * when, "y": values})


def arguments(people, visits, trend, **links):
    rows = {"time": people["time"], "event": people["event"], "subject": people.index}
    marker = {"marker": "y", "visits": visits, "mean": [0.0, trend], "sd": SDS, "sigma": SIGMA}
    return rows | marker | links


def joint(people, visits, link="current_value", history=None, **more):
    with pm.Model() as model:
        baseline = pm.Exponential.dist(pm.math.exp(pm.Normal("log_rate", -2, 0.4)))
        shared = {"trend": pm.Normal("trend", 0.1, 0.1), link: pm.Normal("alpha", 0.7, 0.4)}
        lm.JointModel("t", baseline, **arguments(people, visits, **shared), **more)
        if history is not None:
            terms = lm.JointModel.log_likelihood(baseline, **arguments(*history[:2], **shared))
            lm.PowerPrior("old", log_likelihood=terms, a0=history[2])
    return model


def plain(people, visits):
    """With the first visit as a covariate."""
    with pm.Model() as model:
        first = pm.Data("first", visits.query("time == 0")["y"].to_numpy())
        log_rate = pm.Normal("log_rate", -2, 0.4) + pm.Normal("alpha", 0.7, 0.4) * first
        dist = pm.Exponential.dist(pm.math.exp(log_rate))
        lm.TimeToEvent("t", dist, time=people["time"], event=people["event"])
    return model


@cache
def fitted(kind="current_value", count=80):
    data = simulate(count)
    model = plain(*data) if kind == "plain" else joint(*data, kind)
    return lm.fit(model, draws=500, random_seed=1), model
