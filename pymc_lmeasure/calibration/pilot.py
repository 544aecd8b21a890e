"""Refit the first replicates in several ways, to learn how much effort all of them need."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_lmeasure.calibration.job import Replication, TrueValues
from pymc_lmeasure.calibration.refitter import COLUMNS, UNCHECKED_FINER, Effort
from pymc_lmeasure.refit.scheduling import run

PILOT = 24  # replicates: they give a mean absolute error to about 15%
BASE_EFFORT = Effort(100)
_MOST_NOISE = 0.1  # of the spread of D, which it then widens by half a percent
# Too few points bias L, by up to 0.4 of their mean absolute error in the most skewed model tried.
# This keeps the bias of D's mean under its Monte Carlo error at 1,000 replicates.
_MOST_THINNING = 0.06
_ALL_POINTS = 1e6


def needed_effort(job: Replication, pilot: TrueValues) -> Effort:
    """The cap on the draws is about the precision of a NUTS chain with no autocorrelation."""
    if "nuts" in job.methods or len(job.methods) == 1:
        return BASE_EFFORT._replace(finer=UNCHECKED_FINER)
    job = replace(job, methods=["importance"] * len(job.methods))
    halves = [x for x in (pilot[::2], pilot[1::2]) if len(x.places)]

    def differences(stream: int, finer: float) -> np.ndarray:
        effort = BASE_EFFORT._replace(finer=finer, is_pilot=True)
        found = run(replace(job, stream=stream, effort=effort), halves)
        values = np.vstack(list(found))[:, : -1 : len(COLUMNS)].T
        return values - values[job.reference]

    # The error of thinning falls as the root of the number of points, and that of quasi-random
    # draws about as their number to the power 3/4.
    whole = differences(4, _ALL_POINTS)
    finer = max(1.0, _relative_error(differences(4, 1.0), whole) / _MOST_THINNING) ** 2
    noise = _relative_error(differences(5, finer), whole) / np.sqrt(2)
    enough = (
        x for x in (100, 200, 400) if noise * (BASE_EFFORT.least_ess / x) ** 0.75 < _MOST_NOISE
    )
    return Effort(next(enough, 800), finer)


def _relative_error(found: np.ndarray, wanted: np.ndarray) -> float:
    """The mean gap in D over the spread of D, for the model where that is largest."""
    largest = 0.0
    for gaps, values in zip(np.abs(found - wanted), wanted):
        gaps, values = gaps[np.isfinite(gaps)], values[np.isfinite(gaps)]
        if len(values) > 2 and (spread := np.abs(values - np.median(values)).mean()) > 0:
            largest = max(largest, float(gaps.mean() / spread))
    return largest
