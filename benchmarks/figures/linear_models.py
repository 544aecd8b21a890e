"""Laud and Ibrahim's examples."""

import numpy as np
import pandas as pd

import pymc_lmeasure as lm
from benchmarks.fits import trial_data

GUESS = [79, 77, 104, 90, 99, 108, 105, 73, 93, 111, 88, 115, 113]
TABLE_1 = {
    "x1 + x2 + x4": (0.243, 11.43, 8.98, 3.02, 61.87, 64.12),
    "x1 + x2 + x3": (0.229, 11.44, 8.99, 3.04, 61.90, 64.16),
    "x1 + x3 + x4": (0.761, 11.61, 9.21, 3.50, 62.62, 64.88),
    "x1 + x2 + x3 + x4": (0, 11.63, 9.19, 5.0, 63.84, 66.66),
    "x1 + x2": (1.62, 11.84, 9.54, 2.68, 62.31, 64.00),
    "x1 + x4": (4.64, 12.82, 10.82, 5.49, 65.63, 67.33),
    "x2 + x3 + x4": (3.94, 12.99, 11.02, 7.34, 67.47, 69.72),
    "x3 + x4": (14.81, 17.56, 17.51, 22.37, 76.74, 78.43),
}


def table_1():
    """Laud and Ibrahim's Table 1: Hald's cement data"""
    hald = lm.datasets.load("cement")
    prior = lm.linear.PredictivePrior(GUESS, gamma=0.1, delta0=25, gamma0=125)
    ours = lm.linear.compare_subsets(hald.drop(columns="y"), hald["y"], prior=prior)
    published = pd.DataFrame(TABLE_1, ["K", "L", "M", "cp", "aic", "bic"]).T
    table = pd.concat({"published": published, "ours": ours[published.columns][:8]}, axis=1)
    for criterion, figure in (("L", 1.74), ("M", 2.15)):
        table.loc["calibration", [("published", criterion), ("ours", criterion)]] = (
            figure,
            ours.attrs[f"S_{criterion}"],
        )
    return table


def table_3():
    """Laud and Ibrahim's Table 3: variance functions of weld strength, with D from their text"""
    welds, rows = trial_data("bm86"), {}
    figures = {
        ("X15",): {"L": [0.128, 7.440], "M": [0.257, 5.153]},
        ("X14", "X15"): {"L": [-0.121, 0.824, 2.910, 0.762], "M": [-0.815, 2.001, 1.295, 0.421]},
    }
    for columns, by_criterion in figures.items():
        z, factors = welds[list(columns)], "BC"[-len(columns) :]
        for criterion, published in by_criterion.items():
            found = lm.linear.select_variance_function(z, welds["y2"], z, criterion=criterion)
            ours = np.r_[found.alpha, getattr(found, criterion), getattr(found, f"D_{criterion}")]
            labels = [*(f"alpha {x} by {criterion}" for x in factors), criterion, f"D_{criterion}"]
            for label, figure, value in zip(labels, published, ours):
                rows[factors, label] = {"published": figure, "ours": value}
    return pd.DataFrame(rows).T


FIGURES = [table_1, table_3]
