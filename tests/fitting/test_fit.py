from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from pymc_lmeasure._compat import get_group, read_fit
from pymc_lmeasure.fitting import chains
from pymc_lmeasure.refit.result import Refit
from tests.fitting.test_standard_models import COLON, build

LEVELS = np.array([0.005, 0.025, 0.5, 0.975, 0.995])
TIME, EVENT = np.array([0.5, 1.0, 2.5, 3.0]), np.array([1, 0, 0, 0])


def one_event():
    """Its posterior is Gamma(1.5, 8)."""
    with pm.Model(coords={"patient": list("abcd")}) as model:
        rate = pm.Gamma("rate", 0.5, 1)
        pm.Deterministic("risk", rate * pm.Data("x", np.ones(4), dims="patient"), dims="patient")
        pm.Deterministic("fixed", pm.math.constant(2.0))
        lm.TimeToEvent("t", pm.Exponential.dist(rate), time=TIME, event=EVENT, dims="patient")
    return model


def route(fit):
    return fit.sample_stats.attrs["fit_route"]


@pytest.mark.slow(compile=False)
def test_a_skewed_posterior_and_its_reported_errors():
    model, exact = one_event(), stats.gamma(1.5, scale=1 / 8)
    fits = [lm.fit(model, draws=2000, random_seed=seed) for seed in range(20)]
    assert {route(x) for x in fits} == {"importance"}
    draws = np.array([x.posterior["rate"] for x in fits])
    shares = (draws.ravel()[:, None] < exact.ppf(LEVELS)).mean(axis=0)
    assert (abs(shares - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / draws.size)).all()
    errors = [float(az.mcse(x, var_names=["rate"])["rate"]) for x in fits]
    scores = (draws.mean(axis=(1, 2)) - exact.mean()) / errors
    assert (scores**2).sum() < stats.chi2(20).ppf(0.999)


def test_repeats_lower_the_effective_size():
    rng = np.random.default_rng(0)
    few = [
        Refit("importance", rng.normal(size=(100, 1)), np.log(np.full(100, 0.01)), 100)
        for _ in range(4)
    ]
    draws = np.array([chains._resampled(x, 1000, rng)[:, 0] for x in few])
    assert 250 < az.ess(draws) < 550


def test_it_has_the_groups_of_pm_sample_and_reopens(tmp_path):
    fit = lm.fit(model := one_event(), draws=38)
    options = {"draws": 10, "tune": 0, "chains": 4, "cores": 1, "compute_convergence_checks": False}
    with model:
        step = pm.Metropolis(compile_kwargs={"mode": "FAST_COMPILE"})
        peer = pm.sample(
            step=step, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}, **options
        )
    fit.to_netcdf(tmp_path / "fit.nc")
    for own in (fit, read_fit(tmp_path / "fit.nc")):
        for group in ("observed_data", "constant_data"):
            assert get_group(own, group).equals(get_group(peer, group))
        assert (0 * get_group(own, "posterior")).equals(0 * get_group(peer, "posterior"))
        assert route(own) == "importance"
    rate = fit.posterior["rate"]
    np.testing.assert_array_equal(fit.posterior["risk"].sel(patient="c"), rate)
    expected = stats.gamma(0.5).logpdf(rate) + 2 * np.log(rate) - 7 * rate
    np.testing.assert_allclose(fit.sample_stats["lp"], expected, rtol=1e-6)


def test_a_fit_of_format_1_opens():
    fit = read_fit(Path(__file__).parents[1] / "formats" / "fit-1.nc")
    assert fit.sample_stats.attrs["fit_format"] == 1
    found = lm.predict(fit, "survival", model=one_event(), times=1).isel(subject=0)
    np.testing.assert_allclose(found.squeeze(), np.exp(-fit.posterior["rate"]))


def test_another_model_is_noticed():
    with pm.Model() as other:
        lm.TimeToEvent("t", pm.Exponential.dist(pm.Gamma("rate", 5, 1)), time=TIME, event=EVENT)
    with pytest.raises(ValueError, match="does not match the fit"):
        lm.predict(lm.fit(one_event(), draws=40), "survival", model=other)


def test_a_seed_gives_the_same_draws_alone_and_in_a_dict():
    model = one_event()
    both, alone = lm.fit({"a": model, "b": model}, draws=40), lm.fit(model, draws=40)
    assert both["b"].posterior["rate"].equals(alone.posterior["rate"])
    assert (
        not lm.fit(model, draws=40, random_seed=1).posterior["rate"].equals(alone.posterior["rate"])
    )


