"""Replicates of a study's data, censored as it was."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.simulation.censoring import StudyDesign
from pymc_lmeasure.simulation.patients import OneStudy
from pymc_lmeasure.summary.analysis import Analysis, ScaledEndpoint


@dataclass(frozen=True, eq=False)
class Replicate:
    """Left and right ends of all the scored values, as modelled and on the scored scale."""

    raw: np.ndarray
    scaled: np.ndarray
    degenerate: bool  # no events, or one value throughout


class CensoredRows:
    """Simulates and censors one scored variable."""

    def __init__(
        self, scaled: ScaledEndpoint, horizon: float, rule: str, others: list[Outcome]
    ) -> None:
        """``others`` are rows of the same outcome, which show how the study was censored."""
        endpoint, seen = scaled.endpoint, scaled.endpoint.outcome
        self.transform, self.size = scaled.transform, len(seen)
        self.rows = OneStudy(endpoint, is_confined=rule == "impute" and not seen.exact.all())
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

    def __call__(self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator) -> Outcome:
        left = right = times = self.rows(parameters, rng)
        if self._design is not None:
            ends = self._design.censor(np.concatenate([times, self._others]), rng)
            left, right = (end[: self.size] for end in ends)
        late = times > self._limit
        return Outcome(np.where(late, self._limit, left), np.where(late, np.inf, right))


class Replicator:
    def __init__(self, analysis: Analysis, horizon: float | str | None, rule: str) -> None:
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

    def check(self, parameters: Mapping[str, np.ndarray]) -> None:
        """Simulate at plausible values, so that a fault is raised and not counted as overflow."""
        for source in self.sources:
            with np.errstate(all="ignore"):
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
        for source in self.sources:
            try:
                with np.errstate(all="ignore"):
                    outcome = source(parameters, rng)
            except (ValueError, OverflowError):
                return None
            ends = np.array([outcome.left, outcome.right])
            raw.append(ends)
            scaled.append(np.where(np.isinf(ends), ends, source.transform(ends)))
            if np.isnan(scaled[-1]).any() or not np.isfinite(scaled[-1][:, outcome.exact]).all():
                return None
            constant = len(outcome) > 1 and (ends == ends[:, :1]).all()
            degenerate |= bool(constant or outcome.right_censored.all())
        return Replicate(np.hstack(raw), np.hstack(scaled), degenerate)
