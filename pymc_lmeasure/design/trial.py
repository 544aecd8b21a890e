"""The chances that a trial with one final test succeeds, before it starts and at a look."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_lmeasure.data.numbers import read_number, read_numbers
from pymc_lmeasure.design.belief import NormalBelief
from pymc_lmeasure.design.inputs import event_worth, read_positive, read_probability
from pymc_lmeasure.design.mixture import read_mixture

_FLAT = NormalBelief(events=0)


@dataclass(frozen=True, kw_only=True)
class NormalTrial:
    """A two-arm trial with one final test, whose estimate of the log hazard ratio is normal.

    Below 0 favours treatment. The trial succeeds if the posterior probability of a log hazard
    ratio below ``margin_log_hr`` exceeds ``probability``. It never stops early.

    Parameters
    ----------
    events : float
        The events at the final analysis, in both arms together.
    prior : NormalBelief, default flat
        The prior of the final analysis.
    probability : float, default 0.975
        One-sided. With the flat prior, 0.975 is the log-rank test at a one-sided 2.5%.
    margin_log_hr : float, default 0
        0 tests superiority; ``np.log(1.3)`` tests non-inferiority with a margin of 1.3.
    treated_share : float, default 0.5
        The share of patients who are assigned to treatment.

    Examples
    --------
    Borrow half of an earlier trial that saw a hazard ratio of 0.75 in 85 events:

    >>> earlier = lm.design.NormalBelief(mean_log_hr=np.log(0.75), events=0.5 * 85)
    >>> trial = lm.design.NormalTrial(events=379, prior=earlier)
    >>> round(trial.power(true_log_hr=np.log(0.75)), 4), round(trial.type_i_error, 4)
    (0.8525, 0.0398)
    >>> round(trial.expected_power(under=earlier), 2)
    0.63
    >>> round(trial.predictive_success(observed_log_hr=np.log(0.83), events_so_far=162), 2)
    0.57
    """

    events: float
    prior: NormalBelief = _FLAT
    probability: float = 0.975
    margin_log_hr: float = 0.0
    treated_share: float = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.prior, NormalBelief):
            raise TypeError(
                f"prior must be a NormalBelief, not {type(self.prior).__name__}. A mixture can "
                "predict the result, as under= in expected_power and predictive_success, but a "
                "final analysis under one has no closed form."
            )
        for name, value in {
            "events": read_positive("events", self.events),
            "probability": read_probability("probability", self.probability, 0.975, low=0.5),
            "margin_log_hr": read_number("margin_log_hr", self.margin_log_hr),
            "treated_share": read_probability("treated_share", self.treated_share, 0.5),
        }.items():
            object.__setattr__(self, name, value)

    @property
    def critical_log_hr(self) -> float:
        """The trial succeeds if its own estimate, without the prior, ends below this."""
        own, prior = self.events * event_worth(self.treated_share), self.prior
        lead = prior.events * (self.margin_log_hr - prior.mean_log_hr)
        needed = 2 * float(ndtri(self.probability)) * math.sqrt(own + prior.events)
        return self.margin_log_hr - (needed - lead) / own

    @property
    def type_i_error(self) -> float:
        """The chance of success, one-sided, if the true log hazard ratio is the margin."""
        return float(self.power(true_log_hr=self.margin_log_hr))

    def power(self, *, true_log_hr: Any) -> float | np.ndarray:
        """The chance of success at a true log hazard ratio, or at each of an array."""
        return _chance_below(self.critical_log_hr, self._error(self.events), true_log_hr)

    def expected_power(self, *, under: Any) -> float:
        """The power averaged over a prior, also called assurance.

        It counts every success, those of a treatment that is in truth no better too.

        Parameters
        ----------
        under : NormalBelief or mixture of normals
            What you believe about the log hazard ratio. It does not enter the final analysis.
            A mixture is a normal ``MixturePrior``; an object or a dict with ``weights``, ``mu``
            and ``sigma`` (standard deviations); or a tuple of these three arrays.
        """
        return read_mixture(under).chance_below(self.critical_log_hr, self._error(self.events))

    def conditional_power(
        self, *, observed_log_hr: float, events_so_far: float, true_log_hr: Any
    ) -> float | np.ndarray:
        """The chance of final success after an interim look, at an assumed true effect.

        Parameters
        ----------
        observed_log_hr : float
            The interim estimate, without any prior. Below 0 favours treatment.
        events_so_far : float
            The events behind it, in both arms together.
        true_log_hr : float or array-like
            The effect assumed for the rest of the trial.
        """
        return _chance_below(*self._rest(observed_log_hr, events_so_far), true_log_hr)

    def predictive_success(
        self, *, observed_log_hr: float, events_so_far: float, under: Any = None
    ) -> float:
        """The interim probability of success: conditional power averaged over the posterior.

        Parameters
        ----------
        observed_log_hr : float
            The interim estimate, without any prior. Below 0 favours treatment.
        events_so_far : float
            The events behind it, in both arms together.
        under : NormalBelief or mixture of normals, optional
            A prior to predict under, as in `expected_power`; by default the trial's own. Give it
            as it stood **before** the trial: the interim data update it here.
        """
        bound, error = self._rest(observed_log_hr, events_so_far)
        under = self.prior if under is None else under
        if isinstance(under, NormalBelief):  # may be flat, which a mixture cannot hold
            posterior = under.update(
                observed_log_hr=observed_log_hr,
                events=events_so_far,
                treated_share=self.treated_share,
            )
            return read_mixture(posterior).chance_below(bound, error)
        mixture = read_mixture(under).update(float(observed_log_hr), self._error(events_so_far))
        return mixture.chance_below(bound, error)

    def _error(self, events: float) -> float:
        return 2 / math.sqrt(events * event_worth(self.treated_share))

    def _rest(self, observed_log_hr: float, events_so_far: float) -> tuple[float, float]:
        """What the estimate from the remaining events must fall below, and its standard error."""
        estimate = read_number("observed_log_hr", observed_log_hr)
        seen = read_positive("events_so_far", events_so_far)
        if seen >= self.events:
            raise ValueError(
                f"events_so_far ({seen:g}) must be fewer than the trial's {self.events:g} events. "
                "For a finished trial use prior.update(...).probability_below()."
            )
        left = self.events - seen
        return (self.events * self.critical_log_hr - seen * estimate) / left, self._error(left)


def _chance_below(bound: float, error: float, true_log_hr: Any) -> float | np.ndarray:
    chance = ndtr((bound - read_numbers("true_log_hr", true_log_hr)) / error)
    return chance if chance.ndim else float(chance)
