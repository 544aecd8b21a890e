"""Box's check of whether the current data conflict with the history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from scipy.linalg import eigh
from scipy.special import chdtrc

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import as_names, naming, quoted, warn
from pymc_lmeasure.borrowing.family import PowerFamily
from pymc_lmeasure.borrowing.node_split import split_conflict
from pymc_lmeasure.borrowing.parameters import element_labels
from pymc_lmeasure.borrowing.record import read_studies
from pymc_lmeasure.borrowing.sources import HistorySources
from pymc_lmeasure.borrowing.weights import weights_for
from pymc_lmeasure.reading.model_graph import free_ancestors
from pymc_lmeasure.reading.posterior import read_posterior, require_model
from pymc_lmeasure.reading.prior_marks import marked_priors
from pymc_lmeasure.reading.priors import prior_centres
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import behind, log_densities

_LEAST_ESS = 12_000  # a variance is then good to sqrt(2 / 12,000), or 1.3%
_LEAST_GAIN = 0.03  # a smaller drop in variance is lost in Monte Carlo error
_ROUNDING = 1e-7  # a gradient below this share of the largest is rounding error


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

    A mixture or commensurate prior gives way, so it would hide a conflict from that check. There
    each study is fitted alone, the history at face value and without any vague part, and the
    p-value is twice the probability that their difference has the less likely sign.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit with a :class:`PowerPrior`, :class:`MixturePrior` or :class:`CommensuratePrior`.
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
        NaN for one that either study says nothing about, such as a treatment effect beside
        historical controls, or where the current data add too little to the history to tell.

    Examples
    --------
    >>> model, idata = lm.example_fit("borrowing")
    >>> list(lm.power_conflict(idata, model=model).columns)
    ['chi_square', 'df', 'p_value']
    """
    resolved, seed = require_model(model, "power_conflict"), seed_from(random_seed)
    with naming(resolved.name):
        posterior = read_posterior(idata, resolved)
        terms = Terms(posterior.graph, as_names(prior_potentials))
        is_marked = bool(marked_priors(terms.model))
        studies = read_studies(idata) if terms.histories or not is_marked else {}
        if not studies and a0 != 1:
            raise ValueError("a0 is a power prior's weight, and it has none. Leave it out.")
        if not (weights := weights_for(studies, a0)).any() and studies:
            raise ValueError("at a0=0 there is no history to conflict with. Pass a larger a0.")
        if is_marked and (sources := HistorySources(posterior, terms)).marks:
            return split_conflict(sources, dict(zip(studies, weights)), seed)
        family = PowerFamily(posterior, terms, list(studies))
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
        informed = _informed_by_history(terms, family, shared, weights, np.diag(wide) ** 0.5)
    values = posterior.graph.value_inputs
    labels = [
        label
        for name in shared
        for label in element_labels(
            resolved, name, values[resolved.rvs_to_values[resolved[name]]].type.shape
        )
    ]
    scale = np.diag(np.diag(wide) ** -0.5)
    tested = {"(all)": informed @ scale}
    for label, length, axis in zip(labels, (informed**2).sum(axis=0), scale):
        tested[label] = axis[None] if length > 0.999 else scale[:0]
    rows = {
        label: _test(x @ (after - before), x @ wide @ x.T, x @ narrow @ x.T)
        for label, x in tested.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["chi_square", "df", "p_value"])
    if yielding := _yielding(resolved, terms, family.historical):
        names = [rv.name for rv in free_ancestors(resolved, yielding)]
        is_unsure = [x == "(all)" or x.partition("[")[0] in names for x in table.index]
        table.loc[is_unsure, ["chi_square", "p_value"]] = np.nan
        warn(
            f"the prior of {quoted(x.name for x in yielding)} gives way in a conflict, as a "
            "commensurate one does, and this check takes priors to be near normal. So it has no "
            "p-value for what that prior ties together. Write the tie with "
            "lm.CommensuratePrior.",
            resolved.name,
        )
    return table


def _yielding(model: pm.Model, terms: Terms, historical: list[Variable]) -> list[Variable]:
    """The current study's own variables that a heavy-tailed prior ties to the history's."""
    own = [x for x in behind(model, terms.data) if x not in historical]
    tied = [x for x in own if set(free_ancestors(model, x.owner.inputs)) & set(historical)]
    # A random scale that no history informs makes a normal's tails as heavy.
    return [
        x
        for x in tied
        if prior_centres(x) or set(free_ancestors(model, x.owner.inputs)) - set(historical)
    ]


def _test(shift: np.ndarray, wide: np.ndarray, narrow: np.ndarray) -> tuple[float, int, float]:
    gains, axes = eigh(wide - narrow, wide)
    told = gains > _LEAST_GAIN
    statistic = ((shift @ axes)[told] ** 2 / gains[told]).sum() if told.any() else np.nan
    return statistic, told.sum(), chdtrc(told.sum(), statistic)


def _informed_by_history(
    terms: Terms, family: PowerFamily, shared: list[str], weights: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Orthonormal rows that span the shared parameters' directions in which its likelihood varies.

    They are in units of ``scales``. A hyperparameter counts, though it acts through the prior,
    unless the current data use both it and all that it acts on, as they do a treatment effect.
    """
    density, fitted = family.prior.density, family.prior.fitted
    points = fitted[np.linspace(0, len(fitted) - 1, 4 * density.size + 20).astype(int)]
    with np.errstate(all="ignore"):
        both = density.gradient(np.array([points, points]), (np.array([weights, 0 * weights]),))
    at = np.r_[tuple(density.slices[name] for name in shared)]
    slopes = np.nan_to_num(both[0] - both[1], posinf=0, neginf=0)[:, at] * scales
    used = terms.graph.used_by(log_densities(terms.data))
    above = [
        x
        for rv in family.historical
        for x in free_ancestors(terms.model, rv.owner.inputs)
        if not (x.name in used and rv.name in used)
    ]
    is_above = np.zeros(density.size, bool)
    for rv in above:
        is_above[density.slices[rv.name]] = True
    _, sizes, axes = np.linalg.svd(np.vstack([slopes, np.diag(is_above[at])]), full_matrices=False)
    return axes[sizes > _ROUNDING * sizes[0]]
