"""Replicates of a study's data, censored as it was."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_lmeasure.calibration.markers import Markers
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.simulation.censoring import StudyDesign
from pymc_lmeasure.simulation.patients import OneStudy
from pymc_lmeasure.simulation.subjects import Measured
from pymc_lmeasure.summary.analysis import Analysis, ScaledEndpoint


@dataclass(frozen=True, eq=False)
class Replicate:
    """Left and right ends of all the scored values, as modelled and on the scored scale."""

    raw: np.ndarray
    scaled: np.ndarray
    degenerate: bool  # no events, or one value throughout
    markers: Mapping[bytes, Measured]
    first_event: Outcome | None  # of subjects whose marker alone is scored


class CensoredRows:
    """Simulates and censors one scored variable."""

    def __init__(
        self, scaled: ScaledEndpoint, horizon: float, rule: str, others: list[Outcome]
    ) -> None:
        """``others`` are rows of the same outcome, which show how the study was censored."""
        endpoint, seen = scaled.endpoint, scaled.endpoint.outcome
        self.transform, self.size = scaled.transform, len(seen)
        is_confined = rule == "impute" and not seen.exact.all()
        self.after = np.where(seen.exact, 0.0, seen.left) if is_confined else None
        self.rows = None if endpoint.part else OneStudy(endpoint, is_confined)
        # A replicate's visits are in ``markers``, and these hold their places.
        self._as_seen = seen if endpoint.dependents else None
        self._design, whole = None, Outcome.joined([seen, *others])
        self._others = whole.last_seen[len(seen) :]
        if rule == "resample" and not whole.exact.all():
            positive = scaled.law.positive is not False and whole.left.min() >= 0
            self._design = StudyDesign(whole, positive and not scaled.law.discrete)
        kinds = self._design.kinds if self._design else Censoring(True, False, False)
        # The cured must be censored somewhere, even in a study that censored nobody.
        ends = (
            endpoint.timed
            and horizon < np.inf
            and (rule != "resample" or (scaled.law.cure and not kinds.right))
        )
        self._limit = np.maximum(
            horizon if ends else np.inf, -np.inf if seen.entry is None else seen.entry
        )
        self.kinds = Censoring(kinds.exact, bool(kinds.right or ends), kinds.bracketed)

    def __call__(
        self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator, own: Any
    ) -> Outcome:
        """``own`` is what the true model's subjects had, if they have visits."""
        if self._as_seen is not None:
            return self._as_seen
        left = right = times = own.times[0] if self.rows is None else self.rows(parameters, rng)
        if self._design is not None:
            ends = self._design.censor(np.concatenate([times, self._others]), rng)
            left, right = (end[: self.size] for end in ends)
        late = times > self._limit
        return Outcome(np.where(late, self._limit, left), np.where(late, np.inf, right))


class Replicator:
    def __init__(
        self, analysis: Analysis, horizon: float | str | None, rule: str, markers: Markers
    ) -> None:
        timed = [x for x in analysis.endpoints if x.timed]
        # Events that sit apart from the censored rows were at risk of censoring all the same.
        is_apart = any(not x.outcome.exact.any() for x in timed) and any(
            x.outcome.exact.all() for x in timed
        )
        self.sources = []
        for scaled in analysis.scaled_endpoints:
            joins = is_apart and scaled.endpoint.timed
            others = [x.outcome for x in timed if joins and x is not scaled.endpoint]
            self.sources.append(CensoredRows(scaled, scaled.horizon(horizon), rule, others))
        self._markers, self._unscored, self._after = markers, None, None
        for scaled, rows in zip(analysis.scaled_endpoints, self.sources):
            if (event := scaled.endpoint.event) is scaled.endpoint:
                self._after = rows.after
            elif event is not None and not any(x.event is x for x in analysis.endpoints):
                of_event = replace(scaled, endpoint=event, law=event.law)
                self._unscored = CensoredRows(of_event, event.outcome.last_follow_up, rule, [])
                self._after = self._unscored.after

    def check(self, parameters: Mapping[str, np.ndarray]) -> None:
        """Simulate at plausible values, so that a fault is raised and not counted as overflow."""
        self._markers(parameters, np.random.default_rng(0), self._after)
        for source in self.sources:
            with np.errstate(all="ignore"):
                if source.rows is not None:
                    source.rows.check(parameters, source.transform)

    def kinds(self, values: np.ndarray) -> Censoring:
        """The kinds of row that some of the values can be."""
        flags = np.repeat(
            [list(vars(s.kinds).values()) for s in self.sources],
            [s.size for s in self.sources],
            axis=0,
        )
        return Censoring(*map(bool, flags[values].any(axis=0)))

    def __call__(
        self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> Replicate | None:
        """None if the parameters are so extreme that the data overflow."""
        raw, scaled, degenerate = [], [], False
        try:
            with np.errstate(all="ignore"):
                markers = self._markers(parameters, rng, self._after)
                own = markers.get(self._markers.key)
                outcomes = [source(parameters, rng, own) for source in self.sources]
                first_event = self._unscored(parameters, rng, own) if self._unscored else None
        except (ValueError, OverflowError):
            return None
        if not all(np.isfinite(x.values).all() and (x.times > 0).all() for x in markers.values()):
            return None
        for source, outcome in zip(self.sources, outcomes):
            ends = np.array([outcome.left, outcome.right])
            raw.append(ends)
            scaled.append(np.where(np.isinf(ends), ends, source.transform(ends)))
            if np.isnan(scaled[-1]).any() or not np.isfinite(scaled[-1][:, outcome.exact]).all():
                return None
            constant = len(outcome) > 1 and (ends == ends[:, :1]).all()
            degenerate |= bool(constant or outcome.right_censored.all())
        return Replicate(np.hstack(raw), np.hstack(scaled), degenerate, markers, first_event)
