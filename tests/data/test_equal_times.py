"""Times that differ only by rounding are one time, wherever times are compared."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from pymc_lmeasure.data.nonparametric import number_at_risk, survival_at
from pymc_lmeasure.data.outcomes import read_outcome
from tests.helpers import by_subtraction, fit_from, predicted, still_fit

YEARS = np.minimum(np.random.default_rng(0).geometric(0.3, 160), 7).astype(float)
DIED, NEARLY = YEARS < 7, by_subtraction(YEARS)


def test_the_times_here_do_differ():
    assert (NEARLY != YEARS).mean() > 0.02 and np.allclose(NEARLY, YEARS, 1e-13)


@pytest.mark.filterwarnings("ignore:tied event times")
@pytest.mark.parametrize("kind", ["cuts", "mspline", "royston_parmar"])
def test_no_two_cuts_or_knots_lie_within_one_time(kind):
    def place(time):
        if kind == "cuts":
            return lm.hazards.event_cuts(12, time=time, event=DIED)
        return lm.hazards.spline_knots(12, kind=kind, time=time, event=DIED)

    np.testing.assert_allclose(place(NEARLY), place(YEARS))


@pytest.mark.parametrize("form", ["arrays", "pm.Data", "pm.Censored"])
def test_an_event_at_a_cut_is_in_the_interval_that_ends_there(form):
    cuts, hazards = [1.0, 2.0, 4.0], np.array([0.5, 0.3, 0.2, 0.1])
    exposure = np.clip(YEARS[:, None] - [0, *cuts], 0, [1, 1, 2, np.inf])
    expected = np.log(hazards[np.searchsorted(cuts, YEARS)]) @ DIED - (exposure @ hazards).sum()
    with pm.Model() as model:
        dist = lm.PiecewiseExponential.dist(pm.Gamma("h", 1, 1, shape=4), cuts)
        if form == "pm.Censored":
            pm.Censored("t", dist, None, np.where(DIED, np.inf, NEARLY), observed=NEARLY)
        else:
            lm.TimeToEvent(
                "t", dist, time=pm.Data("x", NEARLY) if form == "pm.Data" else NEARLY, event=DIED
            )
    fit = fit_from(h=hazards * np.random.default_rng(1).lognormal(0, 1e-7, (400, 4)))
    assert lm.cpo(fit, model=model, method="harmonic").lpml == pytest.approx(expected, abs=1e-3)


def test_cuts_and_knots_that_nearly_coincide_are_refused():
    with pytest.raises(ValueError, match="rounding"):
        lm.PiecewiseExponential.dist([1, 1, 1], [0.3, 0.1 + 0.2])
    with pytest.raises(ValueError, match="rounding"):
        lm.MSplineHazard.dist(np.ones(6), [0, 0.3, 0.1 + 0.2, 1])


@pytest.mark.parametrize("place", [lm.hazards.event_cuts, lm.hazards.spline_knots])
def test_a_trillion_pieces_are_refused_at_once(place):
    with pytest.raises(ValueError, match="at most 10,000"):
        place(10**12, observed=YEARS)


def test_kaplan_meier_and_the_numbers_at_risk():
    event, at = np.arange(160) % 3 > 0, np.arange(1.0, 7)
    expected = stats.ecdf(stats.CensoredData.right_censored(YEARS, ~event)).sf.evaluate(at)
    seen = read_outcome(time=NEARLY, event=event)
    np.testing.assert_allclose(survival_at(seen, at), expected)
    np.testing.assert_array_equal(number_at_risk(seen, at), (YEARS[:, None] >= at).sum(axis=0))


@pytest.mark.parametrize("as_data", [False, True])
def test_an_interval_with_no_width_is_an_exact_time(as_data):
    with pm.Model() as model:
        right = pm.Data("right", NEARLY) if as_data else NEARLY
        lm.TimeToEvent("t", pm.Exponential.dist(pm.Flat("rate")), left=YEARS, right=right)
    assert model.compile_logp()({"rate": 0.4}) == pytest.approx(
        stats.expon.logpdf(YEARS, 0, 2.5).sum()
    )


def test_a_subject_may_leave_at_the_time_of_entry():
    assert not read_outcome(time=YEARS, event=0, entry=NEARLY).exposure.any()


def test_a_value_that_misses_its_censoring_bound_by_rounding_is_pointed_out():
    with pm.Model() as model:
        pm.Censored(
            "t", pm.Exponential.dist(pm.Gamma("rate", 1, 1)), None, 0.1 + 0.2, observed=[0.3, 0.1]
        )
    with pytest.warns(lm.LMeasureWarning, match="only by rounding in 1 row"):
        predicted(still_fit(rate=2.0), model, times=1)


@pytest.mark.parametrize("flaw", ["none", "rounding", "one is seen late"])
def test_the_brier_score_at_the_planned_end_needs_no_weights(flaw):
    rng = np.random.default_rng(2)
    x = rng.normal(size=200)
    times = rng.exponential(np.exp(1 - x / 2))
    time, event = np.minimum(times, 2.0), times < 2
    time[times.argmax()] += 0.1 * (flaw == "one is seen late")
    with pm.Model() as model:
        dist = pm.Exponential.dist(pm.math.exp(pm.Normal("b") * x - 1))
        lm.TimeToEvent(
            "t", dist, time=by_subtraction(time) if flaw == "rounding" else time, event=event
        )
    fits = {"m": fit_from(b=rng.normal(0.5, 1e-4, 400))}
    found = lm.prediction_error(fits, models={"m": model}, times=2)["brier"].item()
    assert found == pytest.approx(np.mean((~event - np.exp(-2 * np.exp(x / 2 - 1))) ** 2), rel=1e-3)


def test_a_single_entry_time_holds_for_any_new_rows():
    with pm.Model():
        rate = pm.Gamma("rate", 1, 1) * pm.Data("x", np.ones(160))
        lm.TimeToEvent(
            "t", pm.Exponential.dist(rate), time=pm.Data("time", YEARS), event=1, entry=0.5
        )
        pm.set_data({"x": [1.0, 4.0], "time": [1.0, 1.0]})
        drawn = pm.sample_posterior_predictive(
            still_fit(2000, rate=1.0), predictions=True, random_seed=0, progressbar=False
        )
    np.testing.assert_allclose(
        drawn["predictions"]["t"].mean(["chain", "draw"]) - 0.5, [1, 0.25], 0.08
    )
