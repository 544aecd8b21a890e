"""Splines and start-stop rows, beside flexsurv, survextrap and R's survival."""

import numpy as np
import pandas as pd
import pymc as pm
from lifelines.datasets import load_stanford_heart_transplants

import pymc_lmeasure as lm
from benchmarks.figures.reference import Study, Table
from benchmarks.fits import fit_from, sample, trial_data

GROUPS = {"x": [[0, 0], [1, 0], [0, 1]]}  # good, medium and poor prognosis


def prognosis():
    data = trial_data("bc")
    x = np.column_stack([data["group"] == name for name in ("Medium", "Poor")]).astype(float)
    return x, {"time": data["rectime"] / 365, "event": data["censrec"]}


def spline_study(terms, scale="hazard", changing=False, inner=None):
    x, outcome = prognosis()
    knots = lm.hazards.spline_knots(terms, kind="royston_parmar", **outcome)
    knots[1:-1] = knots[1:-1] if inner is None else inner

    def build(b):
        z, coefficients = pm.Data("x", x), b[:terms]
        if changing:
            coefficients = coefficients + (z @ b[-2:])[:, None] * np.eye(terms)[1]
        dist = lm.RoystonParmar.dist(coefficients, knots, scale, z @ b[terms : terms + 2])
        lm.TimeToEvent("t", dist, **outcome)

    return Study(build, [-3, 1, *[0] * (terms + 2 * changing)])


def royston_parmar():
    """Royston-Parmar models of three prognostic groups: estimates, then survival at 5 years"""
    table = Table()
    for terms, scale, log_likelihood, estimates, survival in [
        (2, "hazard", "-811.9419", "-3.3603 1.3797 0.8465 1.6724", "0.7262 0.4744 0.1821"),
        (3, "odds", "-788.9819", "-3.4532 2.9148 0.1911 1.0523 2.1710", "0.7291 0.4845 0.2349"),
        (3, "probit", "-785.6233", "-2.0812 1.4378 0.0718 0.6493 1.3097", "0.7272 0.4821 0.2403"),
        (3, "hazard", "-792.8638", "-3.0906 2.7741 0.2185 0.8345 1.6121", "0.7340 0.4905 0.2122"),
    ]:
        study, name = spline_study(terms, scale), f"{scale}, {terms} knots"
        options = {"model": study.model, "data": GROUPS, "times": 5}
        table.exact(f"{name}: log-likelihood", log_likelihood, study.log_likelihood)
        table.exact(name, estimates, study.estimate)
        table.exact(
            f"{name}: survival", survival, lm.predict(study.at_maximum, "survival", **options)
        )
    table.posterior(
        "effects", "0.837 0.172 1.618 0.165", study.posterior["posterior"]["b"][..., 3:]
    )
    survival = lm.predict(study.posterior, "survival", **options)
    table.posterior("survival", "0.734 0.032 0.492 0.034 0.213 0.029", survival)
    return table.frame()


def m_spline():
    """An M-spline hazard on rstanarm's default basis, by NUTS"""
    (x, outcome), table = prognosis(), Table()
    knots = lm.hazards.spline_knots(6, **outcome)
    table.exact("knots", "0.00000 1.37626 2.39178 7.28493", knots)
    with pm.Model() as model:
        base = lm.MSplineHazard.dist(pm.Dirichlet("w", np.ones(6)), knots)
        b = pm.Normal("b", 0, [20, 2.5, 2.5])
        dist = lm.ProportionalHazards.dist(base, b[0] + pm.Data("x", x) @ b[1:])
        lm.TimeToEvent("t", dist, **outcome)
    basis = fit_from(w=np.eye(6), b=np.zeros((6, 3)))
    for kind, printed in {
        "hazard": "0.00000 0.01731 0.37635 0.16329 0.00463 0.00000",
        "cumulative_hazard": "1.00000 0.99830 0.49240 0.08849 0.00072 0.00000",
    }.items():
        table.exact(
            f"basis: {kind}", printed, lm.predict(basis, kind, model=model, times=2)[0, :, 0]
        )
    fit = sample(model, 3000, nuts_sampler="nutpie")
    table.posterior("effects", "-0.684 0.185 0.835 0.172 1.618 0.165", fit["posterior"]["b"])
    for kind, printed in {
        "survival": "0.740 0.031 0.501 0.035 0.221 0.030",
        "rmst": "4.351 0.083 3.684 0.105 2.729 0.113",
    }.items():
        table.posterior(kind, printed, lm.predict(fit, kind, model=model, data=GROUPS, times=5))
    return table.frame()


def smoothed_m_spline():
    """Our default knots and smoothing prior beside survextrap's, on its colon cancer sample"""
    data, table = trial_data("colons"), Table()
    outcome = {"time": data["years"], "event": data["status"]}
    x = np.column_stack([data["rx"] == name for name in ("Lev", "Lev+5FU")]).astype(float)

    def fitted(knots, x):
        with pm.Model() as model:
            base = lm.MSplineHazard.dist(lm.hazards.spline_weights("w", knots), knots)
            eta = pm.Normal("intercept", 0, 20) + x @ pm.Normal("b", 0, 2.5, shape=2)
            lm.TimeToEvent("t", lm.ProportionalHazards.dist(base, eta), **outcome)
        return model, sample(model, 2000, nuts_sampler="nutpie", target_accept=0.95)

    knots = lm.hazards.spline_knots(**outcome)
    effects = fitted(knots, x)[1]["posterior"]["b"].median(["chain", "draw"])
    table.exact("log hazard ratios", "-0.384 -0.664", effects, 0.05)
    model, fit = fitted(np.append(knots, 4), 0 * x)
    mean = lm.predict(fit, "rmst", model=model, times=3, average=True)
    table.exact(
        "restricted mean and interval", "2.20 2.08 2.33", mean.quantile([0.5, 0.025, 0.975]), 0.04
    )
    return table.frame()


