"""The integral of a density, from draws of it."""

from __future__ import annotations

import numpy as np
import scipy
from scipy.linalg import solve_triangular
from scipy.special import expit

from pymc_lmeasure._compat import effective_size
from pymc_lmeasure._messages import quoted
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Data, Density


def log_integral(density: Density, data: Data, refit: Refit, seed: int) -> tuple[float, float]:
    """The log of the integral for one problem, and its Monte Carlo error."""
    _check_integrable(density)
    if refit.route == "importance":
        return refit.log_integral, np.sqrt(max(1 / refit.ess - 1 / len(refit.points), 0.0))
    rng = np.random.default_rng(seed)
    count = len(refit.points) if refit.route == "nuts" else int(min(refit.ess, 1000))
    return bridge(density, data, refit.resample(count, rng)[None], rng)


def bridge(
    density: Density, data: Data, chains: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """Meng and Wong's optimal bridge from (chain, draw, parameter) to a normal.

    The first half of each chain shapes the normal and the second enters the estimate, since
    using the same draws for both would bias it. The density is mirrored about the mean, which
    removes its skewness and keeps its integral.
    """
    _check_integrable(density)
    size, half = density.size, chains.shape[1] // 2
    shaping, kept = chains[:, :half].reshape(-1, size), chains[:, half:].reshape(-1, size)
    if len(shaping) < 2 * size + 20:
        raise ValueError(f"{size} parameters need more than {2 * len(shaping)} draws here.")
    mean, factor = shaping.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(shaping.T)))
    constant = np.log(np.diag(factor)).sum() + size / 2 * np.log(2 * np.pi) - np.log(2)

    def log_ratios(z: np.ndarray) -> np.ndarray:
        sides = (density.log((mean + sign * z @ factor.T)[None], data)[0] for sign in (1, -1))
        return np.logaddexp(*sides) + (z**2).sum(axis=1) / 2 + constant

    own = log_ratios(solve_triangular(factor, (kept - mean).T, lower=True).T)
    proposed = log_ratios(rng.normal(size=kept.shape))
    if not np.isfinite(own).all() or not np.isfinite(proposed).any():
        raise ValueError("the density is zero or undefined at or around its own draws.")
    return bridge_between(own.reshape(len(chains), -1), proposed, len(proposed))


def bridge_between(own: np.ndarray, other: np.ndarray, other_ess: float) -> tuple[float, float]:
    """The log of one density's integral over another's, and its error.

    Both arrays hold the log of the first over the second: at the first's (chain, draw), and at
    equally weighted draws of the second.
    """
    both = np.r_[own.ravel(), other[np.isfinite(other)]]
    value = scipy.optimize.brentq(
        lambda x: expit(other - x).mean() - expit(x - own).mean(), both.min() - 50, both.max() + 50
    )
    first, second = expit(other - value), expit(value - own)
    variance = first.var() / first.mean() ** 2 / other_ess
    variance += second.var() / second.mean() ** 2 / effective_size(second)
    return float(value), float(np.sqrt(variance))


def _check_integrable(density: Density) -> None:
    if density.periodic:
        raise ValueError(
            f"{quoted(density.periodic)} has a circular transform, under which its density repeats "
            "along the whole line and has no integral. Give it default_transform="
            "pm.distributions.transforms.Interval(-np.pi, np.pi), and sample again."
        )
