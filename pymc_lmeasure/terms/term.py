"""A factor of the posterior, and its plainer kinds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import ClassVar

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_lmeasure.distributions.cox import CoxMark
from pymc_lmeasure.distributions.time_to_event import TimeToEventRV
from pymc_lmeasure.reading.model_graph import ModelGraph, free_ancestors
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.rows import read_rows

PRIOR, HISTORY, DATA = "prior", "history", "data"


@dataclass(frozen=True, eq=False)
class Term:
    """A factor of the posterior besides the priors of its variables. As it is, a bare Potential.

    A kind says what the factor depends on, how to evaluate it, and what its rows are.
    """

    graph: ModelGraph
    variable: Variable  # the model's own
    role: str

    is_bare: ClassVar[bool] = True  # nothing shows whether it is prior or likelihood

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def parents(self) -> list[Variable]:
        return [self.variable]

    @cached_property
    def log_density(self) -> Variable:
        """Detached, and perhaps not yet summed."""
        return self.graph.detach([self.variable])[0]

    @cached_property
    def endpoint(self) -> Endpoint:
        raise ValueError(f"{self.name!r} has no rows. Describe them with response=.")


class Observed(Term):
    """Rows under a law: each alone, joined into subjects, or sharing a frailty."""

    is_bare = False

    @property
    def parents(self) -> list[Variable]:
        return self.variable.owner.inputs

    @cached_property
    def log_density(self) -> Variable:
        if isinstance(self.variable.owner.op, TimeToEventRV) and self.endpoint.has_pass:
            return self.endpoint.observed_log_likelihood(summed=True)
        return self.graph.observed_log_density(self.variable)

    @cached_property
    def endpoint(self) -> Endpoint:
        return read_rows(self.graph, self.name, self.variable, self.graph.data_of(self.variable))


class PartialLikelihood(Term):
    is_bare = False

    @property
    def log_ratios(self) -> Variable:
        return self.graph.detach(self.variable.owner.inputs[1:])[0]

    @cached_property
    def endpoint(self) -> Endpoint:
        raise ValueError(
            f"{self.name!r} is Cox's partial likelihood. It has no baseline hazard, hence no "
            "predictive distribution, no L measure and no CPO. Give the model a baseline: "
            "lm.ProportionalHazards(lm.PiecewiseExponential.dist(hazards, cuts), ...)."
        )


@singledispatch
def kind_of(op: object) -> type[Term] | None:
    """By the operation that makes a model's variable; None for any plain one."""
    return None


kind_of.register(CoxMark, lambda _: PartialLikelihood)


def behind(model: pm.Model, terms: Iterable[Term]) -> list[Variable]:
    """The free variables that some terms depend on."""
    return free_ancestors(model, [x for term in terms for x in term.parents])


def log_densities(terms: Iterable[Term]) -> list[Variable]:
    return [term.log_density for term in terms]
