"""Ibrahim, Chen and Sinha's joint model: two markers of one immune response (book 7.3).

The response is a quadratic in time with three independent normal coefficients for each subject.
One marker measures it, and the other a line in it. The hazard follows its value at the latest
visit. That is beyond ``lm.JointModel``, so NUTS samples the coefficients, standardized, under weak
proper priors. The book's antibody titres are not public, so the data are simulated.
"""

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from gallery._marker_study import GRID, check_sampled_effects, follow_up, visits_of

POWERS = (GRID / 2) ** np.arange(3)[:, None]
TRUTH = {"mean": [0, 1, -0.5], "sd": [0.7, 0.5, 0.3], "a": [0.5, 0.8], "error": [0.6, 0.7]}
TRUTH |= {"b": [-0.7, -0.4]}


def data():
    rng, n = np.random.default_rng(0), 150
    response, arm = rng.normal(TRUTH["mean"], TRUTH["sd"], (n, 3)) @ POWERS, rng.integers(2, size=n)
    people = follow_up(0.3 * np.exp(-0.7 * response - 0.4 * arm[:, None]), GRID, rng)
    igg, igm = rng.normal(response, 0.6), rng.normal(0.5 + 0.8 * response, 0.7)
    return people.assign(arm=arm), visits_of(people, igg=igg, igm=igm)


def build(data):
    people, visits = data
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 3, shape=3), pm.HalfNormal("sd", shape=3)
        response = (mean + sd * pm.Normal("z", shape=(len(people), 3))) @ POWERS
        seen, a = response[visits["subject"].values, visits["step"].values], pm.Normal("a", shape=2)
        error, b = pm.HalfNormal("error", shape=2), pm.Normal("b", 0, 3, shape=2)
        pm.Normal("igg", seen, error[0], observed=visits["igg"])
        pm.Normal("igm", a[0] + a[1] * seen, error[1], observed=visits["igm"])
        ratios = pm.math.exp(b[0] * response + b[1] * people[["arm"]].values)
        dist = lm.PiecewiseExponential.dist(
            pm.LogNormal("rates", -1, 2, shape=8) * ratios, GRID[1:]
        )
        lm.TimeToEvent("t", dist, time=people["time"], event=people["event"])
    return model


def check():
    """Book 7.3: Ibrahim, Chen and Sinha's joint model of two markers, on 150 simulated patients"""
    return check_sampled_effects(build, data(), TRUTH)
