"""Moments of a count distribution by summing outwards from each observed count."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.moments.partial import EMPTY, PartialMoments, merge

_STEP = 16  # terms added between two looks at what is left
_MAX_TERMS = 200_000  # on each side of the mode; a tail that needs more is reported
_LOG_NEGLIGIBLE = np.log(1e-11)


def add_up(
    law: Law, low: Array, high: Array, g: Callable[[Array], Array], near: Array
) -> PartialMoments:
    """The piece of ``law`` in (low, high]. Sums that do not settle get an infinite variance."""
    bottom, top = law.support()
    first, last = np.maximum(np.floor(low) + 1, bottom), np.minimum(np.floor(high), top)
    start = np.atleast_2d(np.maximum(np.minimum(np.round(near), last), first))
    total = EMPTY
    for direction in (-1, 1):
        for done in range(0, _MAX_TERMS, _STEP):
            steps = np.arange(done, done + _STEP).reshape(-1, 1, 1)
            counts = start + steps if direction == 1 else start - 1 - steps
            valid = (counts >= first) & (counts <= last)
            logp = np.where(valid, law.logpdf(np.where(valid, counts, start)), -np.inf)
            logp = np.where(np.isnan(logp), -np.inf, logp)
            values = np.where(valid, g(counts), 0.0)
            total = merge([total, _piece_of(logp, values)])
            leverage = 1 + (values[-1] - total.mean) ** 2 / (total.variance + 1e-12)
            matters = logp[-1] + np.log(leverage * (1 + done)) - total.log_mass > _LOG_NEGLIGIBLE
            going_on = matters | (logp[-1] > logp[-2])
            if direction == -1:  # a hand-written zero inflation can hide behind a gap
                going_on |= valid[-1] & (counts[-1] - first < 2000)
            if not going_on.any():
                break
        else:
            total = total._replace(variance=np.where(going_on, np.inf, total.variance))
    return total


def _piece_of(logp: np.ndarray, values: np.ndarray) -> PartialMoments:
    scale = np.maximum(logp.max(axis=0), -1e300)
    weights = np.exp(logp - scale)
    mass = weights.sum(axis=0)
    weights /= np.maximum(mass, 1e-300)
    mean = (weights * values).sum(axis=0)
    return PartialMoments(scale + np.log(mass), mean, (weights * (values - mean) ** 2).sum(axis=0))
