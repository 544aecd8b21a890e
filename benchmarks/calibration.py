"""calibrate against a loop that refits with nutpie, compiled once."""

import os
import sys
import tracemalloc
from functools import partial

import numpy as np
import nutpie

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed
from benchmarks.figures.actg import COVARIATES, actg_model
from benchmarks.fits import TRIAL_DATA, sample
from benchmarks.lung import KINDS, OTHER_LAWS, model_of

SAMPLE, ROWS, ROUNDS = 5, 230, 3


def nutpie_loop(models, refits=SAMPLE):
    """A function that times the loop, from a sample of refits that run one on each core.

    It refits the observed data, and neither simulates nor computes L, which all favours it.
    """
    cores = os.cpu_count()
    options = {"draws": 1000, "tune": 400, "chains": cores, "cores": cores, "progress_bar": False}
    for model in models.values():
        nutpie.sample(nutpie.compile_pymc_model(model), **options | {"draws": 10, "tune": 10})
    compiled = [timed(nutpie.compile_pymc_model, model) for model in models.values()]

    def seconds(replicates):
        return sum(
            compiling
            + np.mean([timed(nutpie.sample, x, **options)[0] for _ in range(refits)])
            * (replicates / cores)
            for compiling, x in compiled
        )

    return seconds


def pair(kind, n=ROWS):
    return {"both": model_of(kind, n), "karnofsky": model_of(kind, n, covariates=1)}


def fitted(models):
    return {
        name: sample(model, chains=4, cores=2, nuts_sampler="nutpie")
        for name, model in models.items()
    }


def ours(fits, models, replicates=1000, **options):
    options |= {"reference": next(iter(models)), "replicates": replicates, "progressbar": False}
    return timed(lm.calibrate, fits, models=models, **options)


def median_round(name, loop, replicates, run):
    """The loop's seconds, ours, and our result. The other laws' loops are too slow to repeat."""
    runs = [(loop(replicates), *run()) for _ in range(1 if name in OTHER_LAWS else ROUNDS)]
    return sorted(runs, key=lambda run: run[0] / run[1])[len(runs) // 2]


def against_the_loop(name, models, target):
    fits, loop = fitted(models), nutpie_loop(models)
    for source in ("prior", "posterior") if name in OTHER_LAWS else ("prior",):
        ours(fits, models, 2, draw_from=source)
        count = 500 if name in OTHER_LAWS else 1000
        run = partial(ours, fits, models, count, draw_from=source)
        peer, seconds, result = median_round(name, loop, count, run)
        routes = result.routes.sum().to_dict()
        label = f"{name}, {source}: loop ({peer:.0f} s) over calibrate ({seconds:.1f} s, {routes})"
        report(label, peer / seconds, at_least=target)
    if name in ("weibull", "piecewise"):
        _, few, more = (ours(fits, models, n, method="nuts")[0] for n in (4, 4, 84))
        seconds, peer = few + (more - few) * 996 / 80, loop(1000)  # the set-up is paid once
        label = (
            f"{name}: by NUTS ({seconds:.0f} s, from 84 replicates) over the loop ({peer:.0f} s)"
        )
        report(label, seconds / peer, at_most=1.5)


def scaling():
    models, large = pair("weibull"), pair("weibull", 10 * ROWS)
    fits = fitted(models)
    base = ours(fits, models, cores=1)[0]
    report("time at 10 times the rows", ours(fitted(large), large, cores=1)[0] / base, at_most=11)
    more = ours(fits, models, 10_000, cores=1)[0]
    report("time at 10 times the replicates", more / base, at_most=11)
    peaks = []
    for replicates in (1000, 10_000):
        tracemalloc.start()
        ours(fits, models, replicates, cores=1)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    label = f"peak memory at 10 times the replicates ({peaks[1]:.0f} MB)"
    report(label, peaks[1] / peaks[0], at_most=1.5)


def main(cases):
    heading(f"Calibration; the median of {ROUNDS} rounds, or one for the other laws")
    for case in cases or (*KINDS, *OTHER_LAWS, "ACTG", "scaling"):
        if case in (*KINDS, *OTHER_LAWS):
            against_the_loop(case, pair(case), 50 if case in KINDS else 20)
        elif case == "scaling":
            scaling()
        elif TRIAL_DATA.exists():
            against_the_loop(case, {name: actg_model(name)[0] for name in COVARIATES}, 20)


if __name__ == "__main__":
    main(sys.argv[1:])
