"""calibrate with LogNormalFrailty, against a loop of nutpie refits with the frailties sampled."""

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.calibration import ROWS, nutpie_loop, ours
from benchmarks.common import heading, report
from benchmarks.fits import sample
from benchmarks.lung import study

REPLICATES, CLUSTER = 1000, np.arange(ROWS) // 4


def model_of(covariates, is_sampled):
    x, outcome = study(ROWS)
    with pm.Model() as model:
        eta = x[:, :covariates] @ pm.Normal("b", 0, 0.5, shape=covariates)
        shape, log_scale = pm.LogNormal("shape", 0, 0.3), pm.Normal("log_scale", -1, 0.5)
        sd = pm.Gamma("sd", 4, 7)
        if is_sampled:
            eta += sd * pm.Normal("z", shape=len(set(CLUSTER)))[CLUSTER]
        dist = lm.ProportionalHazards.dist(pm.Weibull.dist(shape, pm.math.exp(log_scale)), eta)
        dist = dist if is_sampled else lm.LogNormalFrailty.dist(dist, sd, CLUSTER)
        lm.TimeToEvent("t", dist, **outcome)
    return model


def pair(is_sampled):
    return {"both": model_of(2, is_sampled), "karnofsky": model_of(1, is_sampled)}


def main():
    heading(f"Log-normal frailty: two models, {ROWS} rows, {REPLICATES:,} replicates")
    models, loop = pair(is_sampled=False), nutpie_loop(pair(is_sampled=True))
    fits = {name: sample(x, chains=4, nuts_sampler="nutpie") for name, x in models.items()}
    ours(fits, models, 8)
    peer, (seconds, result) = loop(REPLICATES), ours(fits, models, REPLICATES)
    routes = result.routes.sum().to_dict()
    label = f"loop ({peer:.0f} s) over calibrate ({seconds:.1f} s, {routes})"
    report(label, peer / seconds, at_least=5)


if __name__ == "__main__":
    main()
