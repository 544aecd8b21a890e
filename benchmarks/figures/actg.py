"""ACTG036 with ACTG019 as history, from Ibrahim, Chen and Sinha's paper."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.figures import posterior_table, standardized
from tests.helpers import sample, trial_data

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


def calibration(replicates=2000):
    """ACTG: calibration at a0 = 0.5 against the full model (paper's Table 3; central 95%)"""
    models = {name: actg_model(name)[0] for name in COVARIATES}
    fits = {name: sample(model) for name, model in models.items()}
    result = lm.calibrate(
        fits, models=models, reference="full", replicates=replicates, progressbar=False
    )
    figures = {
        "no race": [(0.151, 0.15), (-0.133, -0.11), (0.451, 0.45)],
        "cd4": [(1.729, 1.66), (0.246, 0.41), (3.673, 3.74)],
    }
    rows = {}
    for name, pairs in figures.items():
        d = result.replicates["difference"].sel(model=name).to_numpy()
        resampled = np.random.default_rng(0).choice(d, (200, len(d)))
        ours, spread = (
            [x.mean(axis=-1), *np.quantile(x, [0.025, 0.975], axis=-1)] for x in (d, resampled)
        )
        for label, (paper, recomputed), value, values in zip(
            ["mean", "lower", "upper"], pairs, ours, spread
        ):
            rows[name, label] = {
                "paper (HPD)": paper,
                "published": recomputed,
                "ours": value,
                "mcse": values.std(),
            }
    return pd.DataFrame(rows).T


FIGURES = [criteria, log_constant, weight, calibration]
