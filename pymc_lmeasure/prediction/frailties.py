"""The posterior of frailties that the model integrated out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import as_names, naming
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.frailty import Frailty, GammaShared
from pymc_lmeasure.reading.posterior import Posterior, read_posterior, require_model
from pymc_lmeasure.reading.response import find_endpoints


def posterior_frailty(
    idata: Fit, *, model: pm.Model | None = None, var_names: Any = None, random_seed: Any = 0
) -> xr.Dataset:
    """Each cluster's frailty under a :class:`GammaFrailty` or :class:`StableFrailty`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pymc.Model, optional
        Its model. By default that of the enclosing ``with`` block.
    var_names : str, optional
        The observed variable, if several have a frailty.
    random_seed : int or Generator, default 0
        For the draws.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``sd`` by ``cluster``. A gamma frailty also has ``frailty``, one exact draw
        for each posterior draw.

    Examples
    --------
    >>> rats = lm.datasets.load("rats")
    >>> with pm.Model():
    ...     base = pm.Exponential.dist(pm.LogNormal("rate", -6, 1))
    ...     dist = lm.GammaFrailty.dist(base, pm.HalfNormal("variance"), rats["litter"])
    ...     _ = lm.TimeToEvent("t", dist, time=rats["time"], event=rats["tumor"])
    ...     idata = pm.sample(nuts_sampler="nutpie", random_seed=0, progressbar=False)
    ...     lm.posterior_frailty(idata)["mean"].shape
    (50,)
    """
    resolved = require_model(model, "posterior_frailty")
    with naming(resolved.name):
        posterior = read_posterior(idata, resolved)
        endpoints = find_endpoints(posterior.graph, as_names(var_names), None)
        found = [(t.law, t.outcome) for t in endpoints if isinstance(t.law, Frailty)]
        if len(found) != 1:
            raise ValueError(
                f"{len(found)} variables have a GammaFrailty or StableFrailty; name one with "
                "var_names=. Frailties that you sampled yourself are in idata.posterior."
            )
    [(law, outcome)] = found
    count, exposure = law.events_and_exposure(outcome)
    logs = [law.log_moment(count, exposure, extra) for extra in range(3)]
    shape = (posterior.n_draws, len(law.labels))
    first, second = (
        np.broadcast_to(x, shape)
        for x in posterior.evaluate([pt.exp(x - logs[0]) for x in logs[1:]])
    )
    mean = first.mean(axis=0)
    result = xr.Dataset(
        {"mean": ("cluster", mean), "sd": ("cluster", np.sqrt(second.mean(axis=0) - mean**2))},
        {"cluster": law.labels},
    )
    if isinstance(law, GammaShared):
        draws = gamma_frailties(posterior, law, outcome, random_seed)
        result["frailty"] = ("chain", "draw", "cluster"), draws.reshape(*posterior.shape, -1)
    return result


def gamma_frailties(
    posterior: Posterior, law: GammaShared, outcome: Outcome, random_seed: Any
) -> np.ndarray:
    """One exact draw for each (draw, cluster)."""
    had = law.events_and_exposure(outcome)
    shapes, rates = posterior.evaluate([1 / law.strength + x for x in had])
    size = posterior.n_draws, len(law.labels)
    return np.random.default_rng(random_seed).gamma(shapes, 1 / rates, size)
