"""Sort the factors of a model's posterior: prior, history and current data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import substitute
from pymc_lmeasure.distributions.as_law import family_of, static_shape
from pymc_lmeasure.distributions.time_to_event import TimeToEventRV
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.moments.likelihood import has_likelihood_pass
from pymc_lmeasure.reading.model_graph import (
    POWER_A0,
    POWER_LOGLIK,
    ModelGraph,
    free_ancestors,
    is_improper,
    power_prior_names,
    unknown_potentials,
)
from pymc_lmeasure.reading.new_clusters import Simulator
from pymc_lmeasure.reading.response import Endpoint, find_endpoints
from pymc_lmeasure.summary.analysis import Analysis, replaced_by_response
from pymc_lmeasure.summary.likelihood import observed_likelihood


@dataclass(frozen=True, eq=False)
class Terms:
    """The model's own observed variables and Potentials, by their role."""

    history: list[Variable]  # power priors and their normalizers
    prior: list[Variable]  # declared by the user
    data: list[Variable]

    @classmethod
    def of(cls, model: pm.Model, prior_potentials: Sequence[str]) -> Terms:
        unknown = unknown_potentials(model, prior_potentials)
        prior = [p for p in model.potentials if p.name in prior_potentials]
        history = [p for p in model.potentials if p not in (*unknown, *prior)]
        return cls(history, prior, [*model.observed_RVs, *unknown])


def detached(
    graph: ModelGraph, terms: Iterable[Variable], totals: Mapping[Variable, Variable] | None = None
) -> list[Variable]:
    """The log density of observed variables and Potentials, on the graph's inputs.

    ``totals`` has detached expressions to use for some histories' log-likelihoods.
    """
    observed = graph.model.observed_RVs
    return [
        _observed_total(graph, term) if term in observed else _with_passes(graph, term, totals)
        for term in terms
    ]


def _observed_total(graph: ModelGraph, rv: Variable) -> Variable:
    if isinstance(rv.owner.op, TimeToEventRV):
        [endpoint] = find_endpoints(graph, [rv.name], None)
        if endpoint.law and has_likelihood_pass(endpoint.law, Censoring.of(endpoint.outcome)):
            return observed_likelihood(endpoint, graph, summed=True)
    return graph.observed_log_density(rv)


def _with_passes(
    graph: ModelGraph, expression: Variable, totals: Mapping[Variable, Variable] | None
) -> Variable:
    """A detached copy, with each history's log-likelihood by the compiled pass if it has one."""
    quicker = {
        total: total.tag.by_pass[1]
        for _, total in histories(graph.model).values()
        if getattr(total.tag, "by_pass", [None])[0] is total  # a copied model copies the tag
    }
    return graph.detach(substitute([expression], {**quicker, **(totals or {})}))[0]


def behind(model: pm.Model, terms: Iterable[Variable]) -> list[Variable]:
    """The free variables that some observed variables, Potentials or expressions depend on."""
    observed = set(model.observed_RVs)
    return free_ancestors(
        model, [x for t in terms for x in (t.owner.inputs if t in observed else [t])]
    )


def histories(model: pm.Model) -> dict[str, tuple[Variable, Variable]]:
    """For each power prior, its weight and its log-likelihood."""
    names = power_prior_names(model.named_vars)
    return {name: (model[name + POWER_A0], model[name + POWER_LOGLIK]) for name in names}


def weighted_history(graph: ModelGraph, logs: Sequence[Variable]) -> tuple[Variable, Variable]:
    """An input for the studies' weights, and the sum of their log-likelihoods under it."""
    weights = pt.tensor("weights", dtype="float64", shape=(len(logs),))
    terms = [
        pt.where(weights[i] > 0, weights[i] * x, 0.0) for i, x in enumerate(detached(graph, logs))
    ]
    return weights, pt.add(*terms, 0.0)


def is_custom(rv: Variable) -> bool:
    """Whether the user wrote its log density."""
    return any("Custom" in kind.__name__ for kind in type(rv.owner.op).__mro__)


def by_density_only(variables: Iterable[Variable]) -> list[Variable]:
    """Priors whose random draws, if they have any, need not follow the density that is sampled."""
    return [
        rv
        for rv in variables
        if (is_custom(rv) and not getattr(rv.owner.op, "inline_logprob", False))
        or family_of(rv) in ("ICARRV", "CARRV")
    ]


def prior_centres(rv: Variable) -> list[Variable]:
    """The peaks of a prior that can give way to data in conflict, and so make several modes."""
    family = family_of(rv)
    if family in ("StudentTRV", "CauchyRV"):
        return [support_point(rv)]
    if family != "MixtureRV" or rv.owner.op.ndim_supp:
        return []
    weights, *parts = rv.owner.inputs[1:]
    centres = [support_point(part) for part in parts]
    if len(parts) == 1:  # its last axis runs over the components
        return [centres[0][..., i] for i in range(static_shape(weights)[-1])]
    return centres


def improper(variables: Iterable[Variable]) -> list[str]:
    return [rv.name for rv in variables if is_improper(rv)]


def draw_forward(
    graph: ModelGraph,
    variables: Sequence[Variable],
    count: int,
    rng: np.random.Generator,
    given: dict[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """Draws of variables from their priors, parents first, added to any that are given."""
    draws, wanted = dict(given or {}), {rv.name for rv in variables}
    for name in [rv.name for rv in graph.model.free_RVs if rv.name in wanted - set(draws)]:
        prior = graph.distribution_of(graph.model[name])
        if graph.used_by([prior]):
            one = Simulator(graph, prior)
            values = [one({n: draws[n][i] for n in one.names}, rng) for i in range(count)]
            draws[name] = np.array(values)
        else:
            draws[name] = Simulator(graph, graph.resized(prior, (count,), expand=True))({}, rng)
    return draws


def unscored_terms(analysis: Analysis, endpoints: Iterable[Endpoint]) -> list[Variable]:
    """The observed variables and Potentials that stay as they are when these are refitted."""
    model, options = analysis.posterior.graph.model, analysis.options
    if options.response is None:
        scored = [model[endpoint.name] for endpoint in endpoints]
    else:
        scored = replaced_by_response(model, options)
    return [x for x in (*model.observed_RVs, *model.potentials) if x not in scored]
