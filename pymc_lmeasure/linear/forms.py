"""Choose transformations of the predictors, or a variance function, by minimizing L or M."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy.special import boxcox

from pymc_lmeasure._messages import check_choice, warn
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.linear.criteria import (
    LinearPredictive,
    PredictivePrior,
    calibration_numbers,
    check_fit,
    guess_of,
)
from pymc_lmeasure.linear.inputs import basis, read_design, read_vector

Form = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # to a design and log variances


@dataclass(frozen=True, eq=False)
class Selection:
    """The result of :func:`select_transformation` and :func:`select_variance_function`.

    Attributes
    ----------
    alpha : numpy.ndarray
        The parameters that minimize the criterion.
    L, M : float
        Both criteria there.
    S_L, S_M, D_L, D_M : float
        Their calibration numbers, as for :func:`compare_subsets`.

    Examples
    --------
    >>> hald = lm.datasets.load("cement")
    >>> lm.linear.select_transformation(hald[["x1", "x2"]], hald["y"]).alpha.shape
    (2,)
    """

    alpha: np.ndarray
    L: float
    M: float
    S_L: float
    S_M: float
    D_L: float
    D_M: float


def select_transformation(
    X: Any, y: Any, *, start: Any = None, criterion: str = "L", prior: PredictivePrior | None = None
) -> Selection:
    """Choose Box-Cox powers for the predictors, or the parameters of any design.

    Parameters
    ----------
    X : DataFrame, array-like or callable
        Positive predictors, each of which gets a power; or a function from a vector of
        parameters to a design. An intercept is added.
    y, prior
        As for :func:`compare_subsets`.
    start : array-like, optional
        Where the local search starts: by default at powers of 1. A function needs it.
    criterion : {"L", "M"}
        What to minimize.

    Returns
    -------
    Selection

    Examples
    --------
    >>> x = np.linspace(1, 9, 40)
    >>> y = np.sqrt(x) + 0.001 * np.cos(7 * x)
    >>> lm.linear.select_transformation(x, y).alpha.round(1)
    array([0.5])
    """
    check_aligned(X=X, y=y)
    y = read_vector(y, "y")
    constant = np.zeros(len(y))
    if callable(X):
        return _select(
            lambda a: (np.reshape(np.asarray(X(a), float), (len(y), -1)), constant),
            y,
            start,
            criterion,
            prior,
        )
    design = read_design(X, len(y))[0]
    if (design <= 0).any():
        raise ValueError("Box-Cox needs positive predictors. Shift them, or pass a function.")
    scaled = design / np.exp(np.log(design).mean(axis=0))  # the same span, with no overflow
    return _select(
        lambda a: (boxcox(scaled, a), constant), y, _start(start, design, 1.0), criterion, prior
    )


def select_variance_function(
    X: Any,
    y: Any,
    variance: Any,
    *,
    start: Any = None,
    criterion: str = "L",
    prior: PredictivePrior | None = None,
) -> Selection:
    """Choose how the error variance depends on covariates.

    Parameters
    ----------
    X : DataFrame or array-like
        Predictors of the mean. An intercept is added.
    y, prior
        As for :func:`compare_subsets`.
    variance : DataFrame, array-like or callable
        Covariates Z, for a variance proportional to ``exp(Z @ alpha)``; or a function from
        ``alpha`` to each row's relative variance.
    start : array-like, optional
        Where the local search starts: by default at 0. A function needs it.
    criterion : {"L", "M"}
        What to minimize. Under the reference prior, M gives the maximum-likelihood estimate.

    Returns
    -------
    Selection

    Examples
    --------
    >>> z = np.repeat([0.0, 1.0], 50)
    >>> y = np.resize([1, -1], 100) * np.exp(z)
    >>> lm.linear.select_variance_function(z, y, z, criterion="M").alpha.round(3)
    array([2.])
    """
    check_aligned(X=X, y=y, variance=variance)
    y = read_vector(y, "y")
    design = read_design(X, len(y))[0]
    if callable(variance):
        return _select(
            lambda a: (design, np.log(np.asarray(variance(a), float)) + 0 * y),
            y,
            start,
            criterion,
            prior,
        )
    z = read_design(variance, len(y), "variance")[0]
    return _select(lambda a: (design, z @ a), y, _start(start, z, 0.0), criterion, prior)


class _Weighted:
    """A model with relative variances, which can score many responses at once."""

    def __init__(
        self, design: np.ndarray, log_variance: np.ndarray, prior: PredictivePrior | None
    ) -> None:
        self.sd, self.prior = np.exp(log_variance / 2), prior
        self.span, self.guess = basis(design, 1 / self.sd), guess_of(prior, len(design)) / self.sd

    def criteria(self, standardized: np.ndarray) -> tuple[Any, Any, LinearPredictive]:
        """L and M of responses that are divided by ``sd``."""
        span, errors = self.span, (standardized - self.guess) @ self.span
        residuals = standardized - standardized @ span @ span.T
        q, p = (residuals**2).sum(axis=-1), (errors**2).sum(axis=-1)
        model = LinearPredictive.of(self.prior, len(span), span.shape[1], q, p)
        miss = (residuals + model.gamma * errors @ span.T) ** 2 @ self.sd**2
        spread = (1 + (1 - model.gamma) * (span**2).sum(axis=1)) @ self.sd**2
        return (
            np.sqrt(miss + model.variance * spread),
            model.M * np.exp(np.log(self.sd).mean()),
            model,
        )

    def calibration(self, model: LinearPredictive) -> dict[str, float]:
        numbers = {
            k: v for c in ("L", "M") for k, v in calibration_numbers(self.prior, model, c).items()
        }
        if not (self.sd != 1).any():
            return numbers
        for key in ("S_M", "D_M"):
            numbers[key] *= float(np.exp(np.log(self.sd).mean()))
        numbers["D_L"] = self._sd_of_l(lambda rng, size: np.full(size, model.variance))
        if (prior := self.prior) is not None and prior.delta0 > 2:
            numbers["S_L"] = self._sd_of_l(
                lambda rng, size: prior.gamma0 / rng.chisquare(prior.delta0, size)
            )
        return numbers

    def _sd_of_l(self, variances: Callable[[np.random.Generator, int], np.ndarray]) -> float:
        """Unequal variances make L depend on each residual, so whole responses are simulated."""
        rng, span, values = np.random.default_rng(0), self.span, []
        extra = 0.0 if self.prior is None else self.prior.gamma**-0.5 - 1
        for _ in range(int(np.clip(400_000 // len(span), 20, 1000))):
            noise = rng.normal(size=(25, len(span))) * np.sqrt(variances(rng, 25))[:, None]
            values.append(self.criteria(noise + (self.guess + extra * noise) @ span @ span.T)[0])
        return float(np.std(values))


def _start(start: Any, matrix: np.ndarray, default: float) -> np.ndarray:
    if start is not None and np.size(start) != matrix.shape[1]:
        raise ValueError(f"start needs {matrix.shape[1]} values, one for each column.")
    return np.full(matrix.shape[1], default) if start is None else start


def _select(
    form: Form, y: np.ndarray, start: Any, criterion: str, prior: PredictivePrior | None
) -> Selection:
    check_choice("criterion", criterion, ("L", "M"))
    if start is None:
        raise ValueError("a function needs start=, its parameters' first values.")
    start = read_vector(start, "start")

    def weighted(alpha: np.ndarray) -> _Weighted | None:
        design, log_variance = form(alpha)
        usable = np.abs(design).max(initial=0) < 1e150 and np.abs(log_variance).max() < 300
        return _Weighted(design, log_variance, prior) if usable else None

    def objective(alpha: np.ndarray) -> float:
        model = weighted(alpha)
        if model is None:
            return np.inf
        return float(np.log(model.criteria(y / model.sd)["LM".index(criterion)]))

    with np.errstate(all="ignore"):
        if (first := weighted(start)) is None:
            raise ValueError("the design or the variances are NaN or overflow at start=.")
        check_fit(
            prior,
            len(y),
            first.span.shape[1],
            first.criteria(y / first.sd)[2].q,
            (y / first.sd) @ (y / first.sd),
        )
        options = {"xatol": 1e-6, "fatol": 1e-12, "maxfev": 2000 * len(start), "adaptive": True}
        simplex = {
            "initial_simplex": np.vstack(
                [start, start + np.diag(0.1 * np.maximum(np.abs(start), 1))]
            )
        }
        found = scipy.optimize.minimize(
            objective, start, method="Nelder-Mead", options=options | simplex
        )
        best = weighted(found.x) or first
        on_edge = any(weighted(found.x * factor) is None for factor in (0.99, 1.01))
    if not found.success or on_edge or best.span.shape[1] < first.span.shape[1]:
        warn(
            f"{criterion} has no clear minimum near alpha={found.x}. Try fewer parameters or "
            "another start=."
        )
    l, m, model = best.criteria(y / best.sd)
    return Selection(found.x, float(l), float(m), **best.calibration(model))
