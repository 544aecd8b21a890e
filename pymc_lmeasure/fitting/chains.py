"""Equally weighted chains from the refit engine, or the reason why they cannot be trusted."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
from scipy.special import chdtri, log_softmax, softmax

from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.mode import find_modes
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Data, Density

CHAINS, _STARTS = 4, 16
SEVERAL_MODES = "the posterior has several modes"
_KEPT, _LEAST_POWER = 0.6, 0.6  # at a power of a half, a Cauchy prior would be improper
_SPARE = 2.5  # effective draws for each one kept, so that few are kept twice
_LEAST_ESS = 800  # however few are asked for: smaller samples do not show a missed tail
_APART = 5.0  # standard errors between a chain's mean and the others'
_PROBES, _FREEDOM = (4096, 60_000), 3  # the second lot, in case one heavy point raised the alarm
_TAIL, _MOST_IN_TAIL = 0.005, 0.0125


class Declined(ValueError):
    """The fast route does not serve this posterior."""


class Chains(NamedTuple):
    points: np.ndarray  # (chain, draw, unconstrained parameter)
    log_density: np.ndarray
    pareto_k: float


class _Flattened:
    """A density to a power below 1, which raises what is faint in its tails to where it is seen."""

    def __init__(self, density: Density) -> None:
        self._density, self.size, self.relaxed = density, density.size, density.relaxed
        # Weighting a normal back then leaves the share _KEPT of the effective draws.
        self.power = max(1 - np.sqrt(1 - _KEPT ** (2 / density.size)), _LEAST_POWER)
        self.at_centres, self._known = density.at_centres, dict[bytes, float]()

    def log(self, points: np.ndarray, data: Data) -> np.ndarray:
        logs = self._density.log(points, data)
        self._known.update(zip(_keys(points), logs.ravel().tolist()))
        return self.power * logs

    def recalled(self, points: np.ndarray) -> np.ndarray:
        """The density itself, which is known for most points that a sample holds."""
        logs = np.array([self._known.get(x, np.nan) for x in _keys(points)]).reshape(
            points.shape[:-1]
        )
        if (is_new := np.isnan(logs)).any():
            logs[is_new] = self._density.log(points[is_new][None], ())[0]
        return logs

    def gradient(self, points: np.ndarray, data: Data) -> np.ndarray:
        return self.power * self._density.gradient(points, data)

    def undone(self, refit: Refit) -> Refit:
        weights = log_softmax(refit.log_weights + (1 - self.power) * self.recalled(refit.points))
        ess = refit.ess * (refit.weights**2).sum() / np.exp(2 * weights).sum()
        return Refit(refit.route, refit.points, weights, ess, refit.pareto_k)


def _keys(points: np.ndarray) -> list[bytes]:
    return np.ascontiguousarray(points).view(f"V{8 * points.shape[-1]}").ravel().tolist()


def draw_chains(density: Density, start: np.ndarray, length: int, seed: int) -> Chains:
    """Each chain has its own start, mode and proposal, so that R-hat can find them apart."""
    rng, flattened = np.random.default_rng(seed), _Flattened(density)
    steps = rng.uniform(-1, 1, (_STARTS // 2, density.size))
    starts = start + np.vstack([steps, -2 * steps])
    with np.errstate(all="ignore"):
        starts[~np.isfinite(density.log(starts[None], ())[0])] = start
        seeds, least = [(seed, i) for i in range(CHAINS)], max(int(_SPARE * length), _LEAST_ESS)
        engine = Engine(cast(Density, flattened), anneals=False)  # for so many, NUTS is quicker
        found = engine.solve(starts[:CHAINS], (), seeds, least, "importance")
        refits = [flattened.undone(x) for x in found if x is not None]
        if len(refits) < CHAINS:
            raise Declined("no proposal was near enough to the posterior")
        points = np.array([_resampled(x, length, rng) for x in refits])
        weights = np.concatenate([x.log_weights for x in refits]) - np.log(CHAINS)
        pooled = Refit("importance", np.concatenate([x.points for x in refits]), weights, np.nan)
        _check_modes(density, starts, pooled)
        _check_agreement(refits)
        _check_tails(density, pooled, rng)
    return Chains(points, flattened.recalled(points), max(x.pareto_k for x in refits))


def _check_modes(density: Density, starts: np.ndarray, sample: Refit) -> None:
    """Each peak that Newton's method finds, and whose mass counts, must have draws around it."""
    modes = find_modes(density, starts, ())
    if not modes.found.any():
        return
    peaks, covariances, _ = modes.of(modes.found)
    masses = density.log(peaks[None], ())[0] + np.linalg.slogdet(covariances)[1] / 2
    for i in np.flatnonzero(masses > masses.max() + np.log(_TAIL)):
        offsets = sample.points - peaks[i]
        squares = (offsets @ np.linalg.inv(covariances[i]) * offsets).sum(axis=1)
        if not sample.weights[squares < chdtri(density.size, 0.001)].sum() > _TAIL / 10:
            raise Declined(SEVERAL_MODES)


def _resampled(refit: Refit, length: int, rng: np.random.Generator) -> np.ndarray:
    """In random order, but with the repeats of a point side by side.

    They then count as autocorrelation, as in a Metropolis chain, and no diagnostic takes them for
    new information.
    """
    order = rng.permutation(len(refit.points))
    shuffled = Refit(refit.route, refit.points[order], refit.log_weights[order], refit.ess)
    return shuffled.resample(length, rng)


def _check_agreement(refits: list[Refit]) -> None:
    means, covariances = map(np.array, zip(*(x.moments() for x in refits)))
    errors = np.sqrt([np.diag(c) / x.ess for c, x in zip(covariances, refits)])
    if not (np.abs(means - means.mean(axis=0)) < _APART * errors).all():
        raise Declined("samples from different starts disagree")


def _check_tails(density: Density, sample: Refit, rng: np.random.Generator) -> None:
    """Weights cannot show a ridge that no proposal reached, but a far wider sample can."""
    points, weights, (mean, covariance) = sample.points, sample.weights, sample.moments()
    factor = np.linalg.cholesky(covariance)
    radii = np.linalg.norm((points - mean) @ np.linalg.inv(factor).T, axis=1)
    edge = np.quantile(radii, 1 - _TAIL, weights=weights, method="inverted_cdf")

    squares, log_weights = np.empty(0), np.empty(0)
    for count in _PROBES:
        steps = rng.standard_normal((count, density.size))
        steps /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        own = (steps * steps).sum(axis=1)
        log_proposal = -(_FREEDOM + density.size) / 2 * np.log1p(own / _FREEDOM)
        [logs] = density.log((mean + steps @ factor.T)[None], ())
        squares, log_weights = np.r_[squares, own], np.r_[log_weights, logs - log_proposal]
        if softmax(log_weights)[squares > edge**2].sum() < _MOST_IN_TAIL:
            return
    raise Declined("the posterior reaches further than the proposal")
