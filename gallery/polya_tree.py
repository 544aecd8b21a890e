"""Median regression of log times whose errors have a Polya tree prior (10.2.2), for leukaemia.

The tree is integrated out. The likelihood jumps as an error changes its cell, so NUTS does not
apply, and ``pm.DEMetropolisZ`` samples. The rows then depend on each other, so the fit is scored
from predictive draws, and each row's likelihood is that given the other rows.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import stats

from benchmarks.fits import draws_dataset
from gallery._references import polya_tree_by_weights
from gallery._shared import Checks, draws_of, fit, load, mean_and_interval
from pymc_lmeasure._compat import make_fit

LEVELS, SD = np.arange(1, 9), 10.0
CELLS = 2 ** LEVELS[-1]


def data():
    d = load("leuk")
    x = np.column_stack([np.ones(len(d)), d["ag"] == "absent", np.log(d["wbc"] / 1000)])
    return x, np.log(d["time"].to_numpy())


def log_urn(new, errors, among):
    """The density of each new error, given the errors that its row of ``among`` marks."""
    mine, theirs = (
        pt.floor(pm.math.invprobit(e / SD) * 2.0 ** LEVELS[:, None]) for e in (new, errors)
    )
    counts = (pt.eq(mine[:, :, None], theirs[:, None]) * among).sum(axis=2)
    prior = 0.1 * LEVELS[1:, None] ** 2  # the first split is even, which makes 0 the median
    splits = (prior + counts[1:]) / (2 * prior + counts[:-1])
    return pm.logp(pm.Normal.dist(0, SD), new) + pt.log(2 * splits).sum(axis=0)


def build(data):
    x, log_time = data
    with pm.Model() as model:
        errors = log_time + x @ pm.Normal("b", 0, 100, shape=3)
        pm.Potential("tree", log_urn(errors, errors, among=np.tri(len(x), k=-1)))
    return model


def with_predictions(b, x, log_time):
    n, rng, errors = len(x), np.random.default_rng(0), pt.vector()
    middles = stats.norm.ppf((np.arange(CELLS) + 0.5) / CELLS, 0, SD)
    log_ratios = log_urn(middles, errors, 1) - stats.norm.logpdf(middles, 0, SD)
    outputs = [log_urn(errors, errors, 1 - np.eye(n)), pt.exp(log_ratios) / CELLS]
    given = pytensor.function([errors], outputs)
    terms, masses = zip(*map(given, log_time + b @ x.T))
    cells = np.array([rng.choice(CELLS, n, p=p) for p in masses])
    new = stats.norm.ppf((cells + rng.random(cells.shape)) / CELLS, 0, SD) - b @ x.T
    return scorable(b, log_time, new, terms)


def normal_rival(x, log_time, count=2000):
    """Exact draws under normal errors and the reference prior."""
    (estimate, [squares], *_), rng = np.linalg.lstsq(x, log_time), np.random.default_rng(0)
    sd = np.sqrt(squares / rng.chisquare(len(x) - 3, (count, 1)))
    b = estimate + sd * rng.multivariate_normal(np.zeros(3), np.linalg.inv(x.T @ x), count)
    return scorable(b, log_time, rng.normal(b @ x.T, sd), stats.norm.logpdf(log_time, b @ x.T, sd))


def scorable(b, log_time, new, terms):
    return make_fit(
        posterior=draws_dataset(2, b=b),
        observed_data=draws_dataset(y=[log_time]).isel(chain=0, draw=0, drop=True),
        posterior_predictive=draws_dataset(2, y=new),
        log_likelihood=draws_dataset(2, y=terms),
    )


def check():
    """Example 10.2: intercept, AG negative and log white count, with 95% intervals"""
    model, table = build(d := data()), Checks()
    b = draws_of(fit(model, 40_000, tune=4000, step=pm.DEMetropolisZ(model=model)), "b")
    ours = mean_and_interval(b).T
    table.missed("intercept", "-5.26 -6.7 -3.69", ours[0])
    table.missed("AG negative", "1.46 -0.61 3.07", ours[1])
    table.missed("log count", "0.64 0.31 0.98", ours[2])
    table.agrees("importance sampling", polya_tree_by_weights(*d), b)
    table.compare({"Polya tree": with_predictions(b[::40], *d), "normal": normal_rival(*d)}, None)
    return table
