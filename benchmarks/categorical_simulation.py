"""Rows of Chen, Dey and Ibrahim's Tables 1 and 2: how often each criterion picks the true model.

Each row fits 15 logistic models, with flat priors, to each of 500 data sets on the refit engine.
"""

from collections import Counter
from functools import cache
from importlib import import_module
from itertools import combinations

import loky
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from benchmarks.common import heading, timed
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.mode import find_modes
from pymc_lmeasure.summary.categorical.binary import BinaryLoss
from pymc_lmeasure.terms.density import Density

N, SETS, BATCH = 250, 500, 25
WEIGHTS = (0.3, 0.4, 0.5, 0.6)
FLOOR = 0.001  # the paper suggests it, and does not say whether its simulation used it
CRITERIA = ["quadratic", "deviance", *(f"w={w}" for w in WEIGHTS), "AIC", "BIC", "DIC"]
SUBSETS = [(0, *kept) for size in range(1, 5) for kept in combinations(range(1, 5), size)]
# (correlated, coefficients): the published counts
ROWS = {
    (True, (-1, 3, 2, -1.5, 1)): [405, 405, 393, 372, 338, None, 183, 52, 221],
    (True, (-1, 3, 2, -1.5, 0)): [85, 87, None, 137, 190, 213, 170, 83, 176],
    (False, (-1, 3, 2, -1.5, 1)): [481, 482, 472, 453, 415, None, 390, 226, 392],
    (False, (-1, 3, 2, -1.5, 0)): [104, 101, None, 194, 237, 247, 305, 230, 315],
}


@cache
def engine(size):
    with pm.Model() as model:
        pm.Flat("beta", shape=size)
    graph, signed = ModelGraph(model), pt.tensor(shape=(N, size))
    return Engine(
        Density(graph, model.free_RVs, [-pt.softplus(-signed @ graph.inputs["beta"])], [signed])
    )


def criteria(x, y, refit, largest_log_likelihood):
    sign, size, eta = 2 * y - 1, x.shape[1], refit.points @ x.T
    means = np.array([refit.weights @ expit(eta), np.zeros(N), refit.weights @ eta])
    scorers = [BinaryLoss(None, "", 0, np.ones(N), False, deviance) for deviance in (False, True)]
    scorers += [
        BinaryLoss(np.full(N, w), "logit", floor, np.ones(N), False, False)
        for floor in (0, FLOOR)
        for w in WEIGHTS
    ]
    values = [s.parts(means, Outcome(y, y), 0.5)[0].sum(axis=1) @ [1, 0.5] for s in scorers]
    mean_deviance = 2 * refit.weights @ np.logaddexp(0, -sign * eta).sum(axis=1)
    dic = 2 * mean_deviance - 2 * np.logaddexp(0, -sign * means[2]).sum()
    aic, bic = -2 * largest_log_likelihood + size * np.array([2, np.log(N)])
    return [*values[:6], aic, bic, dic, *values[6:]]


def correlation_matrix():
    """The paper's (44) has the eigenvalue -0.12. Drop its sign, as samplers based on the SVD do."""
    upper = np.diag([0.6, 0.8, 0.6], 1)
    values, vectors = np.linalg.eigh(np.eye(4) + upper + upper.T)
    return vectors * np.abs(values) @ vectors.T


def one_batch(correlated, beta, first):
    rng = np.random.default_rng(first)
    correlation = correlation_matrix() if correlated else np.eye(4)
    x = rng.multivariate_normal(np.zeros(4), correlation, (BATCH, N)) * np.sqrt([16, 9, 0.3, 3])
    x = np.concatenate([np.ones((BATCH, N, 1)), x], axis=2)
    y = 1.0 * (rng.logistic(size=(BATCH, N)) < x @ beta)
    values, routes = np.full((BATCH, len(SUBSETS), len(CRITERIA) + len(WEIGHTS)), np.inf), Counter()
    for index, kept in enumerate(SUBSETS):
        solver, data = engine(len(kept)), (x[..., kept] * (2 * y - 1)[..., None],)
        modes = find_modes(solver.density, np.zeros((BATCH, len(kept))), data)
        peaks = solver.density.log(modes.points[:, None], data)[:, 0]
        usable = np.flatnonzero(peaks < -0.5)  # under separation a flat prior has no posterior
        routes["separated"] += BATCH - len(usable)
        seeds = [(first + i,) for i in usable]
        for i, refit in zip(
            usable, solver.solve(modes.points[usable], (data[0][usable],), seeds, 400)
        ):
            routes["failed" if refit is None else refit.route] += 1
            if refit is not None:
                values[i, index] = criteria(x[i][:, kept], y[i], refit, peaks[i])
    return (values.argmin(axis=1) == SUBSETS.index(tuple(np.flatnonzero(beta)))).sum(axis=0), routes


def main():
    heading(f"Times in {SETS} that the true logistic model is chosen, n = {N}, nu = 0.5")
    pool = loky.get_reusable_executor(env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    for (correlated, beta), published in ROWS.items():
        tasks = [pool.submit(one_batch, correlated, beta, i) for i in range(0, SETS, BATCH)]
        seconds, results = timed(list, (task.result() for task in tasks))
        counts, routes = zip(*results)
        design = "correlated" if correlated else "independent"
        print(f"\n{design}, beta = {beta}: {seconds:.0f} s, {dict(sum(routes, Counter()))}")
        plain, floored = np.split(sum(counts), [len(CRITERIA)])
        rows, labels = [published, plain, [None, None, *floored]], ["published", "ours", "floor"]
        print(pd.DataFrame(rows, labels, CRITERIA).astype("Int64"), flush=True)


if __name__ == "__main__":
    # Workers find functions by the module's real name.
    import_module("benchmarks.categorical_simulation").main()
