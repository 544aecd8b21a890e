"""Draw a joint model's subjects: their effects, then their events and their visits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_lmeasure.data.times import latest
from pymc_lmeasure.data.visits import Subjects, Visits
from pymc_lmeasure.distributions.joint import visit_sums
from pymc_lmeasure.laws.joint import Joint
from pymc_lmeasure.laws.law import take
from pymc_lmeasure.laws.likelihood import cumhaz_from_start
from pymc_lmeasure.laws.marker import Effects
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw

_LANES = 20_000  # (study, subject) pairs at once; each takes some kB
_MOST_ROUNDS = 10_000


class Measured(NamedTuple):
    """By study, before any censoring."""

    times: np.ndarray
    causes: np.ndarray
    values: np.ndarray  # at every planned visit
    plan: Visits

    def part(self, studies: np.ndarray) -> Measured:
        return Measured(self.times[studies], self.causes[studies], self.values[studies], self.plan)

    def seen(
        self, study: int, ends: np.ndarray, is_exact: np.ndarray, is_in: Any = True
    ) -> Subjects:
        """Nobody has a visit after their end, or before they are in the study."""
        is_made = self.plan.up_to(np.where(is_in, ends, -np.inf))
        visits = replace(self.plan, value=self.values[study]).only(is_made)
        return Subjects(ends, np.where(is_exact, self.causes[study], -1), visits)


class SubjectDraws:
    """``names`` need a true value. It can be pickled."""

    def __init__(self, event: Any, known: Subjects | None = None) -> None:
        """``event`` has the whole model as its law. The first subjects go on from ``known``."""
        self._by_draw, own = LawsByDraw(event.graph, [event.law]), event.follow_up.subjects
        self.names, planned, count = self._by_draw.names, with_later_visits(own), len(own.ends)
        known = known or Subjects(np.empty(0), np.empty(0, int), own.visits.only(np.arange(0)))
        self._known, extra = (
            replace(known.visits, labels=own.visits.labels),
            count - len(known.ends),
        )
        self._lived = np.pad(known.ends, (0, extra))
        self._causes = np.pad(known.causes, (0, extra), constant_values=-1)
        is_new = ~planned.up_to(np.pad(known.ends, (0, extra), constant_values=-np.inf))
        self._plan = _joined(self._known, planned.only(is_new))

    def __call__(
        self,
        values: Mapping[str, np.ndarray],
        count: int,
        rng: np.random.Generator,
        after: np.ndarray | None = None,
    ) -> Measured:
        """``values`` have a first axis. Each time comes ``after`` one, whatever the effects are."""
        law: Any = self._by_draw({"": np.empty(count), **values})[0][0]
        if not all(np.all(x) for x in law.conditions()):
            raise ValueError("its true values give no distribution, as an sd below 0 would.")
        step = max(_LANES // len(self._lived), 1)
        parts = [
            self._draw(law.take(slice(i, i + step), slice(None)), min(step, count - i), rng, after)
            for i in range(0, count, step)
        ]
        times, causes, measured = map(np.concatenate, zip(*parts))
        return Measured(times, causes, measured, self._plan)

    @np.errstate(all="ignore")
    def _draw(
        self, law: Joint, count: int, rng: np.random.Generator, after: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        u, plan = self._effects(law, count, rng), self._plan
        given, since, by_cause = law.with_effects(u), self._lived if after is None else after, []
        for alone in (replace(given, causes=(x,)) for x in given.causes):
            spent = cumhaz_from_start(alone, since[None]) if since.any() else 0.0
            by_cause.append(alone.inverse(spent + rng.standard_exponential(u.intercept.shape)))
        marker = law.marker.take(slice(None), plan.subjects)
        path = marker.true_value(
            plan.time, Effects(*(take(x, slice(None), plan.subjects) for x in u))
        )
        values = path + marker.sigma * rng.normal(size=path.shape)
        values[:, : len(self._known.time)] = self._known.value
        times, is_closed = np.maximum(np.min(by_cause, axis=0), since), self._causes >= 0
        causes = np.where(is_closed, self._causes, np.argmin(by_cause, axis=0))
        return np.where(is_closed, self._lived, times), causes, values

    def _effects(self, law: Joint, count: int, rng: np.random.Generator) -> Effects:
        """Those of a survivor are kept with the chance that they let it live so long."""
        u = law.marker.effects(visit_sums(law.marker, self._known))
        scores = rng.normal(size=(2, count, len(self._lived)))
        at = np.nonzero(np.broadcast_to((self._lived > 0) & (self._causes < 0), scores[0].shape))
        for _ in range(_MOST_ROUNDS):
            if not len(at[0]):
                return u.at(*scores)
            own = Effects(*(take(x, *at) for x in u)).at(*scores[:, None, *at])
            spent = law.take(*at).with_effects(own).cumhaz(self._lived[None, at[1]])[0]
            is_lost = spent > rng.standard_exponential(len(spent))
            at = at[0][is_lost], at[1][is_lost]
            scores[:, *at] = rng.normal(size=(2, is_lost.sum()))
        raise ValueError("at these true values some subject could hardly have lived so long.")


def up_to_start(subjects: Subjects) -> Subjects:
    """What was known of them at time 0."""
    visits = subjects.visits
    return Subjects(0 * subjects.ends, 0 * subjects.causes - 1, visits.only(visits.up_to(0.0)))


def with_later_visits(subjects: Subjects) -> Visits:
    """From its own end on, a subject goes on with the times of one who was followed longer."""
    ends, _, visits = subjects
    order, rng = np.argsort(ends, kind="stable"), np.random.default_rng(0)
    (places, is_visit), found = visits.by_subject(), [visits]
    who, reached = np.arange(len(ends)), ends
    while (is_short := latest(reached) < ends.max()).any():
        who, reached = who[is_short], reached[is_short]
        donors = order[
            rng.integers(np.searchsorted(ends[order], latest(reached), "right"), len(ends))
        ]
        times = visits.time[places[donors]]
        rows, columns = np.nonzero(is_visit[donors] & (times > latest(reached)[:, None]))
        found.append(Visits(who[rows], times[rows, columns], np.nan + 0.0 * rows, visits.labels))
        reached = ends[donors]
    return _joined(*found)


def _joined(*parts: Visits) -> Visits:
    subjects, time, value = map(
        np.concatenate, zip(*((x.subjects, x.time, x.value) for x in parts))
    )
    return Visits(subjects, time, value, parts[-1].labels)
