"""Borrowing at the edges of what its checks and closed forms assume."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from tests.helpers import sample


@pytest.mark.slow
def test_conflict_gives_no_p_value_across_a_users_prior_that_yields():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        past, sd = pm.Normal("past", 0, 5), pm.HalfNormal("sd", 2)
        lm.PowerPrior("earlier", pm.Normal.dist(past, sd), a0=1, observed=rng.normal(0, 1, 80))
        now = pm.Normal("now", past, pm.LogNormal("tau", -2, 1))
        pm.Normal("y", now, sd, observed=rng.normal(2, 1, 80))
    with pytest.warns(lm.LMeasureWarning, match="prior of 'now' gives way"):
        table = lm.power_conflict(sample(model, 500), model=model)
    assert table["p_value"].isna().to_dict() == {"(all)": True, "past": True, "sd": False}


@pytest.mark.slow
def test_a_curve_may_hold_no_borrowing_alone():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Bernoulli("y", p, observed=np.arange(30) < 9)
        lm.PowerPrior("earlier", pm.Binomial.dist(100, p), a0=0.5, observed=50)
    curve = lm.power_curve(sample(model, 500), model=model, a0=[0], parameters="p")
    assert curve["mean"].item() == pytest.approx(10 / 32, rel=0.01)


def test_weighted_patients_give_counts_that_are_fractions():
    rate = lm.MixturePrior.gamma(alpha=3, beta=8).update(events=17.4, exposure=60)
    assert rate.mean == pytest.approx(20.4 / 68)
    share = lm.MixturePrior.beta(alpha=1, beta=1).update(responders=7.5, patients=20.2)
    assert share.mean == pytest.approx(8.5 / 22.2)
    with pytest.raises(ValueError, match="not the rate"):
        lm.MixturePrior.beta(alpha=1, beta=1).update(responders=0.3, patients=20)


def test_a_map_prior_from_a_weighted_count_is_that_of_its_likelihood():
    prior = lm.map_prior(events=[17.4], exposure=[60], tau_sd=0.3, mu_mean=-1, mu_sd=1.5)
    rng = np.random.default_rng(0)
    mu, tau = rng.normal(-1, 1.5, 10**6), np.abs(rng.normal(0, 0.3, 10**6))
    own = rng.normal(mu, tau)
    weights = np.exp(17.4 * own - 60 * np.exp(own))
    expected = np.average(stats.norm.cdf(np.log(0.25), mu, tau), weights=weights)
    assert prior.cdf(0.25) == pytest.approx(expected, abs=0.004)
