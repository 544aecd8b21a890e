"""The events that a log-rank test needs, and the error rates to plan it with."""

from __future__ import annotations

from dataclasses import dataclass

from scipy.special import ndtri

from pymc_lmeasure.data.numbers import read_number
from pymc_lmeasure.design.inputs import event_worth, read_benefit, read_probability


def schoenfeld_events(
    *,
    log_hr: float,
    power: float = 0.8,
    one_sided_alpha: float = 0.025,
    margin_log_hr: float = 0.0,
    treated_share: float = 0.5,
) -> float:
    """Schoenfeld's number of events for a log-rank test, in both arms together.

    Parameters
    ----------
    log_hr : float
        The true log hazard ratio to plan for. Below 0 favours treatment.
    power : float, default 0.8
    one_sided_alpha : float, default 0.025
        Half of a two-sided level: the default is the usual two-sided 5%.
    margin_log_hr : float, default 0
        0 tests superiority; ``np.log(1.3)`` tests non-inferiority with a margin of 1.3.
    treated_share : float, default 0.5
        The share of patients who are assigned to treatment.

    Returns
    -------
    float
        Events, not patients. Round it up.

    Examples
    --------
    >>> round(lm.design.schoenfeld_events(log_hr=np.log(0.75)), 2)
    379.35
    """
    alpha = read_probability("one_sided_alpha", one_sided_alpha, 0.025, high=0.5)
    z = ndtri(read_probability("power", power, 0.8, low=alpha)) - ndtri(alpha)
    margin = read_number("margin_log_hr", margin_log_hr)
    distance = margin - read_benefit(log_hr, margin)
    return float((2 * z / distance) ** 2 / event_worth(treated_share))


@dataclass(frozen=True, kw_only=True)
class ErrorRates:
    """The level and power that `lee_zelen` asks of a trial.

    Attributes
    ----------
    two_sided_alpha : float
        The chance of declaring a difference, in either direction, when there is none.
    power : float
        One minus the type II error.

    Examples
    --------
    >>> rates = lm.design.ErrorRates(two_sided_alpha=0.05, power=0.8)
    >>> round(rates.events(log_hr=np.log(0.75)), 2)
    379.35
    """

    two_sided_alpha: float
    power: float

    def __post_init__(self) -> None:
        alpha = read_probability("two_sided_alpha", self.two_sided_alpha, 0.05)
        read_probability("power", self.power, 0.8, low=alpha / 2)

    def events(self, *, log_hr: float, treated_share: float = 0.5) -> float:
        """`schoenfeld_events` at these rates, in both arms together. Below 0 favours treatment."""
        return schoenfeld_events(
            log_hr=log_hr,
            power=self.power,
            one_sided_alpha=self.two_sided_alpha / 2,
            treated_share=treated_share,
        )


def lee_zelen(*, effect_probability: float, ppv: float = 0.95, npv: float = 0.95) -> ErrorRates:
    """Lee and Zelen's level and power, chosen so that a trial's verdict is probably right.

    Parameters
    ----------
    effect_probability : float
        The prior probability that the arms really differ, in either direction.
    ppv : float, default 0.95
        The positive predictive value wanted: the probability that they differ, given a
        significant two-sided test.
    npv : float, default 0.95
        The negative predictive value wanted: the probability that they do not, given a test that
        is not significant.

    Returns
    -------
    ErrorRates

    Examples
    --------
    >>> rates = lm.design.lee_zelen(effect_probability=0.25)
    >>> round(rates.two_sided_alpha, 4), round(rates.power, 4)
    (0.0148, 0.8444)
    >>> round(rates.events(log_hr=np.log(0.5)), 1)  # in both arms together
    99.1
    """
    real = read_probability("effect_probability", effect_probability, 0.25)
    ppv, npv = read_probability("ppv", ppv, 0.95), read_probability("npv", npv, 0.95)
    for name, gain, before, claim in (
        ("ppv", ppv - real, real, "differ"),
        ("npv", npv + real - 1, 1 - real, "do not differ"),
    ):
        if gain < 1e-12:  # equal but for rounding
            raise ValueError(
                f"{name} must exceed {before:g}, the probability before the trial that the arms "
                f"{claim}. Raise {name}, or change effect_probability."
            )
    alpha = (1 - ppv) * (real + npv - 1) / ((1 - real) * (ppv + npv - 1))
    beta = (1 - npv) * (ppv - real) / (real * (ppv + npv - 1))
    return ErrorRates(two_sided_alpha=alpha, power=1 - beta)
