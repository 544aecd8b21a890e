"""A joint model with its effects integrated out, against plain PyMC with sampled effects."""

import sys

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import pymc_lmeasure as lm
from benchmarks.calibration import nutpie_loop, ours
from benchmarks.common import heading, report, timed
from benchmarks.figures.joint import CUTS, bilirubin, deaths


def sampled_effects(b, is_centred):
    """The cumulative hazard takes 15 Gauss-Legendre nodes, as in rstanarm."""
    patients, visits = bilirubin()
    time, died = patients["time"].to_numpy(), (patients["status"] == 2).to_numpy()
    sd, rho, count = pt.exp(b[2:4]), pt.tanh(b[4]), len(patients)
    own_sd = sd[1] * pt.sqrt(1 - rho**2)
    if is_centred:
        level = pm.Normal("level", b[0], sd[0], shape=count)
        slope = pm.Normal("slope", b[1] + rho * sd[1] / sd[0] * (level - b[0]), own_sd)
    else:
        z = pm.Normal("z", shape=(2, count))
        level, slope = b[0] + sd[0] * z[0], b[1] + rho * sd[1] * z[0] + own_sd * z[1]
    who = np.searchsorted(patients["id"], visits["subject"])
    path = level[who] + slope[who] * visits["time"].to_numpy()
    pm.Normal("bili", path, pt.exp(b[5]), observed=visits["bili"])

    def log_hazard(t):
        rates = b[8:][np.searchsorted(CUTS, t).ravel()].reshape(t.shape)
        return rates + b[6] * patients["age"].to_numpy() + b[7] * (level + slope * t)

    nodes, weights = np.polynomial.legendre.leggauss(15)
    hazards = pt.exp(log_hazard(np.outer(nodes + 1, time / 2))) * np.outer(weights, time / 2)
    pm.Potential("t", (died * log_hazard(time)).sum() - hazards.sum())


def model_of(build):
    with pm.Model() as model:
        build(pm.Normal("b", 0, 10, shape=14))
    return model


def rate_of(name, seconds, fit):
    """Effective draws of alpha per second, warm-up included."""
    alpha = fit["posterior"]["b"].to_numpy()[..., 7]
    label = f"{name}: {seconds:.1f} s, alpha {alpha.mean():.3f} ({alpha.std():.3f}); ESS per second"
    report(label, rate := float(az.ess(alpha)) / seconds)
    return rate


def sampling():
    heading("Bilirubin and death, 312 patients, 4 chains of 1,000 draws")
    model = model_of(deaths)
    lm.fit(model_of(deaths), random_seed=0)
    seconds, fit = timed(lm.fit, model, random_seed=1)
    best = rate_of("lm.fit, with its set-up", seconds, fit)
    options = {"draws": 1000, "tune": 400, "chains": 4, "seed": 1, "progress_bar": False}
    peers = {
        "integrated": model,
        "sampled, not centred": model_of(lambda b: sampled_effects(b, False)),
        "sampled, centred": model_of(lambda b: sampled_effects(b, True)),
    }
    for name, peer in peers.items():
        seconds, compiled = timed(nutpie.compile_pymc_model, peer)
        label = f"nutpie, {name}, less {seconds:.0f} s of compiling"
        sampled, draws = timed(nutpie.sample, compiled, **options)
        rate = rate_of(label, sampled, draws)
        report(f"lm.fit over {name}", best / rate, at_least=None if peer is model else 2)
        report("the same with its compiling", best / rate * (1 + seconds / sampled))
    some = fit.sel(chain=[0])
    for name, score in ("cpo", lm.cpo), ("l_measure", lm.l_measure):
        seconds = timed(score, some, model=model, var_names="t")[0]
        report(f"{name} of the event, 1,000 draws: seconds", seconds)


def calibration(count=200):
    heading(f"Calibrating a link by value against one by value and slope, {count} replicates")
    models = {"value": model_of(deaths)}
    models["slope"] = model_of(lambda b: deaths(b, current_slope=pm.Normal("by_slope", 0, 10)))
    fits = {name: lm.fit(x, draws=250, random_seed=1) for name, x in models.items()}
    seconds, result = ours(fits, models, count, var_names="t", draw_from="posterior")
    peer, routes = nutpie_loop(models, refits=1)(count), result.routes.sum().to_dict()
    label = f"loop ({peer:.0f} s) over calibrate ({seconds:.1f} s, {routes})"
    report(label, peer / seconds, at_least=10)


if __name__ == "__main__":
    for case in sys.argv[1:] or ("sampling", "calibration"):
        globals()[case]()
