"""Fitted models of real data, to try things on."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lmeasure import datasets
from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import check_choice
from pymc_lmeasure.borrowing.prior import PowerPrior
from pymc_lmeasure.distributions.time_to_event import TimeToEvent
from pymc_lmeasure.summary.compute import compute_predictive

FAMILIES = ("exponential", "weibull", "lognormal")


def example_fit(name: str) -> tuple[pm.Model, Fit]:
    """A small model and its fit, with the predictive summary stored.

    The first call samples, which takes some seconds; later calls return a copy.

    Parameters
    ----------
    name : {"exponential", "weibull", "lognormal", "borrowing"}
        The first three regress survival in the lung cancer trial on ``score``, which is the
        Karnofsky score less 60, over 20. The last is an exponential model of a breast cancer trial
        that borrows from a registry.

    Returns
    -------
    model : pymc.Model
    idata : InferenceData or DataTree

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> model.free_RVs
    [intercept, karnofsky, shape]
    """
    check_choice("name", name, (*FAMILIES, "borrowing"))
    return _model(name), _fit(name).copy()


def _model(name: str) -> pm.Model:
    return _lung_cancer(name) if name in FAMILIES else _breast_cancer()


def _breast_cancer() -> pm.Model:
    trial, registry = datasets.load("gbsg"), datasets.load("rotterdam").query("nodes > 0")
    with pm.Model(model=None) as model:
        hormones, nodes = pm.Normal("hormones"), pm.Normal("nodes")

        def dist(data: pd.DataFrame, intercept: str) -> Any:
            eta = hormones * data["hormon"].to_numpy() + nodes * np.log(data["nodes"].to_numpy())
            return pm.Exponential.dist(pm.math.exp(pm.Normal(intercept, -8, 2) + eta))

        TimeToEvent("days", dist(trial, "trial"), time=trial["rfstime"], event=trial["status"])
        earlier = {"time": registry["rtime"], "event": registry["recur"]}
        PowerPrior("rotterdam", dist(registry, "registry"), a0=0.5, **earlier)
    return model


def _lung_cancer(family: str) -> pm.Model:
    data = datasets.load("veteran")
    with pm.Model(model=None) as model:
        score = pm.Data("score", ((data["karno"] - 60) / 20).to_numpy())
        location = pm.Normal("intercept", 4.5, 1) + pm.Normal("karnofsky", 0, 1) * score
        if family == "exponential":
            dist = pm.Exponential.dist(scale=pm.math.exp(location))
        elif family == "weibull":
            dist = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.3), pm.math.exp(location))
        else:
            dist = pm.LogNormal.dist(location, pm.LogNormal("sigma", 0, 0.3))
        TimeToEvent("days", dist, time=data["time"], event=data["status"])
    return model


@cache
def _fit(name: str) -> Fit:
    with _model(name):
        options = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
        return compute_predictive(pm.sample(nuts_sampler="nutpie", **options))
