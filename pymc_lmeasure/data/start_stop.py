"""Start-stop rows, gathered into one lifetime for each subject."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lmeasure._messages import some_labels
from pymc_lmeasure.data.columns import read_labels
from pymc_lmeasure.data.outcomes import Outcome

_CHAINED_SHARE, _CHAINED_ROWS = 0.1, 5  # tied ages at entry seldom reach these by chance
FOR_RECURRENT_EVENTS = (
    "For recurrent events, keep entry= and sample an effect for each subject in "
    "ProportionalHazards; or give a shared frailty the gap times, time - entry, with no entry="
)


@dataclass(frozen=True, eq=False)
class StartStop:
    """Arrays are (subject, step). A subject with fewer rows has empty steps in front."""

    rows: np.ndarray
    starts: np.ndarray  # from when each row's covariates hold; the first ones hold from 0
    labels: np.ndarray  # in order of first appearance
    subject_of_row: np.ndarray


def read_start_stop(outcome: Outcome, subject: Any) -> tuple[StartStop, Outcome]:
    """And the outcome with one row for each subject."""
    if outcome.entry is None:
        raise ValueError("subject= joins start-stop rows, so it needs each row's start as entry=.")
    codes, labels = read_labels(subject, "subject")
    if len(codes) != len(outcome):
        raise ValueError(f"subject has {len(codes)} labels for {len(outcome)} rows.")
    appearance = np.argsort(np.unique(codes, return_index=True)[1])
    codes, labels = np.argsort(appearance)[codes], labels[appearance]
    even = outcome.with_ties()
    order = np.lexsort([even.right, even.left, even.entry, codes])  # type: ignore[arg-type]
    _check_consecutive(even[order], labels[codes[order]])
    counts = np.bincount(codes)
    steps = np.arange(counts.max()) - (counts.max() - counts)[:, None]
    rows = order[(counts.cumsum() - counts)[:, None] + np.maximum(steps, 0)]
    starts, entry = np.where(steps > 0, outcome.entry[rows], 0.0), outcome.entry[rows[:, 0]]
    last = outcome[rows[:, -1]]
    joined = Outcome(last.left, last.right, entry if entry.any() else None)
    return StartStop(rows, starts, labels, codes), joined


def _check_consecutive(rows: Outcome, labels: np.ndarray) -> None:
    assert rows.entry is not None
    gaps = rows.entry[1:] - rows.left[:-1]
    faults = {
        "rows that overlap. Each must start (entry=) where the one before it stops": gaps < 0,
        "a gap between rows, in which the covariates are unknown. Add a row for it": gaps > 0,
        "an event before the last row. Leave subject= out. "
        + FOR_RECURRENT_EVENTS: ~rows.right_censored[:-1],
    }
    for fault, found in faults.items():
        names = list(dict.fromkeys(labels[1:][found & (labels[1:] == labels[:-1])].tolist()))
        if names:
            raise ValueError(f"subject {some_labels(names)} has {fault}.")


def are_chained_in_clusters(outcome: Outcome, clusters: np.ndarray) -> bool:
    """Whether a cluster's rows follow each other: end to end, or from 0 with spells between."""
    if (outcome := outcome.with_ties()).entry is None:
        return False
    order = np.lexsort([outcome.left, outcome.entry, clusters])
    gaps = (outcome.entry[order][1:] - outcome.last_seen[order][:-1])[np.diff(clusters[order]) == 0]
    starters = clusters[outcome.entry <= 0]
    if 2 * len(np.unique(starters)) > len(np.unique(clusters)) and (gaps >= 0).all():
        return len(gaps) >= _CHAINED_ROWS
    return bool((gaps == 0).sum() >= max(_CHAINED_ROWS, len(gaps) / 2))


def looks_like_start_stop(outcome: Outcome) -> bool:
    """Whether rows enter just as censored ones leave: all the late ones, or many neighbours."""
    if outcome.entry is None or (outcome := outcome.with_ties()).entry is None:
        return False
    stops = np.where(outcome.right_censored, outcome.left, np.nan)
    if (outcome.entry[1:] == stops[:-1]).sum() >= max(_CHAINED_ROWS, _CHAINED_SHARE * len(outcome)):
        return True
    late, counts = np.unique(outcome.entry[outcome.entry > outcome.entry.min()], return_counts=True)
    stops = np.sort(stops)
    leaving = np.searchsorted(stops, late, "right") - np.searchsorted(stops, late)
    return bool(counts.sum() >= _CHAINED_ROWS and (leaving >= counts).all())
