"""A log hazard that is a sum of a few hinge functions and their products (10.3), with a frailty.

The book moves between sets of terms by reversible jumps. This is a smooth version for NUTS: the
knots are fixed, and each term is shut off, exactly, while a normal variable is below a threshold.
As in the book, three terms are expected, 80% of them main effects. Time acts on a grid.
"""

from itertools import combinations, product

import numpy as np
import pymc as pm
from scipy import stats

import pymc_lmeasure as lm
from gallery._shared import Checks, draws_of, fit

CUTS = np.array([10, 20, 30, 60, 120, 180, 300])
DISEASES = "GN", "AN", "PKD"


def data():
    return lm.datasets.load("kidney")


def hinge(x):
    """Scaled to reach 1, so that one prior suits every coefficient."""
    return x.clip(0) / x.max()


def terms(data):
    """Names; values by (row, interval, term); and prior probabilities."""
    time = (np.r_[0, CUTS] + np.r_[CUTS, 600])[None] / 2
    age = data[["age"]].to_numpy()
    hinges = {name: [data[["disease"]].to_numpy() == name] for name in DISEASES}
    hinges["sex"] = [data[["sex"]].to_numpy() == code for code in (1, 2)]
    hinges["age"] = [hinge(side * (age - 45)) for side in (-1, 1)]
    hinges["time"] = [hinge(side * (time - knot)) for knot in (30, 150) for side in (-1, 1)]
    pairs = [pair for pair in combinations(hinges, 2) if not set(pair) <= set(DISEASES)]
    shares = {name: 0.8 / len(hinges) for name in hinges}
    for first, second in pairs:
        hinges[name := f"{first} by {second}"] = [
            a * b for a, b in product(hinges[first], hinges[second])
        ]
        shares[name] = 0.2 / len(pairs)
    del hinges["sex"][0]  # alone, the two sexes are one term
    names = np.array([name for name, own in hinges.items() for _ in own])
    values = np.stack(np.broadcast_arrays(*(x for own in hinges.values() for x in own)), axis=-1)
    values = values - values.mean(axis=(0, 1))
    return names, values, np.array([3 * shares[name] / len(hinges[name]) for name in names])


def build(data):
    names, values, chances = terms(data)
    with pm.Model(coords={"term": range(len(names))}) as model:
        gate = pm.math.clip(2 * (pm.Normal("z", dims="term") - stats.norm.isf(chances)), 0, 1)
        b = pm.Deterministic("b", gate * pm.Normal("slab", 0, 10**0.5, dims="term"))
        log_hazards = pm.Normal("constant", -5, 10**0.5) + values @ b
        base = lm.PiecewiseExponential.dist(pm.math.exp(log_hazards), CUTS)
        dist = lm.LogNormalFrailty.dist(base, pm.HalfNormal("sd"), data["id"])
        lm.TimeToEvent("t", dist, time=data["time"], event=data["status"])
    return model


def check():
    """Example 10.5: posterior probabilities of terms in a MARS model of kidney infections"""
    model, table, names = build(data()), Checks(), terms(data())[0]
    used = draws_of(idata := fit(model, 1000), "b") != 0
    sex = used[:, names == "sex"].any(axis=1)
    table.exact("sex", "0.99", sex.mean(), 0.06)  # about three Monte Carlo errors
    table.missed("sex alone", "0.20", (sex & ~used[:, names != "sex"].any(axis=1)).mean())
    table.missed("sex by time", "0.18", used[:, names == "sex by time"].any(axis=1).mean())
    table.compare({"MARS": idata}, {"MARS": model})
    return table
