"""The Dirichlet process on Kaplan and Meier's eight subjects: the book's Tables 3.6 and 3.7."""

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.figures.reference import Table
from benchmarks.fits import sample

TIME = np.array([0.8, 1, 2.7, 3.1, 5.4, 7, 9.2, 12.1])
EVENT = np.array([1, 0, 0, 1, 1, 0, 1, 0], bool)
BEFORE = TIME - 1e-6 * EVENT
TIMES = np.union1d(TIME, BEFORE)  # each time, and the moment before each death
PRINTED = {
    4: "0.970 0.886 0.879 0.819 0.805 0.701 0.632 0.528 0.490 0.438 0.306 0.255",
    8: "0.954 0.892 0.881 0.793 0.773 0.699 0.602 0.528 0.474 0.405 0.318 0.250",
}


def exact():
    """Tables 3.6 and 3.7: the posterior mean of survival under a Dirichlet process"""
    table, guess = Table(), pm.Exponential.dist(0.12)
    for confidence, printed in PRINTED.items():
        ours = lm.hazards.dirichlet_survival(TIMES, guess, confidence, time=TIME, event=EVENT)
        table.exact(f"confidence {confidence}", printed, ours, 0.001)
    return table.frame()


def grouped():
    """Tables 3.6 and 3.7 again, by NUTS on the grouped times"""
    table = Table()
    for confidence, printed in PRINTED.items():
        with pm.Model() as model:
            hazards = lm.hazards.dirichlet_process(
                "h", TIMES, pm.Exponential.dist(0.12), confidence
            )
            dist = lm.PiecewiseExponential.dist(hazards, TIMES)
            lm.TimeToEvent("t", dist, left=BEFORE, right=np.where(EVENT, TIME, np.inf))
        fit = sample(model, 4000, nuts_sampler="nutpie", target_accept=0.9)
        survival = lm.predict(fit, "survival", model=model, times=TIMES, average=True)
        # The posterior sd reaches 0.15, so this is about four Monte Carlo errors.
        table.exact(f"confidence {confidence}", printed, survival.mean(["chain", "draw"]), 0.008)
    return table.frame()


FIGURES = [exact, grouped]
