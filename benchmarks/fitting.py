"""The seven standard families of the colon trial, against nutpie and flexsurv."""

import shutil
import subprocess

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed

ROUNDS = 3
ARMS = {"treated": {"rx": "Lev+5FU"}, "control": {"rx": "Obs"}}
FLEXSURV = """
suppressMessages(library(flexsurv))
trial <- droplevels(subset(survival::colon, etype == 2 & rx != "Lev"))
families <- c("exp", "weibull", "gompertz", "gamma", "lnorm", "llogis", "gengamma")
fit <- function(x) flexsurvreg(Surv(time / 365.25, status) ~ rx, data = trial, dist = x)
seconds <- function(x) system.time(x)[["elapsed"]]
once <- function() c(
  seconds(fits <- lapply(families, fit)),
  seconds(sapply(fits, AIC)),
  seconds(lapply(fits, summary, type = "rmst", t = 30))
)
cat(apply(replicate(4, once())[, -1], 1, median))
"""


def new_models(shift):
    """Other numbers in each round, so that no graph is met twice."""
    trial = lm.datasets.load("colon_deaths").query("rx != 'Lev'")
    trial = trial.assign(years=trial["time"] / (365.25 + shift))
    return lm.standard_models(trial, time="years", event="status", covariates=["rx"])


def means(fits, models):
    for name, fit in fits.items():
        found = lm.contrast(fit, "rmst", model=models[name], times=30, **ARMS)
        found.quantile([0.025, 0.975], ["chain", "draw"])


def ours(shift):
    building, models = timed(new_models, shift)
    fitting, fits = timed(lm.fit, models)
    assert {x.sample_stats.attrs["fit_route"] for x in fits.values()} == {"importance"}
    return (
        building,
        fitting,
        timed(lm.compare, fits, models=models)[0],
        timed(means, fits, models)[0],
    )


def main():
    heading(f"Seven families, 619 patients, 4,000 draws; the median of {ROUNDS} rounds")
    ours(0)
    building, *seconds = np.median([ours(1 + i) for i in range(ROUNDS)], axis=0)
    report("seconds to build the models", building)
    options = {"nuts_sampler": "nutpie", "chains": 4, "random_seed": 1, "progressbar": False}
    peer = {}
    for name, model in new_models(np.random.default_rng().random()).items():
        peer[name], fit = timed(pm.sample, model=model, **options)
        report(
            f"nutpie, {name} ({int(fit.sample_stats['diverging'].sum())} divergences), s",
            peer[name],
        )
    report(
        f"lm.fit ({seconds[0]:.2f} s): times faster", sum(peer.values()) / seconds[0], at_least=20
    )
    if not shutil.which("Rscript"):
        return print("Rscript is not on the path, so flexsurv is skipped.")
    run = subprocess.run(["Rscript", "-e", FLEXSURV], capture_output=True, text=True, check=False)
    if run.returncode:
        return print(f"flexsurv is skipped: {run.stderr.strip()}")
    theirs = [float(x) for x in run.stdout.split()]
    for label, own, other in zip(("fits", "comparison", "restricted means"), seconds, theirs):
        print(f"{label}: {own:.2f} s, and flexsurv {other:.2f} s")
    report("time in all over flexsurv's", (building + sum(seconds)) / sum(theirs), at_most=1)


if __name__ == "__main__":
    main()
