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
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.frailty import Clustered, GammaShared, IntegratedFrailty
from pymc_lmeasure.laws.frailty_integral import frailty_quantile
from pymc_lmeasure.reading.posterior import Posterior, read_posterior, require_model
from pymc_lmeasure.terms.model import Terms


def posterior_frailty(
    idata: Fit, *, model: pm.Model | None = None, var_names: Any = None, random_seed: Any = 0
) -> xr.Dataset:
    """Each cluster's multiplier of the hazard, under a frailty that was integrated out.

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
        ``mean`` and ``sd`` by ``cluster``. Under :class:`GammaFrailty` and
        :class:`LogNormalFrailty` there is also ``frailty``, one exact draw for each posterior
        draw. All are of the multiplier itself, and not of its log.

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
    posterior, law, outcome = read_frailty(idata, model, var_names, "posterior_frailty")
    had = law.experience(outcome)
    logs = [law.log_moment(had, extra) for extra in range(3)]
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
    if isinstance(law.frailty, IntegratedFrailty):
        draws = draw_frailties(posterior, law, outcome, random_seed)
        result["frailty"] = ("chain", "draw", "cluster"), draws.reshape(*posterior.shape, -1)
    return result


def read_frailty(
    idata: Fit, model: pm.Model | None, var_names: Any, caller: str
) -> tuple[Posterior, Clustered, Outcome]:
    resolved = require_model(model, caller)
    with naming(resolved.name):
        posterior = read_posterior(idata, resolved)
        endpoints = Terms(posterior.graph).scored(as_names(var_names))
        found = [(t.law, t.outcome) for t in endpoints if isinstance(t.law, Clustered)]
        if len(found) != 1:
            raise ValueError(
                f"{len(found)} variables have a GammaFrailty, LogNormalFrailty or StableFrailty, "
                f"and {caller} needs one; name it with var_names=. Frailties that you sampled "
                "yourself are in idata.posterior."
            )
    return posterior, *found[0]


def draw_frailties(
    posterior: Posterior, law: Clustered, outcome: Outcome, random_seed: Any
) -> np.ndarray:
    """One exact draw for each (draw, cluster)."""
    had, rng, own = law.experience(outcome), np.random.default_rng(random_seed), law.frailty
    assert isinstance(own, IntegratedFrailty)
    size = posterior.n_draws, len(law.labels)
    widths = as_float(np.empty((1, 0))) if had.log_widths is None else had.log_widths
    inputs = posterior.evaluate([own.strength[None], had.count, had.log_exposure, widths])
    strength, count, log_exposure, widths = inputs
    if had.log_shares is not None:
        [logs] = posterior.evaluate([had.log_shares])
        count = (rng.random((*size, 1)) > np.exp(logs).cumsum(axis=2)[..., :-1]).sum(axis=2)
    if isinstance(own, GammaShared) and had.log_widths is None:
        return rng.gamma(1 / strength + count, 1 / (1 / strength + np.exp(log_exposure)), size)
    return frailty_quantile(own.family, rng.random(size), strength, count, log_exposure, widths)
