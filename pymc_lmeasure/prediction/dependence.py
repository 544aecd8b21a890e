"""How strongly a shared frailty ties two times of one cluster together."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import warn
from pymc_lmeasure.laws.families import Exponential
from pymc_lmeasure.laws.frailty import Frailty
from pymc_lmeasure.prediction.by_draw import by_chain_and_draw
from pymc_lmeasure.prediction.frailties import read_frailty
from pymc_lmeasure.reading.posterior import sampling_doubts


def kendall_tau(
    idata: Fit, *, model: pm.Model | None = None, var_names: Any = None
) -> xr.DataArray:
    """Kendall's tau between two uncensored times of one cluster, given their covariates.

    Take two clusters with a pair of times each. Tau is the chance that one cluster is the earlier
    in both, less the chance that it is the earlier in just one. It runs from 0 for independence
    to 1, and puts the three frailties on one scale. Covariates that a cluster shares add a
    dependence of their own, which is not counted.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit with a :class:`GammaFrailty`, :class:`LogNormalFrailty` or :class:`StableFrailty`.
    model : pymc.Model, optional
        Its model. By default that of the enclosing ``with`` block.
    var_names : str, optional
        The observed variable, if several have a frailty.

    Returns
    -------
    xarray.DataArray
        By ``chain`` and ``draw``.

    Examples
    --------
    >>> rats = lm.datasets.load("rats")
    >>> with pm.Model():
    ...     base = pm.Exponential.dist(pm.LogNormal("rate", -6, 1))
    ...     dist = lm.GammaFrailty.dist(base, pm.HalfNormal("variance"), rats["litter"])
    ...     _ = lm.TimeToEvent("t", dist, time=rats["time"], event=rats["tumor"])
    ...     idata = pm.sample(nuts_sampler="nutpie", random_seed=0, progressbar=False)
    ...     lm.kendall_tau(idata).dims
    ('chain', 'draw')
    """
    law, has_cure, name = _by_draw(idata, model, var_names, "kendall_tau")
    if has_cure:
        warn(
            "the cured are tied at infinity, so this is not the tau of the times, but what it "
            "would be with the same frailty and no cure. lm.cross_ratio holds with a cure too.",
            name,
        )
    return by_chain_and_draw(idata, law.kendall_tau()[:, 0], {}, "kendall_tau")


def cross_ratio(
    idata: Fit,
    *,
    model: pm.Model | None = None,
    survival: Any = (0.9, 0.5, 0.1),
    other_survival: Any = None,
    var_names: Any = None,
) -> xr.DataArray:
    """One member's hazard if another of its cluster has just had the event, over that if not yet.

    It is 1 for independence. Under a gamma frailty it is constant, and under the others it falls
    with time. Each member's time is given by its survival in a new cluster, counted from time 0,
    so that one result holds for any covariates. For that survival at a given time, call
    :func:`predict` with ``marginalize="frailty"``. A cure model never reaches a survival below
    its cured share.

    Parameters
    ----------
    idata, model, var_names
        See :func:`kendall_tau`.
    survival : float or array-like, default (0.9, 0.5, 0.1)
        Between 0 and 1. With 0.5, the member is at its median time.
    other_survival : float or array-like, optional
        The same for the other member: one value, or one for each. By default they are equal.

    Returns
    -------
    xarray.DataArray
        By ``chain``, ``draw`` and ``survival``, with the coordinate ``other_survival``.

    Examples
    --------
    >>> rats = lm.datasets.load("rats")
    >>> with pm.Model():
    ...     base = pm.Exponential.dist(pm.LogNormal("rate", -6, 1))
    ...     dist = lm.LogNormalFrailty.dist(base, pm.HalfNormal("sd"), rats["litter"])
    ...     _ = lm.TimeToEvent("t", dist, time=rats["time"], event=rats["tumor"])
    ...     idata = pm.sample(nuts_sampler="nutpie", random_seed=0, progressbar=False)
    ...     lm.cross_ratio(idata, survival=[0.95, 0.75]).dims
    ('chain', 'draw', 'survival')
    """
    own = _probabilities(survival, "survival")
    other = own if other_survival is None else _probabilities(other_survival, "other_survival")
    if len(other) not in (1, len(own)):
        raise ValueError(f"other_survival has {len(other)} values. Give 1, or {len(own)}.")
    law, _, _ = _by_draw(idata, model, var_names, "cross_ratio")
    with np.errstate(all="ignore"):
        levels, places = np.unique(np.broadcast_arrays(own, other), return_inverse=True)
        exposures = law.inverse(-np.log(levels)[None])[:, places.reshape(2, -1)]
        values = law.cross_ratio(exposures.sum(axis=1))
    result = by_chain_and_draw(idata, values, {"survival": own}, "cross_ratio")
    return result.assign_coords(other_survival=("survival", other + 0 * own))


def _by_draw(idata: Fit, model: Any, var_names: Any, caller: str) -> tuple[Frailty, bool, str]:
    """The frailty over a unit hazard, whether the model has a cure, and the model's name."""
    posterior, whole, _ = read_frailty(idata, model, var_names, caller)
    law, name = whole.frailty, posterior.graph.model.name
    if whole.has_population:
        warn("this is for the excess hazard alone. Deaths from all causes depend less.", name)
    for doubt in sampling_doubts(idata, list(posterior.graph.used_by([law.strength]))):
        warn(doubt, name)
    if law.largest == 1:
        warn(
            "every cluster has one row, so the data say nothing of dependence: the frailty was "
            "fitted from the shape of the hazard alone. Check cluster=.",
            name,
        )
    [strength] = posterior.evaluate([law.strength[None]])
    strength = np.broadcast_to(strength, (posterior.n_draws, 1))
    return replace(law, base=Exponential(1.0, 0.0), strength=strength), law.cure, name


def _probabilities(values: Any, name: str) -> np.ndarray:
    result = np.atleast_1d(np.asarray(values, float))
    if result.ndim > 1 or not len(result) or not ((result > 0) & (result < 1)).all():
        raise ValueError(
            f"{name} takes a probability or a list of them, above 0 and below 1. For that at a "
            'given time, call lm.predict(idata, "survival", times=..., marginalize="frailty").'
        )
    return result
