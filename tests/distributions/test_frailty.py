import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_lmeasure as lm
from pymc_lmeasure._graph import evaluate
from tests.helpers import fit_from

RNG = np.random.default_rng(0)
SIZES = {"z": 1, "a": 2, "k": 7, "big": 150}
CLUSTER = RNG.permutation(np.repeat(list(SIZES), list(SIZES.values())))
TIME, EVENT = RNG.weibull(1.5, 160), RNG.random(160) < 0.7
CUMHAZ, LOG_HAZARD = TIME**1.5, np.log(1.5 * TIME**0.5)


def log_moment(log_density, count, cumhaz):
    """log E[W^count exp(-W cumhaz)] by quadrature over log W."""

    def f(x):
        return log_density(np.exp(x)) + (count + 1) * x - cumhaz * np.exp(x)

    peak = f(0.0)
    value = integrate.quad(lambda x: np.exp(f(x) - peak), -40, 8, points=[-1, 0, 1], epsrel=1e-11)
    return peak + np.log(value[0])


def frailty_model(kind, strength, **extra):
    with pm.Model() as model:
        base = pm.Weibull.dist(pm.Flat("shape"), 1.0)
        lm.TimeToEvent("t", kind.dist(base, strength, CLUSTER), time=TIME, event=EVENT, **extra)
    return model


def terms(model):
    return model.compile_logp(model.observed_RVs, sum=False)({"shape": 1.5})[0]


# The positive stable law with index 1/2 is Levy's with scale 1/2.
LAWS = [
    (lm.GammaFrailty, 0.6, stats.gamma(1 / 0.6, scale=0.6).logpdf),
    (lm.LogNormalFrailty, 2.0, stats.lognorm(2.0).logpdf),
    (lm.StableFrailty, 0.5, stats.levy(scale=0.5).logpdf),
]


@pytest.mark.parametrize(("kind", "strength", "log_density"), LAWS)
def test_likelihood_and_posterior_match_integration(kind, strength, log_density):
    model, rows = frailty_model(kind, strength), [label == CLUSTER for label in sorted(SIZES)]
    logs = np.array(
        [
            [log_moment(log_density, EVENT[r].sum() + k, CUMHAZ[r].sum()) for r in rows]
            for k in range(3)
        ]
    )
    np.testing.assert_allclose(
        terms(model), logs[0] + [LOG_HAZARD[r & EVENT].sum() for r in rows], atol=1e-7
    )
    result = lm.posterior_frailty(fit_from(shape=np.full(2000, 1.5)), model=model)
    first, second = np.exp(logs[1:] - logs[0])
    np.testing.assert_allclose(
        [result["mean"], result["sd"] ** 2], [first, second - first**2], rtol=1e-5
    )
    assert list(result["cluster"]) == sorted(SIZES)
    if kind is not lm.StableFrailty:
        assert (abs(result["frailty"].mean(["chain", "draw"]) - first) < 0.1 * result["sd"]).all()


