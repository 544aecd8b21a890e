"""Raftery, Madigan and Volinsky's examples."""

import numpy as np
import pandas as pd

import pymc_lmeasure as lm

EIGHT = ["age", "edema", "bili", "albumin", "copper", "ast", "protime", "stage"]
FOURTEEN = [*EIGHT, "trt", "sex", "ascites", "hepato", "spiders", "alk.phos"]


def lung(**options):
    terms, data = ["celltype", "trt", "karno", "age", "prior"], lm.datasets.load("veteran")
    return lm.average_models(
        data, time="time", event="status", terms=terms, family="exponential", **options
    )


def liver_data():
    data = lm.datasets.load("pbc").head(312).dropna(subset="copper")
    logs = {name: np.log(data[name]) for name in ("bili", "albumin", "protime")}
    return data.assign(died=data["status"] == 2, **logs)


def liver(terms=EIGHT, ties="breslow", **options):
    return lm.average_models(
        liver_data(), time="time", event="died", terms=terms, ties=ties, **options
    )


def beside(**rows):
    """Each row is (published figures, our Series)."""
    return pd.concat(
        {
            name: pd.DataFrame({"published": published, "ours": pd.Series(ours)})
            for name, (published, ours) in rows.items()
        }
    )


def window_sizes(average):
    return {x: len(average(window=x).models) for x in ("symmetric", "parsimonious")}


def table_1():
    """Raftery, Madigan and Volinsky's Table 1: lung cancer, exponential regression"""
    whole = lung(window=None)
    return beside(
        probability=([0.63, 0.10, 0.10, 0.06, 0.06], whole.models["probability"][:5]),
        inclusion=([0.86, 0.13, 1, 0.09, 0.09], whole.inclusion),
        in_window=([0.89, 0.11, 1, 0.06, 0.06], lung().inclusion),
        models=([5, 2], window_sizes(lung)),
    )


def table_4():
    """Their Table 4: gain in predictive score over the best model, in 100 random half splits"""
    rows = {}
    figures = {None: [-2.0, 0.1, 0.9, 2.2, 7.6, 81], "symmetric": [-2.0, -0.1, 0.7, 2.0, 7.9, 69]}
    for window, published in figures.items():
        gains = lung(window=window).compare_splits(100)["difference"]
        ours = [*gains.quantile([0, 0.25, 0.5, 0.75, 1]), (gains > 0).sum()]
        rows[window or "all"] = (
            published,
            dict(zip(["min", "Q1", "median", "Q3", "max", "> 0"], ours)),
        )
    return beside(**rows)


def table_5():
    """Their Table 5: primary biliary cirrhosis, Cox regression"""
    whole = liver(window=None)
    top = whole.models[:10]
    return beside(
        probability=(np.array([13, 11, 7, 7, 6, 6, 5, 5, 4, 4]) / 100, top["probability"]),
        log_likelihood=([-534.1, -531.8], top["log_likelihood"][:2]),
        inclusion=([0.98, 0.81, 1, 0.96, 0.43, 0.25, 0.72, 0.48], whole.inclusion),
        in_window=([1, 0.82, 1, 1, 0.42, 0.23, 0.74, 0.46], liver().inclusion),
        models=([21, 5], window_sizes(liver)),
    )


def table_9():
    """Their Table 9: the effect of treatment, forced into every model"""
    whole, window = (
        liver([*EIGHT, "trt"], prior_inclusion={"trt": 1}, window=x) for x in (None, "symmetric")
    )
    return beside(
        estimate=([0.1594, 0.1324, 0.1458, 0.1538, 0.1157], whole.coefficients["trt"][:5]),
        sd=([0.1865, 0.1871, 0.1866, 0.1870, 0.1874], whole.standard_errors["trt"][:5]),
        probability=([0.149, 0.113, 0.075, 0.072, 0.051], whole.models["probability"][:5]),
        averaged=([0.1298, 0.1894], whole.summary().loc["trt", ["mean", "sd"]]),
        in_window=([0.1423, 0.1882], window.summary().loc["trt", ["mean", "sd"]]),
    )


FIGURES = [table_1, table_4, table_5, table_9]
