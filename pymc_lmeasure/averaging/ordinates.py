"""The marginal density at 0 of some coordinates, from draws of all of them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from pymc_lmeasure._compat import effective_size
from pymc_lmeasure.terms.density import Density

_MAX_DRAWS = 2000  # that are averaged; every submodel evaluates the density at each


class Ordinates:
    """Chen's importance-weighted estimator, with one change.

    Setting coordinates to 0 leaves the others in the wrong place if they are correlated, and the
    estimate then rests on a few draws. So the others are moved along their regression line,
    which preserves volume and makes the estimator exact for a normal density.
    """

    def __init__(
        self, density: Density, chains: np.ndarray, log_weights: np.ndarray | None = None
    ) -> None:
        step = -(-chains.shape[0] * chains.shape[1] // (2 * _MAX_DRAWS))
        logs = np.zeros(chains.shape[:2]) if log_weights is None else log_weights[None]
        # Moments from the very draws that are averaged would bias the estimate.
        half = chains.shape[1] // 2
        shaping = chains[:, :half].reshape(-1, density.size)
        weights = np.exp(logs[:, :half]).ravel()
        if len(shaping) < 2 * density.size + 20:
            raise ValueError(f"{density.size} parameters need more than {2 * len(shaping)} draws.")
        self._mean = np.average(shaping, axis=0, weights=weights)
        self._covariance = np.atleast_2d(np.cov(shaping.T, aweights=weights))
        step = step if log_weights is None else 1  # thinning would spoil quasi-random points
        kept, logs = chains[:, half::step], logs[:, half::step]
        self._density, self._shape = density, kept.shape[:2]
        self._points = kept.reshape(-1, density.size)
        self._log_weights = logs.ravel() - logsumexp(logs)
        self._heights = density.log(self._points[None], ())[0]

    def __call__(self, dropped: np.ndarray) -> tuple[float, float]:
        """The log density and its Monte Carlo error."""
        if not len(dropped):
            return 0.0, 0.0
        own, values = self._covariance[np.ix_(dropped, dropped)], self._points[:, dropped]
        moved = self._points - values @ np.linalg.solve(own, self._covariance[dropped])
        moved[:, dropped] = 0.0
        factor = np.linalg.cholesky(own)
        z = solve_triangular(factor, (values - self._mean[dropped]).T, lower=True)
        log_normal = -(z**2).sum(axis=0) / 2 - np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()
        with np.errstate(all="ignore"):
            terms = self._density.log(moved[None], ())[0] - self._heights + log_normal
            terms = np.where(self._heights > -np.inf, terms + self._log_weights, -np.inf)
            value = logsumexp(terms)
            deviations = np.exp(terms - value) - np.exp(self._log_weights)
        if not np.isfinite(value):
            return float(value), np.inf
        inflation = len(terms) / effective_size(deviations.reshape(self._shape))
        return float(value), float(np.sqrt((deviations**2).sum() * max(inflation, 1.0)))
