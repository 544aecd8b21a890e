"""Uno's concordance of left-out predictions, with each subject's influence on it."""

from __future__ import annotations

import numpy as np

from pymc_lmeasure._graph.jit import compiled
from pymc_lmeasure._progress import progress
from pymc_lmeasure.prediction.accuracy import CensoringWeights, Estimate

_AT_ONCE = 256  # subjects, each against a few thousand: some MB an array
# Leaving a pair out moves it by few places in the order of risk, so only neighbours can swap.
ALL_PAIRS_UP_TO, _NEIGHBOURS = 2500, 1000
_TIED = 1e-12  # of two survival probabilities, as sums over draws leave them


def concordance(
    follow_up: CensoringWeights,
    survival: np.ndarray,
    weights: np.ndarray,
    units: np.ndarray,
    t: float,
    of_states: bool = False,
) -> tuple[Estimate, np.ndarray]:
    """Up to t; and for each subject the share of the others that it outranks in risk.

    ``survival`` to t and leave-one-out ``weights`` are (subject, draw). Both subjects of a pair
    are left out together: left out one by one, an early death would lower its own risk alone, and
    a model with no covariate would score 0 where it deserves one half.

    ``of_states`` gives the AUC at t: only pairs of an event by t and one who outlasts t count.
    """
    count, alone = len(survival), np.vecdot(weights, survival)
    power = 1 if of_states else 2  # those who outlast t share one weight, which cancels
    pair_weights = (follow_up.weights(t) * ~follow_up.outlasts(t)) ** power
    ends = 2 * np.unique(follow_up.time, return_inverse=True)[1] + ~follow_up.event
    ends = 1 * follow_up.outlasts(t) if of_states else ends
    alike = np.unique(survival.mean(axis=1), return_inverse=True)[1]
    places = np.unique(_mean_by(alike, alone), return_inverse=True)[1]
    # As (first or second of a pair, concordant pairs or all of them, subject).
    sums, ranks = _by_order(ends, places, pair_weights)
    order, reach = np.argsort(places), count if count <= ALL_PAIRS_UP_TO else _NEIGHBOURS
    for start in progress(range(0, count, _AT_ONCE), "Ranking", None):
        rows = order[start : start + _AT_ONCE]
        near = order[max(start - reach, 0) : start + _AT_ONCE + reach]
        is_together, theirs = units[rows, None] == units[near], weights[near]
        own = np.where(is_together, alone[rows, None], weights[rows] * survival[rows] @ theirs.T)
        theirs *= survival[near]
        other = np.where(is_together, alone[near], weights[rows] @ theirs.T)
        wins = np.where(np.abs(own - other) <= _TIED * (own + other), 0.5, own < other)
        wins -= (1 + np.sign(places[near] - places[rows, None])) / 2
        ranks[rows] += wins.sum(axis=1) / count
        wins *= pair_weights[rows, None] * (ends[near] > ends[rows, None])
        sums[0, 0, rows] += wins.sum(axis=1)
        sums[1, 0, near] += wins.sum(axis=0)
    concordant, total = sums[0].sum(axis=1)
    first, second = (sums[:, 0] - concordant / total * sums[:, 1]) / total
    influence = first + second + power * follow_up.through_weights(first, t)
    return Estimate(concordant / total, influence), _mean_by(alike, ranks)


def _mean_by(alike: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Or their outcomes would part subjects who have the same covariates."""
    return (np.bincount(alike, values) / np.bincount(alike))[alike]


def _by_order(
    ends: np.ndarray, places: np.ndarray, pair_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sums and the ranks, if ``places`` in the order of survival decided every pair."""
    sums, sizes = np.empty((2, 2, len(ends))), np.bincount(places)
    sides = (-ends, places.max() - places, np.ones(len(ends))), (ends, places, pair_weights)
    for result, (turns, keys, values) in zip(sums, sides):
        _sum_earlier(np.argsort(turns), turns, keys, values, np.zeros(len(sizes) + 1), result)
    sums[0] *= pair_weights
    return sums, 1 - (sizes.cumsum() - sizes / 2)[places] / len(places)


@compiled
def _sum_earlier(
    order: np.ndarray,
    turns: np.ndarray,
    keys: np.ndarray,
    values: np.ndarray,
    tree: np.ndarray,
    result: np.ndarray,
) -> None:
    """The values with earlier turns: those with lower keys (ties by half), and all. By Fenwick."""
    added, total = 0, 0.0
    for i in order:
        while turns[order[added]] < turns[i]:
            node = keys[order[added]] + 1
            while node < len(tree):
                tree[node] += values[order[added]]
                node += node & -node
            added, total = added + 1, total + values[order[added]]
        result[0, i], result[1, i] = 0.0, total
        for node in (keys[i], keys[i] + 1):
            while node > 0:
                result[0, i] += tree[node] / 2
                node -= node & -node
