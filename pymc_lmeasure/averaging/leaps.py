"""Leaps and bounds: the models whose Wald approximation is near the best."""

from __future__ import annotations

from itertools import count
from typing import NamedTuple

import numpy as np

from pymc_lmeasure._progress import progress
from pymc_lmeasure.averaging.space import Space

_BLOCK = 512  # nodes expanded in one NumPy call; few, so that the bound tightens early
# limits of patience and of memory: each candidate is fitted afterwards
_MAX_NODES, _MAX_CANDIDATES = 20_000_000, 200_000


class _Nodes(NamedTuple):
    """Partial choices, with the undecided coefficients given that the dropped ones are 0."""

    kept: np.ndarray
    costs: np.ndarray
    bounds: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def take(self, rows: np.ndarray) -> _Nodes:
        return _Nodes(*(values[rows] for values in self))


def candidates(space: Space, slack: float, progressbar: bool | None) -> np.ndarray:
    """Every model whose approximate cost is within ``slack`` of the least."""
    owners = space.term_of[space.columns]
    strength = space.full**2 / np.diag(space.covariance)
    order = sorted(space.free, key=lambda term: -strength[owners == term].sum())
    columns = np.concatenate([np.flatnonzero(owners == term) for term in order])
    widths, penalties = np.bincount(space.term_of)[order], space.penalties[order]
    covariance = space.covariance[np.ix_(columns, columns)]
    root = np.zeros((1, 0), bool), np.zeros(1), np.zeros(1), space.full[None, columns]
    stack, leaves = [_Nodes(*root, covariance[None])], []
    best, visited, found = np.inf, 0, 0
    for _ in progress(count(), "Bounding", progressbar and None):  # its length is not known
        if not stack:
            break
        nodes = stack.pop()
        nodes = nodes.take(nodes.bounds <= best + slack)
        depth, visited = nodes.kept.shape[1], visited + len(nodes.costs)
        if visited > _MAX_NODES or found > _MAX_CANDIDATES:
            raise ValueError(
                "too many models are about equally good for leaps and bounds. Use search='mc3', "
                "or a smaller window_ratio."
            )
        if len(nodes.costs) and depth == len(order):
            best, found = min(best, nodes.costs.min()), found + len(nodes.costs)
            leaves.append((nodes.kept, nodes.costs))
        elif len(nodes.costs):
            children = _branch(nodes, widths[depth:], penalties[depth:])
            ranked = np.argsort(children.bounds)
            stack += [children.take(rows) for rows in (ranked[_BLOCK:], ranked[:_BLOCK])]
    kept, costs = map(np.concatenate, zip(*leaves))
    return space.models(kept[costs <= best + slack][:, np.argsort(order)])


def _branch(nodes: _Nodes, widths: np.ndarray, penalties: np.ndarray) -> _Nodes:
    """Keep and drop the first undecided term."""
    own, rest = slice(widths[0]), slice(widths[0], None)
    inverse = np.linalg.inv(nodes.covariances[:, own, own])
    pull = (inverse @ nodes.means[:, own, None])[..., 0]
    cross, left = nodes.covariances[:, rest, own], nodes.covariances[:, rest, rest]
    means = np.concatenate([nodes.means[:, rest]] * 2)
    means[len(pull) :] -= (cross @ pull[..., None])[..., 0]
    covariances = np.concatenate([left, left - cross @ inverse @ cross.swapaxes(1, 2)])
    wald = (pull * nodes.means[:, own]).sum(axis=1)
    costs = np.r_[nodes.costs + penalties[0], nodes.costs + wald]
    kept = np.column_stack([np.vstack([nodes.kept] * 2), np.repeat([True, False], len(pull))])
    bounds = costs + _least_still_to_pay(means, covariances, widths[1:], penalties[1:])
    return _Nodes(kept, costs, bounds, means, covariances)


def _least_still_to_pay(
    means: np.ndarray, covariances: np.ndarray, widths: np.ndarray, penalties: np.ndarray
) -> np.ndarray | float:
    """Dropping some terms costs at least as much as dropping the strongest of them alone."""
    if not len(widths):
        return 0.0
    squares = means**2 / np.diagonal(covariances, 0, 1, 2)
    strength = np.maximum.reduceat(squares, widths.cumsum() - widths, axis=1)
    ranked = np.argsort(-strength, axis=1)
    paid = np.pad(np.maximum(penalties, 0)[ranked].cumsum(axis=1), [(0, 0), (1, 0)])
    paid[:, :-1] += np.take_along_axis(strength, ranked, axis=1)
    return paid.min(axis=1) + np.minimum(penalties, 0).sum()
