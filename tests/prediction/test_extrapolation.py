"""Discounting, waning, and several models at once."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_lmeasure as lm
from tests.helpers import fit_from

ARMS = {"treated": {"x": 1}, "control": {"x": 0}}
OUTCOME = {"time": [1.0, 3.0, 9.0], "event": [1, 1, 0]}
Z = np.array([-0.5, 0.0, 0.8])


def model_of(dist, z=0 * Z):
    with pm.Model() as model:
        eta = pm.Normal("b") * pm.Data("x", [0.0, 1, 1]) + pm.Data("z", z)
        lm.TimeToEvent("t", dist(eta), **OUTCOME)
    return model


def weibull(eta):
    """The colon trial's, at its maximum likelihood."""
    return pm.Weibull.dist(1.0127, 8.1659 * pm.math.exp(eta))


def at(b):
    return fit_from(b=np.full(2, b))


def first(result):
    return result.isel(chain=0, draw=0).to_numpy().squeeze()


def test_the_colon_trials_figures():
    def found(kind, **options):
        return lm.contrast(at(0.38964), kind, model=model_of(weibull), **ARMS, **options)

    assert first(found("rmst", times=30, discount=0.035)["control"]) == pytest.approx(
        6.3113, abs=1e-4
    )
    assert first(found("survival", times=10, waning=(5, 10))["treated"]) == pytest.approx(
        0.39775, abs=1e-5
    )
    assert first(found("rmst", times=30, waning=(5, 10))["treated"]) == pytest.approx(
        9.67057, abs=1e-4
    )
    both = found("rmst", times=30, waning=(5, 10), discount=0.035)
    assert first(both["treated"]) == pytest.approx(7.55049, abs=1e-4)
    assert "discounted" in both.attrs["long_name"] and "waning" in both.attrs["long_name"]


def test_the_cured_have_a_finite_discounted_life():
    model = model_of(lambda eta: lm.MixtureCure.dist(pm.Exponential.dist(pm.math.exp(eta)), 0.3))
    found = lm.predict(at(0.0), "rmst", model=model, times=np.inf, discount=0.035, average=True)
    assert first(found) == pytest.approx(0.3 / np.log(1.035) + 0.7 / (1 + np.log(1.035)), rel=1e-6)


def cured_hazard(t, eta):
    uncured = 0.7 * np.exp(-t * np.exp(eta) / 4)
    return np.exp(eta) / 4 * uncured / (0.3 + uncured)


HAZARDS = {
    "lognormal": (
        lambda eta: pm.LogNormal.dist(1 + eta, 0.8),
        lambda t, eta: (x := stats.lognorm(0.8, scale=np.exp(1 + eta))).pdf(t) / x.sf(t),
    ),
    "piecewise": (
        lambda eta: lm.ProportionalHazards.dist(
            lm.PiecewiseExponential.dist([0.1, 0.4], [6.0]), eta
        ),
        lambda t, eta: np.where(t <= 6, 0.1, 0.4) * np.exp(eta),
    ),
    "cure": (
        lambda eta: lm.MixtureCure.dist(pm.Exponential.dist(pm.math.exp(eta) / 4), 0.3),
        cured_hazard,
    ),
    "frailty": (
        lambda eta: lm.GammaFrailty.dist(pm.Exponential.dist(pm.math.exp(eta) / 4), 0.5, [0, 1, 1]),
        lambda t, eta: np.exp(eta) / 4 / (1 + t * np.exp(eta) / 8),
    ),
}


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize(
    ("case", "period"), [*((x, (2, 9)) for x in HAZARDS), ("lognormal", (5, 5))]
)
def test_waning_against_a_differential_equation(case, period):
    (dist, hazard), (start, end), b = HAZARDS[case], period, -0.7
    log_ratio = np.log(hazard(start, Z + b) / hazard(start, Z))

    def waned(t):
        left = (end - t) / (end - start) if start < t < end else 0.0
        return hazard(t, Z + b) if t <= start else hazard(t, Z) * np.exp(log_ratio * left)

    def slopes(t, y):
        return [*waned(t), np.exp(-y[:3]).mean()]

    path = integrate.solve_ivp(
        slopes, (1e-9, 15), np.zeros(4), "DOP853", dense_output=True, rtol=1e-10, atol=1e-11
    ).sol
    model, times = model_of(dist, Z), np.array([1.0, 4.0, 7.5, 15.0])
    options = ARMS | {"model": model, "waning": period, "data": {"z": Z}}

    def found(kind, **more):
        return first(lm.contrast(at(b), kind, **options, **more)["treated"])

    each = np.exp(-path(times)[:3])
    np.testing.assert_allclose(found("survival", times=times), each.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(found("rmst", times=times), path(times)[3], rtol=1e-6)
    rates = (np.transpose([waned(t) for t in times]) * each).sum(axis=0) / each.sum(axis=0)
    np.testing.assert_allclose(found("hazard", times=times), rates, rtol=1e-6)
    assert found("quantile", q=1 - each.mean(axis=0)[2]) == pytest.approx(7.5, rel=1e-5)
    later = found("survival", times=15, given=4.0)
    assert later == pytest.approx((each[:, 3] / each[:, 1]).mean(), rel=1e-6)
    if case == "cure":
        assert found("cure") == pytest.approx(found("survival", times=1e3), rel=1e-9)


def test_each_causes_effect_wanes():
    def rivals(eta):
        return lm.CompetingRisks.dist(
            [pm.Exponential.dist(x / 10) for x in (pm.math.exp(eta), 2.0)]
        )

    found = lm.contrast(
        at(np.log(0.5)), "incidence", model=model_of(rivals), times=np.inf, waning=(6, 6), **ARMS
    )
    left = np.exp(-0.25 * 6)
    assert first(found["treated"])[0] == pytest.approx(0.2 * (1 - left) + left / 3, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 3.5}, "such as 0.035"),
        ({"discount": -0.01}, "a rate from 0"),
        ({"discount": 0.03, "kind": "survival"}, 'for "rmst"'),
        *(
            ({"waning": x}, r"as in \(5, 10\)")
            for x in (5, (10, 5), (0, 5), (5, np.inf), ("5", "9"))
        ),
        ({"weights": {"a": 1}}, "go with a dict of fits"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lm.contrast(at(0.1), model=model_of(weibull), **ARMS, **{"kind": "rmst"} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"discount": 0.2}, "counts only 0.19"), ({"waning": (1, 2)}, "overrides")],
)
def test_another_unit_is_suspected(options, message):
    with pytest.warns(lm.LMeasureWarning, match=message):
        lm.contrast(at(0.1), "rmst", model=model_of(weibull), times=30, **ARMS, **options)


