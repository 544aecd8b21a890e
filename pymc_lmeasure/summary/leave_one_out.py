"""Leave-one-out predictive densities, without holding every draw of every row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_lmeasure._compat import smooth_log_weights, tail_length


class LeftOut(NamedTuple):
    """One value per left-out unit."""

    psis: np.ndarray
    harmonic: np.ndarray
    pareto_k: np.ndarray


def leave_out(log_likelihood: np.ndarray, log_weights: np.ndarray | float = 0.0) -> LeftOut:
    """Log CPO from a (unit, draw) array, where the draws may carry importance weights."""
    ratios = log_weights - log_likelihood
    smoothed, pareto_k = smooth_log_weights(ratios)
    total = logsumexp(np.broadcast_to(log_weights, ratios.shape[1:]))
    return LeftOut(_log_sum(smoothed + log_likelihood), total - _log_sum(ratios), pareto_k)


def _log_sum(values: np.ndarray) -> np.ndarray:
    largest = values.max(axis=1)
    return largest + np.log(np.exp(values - largest[:, None]).sum(axis=1))


class LeaveOutStream:
    """Keeps each unit's largest importance ratios and the sum of all the others.

    PSIS changes only the largest ratios, and the others enter through their sum alone. Giving
    ArviZ the kept tail beside copies of the others' mean therefore yields the same result.
    """

    def __init__(self, n_units: int, n_draws: int) -> None:
        self._n_draws, self._kept = n_draws, min(n_draws, tail_length(n_draws) + 1)
        capacity = min(n_draws, max(self._kept * 2, 8_000_000 // n_units))
        self._buffer = np.empty((n_units, capacity))
        self._filled = 0
        self._log_rest = np.full(n_units, -np.inf)

    def add(self, log_likelihood: np.ndarray) -> None:
        """Take in a (draw, unit) array."""
        while len(log_likelihood):
            if self._filled == self._buffer.shape[1]:
                self._shed()
            count = min(len(log_likelihood), self._buffer.shape[1] - self._filled)
            self._buffer[:, self._filled : self._filled + count] = log_likelihood[:count].T
            self._filled += count
            log_likelihood = log_likelihood[count:]

    def result(self) -> LeftOut:
        self._shed()
        blocks = []
        for start in range(0, len(self._buffer), 128):
            tail = self._buffer[start : start + 128, : self._kept]
            n_rest = self._n_draws - self._kept
            rest = np.log(max(n_rest, 1)) - self._log_rest[start : start + 128, None]
            rest = np.maximum(rest, tail.max(axis=1, keepdims=True))  # rounding must not reorder
            blocks.append(leave_out(np.hstack([np.repeat(rest, n_rest, axis=1), tail])))
        return LeftOut(*map(np.concatenate, zip(*blocks)))

    def _shed(self) -> None:
        if self._filled <= self._kept:
            return
        for start in range(0, len(self._buffer), 512):
            rows = slice(start, start + 512)
            block = self._buffer[rows, : self._filled]
            block.partition(self._kept - 1, axis=1)
            shed = _log_sum(-block[:, self._kept :])
            self._log_rest[rows] = np.logaddexp(self._log_rest[rows], shed)
        self._filled = self._kept
