"""A joint model with its effects integrated out, against plain PyMC with sampled effects."""

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import pymc_lmeasure as lm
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


def speed(name, compiled, adaptation="diag", draws=1000, chains=4):
    """Effective draws of alpha per second, warm-up included, and the fit."""
    options = {"cores": 1, "seed": 1, "progress_bar": False, "adaptation": adaptation}
    seconds, fit = timed(nutpie.sample, compiled, draws=draws, tune=400, chains=chains, **options)
    alpha = fit["posterior"]["b"].to_numpy()[..., 7]
    rate = float(az.ess(alpha)) / seconds
    label = f"{name}, {adaptation} mass matrix: {seconds:.1f} s"
    report(f"{label}, alpha {alpha.mean():.3f} ({alpha.std():.3f}); ESS per second", rate)
    return rate, fit


def main():
    heading("Bilirubin and death, 312 patients, nutpie, 4 chains of 1,000 draws on one core")
    models = {
        "integrated": model_of(deaths),
        "sampled, not centred": model_of(lambda b: sampled_effects(b, False)),
        "sampled, centred": model_of(lambda b: sampled_effects(b, True)),
    }
    compiled = {}
    for name, model in models.items():
        seconds, compiled[name] = timed(nutpie.compile_pymc_model, model)
        report(f"{name}: seconds to compile, not counted below", seconds)
    rates = {name: speed(name, own)[0] for name, own in compiled.items()}
    # With 638 parameters a low-rank matrix makes a step 20 times slower, so the peers keep theirs.
    best, fit = speed("integrated", compiled["integrated"], "low_rank")
    for name in list(models)[1:]:
        report(f"integrated with a low-rank matrix over {name}", best / rates[name], at_least=3)
        report(f"integrated with a diagonal matrix over {name}", rates["integrated"] / rates[name])
    some = fit.sel(chain=[0])
    for name, score in ("cpo", lm.cpo), ("l_measure", lm.l_measure):
        seconds = timed(score, some, model=models["integrated"], var_names="t")[0]
        report(f"{name} of the event, 1,000 draws: seconds", seconds)


if __name__ == "__main__":
    main()
