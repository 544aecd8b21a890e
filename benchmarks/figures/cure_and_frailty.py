"""Chapters 4 to 6 of Ibrahim, Chen and Sinha's book."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_lmeasure as lm
from benchmarks.figures import posterior_table, standardized
from benchmarks.fits import sample, trial_data


def book_weibull(shape, log_rate):
    """The book's cumulative hazard t^shape exp(log_rate)."""
    return pm.Weibull.dist(shape, pt.exp(-log_rate / shape))


def linear(prefix, columns):
    return sum(pm.Flat(f"{prefix}{name}") * column for name, column in columns.items())


def table_5_4():
    """Book Table 5.4, a0 = 0: promotion-time model of E1684"""
    data = trial_data("e1684").query("survtime > 0")
    columns = {"intercept": 1, "age": standardized(data["age"])}
    columns |= {name: data[name].to_numpy() for name in ("sex", "perform")}
    with pm.Model() as model:
        base = book_weibull(pm.Gamma("alpha", 1, 0.01, initval=1), pm.Normal("lambda", 0, 100))
        dist = lm.PromotionTimeCure.dist(base, pt.exp(linear("", columns)))
        lm.TimeToEvent("t", dist, time=data["survtime"], event=data["scens"])
    published = dict(zip([*columns, "alpha", "lambda"], [0.09, 0.09, -0.12, -0.23, 1.31, -1.36]))
    return posterior_table(sample(model, 2000), published)


def melanoma_model(cure, a0=0):
    """Relapse in E1690 by treatment, with flat priors."""
    with pm.Model() as model:
        log_rate, effect = pm.Flat("log_rate"), pm.Flat("effect")
        intercept = pm.Flat("intercept") if cure else None

        def study(name):
            data = trial_data(name)
            shift = effect * data["trt"].to_numpy()
            dist = pm.Exponential.dist(pt.exp(log_rate if cure else log_rate + shift))
            dist = lm.PromotionTimeCure.dist(dist, pt.exp(intercept + shift)) if cure else dist
            return {"dist": dist, "time": data["failtime"], "event": data["rfscens"]}

        lm.TimeToEvent("t", **study("e1690"))
        if a0:
            lm.PowerPrior("e1684", a0=a0, **study("e1684"))
    return model


def table_6_6():
    """Book Table 6.6, J = 1: LPML of E1690 with E1684 as history"""
    book = {0: (-575.60, -519.75), 0.3: (-575.13, -519.34), 1: (-574.64, -519.67)}
    recomputed = {0: (-575.54, -519.50), 0.3: (-575.09, -519.14), 1: (-574.62, -519.54)}
    rows = {}
    for a0 in book:
        for cure, name in enumerate(["exponential", "promotion time"]):
            model = melanoma_model(cure, a0)
            ours = lm.cpo(sample(model, 3000), model=model).lpml
            rows[name, a0] = {
                "published": book[a0][cure],
                "recomputed": recomputed[a0][cure],
                "ours": ours,
            }
    return pd.DataFrame(rows).T


def kidney_model_2():
    """Book Table 4.3, model II, as recomputed on R's data: Weibull with gamma frailty"""
    data = lm.datasets.load("kidney")
    with pm.Model() as model:
        alpha, gam, precision = (pm.Gamma(name, 0.001, 0.001) for name in ("alpha", "gam", "eta"))
        eta = pm.Normal("female", 0, 1000**0.5) * (data["sex"] == 2).to_numpy()
        eta += pm.Normal("age", 0, 1000**0.5) * data["age"].to_numpy()
        base = lm.ProportionalHazards.dist(book_weibull(alpha, pt.log(gam)), eta)
        dist = lm.GammaFrailty.dist(base, pm.Deterministic("kappa", 1 / precision), data["id"])
        lm.TimeToEvent("t", dist, time=data["time"], event=data["status"])
    published = {"female": -1.90, "age": 0.008, "kappa": 0.586, "alpha": 1.225, "gam": 0.017}
    return posterior_table(sample(model, 3000, target_accept=0.9), published)


def table_5_12():
    """Book Table 5.12: bivariate cure model of relapse, and of relapse to death, in E1684"""
    data = trial_data("e1684").query("failtime > 0")
    data = data[(data["failtime"] < data["survtime"]) | (data["rfscens"] == 0)]
    n, columns = len(data), {"0": 1}
    columns |= {str(i + 1): standardized(data[x]) for i, x in enumerate(["age", "sex", "perform"])}
    time = np.r_[data["failtime"], data["survtime"] - data["failtime"]].clip(0)
    event = np.r_[data["rfscens"], data["scens"] * data["rfscens"]]
    with pm.Model() as model:
        shapes = pt.stack([pm.Gamma(f"xi{k}", 1, 0.01, initval=1) for k in (1, 2)])
        log_rates = pt.stack([pm.Normal(f"lambda{k}", 0, 100) for k in (1, 2)])
        theta = pt.exp(pt.concatenate([linear(f"beta{k}", columns) for k in (1, 2)]))
        which = np.repeat([0, 1], n)
        cure = lm.PromotionTimeCure.dist(book_weibull(shapes[which], log_rates[which]), theta)
        dist = lm.StableFrailty.dist(cure, pm.Uniform("alpha"), np.tile(np.arange(n), 2))
        lm.TimeToEvent("t", dist, time=time, event=event)
    names = [f"beta{k}{j}" for k in (1, 2) for j in range(4)]
    means = [0.234, 0.072, 0.008, 0.020, 0.922, 0.147, -0.195, -0.199]
    published = dict(zip(names, means)) | {"alpha": 0.709, "xi1": 1.258, "xi2": 1.496}
    return posterior_table(
        sample(model), published | {"lambda1": -0.852, "lambda2": -1.421}
    ).assign(n=n)


def table_6_4():
    """Book Table 6.4: L of three cosmesis models, with a cut at every endpoint"""
    data = trial_data("bcos")
    x, ends = (data["treatment"] != "Rad").to_numpy(float), data[["left", "right"]].to_numpy()
    cuts = np.unique(ends[(ends > 0) & np.isfinite(ends)])
    count, rows = len(cuts) + 1, {}
    for number, published in enumerate([80.45, 87.24, 113.54], start=1):
        with pm.Model() as model:
            if number < 3:
                base = pm.Gamma("base", 0.2, 0.4, shape=count)
            else:
                base = lm.hazards.log_random_walk(
                    "base", cuts, 1, start=np.exp(-0.1), start_sigma=2
                )
            if number == 1:
                ratio = pt.exp(pm.Normal("effect", 0, 2))
            else:
                ratio = lm.hazards.log_random_walk("ratio", cuts, 1, start_sigma=2)
            dist = lm.PiecewiseExponential.dist(base * ratio ** x[:, None], cuts)
            lm.TimeToEvent("t", dist, left=data["left"], right=data["right"])
        fit = lm.compute_predictive(sample(model, target_accept=0.95), model=model)
        result = lm.l_measure(fit)
        rows[f"M{number}"] = {
            "published": published,
            "ours": result.value,
            "mcse": result.mcse,
            "to last follow-up": lm.l_measure(fit, horizon=cuts[-1]).value,
            "lpml": lm.cpo(fit).lpml,
        }
    return pd.DataFrame(rows).T


FIGURES = [table_5_4, table_6_6, kidney_model_2, table_5_12, table_6_4]
