"""refit=True leaves out exactly the units that importance sampling cannot."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import pymc_lmeasure as lm
from tests.helpers import exponential_fit, exponential_study, fit_from

TIME, EVENT = exponential_study(30)
TIME[:2], EVENT[:2] = (400, 150), (True, False)


def log_evidence(events, exposure, shape=2.0, rate=2.0):
    """Of exponential times under a gamma prior, less a constant."""
    return gammaln(shape + events) - (shape + events) * np.log(rate + exposure)


def exact_log_cpo(events, exposure, *prior):
    rest = events.sum() - events, exposure.sum() - exposure
    return log_evidence(events.sum(), exposure.sum(), *prior) - log_evidence(*rest, *prior)


def test_outliers_get_their_conjugate_cpo_in_cpo_and_in_compare():
    model, fit = exponential_fit(TIME, EVENT, 4000)
    exact = exact_log_cpo(1 * EVENT, TIME)
    with pytest.warns(lm.LMeasureWarning, match="refit=True leaves them out exactly"):
        assert lm.cpo(fit, model=model).pointwise[0] > exact[0] + 1
    result = lm.cpo(fit, model=model, refit=True)
    np.testing.assert_allclose(result.pointwise, exact, atol=0.03)
    assert result.pareto_k[0] == 0
    table = lm.compare({"m": fit}, models={"m": model}, refit=True)
    assert table.loc["m", "lpml"] == pytest.approx(result.lpml)
    lm.compute_predictive(fit, model=model)
    assert lm.cpo(fit, model=model, refit=True).lpml == pytest.approx(result.lpml)
    for call in (lambda: lm.cpo(fit, refit=True), lambda: lm.compare({"m": fit}, refit=True)):
        with pytest.raises(ValueError, match="refit=True needs the model"):
            call()


def test_groups_are_left_out_whole_and_the_power_prior_stays():
    old, groups = exponential_study(40, seed=3), np.arange(30) // 5
    with pm.Model() as model:
        dist = pm.Exponential.dist(pm.Gamma("rate", 2, 2))
        lm.TimeToEvent("t", dist, time=TIME, event=EVENT)
        lm.PowerPrior("old", dist, a0=0.5, time=old[0], event=old[1])
    prior = 2 + old[1].sum() / 2, 2 + old[0].sum() / 2
    rates = np.random.default_rng(0).gamma(
        prior[0] + EVENT.sum(), 1 / (prior[1] + TIME.sum()), 4000
    )
    result = lm.cpo(fit_from(rate=rates), model=model, groups=groups, refit=True)
    exact = exact_log_cpo(np.bincount(groups, EVENT), np.bincount(groups, TIME), *prior)
    np.testing.assert_allclose(result.pointwise, exact, atol=0.04)
    assert result.pareto_k[0] == 0


def test_a_frailty_cluster_against_quadrature():
    cluster, time = np.arange(30) // 3, np.r_[TIME[3:], 90, 150, 120]
    event, rates = np.r_[EVENT[3:], 1, 1, 1], np.geomspace(1e-3, 5, 4001)
    with pm.Model() as model:
        dist = lm.GammaFrailty.dist(pm.Exponential.dist(pm.Gamma("rate", 2, 2)), 0.05, cluster)
        lm.TimeToEvent("t", dist, time=time, event=event)
    events, exposure = (np.bincount(cluster, x)[:, None] for x in (event, time))
    terms = events * np.log(rates) + log_evidence(events, rates * exposure, 20, 20)
    terms -= log_evidence(0, 0, 20, 20)
    whole = terms.sum(axis=0) + stats.gamma.logpdf(rates, 2, scale=0.5) + np.log(rates)
    draws = np.random.default_rng(0).choice(rates, 4000, p=np.exp(whole - logsumexp(whole)))
    result = lm.cpo(fit_from(rate=draws), model=model, refit=True)
    exact = logsumexp(whole) - logsumexp(whole - terms, axis=1)
    np.testing.assert_allclose(result.pointwise, exact, atol=0.04)
    assert result.pareto_k[-1] == 0


@pytest.mark.slow
def test_rows_with_effects_of_their_own_are_refitted_by_nuts():
    rng, count = np.random.default_rng(0), 160
    y = np.r_[5.5, -5, rng.normal(0, 1.1, count - 2)]
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu") + pm.Normal("u", 0, 0.4, shape=count), 1, observed=y)
    mu = rng.normal(y.mean(), (1.16 / count) ** 0.5, 400)
    fit = fit_from(mu=mu, u=rng.normal((y - mu[:, None]) * 0.16 / 1.16, (0.16 / 1.16) ** 0.5))
    result = lm.cpo(fit, model=model, refit=True)
    exact = stats.norm.logpdf(y, (y.sum() - y) / (count - 1), (1.16 * count / (count - 1)) ** 0.5)
    refitted = result.pareto_k.to_numpy() == 0
    assert refitted.any()
    np.testing.assert_allclose(result.pointwise[refitted], exact[refitted], atol=0.25)
