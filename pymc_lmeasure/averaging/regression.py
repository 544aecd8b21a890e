"""Cox and exponential regressions on many subsets of one design, fitted side by side.

With its intercepts profiled out, the exponential likelihood is Cox's with one risk set per
stratum and the log exposure as an offset, so the two share all their code.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.risk_sets import risk_sets

_BLOCK_ELEMENTS = 80_000  # (model, coefficient, row) elements at a time, to stay in cache
_TOLERANCE = 1e-10  # twice the log-likelihood that another step would gain
_MAX_STEPS = 60


class Estimates(NamedTuple):
    coefficients: np.ndarray
    covariances: np.ndarray
    log_likelihoods: np.ndarray
    last_steps: np.ndarray  # these stay large where the likelihood is monotone
    converged: np.ndarray


class Regression:
    """Rows are held in the order of the risk sets, as (coefficient, row)."""

    def __init__(
        self, x: np.ndarray, outcome: Outcome, strata: np.ndarray, family: str, ties: str
    ) -> None:
        self.n_events, self.is_exponential = int(outcome.exact.sum()), family == "exponential"
        exposure, self._constant = np.ones(len(x)), 0.0
        if self.is_exponential:
            exposure = outcome.exposure
            counts = np.bincount(strata, outcome.exact)
            self._constant = float(counts @ np.log(np.maximum(counts, 1)) - counts.sum())
            outcome = Outcome(np.ones(len(x)), np.where(outcome.exact, 1.0, np.inf))
        sets = risk_sets(outcome, strata, "breslow" if self.is_exponential else ties)
        self.x, self.exposure = np.ascontiguousarray(x[sets.order].T), exposure[sets.order]
        self.strata = strata[sets.order]
        position = np.argsort(sets.order)
        self.events, self._totals = position[sets.events], x[sets.events].sum(axis=0)
        # Events with the same denominator are counted, not repeated.
        fresh = np.r_[True, (np.diff(sets.end) != 0) | (np.diff(sets.share) != 0)]
        self.set_of_event = fresh.cumsum() - 1
        self.counts = np.bincount(self.set_of_event).astype(float)
        self.set_times, self.set_strata = (a[sets.events[fresh]] for a in (outcome.left, strata))
        self._start, self._tied, self._end, self._share = (
            a[fresh] for a in (sets.start, sets.first_tied, sets.end, sets.share)
        )
        self._entry = None
        if outcome.entry is not None:
            self._entry = position[sets.entry_order], sets.entry_end[fresh]
        # Each row is at risk in a run of the sets, and each event is tied in a shorter one.
        rows = np.arange(len(x))
        self._first = np.searchsorted(self._end, rows, "right")
        self._last = np.searchsorted(self._start, rows, "right")
        if self._entry is not None:
            self._last = np.searchsorted(self._entry[1], np.argsort(self._entry[0]), "right")
            self._last = np.maximum(self._last, self._first)
        self._last_tied = np.maximum(np.searchsorted(self._tied, rows, "right"), self._first)

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        """Sums over each risk set, along the last axis."""
        running = _running(values)
        sums = whole = running.take(self._end, axis=-1)
        if self._start.any():
            sums = sums - running.take(self._start, axis=-1)
        if self._share.any():
            sums = sums - self._share * (whole - running.take(self._tied, axis=-1))
        if self._entry is not None:
            waiting = _running(values[..., self._entry[0]])
            sums = sums - (waiting[..., self._entry[1]] - waiting[..., self._start])
        return sums

    def fit(self, columns: np.ndarray, starts: np.ndarray) -> Estimates:
        """Newton's method for each row of ``columns``, halving steps that lose ground."""
        height = max(_BLOCK_ELEMENTS // (max(columns.shape[1], 1) * self.x.shape[1]), 1)
        with np.errstate(all="ignore"):
            blocks = [
                self._fit_block(columns[i : i + height], starts[i : i + height])
                for i in range(0, len(columns), height)
            ]
        return Estimates(*map(np.concatenate, zip(*blocks)))

    def information_at_zero(self) -> np.ndarray:
        return self._derivatives(self.x[None], self._totals[None], 0 * self._totals[None])[2][0]

    def _fit_block(self, columns: np.ndarray, starts: np.ndarray) -> Estimates:
        count, size = columns.shape
        x, totals, active = self.x[columns], self._totals[columns], np.arange(count)
        accepted, steps = np.zeros((count, size)), starts.copy()
        values, informations = np.full(count, -np.inf), np.tile(np.eye(size), (count, 1, 1))
        converged = np.zeros(count, bool)
        for _ in range(_MAX_STEPS):
            tried = accepted[active] + steps[active]
            value, gradient, information = self._derivatives(x, totals[active], tried)
            good = np.isfinite(value) & (value > values[active] - 1e-7)
            good &= np.isfinite(information).all(axis=(1, 2))
            moved = active[good]
            steps[active[~good]] /= 2
            accepted[moved], values[moved] = tried[good], value[good]
            informations[moved] = information[good] + 1e-13 * np.eye(size)
            steps[moved] = np.linalg.solve(informations[moved], gradient[good][..., None])[..., 0]
            converged[moved] = np.abs((steps[moved] * gradient[good]).sum(axis=1)) < _TOLERANCE
            going = ~converged[active]
            if not going.any():
                break
            if not going.all():
                x, active = x[going], active[going]
        return Estimates(accepted + steps, np.linalg.inv(informations), values, steps, converged)

    def _derivatives(
        self, x: np.ndarray, totals: np.ndarray, beta: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        eta = (beta[:, None] @ x)[:, 0]
        top = eta.max(axis=1, keepdims=True)
        risk = np.exp(eta - top) * self.exposure
        sums, weighted = self.at_risk(risk), x * risk[:, None]
        value = (beta * totals).sum(axis=1) - (np.log(sums) + top) @ self.counts + self._constant
        means = self.at_risk(weighted) * (np.sqrt(self.counts) / sums)[:, None]
        jumps = self.counts / sums
        running = _running(jumps)
        hazard = running.take(self._last, axis=1) - running.take(self._first, axis=1)
        if self._share.any():
            running = _running(jumps * self._share)
            hazard -= running.take(self._last_tied, axis=1) - running.take(self._first, axis=1)
        weighted *= hazard[:, None]
        information = weighted @ x.swapaxes(1, 2) - means @ means.swapaxes(1, 2)
        return value, totals - means @ np.sqrt(self.counts), information


def _running(values: np.ndarray) -> np.ndarray:
    """Cumulative sums that start with 0."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums
