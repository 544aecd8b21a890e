"""Leave-one-out predictive densities, without holding every draw of every row."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_lmeasure._compat import tail_length
from pymc_lmeasure._threads import available_cores, in_threads
from pymc_lmeasure.moments.compiled.pareto import keep_smallest, smooth_log_weights, smooth_tails

_UNITS = 256  # smoothed at a time: a few milliseconds of work


class LeftOut(NamedTuple):
    """One value per left-out unit."""

    psis: np.ndarray
    harmonic: np.ndarray
    pareto_k: np.ndarray


def leave_out(log_likelihood: np.ndarray, log_weights: np.ndarray) -> LeftOut:
    """Log CPO from a (unit, draw) array, where the draws carry importance weights."""
    ratios = log_weights - log_likelihood
    smoothed, pareto_k = smooth_log_weights(ratios)
    harmonic = _log_sum(log_weights[None]) - _log_sum(ratios)
    return LeftOut(_log_sum(smoothed + log_likelihood), harmonic, pareto_k)


def _log_sum(values: np.ndarray) -> np.ndarray:
    largest = values.max(axis=1)
    return largest + np.log(np.exp(values - largest[:, None]).sum(axis=1))


class LeaveOutStream:
    """Keeps each unit's largest importance ratios and the sum of all the others.

    PSIS changes only the largest ratios. For each of the others, ratio times likelihood is 1.
    """

    def __init__(self, n_units: int, n_draws: int) -> None:
        self._n_draws, self._size = n_draws, min(n_draws, tail_length(n_draws) + 1)
        self._kept = np.empty((n_units, self._size * 3 // 2 + 1))
        self._counts, self._bounds = np.zeros(n_units, np.intp), np.full(n_units, 1e300)
        self._rest = np.zeros(n_units)

    def add(self, log_likelihood: np.ndarray) -> None:
        """Take in a (draw, unit) array."""
        state = self._size, self._kept, self._counts, self._bounds, self._rest
        keep_smallest(np.asarray(log_likelihood, float), *state, np.empty(len(log_likelihood)))

    def result(self) -> LeftOut:
        blocks = [slice(start, start + _UNITS) for start in range(0, len(self._rest), _UNITS)]
        results = in_threads(self._of_units, blocks, available_cores())
        return LeftOut(*map(np.concatenate, zip(*results)))

    def weigher(self) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """From the same (draw, unit) arrays to smoothed weights of at most 1; and Pareto k."""
        tails = self._ratios(slice(None))[:, -self._size :]
        smoothed, pareto_k = smooth_tails(tails - tails[:, -1:])
        # A sampler repeats draws. Such ties share their weights, which leaves every sum as it is.
        runs = (np.diff(tails, prepend=-np.inf) > 0).ravel().cumsum() - 1
        means = np.bincount(runs, np.exp(smoothed).ravel()) / np.bincount(runs)
        smoothed = means[runs].reshape(tails.shape)

        def weights(log_likelihood: np.ndarray) -> np.ndarray:
            found = np.exp(-log_likelihood - tails[:, -1])
            draws, units = np.nonzero(-log_likelihood > tails[:, 0])
            ratios, places = -log_likelihood[draws, units], np.zeros(len(units), int)
            for bit in reversed(range(self._size.bit_length())):  # the last that is no larger
                tried = np.minimum(places + 2**bit, self._size - 1)
                places = np.where(tails[units, tried] <= ratios, tried, places)
            found[draws, units] = smoothed[units, places]
            return found

        return weights, pareto_k

    def _ratios(self, units: slice) -> np.ndarray:
        filled = np.arange(self._kept.shape[1]) < self._counts[units, None]
        return np.sort(np.where(filled, -self._kept[units], -np.inf), axis=1)

    def _of_units(self, units: slice) -> LeftOut:
        ratios = self._ratios(units)
        largest = ratios[:, -1:]
        others, ratios = np.split(ratios - largest, [-self._size], axis=1)
        smoothed, pareto_k = smooth_tails(ratios)
        with np.errstate(divide="ignore"):
            rest = np.log(self._rest[units]) - self._bounds[units] - (largest := largest[:, 0])
            rest = np.logaddexp(rest, np.log(np.exp(others).sum(axis=1)))
            unchanged = np.log(self._n_draws - self._size)
        above = np.logaddexp(unchanged, _log_sum(smoothed - ratios))
        psis = above - np.logaddexp(rest, _log_sum(smoothed)) - largest
        harmonic = np.log(self._n_draws) - np.logaddexp(rest, _log_sum(ratios)) - largest
        return LeftOut(psis, harmonic, pareto_k)
