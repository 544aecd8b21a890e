"""Rows from a published Kaplan-Meier curve, after the idea of Guyot et al. (2012)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from pymc_lmeasure._messages import check_count, warn
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.data.nonparametric import survival_at
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import earliest, latest, tied

_SLIP = 0.03  # of survival: the most that reading a figure can be off by
_CLOSE = 0.02
_MOST_TRIED = 64  # numbers of censored patients at once, before the search narrows


def reconstruct(
    times: Any, survival: Any, *, at_risk_times: Any, at_risk: Any, total_events: int | None = None
) -> pd.DataFrame:
    """Patients whose Kaplan-Meier curve and numbers at risk are the published ones.

    Between two numbers at risk, censoring is taken to be spread evenly.

    Parameters
    ----------
    times, survival : array-like
        Points of the curve, in any order, as shares or percentages. Give the lower corner of each
        step, or both, and the curve's right end.
    at_risk_times, at_risk : array-like
        The table under the figure, from time 0.
    total_events : int, optional
        If it was published. It settles the censoring after the table ends.

    Returns
    -------
    pandas.DataFrame
        ``time`` and ``event``, a row for each patient. The numbers at risk are met exactly.
        ``attrs["match"]`` has the ``events``, and the ``largest_error`` and ``mean_error`` of
        survival at the curve's points.

    Examples
    --------
    >>> rows = lm.reconstruct([1, 3, 4], [80, 40, 40], at_risk_times=[0, 2], at_risk=[10, 8])
    >>> rows["event"].sum().item(), rows.attrs["match"]["largest_error"] < 0.01
    (6, True)
    """
    t, s = _read_curve(times, survival)
    starts, counts = _read_table(at_risk_times, at_risk, t, s)
    if total_events is not None:
        total_events = check_count("total_events", total_events, least=0)
    end, level, events, censored = max(t[-1], starts[-1]), 1.0, list[float](), list[float]()
    for i, (start, count) in enumerate(zip(starts, counts)):
        is_last = i == len(starts) - 1
        stop = end if is_last else starts[i + 1]
        own = (t >= earliest(start)) & (is_last | (t < earliest(stop)))
        span = _Span(t[own], s[own], start, stop, count, level)
        if not is_last:
            deaths, level = span.leaving(count - counts[i + 1])
            lost = span.spread(count - counts[i + 1] - deaths.sum())
        else:
            rate = len(censored) / start if start else 0.0
            wanted = None if total_events is None else total_events - len(events)
            deaths, lost = span.last(wanted, rate * (stop - start))
        events, censored = [*events, *t[own].repeat(deaths)], [*censored, *lost]
    rows = pd.DataFrame(
        {"time": [*events, *censored], "event": [1] * len(events) + [0] * len(censored)}
    )
    rows = rows.sort_values("time", kind="stable", ignore_index=True)
    rows.attrs["match"] = _match(rows, t, s, total_events)
    return rows


class _Span:
    """The time from one number at risk to the next."""

    def __init__(
        self, t: np.ndarray, s: np.ndarray, start: float, stop: float, count: int, level: float
    ) -> None:
        self._t, self._s, self._start, self._stop = t, s, start, stop
        self._count, self._level = count, level

    def spread(self, count: int) -> np.ndarray:
        return self._start + (self._stop - self._start) * np.arange(1, count + 1) / (count + 1)

    def _walk(self, lost: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each number that are censored: the deaths by time, the last level, and the misfit."""
        deaths, levels = np.zeros((len(self._t), len(lost)), int), np.full(len(lost), self._level)
        dead, misfit = np.zeros(len(lost), int), np.zeros(len(lost))
        shares = (self._t - self._start) / (self._stop - self._start or 1.0)
        for j, (share, target) in enumerate(zip(shares, self._s)):
            gone = np.ceil(share * (lost + 1) - 1 - 1e-9).clip(0, lost)
            left = np.maximum(self._count - dead - gone, 1)
            deaths[j] = np.round(left * (1 - target / levels.clip(1e-12))).clip(0, most - dead)
            dead, levels = dead + deaths[j], levels * (1 - deaths[j] / left).clip(0)
            misfit += (levels - target) ** 2
        return deaths, levels, misfit

    def _best(self, most: int, miss: Any) -> tuple[int, np.ndarray, float]:
        """The number censored with the least ``miss(lost, dead)``, and then the least misfit."""
        low, high = 0, most
        while True:
            lost = np.unique(np.linspace(low, high, _MOST_TRIED).round().astype(int))
            deaths, levels, misfit = self._walk(lost, most)
            best = np.lexsort([misfit, miss(lost, deaths.sum(axis=0))])[0]
            if len(lost) == high - low + 1:
                return lost[best], deaths[:, best], levels[best]
            low, high = lost[max(best - 1, 0)], lost[min(best + 1, len(lost) - 1)]

    def leaving(self, count: int) -> tuple[np.ndarray, float]:
        return self._best(count, lambda lost, dead: abs(lost + dead - count))[1:]

    def last(self, wanted: int | None, usual: float) -> tuple[np.ndarray, np.ndarray]:
        """With no total of events, censoring goes on at its earlier rate."""
        kept = int(len(self._s) > 0 and self._s[-1] > 0)  # somebody is there where the curve ends

        def miss(lost: np.ndarray, dead: np.ndarray) -> np.ndarray:
            off = abs(lost - round(usual)) if wanted is None else abs(dead - wanted)
            return off + 1e6 * (lost + dead + kept - self._count).clip(0)

        lost, deaths, _ = self._best(self._count, miss)
        rest = self._count - deaths.sum()
        return deaths, np.r_[self.spread(min(lost, rest)), np.full(max(rest - lost, 0), self._stop)]


