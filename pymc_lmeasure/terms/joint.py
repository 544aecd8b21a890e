"""The two terms of a ``JointModel``, with laws that never look ahead."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure._graph import Program
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.visits import Visits
from pymc_lmeasure.distributions.joint import (
    VISIT_SUBJECT,
    JointEventRV,
    JointHistory,
    MarkerRV,
    terms_of_events,
    terms_of_markers,
    visit_sums,
)
from pymc_lmeasure.distributions.joint_arguments import FollowUp
from pymc_lmeasure.laws.joint import Joint, Linked
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.marker import at_rows
from pymc_lmeasure.laws.new_effects import TOO_FEW, are_too_few, given_visits
from pymc_lmeasure.moments.row_sums import weighted_sum
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.new_clusters import NewClusters
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.terms.custom_hazards import LIKELIHOOD_ERROR
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.history import History, rows_behind
from pymc_lmeasure.terms.term import Observed, kind_of

CURVE_ERROR = 1e-3  # in any one probability
CURVE_DRAWS = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class _Part(Endpoint):
    """The marker or the event, with the whole model that it belongs to."""

    whole: Joint  # detached
    follow_up: FollowUp

    @property
    def visits(self) -> Visits:  # type: ignore[override]
        return self.follow_up.subjects.visits

    @cached_property
    def companions(self) -> list[Endpoint]:  # type: ignore[override]
        return [x for x in _read_both(self.graph) if x.part != self.part]

    @property
    def event(self) -> Endpoint:  # type: ignore[override]
        return self.dependents[0] if self.dependents else self

    def observed_log_likelihood(self, summed: bool = False) -> Variable:
        """As for any clusters, the terms end with the last subject who has a row."""
        terms = self.subject_terms[: self.subject_of_row.max() + 1]  # type: ignore[index,union-attr]
        return terms.sum() if summed else terms

    def model_logp(self) -> Variable:
        return super().model_logp()[: self.subject_of_row.max() + 1]  # type: ignore[union-attr]

    def doubts(self, posterior: Posterior, marginalize: Sequence[str]) -> list[str]:
        return [*self._coarse_integrals(posterior), *self._few_effects(posterior, marginalize)]

    def _few_effects(self, posterior: Posterior, marginalize: Sequence[str]) -> list[str]:
        if set(marginalize).isdisjoint(self.graph.used_by(self.whole.marker.parameters)):
            return []
        picks, fresh = posterior.spread_out(CURVE_DRAWS), NewClusters(self.graph, marginalize)
        draws = fresh({k: x[picks] for k, x in posterior.draws.items()}, picks[:, None].tolist())
        marker: Any = LawsByDraw(self.graph, [self.whole.marker])(draws)[0][0]
        seen = visit_sums(marker, self.visits)
        return [TOO_FEW] if are_too_few(marker, seen, fresh.REPEATS) else []

    def _coarse_integrals(self, posterior: Posterior) -> list[str]:
        """Set the integrals beside those with twice the nodes, at a few draws."""
        whole, seen = self.whole, self.follow_up.subjects
        usual, finer = (
            terms_of_events(replace(whole, refine=k * whole.refine), seen) for k in (1, 2)
        )
        law: Any = EventRows.law_given(whole, self.visits)
        names, worst = self.graph.used_by([usual]), np.zeros(2)
        program = Program([self.graph.inputs[x] for x in names], [usual - finer, *law.parameters])
        times = whole.last * np.array([0, 0.1, 0.4, 1])[:, None]
        for draw in posterior.spread_out(CURVE_DRAWS):
            by_subject, *values = program(*(posterior.values(name)[draw] for name in names))
            errors = np.abs(by_subject).sum(), curve_error(law.with_parameters(values), times)
            worst = np.fmax(worst, errors)
        if worst[0] <= LIKELIHOOD_ERROR and worst[1] <= CURVE_ERROR:
            return []
        return [
            f"the integrals of the JointModel {self.follow_up.event_name!r} are off by "
            f"{worst[0]:.1g} in the log-likelihood and {worst[1]:.1g} in a subject's survival. "
            f"Build it with refine={2 * whole.refine}, and sample again."
        ]


class MarkerRows(_Part):
    part = "marker"
    note = (
        "L predicts each visit from the subject's earlier ones. CPO is that of all of a subject's "
        "visits, and leaves out its event too."
    )
    clusters = subject_of_row = property(lambda self: self.visits.subjects)  # type: ignore[assignment]
    dependents = property(lambda self: self.companions)  # type: ignore[assignment]

    @staticmethod
    def law_given(whole: Joint, visits: Visits, repeats: int = 1) -> Law:
        """Each visit's, given the earlier ones. ``whole`` is numeric."""
        path = whole.marker.take(slice(None), visits.subjects)
        earlier = path.sums(visits.time, visits.value, visits.before_each)
        return given_visits(path, path, earlier, repeats).next_visit(visits.time, earlier)

    @cached_property
    def subject_terms(self) -> Variable:  # type: ignore[override]
        return terms_of_markers(self.whole.marker, self.visits)


