"""Residuals and the prequential check, against closed forms and the laws that they claim."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_lmeasure as lm
from pymc_lmeasure.prediction.prequential import _against_null
from tests.helpers import exponential_fit, exponential_study, fit_from

TRUTH = fit_from(rate=[0.5, 0.5])


def known_model(make=lambda base: base, **outcome):
    with pm.Model() as model:
        lm.TimeToEvent("t", make(pm.Exponential.dist(pm.HalfNormal("rate"))), **outcome)
    return model


@pytest.mark.parametrize("design", ["right", "interval", "entry", "cure", "frailty"])
def test_under_the_true_model_residuals_have_their_laws(design):
    rng, size, cluster = np.random.default_rng(0), 3000, np.arange(3000) // 3
    entry = rng.uniform(0, 2, size) * (design == "entry")
    times, limits = entry + rng.exponential(2, size), entry + rng.uniform(0, 6, size)
    makers = {
        "cure": lambda base: lm.MixtureCure.dist(base, 0.4),
        "frailty": lambda base: lm.GammaFrailty.dist(base, 1.0, cluster),
    }
    times = np.where((design == "cure") & (rng.random(size) < 0.4), np.inf, times)
    times = times / rng.exponential(size=1000)[cluster] if design == "frailty" else times
    outcome = {"time": np.minimum(times, limits), "event": times <= limits, "entry": entry}
    if design == "interval":
        outcome = {
            "left": np.floor(times).clip(max=4),
            "right": np.where(times < 4, np.ceil(times), np.inf),
        }
    model = known_model(makers.get(design, lambda base: base), **outcome)
    normal, latent, martingale = (
        lm.residuals(TRUTH, kind, model=model)[0, 0, ::3]
        for kind in ("normal", "latent", "martingale")
    )
    assert stats.kstest(normal, "norm").pvalue > 1e-3 < stats.kstest(latent, "uniform").pvalue
    assert stats.ttest_1samp(martingale, 0).pvalue > 1e-3
    if design == "frailty":  # given the frailty, a cluster's rows are independent
        pairs = [
            lm.residuals(TRUTH, x, model=model)[0, 0].to_numpy().reshape(-1, 3).T
            for x in ("latent", "normal")
        ]
        assert abs(np.corrcoef(pairs[0])[0, 1]) < 0.1 < 0.25 < np.corrcoef(pairs[1])[0, 1]


def test_an_interval_s_residuals_are_those_of_a_factor_on_its_hazard():
    model = known_model(left=[1, 0, 3, 5], right=[4, 2, np.inf, 5.000001])
    with pytest.raises(ValueError, match='2 rows.*Use "normal"'):
        lm.residuals(TRUTH, "cox_snell", model=model)

    def log_likelihood(x):
        return np.log(np.exp(-0.5 * np.exp(x)) - np.exp(-2 * np.exp(x)))

    gain = -optimize.minimize_scalar(lambda x: -log_likelihood(x)).fun - log_likelihood(0)
    gains = [gain, -np.log(1 - np.exp(-1)), 1.5, 1.5 - np.log(2.5)]
    deviance, martingale = (
        lm.residuals(TRUTH, x, model=model)[0, 0] for x in ("deviance", "martingale")
    )
    np.testing.assert_allclose(deviance**2 / 2, gains, 1e-5)
    slope = (log_likelihood(1e-5) - log_likelihood(-1e-5)) / 2e-5
    np.testing.assert_allclose(martingale[[0, 2, 3]], [slope, -1.5, -1.5], 1e-5)


def test_an_event_at_time_0_is_named():
    with pytest.warns(lm.LMeasureWarning, match="not finite in 1 row .position 1"):
        lm.residuals(TRUTH, "normal", model=known_model(time=[1, 0, 0], event=[1, 1, 0]))


def test_plots_of_residuals():
    time, event = exponential_study()
    model, fit = exponential_fit(time, event, draws=50)
    normal = lm.residuals(fit, "normal", model=model)
    np.testing.assert_allclose(
        lm.plot_residuals(normal).lines[0].get_ydata(), np.sort(normal[0, 0])
    )
    rate = fit["posterior"]["rate"].to_numpy()
    ax = lm.plot_residuals(lm.residuals(fit, "martingale", model=model), ["a", "b"] * 30)
    expected = (event - rate.mean() * time).reshape(30, 2).mean(axis=0)
    np.testing.assert_allclose(ax.containers[0][0].get_ydata().astype(float), expected)
    with pytest.raises(TypeError, match="with its chains and draws"):
        lm.plot_residuals(normal.mean(["chain", "draw"]))
    with pytest.raises(ValueError, match="3 values for 60"):
        lm.plot_residuals(normal, [1, 2, 3])


@pytest.mark.parametrize("is_late", [False, True])
def test_prequential_increments_match_the_conjugate_closed_form(is_late):
    time, event = exponential_study(40)
    time, entry = np.ceil(time * 8) / 8, time * is_late * np.random.default_rng(0).random(40) / 2
    with pm.Model() as model:
        dist = pm.Exponential.dist(pm.Gamma("rate", 3, 4))
        lm.TimeToEvent("t", dist, time=time, event=event, entry=entry)
        lm.PowerPrior("old", dist, a0=0.5, time=[1.0, 3.0], event=[1, 1])
    check = lm.prequential(TRUTH, model=model, start=0, progressbar=False)
    times = np.r_[0, np.unique(time[event])][:, None]
    shapes = 3 + 1 + (event & (time <= times)).sum(axis=1)
    rates = 4 + 2 + (np.minimum(time, times) - entry).clip(0).sum(axis=1)
    expected = shapes[:-1] * np.diff(np.log(rates))
    np.testing.assert_allclose(np.diff(check["expected"], prepend=0), expected, rtol=0.1)
    assert check["expected"][-1] == pytest.approx(expected.sum(), rel=0.02)
    assert check["events"][-1] == event.sum()


def test_prequential_finds_a_rising_hazard_and_its_band_holds_whole_paths():
    rng = np.random.default_rng(0)
    model, fit = exponential_fit(rng.weibull(2.5, 60), np.ones(60))
    check = lm.prequential(fit, model=model, progressbar=False)
    assert check["p_value"] < 0.001 and lm.plot_prequential(check).lines[0].get_ydata()[-1] > 0
    events, paths = np.arange(1, 41), rng.exponential(size=(4000, 40)).cumsum(axis=1)
    tail = _against_null(events, events, 0.9, rng)[1]
    is_inside = (paths > stats.gamma.ppf(tail, events)) & (paths < stats.gamma.isf(tail, events))
    assert is_inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.02)
    with pytest.raises(ValueError, match="order of its events"):
        lm.prequential(TRUTH, model=known_model(left=[1, 2], right=[3, 4]))
