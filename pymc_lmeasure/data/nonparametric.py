"""Kaplan-Meier and Turnbull estimates of a survival function."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import earliest, latest


def survival_steps(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """Times at which the estimate drops, and its value after each."""
    outcome = outcome.with_ties().in_known_order()
    return _turnbull(outcome) if outcome.bracketed.any() else _kaplan_meier(outcome)


def survival_at(outcome: Outcome, times: np.ndarray) -> np.ndarray:
    drops, steps = survival_steps(outcome)
    return np.r_[1.0, steps][np.searchsorted(drops, latest(times), "right")]


def smoothed_hazard(outcome: Outcome, count: int = 60) -> tuple[np.ndarray, np.ndarray]:
    """Events over time at risk, both under a normal kernel, which so needs no mending at the ends.

    It stops where fewer than ten are left. An event in an interval counts at its middle.
    """
    is_event = ~outcome.right_censored
    ends = np.where(is_event, (outcome.left + outcome.last_seen) / 2, outcome.left)
    starts = np.zeros(len(ends)) if outcome.entry is None else outcome.entry
    if is_event.sum() < 5:
        return np.empty(0), np.empty(0)
    first, last = starts.min(), np.sort(ends)[-min(10, len(ends) // 2)]
    times, width = np.linspace(first, last, count), (last - first) / (6 * is_event.sum() ** 0.2)
    after, before = ((x - times[:, None]) / width for x in (ends, starts))
    events = np.exp(-(after[:, is_event] ** 2) / 2).sum(axis=1) / (np.sqrt(2 * np.pi) * width)
    return times, events / (ndtr(after) - ndtr(before)).sum(axis=1)


def number_at_risk(outcome: Outcome, times: np.ndarray) -> np.ndarray:
    """Those who are followed up to each time, and had entered before it."""
    times = earliest(times)
    gone = np.searchsorted(np.sort(outcome.left), times)
    if outcome.entry is None:
        return len(outcome) - gone
    return np.searchsorted(np.sort(outcome.entry), times) - gone


def _kaplan_meier(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    times, deaths = np.unique(outcome.left[outcome.exact], return_counts=True)
    return times, np.cumprod(1 - deaths / np.maximum(number_at_risk(outcome, times), deaths))


def _turnbull(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """Self-consistent masses on the right ends, where rows lost before entry are filled in."""
    times = np.unique(outcome.right)
    end = np.searchsorted(times, outcome.right) + 1
    start = np.where(outcome.exact, end - 1, np.searchsorted(times, outcome.left, "right"))
    entry = np.full(len(outcome), -np.inf) if outcome.entry is None else outcome.entry
    entered, size = np.minimum(np.searchsorted(times, entry, "right"), start), len(times) + 1
    mass = np.full(len(times), 1 / len(times))
    for _ in range(5000):
        cdf = np.r_[0.0, mass.cumsum()]
        seen, unseen = 1 / (cdf[end] - cdf[start]), 1 / (1 - cdf[entered])
        changes = np.bincount(start, seen, size) - np.bincount(end, seen, size)
        changes -= np.bincount(entered, unseen, size)
        updated = mass * np.maximum(changes.cumsum()[:-1] + unseen.sum(), 0) / unseen.sum()
        mass, change = updated, np.abs(updated - mass).max()
        if change < 1e-9:
            break
    finite = np.isfinite(times)
    return times[finite], np.maximum(1 - mass.cumsum(), 0)[finite]
