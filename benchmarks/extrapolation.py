"""A Weibull under ExcessHazard, against the plain Weibull, on the colon trial."""

import warnings

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed
from benchmarks.fits import fit_from

ROUNDS, DRAWS = 5, 4000
COLON = lm.datasets.load("colon_deaths").query("rx != 'Lev'")
US = lm.datasets.load("us_life_table").query("year == 1985")
TABLE = lm.LifeTable(US["age"], hazard=US["hazard"], group=(US["sex"] == "male").astype(int))
EXACT_AGES = COLON["age"] + np.random.default_rng(0).random(len(COLON))
ARMS = {"treated": {"x": 1}, "control": {"x": 0}}
CASES = {
    "the arm alone, whole ages": (COLON["age"], False),
    "the arm alone, exact ages": (EXACT_AGES, False),
    "age as a covariate too, exact ages": (EXACT_AGES, True),
}


def model_of(age, is_adjusted, is_excess):
    with pm.Model() as model:
        x, years = pm.Data("x", (COLON["rx"] != "Obs").to_numpy(float)), pm.Data("age", age)
        eta = pm.Normal("level", 2.2, 0.3) + pm.Normal("b", 0, 0.5) * x
        eta += pm.Normal("c", 0, 0.3) * (years - 60) / 10 if is_adjusted else 0
        dist = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.2), pm.math.exp(eta))
        if is_excess:
            dist = lm.ExcessHazard.dist(dist, TABLE, age=years, group=COLON["sex"])
        lm.TimeToEvent("t", dist, time=COLON["time"] / 365.25, event=COLON["status"])
    return model


def main():
    heading(f"{len(COLON)} patients and {DRAWS:,} draws; the median of {ROUNDS} rounds")
    warnings.simplefilter("ignore")
    noise = np.random.default_rng(1).normal(size=(4, DRAWS))
    draws = noise * [[0.1], [0.14], [0.06], [0.06]] + [[2.3], [0.45], [0.0], [1.0]]
    fit = fit_from(**dict(zip(("level", "b", "c", "shape"), draws)))
    calls = {
        "the gain to 50 years": lambda x: lm.contrast(fit, "rmst", model=x, times=50, **ARMS),
        "L": lambda x: lm.l_measure(fit, model=x),
    }
    for label, (age, is_adjusted) in CASES.items():
        models = [model_of(age, is_adjusted, x) for x in (False, True)]
        for name, call in calls.items():
            plain, excess = np.median(
                [[timed(call, x)[0] for x in models] for _ in range(ROUNDS)], 0
            )
            target = {} if name == "L" else {"at_most": 5}
            report(f"{label}, {name}: {excess:.2f} s over {plain:.2f} s", excess / plain, **target)


if __name__ == "__main__":
    main()
