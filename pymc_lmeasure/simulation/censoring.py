"""Censor simulated times as the study's own were censored."""

from __future__ import annotations

import numpy as np

from pymc_lmeasure.data.nonparametric import survival_steps
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import earliest
from pymc_lmeasure.laws.likelihood import Censoring


class _Limits:
    """Censoring times: a censored row keeps its own, and another draws one at or beyond its value.

    They follow the reverse Kaplan-Meier curve, whose remaining mass lies at the largest value.
    """

    def __init__(self, values: np.ndarray, censored: np.ndarray, entry: np.ndarray | None) -> None:
        self._values, self._censored = values, censored
        times, survival = survival_steps(Outcome(values, np.where(censored, values, np.inf), entry))
        self._times, self._survival = np.r_[times, values.max()], survival
        self._at_value = np.r_[1.0, survival][np.searchsorted(times, values)]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        levels = self._at_value * rng.random(len(self._values))
        drawn = self._times[np.searchsorted(-self._survival, -levels, "right")]
        return np.where(self._censored, self._values, np.maximum(drawn, self._values))


class StudyDesign:
    """The rule behind ``censoring="resample"``.

    Right censoring: see ``_Limits``. Left censoring beside exact values: the mirror image.
    Only left- and right-censored rows: each keeps its one inspection. Interval censoring: a
    row keeps the visits that are known, and has further ones at a regular gap drawn from the
    observed widths. Its exact rows stay exact, and its right-censored rows have visits with the
    probability that an event was interval-censored.
    """

    def __init__(self, outcome: Outcome, positive: bool) -> None:
        self._outcome = outcome = outcome.with_ties()
        self._end = outcome.last_seen
        origin = 0.0 if positive else -np.inf
        self._start = np.full(len(outcome), origin) if outcome.entry is None else outcome.entry
        inner = outcome.bracketed & (outcome.left > self._start)
        self._widths = (outcome.right - outcome.left)[inner] if inner.any() else np.empty(0)
        only_left = outcome.bracketed.any() and not inner.any()
        self._inspected_once = only_left and not outcome.exact.any()
        self._upper = self._lower = None
        if outcome.right_censored.any():
            self._upper = _Limits(self._end, outcome.right_censored, outcome.entry)
        if only_left:
            # A value equal to a detection limit would have been censored, so look strictly below.
            below = np.where(outcome.bracketed, self._end, earliest(earliest(self._end)) - 1e-300)
            self._lower = _Limits(-below, outcome.bracketed, None)
        self.kinds = Censoring(
            exact=bool(outcome.exact.any() or not outcome.bracketed.any()),
            right=bool(outcome.right_censored.any() or self._inspected_once),
            bracketed=bool(outcome.bracketed.any()),
        )

    def censor(self, times: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The left and right ends of what would have been seen."""
        if self._inspected_once:
            late = times > self._end
            return np.where(late, self._end, self._start), np.where(late, np.inf, self._end)
        left = right = times
        if len(self._widths):
            left, right = self._between_visits(times, rng)
        if self._lower is not None:
            limit = -self._lower.draw(rng)
            left, right = np.where(times <= limit, self._start, left), np.maximum(right, limit)
        if self._upper is not None:
            limit = self._upper.draw(rng)
            late = times > limit
            left = np.where(late, limit, left)
            right = np.where(late, np.inf, np.minimum(right, limit))
        return left, right

    def _between_visits(
        self, times: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        seen = self._outcome
        share = seen.bracketed.sum() / (~seen.right_censored).sum()
        visited = seen.bracketed | (seen.right_censored & (rng.random(len(seen)) < share))
        gap, late = rng.choice(self._widths, len(seen)), times > self._end
        anchor = np.where(late, self._end, seen.left)
        right = anchor + np.ceil((times - anchor) / gap) * gap
        inside = ~late & (times > seen.left)
        left = np.where(inside, seen.left, np.maximum(right - gap, self._start))
        return np.where(visited, left, times), np.where(
            visited, np.where(inside, self._end, right), times
        )
