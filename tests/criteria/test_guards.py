"""Each way to a plausible wrong number ends in an error or a warning."""

import threading

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_lmeasure as lm
from pymc_lmeasure import _progress
from pymc_lmeasure._compat import make_fit, set_group
from pymc_lmeasure.distributions import as_law
from pymc_lmeasure.summary.route import Scorer
from tests.helpers import draws_dataset, exponential_fit, exponential_study, fit_from

TIME, EVENT = exponential_study()


def stored(time=TIME, event=EVENT, **options):
    model, fit = exponential_fit(time, event)
    return lm.compute_predictive(fit, model=model, **options)


def predicted(model, fit):
    return pm.sample_posterior_predictive(fit, model, progressbar=False, random_seed=0)


def test_clipped_draws_with_no_model():
    with pm.Model() as model:
        dist = pm.Exponential.dist(pm.Gamma("rate", 2, 2))
        pm.Censored("t", dist, None, 3.0, observed=np.minimum(TIME, 3))
    with pytest.raises(ValueError, match="Model 'a'.*clipped.*Pass the model"):
        lm.compare({"a": predicted(model, exponential_fit(TIME, EVENT)[1])})


def test_an_event_flag_stops_the_route_by_draws():
    with pytest.raises(ValueError, match="marks some rows as censored"):
        lm.l_measure(predicted(*exponential_fit(TIME, EVENT)))
    foreign = make_fit(
        posterior_predictive=draws_dataset(y=np.random.default_rng(0).random((50, 60))),
        observed_data=xr.Dataset({"y": ("i", TIME), "is_censored": ("i", ~EVENT)}),
    )
    with pytest.raises(ValueError, match="'is_censored'"):
        lm.l_measure(foreign)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"time": TIME[:50], "event": EVENT[:50]}, "different data: 60 and 50"),
        ({"time": TIME * 12}, "different data"),
        ({"event": np.ones(60)}, "different data"),
        ({"time": TIME[::-1], "event": EVENT[::-1]}, "different order"),
        ({"transform": "identity"}, "different scales"),
    ],
)
def test_unlike_fits(other, message):
    with pytest.raises(ValueError, match=f"'a' and 'b'.*{message}"):
        lm.compare({"a": stored(), "b": stored(**other)})


def test_divergences_and_r_hat():
    model, fit = exponential_fit(TIME, EVENT, chains=2)
    set_group(fit, "sample_stats", draws_dataset(2, diverging=np.arange(1000) % 20 == 0))
    with pytest.warns(lm.LMeasureWarning, match="Model 'a': 5.0% of the draws are divergences"):
        assert lm.compare({"a": fit}, models={"a": model}).loc["a", "warning"]
    apart = fit_from(2, rate=np.sort(fit["posterior"]["rate"].to_numpy().ravel()))
    with pytest.warns(lm.LMeasureWarning, match="R-hat.*'rate'"):
        lm.l_measure(apart, model=model)


