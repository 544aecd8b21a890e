"""The rows of a term: their data, units, weights and law."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import unchecked
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.start_stop import StartStop
from pymc_lmeasure.data.visits import Visits
from pymc_lmeasure.distributions.as_law import law_of, split_censoring
from pymc_lmeasure.distributions.graph_law import GraphLaw
from pymc_lmeasure.distributions.time_to_event import TimeToEventRV
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.combinations import Truncated
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.moments.likelihood import fast_log_likelihood, has_likelihood_pass
from pymc_lmeasure.moments.row_sums import weighted_sum
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Endpoint:
    """One observed variable or history, detached from its model and flattened to rows."""

    name: str
    outcome: Outcome
    law: Law | None  # None where only simulation can tell its moments
    latent: Variable  # the uncensored random variable
    timed: bool  # event times, to which a horizon applies
    by_law: bool  # the likelihood follows from the law, else from PyMC's logp of ``latent``
    shape: tuple[int, ...]
    graph: ModelGraph
    source: Variable  # the random variable as the model has it
    value: Variable | None  # as PyMC observes it; None if only a Response describes it
    subjects: StartStop | None = None  # the start-stop rows behind the outcome's
    weights: np.ndarray | None = None  # by unit

    # A kind whose variables each hold a part of the same subjects sets these.
    part: ClassVar[str | None] = None
    subject_of_row: ClassVar[np.ndarray | None] = None
    subject_terms: ClassVar[Variable | None] = None  # the log-likelihood of every subject
    companions: ClassVar[Sequence[Endpoint]] = ()  # the other parts
    dependents: ClassVar[Sequence[Endpoint]] = ()  # those of them that are given its values
    visits: ClassVar[Visits | None] = None  # which a prediction may be given
    event: ClassVar[Any] = None  # the part that ends the visits, with the law of the ``whole``
    causes: ClassVar[Sequence[str]] = ()  # that compete within it
    cause_of_row: ClassVar[np.ndarray | None] = None

    @property
    def clusters(self) -> np.ndarray | None:
        return getattr(self.law, "codes", None)

    @property
    def cluster_labels(self) -> list[Any] | None:
        """As numbers or text, which can be stored."""
        if (labels := getattr(self.law, "labels", None)) is None:
            return None
        return (labels if labels.dtype.kind in "iuf" else labels.astype(str)).tolist()

    @property
    def needs_horizon(self) -> bool:
        return self.law is not None and self.law.cure

    @property
    def n_rows(self) -> int:
        """A row is one value, or all the counts of a multinomial, or a pair of categories."""
        return len(self.outcome) // getattr(self.law, "width", 1)

    @property
    def is_by_our_formulas(self) -> bool:
        return self.by_law and _is_ours(self.law)

    @cached_property
    def has_pass(self) -> bool:
        return self.law is not None and has_likelihood_pass(self.law)

    @property
    def note(self) -> str | None:
        """How to read its scores."""
        if self.clusters is None:
            return None
        return "L is for a new cluster; CPO leaves out whole clusters."

    def unit_of_row(self, n_terms: int) -> np.ndarray:
        """Which of the likelihood's terms each row is in."""
        if self.clusters is not None:
            return self.clusters
        return np.arange(self.n_rows) // (self.n_rows // n_terms)

    def log_likelihood(
        self, left: Variable, right: Variable, kinds: Censoring, summed: bool = False
    ) -> Variable:
        """By unit, or the weighted sum, for any outcome on these rows."""
        if self.by_law and self.law is not None:
            entry = None if self.outcome.entry is None else as_float(self.outcome.entry)
            return fast_log_likelihood(self.law, left, right, entry, kinds, summed, self.weights)
        value = left.reshape(self.shape).astype(self.latent.dtype)
        terms = self.graph.log_density(self.latent, value)
        return weighted_sum(terms, self.weights) if summed else terms.ravel()

    def observed_log_likelihood(self, summed: bool = False) -> Variable:
        if self.by_law and self.value is not None and not _is_ours(self.law):
            terms = self.graph.log_density(self.source, self.value)  # a far smaller graph
            return weighted_sum(terms, self.weights) if summed else terms.ravel()
        ends = as_float(self.outcome.left), as_float(self.outcome.right)
        return self.log_likelihood(*ends, Censoring.of(self.outcome), summed)

    def model_logp(self) -> Variable:
        """PyMC's own, which shares none of our shortcuts."""
        rv = self.graph.distribution_of(self.source)
        return self.graph.detach([pm.logp(rv, self.value, warn_rvs=False)])[0]

    def law_by_row(self) -> Law:
        """In terms of the model's own variables and data, with start-stop rows left apart."""
        if isinstance(op := self.source.owner.op, TimeToEventRV):
            return op.law_by_row(self.source.owner).map(lambda x, _: unchecked(x))
        law = law_of(split_censoring(self.source)[0]).map(lambda x, _: unchecked(x))
        return (
            law.base if isinstance(law, Truncated) and not isinstance(self.law, Truncated) else law
        )

    def doubts(self, posterior: Posterior, marginalize: Sequence[str]) -> list[str]:
        """About its likelihood at these draws."""
        return []


def with_companions(endpoints: Sequence[Endpoint]) -> list[Endpoint]:
    """A subject is drawn anew, or left out, with all its parts."""
    return list({y.name: y for x in endpoints for y in (*x.companions, x)}.values())


def event_among(endpoints: Sequence[Endpoint]) -> Any:
    """The event of the subjects that some of these are parts of, or None."""
    return next((x.event for x in endpoints if x.event is not None), None)


def _is_ours(law: Law | None) -> bool:
    return law is not None and not isinstance(law, GraphLaw) and all(map(_is_ours, law.parts))
