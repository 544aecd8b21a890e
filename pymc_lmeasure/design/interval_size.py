"""The sample size that makes a posterior interval short enough."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri, poch, stdtrit

from pymc_lmeasure._messages import check_choice
from pymc_lmeasure.data.numbers import read_numbers
from pymc_lmeasure.design.inputs import read_positive, read_probability

_LARGEST = 10**9


def interval_sample_size(
    criterion: str,
    *,
    length: float,
    coverage: float = 0.95,
    sd: float | None = None,
    precision_prior: tuple[float, float] | None = None,
    prior_size: float = 0.0,
    assurance: float = 0.95,
) -> int:
    """The number of normal observations that pins their mean to an interval of a given length.

    This is one sample, and it plans for precision, not for a test's power. For a log hazard
    ratio between equal arms give ``sd=2``; the result is then the events in both arms together.

    Parameters
    ----------
    criterion : {"average_coverage", "average_length", "worst_outcome"}
        Over the data that the prior predicts: an interval of this length has the coverage on
        average; an interval with this coverage has the length on average; or it is no longer,
        with probability ``assurance``. With a known ``sd`` the three agree.
    length : float
        The whole length of the interval, from end to end.
    coverage : float, default 0.95
        The posterior probability of the interval, which is two-sided and central.
    sd : float, optional
        The known standard deviation of one observation.
    precision_prior : (float, float), optional
        In place of ``sd``: the shape and the rate of a gamma prior on ``1 / sd**2``.
    prior_size : float, default 0
        How many observations the normal prior of the mean is worth.
    assurance : float, default 0.95
        Used only by ``"worst_outcome"``.

    Returns
    -------
    int
        The smallest size that meets the criterion together with every larger one. It is 0 if the
        prior is enough.

    Examples
    --------
    >>> size = lm.design.interval_sample_size
    >>> size("average_length", length=0.2, precision_prior=(2, 2), prior_size=10)
    595
    >>> size("average_length", length=np.log(1.5), sd=2)  # hazard ratio limits 1.5-fold apart
    374
    """
    check_choice("criterion", criterion, ("average_coverage", "average_length", "worst_outcome"))
    length = read_positive("length", length)
    tail = (1 - read_probability("coverage", coverage, 0.95)) / 2
    prior_size = read_positive("prior_size", prior_size, or_zero=True)
    assurance = read_probability("assurance", assurance, 0.95)
    if (sd is None) == (precision_prior is None):
        raise ValueError(
            "give either sd, if it is known (2 for a log hazard ratio), or "
            "precision_prior=(shape, rate), but not both."
        )
    if sd is not None:
        width = -2 * ndtri(tail) * read_positive("sd", sd)
        return _smallest(lambda n: width <= length * np.sqrt(n + prior_size))
    shape, rate = _read_gamma(precision_prior, criterion)

    def meets(n: Any) -> Any:
        growth: Any
        if criterion == "average_coverage":
            freedom, growth = 2 * shape, 1.0
        elif criterion == "average_length":
            freedom, growth = n + 2 * shape, poch(n / 2 + shape - 0.5, 0.5) / poch(shape - 0.5, 0.5)
        else:
            # The prior's rate over the posterior's is Beta(shape, n / 2) before the data are seen.
            ratio = np.where(n > 0, betaincinv(shape, np.maximum(n, 1) / 2, 1 - assurance), 1)
            with np.errstate(divide="ignore"):
                freedom, growth = n + 2 * shape, 1 / np.sqrt(ratio)
        width = -2 * stdtrit(freedom, tail) * np.sqrt(2 * rate / freedom) * growth
        return (width > 0) & (width <= length * np.sqrt(n + prior_size))

    return _smallest(meets)


def _read_gamma(prior: Any, criterion: str) -> tuple[float, float]:
    numbers = read_numbers("precision_prior", prior)
    if numbers.shape != (2,) or (numbers <= 0).any():
        raise ValueError(f"precision_prior must be a positive (shape, rate), not {prior}.")
    if criterion == "average_length" and numbers[0] <= 0.5:
        raise ValueError(
            f"with a shape of {numbers[0]:g} the average length is infinite at every size. "
            "Give precision_prior a shape above 0.5, or choose another criterion."
        )
    return numbers[0], numbers[1]


def _smallest(meets: Callable[[Any], Any]) -> int:
    """One more than the last size that fails.

    Under a firm prior for the mean, a few observations can lengthen the worst interval, so the
    last failure is first located on a grid.
    """
    sizes = np.unique(np.r_[0, np.geomspace(1, _LARGEST, 900).round()])
    failing = np.flatnonzero(~meets(sizes))
    if not failing.size:
        return 0
    if failing[-1] == len(sizes) - 1:
        raise ValueError(
            f"more than {_LARGEST:,} observations would be needed. Allow a longer interval; or, "
            "if precision_prior is vague, give it a larger shape."
        )
    low, high = map(int, sizes[failing[-1] :][:2])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if meets(middle) else (middle, high)
    return high
