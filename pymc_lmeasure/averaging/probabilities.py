"""Posterior probabilities of PyMC models, and predictions averaged by them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from pymc_lmeasure._compat import Fit, get_group, make_fit, some_draws
from pymc_lmeasure._messages import naming, warn
from pymc_lmeasure.averaging.marginal import Evidence
from pymc_lmeasure.criteria.agreement import OTHER_CAUSES, same_causes
from pymc_lmeasure.reading.bambi_fits import pymc_model_of
from pymc_lmeasure.reading.posterior import check_names
from pymc_lmeasure.summary.predictive import seed_from


def model_probabilities(
    idata_dict: Mapping[Any, Fit],
    *,
    models: Mapping[Any, Any],
    prior: Any = None,
    use_history: bool = False,
    prior_potentials: Any = None,
    random_seed: Any = 0,
) -> pd.DataFrame:
    """Posterior probabilities of models of the same data, from their marginal likelihoods.

    Parameters
    ----------
    idata_dict, models : dict
        Fits and their models, by the same names.
    prior : dict, optional
        Prior probabilities or odds by name; equal by default.
    use_history : bool
        First update ``prior`` by the historical data in each model's :class:`PowerPrior`, at
        full weight. The initial priors must be proper.
    prior_potentials : list of str, or dict of them by model, optional
        See :func:`marginal_likelihood`.
    random_seed : int or Generator, default 0
        Fixes the estimates.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, best first: ``probability`` with its Monte Carlo error ``mcse``,
        ``prior``, ``log_marginal_likelihood``, and ``log_bayes_factor`` against the first.

    Examples
    --------
    >>> models, fits = {}, {}
    >>> for name in ("weibull", "lognormal"):
    ...     models[name], fits[name] = lm.example_fit(name)
    >>> lm.model_probabilities(fits, models=models).index[0]
    'lognormal'
    """
    check_names(idata_dict, models, need_models=True)
    names, seed = list(idata_dict), seed_from(random_seed)
    odds = np.ones(len(names)) if prior is None else _weights(prior, names, "prior")
    evidence, logs = {}, np.zeros((len(names), 2, 2))  # (model, current or history, value or error)
    for name in names:
        with naming(name):
            by_model = isinstance(prior_potentials, Mapping)
            declared = prior_potentials.get(name) if by_model else prior_potentials
            evidence[name] = Evidence(idata_dict[name], pymc_model_of(models[name]), declared, name)
    _check_same_data(evidence, use_history)
    for row, name in zip(logs, names):
        with naming(name):
            results = [evidence[name].of_current_data(seed)]
            results += [evidence[name].of_history(seed)] if use_history else []
        row[: len(results)] = [(result.log_value, result.mcse) for result in results]
    with np.errstate(divide="ignore"):
        log_prior = np.log(odds) + logs[:, 1, 0]
    probability = softmax(log_prior + logs[:, 0, 0])
    slopes = np.diag(probability) - np.outer(probability, probability)
    columns = {
        "probability": probability,
        "mcse": np.sqrt(slopes**2 @ (logs[..., 1] ** 2).sum(axis=1)),
        "prior": softmax(log_prior),
        "log_marginal_likelihood": logs[:, 0, 0],
        "log_bayes_factor": logs[:, 0, 0] - logs[probability.argmax(), 0, 0],
    }
    table = pd.DataFrame(columns, pd.Index(names, tupleize_cols=False))
    return table.iloc[np.argsort(-log_prior - logs[:, 0, 0], kind="stable")]


def average_predictive(
    idata_dict: Mapping[Any, Fit],
    probabilities: Any,
    *,
    group: str = "posterior_predictive",
    random_seed: Any = 0,
) -> Fit:
    """Predictive draws from several fits, in proportion to their probabilities.

    Like ``az.weight_predictions``, but it matches weights by name, takes a seed on both versions
    of ArviZ, and allows a model too improbable to get any draw.

    Parameters
    ----------
    idata_dict : dict
        Fits by name, after ``pm.sample_posterior_predictive``.
    probabilities : pandas.DataFrame or dict
        The table of :func:`model_probabilities`, or weights by name.
    group : str, default "posterior_predictive"
        The group to mix, such as "predictions".
    random_seed : int or Generator, default 0
        Fixes which draws are taken.

    Returns
    -------
    InferenceData or DataTree
        One chain, as long as the shortest fit. The coordinate ``model`` names each draw's source.

    Examples
    --------
    >>> fits = {}
    >>> for name in ("weibull", "lognormal"):
    ...     model, fits[name] = lm.example_fit(name)
    ...     _ = pm.sample_posterior_predictive(
    ...         fits[name], model, extend_inferencedata=True, progressbar=False
    ...     )
    >>> mixed = lm.average_predictive(fits, {"weibull": 0.2, "lognormal": 0.8})
    >>> mixed["posterior_predictive"]["days"].shape
    (1, 4000, 137)
    """
    check_names(idata_dict, None)
    names, rng, found = list(idata_dict), np.random.default_rng(random_seed), []
    if isinstance(probabilities, pd.DataFrame):
        probabilities = probabilities["probability"]
    weights = _weights(probabilities, names, "probabilities")
    for name in names:
        draws = get_group(idata_dict[name], group)
        if draws is None:
            raise ValueError(f"Model {name!r} has no {group}. Run pm.sample_posterior_predictive.")
        found.append(draws)
    layouts = [{key: x.shape[2:] for key, x in draws.data_vars.items()} for draws in found]
    if any(layout != layouts[0] for layout in layouts):
        raise ValueError(f"the fits predict different variables, {layouts}. Name them alike.")
    total = min(draws.sizes["chain"] * draws.sizes["draw"] for draws in found)
    counts = np.diff(np.round(np.r_[0, weights.cumsum()] * total)).astype(int)
    parts = []
    for name, count, draws in zip(names, counts, found):
        if count:
            renamed = {
                own: first
                for key in layouts[0]
                for own, first in zip(draws[key].dims, found[0][key].dims)
                if own != first
            }
            parts.append(some_draws(idata_dict[name], group, count, seed_from(rng)).rename(renamed))
    mixed = xr.concat(parts, "sample", join="exact").rename(sample="draw")
    mixed = mixed.assign_coords(model=("draw", np.repeat([str(name) for name in names], counts)))
    mixed = mixed.isel(draw=rng.permutation(total)).assign_coords(draw=np.arange(total))
    groups = {group: mixed.expand_dims(chain=[0]).transpose("chain", "draw", ...)}
    for key in ("observed_data", "constant_data"):
        if (data := get_group(idata_dict[names[0]], key)) is not None:
            groups[key] = data
    return make_fit(**groups)


def _weights(given: Any, names: list[Any], keyword: str) -> np.ndarray:
    if not isinstance(given, Mapping | pd.Series) or set(given.keys()) != set(names):
        raise ValueError(f"{keyword} must give one number for each of {names}, by name.")
    values = np.array([given[name] for name in names], dtype=float)
    if not ((values >= 0).all() and 0 < values.sum() < np.inf):
        raise ValueError(f"{keyword} must be finite, not negative, and not all 0.")
    return values / values.sum()


def _check_same_data(evidence: Mapping[Any, Evidence], use_history: bool) -> None:
    (first, reference), *others = ((name, _data_of(x, name)) for name, x in evidence.items())
    partial = {name: x.is_partial for name, x in evidence.items()}
    for name, rows in others:
        if partial[name] != partial[first]:
            raise ValueError(
                f"Models {first!r} and {name!r} have a partial and a full likelihood, which do "
                "not compare. Give both a baseline hazard, or neither."
            )
        if not same_causes(
            *([x.endpoint for x in evidence[y].terms.observed] for y in (first, name))
        ):
            raise ValueError(f"Models {first!r} and {name!r} {OTHER_CAUSES}")
        if use_history and evidence[name].historical_rows != evidence[first].historical_rows:
            raise ValueError(f"Models {first!r} and {name!r} have different histories.")
        if rows.shape == reference.shape and np.allclose(rows, reference, 1e-6, 0):
            continue
        if not (evidence[name].potentials or evidence[first].potentials):
            raise ValueError(
                f"Models {first!r} and {name!r} observe different data, so their marginal "
                "likelihoods do not compare. Fit both to the same values, on the same scale and "
                "with the same censoring; for a model of log t use pm.LogNormal or the like."
            )
        warn(
            f"a Potential hides its data or those of {first!r}. Check that both describe the same "
            "rows, with every constant of the likelihood.",
            name,
        )


def _data_of(evidence: Evidence, name: object) -> np.ndarray:
    """Sorted rows of (left, right, entry); their order does not matter here."""
    blocks = [np.empty((0, 3))]
    with naming(name):
        for endpoint in (x.endpoint for x in evidence.terms.observed):
            seen = endpoint.outcome
            entry = np.zeros(len(seen)) if seen.entry is None else seen.entry
            blocks.append(np.column_stack([seen.left, seen.right, entry]))
    rows = np.concatenate(blocks)
    return rows[np.lexsort(rows.T)]
