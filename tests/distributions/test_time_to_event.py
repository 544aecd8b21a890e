import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from pymc_lmeasure._compat import ARVIZ_0
from pymc_lmeasure.data.outcomes import read_outcome
from tests.helpers import fit_from

TIME, EVENT = [2.0, 3.0, 1.0, 5.0], [1, 0, 1, 0]


def weibull_model(**outcome):
    with pm.Model() as model:
        dist = pm.Weibull.dist(pm.HalfNormal("shape"), pm.HalfNormal("scale"))
        lm.TimeToEvent("t", dist, **outcome)
    return model


def terms(model):
    fit = fit_from(shape=[1.5], scale=[2.0])
    pm.compute_log_likelihood(fit, model=model, progressbar=False)
    return fit["log_likelihood"]["t"].to_numpy().ravel()


def test_one_term_per_subject_under_every_kind_of_censoring():
    model = weibull_model(left=[2, 3, 0, 1, 0], right=[2, None, 1, 4, 3], entry=[1, 0, 0, 0.5, 2])
    law = stats.weibull_min(1.5, scale=2)
    expected = [law.pdf(2), law.sf(3), law.cdf(1), law.sf(1) - law.sf(4), law.sf(2) - law.sf(3)]
    np.testing.assert_allclose(terms(model), np.log(expected / law.sf([1, 0, 0, 0.5, 2])))


def test_predictive_draws_are_uncensored_and_start_at_entry():
    model = weibull_model(time=TIME, event=EVENT, entry=[0, 0.5, 0, 2])
    fit = fit_from(shape=np.full(3000, 1.5), scale=np.full(3000, 2.0))
    result = pm.sample_posterior_predictive(fit, model, random_seed=0, progressbar=False)
    draws, law = result["posterior_predictive"]["t"].to_numpy()[0], stats.weibull_min(1.5, scale=2)
    for row, entry in ((1, 0.5), (3, 2.0)):
        assert stats.kstest(law.sf(draws[:, row]) / law.sf(entry), "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(result["constant_data"]["t"], EVENT)


def test_arviz_kaplan_meier_finds_the_event_flag():
    survival = pytest.importorskip("arviz_stats.survival")
    fit = pm.sample_prior_predictive(2, model=weibull_model(time=TIME, event=EVENT))
    fit = fit.to_datatree() if ARVIZ_0 else fit
    curve = survival.kaplan_meier(fit, var_names="t")["t"].sel(plot_axis="y").to_numpy()
    assert curve.min() == pytest.approx(0.5)


@pytest.mark.slow
def test_logp_and_gradient_stay_finite_in_the_tails():
    model = weibull_model(left=[1e-9, 5e3, 0, 4e3, 1e-9], right=[1e-9, np.inf, 1e-9, 5e3, 2e-9])
    function = model.compile_fn([model.logp(), model.dlogp()])
    for log_shape in (-2.0, 0.0, 3.9):
        logp, gradient = function({"shape_log__": log_shape, "scale_log__": 0.0})
        assert np.isfinite(logp) and np.isfinite(gradient).all()


def test_outcomes_follow_pm_data():
    with pm.Model() as model:
        dist = pm.Weibull.dist(pm.HalfNormal("shape"), pm.HalfNormal("scale"))
        lm.TimeToEvent("t", dist, time=pm.Data("time", [1.0, 2.0]), event=pm.Data("e", [1, 1]))
        pm.set_data({"time": TIME, "e": EVENT})
    np.testing.assert_allclose(terms(model), terms(weibull_model(time=TIME, event=EVENT)))


@pytest.mark.parametrize(
    "outcome",
    [
        {
            "time": pd.Series(TIME, index=[9, 3, 7, 1]),
            "event": pd.Series(EVENT, index=list("abcd")),
        },
        {"time": pd.array(TIME, "Float64"), "event": pd.Series(EVENT, dtype="boolean")},
        {"time": pd.Series([2, 3, 1, 5], dtype="Int64"), "event": np.array(EVENT, float)},
        {"time": pl.Series(TIME), "event": pl.Series(EVENT) == 1},
        {"left": TIME, "right": [2, None, 1, np.nan]},
        {"left": pl.Series(TIME), "right": pl.Series([2, None, 1, None])},
        {"left": TIME, "right": pd.array([2, pd.NA, 1, pd.NA], "Int64")},
    ],
)
def test_outcomes_as_people_keep_them(outcome):
    read = read_outcome(**outcome)
    np.testing.assert_array_equal([read.left, read.right], [TIME, [2, np.inf, 1, np.inf]])


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ({"time": TIME, "event": [2, 1, 2, 1]}, "R's 1/2 coding: pass event == 2"),
        ({"time": TIME, "event": ["dead", "alive"] * 2}, "strings.*column == 'dead'"),
        ({"time": pd.to_timedelta(TIME, "D"), "event": EVENT}, "Timedelta"),
        ({"time": [1, np.nan], "event": [1, 1]}, "NaN.*position 1"),
        ({"time": [1, -2], "event": [1, 0]}, "negative times"),
        ({"time": [1, 0], "event": [1, 1]}, "event at time 0"),
        ({"left": [3, 1], "right": [2, 2]}, "left > right"),
        ({"time": TIME, "event": [1, 0]}, "differ in length"),
        ({"time": TIME}, "time= with event="),
        ({"time": TIME, "event": EVENT, "entry": 4}, "entry is later"),
        ({"time": [], "event": []}, "empty"),
    ],
)
def test_bad_outcomes_name_the_variable_and_the_cause(outcome, message):
    with pytest.raises((ValueError, TypeError), match=f"TimeToEvent 't'.*{message}"):
        weibull_model(**outcome)


@pytest.mark.parametrize("new", [[0.5], [-1.0, 0.0, 1.0]])
@pytest.mark.parametrize("style", ["dims", "shape", "times too"])
def test_new_patients_are_predicted_after_set_data(new, style):
    with pm.Model(coords={"patient": range(4)}) as model:
        x = pm.Data("x", np.zeros(4), dims="patient")
        time = pm.Data("time", TIME, dims="patient") if style == "times too" else TIME
        size = {"shape": x.shape} if style == "shape" else {"dims": "patient"}
        dist = pm.Exponential.dist(pm.math.exp(pm.Normal("b") * x))
        lm.TimeToEvent("t", dist, time=time, event=EVENT, **size)
        data = {"x": new} | ({"time": np.ones(len(new))} if style == "times too" else {})
        pm.set_data(data, coords={"patient": range(len(new))})
    options = {"predictions": True, "random_seed": 0, "progressbar": False}
    result = pm.sample_posterior_predictive(fit_from(b=np.ones(600)), model, **options)
    means = result["predictions"]["t"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, np.exp(-np.array(new)), rtol=4 / 600**0.5)
    assert "t" not in result["predictions_constant_data"]