@pytest.mark.parametrize("caller", ["l_measure", "compute_predictive", "compare"])
def test_stuck_chains_are_told_once_and_before_the_long_work(caller, monkeypatch):
    model, fit = exponential_fit(TIME, EVENT, chains=2)
    apart = fit_from(2, rate=np.sort(fit["posterior"]["rate"].to_numpy().ravel()))
    average, started, told_before = Scorer.average, threading.Event(), []

    def slow(*arguments, **keywords):
        told_before.append(len(caught))
        assert started.wait(30)  # the bar must not wait for the first chunk to end
        return average(*arguments, **keywords)

    monkeypatch.setattr(Scorer, "average", slow)
    monkeypatch.setattr(_progress, "SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(_progress.Progress, "start", lambda _: started.set())
    with pytest.warns(lm.LMeasureWarning, match="R-hat") as caught:
        if caller == "compare":
            lm.compare({"a": apart}, models={"a": model})
        else:
            getattr(lm, caller)(apart, model=model)
    assert told_before[0] == len(caught) == 1


def test_high_pareto_k():
    model, fit = exponential_fit(np.r_[TIME[:10], 400], np.ones(11))
    with pytest.warns(lm.LMeasureWarning, match="Pareto k is above .* for 1 of 11 rows"):
        lm.cpo(fit, model=model)


def test_l_and_lpml_disagree():
    rng = np.random.default_rng(0)
    y, fit, models = rng.normal(size=100), fit_from(mu=rng.normal(0, 0.02, 500)), {}
    for name, sigma in (("narrow", 0.4), ("right", 1.0)):
        with pm.Model() as models[name]:
            pm.Normal("y", pm.Normal("mu"), sigma, observed=y)
    with pytest.warns(lm.LMeasureWarning, match="Model 'narrow': L and LPML disagree"):
        lm.compare(dict.fromkeys(models, fit), models=models)


def test_extrapolation():
    model, fit = exponential_fit(np.minimum(TIME, 0.5), TIME < 0.5)
    with pytest.warns(lm.LMeasureWarning, match="extrapolation.*horizon=0.5"):
        lm.l_measure(fit, model=model)
    assert lm.l_measure(fit, model=model, horizon=0.5).warnings == ()


@pytest.mark.parametrize(
    "observe",
    [
        lambda mu: pm.Cauchy("y", mu, 1, observed=TIME),
        lambda mu: pm.StudentT("y", 2, mu=mu, sigma=1, observed=TIME),
        lambda mu: pm.HalfCauchy("y", mu, observed=TIME),
        lambda mu: pm.HalfStudentT("y", 2, mu, observed=TIME),
        lambda mu: pm.InverseGamma("y", 1.9, mu, observed=TIME),
        lambda mu: pm.Censored("y", pm.StudentT.dist(1.5, mu=mu), None, 8, observed=TIME),
    ],
)
def test_moments_that_do_not_exist(observe):
    with pm.Model() as model:
        observe(pm.HalfNormal("mu"))
    with pytest.raises(ValueError, match="does not exist"):
        lm.l_measure(fit_from(mu=[0.9, 1.0, 1.1]), model=model)


def test_time_zero():
    time = np.r_[0.0, TIME]
    model, fit = exponential_fit(time, np.r_[True, EVENT])
    with pytest.raises(ValueError, match="event at time 0.*log1p"):
        lm.l_measure(fit, model=model)
    assert lm.l_measure(fit, model=model, transform="log1p").value > 0
    model, fit = exponential_fit(time, np.r_[False, EVENT])
    rates = fit["posterior"]["rate"].to_numpy()
    variance = np.pi**2 / 6 + np.log(rates).var()
    assert lm.l_measure(fit, model=model).pointwise[0] == pytest.approx(1.5 * variance)


def test_a_model_that_does_not_match():
    model, fit = exponential_fit(TIME, EVENT)
    with pytest.raises(ValueError, match="no draws of 'rate'"):
        lm.l_measure(fit_from(other=np.ones(9)), model=model)
    with pytest.raises(ValueError, match="has shape"):
        lm.l_measure(fit_from(rate=np.ones((9, 2))), model=model)
    set_group(fit, "observed_data", xr.Dataset({"t": ("i", TIME[::-1])}))
    with pytest.raises(ValueError, match="differ between the model and the fit"):
        lm.l_measure(fit, model=model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nu": 1.5}, "from 0 to 1"),
        ({"nu": np.nan}, "from 0 to 1"),
        ({"transform": "logit"}, "transform must be"),
        ({"transform": "sqrt"}, "on the log scale.*Pass the model"),
        ({"horizon": 2.0}, "no L for horizon=2.0"),
        ({"var_names": "y"}, "covers only"),
    ],
)
def test_settings_that_cannot_be_met(options, message):
    with pytest.raises(ValueError, match=message):
        lm.l_measure(stored(), **options)


def test_a_decreasing_transform():
    with pytest.raises(ValueError, match="increasing"):
        stored(transform=np.negative)


def test_draws_changed_after_the_summary():
    with pytest.warns(lm.LMeasureWarning, match="thinned or changed"):
        lm.l_measure(stored().sel(draw=slice(0, 100)))


def test_a_misread_likelihood_stops_every_scoring(monkeypatch):
    model, fit = exponential_fit(TIME, EVENT)
    with pm.Model() as plain:
        pm.Exponential("t", pm.Gamma("rate", 2, 2), observed=TIME)
    with pm.Model() as censored:
        dist = pm.Exponential.dist(pm.Gamma("rate", 2, 2))
        pm.Censored("t", dist, None, np.where(EVENT, np.inf, TIME), observed=TIME)
    read = as_law._FAMILIES["ExponentialRV"]
    monkeypatch.setitem(as_law._FAMILIES, "ExponentialRV", lambda scale: read(1.01 * scale))
    for model in (plain, censored):
        for score in (lm.l_measure, lm.cpo):
            with pytest.raises(ValueError, match="'t'.*differs from the model's own logp"):
                score(fit, model=model)
