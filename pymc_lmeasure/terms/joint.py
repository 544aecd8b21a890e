"""The two terms of a ``JointModel``, with laws that never look ahead."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure._graph import Program
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.visits import Visits
from pymc_lmeasure.distributions.joint import (
    VISIT_SUBJECT,
    FollowUp,
    JointEventRV,
    MarkerRV,
    visit_sums,
)
from pymc_lmeasure.laws.joint import Joint, Linked
from pymc_lmeasure.laws.joint_likelihood import event_terms, marker_terms
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.marker import VisitSums, at_rows
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.terms.custom_hazards import LIKELIHOOD_ERROR
from pymc_lmeasure.terms.endpoint import Endpoint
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
        return self.follow_up.visits

    @cached_property
    def companions(self) -> list[Endpoint]:  # type: ignore[override]
        return [x for x in _read_both(self.graph) if x.part != self.part]

    @cached_property
    def sums(self) -> VisitSums:
        return visit_sums(self.whole.marker, self.visits, self.visits.value)

    def observed_log_likelihood(self, summed: bool = False) -> Variable:
        """As for any clusters, the terms end with the last subject who has a row."""
        terms = self.subject_terms[: self.subject_of_row.max() + 1]  # type: ignore[index,union-attr]
        return terms.sum() if summed else terms

    def model_logp(self) -> Variable:
        return super().model_logp()[: self.subject_of_row.max() + 1]  # type: ignore[union-attr]

    def log_likelihood(self, *_: Any, **__: Any) -> Variable:
        self.check_stands_alone()

    def check_stands_alone(self) -> None:
        raise ValueError(
            f"variable {self.name!r}: it is part of a JointModel, whose subjects cannot be "
            "simulated or reweighted here, since their visits end with their events. It serves "
            "compare (judge by dse and lpml_dse), l_measure, cpo, model_probabilities, predict, "
            "contrast, residuals and plot_survival."
        )

    def doubts(self, posterior: Posterior, marginalize: Sequence[str]) -> list[str]:
        """Set the integrals beside those with twice the nodes, at a few draws."""
        if marginalize:
            raise ValueError(
                "a JointModel's own effects are integrated out already, and others cannot be "
                "drawn anew. Leave out marginalize=."
            )
        whole, seen = self.whole, self.follow_up.outcome
        usual, finer = (event_terms(whole, self.sums, seen, k * whole.refine) for k in (1, 2))
        law: Any = _from_the_start(whole, self.visits)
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

    @cached_property
    def subject_terms(self) -> Variable:  # type: ignore[override]
        return marker_terms(self.whole.marker, self.sums, len(self.follow_up.outcome))


class EventRows(_Part):
    part = "event"
    note = (
        "L is given a subject's visits up to time 0. CPO is given all of its visits, and leaves "
        "out its event."
    )
    needs_horizon = True  # nobody saw the marker after follow-up
    subject_of_row = property(lambda self: np.arange(len(self.outcome)))  # type: ignore[assignment]

    @cached_property
    def subject_terms(self) -> Variable:  # type: ignore[override]
        return event_terms(self.whole, self.sums, self.outcome, self.whole.refine)


class JointTerm(Observed):
    @cached_property
    def endpoint(self) -> Endpoint:
        return next(x for x in _read_both(self.graph) if x.source is self.variable)


kind_of.register(MarkerRV | JointEventRV, lambda _: JointTerm)


def _read_both(graph: ModelGraph) -> list[_Part]:
    kinds = MarkerRV, JointEventRV
    both = [x for kind in kinds for x in graph.observed if isinstance(x.owner.op, kind)]
    data = both[0].owner.op.details
    visits, values = data.visits, [graph.data_of(x) for x in both]
    pairs = zip(values, (visits.value, data.outcome.left))
    if len(both) != 2 or not all(np.array_equal(x.data, y.astype(x.dtype)) for x, y in pairs):
        raise ValueError("a JointModel's data were changed after it was built. Build it anew.")
    law = both[1].owner.op.law(both[1].owner)
    whole = law.with_parameters(graph.detach(law.parameters))
    earlier = whole.marker.sums(visits.time, visits.value, visits.before_each)
    path = at_rows(whole.marker, visits.subjects, len(visits.labels))
    parts = (
        (MarkerRows, Outcome(visits.value, visits.value), path.next_visit(visits.time, earlier)),
        (EventRows, data.outcome, _from_the_start(whole, visits)),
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


def _from_the_start(whole: Joint, visits: Visits) -> Law:
    """The event's law, given the visits up to time 0."""
    return whole.given(visit_sums(whole.marker, visits, visits.value, visits.up_to(0.0)))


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
