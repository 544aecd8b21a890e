"""The sceptical prior that pays for repeated looks at a trial."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, roots_legendre

from pymc_lmeasure._messages import check_count
from pymc_lmeasure.data.numbers import read_numbers
from pymc_lmeasure.design.inputs import read_positive, read_probability

_MOST_LOOKS = 1000


def handicap(looks: int | Sequence[float], *, two_sided_alpha: float = 0.05) -> float:
    """The worth of the sceptical prior that holds repeated looks to a false-positive rate.

    The trial stops at the first look whose ``1 - two_sided_alpha`` posterior interval excludes a
    log hazard ratio of 0, for benefit or for harm. The prior is centred on 0.

    Parameters
    ----------
    looks : int or sequence of float
        The number of equally spaced analyses, or the events at each. The final one is included.
    two_sided_alpha : float, default 0.05
        Sets the interval, and is the chance wanted of ever stopping when there is no effect.
        Half of those stops favour treatment.

    Returns
    -------
    float
        The prior's events as a share of the events at the final analysis. With unequal arms the
        prior is worth ``4 p (1 - p)`` times that, where p is the share treated.

    See Also
    --------
    false_positive_rate

    Examples
    --------
    >>> share = lm.design.handicap(5)
    >>> round(share, 2)
    0.27
    >>> prior = lm.design.NormalBelief(events=share * 400)  # for a trial of 400 events
    """
    times = read_looks(looks)
    alpha = read_probability("two_sided_alpha", two_sided_alpha, 0.05, high=0.5)
    if len(times) == 1:
        return 0.0
    z = -ndtri(alpha / 2)
    enough = (ndtri(alpha / 2 / len(times)) / z) ** 2 - 1  # by Bonferroni's inequality
    return float(brentq(lambda h: _crossing(times, h, z) / alpha - 1, 0, enough, xtol=1e-10))


def false_positive_rate(
    looks: int | Sequence[float], *, handicap: float = 0.0, two_sided_alpha: float = 0.05
) -> float:
    """The two-sided chance that repeated looks ever find an effect when there is none.

    The trial stops at the first look whose ``1 - two_sided_alpha`` posterior interval excludes a
    log hazard ratio of 0, for benefit or for harm. The rate is integrated numerically.

    Parameters
    ----------
    looks : int or sequence of float
        The number of equally spaced analyses, or the events at each. The final one is included.
    handicap : float, default 0
        The events of a prior centred on 0, as a share of the events at the final analysis.
        0 is the flat prior.
    two_sided_alpha : float, default 0.05
        The level of each look: 0.05 is a 95% interval.

    Returns
    -------
    float
        Half of it is the chance of a false claim of benefit.

    Examples
    --------
    >>> round(lm.design.false_positive_rate(5), 3)
    0.142
    >>> round(lm.design.false_positive_rate([100, 300, 400], handicap=0.25), 3)
    0.043
    """
    alpha = read_probability("two_sided_alpha", two_sided_alpha, 0.05, high=0.5)
    share = read_positive("handicap", handicap, or_zero=True)
    return _crossing(read_looks(looks), share, -ndtri(alpha / 2))


def read_looks(looks: int | Sequence[float]) -> np.ndarray:
    """The share of the final information at each look."""
    events = read_numbers("looks", looks)
    if not events.ndim:
        count = check_count("looks", looks, most=_MOST_LOOKS)
        return np.arange(1, count + 1) / count
    if events.ndim > 1 or not events.size or (np.diff(events, prepend=0) <= 0).any():
        raise ValueError(
            "looks must be a count, or the total events at each look, positive and increasing, "
            f"such as [100, 200, 400], not {looks}."
        )
    times = events / events[-1]
    if np.diff(times, prepend=0).min() * _MOST_LOOKS < 1 - 1e-9:
        raise ValueError(
            f"looks must be at least 1/{_MOST_LOOKS} of the final events apart, and as far from "
            "the start. Drop the look that comes too soon."
        )
    return times


def _crossing(times: np.ndarray, handicap: float, z: float) -> float:
    """The chance that Brownian motion is outside ±z sqrt(t + handicap) at one of the times.

    The paths that have not stopped are carried from look to look on Gauss-Legendre nodes. They
    are symmetric about 0, so only their absolute value is followed.
    """
    steps = np.sqrt(np.diff(times, prepend=0))
    bounds = z * np.sqrt(times + handicap)
    reach = np.minimum(bounds, (z + 10) * np.sqrt(times))  # no path goes farther
    # Enough nodes to resolve the shortest step across the widest interval.
    half = 12 + int(2 * reach.max() / steps.min())
    nodes, weights = (x[half:] for x in roots_legendre(2 * half))
    points, mass, rate = np.zeros(1), np.ones(1), 0.0
    for step, bound, edge in zip(steps, bounds, reach):
        rate += mass @ (ndtr((points - bound) / step) + ndtr((-points - bound) / step))
        start, end = points / step, edge * nodes[:, None] / step
        kernel = _bell(end - start) + _bell(end + start)
        points, mass = edge * nodes, edge * weights * (kernel @ mass) / (step * np.sqrt(2 * np.pi))
    return float(rate)


def _bell(x: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(-0.5 * x * x, -400))  # underflow is slow
