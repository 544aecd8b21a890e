"""The linear model with a known variance, where even the calibration is exact."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_lmeasure._messages import check_nu
from pymc_lmeasure.linear.inputs import read_design, read_vector
from pymc_lmeasure.linear.quadratic_form import ExactLaw, quadratic_law


class KnownVariance:
    """y ~ N(X b, variance I), with the prior b ~ N(prior_mean, variance * prior_covariance).

    Parameters
    ----------
    X : DataFrame or array-like
        The whole design; no intercept is added. It may be rank-deficient.
    variance : float, default 1
        The error variance.
    prior_mean : float or array-like, default 0
    prior_covariance : float or array-like, default 1
        A number, a diagonal or a matrix, in units of ``variance``.

    Examples
    --------
    >>> x = np.eye(4)
    >>> true, small = lm.linear.KnownVariance(x[:, :2]), lm.linear.KnownVariance(x[:, :1])
    >>> round(true.calibration(small, nu=0.5).mean, 6)
    0.25
    """

    def __init__(
        self, X: Any, *, variance: float = 1.0, prior_mean: Any = 0.0, prior_covariance: Any = 1.0
    ) -> None:
        design = read_design(X, None)[0]
        size, covariance = design.shape[1], np.asarray(prior_covariance, dtype=float)
        mean = read_vector(prior_mean, "prior_mean")
        if covariance.shape not in ((), (size,), (size, size)) or len(mean) not in (1, size):
            raise ValueError(f"the prior's mean and covariance must fit the {size} columns of X.")
        covariance = covariance if covariance.ndim == 2 else covariance * np.eye(size)
        valid = np.allclose(covariance, covariance.T) and (np.linalg.eigvalsh(covariance) > 0).all()
        if not (valid and 0 < variance < np.inf):
            raise ValueError("variance must be positive, and prior_covariance positive definite.")
        self._variance, self._center = float(variance), design @ np.broadcast_to(mean, size)
        # X S X' as orthonormal axes and their eigenvalues, so that no n by n matrix is formed.
        self._axes, roots, _ = np.linalg.svd(
            design @ np.linalg.cholesky(covariance), full_matrices=False
        )
        self._spread = roots**2
        self._constant = variance * (len(design) + (self._spread / (1 + self._spread)).sum())

    def l_measure(self, y: Any, *, nu: float = 0.5) -> float:
        """The L measure of a response."""
        y = read_vector(y, "y")
        if len(y) != len(self._center):
            raise ValueError(f"y has {len(y)} values, but X has {len(self._center)} rows.")
        return float(self._constant + check_nu(nu) * (self._power(y - self._center, -1) ** 2).sum())

    def calibration(self, candidate: KnownVariance, *, nu: float = 0.5) -> ExactLaw:
        """The law of the candidate's L less this model's, if this model made the data."""
        span = self._common_span(candidate)
        terms = [self._terms(model, span, check_nu(nu)) for model in (candidate, self)]
        return quadratic_law(*(first - second for first, second in zip(*terms)))

    def l_distribution(
        self, candidate: KnownVariance | None = None, *, nu: float = 0.5
    ) -> ExactLaw:
        """The law of the candidate's L, by default this model's, if this model made the data."""
        span = self._common_span(candidate or self)
        terms = self._terms(candidate or self, span, check_nu(nu))
        return quadratic_law(*terms, nu * self._variance, span.shape[0] - span.shape[1])

    def _power(self, vectors: np.ndarray, exponent: float) -> np.ndarray:
        """A power of I + X S X' times vectors."""
        return vectors + self._axes * ((1 + self._spread) ** exponent - 1) @ (
            self._axes.T @ vectors
        )

    def _common_span(self, other: KnownVariance) -> np.ndarray:
        """Outside it, both models leave the noise as it is."""
        if len(other._center) != len(self._center):
            raise ValueError("the two models have different numbers of rows.")
        return np.linalg.qr(np.hstack([self._axes, other._axes]))[0]

    def _terms(self, model: KnownVariance, span: np.ndarray, nu: float) -> tuple[Any, Any, Any]:
        """A model's L as a quadratic in the standard normal coordinates of this model's data."""
        slope = model._power(np.sqrt(self._variance) * self._power(span, 0.5), -1)
        offset = model._power(self._center - model._center, -1)
        return nu * slope.T @ slope, nu * offset @ slope, model._constant + nu * offset @ offset


def safe_nu(prior_covariance: float) -> tuple[float, float]:
    """The open range of ``nu`` in which the true model has the smaller L on average.

    It holds for orthonormal designs and the prior N(0, variance * prior_covariance * I), and
    always contains 1/2.

    Parameters
    ----------
    prior_covariance : float
        The prior variance of each coefficient, in units of the error variance.

    Returns
    -------
    tuple of float

    Examples
    --------
    >>> lm.linear.safe_nu(2)
    (0.25, 0.75)
    """
    if not prior_covariance > 0:
        raise ValueError(f"prior_covariance must be positive, not {prior_covariance}.")
    return 1 / (2 + prior_covariance), 1 - 1 / (2 + prior_covariance)
