"""Checks of the numbers that describe a design."""

from __future__ import annotations

from typing import Any

from pymc_lmeasure.data.numbers import read_number


def read_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    number = read_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {'0 or more' if or_zero else 'positive'}, not {value}.")
    return number


def read_probability(name: str, value: Any, usual: float, low: float = 0, high: float = 1) -> float:
    number = read_number(name, value)
    if not low < number < high:
        raise ValueError(
            f"{name} must be between {low:g} and {high:g}, such as {usual:g}, not {value}."
        )
    return number


def read_benefit(log_hr: Any, margin: float = 0.0) -> float:
    """The effect that a trial is designed to find."""
    number = read_number("log_hr", log_hr)
    if number >= margin:
        raise ValueError(
            f"log_hr must be below {margin:g}, not {number:g}: a log hazard ratio below 0 favours "
            "treatment. For a hazard ratio of 0.75, treatment to control, give np.log(0.75)."
        )
    return number


def event_worth(treated_share: Any) -> float:
    """The information in one event, relative to one in a trial with equal arms."""
    share = read_probability("treated_share", treated_share, 0.5)
    return 4 * share * (1 - share)