class EventRows(_Part):
    part = "event"
    note = (
        "L is given a subject's visits up to time 0. CPO is given all of its visits, and leaves "
        "out its event."
    )
    needs_horizon = True  # nobody saw the marker after follow-up
    subject_of_row = property(lambda self: np.arange(len(self.outcome)))  # type: ignore[assignment]
    causes = property(lambda self: self.follow_up.causes)  # type: ignore[assignment]

    @property
    def unseen(self) -> EventRows:
        """With the law of the whole model."""
        return replace(self, law=self.whole)

    @property
    def cause_of_row(self) -> np.ndarray | None:  # type: ignore[override]
        """The first subject who had the same cause, so that their names and order do not count."""
        _, firsts, codes = np.unique(self.follow_up.subjects.causes, True, True)
        return firsts[codes] if self.causes else None

    @staticmethod
    def law_given(whole: Joint, visits: Visits, repeats: int = 1) -> Law:
        """Given those up to time 0."""
        seen = visit_sums(whole.marker, visits, used=visits.up_to(0.0))
        return given_visits(whole, whole.marker, seen, repeats).given(seen)

    @cached_property
    def subject_terms(self) -> Variable:  # type: ignore[override]
        return terms_of_events(self.whole, self.follow_up.subjects)


class EarlierSubjects(EventRows):
    """A history, whose one term for each subject is of both its visits and its event."""

    companions = property(lambda self: [])  # type: ignore[assignment]

    def observed_log_likelihood(self, summed: bool = False) -> Variable:
        terms = self.subject_terms + terms_of_markers(self.whole.marker, self.visits)
        return weighted_sum(terms, self.weights) if summed else terms


@rows_behind.register
def _earlier_subjects(op: JointHistory, terms: Variable, history: History) -> Endpoint:
    graph, seen = history.graph, op.details.subjects
    latent, *parameters = graph.detach([terms, *terms.owner.inputs[2:]])
    whole = op.skeleton.with_parameters(parameters)
    rows = history.name, seen.outcome, whole, latent, True, False, seen.ends.shape
    return EarlierSubjects(*rows, graph, terms, None, whole=whole, follow_up=op.details)


@dataclass(frozen=True, eq=False)
class JointTerm(Observed):
    is_at_start: bool = False  # of the marker: only the visits up to time 0

    @cached_property
    def endpoint(self) -> Endpoint:
        return next(x for x in _read_both(self.graph) if x.source is self.variable)

    @property
    def at_start(self) -> JointTerm:
        return replace(self, is_at_start=True)

    @property
    def parents(self) -> list[Variable]:
        node: Any = self.variable.owner
        law = node.op.law(node)
        return law.marker.parameters if isinstance(node.op, MarkerRV) else node.inputs

    @cached_property
    def log_density(self) -> Variable:
        if not self.is_at_start:
            return self.graph.observed_log_density(self.variable)
        part: Any = self.endpoint
        return terms_of_markers(part.whole.marker, part.visits.only(part.visits.up_to(0.0)))


kind_of.register(MarkerRV | JointEventRV, lambda _: JointTerm)


def _read_both(graph: ModelGraph) -> list[_Part]:
    kinds = MarkerRV, JointEventRV
    both = [x for kind in kinds for x in graph.observed if isinstance(x.owner.op, kind)]
    data = both[0].owner.op.details
    visits, values = data.subjects.visits, [graph.data_of(x) for x in both]
    pairs = zip(values, (visits.value, data.subjects.ends))
    if len(both) != 2 or not all(np.array_equal(x.data, y.astype(x.dtype)) for x, y in pairs):
        raise ValueError("a JointModel's data were changed after it was built. Build it anew.")
    law = both[1].owner.op.law(both[1].owner)
    whole = law.with_parameters(graph.detach(law.parameters))
    earlier = whole.marker.sums(visits.time, visits.value, visits.before_each)
    path = at_rows(whole.marker, visits.subjects, len(visits.labels))
    parts = (
        (MarkerRows, Outcome(visits.value, visits.value), path.next_visit(visits.time, earlier)),
        (EventRows, data.subjects.outcome, EventRows.law_given(whole, visits)),
    )
    return [
        kind(
            *(rv.name, outcome, law, graph.distribution_of(rv), kind is EventRows, False),
            *(value.data.shape, graph, rv, value),
            whole=whole,
            follow_up=data,
        )
        for (kind, outcome, law), rv, value in zip(parts, both, values)
    ]


def history_doubts(posterior: Posterior, histories: Sequence[History]) -> list[str]:
    """The same check of the integrals, for an earlier study's."""
    doubts, picks = [], posterior.spread_out(CURVE_DRAWS)
    for history in histories:
        nodes = (x for x in toposort([history.total]) if isinstance(x.op, JointHistory))
        for gaps in (history.graph.detach([x.inputs[1]]) for x in nodes):
            if (
                worst := np.abs(posterior.evaluate(gaps, picks)[0]).sum(1).max()
            ) > LIKELIHOOD_ERROR:
                doubts.append(
                    f"the integrals of the history {history.name!r} are off by {worst:.1g} in the "
                    "log-likelihood. Build it with a higher refine=, and sample again."
                )
    return doubts


def curve_error(law: Linked, times: np.ndarray) -> float:
    """The most that twice the nodes would change survival, given that to the first time."""
    both = (x.cumhaz(times) for x in (law, replace(law, refine=2 * law.refine)))
    first, second = (np.exp(np.minimum(x[0] - x, 0.0)) for x in both)
    return float(np.abs(first - second).max())


def subjects_variable(idata: Fit) -> str | None:
    """The variable with a row for each subject of a ``JointModel``, by what it left in a fit."""
    names = map(str, get_group(idata, "constant_data") or ())
    return next((x.removesuffix(VISIT_SUBJECT) for x in names if x.endswith(VISIT_SUBJECT)), None)


def refuse_without_model(idata: Fit) -> None:
    if (name := subjects_variable(idata)) is not None:
        raise ValueError(
            f"{name!r} is a JointModel, which its draws alone cannot score. Pass the model "
            "(model=, or models= in compare), or run lm.compute_predictive first."
        )
