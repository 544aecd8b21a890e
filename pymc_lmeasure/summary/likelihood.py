"""An endpoint's likelihood as a graph, and its check against the model's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import untraced
from pymc_lmeasure.distributions.graph_law import GraphLaw
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import Censoring, log_likelihood_of
from pymc_lmeasure.moments.likelihood import fast_log_likelihood, has_likelihood_pass
from pymc_lmeasure.reading.custom_hazards import check_fit
from pymc_lmeasure.reading.guard import GUARD_DRAWS, check_reading
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.reading.response import Endpoint


def likelihood_of(
    endpoint: Endpoint,
    graph: ModelGraph,
    left: Variable,
    right: Variable,
    kinds: Censoring,
    summed: bool = False,
) -> Variable:
    """The log-likelihood's terms, flattened, or their sum, for any outcome on these rows."""
    if endpoint.by_law and endpoint.law is not None:
        entry = None if endpoint.outcome.entry is None else as_float(endpoint.outcome.entry)
        return fast_log_likelihood(endpoint.law, left, right, entry, kinds, summed)
    value = left.reshape(endpoint.shape).astype(endpoint.latent.dtype)
    terms = graph.log_density(endpoint.latent, value)
    return terms.sum() if summed else terms.ravel()


def observed_likelihood(endpoint: Endpoint, graph: ModelGraph, summed: bool = False) -> Variable:
    seen = endpoint.outcome
    if endpoint.joint is not None:
        return endpoint.joint.terms.sum() if summed else endpoint.joint.terms
    if endpoint.by_law and not (endpoint.is_described or _is_ours(endpoint.law)):
        terms = graph.observed_log_density(graph.model[endpoint.name])  # a far smaller graph
        return terms.sum() if summed else terms.ravel()
    ends = as_float(seen.left), as_float(seen.right)
    return likelihood_of(endpoint, graph, *ends, Censoring.of(seen), summed)


class LawsAndTerms:
    """Gives the laws and the likelihood terms by draw, once they have passed the guard."""

    @untraced()
    def __init__(
        self, posterior: Posterior, endpoints: Sequence[Endpoint], laws: Sequence[Law] | None = None
    ) -> None:
        graph = posterior.graph
        laws = laws or [endpoint.law or Atom(as_float(0)) for endpoint in endpoints]
        check_fit(posterior, endpoints)
        self._outcomes = [x.outcome if _needs_no_graph(x) else None for x in endpoints]
        graphs = [observed_likelihood(x, graph) for x in endpoints if not _needs_no_graph(x)]
        self._by_draw = LawsByDraw(graph, laws, graphs)
        self.laws_alone = self._by_draw.without_extras()
        picks, names = posterior.spread_out(GUARD_DRAWS), (*self._by_draw.names, *posterior.draws)
        draws = {name: posterior.values(name)[picks] for name in names}
        for endpoint, law, terms in zip(endpoints, *self(draws)):
            check_reading(graph, endpoint, draws, law, terms)

    def __call__(self, draws: Mapping[str, np.ndarray]) -> tuple[list[Law], list[np.ndarray]]:
        laws, from_graph = self._by_draw(draws)
        count, terms = len(next(iter(draws.values()))), []
        for law, seen in zip(laws, self._outcomes):
            with np.errstate(all="ignore"):
                own = from_graph.pop(0) if seen is None else log_likelihood_of(law, seen)
            terms.append(own if len(own) == count else own.repeat(count, axis=0))
        return laws, terms


def _needs_no_graph(endpoint: Endpoint) -> bool:
    """Our own formulas run on the numeric law as they are. Rewriting them can take seconds."""
    law, kinds = endpoint.law, Censoring.of(endpoint.outcome)
    if law is None or not endpoint.by_law or endpoint.clusters is not None:
        return False
    return _is_ours(law) and not has_likelihood_pass(law, kinds)


def _is_ours(law: Law | None) -> bool:
    return law is not None and not isinstance(law, GraphLaw) and all(map(_is_ours, law.parts))
