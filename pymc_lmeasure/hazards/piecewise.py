"""Cuts and priors for a piecewise-constant hazard."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import as_built
from pymc_lmeasure._keywords import Times, with_keywords
from pymc_lmeasure._messages import check_count, warn
from pymc_lmeasure.data.columns import check_no_tensor
from pymc_lmeasure.data.outcomes import Outcome, read_outcome
from pymc_lmeasure.data.times import tied
from pymc_lmeasure.distributions.piecewise import read_cuts
from pymc_lmeasure.distributions.random_variable import check_fixed, inner_law
from pymc_lmeasure.laws.backend import as_float

MOST_PIECES = 10_000


@with_keywords(Times)
def event_cuts(intervals: int, **outcome: Unpack[Times]) -> np.ndarray:
    """Cut points that give each interval about the same number of events.

    Parameters
    ----------
    intervals : int
        How many intervals. Tied times can leave fewer, which warns.
    observed, time, event, left, right : array-like, optional
        The outcome, as for :class:`~pymc_lmeasure.TimeToEvent`. Intervals count at their middle.

    Returns
    -------
    numpy.ndarray
        The inner points.

    Examples
    --------
    >>> lm.hazards.event_cuts(2, time=[1, 2, 3, 4, 9], event=[1, 1, 1, 1, 0])
    array([2.])
    """
    intervals = check_count("intervals", intervals, most=MOST_PIECES)
    seen = read_outcome(**outcome).on_positive_times()
    times = event_times(seen)
    cuts = np.unique(np.quantile(times, np.arange(1, intervals) / intervals, method="inverted_cdf"))
    cuts = cuts[(cuts > 0) & (cuts < times.max())]
    if len(cuts) + 1 < intervals:
        warn(f"tied event times leave {len(cuts) + 1} intervals. Use len(cuts) + 1 hazards.")
    return cuts


def gamma_process(
    name: str, cuts: Any, guess: Variable, confidence: Any, *, end: Any = None, dims: Any = None
) -> Variable:
    """Independent gamma increments of the cumulative hazard, centered on a guess.

    Parameters
    ----------
    name : str
        Name of the hazards.
    cuts : array-like
        The inner points.
    guess : TensorVariable
        A distribution, made with ``.dist()``, whose cumulative hazard is the prior mean.
    confidence : tensor_like
        Each increment's variance is its mean divided by this.
    end : float, optional
        Where the last interval is taken to end. By default it is as wide as the one before.
    dims : str, optional
        Name of the dimension over intervals.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> with pm.Model():
    ...     hazards = lm.hazards.gamma_process("h", [1, 2], pm.Exponential.dist(0.3), 5)
    """
    increments, widths = _increments(cuts, guess, end)
    confidence = check_positive(confidence, "confidence")
    return pm.Gamma(name, confidence * increments, confidence * widths, dims=dims)


def beta_process(
    name: str, cuts: Any, guess: Variable, confidence: Any, *, end: Any = None, dims: Any = None
) -> Variable:
    """Independent beta probabilities of failing in each interval, centered on a guess.

    The probabilities are stored as ``{name}_probability``.

    Parameters
    ----------
    name, cuts, guess, end, dims
        As for :func:`gamma_process`.
    confidence : tensor_like
        The number of subjects at risk that the guess is worth in each interval.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> with pm.Model():
    ...     hazards = lm.hazards.beta_process("h", [1, 2], pm.Exponential.dist(0.3), 5)
    """
    increments, widths = _increments(cuts, guess, end)
    confidence, passing = check_positive(confidence, "confidence"), pt.exp(-increments)
    failing = pm.Beta(
        f"{name}_probability", confidence * (1 - passing), confidence * passing, dims=dims
    )
    return pm.Deterministic(name, -pt.log1p(-failing) / widths, dims=dims)


def tail_smoothing(
    name: str, cuts: Any, guess: Variable, kappa: Any, *, end: Any = None, dims: Any = None
) -> Variable:
    """Gamma hazards that follow a parametric guess ever more closely towards the tail.

    Hazard j, counted from 1, has the guess's mean hazard m there and variance ``m * kappa**j``.

    Parameters
    ----------
    name, cuts, guess, end, dims
        As for :func:`gamma_process`. The guess may have parameters with priors of their own.
    kappa : tensor_like
        Between 0 and 1; smaller is more parametric.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> with pm.Model():
    ...     guess = pm.Exponential.dist(pm.Gamma("rate", 1, 1))
    ...     hazards = lm.hazards.tail_smoothing("h", [1, 2], guess, kappa=0.5)
    """
    increments, widths = _increments(cuts, guess, end)
    kappa = check_fixed(as_float(kappa), lambda x: (x > 0) & (x < 1), "kappa must be in (0, 1)")
    rate = kappa ** -np.arange(1.0, len(widths) + 1)
    return pm.Gamma(name, increments / widths * rate, rate, dims=dims)


def monotone(name: str, cuts: Any, alpha: Any, beta: Any, *, dims: Any = None) -> Variable:
    """A rising hazard: the running sum of gamma increments, stored as ``{name}_increment``.

    Parameters
    ----------
    name, cuts, dims
        As for :func:`gamma_process`.
    alpha, beta : tensor_like
        Shape and rate of the increments, one for all or one per interval.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> with pm.Model():
    ...     hazards = lm.hazards.monotone("h", [1, 2], alpha=1, beta=10)
    """
    shape, rate = check_positive(alpha, "alpha"), check_positive(beta, "beta")
    steps = pm.Gamma(f"{name}_increment", shape, rate, shape=_count(cuts), dims=dims)
    return pm.Deterministic(name, _running_sum(steps, cuts), dims=dims)


def gamma_chain(name: str, cuts: Any, alpha: Any, *, start: Any = 1, dims: Any = None) -> Variable:
    """Each hazard is gamma with the one before as its mean. The ratios are ``{name}_ratio``.

    Parameters
    ----------
    name, cuts, dims
        As for :func:`gamma_process`.
    alpha : tensor_like
        Shape, one for all or one per interval; larger is smoother.
    start : tensor_like, default 1
        Mean of the first hazard.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> with pm.Model():
    ...     hazards = lm.hazards.gamma_chain("h", [1, 2], alpha=4, start=0.3)
    """
    shape, start = check_positive(alpha, "alpha"), check_positive(start, "start")
    ratios = pm.Gamma(f"{name}_ratio", shape, shape, shape=_count(cuts), dims=dims)
    return pm.Deterministic(name, start * pt.exp(_running_sum(pt.log(ratios), cuts)), dims=dims)


def log_random_walk(
    name: str, cuts: Any, sigma: Any, *, start: Any = 1, start_sigma: Any = 3, dims: Any = None
) -> Variable:
    """Log hazards that take normal steps. The standardized steps are ``{name}_step``.

    Parameters
    ----------
    name, cuts, dims
        As for :func:`gamma_process`.
    sigma : tensor_like
        Standard deviation of a step; it may have a prior.
    start, start_sigma : tensor_like, default 1 and 3
        Median of the first hazard, and the standard deviation of its log.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> with pm.Model():
    ...     hazards = lm.hazards.log_random_walk("h", [1, 2], pm.HalfNormal("smoothness", 0.5))
    """
    first = np.arange(_count(cuts)) == 0
    sizes = pt.where(
        first, check_positive(start_sigma, "start_sigma"), check_positive(sigma, "sigma")
    )
    walk = _running_sum(sizes * pm.Normal(f"{name}_step", shape=len(first), dims=dims), cuts)
    return pm.Deterministic(name, check_positive(start, "start") * pt.exp(walk), dims=dims)


def event_times(outcome: Outcome) -> np.ndarray:
    times = ((outcome.left + outcome.right) / 2)[~outcome.right_censored]
    if not len(times):
        raise ValueError("there are no events to place cuts by. Check the event flag.")
    return tied(times)[0]


def _count(cuts: Any) -> int:
    return len(read_cuts(cuts)) + 1


def _running_sum(steps: Variable, cuts: Any) -> Variable:
    return pt.dot(np.tri(_count(cuts)), steps)


def check_positive(value: Any, name: str) -> Variable:
    return check_fixed(as_float(value), lambda x: x > 0, f"{name} must be positive")


def _increments(cuts: Any, guess: Variable, end: float | None) -> tuple[Variable, np.ndarray]:
    """The guess's cumulative hazard in each interval, and the intervals' widths."""
    starts = np.array([0.0, *read_cuts(cuts)])
    if end is None and len(starts) > 1:
        end = 2 * starts[-1] - starts[-2]
    check_no_tensor(end, "end")
    if end is None or not starts[-1] < end < np.inf:
        raise ValueError(f"end must be a finite time after the last cut, not {end}.")
    if getattr(guess, "ndim", 0):
        raise ValueError("guess must be one distribution, with scalar parameters.")
    edges = np.append(starts, end)
    cumhaz = inner_law(guess, "the guess").cumhaz(as_built(as_float(edges[1:]), cuts=cuts))
    return cumhaz - pt.concatenate([pt.zeros(1), cumhaz[:-1]]), np.diff(edges)
