"""One model, written in the ways that people write it, has one L and one LPML."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_lmeasure as lm
from pymc_lmeasure._compat import get_group, make_fit
from tests.helpers import draws_dataset, exponential_fit, exponential_study, fit_from, sample

TIME, EVENT = exponential_study()
LIMITS = np.where(EVENT, np.inf, TIME)


def scores(fit, model, **options):
    by_model = {key: {"m": value} for key, value in options.items()}
    return lm.compare({"m": fit}, models={"m": model}, **by_model).loc["m", ["l", "lpml"]].tolist()


@pytest.fixture(scope="module")
def plain():
    model, fit = exponential_fit(TIME, EVENT)
    return fit["posterior"]["rate"].to_numpy()[0], scores(fit, model)


def test_pm_censored_with_data_and_dims(plain):
    with pm.Model(coords={"patient": [f"p{i}" for i in range(60)]}) as model:
        rate = pm.Gamma("rate", 2, 2) * pm.Data("ones", np.ones(60), dims="patient")
        limits, time = pm.Data("limits", LIMITS), pm.Data("time", TIME, dims="patient")
        pm.Censored("t", pm.Exponential.dist(rate), None, limits, observed=time, dims="patient")
    fit = fit_from(rate=plain[0])
    assert scores(fit, model) == pytest.approx(plain[1])
    fit = make_fit(
        posterior=draws_dataset(rate=plain[0]),
        observed_data=xr.Dataset(
            {"t": ("patient", TIME)}, {"patient": list(model.coords["patient"])}
        ),
    )
    pointwise = lm.l_measure(fit, model=model).pointwise
    assert pointwise.sel(patient="p3").shape == ()
    np.testing.assert_array_equal(pointwise["censored"], ~EVENT)


def test_several_observed_variables_in_a_nested_model(plain):
    with pm.Model() as model, pm.Model("arm"):
        dist = pm.Exponential.dist(pm.Gamma("rate", 2, 2))
        lm.TimeToEvent("a", dist, time=TIME[:20], event=EVENT[:20])
        lm.TimeToEvent("b", dist, time=TIME[20:], event=EVENT[20:])
    fit = fit_from(**{"arm::rate": plain[0]})
    assert scores(fit, model) == pytest.approx(plain[1])
    halves = [scores(fit, model, var_names=name) for name in ("arm::a", "arm::b")]
    assert np.sum(halves, axis=0) == pytest.approx(plain[1])


def test_censoring_in_a_potential(plain):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 2)
        pm.Exponential("seen", rate, observed=TIME[EVENT])
        pm.Potential("unseen", -rate * TIME[~EVENT])
    fit = fit_from(rate=plain[0])
    with pytest.warns(lm.LMeasureWarning, match="Model 'm'.*'unseen'.*response="):
        scores(fit, model)
    response = lm.Response(pm.Exponential.dist(rate), time=TIME, event=EVENT)
    assert scores(fit, model, response=response) == pytest.approx(plain[1])
    wrong = lm.Response(pm.Exponential.dist(1 / rate), time=TIME, event=EVENT)
    with pytest.warns(lm.LMeasureWarning) as caught:
        scores(fit, model, response=wrong)
    assert "describes another model" in str(caught[0].message)


def test_censored_values_imputed_as_free_variables(plain):
    above = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (TIME[~EVENT], None))
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 2)
        pm.Exponential("seen", rate, observed=TIME[EVENT])
        pm.Exponential("unseen", rate, default_transform=above, shape=TIME[~EVENT].shape)
    fit = fit_from(rate=plain[0], unseen=TIME[~EVENT] + 1 / plain[0][:, None])
    with pytest.warns(lm.LMeasureWarning, match="'unseen' seems to impute censored values"):
        scores(fit, model)
    response = lm.Response(pm.Exponential.dist(rate), time=TIME, event=EVENT)
    assert scores(fit, model, response=response) == pytest.approx(plain[1])
    with pytest.raises(ValueError, match="cannot follow a replicate's"):
        lm.calibrate({"m": fit}, models={"m": model}, response={"m": response}, cores=1)


def test_truncation_row_by_row_is_delayed_entry(plain):
    with pm.Model() as entered:
        dist = pm.Exponential.dist(pm.Gamma("rate", 2, 2))
        lm.TimeToEvent("t", dist, time=TIME, event=EVENT, entry=TIME / 3)
    with pm.Model() as truncated:
        dist = pm.Truncated.dist(pm.Exponential.dist(pm.Gamma("rate", 2, 2)), lower=TIME / 3)
        pm.Censored("t", dist, None, LIMITS, observed=TIME)
    fit, models = fit_from(rate=plain[0]), {"entered": entered, "truncated": truncated}
    table = lm.compare(dict.fromkeys(models, fit), models=models)
    np.testing.assert_allclose(*table[["l", "lpml"]].to_numpy())


def test_poisson_trick(plain):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 2)
        pm.Poisson("died", rate * TIME, observed=EVENT.astype(int))
    fit = fit_from(rate=plain[0])
    with pytest.warns(lm.LMeasureWarning, match="Poisson trick"):
        scores(fit, model)
    response = lm.Response(pm.Exponential.dist(rate), time=TIME, event=EVENT)
    assert scores(fit, model, response=response) == pytest.approx(plain[1])


def test_a_custom_logp_that_holds_the_censoring_is_refused(plain):
    def logp(t, rate, event):
        return event * pm.math.log(rate) - rate * t

    with pm.Model() as model:
        pm.CustomDist("t", pm.Gamma("rate", 2, 2), EVENT * 1.0, logp=logp, observed=TIME)
    with pytest.raises(ValueError, match="integrates to.*response="):
        scores(fit_from(rate=plain[0]), model)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_covariates_are_not_scored(plain):
    with pm.Model() as model:
        x = pm.Normal("x", observed=np.r_[np.nan, np.zeros(59)])
        dist = pm.Exponential.dist(pm.Gamma("rate", 2, 2) * pm.math.exp(x))
        lm.TimeToEvent("t", dist, time=TIME, event=EVENT)
    fit = fit_from(rate=plain[0], x_unobserved=np.zeros((1000, 1)))
    assert scores(fit, model) == pytest.approx(plain[1])


def test_models_of_t_and_of_log_t_compare_on_the_log_scale():
    rng = np.random.default_rng(0)
    fit = fit_from(mu=rng.normal(0.2, 0.1, 500))
    with pm.Model() as of_t:
        lm.TimeToEvent("t", pm.LogNormal.dist(pm.Normal("mu"), 1.3), time=TIME, event=EVENT)
    with pm.Model() as of_log:
        dist = pm.Normal.dist(pm.Normal("mu"), 1.3)
        pm.Censored("log_t", dist, None, np.log(LIMITS), observed=np.log(TIME))
    table = lm.compare({"t": fit, "log": fit}, models={"t": of_t, "log": of_log})
    for name in table.index:
        assert table.loc[name, ["l", "lpml"]].tolist() == pytest.approx(scores(fit, of_t))


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_real_and_thinned_fits(plain, sampler):
    model, _ = exponential_fit(TIME, EVENT)
    fit = sample(model, nuts_sampler=sampler)
    np.testing.assert_array_equal(fit["constant_data"]["t"], EVENT)
    for draws in (fit, fit.sel(draw=slice(None, None, 4))):
        result = lm.l_measure(draws, model=model)
        assert abs(result.value - plain[1][0]) < 6 * result.mcse
    other, _ = exponential_fit(TIME, EVENT, prior=(30, 2))
    with pytest.raises(ValueError, match="does not match the fit"):
        lm.l_measure(fit, model=other)


@pytest.mark.slow(compile=False)
def test_bambi_with_its_model_and_from_draws():
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(5, 1, 50)})
    data["y"] = 1 + data["x"] + rng.normal(size=50)
    spec = bambi.Model("y ~ x", data)
    fit = spec.fit(500, chains=2, cores=1, random_seed=0, progressbar=False)
    draws = get_group(fit, "posterior").stack(sample=["chain", "draw"])
    mean = draws["Intercept"].to_numpy()[:, None] + np.outer(draws["x"], data["x"])
    bias = ((mean.mean(axis=0) - data["y"]) ** 2).sum()
    expected = 50 * float((draws["sigma"] ** 2).mean()) + mean.var(axis=0).sum() + bias / 2
    for model in (spec, spec.backend.model):
        assert lm.l_measure(fit, model=model).value == pytest.approx(expected)
    spec.predict(fit, kind="response", random_seed=0)
    simulated = lm.l_measure(fit)
    assert abs(simulated.value - expected) < 4 * simulated.mcse
    assert "every row was taken as exact" in simulated.notes[0]


def test_neither_model_nor_fit_is_changed():
    model, fit = exponential_fit(TIME, EVENT)
    before = model.str_repr(), list(model.named_vars), get_group(fit, "posterior").copy(deep=True)
    scores(fit, model)
    assert (model.str_repr(), list(model.named_vars)) == before[:2]
    assert get_group(fit, "posterior").identical(before[2]) and get_group(fit, "lmeasure") is None
