"""Find the clusters of a model that samples an effect for each, by moving the effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.reading.priors import is_improper

# Fewer are as likely the levels of a fixed factor, and too few to give a standard error.
LEAST_CLUSTERS = 20

RowTerms = Callable[[dict[str, np.ndarray]], np.ndarray]  # from draws to (draw, row) likelihoods


class SampledEffect(NamedTuple):
    cluster_of_row: np.ndarray  # -1 for a row that has no such effect
    log_prior: Variable  # one term for each cluster, on the graph's inputs


def sampled_effects(posterior: Posterior, row_terms: RowTerms) -> Iterator[SampledEffect]:
    """Long variables with independent priors, of which no row depends on two elements."""
    graph = posterior.graph
    for rv in graph.model.free_RVs:
        values = posterior.draws.get(rv.name, np.empty(0))
        lengths = values.shape[1 : values.ndim - rv.owner.op.ndim_supp]
        if max(lengths, default=0) < LEAST_CLUSTERS or is_improper(rv):
            continue
        axis = int(np.argmax(lengths))
        clusters = _element_of_row(posterior, rv.name, axis, row_terms)
        if clusters is None or len(np.unique(clusters)) < LEAST_CLUSTERS:
            continue
        terms = graph.log_density(rv, graph.inputs[rv.name]) + _log_jacobian(posterior, rv)
        terms = terms.sum(axis=[i for i in range(terms.ndim) if i != axis])
        if set(graph.used_by([terms])) <= set(posterior.draws):
            yield SampledEffect(clusters, terms)


def _log_jacobian(posterior: Posterior, rv: Variable) -> Variable | float:
    graph = posterior.graph
    transform = graph.model.rvs_to_transforms.get(rv)
    if transform is None or rv.owner.op.ndim_supp or getattr(transform, "ndim_supp", 0):
        return 0.0
    return graph.detach([transform.log_jac_det(graph.unconstrained(rv), *rv.owner.inputs)])[0]


def _element_of_row(
    posterior: Posterior, name: str, axis: int, row_terms: RowTerms
) -> np.ndarray | None:
    """For each binary digit, move the elements whose number has it, and then all the others."""
    values = posterior.draws[name]
    numbers = np.arange(values.shape[1 + axis])
    digits = 2 ** np.arange(len(numbers).bit_length())
    has_digit = (numbers & digits[:, None]) > 0
    moved = np.vstack([np.zeros_like(has_digit[:1]), has_digit, ~has_digit])
    moved = np.expand_dims(moved, tuple(i for i in range(1, values.ndim) if i != 1 + axis))
    draws = {x: own[:1].repeat(len(moved), axis=0) for x, own in posterior.draws.items()}
    draws[name] = np.where(moved, values[len(values) // 2], values[0])
    terms = row_terms(draws)
    with np.errstate(invalid="ignore"):
        having, lacking = np.split(~np.isclose(terms[1:], terms[0], 1e-12, 1e-13), 2)
    if (having & lacking).any():
        return None
    return np.where((having | lacking).all(axis=0), digits @ having, -1)
