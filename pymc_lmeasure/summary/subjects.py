"""What scoring a joint model adds: whole subjects to leave out, and a check of its integrals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from pymc_lmeasure._graph import Program
from pymc_lmeasure.laws.joint import Linked
from pymc_lmeasure.reading.custom_hazards import LIKELIHOOD_ERROR
from pymc_lmeasure.reading.joint import JointPart
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw, chunks
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.summary.leave_one_out import LeaveOutStream, LeftOut

_NOTES = {
    "event": "L is given a subject's visits up to time 0. CPO is given all of its visits, and "
    "leaves out its event.",
    "marker": "L predicts each visit from the subject's earlier ones. CPO is that of all of a "
    "subject's visits, and leaves out its event too.",
}

CHECKED_DRAWS = 6
CURVE_ERROR = 1e-3  # in any one probability


class Scored(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def joint_role(self) -> str | None: ...


def joint_notes(variables: Sequence[Scored]) -> list[str]:
    return [f"{x.name!r}: {_NOTES[x.joint_role]}" for x in variables if x.joint_role]


def joint_places(variables: Sequence[Scored]) -> tuple[int | None, int | None]:
    """Where a joint model's marker and event are among some variables, if at all."""
    places = {x.joint_role: i for i, x in enumerate(variables)}
    return places.get("marker"), places.get("event")


def marker_left_out(posterior: Posterior, part: JointPart) -> LeftOut:
    """The whole subject's CPO over the event's.

    Leaving out the marker's term alone would keep the event's, which reads the same visits.
    """
    by_draw = LawsByDraw(posterior.graph, [], [part.marker_terms, part.event_terms])
    count = part.subject_of_row.max() + 1
    streams = [LeaveOutStream(count, posterior.n_draws) for _ in range(2)]
    for chunk in chunks(posterior.n_draws, len(part.subject_of_row)):
        draws = {name: values[chunk] for name, values in posterior.draws.items()}
        shape = chunk.stop - chunk.start, count
        marker, event = (np.broadcast_to(x[:, :count], shape) for x in by_draw(draws)[1])
        streams[0].add(marker + event)
        streams[1].add(event)
    whole, alone = (stream.result() for stream in streams)
    worst = np.fmax(whole.pareto_k, alone.pareto_k)
    return LeftOut(whole.psis - alone.psis, whole.harmonic - alone.harmonic, worst)


def quadrature_doubts(posterior: Posterior, part: JointPart) -> list[str]:
    """Set the integrals beside those with twice the nodes, at a few draws."""
    refine, graph = part.whole.refine, posterior.graph
    gaps = part.event_terms - part.event_terms_at(2 * refine)
    law: Any = replace(part, is_marker=False).law
    names, worst = graph.used_by([gaps]), np.zeros(2)
    program = Program([graph.inputs[name] for name in names], [gaps, *law.parameters])
    times = part.whole.last * np.array([0, 0.1, 0.4, 1])[:, None]
    for draw in posterior.spread_out(CHECKED_DRAWS):
        by_subject, *values = program(*(posterior.values(name)[draw] for name in names))
        errors = np.abs(by_subject).sum(), curve_error(law.with_parameters(values), times)
        worst = np.fmax(worst, errors)
    if worst[0] <= LIKELIHOOD_ERROR and worst[1] <= CURVE_ERROR:
        return []
    return [
        f"the integrals of the JointModel {part.data.event_name!r} are off by {worst[0]:.1g} in "
        f"the log-likelihood and {worst[1]:.1g} in a subject's survival. Build it with "
        f"refine={2 * refine}, and sample again."
    ]


def curve_error(law: Linked, times: np.ndarray) -> float:
    """The most that twice the nodes would change survival, given that to the first time."""
    both = (x.cumhaz(times) for x in (law, replace(law, refine=2 * law.refine)))
    first, second = (np.exp(np.minimum(x[0] - x, 0.0)) for x in both)
    return float(np.abs(first - second).max())
