"""Mixtures by maximum likelihood, fitted to weighted points on the link scale."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_lmeasure.borrowing.conjugate import Conjugate

MOST_COMPONENTS = 10
_MOST_FOR_DRAWS, _MOST_FOR_DENSITY = 6, 8  # noise in draws hides any gain from more
_CLOSE_ENOUGH = 1e-5  # Kullback-Leibler divergence from a density
_NEGLIGIBLE = 1e-3  # a loss of mean log density, worth a shift of a twentieth of an sd
_FEWEST_DRAWS, _FEWEST_POINTS = 5, 3  # the likelihood has no bound around a single point
_BINS = 300
_NARROWEST = 1e-5  # of the points' spread
_LEAST_SHAPE = 1.05


class FittedMixture(NamedTuple):
    weights: np.ndarray
    a: np.ndarray
    b: np.ndarray
    mean_log_density: float


def fit_draws(family: Conjugate, theta: np.ndarray, components: int | None) -> FittedMixture:
    """With that many components, or as many as BIC prefers. ``theta`` is sorted."""
    count = len(theta)

    def bic(fit: FittedMixture) -> float:
        return 3 * len(fit.weights) * np.log(count) - 2 * count * fit.mean_log_density

    def choose(fits: Iterator[FittedMixture]) -> FittedMixture:
        best = next(fits)
        while len(best.weights) != components:
            fit = next(fits)
            best = fit if components else min(best, fit, key=bic)
            if not components and len(fit.weights) in (len(best.weights) + 2, _MOST_FOR_DRAWS):
                break
        return best

    return _fit(family, *_binned(theta), _FEWEST_DRAWS / count, choose)


def fit_density(
    family: Conjugate,
    theta: np.ndarray,
    density: np.ndarray,
    masses: np.ndarray,
    components: int | None,
) -> FittedMixture:
    """With that many components, or the fewest that come close. ``theta`` is sorted."""
    masses = masses / masses.sum()
    goal = np.inf if components else special.xlogy(masses, density).sum() - _CLOSE_ENOUGH

    def choose(fits: Iterator[FittedMixture]) -> FittedMixture:
        most = components or _MOST_FOR_DENSITY
        return next(x for x in fits if x.mean_log_density > goal or len(x.weights) == most)

    return _fit(family, theta, masses, 0.0, choose)


def _fit(
    family: Conjugate,
    theta: np.ndarray,
    masses: np.ndarray,
    least_weight: float,
    choose: Callable[[Iterator[FittedMixture]], FittedMixture],
) -> FittedMixture:
    """A shape below 1 leaves a prior with no ELIR, so do without one if that fits as well."""

    def has_small_shape(fit: FittedMixture) -> bool:
        return any((shape <= 1).any() for shape in family.shapes(fit.a, fit.b))

    free = choose(_Likelihood(family, theta, masses, least_weight, False).growing_fits())
    if not has_small_shape(free):
        return free
    held = choose(_Likelihood(family, theta, masses, least_weight, True).growing_fits())
    is_worse = held.mean_log_density < free.mean_log_density - _NEGLIGIBLE
    return free if is_worse or has_small_shape(held) else held


class _Likelihood:
    """A mixture is three rows: log weights, modes and log widths, in units of the spread."""

    def __init__(
        self,
        family: Conjugate,
        theta: np.ndarray,
        masses: np.ndarray,
        least_weight: float,
        holds_shapes: bool,
    ) -> None:
        self._family, self._theta, self._masses = family, theta, masses
        self._least_weight, self._holds_shapes = least_weight, holds_shapes
        self._levels = np.cumsum(masses) - masses / 2
        low, self._center, high = np.interp([0.25, 0.5, 0.75], self._levels, theta)
        self._unit = (high - low) / 1.35
        reach = (theta[[0, -1]] - self._center) / self._unit
        self._limits = [(-30, 15), reach, (np.log(_NARROWEST), np.log(10 * np.ptp(reach)))]

    def growing_fits(self) -> Iterator[FittedMixture]:
        """The best of a few fixed starts, with one component, then two, and so on."""
        best = np.zeros((3, 0))
        for size in range(1, MOST_COMPONENTS + 1):
            modes = np.interp((np.arange(size) + 0.5) / size, self._levels, self._theta)
            modes = (modes - self._center) / self._unit
            starts = [np.array([np.zeros(size), modes, np.full(size, -np.log(size))])]
            if size > 1:
                widest, heaviest = best[:, best[2].argmax()], best[:, best[0].argmax()]
                starts += [np.c_[best, widest + [-2, 0, 0.7]], np.c_[best, heaviest - [1, 0, 0.7]]]
            with np.errstate(all="ignore"):
                best = min(map(self._climb, starts), key=self._rank)
                log_weights, a, b = self._unpack(best)
                fit = FittedMixture(np.exp(log_weights), a, b, self._shares(log_weights, a, b)[0])
            yield fit

    def _unpack(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        logits, modes, log_widths = x.reshape(3, -1)
        peaks = self._center + self._unit * modes, self._unit * np.exp(log_widths)
        return logits - np.logaddexp.reduce(logits), *self._family.from_peak(*peaks)

    def _shares(
        self, log_weights: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The mean log density, and how each point's mass falls to the components."""
        logs = log_weights[:, None] + self._family.log_density(self._theta, a[:, None], b[:, None])
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        total = shares.sum(axis=0)
        return self._masses @ (top + np.log(total)), shares * (self._masses / total)

    def _loss(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        log_weights, a, b = self._unpack(x)
        value, shares = self._shares(log_weights, a, b)
        slopes = self._family.peak_gradient(self._theta, a[:, None], b[:, None])
        by_mode, by_width = ((shares * slope).sum(axis=1) for slope in slopes)
        if self._holds_shapes:
            by_modes = (a / (a + b), -b / (a + b)) if self._family.name == "beta" else (0.0,)
            for shape, log_shape_by_mode in zip(self._family.shapes(a, b), by_modes):
                short = np.maximum(np.log(_LEAST_SHAPE / shape), 0)
                value -= short @ short
                by_mode += 2 * short * log_shape_by_mode
                by_width -= 4 * short
        gradient = [shares.sum(axis=1) - np.exp(log_weights), self._unit * by_mode, by_width]
        return -value - np.log(self._unit), -np.concatenate(gradient)

    def _climb(self, start: np.ndarray) -> np.ndarray:
        bounds = np.repeat(self._limits, start.shape[1], axis=0)
        x = optimize.minimize(
            self._loss,
            start.ravel().clip(*bounds.T),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 1e-12, "gtol": 1e-5, "maxcor": 30, "maxiter": 200},
        ).x.reshape(3, -1)
        x[0] = special.log_softmax(x[0])
        return x[:, np.argsort(-x[0])]

    def _rank(self, x: np.ndarray) -> tuple[bool, float]:
        """Fits in which a component rests on a few points come last."""
        shares = self._shares(*self._unpack(x))[1]
        weights = shares.sum(axis=1)
        points = weights**2 / (shares**2).sum(axis=1)
        is_sound = (weights >= self._least_weight).all() and (points >= _FEWEST_POINTS).all()
        return not is_sound, np.nan_to_num(self._loss(x)[0], nan=np.inf)


def _binned(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and shares of bins that are narrow both in value and in rank."""
    by_value = np.searchsorted(theta, np.linspace(theta[0], theta[-1], _BINS, endpoint=False))
    by_rank = (len(theta) * special.ndtr(np.linspace(-4, 4, _BINS))).astype(int)
    starts = np.union1d(by_value, by_rank)
    counts = np.diff(starts, append=len(theta))
    return np.add.reduceat(theta, starts) / counts, counts / len(theta)
