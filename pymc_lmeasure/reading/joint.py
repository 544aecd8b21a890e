"""The two variables of a ``JointModel``, as laws that never look ahead."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.distributions.joint import (
    VISIT_SUBJECT,
    FollowUp,
    JointEventRV,
    MarkerRV,
    visit_sums,
)
from pymc_lmeasure.laws.joint import Joint
from pymc_lmeasure.laws.joint_likelihood import event_terms, marker_terms
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.marker import VisitSums, at_rows
from pymc_lmeasure.reading.model_graph import ModelGraph

NOT_FOR_JOINT = (
    "it is part of a JointModel, whose subjects cannot be simulated or reweighted here, since "
    "their visits end with their events. It serves compare (judge by dse and lpml_dse), "
    "l_measure, cpo, predict, contrast, residuals and plot_survival."
)


@dataclass(frozen=True, eq=False)
class JointPart:
    """The marker or the event, with the whole model that it belongs to."""

    is_marker: bool
    whole: Joint  # detached
    data: FollowUp

    @classmethod
    def of(cls, graph: ModelGraph, rv: Variable) -> JointPart | None:
        if not isinstance(rv.owner.op, MarkerRV | JointEventRV):
            return None
        both, data = joint_variables(graph.model), rv.owner.op.details
        pairs = zip(both, (data.visits.value, data.outcome.left))
        if len(both) != 2 or not all(np.array_equal(graph.data_of(x).data, y) for x, y in pairs):
            raise ValueError("a JointModel's data were changed after it was built. Build it anew.")
        law = both[1].owner.op.law(both[1].owner)
        whole = law.with_parameters(graph.detach(law.parameters))
        return cls(isinstance(rv.owner.op, MarkerRV), whole, data)

    @property
    def outcome(self) -> Outcome:
        values = self.data.visits.value
        return Outcome(values, values) if self.is_marker else self.data.outcome

    @property
    def subject_of_row(self) -> np.ndarray:
        return self.data.visits.subjects if self.is_marker else np.arange(len(self.data.outcome))

    @property
    def law(self) -> Law:
        """Each visit given the earlier ones, or the event given those up to time 0."""
        marker, visits = self.whole.marker, self.data.visits
        if not self.is_marker:
            return self.whole.given(visit_sums(marker, visits, visits.value, visits.up_to(0.0)))
        earlier = marker.sums(visits.time, visits.value, visits.before_each)
        return at_rows(marker, visits.subjects, len(visits.labels)).next_visit(visits.time, earlier)

    @cached_property
    def marker_terms(self) -> Variable:
        return marker_terms(self.whole.marker, self._sums, len(self.data.outcome))

    @cached_property
    def event_terms(self) -> Variable:
        return self.event_terms_at(self.whole.refine)

    def event_terms_at(self, refine: int) -> Variable:
        return event_terms(self.whole, self._sums, self.data.outcome, refine)

    @cached_property
    def _sums(self) -> VisitSums:
        return visit_sums(self.whole.marker, self.data.visits, self.data.visits.value)

    @property
    def terms(self) -> Variable:
        """As for any clusters, the marker's end with the last subject who has a row."""
        if self.is_marker:
            return self.marker_terms[: self.subject_of_row.max() + 1]
        return self.event_terms


def joint_variables(model: pm.Model) -> list[Variable]:
    """The marker, then the event."""
    kinds = MarkerRV, JointEventRV
    return [x for kind in kinds for x in model.observed_RVs if isinstance(x.owner.op, kind)]


def joint_event_in(idata: Fit) -> str | None:
    """The name of a ``JointModel``, from what it left in a fit."""
    names = map(str, get_group(idata, "constant_data") or ())
    return next((x.removesuffix(VISIT_SUBJECT) for x in names if x.endswith(VISIT_SUBJECT)), None)


def refuse_without_model(idata: Fit) -> None:
    if (name := joint_event_in(idata)) is not None:
        raise ValueError(
            f"{name!r} is a JointModel, which its draws alone cannot score. Pass the model "
            "(model=, or models= in compare), or run lm.compute_predictive first."
        )