def two_modes():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x") ** 2, 0.1, observed=1.0)
    return model


def a_shelf():
    """A twentieth of the mass lies flat and far from a narrow peak."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 20)
        pm.Potential("shelf", pm.math.logaddexp(-(x**2) / 2, np.log(0.0026)))
    return model


def discrete():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("z", 0.5), observed=1.0)
    return model


@pytest.mark.parametrize(
    ("model", "reason"), [(two_modes, "several modes"), (discrete, "discrete")]
)
def test_what_the_fast_route_cannot_do_is_declined(model, reason):
    with pytest.raises(ValueError, match=f"Model 'm': the fast route failed: .*({reason})"):
        lm.fit({"m": model()}, method="importance", random_seed=np.random.default_rng(0))


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize("seed", range(4))
def test_a_shelf_is_found_or_declined(seed):
    try:
        x = lm.fit(a_shelf(), method="importance", random_seed=seed).posterior["x"]
    except ValueError as error:
        assert "the fast route failed" in str(error)
    else:
        assert float((abs(x) > 5).mean()) == pytest.approx(0.0494 * 0.8026, abs=0.012)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([], {}, "or a dict"),
        ({}, {}, "or a dict"),
        ({"m": "weibull"}, {}, "Model 'm'.*PyMC"),
        (pm.Model(), {}, "no free variables"),
        (None, {"draws": 0}, "draws must be"),
        (None, {"method": "laplace"}, "method must be"),
    ],
)
def test_refusals(models, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lm.fit(models, **options)


@pytest.mark.slow
def test_a_discrete_variable_goes_to_pymc():
    fit = lm.fit(discrete())
    assert route(fit) == "nuts" and "discrete" in fit.sample_stats.attrs["fit_reason"]
    assert float(fit.posterior["z"].mean()) == pytest.approx(1 / (1 + np.exp(-0.5)), abs=0.03)


def borrowing():
    with pm.Model() as model:
        dist = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.5), pm.LogNormal("scale", 2, 1))
        lm.TimeToEvent("t", dist, time=COLON["years"][:30], event=COLON["status"][:30])
        lm.PowerPrior("old", dist, time=COLON["years"][30:90], event=COLON["status"][30:90], a0=0.3)
    return model


HARD = {
    "generalized gamma": lambda: build(COLON, "generalized_gamma", covariates="rx"),
    "14 patients": lambda: build(COLON[:14], "gompertz", covariates="rx"),
    "cure": lambda: build(COLON[:150], "lognormal", covariates="rx", cure=True),
    "borrowing": borrowing,
}


@pytest.mark.many
@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_against_long_nuts(case):
    model = HARD[case]()
    fit = lm.fit(model, draws=8000)
    options = {"chains": 4, "random_seed": 1, "progressbar": False, "target_accept": 0.95}
    peer = pm.sample(
        1000 if case == "generalized gamma" else 8000, model=model, nuts_sampler="nutpie", **options
    )
    assert route(fit) == "importance"
    assert case != "generalized gamma" or not peer.sample_stats["diverging"].any()
    for rv in model.free_RVs:
        both = [x.posterior[rv.name].to_numpy().reshape(4, -1) for x in (fit, peer)]
        centre = both[1].mean()
        tails = [lambda x, at=at: 1.0 * (x < at) for at in np.quantile(both[1], LEVELS)]
        for function in (np.asarray, lambda x, centre=centre: (x - centre) ** 2, *tails):
            ours, theirs = map(function, both)
            error = np.hypot(float(az.mcse(ours)), float(az.mcse(theirs)))
            assert abs(ours.mean() - theirs.mean()) < 4 * error, rv.name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*R-hat")
def test_several_modes_go_to_nuts_with_a_warning():
    with pytest.warns(lm.LMeasureWarning, match="several modes, between which NUTS may not cross"):
        fit = lm.fit(two_modes())
    assert route(fit) == "nuts" and float(abs(fit.posterior["x"]).mean()) == pytest.approx(
        1, abs=0.02
    )


@pytest.mark.slow
def test_a_bambi_model_is_fitted_by_bambi():
    bambi = pytest.importorskip("bambi")
    model = bambi.Model("years ~ age", COLON)
    fit = lm.fit(model)
    slope, intercept = np.polyfit(COLON["age"], COLON["years"], 1)
    assert route(fit) == "nuts"
    assert float(fit.posterior["Intercept"].mean()) == pytest.approx(intercept, abs=0.05)
    assert float(fit.posterior["age"].mean()) == pytest.approx(slope, abs=0.001)
