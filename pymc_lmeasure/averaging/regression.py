"""Cox and exponential regressions on many subsets of one design, fitted side by side.

With its intercepts profiled out, the exponential likelihood is Cox's with one risk set per
stratum and the log exposure as an offset, so the two share all their code.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.risk_sets import risk_sets

_BLOCK_ELEMENTS = 80_000  # (model, coefficient, row) elements at a time, to stay in cache
_TOLERANCE = 1e-10  # twice the log-likelihood that another step would gain
_MAX_STEPS = 100  # a long-tailed covariate can take 40, and a monotone likelihood 30 more
_WIDEST = 18.0  # range of the log risks up to which differences of running sums keep 8 digits


class Estimates(NamedTuple):
    coefficients: np.ndarray
    covariances: np.ndarray
    log_likelihoods: np.ndarray
    last_steps: np.ndarray  # these stay large where the likelihood is monotone
    converged: np.ndarray


class Regression:
    """Rows are held in the order of the risk sets, as (coefficient, row)."""

    def __init__(
        self,
        x: np.ndarray,
        outcome: Outcome,
        strata: np.ndarray,
        weights: np.ndarray,
        offset: np.ndarray,
        family: str,
        ties: str,
    ) -> None:
        self.n_events, self.is_exponential = weights[outcome.exact].sum(), family == "exponential"
        exposure, self._constant = np.ones(len(x)), float((weights * offset)[outcome.exact].sum())
        if self.is_exponential:
            exposure = outcome.exposure
            counts = np.bincount(strata, weights * outcome.exact)
            self._constant += float(xlogy(counts, counts).sum() - counts.sum())
            outcome = Outcome(np.ones(len(x)), np.where(outcome.exact, 1.0, np.inf))
        self._sets = sets = risk_sets(outcome, strata, "breslow" if self.is_exponential else ties)
        self.x, self.offset = np.ascontiguousarray(x[sets.order].T), offset[sets.order]
        with np.errstate(divide="ignore"):
            self._log_base = (offset + np.log(weights * exposure))[sets.order]
        self._base_range = np.ptp(self._log_base[exposure[sets.order] > 0])
        position = np.argsort(sets.order)
        self.events, self.set_of_event = position[sets.events], sets.set_of_event
        self.event_weights = weights[sets.events]
        self._totals = self.event_weights @ x[sets.events]
        # Under Efron's approximation, tied events each get their mean weight.
        tie = np.unique(sets.end, return_inverse=True)[1][sets.set_of_event]
        mean_weights = np.bincount(tie, self.event_weights) / np.bincount(tie)
        self.counts = np.bincount(sets.set_of_event, mean_weights[tie])
        firsts = sets.events[np.unique(sets.set_of_event, return_index=True)[1]]
        self.set_times, self.set_strata = outcome.left[firsts], strata[firsts]
        self._entry_order = None if outcome.entry is None else position[sets.entry_order]
        self._tied, self._others = sets.runs

    def log_at_risk(self, beta: np.ndarray) -> np.ndarray:
        """The log of each set's total risk, as (model, set)."""
        linear = beta @ self.x
        eta, wide = linear + self._log_base, self._is_wide(linear)
        top = eta.max(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            logs = np.log(self._at_risk(np.exp(eta - top))) + top
            if wide.any():
                logs[wide] = self._sets.log_sums(eta[wide].T).T
        return logs

    def _is_wide(self, eta: np.ndarray) -> np.ndarray:
        return np.ptp(eta, axis=1) + self._base_range > _WIDEST

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """Sums over each risk set, along the last axis."""
        running, sets = _running(values), self._sets
        sums = whole = running.take(sets.end, axis=-1)
        if sets.start.any():
            sums = sums - running.take(sets.start, axis=-1)
        if sets.share.any():
            sums = sums - sets.share * (whole - running.take(sets.first_tied, axis=-1))
        if self._entry_order is not None:
            waiting = _running(values[..., self._entry_order])
            sums = sums - (waiting[..., sets.entry_end] - waiting[..., sets.start])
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
        totals = self._totals[None]
        with np.errstate(all="ignore"):
            return self._derivatives(self.x[None], totals, 0 * totals)[2][0]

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
        eta, share = (beta[:, None] @ x)[:, 0], self._sets.share
        wide = np.flatnonzero(self._is_wide(eta))
        eta += self._log_base
        top = eta.max(axis=1, keepdims=True)
        risk = np.exp(eta - top)
        sums, weighted = self._at_risk(risk), x * risk[:, None]
        logs, means = np.log(sums) + top, self._at_risk(weighted) / sums[:, None]
        jumps, first = self.counts / sums, self._tied.first
        running = _running(jumps)
        hazard = running.take(self._others.last, axis=1) - running.take(first, axis=1)
        if share.any():
            running = _running(jumps * share)
            hazard -= running.take(self._tied.last, axis=1) - running.take(first, axis=1)
        weighted *= hazard[:, None]
        for i in wide:
            logs[i], means[i], weighted[i] = self._by_logs(x[i], eta[i])
        value = (beta * totals).sum(axis=1) - logs @ self.counts + self._constant
        information = weighted @ x.swapaxes(1, 2) - means * self.counts @ means.swapaxes(1, 2)
        return value, totals - means @ self.counts, information

    def _by_logs(self, x: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """One model's log sums, means by set, and x times each row's expected events."""
        lowest = x.min(axis=1, keepdims=True) - 1
        logs = self._sets.log_sums(np.vstack([eta, eta + np.log(x - lowest)]).T).T
        hazard = self._sets.log_baseline((np.log(self.counts) - logs[0])[:, None])[:, 0]
        return logs[0], np.exp(logs[1:] - logs[0]) + lowest, x * np.exp(eta + hazard)


def _running(values: np.ndarray) -> np.ndarray:
    """Cumulative sums that start with 0."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums
