"""Priors of a precision as quadrature rules, which make a normal difference a finite mixture.

Each rule is the trapezoid rule in a variable that is logarithmic near 0, since small precisions
make the tails of the difference. The mixture's density is right to about four digits.
"""

from __future__ import annotations

import numpy as np
from scipy import special, stats

Rule = tuple[np.ndarray, np.ndarray]  # precisions and their weights

_SPAN = 22.0  # of log precision: enough for differences 1,000 times the usual one


def gamma_rule(alpha: float, beta: float, se: float) -> Rule:
    """``se`` is the largest standard error that will be added to the difference."""
    prior, step = stats.gamma(alpha, scale=1 / beta), 0.7 / np.sqrt(alpha + 1)
    high = np.log(special.gammainccinv(alpha + 1.5, 1e-12) / beta)
    span = _SPAN + 12 * max(1 - alpha, 0)  # a vague prior falls off more slowly
    low = min(np.log((alpha + 0.5) / beta), -2 * np.log(se)) - span
    low = max(low, np.log(max(prior.ppf(1e-100), 1e-200)))
    precisions = np.exp(np.arange(low, high + step, step))
    weights = step * precisions * prior.pdf(precisions)
    # A vague gamma has most of its mass further down, where it adds nothing to the density.
    if (rest := prior.cdf(precisions[0] * np.exp(-step / 2))) > 1e-9:
        precisions, weights = np.append(precisions[0] * 1e-20, precisions), np.append(rest, weights)
    return precisions, weights / weights.sum()


def positive_normal_rule(mean: float, sd: float) -> Rule:
    if sd < 1e-3 * mean:
        return np.array([mean]), np.ones(1)
    center = mean / sd
    steps = np.arange(-_SPAN if center < 12 else center - 12, center + 7, 0.6)
    values = np.logaddexp(0, steps)
    return sd * values, special.softmax(special.log_expit(steps) - (values - center) ** 2 / 2)
