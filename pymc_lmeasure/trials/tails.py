"""The posterior probability beyond a rule's bound, where too few draws fall to count it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import gammaln, logsumexp

from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Data, Density

_FREEDOM = 10  # of the proposal, whose tails must be thicker than the posterior's
_REACH = np.linspace(-4, 12, 33)  # in standard deviations: where the bound is looked for
_LEAST_ESS = 20


def tail_beyond(
    density: Density,
    judged: Callable[[np.ndarray], np.ndarray],
    refit: Refit,
    data: Data,
    bounds: Sequence[float],
    count: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The probability outside the two bounds, and its relative error.

    Draws are taken around the likeliest point of each bound, and weighted.
    """
    (mean, covariance), values = refit.moments(), judged(refit.points)
    values = np.where(refit.weights > 0, values, 0.0)
    ranks = np.argsort(np.argsort(values)) / len(values)  # these suit a skewed variable too
    pull = (refit.weights * (ranks - refit.weights @ ranks)) @ (refit.points - mean)
    factor, size = np.linalg.cholesky(covariance), density.size
    direction = np.linalg.solve(factor, pull)
    direction /= np.linalg.norm(direction)
    constant = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2)
    constant -= size / 2 * np.log(_FREEDOM * np.pi) + np.log(np.diag(factor)).sum()
    total = variance = 0.0
    for side, bound in ((s, x) for s, x in zip((-1, 1), bounds) if np.isfinite(x)):
        path = side * _REACH[:, None] * direction
        is_beyond = side * (judged(mean + path @ factor.T) - bound) >= 0
        steps = rng.standard_normal((count, size))
        steps /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        points = mean + (path[is_beyond.argmax() if is_beyond.any() else -1] + steps) @ factor.T
        logs = density.log(points[None], data)[0] - refit.log_integral - constant
        logs += (_FREEDOM + size) / 2 * np.log1p((steps**2).sum(axis=1) / _FREEDOM)
        logs = np.where(side * (judged(points) - bound) >= 0, logs, -np.inf)
        if (share := np.exp(logsumexp(logs)) / count) > 0:
            ess = np.exp(2 * logsumexp(logs) - logsumexp(2 * logs))
            # A few heavy weights give no error to trust, but do show the order of the tail.
            total, variance = (
                total + share,
                variance + share**2 * (1 / ess if ess > _LEAST_ESS else 1),
            )
    if total == 0:
        return 0.0, 0.0
    return total, float(np.sqrt(variance / total**2 + 1 / refit.ess))
