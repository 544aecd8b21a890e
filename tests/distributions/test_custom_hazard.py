"""A hazard that the user writes, against closed forms and the package's own families."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import integrate, special, stats

import pymc_lmeasure as lm
from pymc_lmeasure._graph import evaluate
from pymc_lmeasure.distributions.as_law import law_of
from tests.helpers import fit_from, quadrature_l, sample

RNG = np.random.default_rng(0)
X, TIME, EVENT = RNG.normal(size=12), RNG.weibull(1.2, 12) * 2, RNG.random(12) < 0.7
DRAWS = {"a": RNG.lognormal(0, 0.3, 30), "b": RNG.normal(0, 0.2, 30)}
pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto|extrapolation|independent clusters)")


def weibull(t, shape, scale):
    return pt.log(shape / scale) + (shape - 1) * pt.log(t / scale)


def gompertz(t, rate, growth):
    return pt.log(rate) + growth * t


def custom(f, *params, **options):
    return lm.CustomHazard.dist(*params, log_hazard=f, **options)


def model_of(make, **outcome):
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("b") * pm.Data("x", X))
        dist = make(pm.LogNormal("a"), scale)
        lm.TimeToEvent("t", dist, **(outcome or {"time": TIME, "event": EVENT}))
    return model


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
@pytest.mark.parametrize("family", [0.2, 0.5, 1.0, 1.5, 6.0, "gompertz", "steep gompertz"], ids=str)
def test_closed_forms(family, unit):
    if isinstance(family, str):
        c = 1e-4 if "steep" in family else 0.5
        dist, peer = custom(gompertz, c / unit, 1 / unit), stats.gompertz(c, scale=unit)
    else:
        dist, peer = custom(weibull, family, unit), stats.weibull_min(family, scale=unit)
    levels = np.geomspace(1e-5, 30, 15)
    times = peer.isf(np.exp(-levels))
    np.testing.assert_allclose(evaluate(pm.logp(dist, times)), peer.logpdf(times), 0, 1e-6)
    np.testing.assert_allclose(evaluate(pm.logcdf(dist, times)), peer.logcdf(times), 0, 1e-6)
    numeric = law_of(dist).map(lambda x, _: evaluate(x))
    np.testing.assert_allclose(numeric.cumhaz(times), levels, 1e-8)
    np.testing.assert_allclose(numeric.inverse(levels), times, 1e-7)


COMPOSED = {
    "mixture cure": lambda d: lm.MixtureCure.dist(d, 0.3),
    "promotion": lambda d: lm.PromotionTimeCure.dist(d, 1.5),
    "competing": lambda d: lm.CompetingRisks.dist([d, pm.Exponential.dist(0.3)]),
    "frailty": lambda d: lm.GammaFrailty.dist(
        lm.ProportionalHazards.dist(d, X / 3), 0.4, np.arange(12) // 2
    ),
    "log-normal frailty": lambda d: lm.LogNormalFrailty.dist(d, 0.6, np.arange(12) // 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPOSED)
def test_scores_and_predictions_equal_a_weibulls(name):
    makers = {"ours": lambda *p: custom(weibull, *p), "peer": pm.Weibull.dist}
    models = {k: model_of(lambda *p, f=f: COMPOSED[name](f(*p))) for k, f in makers.items()}
    fit = fit_from(**DRAWS)
    table = lm.compare(dict.fromkeys(models, fit), models=models)
    np.testing.assert_allclose(*table[["l", "lpml"]].to_numpy(), 1e-6)
    for kind in ("survival", "hazard", "rmst", "quantile"):
        options = {"q": 0.3} if kind == "quantile" else {"times": [0.5, 3]}
        found = [lm.predict(fit, kind, model=m, **options) for m in models.values()]
        np.testing.assert_allclose(*found, 1e-6)


@pytest.mark.slow
def test_new_subjects_and_start_stop_rows():
    outcome = {"entry": [0, 1.0] * 6, "time": [1, 2.5] * 6, "event": [0, 1] * 6}
    makers, fit = (lambda *p: custom(weibull, *p), pm.Weibull.dist), fit_from(**DRAWS)
    joined = [model_of(f, **outcome, subject=np.arange(12) // 2) for f in makers]
    np.testing.assert_allclose(*(lm.l_measure(fit, model=m).value for m in joined), 1e-5)
    options = {"data": {"x": [-1.0, 2.0]}, "times": 2, "given": 1}
    found = [lm.predict(fit, "survival", model=model_of(f), **options) for f in makers]
    np.testing.assert_allclose(*found, 1e-7)


def stepped(t, a, scale):
    return pt.log(pt.where(t > 1, a * 3, a) / scale)


@pytest.mark.slow(compile=False)
def test_a_jump_needs_its_break():
    fit = fit_from(**DRAWS)
    with pytest.warns(lm.LMeasureWarning, match="near the starting values.*breaks="):
        unnamed = model_of(lambda *p: custom(stepped, *p))
    for use in (lm.l_measure, lm.cpo, lambda *a, **k: lm.predict(*a, "survival", times=1, **k)):
        with pytest.raises(ValueError, match="not from this model's posterior.*breaks="):
            use(fit, model=unnamed)
    named = model_of(lambda *p: custom(stepped, *p, breaks=1))
    peer = model_of(lambda a, s: lm.PiecewiseExponential.dist((a / s)[:, None] * [1, 3], [1]))
    np.testing.assert_allclose(*(lm.l_measure(fit, model=m).value for m in (named, peer)), 1e-5)


@pytest.mark.filterwarnings("ignore:near the starting values")
@pytest.mark.parametrize(
    "made",
    [lambda x: x, pm.Model.copy, freeze_dims_and_data, lambda x: pm.do(x, {"b": 0.0})],
    ids=["original", "copy", "frozen", "do"],
)
def test_a_history_needs_its_break(made):
    def borrowing(**options):
        with model_of(pm.Weibull.dist) as model:
            dist = custom(stepped, model["a"], 2.0, **options)
            lm.PowerPrior("earlier", dist, a0=0.5, time=TIME, event=EVENT)
        return made(model)

    fit = fit_from(**DRAWS)
    with pytest.raises(ValueError, match="PowerPrior 'earlier'.*not from this model's posterior"):
        lm.l_measure(fit, model=borrowing())
    models = borrowing(breaks=1), made(model_of(pm.Weibull.dist))
    np.testing.assert_allclose(*(lm.l_measure(fit, model=x).value for x in models))


@pytest.mark.slow
def test_simulated_times_need_a_break_that_the_observed_ones_never_reach():
    model = model_of(lambda *p: custom(stepped, *p), time=TIME / 10, event=np.ones(12))
    fits, refusal = {"early": fit_from(**DRAWS)}, "on simulated data.* of 't' .*breaks="
    with pytest.raises(ValueError, match=f"Model 'early': {refusal}"):
        lm.calibrate(fits, models={"early": model}, reference="early", method="nuts")
    with pytest.raises(ValueError, match=refusal):
        lm.simulate_trials(model, truth={"a": 0.3, "b": 0}, success=lm.Success("b", below=0))


@pytest.mark.slow
def test_jumps_that_differ_between_rows_need_the_cumulative_hazard():
    onset, rows = np.linspace(0.2, 1.7, 120), np.arange(120) % 12

    def switched(t, a):
        return pt.log(a * pt.where(t > onset, 3.0, 1.0))

    def cumulative(t, a):
        return a * (t + 2 * pt.maximum(t - onset, 0))

    def model_with(**options):
        with pm.Model() as model:
            lm.TimeToEvent("t", custom(switched, pm.LogNormal("a"), **options), observed=TIME[rows])
        return model

    with pytest.warns(lm.LMeasureWarning, match="differ between rows.*cumulative_hazard="):
        model_with()
    a = np.array([0.5, 0.9])
    found = lm.l_measure(fit_from(a=a), model=model_with(cumulative_hazard=cumulative)).pointwise
    for row in (0, 55, 119):

        def density(t, _, start=onset[row]):
            return a * np.where(t > start, 3, 1) * np.exp(-a * (t + 2 * np.maximum(t - start, 0)))

        seen = [TIME[rows[row]]]
        expected = quadrature_l(density, seen, seen, g=np.log, points=[onset[row]])
        assert found[row] == pytest.approx(expected, rel=2e-4)


@pytest.mark.slow
def test_a_cycle_must_end():
    def seasonal(end):
        def log_hazard(t, a, scale):
            return pt.log(a / scale) + 0.5 * pt.sin(2 * np.pi * pt.minimum(t, end))

        return model_of(lambda *p: custom(log_hazard, *p, breaks=[end][: end < np.inf], nodes=96))

    fit = fit_from(a=[1.0, 1.0], b=[0.0, 0.0])
    with pytest.raises(ValueError, match="cycle without end"):
        lm.l_measure(fit, model=seasonal(np.inf))
    found = lm.predict(fit, "cumulative_hazard", model=seasonal(10), times=[3, 12])
    np.testing.assert_allclose(found[0, 0, 0], special.i0(0.5) * np.array([3, 10]) + [0, 2], 1e-7)
    assert np.isfinite(lm.l_measure(fit, model=seasonal(10)).value)


def test_a_narrow_peak_needs_more_nodes():
    def peaked(t):
        return pt.log(0.2 + 3 * pt.exp(-(((t - 1) / 0.05) ** 2)))

    with pm.Model(), pytest.warns(lm.LMeasureWarning, match="raise nodes="):
        lm.TimeToEvent("t", custom(peaked), observed=[2.0, 3.0])
    exact = integrate.quad(lambda t: 0.2 + 3 * np.exp(-(((t - 1) / 0.05) ** 2)), 0, 3, points=[1])
    logp = evaluate(pm.logp(custom(peaked, nodes=400), 3.0))
    assert logp == pytest.approx(np.log(0.2) - exact[0], abs=1e-6)


@pytest.mark.slow(compile=False)
def test_a_hazard_that_dies_away_is_a_cure_model():
    def fading(t, a, scale):
        return pt.log(a / scale) - t / scale

    fit = fit_from(**DRAWS)
    with pytest.raises(ValueError, match="finite integral.*cure=True"):
        lm.l_measure(fit, model=model_of(lambda *p: custom(fading, *p)))
    ours = model_of(lambda *p: custom(fading, *p, cure=True))
    peer = model_of(lambda a, s: lm.PromotionTimeCure.dist(pm.Exponential.dist(1 / s), a))
    np.testing.assert_allclose(*(lm.l_measure(fit, model=m).value for m in (ours, peer)), 1e-5)
    np.testing.assert_allclose(*(lm.predict(fit, "cure", model=m) for m in (ours, peer)), 1e-7)


def test_a_given_cumulative_hazard_is_used_and_checked():
    def given(power):
        return lambda *p: custom(weibull, *p, cumulative_hazard=lambda t, a, s: (t / s) ** power(a))

    models, fit = [model_of(given(lambda a: a)), model_of(pm.Weibull.dist)], fit_from(**DRAWS)
    np.testing.assert_allclose(*(lm.l_measure(fit, model=m).value for m in models), 1e-5)
    with pytest.raises(ValueError, match="not the integral"):
        model_of(given(lambda a: 1 / a))


def test_parameters_are_tried_inside_their_support():
    with pm.Model() as model:
        functions = {"cumulative_hazard": lambda t, w: w[0] * t + (1 - w[0]) * t**2}
        w = pm.Dirichlet("w", [1, 1])
        dist = custom(lambda t, w: pt.log(w[0] + 2 * w[1] * t), w, **functions)
        lm.TimeToEvent("t", dist, observed=[2.0])
    survival = lm.predict(fit_from(w=[[0.3, 0.7]]), "survival", model=model, times=2)
    assert survival.item() == pytest.approx(np.exp(-3.4))


def test_a_law_survives_pickling():
    law = law_of(custom(gompertz, 0.1, 0.5)).map(lambda x, _: evaluate(x))
    assert pickle.loads(cloudpickle.dumps(law)).cumhaz(2.0) == pytest.approx(0.2 * np.expm1(1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a, s: custom(lambda t, a: pt.log(a - t), a), "log_hazard is NaN at time"),
        (lambda a, s: custom(lambda t: t * np.nan), "log_hazard is NaN"),
        (lambda a, s: custom(lambda t, s: t[:, None] * s, s), "one value for each time.*2 axes"),
        (lambda a, s: custom(lambda t, s: (t * s).sum(), s), "from that time alone"),
        (lambda a, s: custom(lambda t: t * np.ones(3)), r"shape \(3,\) but the outcome has 12"),
        (lambda a, s: custom(weibull, a * np.ones(3), s), "one for each row|12"),
        (lambda a, s: custom(lambda t: -pt.log(t)), "no finite integral from time 0"),
        (lambda a, s: custom(weibull, a), "failed with 1 parameters"),
        (lambda a, s: custom(lambda t: 0 if t < 1 else 1), "pt.where in place of if"),
        (lambda a, s: custom(lambda t: None), "must return one tensor"),
        (lambda a, s: custom(0.3), "must be a function"),
        (lambda a, s: custom(weibull, a, s, breaks=[a]), "fixed numbers"),
        (lambda a, s: custom(weibull, a, s, breaks=[0, 1]), "above 0"),
        (lambda a, s: custom(weibull, a, s, nodes=1), "nodes must be"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model_of(make)


@pytest.mark.slow(compile=False)
def test_a_hazard_that_is_nan_under_some_draws():
    model = model_of(lambda a, s: custom(lambda t, a: pt.log(1 + (a - 0.5) * t), a))
    with pytest.raises(ValueError, match="log_hazard is NaN at time"):
        lm.l_measure(fit_from(a=[1, 0.49], b=[0, 0.1]), model=model)


@pytest.mark.slow
@pytest.mark.skipif(pm.__version__.startswith("5."), reason="one stack's time is enough")
def test_sampling_and_calibration_equal_a_weibulls():
    models = {"ours": model_of(lambda *p: custom(weibull, *p)), "peer": model_of(pm.Weibull.dist)}
    fits = dict.fromkeys(models, sample(models["ours"], 500, nuts_sampler="nutpie"))
    table = lm.compare(fits, models=models)  # which checks each model against the sampler's logp
    np.testing.assert_allclose(*table[["l", "lpml"]].to_numpy(), 1e-5)
    options = {"replicates": 20, "draw_from": "posterior", "random_seed": 0, "cores": 1}
    found = lm.calibrate(fits, models=models, reference="ours", **options).replicates["l"]
    np.testing.assert_allclose(*found, 0.1)
