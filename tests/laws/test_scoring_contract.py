"""Every case through the calls that read a fit, against the formulas on the same draws."""

import numpy as np
import pytensor
import pytest
from scipy import special, stats

import pymc_lmeasure as lm
from tests.laws import study as exact
from tests.laws.cases import CASES, is_shared
from tests.laws.discovery import SLOW, covering_cases, makes, over
from tests.laws.study import END, study_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(extrapolation|is no covariate|independent clusters|Pareto k|nearly alike)"
)


def assert_smoothed(changes, errors, pareto_k):
    """Smoothing moves a mean by less than its Monte Carlo error, which is finite if k < 1/2."""
    has_error = ~(pareto_k.to_numpy() >= 0.5)
    assert has_error.mean() >= 0.5
    assert (abs(np.asarray(changes)) < errors + 1e-7)[..., has_error].all()


@over(CASES, quick=["hazards weibull", "gamma frailty piecewise"])
def test_scores(case):
    study, rival = study_of(case), study_of("exponential")
    fit = lm.compute_predictive(study.fit(), model=study.model, horizon=END)
    l, other = (
        exact.l_measure(exact.moments_on_grid(x.case), x.drawn, x.time)[0] for x in (study, rival)
    )
    assert lm.l_measure(fit).value == pytest.approx(l, rel=2e-4)
    log_cpo = -np.log(study.drawn @ (1 / study.terms))
    found = lm.cpo(fit, model=study.model, method="harmonic")
    np.testing.assert_allclose(found.pointwise, log_cpo, rtol=1e-6)
    assert found.unit == ("cluster" if is_shared(case) else "row")
    table = lm.compare(
        {"own": fit, "rival": rival.fit()}, models={"rival": rival.model}, horizon=END
    )
    np.testing.assert_allclose(table["l"][["own", "rival"]], [l, other], rtol=2e-4)
    smoothed = lm.cpo(fit)
    assert table["lpml"]["own"] == pytest.approx(smoothed.lpml)
    errors = np.array([exact.lpml(x[:, None], study.drawn)[1] for x in study.terms.T])
    assert_smoothed(smoothed.pointwise - log_cpo, errors / np.sqrt(len(study.u)), smoothed.pareto_k)


@over(covering_cases(), quick=["mixture cure"])
def test_the_models_logp(case):
    study = study_of(case)
    logp = pytensor.function(
        study.model.value_vars, study.model.observedlogp, on_unused_input="ignore"
    )
    for place in study.places[:3]:
        expected = np.log(study.terms[place]).sum()
        assert logp(exact.U[place], exact.B[place]) == pytest.approx(expected, rel=1e-7)


@over(covering_cases(), quick=["spline odds"])
def test_contrast_and_random_times(case):
    study, times = study_of(case), np.array([0.4, 1.7])
    options = {"model": study.model} | ({"marginalize": "frailty"} if is_shared(case) else {})
    arms = {"treated": {"x": 1.0}, "control": {"x": 0.0}}
    found = lm.contrast(study.fit(5), "survival", times=times, **arms, **options)
    treated, control = (exact.survival(case, times, x, study.u[:5], study.b[:5]) for x in (1, 0))
    np.testing.assert_allclose(found["difference"][0], treated - control, atol=1e-7)
    np.testing.assert_allclose(found["ratio"][0], treated / control, rtol=1e-6)
    drawn = lm.predict(study.fit(), "time", data={"x": np.ones(4)}, **options).to_numpy()
    for t in (0.1, 0.7, 1.5, 4.0, 1e6):
        beyond = study.drawn @ exact.survival(case, t, 1.0)[:, 0]
        assert abs((drawn > t).mean() - beyond) < 0.031  # Kolmogorov's bound at the 0.1% level


@over(covering_cases(), quick=["promotion piecewise"])
def test_residuals(case):
    study = study_of(case)
    survival = exact.survival(case, study.time, study.x, study.u[:200], study.b[:200])
    event, martingale = study.event, study.event + np.log(survival)

    def found(kind):
        return lm.residuals(study.fit(200), kind, model=study.model).to_numpy()[0]

    squares = -2 * (martingale + event * np.log(-np.log(survival)))
    close = {"rtol": 1e-5, "atol": 1e-6}
    np.testing.assert_allclose(found("cox_snell"), -np.log(survival), **close)
    np.testing.assert_allclose(found("martingale"), martingale, **close)
    np.testing.assert_allclose(found("deviance"), np.sign(martingale) * np.sqrt(squares), **close)
    shares = special.ndtr(found("normal")) / survival
    np.testing.assert_allclose(shares[:, event], 1, **close)
    assert stats.kstest(shares[:, ~event].ravel(), "uniform").pvalue > 1e-3
    if not is_shared(case):
        np.testing.assert_allclose(found("latent")[:, event], survival[:, event], **close)
    elif "stable" in case:
        with pytest.raises(ValueError, match="frailties of one GammaFrailty or LogNormalFrailty"):
            found("latent")
    else:
        # Its mean is that of exp(-W H) given the cluster. The first has two events.
        own, (a, r) = CASES[case], exact.parameters(study.x[:2], study.u[:200], study.b[:200])
        spent = own.cumhaz(study.time[:2], a, r)
        s = spent.sum(axis=1, keepdims=True)

        def bend(s):
            return sum(w * own.laplace(s + h, a) for w, h in ((1, -1e-3), (-2, 0), (1, 1e-3)))

        errors = found("latent")[:, :2] - bend(s + spent) / bend(s)
        assert (abs(errors.mean(axis=0)) < 4 * stats.sem(errors)).all()


@SLOW
@makes("IntegratedGivenCluster", "StableGivenCluster")
def test_predictions_for_a_known_cluster():
    times = np.array([0.4, 1.7])
    for case in filter(is_shared, CASES):
        study, own = study_of(case), CASES[case]
        a, r = exact.parameters(study.x[8:10], study.u[:5], study.b[:5])
        s = own.cumhaz(END, a, r).sum(axis=1, keepdims=True)  # this cluster has had no event
        expected = own.laplace(s + own.cumhaz(times[:, None, None], a, r), a) / own.laplace(s, a)
        found = lm.predict(study.fit(5), "survival", model=study.model, times=times)[0, :, 8:10]
        np.testing.assert_allclose(found, expected.transpose(1, 2, 0), rtol=1e-5, err_msg=case)


@over(covering_cases(), quick=["log-logistic"])
def test_prediction_error(case):
    study, times = study_of(case), np.array([0.7, 1.6])
    found = lm.prediction_error({"own": study.fit()}, models={"own": study.model}, times=times)
    left_out = study.drawn[:, None] / np.repeat(study.terms, 1 + is_shared(case), axis=1)
    left_out /= left_out.sum(axis=0)
    by_draw = 1 - exact.survival(case, times[:, None, None], study.x)
    risk = (left_out * by_draw).sum(axis=1)
    error = np.sqrt((left_out * (by_draw - risk[:, None]) ** 2).sum(axis=1) / len(study.u))
    ours = found["risk"].sel(model="own").transpose("time", "subject").to_numpy()
    assert_smoothed(ours - risk, error, found["pareto_k"].sel(model="own"))
    brier = ((ours - (study.time <= times[:, None])) ** 2).mean(axis=1)  # nobody is lost by then
    np.testing.assert_allclose(found["brier"].sel(model="own"), brier)
