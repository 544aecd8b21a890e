"""A model read into its terms, which all the other parts ask."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

import pymc_lmeasure.terms.joint  # noqa: F401  (it registers its kind)
from pymc_lmeasure._messages import quoted
from pymc_lmeasure.laws.combinations import Truncated
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.priors import imputed_censored
from pymc_lmeasure.terms.endpoint import Endpoint, with_companions
from pymc_lmeasure.terms.history import History, Normalizer
from pymc_lmeasure.terms.response import Response, described_rows
from pymc_lmeasure.terms.term import DATA, HISTORY, PRIOR, Observed, Term, behind, kind_of


class Terms:
    """``prior_potentials`` names the Potentials that the user says are part of the prior."""

    def __init__(self, graph: ModelGraph, prior_potentials: Collection[str] = ()) -> None:
        self.graph, self.model = graph, graph.model
        names = [potential.name for potential in self.model.potentials]
        for name in set(prior_potentials) - set(names):
            raise ValueError(f"prior_potentials names {name!r}, but the Potentials are {names}.")
        potentials = []
        for x in self.model.potentials:
            kind = kind_of(getattr(x.owner, "op", None)) or Term
            role = PRIOR if x.name in prior_potentials else DATA
            potentials.append(kind(graph, x, HISTORY if kind in (History, Normalizer) else role))
        self.histories = [x for x in potentials if isinstance(x, History)]
        self.normalizers = [x for x in potentials if isinstance(x, Normalizer)]
        self.potentials = [x for x in potentials if x.role == DATA]
        serving = self._serving_histories()
        observed = [
            (kind_of(rv.owner.op) or Observed)(graph, rv, HISTORY if rv in serving else DATA)
            for rv in graph.observed
        ]
        self.all = [*observed, *potentials]
        self.observed = [x for x in observed if x.role == DATA]
        self.data = [*self.observed, *self.potentials]
        self.prior = [x for x in potentials if x.role == PRIOR]
        # What stands before any history is weighed, such as the known part of its covariates.
        self.initial = [*self.prior, *(x for x in observed if x.role == HISTORY)]
        for normalizer in self.normalizers:
            normalizer.check(self.histories, self.initial)

    def _serving_histories(self) -> set[Variable]:
        """The observed variables that a history depends on, and no current data do."""
        past = set(ancestors([x for history in self.histories for x in history.parents]))
        others = [x for rv in self.graph.observed if rv not in past for x in rv.owner.inputs]
        return past - set(ancestors([*others, *(x.variable for x in self.potentials)]))

    def __getitem__(self, name: str) -> Term:
        return next(x for x in self.all if x.name == name)

    @property
    def pooled_prior(self) -> list[Term]:
        """The initial prior times the whole likelihood of the histories."""
        return [*self.initial, *(x.pooled for x in self.histories)]

    @cached_property
    def outcomes(self) -> list[Term]:
        """The observed data, less the known half of a covariate that PyMC imputes."""
        used, named = set(ancestors([x.variable for x in self.all])), self.model.named_vars

        def is_covariate(name: str) -> bool:
            return f"{name}_unobserved" in named and named.get(name) in used

        return [x for x in self.observed if not is_covariate(x.name.removesuffix("_observed"))]

    def scored(self, var_names: Sequence[str] = (), response: Any = None) -> list[Endpoint]:
        if response is None:
            read = [x.endpoint for x in self._named(var_names)]
            return [replace(x, timed=True) if _holds_events_of(x, read) else x for x in read]
        if not isinstance(response, Response):
            raise TypeError(f"response must be an lm.Response, not {type(response).__name__}.")
        if var_names:
            raise ValueError("response= already says what is scored; leave out var_names=.")
        return [described_rows(self.graph, response)]

    def _named(self, var_names: Sequence[str]) -> list[Term]:
        observed = [rv.name for rv in self.graph.observed]
        if not var_names and (known := [x for x in self.potentials if not x.is_bare]):
            return known
        if not (self.observed or (var_names and observed)):
            potentials = quoted(x.name for x in self.potentials) or "none"
            raise ValueError(
                f"there is no observed variable to score (Potentials: {potentials}). If a "
                "Potential holds the likelihood, pass response=lm.Response(dist, time=, event=)."
            )
        names = [x if x in observed else f"{x}_observed" for x in dict.fromkeys(var_names)]
        if not set(names) <= set(observed):
            raise ValueError(f"var_names is {list(var_names)}, but the observed are {observed}.")
        return [self[name] for name in names] or self.outcomes

    def standing_for(self, endpoints: Sequence[Endpoint]) -> list[Term]:
        """A Response stands for all the outcomes, and for the Potentials that may hold some."""
        if endpoints[0].value is None:
            return [*self.outcomes, *self.potentials]
        return [self[x.name] for x in endpoints]

    def besides(self, endpoints: Sequence[Endpoint]) -> list[Term]:
        """What stays as it is when these are left out or refitted."""
        own = self.standing_for(endpoints)
        return [x for x in self.all if x not in own]

    def prior_of_replicates(self, endpoints: Sequence[Endpoint]) -> list[Term]:
        """Of a marker that is not scored, the visits up to time 0 stay, as covariates do."""
        names = {x.name for x in with_companions(endpoints)} - {x.name for x in endpoints}
        kept: list[Any] = [x for x in self.observed if x.name in names and x.endpoint.dependents]
        return [*self.besides(with_companions(endpoints)), *(x.at_start for x in kept)]

    def check_replaceable(self, endpoints: Sequence[Endpoint], advice: str) -> None:
        """Refuse what would not follow simulated data. ``advice`` is for data in a Potential."""
        if latent := imputed_censored(self.model):
            raise ValueError(
                f"the variable {quoted(rv.name for rv in latent)} imputes this study's censored "
                "values, and cannot follow a replicate's. Write the outcome with lm.TimeToEvent."
            )
        replaced = self.standing_for(with_companions(endpoints)) if endpoints else []
        if unknown := [x.name for x in self.potentials if x not in replaced]:
            raise ValueError(
                f"the Potential {quoted(unknown)} may be prior or likelihood, and a replicate must "
                "keep the one and replace the other. If it is a prior, or history that stays as "
                f"it is, name it in prior_potentials=; if it holds data, {advice}."
            )
        parts = {x.source for x in with_companions(endpoints) if x.part}
        users = [x for rv in self.model.basic_RVs for x in rv.owner.inputs if not {rv, x} <= parts]
        used = set(
            ancestors([*users, *(y for x in self.all if x not in replaced for y in x.parents)])
        )
        if fed := [x.name for x in replaced if x.variable in used]:
            raise ValueError(
                f"other variables depend on the scored {quoted(fed)}, so it cannot be replaced "
                "alone. Score only the final response, with var_names=."
            )

    def check_sharing(self) -> None:
        """A history must share a parameter with the current data, where there are any."""
        current = set(behind(self.model, [*self.outcomes, *self.potentials, *self.prior]))
        for history in self.histories:
            own = set(behind(self.model, [history.pooled]))
            if not own or (self.outcomes and not own & current):
                raise ValueError(
                    f"the history {history.name!r} shares no parameter with the current data, so "
                    "nothing is borrowed. Build both from the same variables, and add all the "
                    "current data first."
                )


def _holds_events_of(plain: Endpoint, others: Sequence[Endpoint]) -> bool:
    """Whether an uncensored variable is more rows of some censored one, and not another outcome.

    It is if the two are of one family, and the other has no events or shares a parameter with it.
    Random effects do not count: a marker shares those with the time to an event.
    """

    def parameters(endpoint: Endpoint) -> set[str]:
        return set(plain.graph.used_by(endpoint.law.parameters if endpoint.law else []))

    graph, own = plain.graph, parameters(plain)
    for other in others if not plain.timed and plain.part is None else ():
        if other.timed and plain.law is not None and _family(plain.law) == _family(other.law):
            theirs = parameters(other)
            is_shared = own == theirs or any(graph.inputs[x].ndim == 0 for x in own & theirs)
            if is_shared or not other.outcome.exact.any():
                return True
    return False


def _family(law: Any) -> Any:
    """What the events' law has in common with that of the rows which are censored."""
    if isinstance(law, Truncated):  # as for delayed entry
        return _family(law.base)
    names = (getattr(law, name, None) for name in ("error", "log_time", "name"))
    return type(law), *names, *map(_family, law.parts)
