"""calibrate against a loop that refits with nutpie, compiled once."""

import os
import tracemalloc

import loky
import numpy as np
import nutpie

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed
from benchmarks.figures.actg import COVARIATES, actg_model
from benchmarks.figures.weibull_example import example_models
from benchmarks.fits import TRIAL_DATA, sample

SAMPLE = 10


def nutpie_loop(models, replicates):
    """Seconds for the loop, from a sample of refits that run side by side, one on each core.

    It refits the observed data, and neither simulates nor computes L, which all favours it.
    """
    compiling, refitting, cores = 0.0, 0.0, os.cpu_count()
    for model in models.values():
        nutpie.compile_pymc_model(model)
        seconds, compiled = timed(nutpie.compile_pymc_model, model)
        options = {
            "draws": 1000,
            "tune": 400,
            "chains": cores,
            "cores": cores,
            "progress_bar": False,
        }
        nutpie.sample(compiled, **options)
        compiling += seconds
        refitting += np.mean([timed(nutpie.sample, compiled, **options)[0] for _ in range(SAMPLE)])
    return compiling + refitting * replicates / cores


def fitted(models):
    return {name: lm.compute_predictive(sample(x), model=x) for name, x in models.items()}


def ours(fits, models, replicates=1000, **options):
    loky.get_reusable_executor(1, kill_workers=True).shutdown()  # so that starting workers counts
    options |= {"reference": next(iter(models)), "replicates": replicates, "progressbar": False}
    return timed(lm.calibrate, fits, models=models, **options)


def main():
    heading(
        f"Calibration, 1,000 replicates; the loop is timed on {SAMPLE} refits per model and core"
    )
    cases = {"Weibull": example_models(), "piecewise": example_models(names=["piecewise"])}
    if TRIAL_DATA.exists():
        cases["ACTG"] = {name: actg_model(name)[0] for name in COVARIATES}
    for name, models in cases.items():
        fits, rounds = fitted(models), 3 if name == "Weibull" else 1  # a short run is noisy
        runs = [(nutpie_loop(models, 1000), *ours(fits, models)) for _ in range(rounds)]
        peer, seconds, result = sorted(runs, key=lambda run: run[0] / run[1])[rounds // 2]
        routes = result.routes.sum().to_dict()
        label = f"{name}: loop ({peer:.0f} s) over calibrate ({seconds:.1f} s, {routes})"
        report(label, peer / seconds, at_least=None if name == "piecewise" else 20)

    models, large = (example_models(n, ["free shape"]) for n in (200, 2000))
    fits = fitted(models)
    base = ours(fits, models, cores=1)[0]
    report("time at 10 times the rows", ours(fitted(large), large, cores=1)[0] / base, at_most=11)
    report(
        "time at 10 times the replicates", ours(fits, models, 10_000, cores=1)[0] / base, at_most=11
    )
    peaks = []
    for replicates in (1000, 10_000):
        tracemalloc.start()
        ours(fits, models, replicates, cores=1)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    report(
        f"peak memory at 10 times the replicates ({peaks[1]:.0f} MB)",
        peaks[1] / peaks[0],
        at_most=1.5,
    )


if __name__ == "__main__":
    main()
