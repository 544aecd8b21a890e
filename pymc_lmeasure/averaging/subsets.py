"""Probabilities of all subsets of coefficients, from one fit of the full model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.special import softmax

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._graph import evaluate
from pymc_lmeasure._messages import as_names, quoted, warn
from pymc_lmeasure._progress import progress
from pymc_lmeasure.averaging.marginal import Evidence
from pymc_lmeasure.averaging.ordinates import Ordinates
from pymc_lmeasure.averaging.terms import (
    SubsetProbabilities,
    all_subsets,
    labelled,
    read_prior_inclusion,
)
from pymc_lmeasure.reading.model_graph import free_ancestors
from pymc_lmeasure.reading.posterior import posterior_group, require_model
from pymc_lmeasure.reading.priors import reshaped
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.term import Term

_MAX_TERMS = 12  # 4,096 submodels, each with its own integral
_SEPARATELY = "Fit the submodels separately, and use lm.model_probabilities."


class _Coefficient(NamedTuple):
    variable: Variable
    position: int
    term: int


def subset_probabilities(
    idata: Fit,
    terms: Any,
    *,
    model: Any = None,
    prior_inclusion: Any = 0.5,
    use_history: bool = False,
    prior_potentials: Any = None,
    random_seed: Any = 0,
    progressbar: bool = False,
) -> SubsetProbabilities:
    """Probabilities of all subsets of terms, from one fit of the full model.

    A submodel sets some coefficients to 0, and its prior is the full model's given that they
    are. Its Bayes factor is then their posterior density at 0 over their prior density there.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit of the full model.
    terms : str, list of str, or dict
        Free variables with fixed priors on the real line. Each element is a term, named like
        ``"beta[age]"``. A dict from names to lists of variables or elements makes each list one
        term, as for a factor. At most 12 terms may be in doubt.
    model : pymc.Model, optional
        By default that of the enclosing ``with`` block.
    prior_inclusion : float or dict, default 0.5
        Prior probability of each term. 1 forces it in.
    use_history, prior_potentials, random_seed
        See :func:`model_probabilities`.
    progressbar : bool
        Show progress.

    Returns
    -------
    SubsetProbabilities
        Its ``models`` has ``probability``, ``prior``, ``log_bayes_factor`` against the full
        model, and ``mcse``, the Monte Carlo error of the log posterior odds.

    References
    ----------
    Ibrahim, Chen and Sinha (2001). Bayesian Survival Analysis, section 6.1.3.

    Examples
    --------
    >>> model, idata = lm.example_fit("borrowing")
    >>> result = lm.subset_probabilities(idata, ["hormones", "nodes"], model=model)
    >>> float(result.inclusion["nodes"].round(2))
    1.0
    """
    evidence = Evidence(idata, require_model(model, "subset_probabilities"), prior_potentials)
    names, coefficients = _read_terms(terms, idata, evidence)
    prior, seed = read_prior_inclusion(prior_inclusion, names), seed_from(random_seed)
    free = (prior > 0) & (prior < 1)
    if (n_free := int(free.sum())) > _MAX_TERMS:
        raise ValueError(
            f"{n_free} terms are in doubt, and the limit is {_MAX_TERMS}. Force some in with "
            "prior_inclusion, or screen them with lm.average_models and search='mc3'."
        )
    included = np.tile(prior == 1, (2**n_free, 1))
    included[:, free] = all_subsets(n_free)
    dropped = ~included[:, [x.term for x in coefficients]]

    below = _prior_ordinates(evidence, evidence.prior_terms, coefficients, dropped, seed)
    updates = np.zeros((2, len(included), 2))
    if use_history:
        for row, own in zip(updates, (evidence.pooled_history_terms, evidence.terms.initial)):
            row[:] = _prior_ordinates(evidence, own, coefficients, dropped, seed)
    density, chains = evidence.posterior_points()
    at_zero, places = Ordinates(density, chains), _places(density, coefficients)
    rows = progress(dropped, "Subsets", bool(progressbar))
    above = np.array([at_zero(places[row]) for row in rows])

    log_prior = np.log(np.where(included, prior, 1 - prior)).sum(axis=1)
    log_prior += updates[0, :, 0] - updates[1, :, 0]
    log_factor = above[:, 0] - below[:, 0]
    errors = np.sqrt(sum(x[:, 1] ** 2 for x in (above, below, *updates)))
    columns = {
        "probability": softmax(log_prior + log_factor),
        "prior": softmax(log_prior),
        "log_bayes_factor": log_factor,
        "mcse": errors,
    }
    table, order = labelled(included, names), np.argsort(-log_prior - log_factor)
    # An estimate that rests on few draws is mostly too low, so allow it a wide margin.
    unsure = ~(errors < 0.2) & ~(columns["probability"] * np.exp(10 * errors.clip(0, 1)) < 0.01)
    if unsure.any():
        warn(f"the probabilities of {quoted(table.index[unsure][:5])} are imprecise. {_SEPARATELY}")
    return SubsetProbabilities(pd.DataFrame(columns, table.index).iloc[order], table.iloc[order])


def _read_terms(terms: Any, idata: Fit, evidence: Evidence) -> tuple[list[str], list[_Coefficient]]:
    model, group = evidence.model, posterior_group(idata)
    elements: dict[str, tuple[Variable, int]] = {}
    parts: dict[str, list[str]] = {}
    for rv in (rv for rv in model.free_RVs if rv.name in group):
        axes = [
            group[dim].to_numpy() for dim in group[rv.name].dims if dim not in ("chain", "draw")
        ]
        cells = pd.MultiIndex.from_product(axes) if axes else []
        own = [f"{rv.name}[{', '.join(map(str, cell))}]" for cell in cells] or [rv.name]
        elements |= {label: (rv, i) for i, label in enumerate(own)}
        parts |= {label: [label] for label in own} | {rv.name: own}

    def expanded(given: Any) -> list[str]:
        if unknown := [name for name in as_names(given) if name not in parts]:
            raise ValueError(
                f"terms takes free variables or their elements, and {quoted(unknown)} is neither. "
                f"Choose among {quoted(list(elements)[:30])}."
            )
        return [label for name in as_names(given) for label in parts[name]]

    if isinstance(terms, Mapping):
        grouped = {str(name): expanded(given) for name, given in terms.items()}
    else:
        grouped = {label: [label] for label in expanded(terms)}
    found = [(label, term) for term, own in enumerate(grouped.values()) for label in own]
    if not found or len(dict(found)) < len(found):
        raise ValueError("terms must name at least one coefficient, and each only once.")
    coefficients = [_Coefficient(*elements[label], term) for label, term in found]
    _check_nested(evidence, dict.fromkeys(x.variable for x in coefficients))
    return list(grouped), coefficients


def _check_nested(evidence: Evidence, variables: Iterable[Variable]) -> None:
    """Refuse where fixing a coefficient at 0 would not give the submodel that users expect."""
    model = evidence.model
    if evidence.terms.normalizers:
        raise ValueError(
            f"a normalized power prior has another constant in each submodel. Fix a0. {_SEPARATELY}"
        )
    for rv in variables:
        if model.rvs_to_transforms.get(rv) is not None or reshaped(model, [rv]):
            raise ValueError(f"{rv.name!r} is constrained, so it cannot just be 0. {_SEPARATELY}")
        if free_ancestors(model, rv.owner.inputs):
            raise ValueError(f"{rv.name!r} has a hierarchical prior. {_SEPARATELY}")


def _places(density: Density, coefficients: Sequence[_Coefficient]) -> np.ndarray:
    """Positions in the density's vector; -1 for coefficients that are not in it."""
    starts = {name: at.start for name, at in density.slices.items()}
    return np.array(
        [starts.get(x.variable.name, -1 - x.position) + x.position for x in coefficients]
    )


def _prior_ordinates(
    evidence: Evidence,
    terms: Sequence[Term],
    coefficients: Sequence[_Coefficient],
    dropped: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Log density at 0 of each set of dropped coefficients, and its error, as (model, 2)."""
    variables = list(dict.fromkeys(x.variable for x in coefficients))
    also = [rv for rv in variables if rv.owner.op.ndim_supp or rv in evidence.unsure]
    found, result = evidence.sample(terms, also, seed), np.zeros((len(dropped), 2))
    places = np.full(len(coefficients), -1)
    if found is not None:
        density, refit = found
        at_zero = Ordinates(density, refit.points[None], refit.log_weights)
        places = _places(density, coefficients)
        result += [at_zero(places[row & (places >= 0)]) for row in dropped]
    for x, place, rows in zip(coefficients, places, dropped.T):
        if place < 0:
            zeros = pt.zeros(evidence.graph.inputs[x.variable.name].type.shape)
            result[rows, 0] += evaluate(evidence.graph.log_density(x.variable, zeros)).flat[
                x.position
            ]
    if not np.isfinite(result[:, 0]).all():
        raise ValueError(f"the prior has no finite, positive density at 0. {_SEPARATELY}")
    return result