def _read_curve(times: Any, survival: Any) -> tuple[np.ndarray, np.ndarray]:
    """Distinct times, and the level after each, made to fall."""
    check_aligned(times=times, survival=survival)
    t, s = (
        read_finite(x, n, "Drop that point.") for n, x in (("times", times), ("survival", survival))
    )
    if len(t) != len(s) or t.max() <= 0 or t.min() < -0.02 * t.max():
        raise ValueError("times must be finite and not negative, one for each value of survival.")
    s = s / 100 if s.max() > 1 + _SLIP else s
    if s.max() > 1 + _SLIP or s.min() < -_SLIP:
        raise ValueError("survival must be from 0 to 1, or to 100. Check the order of the columns.")
    [t] = tied(t.clip(0))
    order = np.lexsort([-s, t])
    t, s = t[order], s[order].clip(0, 1)
    falling = isotonic_regression(s, increasing=False).x
    if (gap := np.abs(falling - s)).max() > _SLIP:
        raise ValueError(
            f"survival rises around time {t[gap.argmax()]:g}, by more than a slip of the hand. "
            "Give one arm's points, and for a cumulative incidence, 1 less it."
        )
    is_lowest = np.append(t[1:] > t[:-1], True) & (t > 0)
    return t[is_lowest], falling[is_lowest]


def _read_table(times: Any, counts: Any, t: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, ...]:
    check_aligned(at_risk_times=times, at_risk=counts)
    starts = read_finite(times, "at_risk_times", "Drop that column of the table.")
    counts = read_finite(counts, "at_risk", "Drop that column of the table.")
    if len(starts) != len(counts) or starts.min() != 0 or len(np.unique(starts)) < len(starts):
        raise ValueError("give one number at risk for each of at_risk_times, the first at time 0.")
    starts, counts = np.sort(starts), counts[np.argsort(starts)]
    if (counts != counts.round()).any() or counts[0] < 1 or (np.diff(counts, append=0) > 0).any():
        raise ValueError(f"at_risk must be whole numbers that never rise, not {counts.tolist()}.")
    levels = np.r_[1.0, s][np.searchsorted(t, earliest(starts))]
    # Since any earlier time, no more can be left than the curve lets survive.
    most = np.minimum.accumulate(counts / (levels - _SLIP).clip(1e-9)) * (levels + _SLIP) + 1
    if (is_over := counts > most).any():
        at = is_over.argmax()
        raise ValueError(
            f"{counts[at]:g} are at risk at time {starts[at]:g}, but the curve is at "
            f"{levels[at]:.2g} there, which leaves fewer. Check that both are of one arm, and in "
            "one unit of time."
        )
    if (is_late := (starts > 1.02 * latest(t[-1])) & (counts > 0)).any():
        raise ValueError(
            f"patients are at risk at time {starts[is_late][0]:g}, but the curve ends at "
            f"{t[-1]:g}. Add its right end, and check the unit of time."
        )
    if counts[-1] == 0:  # the last of them leave where the curve ends
        first = (counts == 0).argmax()
        if np.r_[1.0, s][np.searchsorted(t, 1.02 * starts[first])] - s[-1] > _SLIP:
            raise ValueError(
                f"nobody is at risk at time {starts[first]:g}, but the curve falls after it. Check "
                "the unit of time."
            )
        starts, counts = starts[:first], counts[:first]
    return starts, counts.astype(int)


def _match(rows: pd.DataFrame, t: np.ndarray, s: np.ndarray, total: int | None) -> dict[str, float]:
    time, count = rows["time"].to_numpy(), int(rows["event"].sum())
    errors = np.abs(survival_at(Outcome(time, np.where(rows["event"], time, np.inf)), t) - s)
    if total is not None and abs(count - total) > max(3, 0.05 * total):
        raise ValueError(
            f"total_events is {total}, but the curve and the numbers at risk give {count}. Check "
            "that all three are of one arm and one endpoint."
        )
    # With few at risk, one death moves the curve by more than any slip.
    steps = s / np.maximum(len(time) - np.searchsorted(time, t), 1)
    if (is_off := errors > _CLOSE + steps).any():
        warn(
            f"the rows' curve is up to {errors[is_off].max():.2g} from the given one, first at "
            f"time {t[is_off][0]:g}. Check the points and the numbers at risk there."
        )
    return {
        "events": count,
        "largest_error": float(errors.max()),
        "mean_error": float(errors.mean()),
    }
