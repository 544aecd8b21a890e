"""ACTG036 with ACTG019 as history, from Ibrahim, Chen and Sinha's paper."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, log_expit, softmax

import pymc_lmeasure as lm
from benchmarks.figures import posterior_table, standardized
from benchmarks.fits import sample, trial_data

COVARIATES = {
    "full": ["cd4", "age", "treatment", "race"],
    "no race": ["cd4", "age", "treatment"],
    "cd4": ["cd4"],
}


def design(study, name):
    data, current = trial_data(study), trial_data("actg036")
    data = data.assign(one=1.0, **{x: standardized(data[x], current[x]) for x in ("cd4", "age")})
    return data[["one", *COVARIATES[name]]].to_numpy(float), data["outcome"].to_numpy()


def actg_model(name="full", a0=0.5, normalized=True):
    """``a0`` is a number, or the parameters of its beta prior."""
    (x, y), (x0, y0) = design("actg036", name), design("actg019", name)
    with pm.Model() as model, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the joint power prior")
        beta = pm.Normal("beta", 0, 10, shape=x.shape[1])
        pm.Bernoulli("y", logit_p=x @ beta, observed=y)
        a0 = pm.Beta("a0", *a0) if isinstance(a0, tuple) else a0
        dist = pm.Bernoulli.dist(logit_p=x0 @ beta)
        prior = lm.PowerPrior("actg019", dist, a0=a0, observed=y0, normalized=normalized)
    return model, prior


def criteria():
    """ACTG: L at three weights, and LPML at a0 = 0.5 (published: as recomputed)"""
    recomputed = {
        "full": [15.49, 15.98, 16.24, -35.85],
        "no race": [15.57, 16.08, 16.36, -34.78],
        "cd4": [15.85, 16.63, 17.15, -34.05],
    }
    rows = {}
    for name, figures in recomputed.items():
        model = actg_model(name)[0]
        curve = lm.power_curve(sample(model, 4000), model=model, a0=[0.25, 0.5, 1])
        for a0, figure, ours, error in zip(
            curve["a0"].values, figures, curve["l"].values, curve["l_mcse"].values
        ):
            rows[name, f"L at {a0:g}"] = {"published": figure, "ours": ours, "mcse": error}
        rows[name, "LPML"] = {"published": figures[3], "ours": float(curve["lpml"][1])}
    return pd.DataFrame(rows).T


def log_constant():
    """ACTG: log C(a0) of the full model (published: as recomputed)"""
    prior, a0 = actg_model(a0=(1, 1))[1], [0.1, 0.5, 1]
    columns = {"published": [-30.38, -106.50, -198.40], "ours": prior.log_constant(a0)}
    return pd.DataFrame(columns, a0).assign(mcse=prior.log_constant_error)


def weight():
    """ACTG: posterior mean of a0 (published: as recomputed)"""
    cases = {"normalized": [((1, 1), 0.55), ((20, 20), 0.50)], "joint": [((20, 20), 0.090)]}
    rows = {}
    for kind, priors in cases.items():
        for prior, figure in priors:
            model = actg_model(a0=prior, normalized=kind == "normalized")[0]
            rows[kind, f"Beta{prior}"] = posterior_table(sample(model, 2000), {"a0": figure}).loc[
                "a0"
            ]
    return pd.DataFrame(rows).T


def prior_sample(name, count, rng):
    """Weighted draws from the power prior at a0 = 0.5, with no code from the package."""
    x0, y0 = design("actg019", name)
    estimate = sm.Logit(y0, x0).fit(disp=0)
    proposal = stats.multivariate_t(estimate.params, 2 * estimate.cov_params(), df=5)
    # Every replicate shares these draws, so their noise does not average out: make them even.
    levels = stats.qmc.Sobol(x0.shape[1] + 1, rng=rng).random(count)
    standard = stats.norm.ppf(levels[:, 1:]) / np.sqrt(stats.chi2.ppf(levels[:, :1], 5) / 5)
    beta = proposal.loc + standard @ np.linalg.cholesky(proposal.shape).T
    blocks = np.array_split(beta, count // 1000)
    history = np.concatenate([log_expit(b @ x0.T * (2 * y0 - 1)).sum(axis=1) for b in blocks])
    log_weights = history / 2 - (beta**2).sum(axis=1) / 200 - proposal.logpdf(beta)
    return beta @ design("actg036", name)[0].T, log_weights


def brute_force_l(name, y, count, rng):
    """L of each row of outcomes, where every posterior is one large prior sample, reweighted."""
    eta, log_weights = prior_sample(name, count, rng)
    log_weights, p = log_weights + log_expit(-eta).sum(axis=1), expit(eta)
    blocks = np.array_split(y, len(y) // 50)
    mu = np.vstack([softmax(block @ eta.T + log_weights, axis=1) @ p for block in blocks])
    return (mu * (1 - mu) + (mu - y) ** 2 / 2).sum(axis=1)


def brute_force_differences(replicates=2000, count=2**16):
    rng = np.random.default_rng(0)
    eta, log_weights = prior_sample("full", count, rng)
    truths = rng.choice(eta, replicates, p=softmax(log_weights))
    y = 1.0 * (rng.logistic(size=truths.shape) < truths)
    values = {name: brute_force_l(name, y, count, rng) for name in COVARIATES}
    return {name: value - values["full"] for name, value in values.items()}


def calibration(replicates=2000):
    """ACTG: calibration at a0 = 0.5 against the full model (paper's Table 3; central 95%)"""
    models = {name: actg_model(name)[0] for name in COVARIATES}
    fits = {name: sample(model) for name, model in models.items()}
    result = lm.calibrate(
        fits, models=models, reference="full", replicates=replicates, progressbar=False
    )

    def statistics(d):
        return np.array([d.mean(axis=-1), *np.quantile(d, [0.025, 0.975], axis=-1)])

    figures = {
        "no race": ([0.151, -0.133, 0.451], [0.15, -0.11, 0.45]),
        "cd4": ([1.729, 0.246, 3.673], [1.66, 0.41, 3.74]),
    }
    tables, brute_force = {}, brute_force_differences()
    for name, (paper, recomputed) in figures.items():
        d = result.replicates["difference"].sel(model=name).to_numpy()
        columns = {
            "paper (HPD)": paper,
            "published": recomputed,
            "brute force": statistics(brute_force[name]),
            "ours": statistics(d),
            "mcse": statistics(np.random.default_rng(0).choice(d, (200, len(d)))).std(axis=1),
        }
        tables[name] = pd.DataFrame(columns, ["mean", "lower", "upper"])
    return pd.concat(tables)


FIGURES = [criteria, log_constant, weight, calibration]
