"""The cost of normalizing a power prior, and of a curve along a0, on the ACTG trials."""

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed
from benchmarks.figures.actg import actg_model
from benchmarks.fits import TRIAL_DATA


def build_and_sample(a0):
    model = actg_model(a0=a0)[0]
    return model, pm.sample(model=model, chains=4, random_seed=0, progressbar=False)


def main():
    heading("Power priors on ACTG; 4 chains of 1,000 draws, model building counted, warm cache")
    if not TRIAL_DATA.exists():
        return print("skipped: needs ../shared/data")
    for a0 in (0.5, (1, 1)):
        build_and_sample(a0)
    fixed, (model, fit) = timed(build_and_sample, 0.5)
    normalized = timed(build_and_sample, (1, 1))[0]
    report(
        f"normalized ({normalized:.1f} s) over fixed ({fixed:.1f} s)", normalized / fixed, at_most=3
    )
    curve = timed(lm.power_curve, fit, model=model)[0]
    loop = sum(timed(build_and_sample, a0)[0] for a0 in np.linspace(0, 1, 21))
    report(f"21 fits ({loop:.0f} s) over one curve ({curve:.1f} s)", loop / curve, at_least=7)


if __name__ == "__main__":
    main()
