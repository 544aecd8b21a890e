"""A normal prior or posterior for the log hazard ratio, measured in events."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy.special import ndtr, ndtri

from pymc_lmeasure.data.numbers import read_number
from pymc_lmeasure.design.inputs import event_worth, read_benefit, read_positive, read_probability


@dataclass(frozen=True, kw_only=True)
class NormalBelief:
    """A normal prior or posterior for the log hazard ratio. Below 0 favours treatment.

    Parameters
    ----------
    mean_log_hr : float, default 0
        The mean of the log hazard ratio, treatment to control.
    events : float
        What the belief is worth, in events of a trial with equal arms: its standard deviation is
        ``2 / sqrt(events)``. For a standard error s give ``4 / s**2``, and for a power prior a0
        times the earlier trial's events. 0 is the flat prior.

    Examples
    --------
    >>> sceptic = lm.design.NormalBelief.sceptical(log_hr=-0.3)
    >>> round(sceptic.events)
    120
    >>> posterior = sceptic.update(observed_log_hr=-0.4, events=192)
    >>> round(posterior.probability_below(log_hr=0), 3)  # that treatment is better
    0.985
    >>> np.round(posterior.hazard_ratio_interval(), 2)
    array([0.63, 0.98])
    """

    mean_log_hr: float = 0.0
    events: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean_log_hr", read_number("mean_log_hr", self.mean_log_hr))
        object.__setattr__(self, "events", read_positive("events", self.events, or_zero=True))

    @classmethod
    def sceptical(cls, *, log_hr: float, tail: float = 0.05) -> NormalBelief:
        """The prior centred on no effect that doubts the benefit a trial is designed for.

        Parameters
        ----------
        log_hr : float
            That benefit, below 0.
        tail : float, default 0.05
            The prior probability, one-sided, of a benefit at least so large.
        """
        z = ndtri(read_probability("tail", tail, 0.05, high=0.5))
        return cls(events=(2 * z / read_benefit(log_hr)) ** 2)

    @classmethod
    def enthusiastic(cls, *, log_hr: float, tail: float = 0.05) -> NormalBelief:
        """The prior centred on the benefit a trial is designed for, as firm as the sceptic's.

        Parameters
        ----------
        log_hr : float
            That benefit, below 0.
        tail : float, default 0.05
            The prior probability, one-sided, that treatment is worse than control.
        """
        return cls(mean_log_hr=log_hr, events=cls.sceptical(log_hr=log_hr, tail=tail).events)

    @property
    def sd(self) -> float:
        """The standard deviation of the log hazard ratio; infinite for the flat prior."""
        return 2 / math.sqrt(self.events) if self.events else math.inf

    def update(
        self, *, observed_log_hr: float, events: float, treated_share: float = 0.5
    ) -> NormalBelief:
        """The posterior after new data.

        Parameters
        ----------
        observed_log_hr : float
            The estimate from the new data alone. Below 0 favours treatment.
        events : float
            The events behind it, in both arms together. None may be in this belief already.
        treated_share : float, default 0.5
            The share of patients who are assigned to treatment.
        """
        data = _evidence(observed_log_hr, events, treated_share)
        total = self.events + data.events
        mean = (self.events * self.mean_log_hr + data.events * data.mean_log_hr) / total
        return NormalBelief(mean_log_hr=mean, events=total)

    def probability_below(self, *, log_hr: float = 0.0) -> float:
        """The probability of a log hazard ratio below ``log_hr``. At 0: treatment is better."""
        self._check_proper()
        return float(ndtr((read_number("log_hr", log_hr) - self.mean_log_hr) / self.sd))

    def hazard_ratio_interval(self, prob: float = 0.95) -> tuple[float, float]:
        """The equal-tailed interval of the hazard ratio itself. Below 1 favours treatment."""
        self._check_proper()
        reach = -ndtri((1 - read_probability("prob", prob, 0.95)) / 2) * self.sd
        try:
            return math.exp(self.mean_log_hr - reach), math.exp(self.mean_log_hr + reach)
        except OverflowError:
            raise ValueError(
                f"the interval of {self} is too wide to hold. Update it with data first."
            ) from None

    def conflict_p_value(
        self, *, observed_log_hr: float, events: float, treated_share: float = 0.5
    ) -> float:
        """Box's two-sided check of this prior against new data. A small value is a conflict.

        It is the prior predictive probability of an estimate at least as far from the prior mean,
        on either side. Call it on the prior, before `update`, whose arguments it takes.
        """
        self._check_proper()
        data = _evidence(observed_log_hr, events, treated_share)
        distance = abs(data.mean_log_hr - self.mean_log_hr) / math.hypot(self.sd, data.sd)
        return float(2 * ndtr(-distance))

    def _check_proper(self) -> None:
        if not self.events:
            raise ValueError(
                "a flat prior (events=0) gives no probabilities. "
                "Use a belief that is worth some events, or update this one with data."
            )


def _evidence(observed_log_hr: float, events: float, treated_share: float) -> NormalBelief:
    """The normalized likelihood of an estimate."""
    return NormalBelief(
        mean_log_hr=read_number("observed_log_hr", observed_log_hr),
        events=read_positive("events", events) * event_worth(treated_share),
    )
