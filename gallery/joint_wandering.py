"""Wang and Taylor's joint model: a marker that wanders about its line (book 7.3).

The true marker is a random intercept, a common slope and an integrated Ornstein-Uhlenbeck process,
which is kept on a grid. The hazard follows its value at the latest point. NUTS samples the
intercepts and the process, standardized, under weak proper priors. The data are simulated.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_lmeasure as lm
from gallery._marker_study import GRID, check_sampled_effects, follow_up, visits_of

TRUTH = {"line": [0.5, -0.3], "sd": 0.7, "pull": 2.0, "drift": 0.5, "error": 0.4}
TRUTH |= {"b": [-0.8, -0.4]}


def covariance(sd, pull, drift, exp=np.exp):
    """Of the intercept plus the process, over the grid. In the long run it moves by ``drift``."""
    s, t = GRID[:, None], GRID
    memory = exp(-pull * s) + exp(-pull * t) - 1 - exp(-pull * abs(t - s))
    return sd**2 + drift**2 / (2 * pull) * (2 * pull * np.minimum(s, t) + memory)


def data():
    rng, n = np.random.default_rng(0), 150
    marker = rng.multivariate_normal(
        0.5 - 0.3 * GRID, covariance(0.7, 2, 0.5), n, method="cholesky"
    )
    arm = rng.integers(2, size=n)
    people = follow_up(0.2 * np.exp(-0.8 * marker - 0.4 * arm[:, None]), GRID, rng)
    return people.assign(arm=arm), visits_of(people, cd4=rng.normal(marker, 0.4))


def build(data):
    people, visits = data
    with pm.Model() as model:
        process = pm.LogNormal("pull", 0.5, 0.7), pm.LogNormal("drift", -0.5, 0.7)
        root = pt.linalg.cholesky(covariance(pm.HalfNormal("sd"), *process, pt.exp))
        line, b = pm.Normal("line", 0, 3, shape=2), pm.Normal("b", 0, 3, shape=2)
        marker = line[0] + line[1] * GRID + pm.Normal("z", shape=(len(people), 8)) @ root.T
        seen = marker[visits["subject"].values, visits["step"].values]
        pm.Normal("cd4", seen, pm.HalfNormal("error"), observed=visits["cd4"])
        ratios = pm.math.exp(b[0] * marker + b[1] * people[["arm"]].values)
        dist = lm.PiecewiseExponential.dist(
            pm.LogNormal("rates", -1, 2, shape=8) * ratios, GRID[1:]
        )
        lm.TimeToEvent("t", dist, time=people["time"], event=people["event"])
    return model


def check():
    """Book 7.3: Wang and Taylor's joint model, on 150 simulated patients"""
    return check_sampled_effects(build, data(), TRUTH)
