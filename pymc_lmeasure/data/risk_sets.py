"""Who is at risk at each event, as positions in running sums."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lmeasure._messages import some_rows
from pymc_lmeasure.data.columns import read_labels
from pymc_lmeasure.data.outcomes import Outcome


@dataclass(frozen=True, eq=False)
class RiskSets:
    """``order`` sorts rows by stratum, latest time first, with censored rows before tied events.

    For each of ``events``, the rows at risk are ``order[start:end]``, less those that have not
    entered, ``entry_order[start:entry_end]``. Its ties are ``order[first_tied:end]``, and Efron's
    approximation takes ``share`` of them out.
    """

    order: np.ndarray
    events: np.ndarray
    start: np.ndarray
    first_tied: np.ndarray
    end: np.ndarray
    share: np.ndarray
    entry_order: np.ndarray
    entry_end: np.ndarray
    strata: np.ndarray


def risk_sets(outcome: Outcome, strata: Any, ties: str) -> RiskSets:
    codes = np.zeros(len(outcome), int) if strata is None else read_labels(strata, "strata")[0]
    if len(codes) != len(outcome):
        raise ValueError(f"strata has {len(codes)} labels for {len(outcome)} rows.")
    if not outcome.exact.any():
        raise ValueError("there are no events, so nothing can be estimated. Check the event flag.")
    entry = np.full(len(outcome), -np.inf) if outcome.entry is None else outcome.entry
    if (at_entry := outcome.exact & (entry == outcome.left)).any():
        raise ValueError(f"the event is at the time of entry in {some_rows(at_entry)}.")
    ranks = np.unique(-np.r_[outcome.left, entry], return_inverse=True)[1].reshape(2, -1)
    origins = codes * 4 * len(outcome)
    keys, entry_keys = origins + 2 * ranks[0] + outcome.exact, origins + 2 * ranks[1]
    order, entry_order = np.argsort(keys, kind="stable"), np.argsort(entry_keys)
    positions = np.flatnonzero(outcome.exact[order])
    events = order[positions]
    first, end = (np.searchsorted(keys[order], keys[events], side) for side in ("left", "right"))  # type: ignore[call-overload]
    return RiskSets(
        order,
        events,
        np.searchsorted(keys[order], origins[events]),
        first,
        end,
        (positions - first) / (end - first) * (ties == "efron"),
        entry_order,
        np.searchsorted(entry_keys[entry_order], keys[events]),
        codes,
    )
