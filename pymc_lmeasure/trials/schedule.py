"""How a trial runs: when patients enter and leave, and when the data are analysed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pymc_lmeasure._messages import check_count, is_number


@dataclass(frozen=True, kw_only=True, repr=False)
class Schedule:
    """How a trial runs. Times are in the outcome's unit, and count from the trial's start.

    The patients are the rows of the model, and they enter in a new random order in each trial.
    A binary, count or normal outcome takes ``looks`` alone.

    Parameters
    ----------
    accrual : float or array-like, default 0
        Patients enter at uniformly random times over this period. An array lists the times of
        entry, one for each patient, in any order.
    dropout : float or array-like, default 0
        The hazard of being lost to follow-up. For 5% in 12 months, ``-np.log(0.95) / 12``. An
        array has one for each row, as in ``np.where(treated, 0.05, 0.02)``.
    events : int, optional
        The final analysis is at this event.
    duration : float, optional
        The final analysis is at this time, or at ``events`` if that comes first.
    follow_up : float, optional
        The longest that any one patient is followed.
    looks : list, optional
        The interim analyses. With ``events``, they are numbers of events. With ``duration``
        alone, they are times. Otherwise they are numbers of patients, of a binary, count or
        normal outcome, shared evenly among the arms. Events and patients may be given as
        fractions of the final number.

    Examples
    --------
    >>> lm.Schedule(accrual=4, events=350, looks=[0.5])
    Schedule(accrual=4, events=350, looks=(175,))
    """

    accrual: float | Sequence[float] = 0.0
    dropout: float | Sequence[float] = 0.0
    events: int | None = None
    duration: float | None = None
    follow_up: float | None = None
    looks: Sequence[float] = ()

    def __post_init__(self) -> None:
        for name, nothing in (("accrual", 0.0), ("dropout", 0.0), ("looks", ())):
            value: Any = nothing if getattr(self, name) is None else getattr(self, name)
            values = tuple(np.ravel(value).tolist())
            is_list = name == "looks" or np.ndim(value) > 0
            if not all(is_number(x) and x >= 0 for x in (values if is_list else [value])):
                raise ValueError(f"{name} must be finite and not negative, not {value!r}.")
            object.__setattr__(self, name, values if is_list else values[0])
        for name in ("duration", "follow_up"):
            if (value := getattr(self, name)) is not None and not (is_number(value) and value > 0):
                raise ValueError(f"{name} must be a positive time, not {value!r}.")
        if self.events is not None:
            object.__setattr__(self, "events", check_count("events", self.events))
            object.__setattr__(self, "looks", tuple(self.counts(self.events, "events")[:-1]))
        elif self.duration is not None:
            _check_order([*self.looks, self.duration], "time")
        elif self.looks and self.is_timed:
            raise ValueError("looks are at events or at times, so give events= or duration= too.")

    @property
    def is_timed(self) -> bool:
        """Whether it says anything that only an event time can follow."""
        ends = self.events, self.duration, self.follow_up
        return bool(
            np.any(self.accrual) or np.any(self.dropout) or any(x is not None for x in ends)
        )

    def counts(self, final: int, unit: str) -> list[int]:
        """The number of events or patients at each look, and at the end."""
        if any(x > 1 and x != int(x) for x in self.looks):
            raise ValueError(f"looks must be numbers of {unit} or fractions, not {self.looks}.")
        counts = [round(x * final) if x < 1 else int(x) for x in self.looks]
        return _check_order([*counts, final], unit)

    def __repr__(self) -> str:
        given = {x.name: getattr(self, x.name) for x in fields(self) if getattr(self, x.name)}
        if np.ndim(self.accrual):
            given["accrual"] = f"[{np.size(self.accrual)} times to {np.max(self.accrual):g}]"
        if np.ndim(self.dropout):
            given["dropout"] = f"[by row, {np.min(self.dropout):g} to {np.max(self.dropout):g}]"
        return f"Schedule({', '.join(f'{name}={value}' for name, value in given.items())})"


def _check_order(moments: list, unit: str) -> list:
    if (np.diff([0, *moments]) <= 0).any():
        raise ValueError(
            f"looks at {moments[:-1]} ({unit}) are not all reached: they must rise from above 0 to "
            f"below the final analysis, at {moments[-1]}. Leave the final analysis out of looks."
        )
    return moments
