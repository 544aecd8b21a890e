"""Annealed importance sampling (Neal 2001), for a posterior that no proposal fits as it is.

Draws of a Student's t move towards the posterior by Hamiltonian steps, all side by side, and
gather their weights on the way. It takes about as long as one NUTS chain, but compiles nothing.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from pymc_lmeasure.refit.importance import MAX_PARETO_K, is_vectorized, with_weights
from pymc_lmeasure.refit.mode import falls_off
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Data, Density

_FREEDOM = 8
_LEAPS = 4  # in each step
_LENGTHS = {"low": -2.5, "high": -0.35}  # of a leap, in log sds: the short ones enter a funnel
_HOPEFUL = 0.04  # the share of effective draws from which more steps may give enough


def annealed_sample(
    density: Density,
    center: np.ndarray,
    covariance: np.ndarray,
    data: Data,
    key: int,
    least_ess: int,
) -> Refit | None:
    """Of one problem. Two small samples shape the start; None if no larger one passes."""
    rng, enough = np.random.default_rng(key), 2 ** int(np.ceil(np.log2(max(2 * least_ess, 512))))
    if not falls_off(density, center, covariance, data, drop=15):
        return None
    sizes = (128, 10), (128, 16), (enough, 32), (3 * enough // 2, 64), (2 * enough, 128)
    for number, size in enumerate(sizes):
        found = _anneal(density, center, np.linalg.cholesky(covariance), data, *size, rng)
        if found is None or (number > 1 and found.ess < _HOPEFUL * size[0]):
            return None
        if number > 1 and found.pareto_k < MAX_PARETO_K and found.ess >= max(least_ess, enough / 4):
            return found
        (mean, spread), trust = found.moments(), found.ess / (found.ess + density.size)
        center, covariance = (
            x + trust * (y - x) for x, y in ((center, mean), (covariance, spread))
        )
    return None


def _anneal(
    density: Density,
    center: np.ndarray,
    factor: np.ndarray,
    data: Data,
    count: int,
    steps: int,
    rng: np.random.Generator,
) -> Refit | None:
    start = stats.multivariate_t(np.zeros(density.size), df=_FREEDOM)

    def logs_at(y: np.ndarray) -> np.ndarray:
        """Under the start and under the posterior."""
        own = density.log((center + y @ factor.T)[None], data)[0]
        return np.array([start.logpdf(y), np.maximum(own, -1e100)])

    def slopes_at(y: np.ndarray) -> np.ndarray:
        own = density.gradient((center + y @ factor.T)[None], data)[0] @ factor
        pull = (_FREEDOM + density.size) / (_FREEDOM + (y * y).sum(axis=1, keepdims=True))
        return np.array([-pull * y, np.nan_to_num(own).clip(-100, 100)])

    y = start.rvs(count, rng).reshape(count, -1)
    logs, slopes, ratios, reached = logs_at(y), slopes_at(y), np.log(np.diag(factor)).sum(), 0.0
    for power in np.linspace(0, 1, steps + 1)[1:] ** 1.5:
        ratios, reached = ratios + (power - reached) * (logs[1] - logs[0]), power
        mix, length = np.array([1 - power, power]), np.exp(rng.uniform(size=(count, 1), **_LENGTHS))
        first = momentum = rng.standard_normal(y.shape)
        moved, pushed = y, slopes
        for _ in range(_LEAPS):
            momentum = momentum + length / 2 * np.tensordot(mix, pushed, 1)
            pushed = slopes_at(moved := moved + length * momentum)
            momentum = momentum + length / 2 * np.tensordot(mix, pushed, 1)
        gain = mix @ ((new := logs_at(moved)) - logs) + (first**2 - momentum**2).sum(axis=1) / 2
        taken = gain > -rng.standard_exponential(count)
        y[taken], logs[:, taken], slopes[:, taken] = moved[taken], new[:, taken], pushed[:, taken]
    if not is_vectorized(
        density, center + factor @ y[best := logs[1].argmax()], logs[1, best], data
    ):
        return None
    ratios = np.where(ratios > -1e90, ratios, -np.inf)
    return with_weights((center + y @ factor.T)[None], ratios[None])[0]
