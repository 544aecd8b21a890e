"""Knots and smoothing priors for splines."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import as_built
from pymc_lmeasure._keywords import Times, with_keywords
from pymc_lmeasure._messages import check_choice, check_count, warn
from pymc_lmeasure.data.outcomes import read_outcome
from pymc_lmeasure.data.times import distinct
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.splines import read_knots
from pymc_lmeasure.hazards.piecewise import MOST_PIECES, check_positive, event_times
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.splines import from_slopes


@with_keywords(Times)
def spline_knots(
    terms: int | None = None, *, kind: str = "mspline", **outcome: Unpack[Times]
) -> np.ndarray:
    """Knots at equally spaced quantiles of the event times.

    Parameters
    ----------
    terms : int, optional
        How many weights or coefficients the spline is to have: by default 10 for an M-spline,
        and 4 for Royston and Parmar's. Tied times can leave fewer, which warns.
    kind : {"mspline", "royston_parmar"}
        The outer knots are 0 and the last follow-up, or the first and the last event.
    observed, time, event, left, right : array-like, optional
        The outcome, as for :func:`event_cuts`.

    Returns
    -------
    numpy.ndarray

    Examples
    --------
    >>> lm.hazards.spline_knots(5, time=[1, 2, 3, 9], event=[1, 1, 1, 0])
    array([0., 2., 9.])
    """
    check_choice("kind", kind, ("mspline", "royston_parmar"))
    default, extra = (10, 2) if kind == "mspline" else (4, 0)
    count = (
        check_count("terms", default if terms is None else terms, 2 + extra, MOST_PIECES) - extra
    )
    seen = read_outcome(**outcome).on_positive_times()
    times, levels = event_times(seen), np.linspace(0, 1, count)
    if kind == "mspline":
        knots = np.r_[0.0, np.quantile(times, levels[1:-1]), seen.last_follow_up]
    else:
        knots = np.exp(np.quantile(np.log(times[times > 0]), levels))
    if len(knots := distinct(knots)) < count:
        warn(f"tied event times leave {len(knots) + extra} terms of the {count + extra} asked for.")
    return knots


def spline_weights(
    name: str, knots: Any, sigma: Any = None, *, effects: Any = None, dims: Any = None
) -> Variable:
    """Weights for an :class:`~pymc_lmeasure.MSplineHazard`, smoothed towards a constant hazard.

    Their logs are those of a constant hazard plus a random walk. They sum to 1, so give the
    hazard its level with an intercept in :class:`~pymc_lmeasure.ProportionalHazards`: that is the
    log cumulative hazard at the last knot. Sample with ``target_accept=0.9`` or more.

    Parameters
    ----------
    name : str
        Name of the weights. The walk's standardized steps are ``{name}_step``.
    knots : array-like
        As for the distribution.
    sigma : tensor_like, optional
        The walk's standard deviation over its whole length. By default ``{name}_sigma``, with a
        Gamma(2, 1) prior.
    effects : tensor_like, optional
        Covariates, as (rows,) or (rows, covariates), whose effects change with time. Each gets a
        walk of its own, ``{name}_effect_step``, with a ``{name}_effect_sigma`` that is
        half-normal. Keep them in the linear predictor too, and read the hazard ratio from
        :func:`~pymc_lmeasure.contrast`.
    dims : str, optional
        Name of the dimension of the terms.

    Returns
    -------
    TensorVariable
        As (terms,), or (rows, terms) with ``effects``.

    Examples
    --------
    >>> with pm.Model():
    ...     base = lm.MSplineHazard.dist(lm.hazards.spline_weights("w", [0, 1, 3]), [0, 1, 3])
    ...     dist = lm.ProportionalHazards.dist(base, pm.Normal("intercept", 0, 2))
    """
    points = read_knots(knots, from_zero=True)
    padded = np.r_[[0.0] * 3, points, [points[-1]] * 3]
    constant, steps = np.log(padded[4:] - padded[:-4]), len(points) + 1
    walk = np.tri(steps + 1, steps, -1).T / np.sqrt(steps)
    sigma = pm.Gamma(f"{name}_sigma", 2, 1) if sigma is None else check_positive(sigma, "sigma")
    sigma = as_built(sigma, knots=knots)
    logs = constant + sigma * pt.dot(pm.Normal(f"{name}_step", shape=steps), walk)
    weights = pm.Deterministic(name, pt.special.softmax(logs, axis=-1), dims=dims)
    if effects is None:
        return weights
    x = as_float(effects)
    x = x[:, None] if x.ndim == 1 else x
    count = static_shape(x)[1]
    sizes = pm.HalfNormal(f"{name}_effect_sigma", shape=count)[:, None]
    changes = pt.dot(sizes * pm.Normal(f"{name}_effect_step", shape=(count, steps)), walk)
    return pt.special.softmax(logs + pt.dot(x, changes), axis=-1)


def spline_coefficients(name: str, knots: Any, sigma: Any = 0.5, *, dims: Any = None) -> Variable:
    """Coefficients for a :class:`~pymc_lmeasure.RoystonParmar`, smoothed towards a straight line.

    The spline's slopes on log time are positive by construction, so the sampler meets no wall.
    Their logs are a standard normal plus a random walk. No prior depends on the unit of time.

    Parameters
    ----------
    name : str
        Name of the coefficients. The free variables are ``{name}_log_slope`` and ``{name}_level``,
        which is the link at the middle knot, with a normal prior of standard deviation 5.
    knots : array-like
        As for the distribution.
    sigma : tensor_like, default 0.5
        The standard deviation of each step of the walk.
    dims : str, optional
        Name of the dimension of the terms.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> with pm.Model():
    ...     knots = [0.1, 1, 3]
    ...     dist = lm.RoystonParmar.dist(lm.hazards.spline_coefficients("g", knots), knots, "odds")
    """
    rows, sigma = from_slopes(read_knots(knots, from_zero=False)), check_positive(sigma, "sigma")
    walk = np.tri(len(rows), k=-1) - np.tri(len(rows), k=-1).mean(axis=0)
    covariance = 1 + sigma**2 * (walk @ walk.T)
    slopes = pt.exp(pm.MvNormal(f"{name}_log_slope", np.zeros(len(rows)), covariance))
    level = pm.Normal(f"{name}_level", 0, 5) * np.eye(len(rows) + 1)[0]
    return pm.Deterministic(
        name, level + pt.dot(slopes, as_built(as_float(rows), knots=knots)), dims=dims
    )
