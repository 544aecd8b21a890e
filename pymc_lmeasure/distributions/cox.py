"""Cox's partial likelihood as a Potential."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import zero_grad
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import Mark
from pymc_lmeasure._messages import check_choice, naming
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.data.outcomes import Outcome, read_follow_up
from pymc_lmeasure.data.risk_sets import RiskSets, Runs, risk_sets
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import check_covariates
from pymc_lmeasure.laws.backend import as_float

_LOG_LARGEST = 680.0  # leaves room to add up a trillion rows


class CoxMark(Mark):
    """On the partial likelihood, with the linear predictor as its second input."""

    def __init__(self, outcome: Outcome, sets: RiskSets) -> None:
        self.outcome, self.sets = outcome, sets


class CoxPartialLikelihood:
    """Cox's partial likelihood, added to the model as a ``Potential``.

    It has no baseline hazard, hence no predictive distribution, L measure or CPO. For those,
    use :class:`ProportionalHazards` over a :class:`PiecewiseExponential`.

    Parameters
    ----------
    name : str
        Name of the Potential.
    log_hazard_ratio : tensor_like
        The linear predictor, one value per row. It needs no intercept.
    time, event : array-like
        Follow-up time, with 1 for an event and 0 for right censoring.
    entry : array-like, optional
        A row is at risk only after this time.
    strata : array-like, optional
        One label per row. Each stratum has its own risk sets.
    ties : {"efron", "breslow"}
        Approximation for tied event times.

    Examples
    --------
    >>> lung = lm.datasets.load("veteran")
    >>> with pm.Model() as model:
    ...     effect = pm.Normal("karnofsky") * lung["karno"].to_numpy() / 10
    ...     _ = lm.CoxPartialLikelihood("cox", effect, time=lung["time"], event=lung["status"])
    """

    def __new__(
        cls,
        name: str,
        log_hazard_ratio: Any,
        *,
        time: Any,
        event: Any,
        entry: Any = None,
        strata: Any = None,
        ties: str = "efron",
    ) -> Variable:
        with naming(name, cls.__name__):
            check_choice("ties", ties, ("efron", "breslow"))
            check_aligned(time=time, strata=strata, log_hazard_ratio=log_hazard_ratio)
            outcome = read_follow_up(time, event, entry)
            eta = as_float(log_hazard_ratio)
            if static_shape(eta) != (len(outcome),):
                raise ValueError(
                    f"log_hazard_ratio has shape {static_shape(eta)} for {len(outcome)} rows."
                )
            check_covariates(eta)
            sets = risk_sets(outcome, strata, ties)
        # With the largest risk near the top of the floats, ratios to exp(1,350) keep their digits.
        shifted = eta - zero_grad(pt.max(eta)) + _LOG_LARGEST
        risks = pt.exp(shifted)[sets.order]
        tied, others = (_sum_by_set(runs, risks) for runs in sets.runs)
        at_risk = (others + (1 - sets.share) * tied)[sets.set_of_event]
        is_lost = at_risk < 1e-300
        terms = shifted[sets.events] - pt.log(pt.where(is_lost, 1.0, at_risk))
        total = pt.where(is_lost.any(), -np.inf, terms.sum())
        return pm.Potential(name, CoxMark(outcome, sets)(total, eta))


def _sum_by_set(runs: Runs, values: Variable) -> Variable:
    rows, sums = np.flatnonzero(runs.first < runs.last), pt.zeros(runs.count, "float64")
    if (runs.last[rows] == runs.count).all():  # nobody leaves, as with one stratum and no entry
        return pt.cumsum(sums[runs.first[rows]].inc(values[rows]))
    for length, rows, starts in runs.blocks():
        sums = sums[length:].inc(sums[:-length]) if length < runs.count else sums
        sums = sums[starts].inc(values[rows]) if len(rows) else sums
    return sums
