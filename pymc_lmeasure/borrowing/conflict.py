"""Box's check of whether the current data conflict with the history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.linalg import eigh
from scipy.special import chdtrc

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import as_names, naming, warn
from pymc_lmeasure.borrowing.family import Family
from pymc_lmeasure.borrowing.parameters import element_labels
from pymc_lmeasure.borrowing.record import read_studies
from pymc_lmeasure.borrowing.weights import weights_for
from pymc_lmeasure.reading.posterior import read_posterior, require_model
from pymc_lmeasure.summary.predictive import seed_from

_LEAST_ESS = 12_000  # a variance is then good to sqrt(2 / 12,000), or 1.3%
_LEAST_GAIN = 0.03  # a smaller drop in variance is lost in Monte Carlo error


def power_conflict(
    idata: Fit,
    *,
    model: pm.Model | None = None,
    a0: float | Mapping[str, float] = 1.0,
    prior_potentials: str | list[str] | None = None,
    random_seed: Any = 0,
) -> pd.DataFrame:
    """Box's prior-predictive p-value: could the history have foreseen the current data?

    The statistic is how far the current data move the mean of each shared parameter, on the
    scale on which it is sampled. Under the power prior that shift has mean 0, and the prior
    less the posterior variance as its variance. Its tail area is taken from the normal, so it
    is approximate in small studies. A small p-value speaks against borrowing that much.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of a model with a :class:`PowerPrior`.
    model : pymc.Model, optional
        Its model. By default that of the enclosing ``with`` block.
    a0 : float or dict, default 1
        The weight at which to check, as for :func:`power_weights`; 1 is history at face value.
    prior_potentials, random_seed
        See :func:`compute_predictive`.

    Returns
    -------
    pandas.DataFrame
        ``chi_square``, ``df`` and ``p_value`` for "(all)" the shared parameters and for each.
        NaN where the current data add too little to the history to tell.

    Examples
    --------
    >>> model, idata = lm.example_fit("borrowing")
    >>> list(lm.power_conflict(idata, model=model).columns)
    ['chi_square', 'df', 'p_value']
    """
    resolved, seed = require_model(model, "power_conflict"), seed_from(random_seed)
    with naming(resolved.name):
        studies, posterior = read_studies(idata), read_posterior(idata, resolved)
        weights = weights_for(studies, a0)
        if not weights.any():
            raise ValueError("at a0=0 there is no history to conflict with. Pass a larger a0.")
        family = Family(posterior, list(studies), as_names(prior_potentials))
        shared = [rv.name for rv in family.historical if rv in family.current]
        moments = []
        for source in (family.prior, family.posterior):
            [refit] = source.solve(weights[None], seed, _LEAST_ESS)
            if refit is None:
                raise ValueError("the power prior could not be sampled. Use proper initial priors.")
            if refit.doubtful:
                warn(
                    "NUTS diverged or mixed poorly, so the p-values are unreliable.", resolved.name
                )
            at = np.r_[tuple(source.density.slices[name] for name in shared)]
            mean, covariance = refit.moments()
            moments.append((mean[at], covariance[np.ix_(at, at)]))
    (before, wide), (after, narrow) = moments
    values = posterior.graph.value_inputs
    labels = [
        label
        for name in shared
        for label in element_labels(
            resolved, name, values[resolved.rvs_to_values[resolved[name]]].type.shape
        )
    ]
    rows = {}
    for label, at in [
        ("(all)", slice(None)),
        *((x, slice(i, i + 1)) for i, x in enumerate(labels)),
    ]:
        gains, axes = eigh((wide - narrow)[at, at], wide[at, at])
        told = gains > _LEAST_GAIN
        statistic = (
            (((after - before)[at] @ axes)[told] ** 2 / gains[told]).sum() if told.any() else np.nan
        )
        rows[label] = statistic, told.sum(), chdtrc(told.sum(), statistic)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["chi_square", "df", "p_value"])
