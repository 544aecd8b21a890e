"""Coordinates in which a funnel or a banana is nearly a standard normal.

Given one parameter, such as the scale of a random walk, the others are often close to normal. So
their mode and covariance are found along that parameter (as in Rue, Martino and Chopin 2009), and
interpolated. It is only a change of variables: the draws are still weighted and checked.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

from pymc_lmeasure._graph.jit import compiled
from pymc_lmeasure.refit.mode import Modes, find_modes
from pymc_lmeasure.terms.density import Data, Density, pick

_STEPS = 0.8 * 1.2 ** np.arange(8)  # outwards from the mode, in its standard deviations
_DEPTH = 7.0  # of the log marginal, past which no further node is needed
_CLOSE_ENOUGH = 1.5  # for Newton's last step to a node's mode, squared and in standard deviations
_LEAST_GAP = 0.25  # between two nodes' normal scores, so that the far tails get their draws


class _Given:
    """The density of the others. Its data end with the order of the parameters, and the first."""

    def __init__(self, density: Density) -> None:
        self._density, self.size = density, density.size - 1

    def log(self, points: np.ndarray, data: Data) -> np.ndarray:
        return self._density.log(self._whole(points, *data[-2:]), data[:-2])

    def gradient(self, points: np.ndarray, data: Data) -> np.ndarray:
        slopes = self._density.gradient(self._whole(points, *data[-2:]), data[:-2])
        return np.take_along_axis(slopes, data[-2][:, None, 1:], axis=2)

    def _whole(self, points: np.ndarray, order: np.ndarray, first: np.ndarray) -> np.ndarray:
        whole = np.dstack([first[:, None].repeat(points.shape[1], axis=1), points])
        return np.take_along_axis(whole, np.argsort(order)[:, None], axis=2)


class Straightened:
    """The density in the new coordinates. Its data end with what ``along`` gives."""

    def __init__(self, density: Density) -> None:
        self._density, self.size = density, density.size

    def log(self, points: np.ndarray, data: Data) -> np.ndarray:
        original, log_jacobian = _mapped(data[-5:], points)
        return self._density.log(original, data[:-5]) + log_jacobian

    def along(self, modes: Modes, data: Data, rank: int) -> Data:
        """The order of the parameters, and by node: normal score, first value, mode and factor."""
        given: Any = _Given(self._density)
        order = _bending_first(self._density, modes, data, rank)
        count, rows, middle = len(order), np.arange(len(order)), len(_STEPS)
        point = np.take_along_axis(modes.points, order, axis=1)
        covariance = modes.covariances[rows[:, None, None], order[:, :, None], order[:, None]]
        offsets = np.r_[-_STEPS.cumsum()[::-1], 0, _STEPS.cumsum()]
        firsts = point[:, :1] + np.sqrt(covariance[:, :1, 0]) * offsets
        centers = point[:, None, 1:].repeat(len(offsets), axis=1)
        factors = np.linalg.cholesky(covariance)[:, None, 1:, 1:].repeat(len(offsets), axis=1)
        logs = np.full(firsts.shape, -np.inf)

        def note(at: tuple[np.ndarray, np.ndarray], own: Data) -> None:
            volume = np.log(np.diagonal(factors[at], axis1=1, axis2=2)).sum(axis=1)
            logs[at] = given.log(centers[at][:, None], own)[:, 0] + volume

        note((rows, np.full(count, middle)), (*data, order, point[:, 0]))
        problems, sides = np.tile(rows, 2), np.repeat([-1, 1], count)
        for step in range(1, middle + 1):
            at, before = ((problems, middle + sides * k) for k in (step, step - 1))
            own = *pick(data, problems), order[problems], firsts[at]
            drift = centers[before] - centers[problems, middle + sides * max(step - 2, 0)]
            found = find_modes(given, centers[before] + drift, own, _CLOSE_ENOUGH)
            kept = found.found[:, None]
            centers[at] = np.where(kept, found.points, centers[before])
            factors[at] = np.where(
                kept[:, None], np.linalg.cholesky(found.covariances), factors[before]
            )
            note(at, own)
            for later in range(step + 1, middle + 1):
                beyond = problems, middle + sides * later
                centers[beyond], factors[beyond] = centers[at], factors[at]
            is_going = logs[at] > logs[problems].max(axis=1) - _DEPTH
            if not len(problems := problems[is_going]):
                break
            sides = sides[is_going]
        return order, _normal_scores(firsts, logs), firsts, centers, factors


def to_original(nodes: Data, points: np.ndarray) -> np.ndarray:
    """Of one problem."""
    return _mapped(nodes, points[None])[0][0]


def _mapped(nodes: Data, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    result, jacobian = np.empty(points.shape), np.empty(points.shape[:2])
    _interpolate(points, *nodes, result, jacobian)
    return result, np.log(jacobian)


def _bending_first(density: Density, modes: Modes, data: Data, rank: int) -> np.ndarray:
    """The parameters' order, led by the one of that rank in how much it changes the curvature."""
    axes = np.linalg.cholesky(modes.covariances).mT
    around = modes.points[:, None] + np.concatenate([axes, -axes], axis=1) / 2
    up, down = np.split(np.nan_to_num(density.gradient(around, data), posinf=0, neginf=0), 2, 1)
    sds = np.sqrt(np.diagonal(modes.covariances, axis1=1, axis2=2))
    changes = ((up + down) @ modes.covariances / sds[:, None]) ** 2
    first = np.argsort(-np.minimum(changes, 1e100).sum(axis=1))[:, rank % density.size]
    return np.argsort(np.arange(density.size) != first[:, None], axis=1, kind="stable")


def _normal_scores(values: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Under a density whose log is linear between the nodes."""
    logs = np.maximum(logs - logs.max(axis=1, keepdims=True), -2 * _DEPTH)
    rises = np.diff(logs) + 1e-9
    masses = np.diff(values) * np.exp(logs[:, :-1]) * np.expm1(rises) / rises
    masses = np.column_stack([masses[:, 0], masses, masses[:, -1]])
    exact = ndtri(masses.cumsum(axis=1)[:, :-1] / masses.sum(axis=1, keepdims=True))
    scores = np.maximum(np.diff(exact, prepend=0), _LEAST_GAP).cumsum(axis=1)
    peaks = np.arange(len(logs)), logs.argmax(axis=1)
    return scores + (exact - scores)[peaks][:, None]


@compiled
def _interpolate(
    points: np.ndarray,
    order: np.ndarray,
    scores: np.ndarray,
    firsts: np.ndarray,
    centers: np.ndarray,
    factors: np.ndarray,
    result: np.ndarray,
    jacobian: np.ndarray,
) -> None:
    for p in range(len(points)):
        for i in range(points.shape[1]):
            u, j = points[p, i], 0
            for node in range(1, scores.shape[1] - 1):
                j += scores[p, node] < u[0]
            gap, width = scores[p, j + 1] - scores[p, j], firsts[p, j + 1] - firsts[p, j]
            share, volume = (u[0] - scores[p, j]) / gap, width / gap
            result[p, i, order[p, 0]] = firsts[p, j] + share * width
            share, low, high = min(max(share, 0.0), 1.0), factors[p, j], factors[p, j + 1]
            for row in range(len(low)):
                left, right = centers[p, j, row], centers[p, j + 1, row]
                for column in range(row + 1):
                    left += low[row, column] * u[column + 1]
                    right += high[row, column] * u[column + 1]
                result[p, i, order[p, row + 1]] = left + share * (right - left)
                volume *= low[row, row] + share * (high[row, row] - low[row, row])
            jacobian[p, i] = volume
