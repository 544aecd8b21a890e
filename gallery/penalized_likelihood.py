"""A gamma frailty with a roughness penalty on the log baseline hazard (book 4.1.6).

The penalty is a random-walk prior, so the penalized estimate is the mode that ``pm.find_MAP``
finds. A mode has no predictive distribution: to be scored, the same model is sampled by NUTS,
with a proper prior on the frailty's precision.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, special

import pymc_lmeasure as lm
from gallery._modes import mode_of
from gallery._shared import Checks, fit

CUTS = np.r_[10:101:10, 150, 200:501:100]
TABLE_4_8 = {3.17: "-1.277 2.06", 1.0: "-1.243 2.94", 0.353: "-1.297 2.89"}


def data():
    """The book's copy of the kidney data differs from R's in one sex and two times."""
    kidney = lm.datasets.load("kidney")
    kidney.loc[kidney["id"] == 6, "sex"] = 1
    kidney.loc[[2, 33], "time"] = 33, 117
    return kidney


def build(data, sigma=0.353, is_proper=False):
    with pm.Model() as model:
        log_hazards = pm.Flat("log_hazards", initval=np.full(16, -4.0), shape=16)
        penalty = (pt.diff(log_hazards) ** 2).sum() / (2 * pm.Data("sigma", sigma) ** 2)
        pm.Potential("smoothness", -penalty)
        base = lm.PiecewiseExponential.dist(pt.exp(log_hazards), CUTS)
        dist = lm.ProportionalHazards.dist(base, pm.Flat("female") * (data["sex"] == 2).values)
        precision = pm.Gamma("precision", 2, 0.5) if is_proper else pm.HalfFlat("precision")
        dist = lm.GammaFrailty.dist(dist, 1 / precision, data["id"])
        lm.TimeToEvent("t", dist, time=data["time"], event=data["status"])
    return model


def by_scipy(data, sigma):
    """The same maximum, from the book's formula."""
    time, event, patient = data["time"].values, data["status"].values, data["id"].values - 1
    female, counts = (data["sex"] == 2).values, np.bincount(patient, event)
    spans = np.diff(np.minimum(time[:, None], np.r_[0, CUTS, np.inf]))

    def loss(point):
        beta, k, logs = point[0], np.exp(point[1]), point[2:]
        exposure = np.bincount(patient, spans @ np.exp(logs) * np.exp(beta * female))
        shared = special.gammaln(k + counts) - special.gammaln(k) + k * np.log(k)
        shared -= (k + counts) * np.log(k + exposure)
        own = event @ (logs[np.searchsorted(CUTS, time)] + beta * female)
        return (np.diff(logs) ** 2).sum() / (2 * sigma**2) - own - shared.sum()

    best = optimize.minimize(loss, np.r_[0, 0, np.full(16, -4.0)]).x
    return f"{best[0]:.4f} {np.exp(best[1]):.4f}"


def check():
    """Book Table 4.8: penalized estimates of the effect of sex and the frailty's precision"""
    kidney, table = data(), Checks()
    for sigma, printed in TABLE_4_8.items():
        mode = mode_of(build(kidney, sigma))
        ours = [mode["female"], mode["precision"]]
        table.exact(f"sigma {sigma}, by SciPy", by_scipy(kidney, sigma), ours, 0.002)
        table.missed(f"sigma {sigma}", printed, ours)
    models = {"sigma 0.353": build(kidney, is_proper=True)}
    fits = {name: fit(model) for name, model in models.items()}
    table.compare(fits, models, prior_potentials="smoothness")
    return table
