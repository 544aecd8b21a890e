"""A small joint model, and its probabilities by brute force, which share no code with ours."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_lmeasure as lm

# "e" has no visit and "f" no follow-up; "b" has two visits at one time, and "d" one before time 0.
PEOPLE = pd.DataFrame(
    {
        "time": [2.5, 6.0, 0.7, 4.0, 5.0, 0.0],
        "event": [1, 0, 1, 1, 0, 0],
        "x": [0, 1, 1, 0, 1, 0.5],
    },
    index=list("cbadef"),
).iloc[[0, 1, 5, 2, 3, 4]]
VISITS = pd.DataFrame(
    {
        "subject": list("bcabdcbfbd"),
        "time": [3.0, 0.0, 0.0, 0.0, -0.2, 2.0, 1.0, 0.0, 1.0, 1.5],
        "y": [0.1, 0.8, 1.9, -0.3, 0.2, 1.7, 0.2, 0.4, -0.2, 0.9],
    }
)
# The mean's 1, t, t^2 and t x; two sds, corr and sigma; value, slope and x; then the baseline's two
POINT = np.array([0.3, 0.2, -0.01, -0.1, 0.8, 0.25, -0.3, 0.4, 0.9, 1.2, -0.4, 0.6, 0.1])


def weibull(b):
    return pm.Weibull.dist(b[11], 1 / b[12])


def weibull_cumhaz(b, t):
    return (t * b[12]) ** b[11]


def usual_mean(b, x):
    return [b[0], b[1] + b[3] * x, b[2]]


def build(baseline=weibull, mean_of=usual_mean, **changes):
    with pm.Model() as model:
        b, x = pm.Normal("b", POINT, 0.02), pm.Data("x", PEOPLE["x"])
        keywords = {
            "time": PEOPLE["time"], "event": PEOPLE["event"], "subject": PEOPLE.index,
            "marker": "y", "visits": VISITS, "mean": mean_of(b, x),
            "sd": pt.abs(b[4:6]), "corr": b[6], "sigma": b[7],
            "current_value": b[8], "current_slope": b[9],
        }  # fmt: skip
        dist = lm.ProportionalHazards.dist(baseline(b), b[10] * x)
        lm.JointModel("t", dist, **keywords | changes)
    return model


@cache
def shared_model():
    return build()


class Subject:
    """Sums over a fine grid of both effects, under their prior, and over fine steps in time."""

    def __init__(self, b, label, until=np.inf, cumhaz=weibull_cumhaz, x=None):
        self.b, self.cumhaz, self.x = b, cumhaz, PEOPLE.loc[label, "x"] if x is None else x
        steps = np.linspace(-6.5, 6.5, 79)
        self.u0, self.u1 = b[4] * steps[:, None], b[5] * steps
        grid = np.stack(np.broadcast_arrays(steps[:, None], steps), axis=-1)
        weights = stats.multivariate_normal([0, 0], [[1, b[6]], [b[6], 1]]).pdf(grid) / 36
        for _, t, y in VISITS.query("subject == @label and time <= @until").to_numpy():
            weights = weights * stats.norm.pdf(y, self.mean(t) + self.u0 + self.u1 * t, b[7])
        self.log_marker, self.weights = np.log(weights.sum()), weights / weights.sum()

    def mean(self, t):
        return self.b[0] + (self.b[1] + self.b[3] * self.x) * t + self.b[2] * t**2

    def _ratio(self, t):
        """But for the intercept's effect. After the last follow-up the marker stays as it is."""
        b, t = self.b, np.minimum(t, 6.0)
        slope = b[1] + b[3] * self.x + 2 * b[2] * t + self.u1
        return np.exp(b[10] * self.x + b[8] * (self.mean(t) + self.u1 * t) + b[9] * slope)

    def _alive(self, t):
        edges = t * np.linspace(0, 1, 1500)[:, None] ** 2
        masses = np.diff(self.cumhaz(self.b, edges), axis=0)
        exposure = (masses * self._ratio((edges[1:] + edges[:-1]) / 2)).sum(axis=0)
        return self.weights * np.exp(-np.exp(self.b[8] * self.u0) * exposure)

    def survival(self, t):
        return self._alive(t).sum()

    def density(self, t):
        hazard = (self.cumhaz(self.b, t) - self.cumhaz(self.b, t - 1e-7)) / 1e-7
        return hazard * (self._alive(t) * np.exp(self.b[8] * self.u0) * self._ratio(t)).sum()


def log_terms(b, cumhaz=weibull_cumhaz):
    """As (marker or event, subject)."""
    terms = []
    for label, time, event, _ in PEOPLE.itertuples():
        one = Subject(b, label, cumhaz=cumhaz)
        terms.append([one.log_marker, np.log(one.density(time) if event else one.survival(time))])
    return np.transpose(terms)
