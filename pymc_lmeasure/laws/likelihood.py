"""Probabilities of censored outcomes under a law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.backend import NUMPY, Array
from pymc_lmeasure.laws.law import SMALL, Law


@dataclass(frozen=True)
class Censoring:
    """The kinds of row that a likelihood must handle; the others stay out of its graph."""

    exact: bool
    right: bool
    bracketed: bool

    @classmethod
    def of(cls, outcome: Outcome) -> Censoring:
        masks = outcome.exact, outcome.right_censored, outcome.bracketed
        return cls(*(bool(mask.any()) for mask in masks))


def before_support(law: Law, t: Array) -> Array:
    """Whether nothing can have happened by time t."""
    if law.discrete or law.positive is False:
        return t <= -np.inf
    if law.positive:
        return t <= 0
    if law.xp is NUMPY and np.any(t == 0) and not law.is_from_zero():
        return t <= -np.inf
    return (t <= -np.inf) | law.xp.equal(t, 0)


def cumhaz_from_start(law: Law, t: Array) -> Array:
    """The cumulative hazard at a time that may be the very start of the support."""
    xp, too_early = law.xp, before_support(law, t)
    return xp.where(too_early, 0.0, law.cumhaz(xp.where(too_early, 1.0, t)))


def log_probability(law: Law, left: Array, right: Array) -> Array:
    """log P(left < T <= right), where right = inf includes the cured."""
    xp = law.xp
    if hasattr(law, "scaled_part"):  # near its plateau, the survival function has no digits left
        part, log_share = law.scaled_part()
        finite = log_share + log_probability(part, left, right)
        return xp.where(right >= np.inf, -cumhaz_from_start(law, left), finite)
    open_left, open_right = before_support(law, left), right >= np.inf
    empty = (right <= left) | before_support(law, right)
    unused = open_right | empty
    start = cumhaz_from_start(law, left)
    end_time = xp.where(unused, 1.0, right)
    end = law.cumhaz(end_time)
    # Survival functions lose the difference where both are near 1, so there use the cdf.
    early = (end < SMALL) & ~unused
    by_survival = xp.log1mexp(xp.where(early | unused, -1.0, xp.at_most(start - end, -1e-300)))
    end_cdf = law.logcdf(end_time)
    gap = law.logcdf(xp.where(open_left, 1.0, left)) - end_cdf
    below = xp.log1mexp(xp.where(early & ~open_left, xp.at_most(gap, -1e-300), -1.0))
    by_cdf = end_cdf + xp.where(open_left, 0.0, below)
    result = xp.where(early, by_cdf, xp.where(open_right, 0.0, by_survival) - start)
    return xp.where(empty, -np.inf, result)


def log_likelihood(law: Law, left: Array, right: Array, entry: Array, kinds: Censoring) -> Array:
    """One term per row, or per cluster if the law ties rows together."""
    if hasattr(law, "cluster_log_likelihood"):
        return law.cluster_log_likelihood(left, right, entry, kinds)
    xp = law.xp
    exact = xp.equal(left, right)
    if not (kinds.right or kinds.bracketed):
        terms = law.logpdf(left)
    elif kinds.bracketed:
        terms = log_probability(law, left, xp.where(exact, np.inf, right))
        if kinds.exact:
            inside = xp.where(right >= np.inf, left, right)
            inside = xp.where(before_support(law, inside) & ~exact, 1.0, inside)
            terms = xp.where(exact, law.logpdf(inside), terms)
    else:
        # One shared time lets PyTensor compute the cumulative hazard once for both branches.
        at_start = before_support(law, left) & ~exact
        time = xp.where(at_start, 1.0, left)
        terms = xp.where(at_start, 0.0, xp.where(exact, law.logpdf(time), -law.cumhaz(time)))
    return terms if entry is None else terms + cumhaz_from_start(law, entry)


def log_likelihood_of(law: Law, outcome: Outcome) -> np.ndarray:
    """Of a numeric law, as (draw, row)."""
    terms = log_likelihood(law, outcome.left, outcome.right, outcome.entry, Censoring.of(outcome))
    return np.atleast_2d(terms + np.zeros(len(outcome)))
