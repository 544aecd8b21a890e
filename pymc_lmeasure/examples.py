"""Fitted models of the Veterans Administration lung cancer trial, to try things on."""

from __future__ import annotations

from functools import cache

import pymc as pm

from pymc_lmeasure import datasets
from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import check_choice
from pymc_lmeasure.distributions.time_to_event import TimeToEvent
from pymc_lmeasure.predictive.compute import compute_predictive

FAMILIES = ("exponential", "weibull", "lognormal")


def example_fit(family: str) -> tuple[pm.Model, Fit]:
    """A model of the lung cancer trial and its fit, with the predictive summary stored.

    Log survival time is linear in the Karnofsky score. The first call samples, which takes
    some seconds; later calls return a copy.

    Parameters
    ----------
    family : {"exponential", "weibull", "lognormal"}
        Distribution of the survival time.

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
    check_choice("family", family, FAMILIES)
    return _model(family), _fit(family).copy()


def _model(family: str) -> pm.Model:
    data = datasets.load("veteran")
    score = ((data["karno"] - 60) / 20).to_numpy()
    with pm.Model(model=None) as model:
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
def _fit(family: str) -> Fit:
    with _model(family):
        return compute_predictive(pm.sample(chains=4, cores=1, random_seed=1, progressbar=False))
