"""Each law's scoring and predictions, as times the Weibull's."""

import sys

import numpy as np

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed
from benchmarks.fits import sample
from benchmarks.lung import OTHER_LAWS, model_of

ROWS, DRAWS, ROUNDS = 500, 2000, 5
TASKS = {
    "scoring": (4, lambda fit, model: lm.compute_predictive(fit, model=model, progressbar=False)),
    "restricted mean": (4, lambda fit, model: lm.predict(fit, "rmst", model=model, times=1.0)),
    "median": (10, lambda fit, model: lm.predict(fit, "quantile", model=model)),
    "random times": (10, lambda fit, model: lm.predict(fit, "time", model=model)),
}


def fitted(kind):
    model = model_of(kind, ROWS)
    return sample(model, DRAWS // 2, cores=2, nuts_sampler="nutpie"), model


def main(kinds):
    heading(f"{ROWS} rows and {DRAWS:,} draws, over the Weibull; the median of {ROUNDS} rounds")
    weibull = fitted("weibull")
    for kind in kinds or (*OTHER_LAWS, "log-normal frailty"):
        case = fitted(kind)
        for name, (target, task) in TASKS.items():
            seconds = [[timed(task, *x)[0] for x in (weibull, case)] for _ in range(ROUNDS + 1)]
            peer, own = np.median(seconds[1:], axis=0)
            target = 15 if kind == "custom hazard" else target if kind in OTHER_LAWS else None
            report(f"{kind}, {name} ({own:.2f} s, {peer:.2f} s)", own / peer, at_most=target)


if __name__ == "__main__":
    main(sys.argv[1:])