@pytest.mark.parametrize("alpha", [0.02, 0.3, 0.9, 0.9999, 1.0])
def test_stable_likelihood_matches_the_recursion_over_derivatives(alpha):
    def exact(count, h):
        orders = np.arange(1, count + 1)
        g = alpha * special.poch(1 - alpha, orders - 1) * h ** (alpha - orders)
        moments = [1.0]
        for d in range(1, count + 1):
            moments.append(special.comb(d - 1, np.arange(d)) * g[:d] @ moments[::-1])
        return np.log(moments[-1]) - h**alpha

    rows = [label == CLUSTER for label in sorted(SIZES)]
    expected = [exact(EVENT[r].sum(), CUMHAZ[r].sum()) + LOG_HAZARD[r & EVENT].sum() for r in rows]
    dist = lm.StableFrailty.dist(pm.Weibull.dist(1.5, 1.0), alpha, CLUSTER)
    with pm.Model():
        rv = lm.TimeToEvent("t", dist, time=TIME, event=EVENT)
    np.testing.assert_allclose(evaluate(pm.logp(rv, TIME)), expected, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*extrapolation")
def test_delayed_entry_conditions_on_the_whole_cluster():
    model, log_density = frailty_model(lm.GammaFrailty, 0.6, entry=TIME / 2), LAWS[0][2]
    expected = [
        log_moment(log_density, EVENT[r].sum(), CUMHAZ[r].sum())
        - log_moment(log_density, 0, CUMHAZ[r].sum() / 2**1.5)
        + LOG_HAZARD[r & EVENT].sum()
        for r in (label == CLUSTER for label in sorted(SIZES))
    ]
    np.testing.assert_allclose(terms(model), expected, atol=1e-7)
    fit = fit_from(shape=np.full(3000, 1.5))
    draws = pm.sample_posterior_predictive(fit, model, random_seed=0, progressbar=False)
    simulated = np.log(draws["posterior_predictive"]["t"]).var(["chain", "draw"]).sum()
    assert lm.l_measure(fit, model=model, nu=0).value == pytest.approx(float(simulated), rel=0.05)


def test_recurrent_events_warn_as_start_stop_rows_and_are_right_as_gap_times():
    rows = np.random.default_rng(0).permutation(9)
    start = np.array([0, 1, 1.5, 0, 0.2, 0.9, 2, 0, 2.5])[rows]
    stop = np.array([1, 1.5, 3, 0.2, 0.9, 2, 3, 2.5, 3])[rows]
    subject = np.repeat([0, 1, 2], [3, 4, 2])[rows]
    with pm.Model() as model:
        dist = lm.GammaFrailty.dist(pm.Exponential.dist(1.0), 0.5, subject)
        with pytest.warns(lm.LMeasureWarning, match="will be biased.*gap times"):
            lm.TimeToEvent("rows", dist, time=stop, event=stop < 3, entry=start)
        with pytest.warns(lm.LMeasureWarning, match="will be biased"):  # with spells out of risk
            lm.TimeToEvent("spells", dist, time=stop, event=stop < 3, entry=1.1 * start)
        with warnings.catch_warnings():
            warnings.simplefilter("error", lm.LMeasureWarning)
            lm.TimeToEvent("members", dist, time=stop, event=stop < 3, entry=stop / 7)
            gaps = lm.TimeToEvent("gaps", dist, time=stop - start, event=stop < 3)
    # A Poisson process with a gamma rate: a negative binomial count, at uniform ordered times.
    counts = np.array([2, 3, 1])
    expected = stats.nbinom(2, 2 / 5).logpmf(counts) + np.log(special.factorial(counts) / 3**counts)
    np.testing.assert_allclose(model.compile_logp([gaps], sum=False)({})[0], expected)


@pytest.mark.parametrize(
    ("kind", "strength", "tau"), [(lm.GammaFrailty, 2, 0.5), (lm.StableFrailty, 0.7, 0.3)]
)
def test_draws_have_the_right_dependence(kind, strength, tau):
    dist = kind.dist(pm.Exponential.dist(1.0), strength, np.arange(6000) // 2)
    pairs = pm.draw(dist, random_seed=0).reshape(-1, 2)
    assert stats.kendalltau(*pairs.T).statistic == pytest.approx(tau, abs=0.04)


def test_censoring_that_cannot_be_handled_is_refused_by_name():
    with pytest.raises(ValueError, match="StableFrailty cannot take delayed entry"):
        frailty_model(lm.StableFrailty, 0.5, entry=TIME / 2)
    dist = lm.StableFrailty.dist(pm.Exponential.dist(1.0), 0.5, [1, 1])
    with pm.Model(), pytest.raises(ValueError, match="left or interval censoring"):
        lm.TimeToEvent("t", dist, left=[0, 1], right=[1, 2])
    with pytest.raises(ValueError, match="cannot wrap it"):
        pm.Censored.dist(dist, None, 3)


def test_sampled_frailties_agree_with_integrated_ones_for_a_new_cluster():
    rng, litter = np.random.default_rng(1), np.arange(90) // 3
    time = rng.exponential(1 / rng.gamma(2, 0.5, 30)[litter])
    outcome = {"time": np.minimum(time, 3), "event": time < 3}
    with pm.Model() as sampled:
        rate = pm.HalfNormal("rate") * pm.Gamma("w", 2, 2, shape=30)[litter]
        lm.TimeToEvent("t", pm.Exponential.dist(rate), **outcome)
    with pm.Model() as integrated:
        dist = lm.GammaFrailty.dist(pm.Exponential.dist(pm.HalfNormal("rate")), 0.5, litter)
        lm.TimeToEvent("t", dist, **outcome)
    fit = fit_from(rate=rng.normal(1, 0.05, 400), w=rng.gamma(20, 0.05, (400, 30)))
    exact, new = (
        lm.l_measure(fit, model=integrated),
        lm.l_measure(fit, model=sampled, marginalize="w"),
    )
    assert new.value == pytest.approx(exact.value, rel=2e-3)
    assert lm.l_measure(fit, model=sampled).variance < 0.8 * new.variance
    assert "new cluster" in exact.notes[0]
    models = {"sampled": sampled, "integrated": integrated}
    with pytest.warns(lm.LMeasureWarning) as caught:
        lm.compare(dict.fromkeys(models, fit), models=models)
    assert any("'sampled': it samples 'w' for each cluster" in str(x.message) for x in caught)
    whole = lm.cpo(fit, model=integrated)
    grouped = lm.cpo(fit, model=sampled, groups=litter, marginalize="w")
    assert whole.unit == grouped.unit == "cluster"
    np.testing.assert_allclose(grouped.pointwise, whole.pointwise, atol=0.02)