def changing_hazard_ratio():
    """A Royston-Parmar model whose effects change with log time; poor against good prognosis"""
    study, table = spline_study(3, changing=True), Table()
    table.exact("log-likelihood", "-786.9792", study.log_likelihood)
    table.exact("effects", "1.4667 2.5734 -0.4234 -0.7013", study.estimate[3:])
    options = {"treated": {"x": [0, 1]}, "control": {"x": [0, 0]}, "times": [1, 3, 5]}
    first, second = (
        lm.contrast(fit, "hazard", model=study.model, **options)["ratio"]
        for fit in (study.at_maximum, study.posterior)
    )
    table.exact("hazard ratio", "9.749 3.413 2.027", first)
    table.posterior("hazard ratio", "10.4 3.2 3.55 0.71 2.16 0.70", second)
    other = spline_study(3, changing=True, inner=np.e)
    table.exact("another knot", "-789.0021 -0.4108", [other.log_likelihood, other.estimate[-2]])
    return table.frame()


def split_at(data, cuts):
    edges = pd.DataFrame({"start": [0, *cuts], "end": [*cuts, np.inf]})
    rows = data.reset_index(names="id").merge(edges, how="cross").query("start < time")
    event = rows["status"] * (rows["time"] <= rows["end"])
    return rows, {"entry": rows["start"], "time": rows[["time", "end"]].min(axis=1), "event": event}


def cox(x, outcome, **options):
    def build(b):
        lm.CoxPartialLikelihood("cox", np.asarray(x, float) @ b, **outcome, **options)

    return Study(build, np.zeros(x.shape[1]))


def piecewise(x, outcome, cuts, subject):
    count = x.shape[1]

    def build(b):
        base = lm.PiecewiseExponential.dist(pm.math.exp(b[count:]), cuts)
        dist = lm.ProportionalHazards.dist(base, np.asarray(x, float) @ b[:count])
        lm.TimeToEvent("t", dist, **outcome, subject=subject)

    return Study(build, np.r_[np.zeros(count), np.full(len(cuts) + 1, -5)])


def fading_score():
    """The Karnofsky score's effect in the lung cancer trial, by period and along log time"""
    data, table = lm.datasets.load("veteran"), Table()
    rows, outcome = split_at(data, [90, 180])
    scores = [rows["karno"] * (rows["start"] == start) for start in (0, 90, 180)]
    x = np.column_stack([*scores, rows["trt"], rows["prior"]])
    table.exact("Cox", "-0.04875 0.00805 -0.00835", cox(x, outcome).estimate[:3])
    estimate = piecewise(x, outcome, [90, 180], rows["id"]).estimate
    table.exact("piecewise", "-0.04774 0.00803 -0.00875", estimate[:3])
    rows, outcome = split_at(data, np.unique(data["time"]))
    x = np.column_stack(
        [rows["karno"], rows["karno"] * np.log(rows["end"] + 20), rows[["trt", "prior"]]]
    )
    table.exact("Cox, along log time", "-0.12466 0.02131", cox(x, outcome).estimate[:2])
    return table.frame()


def heart_transplants():
    """The Stanford heart study, in start-stop rows: age, year, surgery and transplant"""
    data, table = load_stanford_heart_transplants(), Table()
    outcome = {"entry": data["start"], "time": data["stop"], "event": data["event"]}
    x = data[["age", "year", "surgery", "transplant"]]
    joined = piecewise(x, outcome, [30, 90, 365], data["id"])
    for name, study, printed in [
        ("Efron", cox(x, outcome), "0.02717 -0.14635 -0.63721 -0.01025 -290.5656"),
        (
            "Breslow",
            cox(x, outcome, ties="breslow"),
            "0.02715 -0.14612 -0.63584 -0.01190 -290.7945",
        ),
        ("piecewise", joined, "0.02829 -0.15913 -0.61769 -0.14538 -480.5789"),
    ]:
        table.exact(name, printed, [*study.estimate[:4], study.log_likelihood])
    table.exact("log rates", "-4.09174 -4.21140 -5.47644 -6.73427", joined.estimate[4:])
    printed = "0.0295 0.0136 -0.163 0.070 -0.650 0.374 -0.153 0.293"
    table.posterior("piecewise", printed, joined.posterior["posterior"]["b"][..., :4])
    table.exact("transplant alone", "0.127", cox(data[["transplant"]], outcome).estimate)
    return table.frame()


FIGURES = [
    royston_parmar,
    m_spline,
    smoothed_m_spline,
    changing_hazard_ratio,
    fading_score,
    heart_transplants,
]
