"""Rows that the user describes, where the model hides them."""

from __future__ import annotations

from typing import Unpack

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._keywords import OutcomeRows, with_keywords
from pymc_lmeasure.distributions.as_law import law_of
from pymc_lmeasure.distributions.random_variable import LawRV
from pymc_lmeasure.distributions.time_to_event import outcome_for
from pymc_lmeasure.laws.categories import Labelled
from pymc_lmeasure.laws.stepwise import by_subject
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.rows import detached_law


class Response:
    """What to score in a model whose likelihood is a ``Potential`` or the Poisson trick.

    Nothing is refitted. The likelihood that it implies is checked against the model's own.

    Parameters
    ----------
    dist : TensorVariable
        Each subject's uncensored distribution, made with ``.dist()`` from the model's variables.
    observed, time, event, left, right, entry, subject : array-like, optional
        The outcome, as for :class:`TimeToEvent`.

    Examples
    --------
    >>> time, event = np.array([2.0, 3.5, 1.2]), np.array([1, 0, 1])
    >>> with pm.Model() as model:
    ...     rate = pm.Gamma("rate", 2, 2)
    ...     _ = pm.Potential("likelihood", event * pm.math.log(rate) - rate * time)
    >>> lm.Response(pm.Exponential.dist(rate), time=time, event=event)
    Response(3 rows, 1 censored)
    """

    @with_keywords(OutcomeRows)
    def __init__(self, dist: Variable, **keywords: Unpack[OutcomeRows]) -> None:
        self._dist, self._keywords = dist, keywords
        self._outcome, self._subjects = outcome_for(law_of(dist), dist, **keywords)

    def __repr__(self) -> str:
        return f"Response({len(self._outcome)} rows, {(~self._outcome.exact).sum()} censored)"


def described_rows(graph: ModelGraph, response: Response) -> Endpoint:
    dist, keywords = response._dist, response._keywords
    law, outcome, subjects = law_of(dist), response._outcome, response._subjects
    if any(isinstance(x, Variable) for x in keywords.values()):  # pm.Data may have been set since
        outcome, subjects = outcome_for(law, dist, **keywords)
    law = by_subject(law, subjects)
    for variable in ancestors(graph.detach(law.parameters)):
        if variable.name and variable.owner and hasattr(variable.owner.op, "ndim_supp"):
            raise ValueError(
                f"the Response uses {variable.name!r} from another model. Build it from the "
                "variables of the model that it describes."
            )
    law, latent = detached_law(graph, law), graph.distribution_of(dist)
    timed = not law.discrete and (keywords["observed"] is None or isinstance(dist.owner.op, LawRV))
    origin = (len(outcome),), graph, dist, None, subjects
    return Endpoint("response", outcome, law, latent, timed, not isinstance(law, Labelled), *origin)