@pytest.fixture(scope="module")
def two():
    rng = np.random.default_rng(0)
    models = {"weibull": model_of(weibull), "lognormal": model_of(HAZARDS["lognormal"][0])}
    return {name: fit_from(b=rng.normal(size=n)) for name, n in zip(models, (200, 300))}, models


@pytest.mark.parametrize("kind", ["rmst", "quantile", "time"])
def test_side_by_side_and_mixed(two, kind):
    fits, models = two
    alone = {name: lm.predict(fits[name], kind, model=models[name]) for name in fits}
    both = lm.predict(fits, kind, models=models)
    mixed = lm.predict(
        fits, kind, models=models, weights=pd.Series({"lognormal": 0.3, "weibull": 0.7})
    )
    assert (mixed["model"] == "lognormal").sum() == 60 and mixed.dims == alone["weibull"].dims
    for name, own in alone.items():
        np.testing.assert_array_equal(both.sel(model=name).dropna("draw"), own)
        is_own = (mixed["model"] == name).to_numpy()
        np.testing.assert_array_equal(mixed.to_numpy()[is_own], own[:, :200].to_numpy()[is_own])


def test_a_mixed_contrast_takes_both_arms_from_one_model(two):
    options = ARMS | {"models": two[1], "times": [5, 30]}
    mixed = lm.contrast(two[0], "rmst", weights={"weibull": 0.5, "lognormal": 0.5}, **options)
    both = lm.contrast(two[0], "rmst", **options).isel(draw=slice(200))
    assert mixed["difference"].equals(both["difference"].sel(model=mixed["model"]))
    assert lm.plot_contrast(mixed) is not None
    assert [x.get_title() for x in lm.plot_contrast(both).figure.axes] == list(two[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [0.5, 0.5]}, "dict or Series"),
        ({"weights": {"weibull": 1}}, "with the names"),
        ({"weights": {"weibull": 60, "lognormal": 40}}, "add up to 1"),
        ({"weights": {"weibull": np.nan, "lognormal": 1}}, "add up to 1"),
        ({"models": None}, "takes models="),
        ({"data": {"x": 1}}, "Model 'weibull': data lacks 'z'"),
    ],
)
def test_refusals_for_several(two, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lm.predict(two[0], "survival", **{"models": two[1]} | options)


def test_a_warning_names_its_model(two):
    with pytest.warns(lm.LMeasureWarning) as said:
        lm.predict(two[0], "survival", models=two[1], q=0.1)
    assert [str(x.message).split(":")[0] for x in said] == ["Model 'weibull'", "Model 'lognormal'"]
