"""Who is at risk at each event, and sums over them that lose no digits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_lmeasure._messages import some_rows
from pymc_lmeasure.data.columns import read_labels
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import tied


@dataclass(frozen=True, eq=False)
class Runs:
    """Each row belongs to the sets from its ``first`` up to its ``last``, out of ``count``.

    Differences of running sums would be quicker, but lose a small sum beside a large one. Here a
    run is cut into blocks whose lengths are powers of 2, so that terms are only ever added.
    """

    first: np.ndarray
    last: np.ndarray
    count: int

    def blocks(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """From the longest to length 1: the length, the rows with such a block, and its start."""
        lengths = self.last - self.first
        for level in reversed(range(max(int(lengths.max()).bit_length(), 1))):
            rows = np.flatnonzero(lengths >> level & 1)
            yield 2**level, rows, self.first[rows] + (lengths[rows] >> level + 1 << level + 1)

    def log_sum_by_set(self, logs: np.ndarray) -> np.ndarray:
        """From (row, ...) to (set, ...)."""
        sums = np.full((self.count, *logs.shape[1:]), -np.inf)
        for length, rows, starts in self.blocks():
            sums[length:] = np.logaddexp(sums[length:], sums[:-length])
            np.logaddexp.at(sums, starts, logs[rows])
        return sums

    def log_sum_by_row(self, logs: np.ndarray) -> np.ndarray:
        """From (set, ...) to (row, ...)."""
        sums, logs = np.full((len(self.first), *logs.shape[1:]), -np.inf), logs.copy()
        for length, rows, starts in reversed(list(self.blocks())):
            sums[rows] = np.logaddexp(sums[rows], logs[starts])
            logs[:-length] = np.logaddexp(logs[:-length], logs[length:])
        return sums


@dataclass(frozen=True, eq=False)
class RiskSets:
    """``order`` sorts rows by stratum, latest time first, with censored rows before tied events.

    Events with the same denominator share a set. The rows at risk in a set are
    ``order[start:end]``, less those that have not entered, ``entry_order[start:entry_end]``. Its
    ties are ``order[first_tied:end]``, and Efron's approximation takes ``share`` of them out.
    """

    order: np.ndarray
    events: np.ndarray
    set_of_event: np.ndarray
    start: np.ndarray
    first_tied: np.ndarray
    end: np.ndarray
    share: np.ndarray
    entry_order: np.ndarray
    entry_end: np.ndarray

    @cached_property
    def runs(self) -> tuple[Runs, Runs]:
        """For the rows in ``order``: the sets in which each is a tied event, then its others."""
        rows, count = np.arange(len(self.order)), len(self.end)
        first = np.searchsorted(self.end, rows, "right")
        entered = np.argsort(self.entry_order)[self.order]
        last = np.maximum(np.searchsorted(self.entry_end, entered, "right"), first)
        last_tied = np.maximum(np.searchsorted(self.first_tied, rows, "right"), first)
        return Runs(first, last_tied, count), Runs(last_tied, last, count)

    def log_sums(self, logs: np.ndarray) -> np.ndarray:
        """From (row in ``order``, column) to (set, column), however far apart the terms are."""
        own, others = (runs.log_sum_by_set(logs) for runs in self.runs)
        return np.logaddexp(own + np.log1p(-self.share)[:, None], others)

    def log_baseline(self, log_jumps: np.ndarray) -> np.ndarray:
        """The other way: from each set's jump to the cumulative hazard that each row has met."""
        (own, others), kept = self.runs, np.log1p(-self.share)[:, None]
        return np.logaddexp(own.log_sum_by_row(log_jumps + kept), others.log_sum_by_row(log_jumps))

    def expected_events(self, log_ratios: np.ndarray) -> np.ndarray:
        """Each row's cumulative hazard under the estimated baseline. Both are (row, draw)."""
        ordered = log_ratios[self.order]
        jumps = np.log(np.bincount(self.set_of_event))[:, None] - self.log_sums(ordered)
        return np.exp(self.log_baseline(jumps) + ordered)[np.argsort(self.order)]


def risk_sets(outcome: Outcome, strata: Any, ties: str) -> RiskSets:
    codes = np.zeros(len(outcome), int) if strata is None else read_labels(strata, "strata")[0]
    if len(codes) != len(outcome):
        raise ValueError(f"strata has {len(codes)} labels for {len(outcome)} rows.")
    if not outcome.exact.any():
        raise ValueError("there are no events, so nothing can be estimated. Check the event flag.")
    entry = np.full(len(outcome), -np.inf) if outcome.entry is None else outcome.entry
    ranks = np.unique(-np.array(tied(outcome.left, entry)), return_inverse=True)[1].reshape(2, -1)
    if (at_entry := outcome.exact & (ranks[0] == ranks[1])).any():
        raise ValueError(f"the event is at the time of entry in {some_rows(at_entry)}.")
    origins = codes * 4 * len(outcome)
    keys, entry_keys = origins + 2 * ranks[0] + outcome.exact, origins + 2 * ranks[1]
    order, entry_order = np.argsort(keys, kind="stable"), np.argsort(entry_keys)
    positions = np.flatnonzero(outcome.exact[order])
    events = order[positions]
    first, end = (np.searchsorted(keys[order], keys[events], side) for side in ("left", "right"))  # type: ignore[call-overload]
    share = (positions - first) / (end - first) * (ties == "efron")
    fresh = np.r_[True, (np.diff(end) != 0) | (np.diff(share) != 0)]
    return RiskSets(
        order,
        events,
        fresh.cumsum() - 1,
        np.searchsorted(keys[order], origins[events[fresh]]),
        first[fresh],
        end[fresh],
        share[fresh],
        entry_order,
        np.searchsorted(entry_keys[entry_order], keys[events[fresh]]),
    )
