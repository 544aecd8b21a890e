"""Rows from a curve, by the round trip through the colon trial's."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_lmeasure as lm

COLON = (
    lm.datasets.load("colon_deaths")
    .eval("time = time / 365.25")
    .rename(columns={"status": "event"})
)
ARMS = {arm: COLON[COLON["rx"] == arm] for arm in ("Obs", "Lev+5FU")}
YEARS, GRID = np.arange(9), np.linspace(0, 8, 8001)


def curve_of(rows):
    return stats.ecdf(stats.CensoredData.right_censored(rows["time"], rows["event"] == 0)).sf


def published(rows):
    """Both corners of each step, to three decimals, and the right end."""
    drops, curve = np.unique(rows["time"][rows["event"] == 1]), curve_of(rows)
    times = np.r_[0, drops.repeat(2), rows["time"].max()]
    return {
        "times": times,
        "survival": np.r_[1, curve.evaluate(drops)].repeat(2).round(3),
        "at_risk_times": YEARS,
        "at_risk": [(rows["time"] >= t).sum() for t in YEARS],
        "total_events": rows["event"].sum(),
    }


def log_hazard_ratio(control, treated):
    """Cox's, with Breslow's ties."""
    rows = pd.concat([control.assign(x=0), treated.assign(x=1)])
    time, event, x = (rows[name].to_numpy() for name in ("time", "event", "x"))
    at_risk = time >= time[event == 1, None]
    return optimize.minimize_scalar(
        lambda b: np.log(at_risk @ np.exp(b * x)).sum() - b * x @ event
    ).x


def test_the_round_trip():
    found = [lm.reconstruct(**published(rows)) for rows in ARMS.values()]
    for own, true in zip(found, ARMS.values()):
        assert [(own["time"] >= t).sum() for t in YEARS] == published(true)["at_risk"]
        assert abs(own["event"].sum() - true["event"].sum()) <= 3
        gaps = curve_of(own).evaluate(GRID) - curve_of(true).evaluate(GRID)
        assert np.abs(gaps).max() < 0.01 and abs(5 * gaps[GRID < 5].mean()) < 0.005
        assert own.attrs["match"]["events"] == own["event"].sum()
        assert 0 < own.attrs["match"]["mean_error"] < own.attrs["match"]["largest_error"] < 0.02
    assert log_hazard_ratio(*found) == pytest.approx(-0.3728, abs=0.02)


def test_untidy_points_in_percent():
    given, rng = published(true := ARMS["Obs"]), np.random.default_rng(0)
    picks = rng.permutation(np.tile(np.arange(len(given["times"])), 2))
    levels = 100 * given["survival"][picks] + rng.uniform(-0.3, 0.3, len(picks))
    found = lm.reconstruct(**given | {"times": given["times"][picks], "survival": levels})
    assert len(found) == len(true) and abs(found["event"].sum() - true["event"].sum()) <= 3
    assert np.abs(curve_of(found).evaluate(GRID) - curve_of(true).evaluate(GRID)).max() < 0.01


@pytest.mark.parametrize("has_total", [True, False])
def test_a_curve_that_reaches_zero_with_only_its_first_number(has_total):
    times, total = np.arange(1.0, 11), 10 if has_total else None
    found = lm.reconstruct(times, 1 - times / 10, at_risk_times=0, at_risk=10, total_events=total)
    assert found["time"].tolist() == times.tolist() and found["event"].all()


GIVEN = published(ARMS["Obs"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"at_risk": published(ARMS["Lev+5FU"])["at_risk"]}, "which leaves fewer"),
        ({"at_risk_times": 12 * YEARS}, "unit of time"),
        ({"at_risk": GIVEN["at_risk"][::-1]}, "never rise"),
        ({"at_risk_times": YEARS + 1}, "the first at time 0"),
        ({"survival": 1 - GIVEN["survival"]}, "cumulative incidence"),
        ({"total_events": 250}, "total_events is 250"),
        ({"total_events": 100}, "total_events is 100"),
        ({"survival": GIVEN["survival"][1:]}, "for each value"),
    ],
)
def test_numbers_that_contradict_each_other(change, message):
    with pytest.raises(ValueError, match=message):
        lm.reconstruct(**GIVEN | change)
