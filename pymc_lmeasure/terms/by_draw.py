"""Some endpoints' laws and likelihood at any draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_lmeasure._graph import untraced
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import log_likelihood_of
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.terms.custom_hazards import check_fit
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.guard import GUARD_DRAWS, check_reading
from pymc_lmeasure.terms.model import Terms


class LawsAndTerms:
    """Gives the laws and the likelihood terms by draw, once they have passed the guard."""

    @untraced()
    def __init__(
        self,
        posterior: Posterior,
        terms: Terms,
        endpoints: Sequence[Endpoint],
        laws: Sequence[Law] = (),
    ) -> None:
        graph = posterior.graph
        laws = laws or [endpoint.law or Atom(as_float(0)) for endpoint in endpoints]
        check_fit(posterior, terms.histories, endpoints)
        self._outcomes = [x.outcome if _needs_no_graph(x) else None for x in endpoints]
        graphs = [x.observed_log_likelihood() for x in endpoints if not _needs_no_graph(x)]
        self._by_draw = LawsByDraw(graph, laws, graphs)
        self.laws_alone = self._by_draw.without_extras()
        picks, names = posterior.spread_out(GUARD_DRAWS), (*self._by_draw.names, *posterior.draws)
        draws = {name: posterior.values(name)[picks] for name in names}
        for endpoint, law, found in zip(endpoints, *self(draws)):
            check_reading(endpoint, draws, law, found)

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
    return endpoint.is_by_our_formulas and endpoint.clusters is None and not endpoint.has_pass
