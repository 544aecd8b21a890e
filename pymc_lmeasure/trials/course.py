"""What has been seen at each analysis of some trials, given every patient's outcome."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_lmeasure.simulation.patients import InterimData
from pymc_lmeasure.trials.schedule import Schedule


class TrialData(NamedTuple):
    """By trial and row."""

    values: np.ndarray
    is_exact: np.ndarray  # or else censored at the value
    patients: np.ndarray  # who have entered: 0 or 1, or more in a binomial row

    def part(self, trials: np.ndarray | slice, rows: slice = slice(None)) -> TrialData:
        return TrialData(*(x[trials][:, rows] for x in self))


class Look(NamedTuple):
    seen: TrialData
    time: np.ndarray  # by trial; NaN for an outcome that is no time
    is_held: np.ndarray  # a look is not, if the final analysis comes before it


class CalendarCourse:
    """Patients enter, drop out and have events on a calendar."""

    def __init__(self, schedule: Schedule, interim: InterimData) -> None:
        self._schedule, self._interim, self._is_new = schedule, interim, interim.patients == 0
        if np.ndim(schedule.accrual) and np.size(schedule.accrual) != self._is_new.sum():
            raise ValueError(
                f"accrual lists {np.size(schedule.accrual)} times of entry for "
                f"{self._is_new.sum()} patients who are yet to enter."
            )
        if np.ndim(schedule.dropout) and np.size(schedule.dropout) != len(self._is_new):
            raise ValueError(
                f"dropout lists {np.size(schedule.dropout)} hazards for {len(self._is_new)} "
                "patients. Give one for each row, as in np.where(treated, 0.05, 0.02)."
            )
        if schedule.looks and not schedule.is_timed:
            raise ValueError("looks are at events or at times, so give events= or duration= too.")
        if schedule.events is None:
            return
        if schedule.events > (most := (~interim.has_left).sum()):
            raise ValueError(
                f"the analysis is at event {schedule.events}, but there are only {most} patients. "
                "They are the model's rows, so build it with one for each."
            )
        if (first := [*schedule.looks, schedule.events][0]) <= (seen := interim.is_closed.sum()):
            raise ValueError(
                f"{seen} events have been seen, so an analysis at event {first} is past. Count "
                "events from the start of the trial."
            )

    def __call__(self, times: np.ndarray, rng: np.random.Generator) -> list[Look]:
        entry, limit = self._entry(times.shape, rng), self._limit(times.shape, rng)
        followed = np.minimum(times, limit)
        happens = np.where(times <= limit, entry + times, np.inf)
        moments = self._moments(happens, entry, followed)
        looks: list[Look] = []
        for moment in moments.T:
            now = np.minimum(moment, moments[:, -1])[:, None]
            is_exact = happens <= now
            values = np.where(is_exact, times, np.minimum(followed, np.maximum(now - entry, 0.0)))
            is_held = (moment < moments[:, -1]) | (len(looks) == moments.shape[1] - 1)
            looks.append(Look(TrialData(values, is_exact, entry <= now), now[:, 0], is_held))
        return looks

    def _entry(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        accrual, new = self._schedule.accrual, (shape[0], self._is_new.sum())
        entry = np.tile(-self._interim.values, (shape[0], 1))
        if np.ndim(accrual):
            entry[:, self._is_new] = rng.permuted(np.broadcast_to(accrual, new), axis=1)
        elif accrual:
            entry[:, self._is_new] = accrual * rng.random(new)
        return entry

    def _limit(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """How long each patient would stay."""
        schedule, interim = self._schedule, self._interim
        rates = np.asarray(schedule.dropout)
        with np.errstate(divide="ignore"):
            stay = rng.standard_exponential(shape) / rates if rates.any() else np.inf
        limit = np.minimum(interim.values + stay, schedule.follow_up or np.inf)
        return np.where(interim.has_left, interim.values, np.maximum(limit, interim.values))

    def _moments(self, happens: np.ndarray, entry: np.ndarray, followed: np.ndarray) -> np.ndarray:
        """The time of each analysis, as (trial, look)."""
        schedule, end = self._schedule, self._schedule.duration or np.inf
        if schedule.events is None:
            moments = np.tile([*schedule.looks, end], (len(happens), 1)).astype(float)
        else:
            ranks = np.array([*schedule.looks, schedule.events]) - 1
            moments = np.minimum(np.partition(happens, ranks, axis=1)[:, ranks], end)
        if (is_open := np.isinf(moments[:, -1])).any():
            last = (entry[is_open] + followed[is_open]).max(axis=1)
            if np.isinf(last).any():
                raise ValueError(
                    "some trials would never end, because the cured have no event"
                    + (f" and event {schedule.events} is never reached" if schedule.events else "")
                    + ". Give lm.Schedule a duration= or a follow_up=."
                )
            moments[is_open, -1] = last
        return moments


class SequentialCourse:
    """Outcomes that are known at once. Each look has the same share of every arm."""

    def __init__(
        self, schedule: Schedule, interim: InterimData, patients: np.ndarray, by_arm: np.ndarray
    ) -> None:
        """``by_arm`` orders the rows so that each arm's are together."""
        self._interim, self._waiting, self._order = interim, patients - interim.patients, by_arm
        counts = np.array(schedule.counts(int(patients.sum()), "patients"))
        self._newcomers = counts - interim.patients.sum()
        if self._newcomers[0] <= 0:
            raise ValueError(
                f"{interim.patients.sum()} patients have been seen, so an analysis of {counts[0]} "
                "is past. The finished trial's model needs all of its patients, new ones last."
            )

    def __call__(self, values: np.ndarray, rng: np.random.Generator) -> list[Look]:
        """``values`` are those of the patients who are waiting."""
        count, looks = len(values), list[Look]()
        entered, is_exact = np.broadcast_to(self._waiting, values.shape), np.ones_like(values, bool)
        for newcomers in self._newcomers[::-1]:
            if looks:
                later, entered = entered, self._some_of(entered, newcomers, rng)
                values, grouped = values.copy(), later > 1
                events = values[grouped].astype(int)
                values[grouped] = rng.hypergeometric(
                    events, later[grouped] - events, entered[grouped]
                )
            total = np.where(entered > 0, values, 0.0) + self._interim.values
            seen = TrialData(total, is_exact, entered + self._interim.patients)
            looks.insert(0, Look(seen, np.full(count, np.nan), np.ones(count, bool)))
        return looks

    def _some_of(self, entered: np.ndarray, wanted: int, rng: np.random.Generator) -> np.ndarray:
        """A systematic sample of the patients, by row."""
        before = entered[:, self._order].cumsum(axis=1)
        total = before[0, -1]
        taken = (before * wanted + rng.integers(total, size=(len(entered), 1))) // total
        return np.diff(taken, axis=1, prepend=0)[:, np.argsort(self._order)]
