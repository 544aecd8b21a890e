"""Cox's partial likelihood as a Potential."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._messages import check_choice, naming
from pymc_lmeasure.data.outcomes import read_outcome
from pymc_lmeasure.data.risk_sets import risk_sets
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.laws.backend import as_float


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
            outcome, eta = (
                read_outcome(time=time, event=event, entry=entry),
                as_float(log_hazard_ratio),
            )
            if static_shape(eta) != (len(outcome),):
                raise ValueError(
                    f"log_hazard_ratio has shape {static_shape(eta)} for {len(outcome)} rows."
                )
            sets = risk_sets(outcome, strata, ties)
        eta = eta - pt.max(eta)
        weights = pt.exp(eta)

        def running(order: np.ndarray) -> Variable:
            return pt.concatenate([pt.zeros(1), pt.cumsum(weights[order])])

        sums = running(sets.order)
        tied = sums[sets.end] - sums[sets.first_tied]
        at_risk = sums[sets.end] - sums[sets.start] - sets.share * tied
        if outcome.entry is not None:
            waiting = running(sets.entry_order)
            at_risk -= waiting[sets.entry_end] - waiting[sets.start]
        potential = pm.Potential(name, (eta[sets.events] - pt.log(at_risk)).sum())
        potential.tag.partial_likelihood = True
        return potential
