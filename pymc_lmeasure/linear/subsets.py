"""Compare given designs, or all the subsets of one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import naming
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.linear.criteria import (
    LinearPredictive,
    PredictivePrior,
    calibration_numbers,
    check_fit,
    guess_of,
)
from pymc_lmeasure.linear.inputs import RANK_TOLERANCE, basis, read_design, read_vector

MAX_COLUMNS = 20  # a million subsets, each a row of the result


def compare_subsets(X: Any, y: Any, *, prior: PredictivePrior | None = None) -> pd.DataFrame:
    """Rank every subset of the columns by Laud and Ibrahim's L. All have an intercept.

    This L is the square root of the L measure at ``nu=1``, in the unit of y.

    Parameters
    ----------
    X : DataFrame or array-like
        Up to 20 predictors, with no column of ones. They may be collinear.
    y : array-like
        The response.
    prior : PredictivePrior, optional
        By default the reference prior.

    Returns
    -------
    pandas.DataFrame
        Indexed like ``"x1 + x2"`` (``"1"`` is the intercept alone), best first, with ``L``,
        ``M``, ``K`` (the divergence from the full model), ``aic``, ``bic`` and ``cp``.
        ``.attrs`` has the calibration numbers of the best model: ``S_L`` and ``S_M`` (NaN
        under the reference prior), and ``D_L`` and ``D_M``. Smaller differences mean little.

    Examples
    --------
    >>> hald = lm.datasets.load("cement")
    >>> lm.linear.compare_subsets(hald.drop(columns="y"), hald["y"]).index[0]
    'x1 + x2 + x4'
    """
    check_aligned(X=X, y=y)
    y = read_vector(y, "y")
    design, columns = read_design(X, len(y))
    if len(columns) > MAX_COLUMNS:
        raise ValueError(
            f"{len(columns)} columns have {2 ** len(columns):,} subsets, and the limit is "
            f"{MAX_COLUMNS} columns. Screen them first, or list models in compare_designs."
        )
    error = y - guess_of(prior, len(y))
    centered = np.column_stack([design, y, error])
    centered = (centered - centered.mean(axis=0)) * (np.ptp(centered, axis=0) > 0)
    # After one QR step no array has more rows than there are columns. Each column then doubles
    # the subsets: left out, or projected out of all the later ones.
    states, ranks, names = np.linalg.qr(centered, mode="r").T[None], np.ones(1, int), [""]
    for column, length in zip(columns, np.linalg.norm(centered, axis=0)):
        pivot, rest = states[:, :1], states[:, 1:]
        squared = np.einsum("sij,sij->s", pivot, pivot)
        adds = squared > (RANK_TOLERANCE * length) ** 2
        shares = (
            np.einsum("sij,sj->si", rest, pivot[:, 0]) / np.where(adds, squared, np.inf)[:, None]
        )
        states = np.concatenate([rest, rest - shares[..., None] * pivot])
        ranks = np.r_[ranks, ranks + adds]
        names += [f"{name} + {column}" if name else column for name in names]
    products = np.einsum("sik,sjk->sij", states, states)
    return _table(["1", *names[1:]], ranks, products, y, error, prior)


def compare_designs(
    designs: Mapping[Any, Any], y: Any, *, prior: PredictivePrior | None = None
) -> pd.DataFrame:
    """Rank given designs, which need not be nested. Each gets an intercept.

    Parameters
    ----------
    designs : dict
        Predictor matrices by name. ``K`` and ``cp`` refer to the model with all their columns.
    y, prior
        As for :func:`compare_subsets`.

    Returns
    -------
    pandas.DataFrame
        As for :func:`compare_subsets`.

    Examples
    --------
    >>> hald = lm.datasets.load("cement")
    >>> designs = {"raw": hald[["x1", "x2"]], "logs": np.log(hald[["x1", "x2"]])}
    >>> lm.linear.compare_designs(designs, hald["y"]).index[0]
    'raw'
    """
    if not isinstance(designs, Mapping) or not designs:
        raise TypeError("pass the designs as a dict by name, with at least one.")
    for design in designs.values():
        check_aligned(X=design, y=y)
    y, matrices, ranks, products = read_vector(y, "y"), [], [], []
    both = np.column_stack([y, y - guess_of(prior, len(y))])
    for name, design in designs.items():
        with naming(name):
            matrices.append(read_design(design, len(y))[0])
    for name, matrix in zip([*designs, None], [*matrices, np.hstack(matrices)]):
        span = basis(matrix)
        residuals = both - span @ (span.T @ both)
        ranks.append(span.shape[1])
        products.append(residuals.T @ residuals)
        if name is not None:
            with naming(name):
                check_fit(prior, len(y), ranks[-1], products[-1][0, 0], y @ y)
    return _table(list(designs), np.array(ranks), np.array(products), y, both[:, 1], prior)


def _table(
    names: Sequence[Any],
    ranks: np.ndarray,
    products: np.ndarray,
    y: np.ndarray,
    error: np.ndarray,
    prior: PredictivePrior | None,
) -> pd.DataFrame:
    """``products`` are of the residuals of y and ``error``. The last model is the full one."""
    n, q, p = len(y), products[:, 0, 0], error @ error - products[:, 1, 1]
    shown = slice(len(names))
    check_fit(prior, n, ranks[shown].max(), q[shown].min(), y @ y)

    def model(at: Any) -> LinearPredictive:
        return LinearPredictive.of(prior, n, ranks[at], q[at], p[at])

    models, full = model(shown), model(-1)
    mixed = products @ [1, -full.gamma] @ [1, -full.gamma]
    with np.errstate(divide="ignore", invalid="ignore"):
        deviance = n * (np.log(2 * np.pi * models.q / n) + 1)
        columns = {
            "L": models.L,
            "M": models.M,
            "K": models.K(full, mixed[shown] - mixed[-1]) if full.freedom > 2 else np.nan,
            "aic": deviance + 2 * models.rank,
            "bic": deviance + np.log(n) * models.rank,
            "cp": models.q * (n - full.rank) / full.q - n + 2 * models.rank
            if n > full.rank
            else np.nan,
        }
    table = pd.DataFrame(columns, index=names).sort_values("L", kind="stable")
    for criterion in ("L", "M"):
        table.attrs |= calibration_numbers(prior, model(np.argmin(columns[criterion])), criterion)
    return table
