"""Laud and Ibrahim's L, M and K, from a model's rank and two sums of squares.

``q`` is the residual sum of squares, and ``p`` the squared length of the projection of y less
the prior guess onto the model's columns.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_lmeasure.linear.inputs import read_vector

_SIMULATIONS = 200_000  # a standard deviation is then good to about 0.2%


@dataclass(frozen=True, eq=False)
class PredictivePrior:
    """One guess at the response, which gives every model its conjugate prior.

    Parameters
    ----------
    guess : array-like
        A prior prediction of each value of y.
    gamma : float
        Weight of the guess against the data, above 0 and below 1.
    delta0, gamma0 : float
        The error precision has the prior Gamma(shape ``delta0 / 2``, rate ``gamma0 / 2``).

    Examples
    --------
    >>> lm.linear.PredictivePrior([79, 77, 104], gamma=0.1, delta0=25, gamma0=125).gamma
    0.1
    """

    guess: Any
    _: KW_ONLY
    gamma: float
    delta0: float
    gamma0: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "guess", read_vector(self.guess, "guess"))
        if not (0 < self.gamma < 1 and 0 < self.delta0 < np.inf and 0 < self.gamma0 < np.inf):
            raise ValueError("gamma must be between 0 and 1, and delta0 and gamma0 positive.")


def guess_of(prior: PredictivePrior | None, n: int) -> np.ndarray:
    if prior is not None and not isinstance(prior, PredictivePrior):
        raise TypeError("prior must be None, for the reference prior, or a PredictivePrior.")
    if prior is not None and len(prior.guess) != n:
        raise ValueError(f"the prior's guess has {len(prior.guess)} values, but y has {n}.")
    return np.zeros(n) if prior is None else prior.guess


def check_fit(prior: PredictivePrior | None, n: int, rank: int, q: float, total: float) -> None:
    if LinearPredictive.of(prior, n, rank, q, 0.0).freedom <= 2:
        raise ValueError(
            f"{n} rows are too few for {rank} coefficients: the predictive variance needs 3 more "
            "rows than coefficients. Drop columns, or use a PredictivePrior."
        )
    if prior is None and q <= 1e-24 * total:
        raise ValueError("a model fits y exactly, so it has no posterior. Use a PredictivePrior.")


class LinearPredictive(NamedTuple):
    """The multivariate t of a replicate. Its fields may be arrays over models."""

    n: int
    rank: Any
    q: Any
    p: Any
    gamma: float
    freedom: Any
    scatter: Any

    @classmethod
    def of(
        cls, prior: PredictivePrior | None, n: int, rank: Any, q: Any, p: Any
    ) -> LinearPredictive:
        if prior is None:
            return cls(n, rank, q, p, 0.0, n - rank, q)
        return cls(n, rank, q, p, prior.gamma, n + prior.delta0, q + prior.gamma * p + prior.gamma0)

    @property
    def variance(self) -> Any:
        """The posterior mean of the error variance, which is also one over the modal precision."""
        return self.scatter / (self.freedom - 2)

    @property
    def L(self) -> Any:
        spread = self.variance * (self.n + (1 - self.gamma) * self.rank)
        return np.sqrt(spread + self.q + self.gamma**2 * self.p)

    @property
    def M(self) -> Any:
        n, gamma, half = self.n, self.gamma, self.freedom / 2
        miss = self.q + gamma**2 / (2 - gamma) * self.p
        log_m = gammaln(half) - gammaln(half + n / 2) + self.rank / 2 * np.log(2 - gamma)
        log_m = log_m + (half + n / 2) * np.log1p(miss / self.scatter)
        return np.sqrt(np.pi * self.scatter) * np.exp(log_m / n)

    def K(self, full: LinearPredictive, distance: Any) -> Any:
        """From normal approximations; ``distance`` is the squared one between the means."""
        gamma, ratio = self.gamma, self.variance / full.variance
        location = distance / 2 * (1 / (full.variance * (2 - gamma)) + 1 / self.variance)
        dropped = (full.rank - self.rank) / 2 * (1 - gamma) * (1 / ratio - ratio / (2 - gamma))
        return location + self.n / 2 * (ratio + 1 / ratio - 2) + dropped


def calibration_numbers(
    prior: PredictivePrior | None, best: LinearPredictive, criterion: str
) -> dict[str, float]:
    """The sd of a criterion under a model: S over its prior predictive, D at a fixed variance."""
    rng, n, rank = np.random.default_rng(0), best.n, best.rank
    q = 2 * rng.standard_gamma((n - rank) / 2, _SIMULATIONS)
    p = 0.0 if prior is None else rng.chisquare(rank, _SIMULATIONS) / prior.gamma

    def sd(variance: Any) -> float:
        return float(
            getattr(
                LinearPredictive.of(prior, n, rank, variance * q, variance * p), criterion
            ).std()
        )

    marginal = np.nan if prior is None else np.inf
    if prior is not None and prior.delta0 > 2:
        marginal = sd(prior.gamma0 / rng.chisquare(prior.delta0, _SIMULATIONS))
    return {f"S_{criterion}": marginal, f"D_{criterion}": sd(best.variance)}
