"""Our distributions against the usual ways to write the same models, and the cost of scoring."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed
from benchmarks.fits import sample

N, RNG = 2000, np.random.default_rng(0)
X, CLUSTER = RNG.normal(size=N), np.arange(N) // 4
LATENT = RNG.weibull(1.5, N) / (np.exp(0.5 * X) * RNG.gamma(2, 0.5, N // 4)[CLUSTER]) ** (1 / 1.5)
LIMITS = RNG.uniform(0.3, 4, N)
OUTCOME = {"time": np.minimum(LATENT, LIMITS), "event": LATENT <= LIMITS}
CUTS = lm.hazards.event_cuts(20, **OUTCOME)


def weibull(eta=0.0):
    base = pm.Weibull.dist(pm.LogNormal("shape"), pm.LogNormal("scale"))
    return lm.ProportionalHazards.dist(base, eta)


def piecewise(eta):
    base = lm.PiecewiseExponential.dist(pm.Gamma("h", 1, 1, shape=20), CUTS)
    return lm.ProportionalHazards.dist(base, eta)


def poisson_trick(eta):
    """In long form, with only the cells in which a subject is at risk."""
    edges, time = np.r_[0, CUTS, np.inf], OUTCOME["time"]
    exposure = np.clip(time[:, None] - edges[:-1], 0, np.diff(edges))
    row, interval = np.nonzero(exposure)
    died = OUTCOME["event"][row] & (time[row] <= edges[interval + 1])
    rate = pm.Gamma("h", 1, 1, shape=20)[interval] * pm.math.exp(eta)[row]
    pm.Poisson("died", rate * exposure[row, interval], observed=died.astype(int))


def explicit_frailty(eta):
    precision = 1 / pm.HalfNormal("variance")
    return weibull(eta + pm.math.log(pm.Gamma("w", precision, precision, shape=N // 4))[CLUSTER])


MODELS = {
    "piecewise": piecewise,
    "Poisson trick": poisson_trick,
    "gamma frailty": lambda eta: lm.GammaFrailty.dist(
        weibull(eta), pm.HalfNormal("variance"), CLUSTER
    ),
    "explicit frailty": explicit_frailty,
    "stable frailty": lambda eta: lm.StableFrailty.dist(weibull(eta), pm.Uniform("alpha"), CLUSTER),
    "mixture cure": lambda eta: lm.MixtureCure.dist(
        weibull(), pm.math.invlogit(pm.Normal("a") - eta)
    ),
    "promotion time": lambda eta: lm.PromotionTimeCure.dist(
        weibull(), pm.math.exp(pm.Normal("a") + eta)
    ),
}


def main():
    heading("Sampling and scoring, n = 2,000, 4 chains of 1,000 draws on one core, warm cache")
    speed = {}
    for name, make in MODELS.items():
        with pm.Model() as model:
            if (dist := make(pm.Normal("b") * X)) is not None:
                lm.TimeToEvent("t", dist, **OUTCOME)
        sample(model, 5, tune=5)
        seconds, fit = timed(sample, model, chains=4)
        sizes = az.ess(fit, var_names=[rv.name for rv in model.free_RVs if rv.name != "w"])
        speed[name] = min(float(x.min()) for x in sizes.data_vars.values()) / seconds
        report(f"{name}: fit {seconds:.1f} s; least ESS per second", speed[name])
        if dist is not None:
            scoring = timed(lm.compute_predictive, fit, model=model)[0]
            report(f"{name}: scoring ({scoring:.1f} s) over fitting", scoring / seconds, at_most=1)
    report("piecewise over Poisson trick", speed["piecewise"] / speed["Poisson trick"], at_least=3)
    report("gamma over explicit frailty", speed["gamma frailty"] / speed["explicit frailty"])


if __name__ == "__main__":
    main()
