"""compute_predictive against PyMC's predictive draws, log-likelihood and az.loo."""

import json
import os
import resource
import subprocess
import sys
import tempfile

import arviz as az
import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed, weibull_study
from benchmarks.fits import fit_from


def problem(family, n):
    x, time, event = weibull_study(n)
    with pm.Model() as model:
        shape, scale = pm.HalfNormal("shape"), pm.math.exp(pm.Normal("a") + pm.Normal("b") * x)
        dist = pm.Weibull.dist(shape, scale)
        dist = pm.Gamma.dist(1.5 * shape, 3 / scale) if family == "gamma" else dist
        pm.Censored("t", dist, None, np.where(event, np.inf, time), observed=time)
    noise = np.random.default_rng(0).normal(size=(3, 4000)) / np.sqrt(n)
    return model, fit_from(4, shape=2 + 1.6 * noise[0], a=0.6 * noise[1], b=0.5 + noise[2])


def ours(model, fit):
    lm.compute_predictive(fit, model=model)


def peer(model, fit):
    pm.sample_posterior_predictive(fit, model, progressbar=False)
    pm.compute_log_likelihood(fit, model=model, progressbar=False)
    az.loo(fit)


def in_new_process(who, family, n, **environment):
    command = [sys.executable, "-m", "benchmarks.scoring", who, family, str(n)]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def main():
    heading("Scoring 4,000 draws; time as a share of the peer's")
    with tempfile.TemporaryDirectory() as empty:
        cold = [
            in_new_process(who, "weibull", 200, PYTENSOR_FLAGS=f"base_compiledir={empty}/{who}")[0]
            for who in ("ours", "peer")
        ]
    report(f"weibull n=200, cold cache ({cold[0]:.2f} s, peer {cold[1]:.2f} s)", cold[0] / cold[1])
    for family, target in (("weibull", 1), ("gamma", 3)):
        for run in (ours, peer):
            run(*problem(family, 200))
        for n in (200, 2000, 20_000):
            own, other = (timed(run, *problem(family, n))[0] for run in (ours, peer))
            report(f"{family} n={n} ({own:.2f} s, peer {other:.2f} s)", own / other, at_most=target)
    (small, _), (large, memory) = (in_new_process("ours", "weibull", n) for n in (20_000, 100_000))
    report(f"time per row, n=100,000 ({large:.0f} s) over n=20,000", large / small / 5, at_most=1.2)
    report("peak extra memory at n=100,000 in GB", memory, at_most=1)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        arguments = problem(sys.argv[2], int(sys.argv[3]))
        with open("/proc/self/statm") as status:
            before = int(status.read().split()[1]) * resource.getpagesize()
        seconds = timed(globals()[sys.argv[1]], *arguments)[0]
        with open("/proc/self/status") as status:
            peak = next(int(line.split()[1]) * 1024 for line in status if "VmHWM" in line)
        print(json.dumps([seconds, (peak - before) / 1e9]))
