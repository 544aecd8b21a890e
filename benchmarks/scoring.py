"""compute_predictive against ArviZ's usual route for a Weibull, and against fitting."""

import json
import resource
import subprocess
import sys
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed
from benchmarks.fits import fit_from, sample
from benchmarks.lung import KINDS, model_of

TARGETS = dict.fromkeys([*KINDS, "m-spline", "Royston-Parmar"], 4) | {
    "weibull": 10,
    "hazards per row": 2,
}
ROUNDS = 5


def ours(model, fit):
    return timed(lm.compute_predictive, fit, model=model)[0]


def without_dse(model, fit):
    with mock.patch("pymc_lmeasure.summary.compute.Dependence", return_value=None):
        return ours(model, fit)


def peer(model, fit):
    def usual(fit):
        pm.sample_posterior_predictive(fit, model, progressbar=False)
        az.loo(pm.compute_log_likelihood(fit, model=model, progressbar=False))

    return timed(usual, fit.copy())[0]


def fitted(kind, n):
    """The model, its fit, and the seconds that fitting takes on two cores once it has compiled."""
    model = model_of(kind, n)
    sample(model, 5, tune=5)
    seconds, fit = timed(sample, model, chains=4, cores=2)
    ours(model, fit)
    return model, fit, seconds


def many_rows(n):
    """In this process: the seconds to score a Weibull, and the memory that adds, in GB."""
    noise = np.random.default_rng(0).normal(size=(4000, 4)) / np.sqrt(n)
    fit = fit_from(
        4, shape=0.95 + noise[:, 0], log_scale=noise[:, 1] - 1, b=noise[:, 2:] - [0.6, 0]
    )
    ours(model_of("weibull", 200), fit)
    model = model_of("weibull", n)
    with open("/proc/self/statm") as status:
        before = int(status.read().split()[1]) * resource.getpagesize()
    seconds = ours(model, fit)
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) * 1024 for line in status if "VmHWM" in line)
    return seconds, (peak - before) / 1e9


def main():
    heading(f"Scoring 4,000 draws; the median of {ROUNDS} rounds")
    cases = {kind: fitted(kind, 2000) for kind in TARGETS}
    peer(*cases["weibull"][:2])
    rounds = np.array(
        [
            [peer(*cases["weibull"][:2]), *(ours(*case[:2]) for case in cases.values())]
            for _ in range(ROUNDS)
        ]
    )
    usual, *own = np.median(rounds, axis=0)
    for (kind, case), seconds in zip(cases.items(), own):
        label = f"{kind}, 2,000 rows: the usual route ({usual:.2f} s) over ours ({seconds:.2f} s)"
        report(label, usual / seconds, at_least=TARGETS[kind])
        report(f"{kind}, 2,000 rows: scoring over fitting", seconds / case[2], at_most=1)
        ratios = [ours(*case[:2]) / without_dse(*case[:2]) for _ in range(ROUNDS)]
        report(f"{kind}, 2,000 rows: with dse over without", np.median(ratios), at_most=1.3)
        model, fit, fitting = fitted(kind, 200)
        report(f"{kind}, 200 rows: scoring over fitting", ours(model, fit) / fitting, at_most=1)
    for n in (25_000, 100_000):
        command = [sys.executable, "-m", "benchmarks.scoring", str(n)]
        seconds, memory = json.loads(subprocess.check_output(command))
        report(f"weibull, {n:,} rows ({memory:.2f} GB more memory): seconds", seconds, at_most=30)


if __name__ == "__main__":
    print(json.dumps(many_rows(int(sys.argv[1])))) if sys.argv[1:] else main()
