"""How often l_diff +- 1.96 dse holds the mean difference, over studies that are fitted by NUTS."""

import sys

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from scipy.special import expit

import pymc_lmeasure as lm
from benchmarks.common import heading, report

STUDIES, ROWS = 400, 200
CLUSTER = np.arange(ROWS) // 4


def simulate(truth, rng):
    """Two normal covariates. Follow-up censors about a quarter of the uncured."""
    x = rng.normal(size=(ROWS, 2))
    eta = x @ truth["effects"]
    if truth.get("binary"):
        return {"x": x, "time": np.ones(ROWS), "event": 1.0 * (rng.random(ROWS) < expit(eta - 0.5))}
    if variance := truth.get("frailty"):
        eta = eta + np.log(rng.gamma(1 / variance, variance, CLUSTER.max() + 1))[CLUSTER]
    times = (rng.exponential(size=ROWS) / np.exp(eta)) ** (1 / 1.3)
    times[rng.random(ROWS) < truth.get("cured", 0)] = np.inf
    limits = rng.uniform(0.3, 4, ROWS)
    return {"x": x, "time": np.minimum(times, limits), "event": 1.0 * (times <= limits)}


def model_of(kind, covariates, data):
    with pm.Model() as model:
        x, time, event = (pm.Data(name, values) for name, values in data.items())
        eta = x[:, :covariates] @ pm.Normal("b", 0, 2, shape=covariates)
        if kind == "logistic":
            pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 2) + eta, observed=event)
        else:
            lm.TimeToEvent("t", _distribution(kind, eta), time=time, event=event)
    return model


def _distribution(kind, eta):
    if kind == "piecewise":
        base = lm.PiecewiseExponential.dist(pm.Gamma("h", 1, 1, shape=5), [0.25, 0.5, 0.9, 1.5])
        return lm.ProportionalHazards.dist(base, eta)
    eta, scale = pm.Normal("a", 0, 2) + eta, pm.LogNormal("scale", 0, 1)
    if kind == "lognormal":
        return pm.LogNormal.dist(-eta, scale)
    if kind == "sampled":
        eta += pm.HalfNormal("sd") * pm.Normal("z", shape=ROWS // 4)[CLUSTER]
    dist = pm.Weibull.dist(1 / scale, pm.math.exp(-eta * scale))
    if kind == "cure":
        return lm.MixtureCure.dist(dist, pm.Beta("cured", 1, 1))
    if kind == "frailty":
        return lm.GammaFrailty.dist(dist, pm.Exponential("variance", 1), CLUSTER)
    return dist


CASES = {
    "Weibull, log-normal": ({"effects": [0.6, 0]}, ("weibull", 1), ("lognormal", 1)),
    "piecewise, cure": ({"effects": [0.6, 0], "cured": 0.3}, ("piecewise", 1), ("cure", 1)),
    "frailty, none": ({"effects": [0.6, 0], "frailty": 0.5}, ("frailty", 1), ("weibull", 1)),
    "logistic, nested": ({"effects": [0.6, 0.8], "binary": True}, ("logistic", 2), ("logistic", 1)),
    "nested, no effect": ({"effects": [0.6, 0]}, ("weibull", 2), ("weibull", 1)),
    "nested, weak effect": ({"effects": [0.6, 0.15]}, ("weibull", 2), ("weibull", 1)),
    "sampled frailty, none": (
        {"effects": [0.6, 0], "frailty": 0.5},
        ("sampled", 1),
        ("weibull", 1),
    ),
}


def differences(truth, *kinds, studies=STUDIES):
    """For each study: the first model's L and LPML less the second's, and their errors."""
    rng, rows = np.random.default_rng(0), []
    models = {i: model_of(*kind, simulate(truth, rng)) for i, kind in enumerate(kinds)}
    compiled = {i: nutpie.compile_pymc_model(x, freeze_model=False) for i, x in models.items()}
    options = {"chains": 2, "cores": 1, "save_warmup": False, "progress_bar": False}
    for study in range(studies):
        data, fits = simulate(truth, rng), {}
        for i, model in models.items():
            pm.set_data(data, model)
            own = {x.name: data[x.name] for x in compiled[i].shared_var_keys if x.name in data}
            fits[i] = nutpie.sample(compiled[i].with_data(**own), seed=study + 1, **options)
        table = lm.compare(fits, models=models).sort_index()
        doubts = " ".join(x for found in table.attrs["warnings"].values() for x in found)
        rows.append(
            {
                "l": -table["l"].diff()[1],
                "dse": table["dse"].max(),
                "lpml": -table["lpml"].diff()[1],
                "lpml_dse": table["lpml_dse"].max(),
                "mcse": np.hypot(*table["mcse"]),
                "total": table["l"].min(),
                "warned": "predict so nearly alike" in doubts,
            }
        )
    return pd.DataFrame(rows)


def describe(name, found):
    def covered(value, error):
        return (abs(found[value] - found[value].mean()) < 1.96 * found[error]).mean()

    label = (
        f"{name}: mean {found['l'].mean():.3g}, sd {found['l'].std():.3g}, median dse "
        f"{found['dse'].median():.3g}, warned {found['warned'].mean():.0%}, LPML covered "
        f"{covered('lpml', 'lpml_dse'):.0%}; L covered"
    )
    report(label, covered("l", "dse"), at_least=None if name.startswith("nested") else 0.9)


def main(cases):
    heading(f"Coverage of dse, in {STUDIES} studies of {ROWS} rows")
    for name in cases or CASES:
        describe(name, differences(*CASES[name]))


if __name__ == "__main__":
    main(sys.argv[1:])
