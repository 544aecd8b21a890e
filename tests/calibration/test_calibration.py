"""What calibrate computes. How it runs is in test_calibration_runs."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from benchmarks.figures import actg, weibull_example
from pymc_lmeasure.calibration.replicates import Replicator
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.simulation.censoring import StudyDesign
from tests.distributions.test_published_survival import assert_reproduced
from tests.helpers import exponential_fit, exponential_study, fit_from, sample

TIME, EVENT = exponential_study()
pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto k")


def calibrate(fits, models, replicates=20, **options):
    options = {"reference": next(iter(fits)), "cores": 1, "progressbar": False} | options
    return lm.calibrate(fits, models=models, replicates=replicates, **options)


@pytest.mark.slow(compile=False)
def test_the_known_variance_linear_model_follows_its_exact_law():
    rng, n = np.random.default_rng(0), 25
    x, y = rng.normal(size=(n, 3)), rng.normal(size=n)
    fits, models, exact = {}, {}, {}
    simulated = rng.normal(0, 0.5, (200_000, 2)) @ x[:, :2].T + rng.normal(size=(200_000, n))
    for name, size in (("true", 2), ("small", 1), ("large", 3)):
        design = x[:, :size]
        with pm.Model() as models[name]:
            pm.Normal("y", pm.Data("x", design) @ pm.Normal("b", 0, 0.5, shape=size), observed=y)
        covariance = np.linalg.inv(design.T @ design + 4 * np.eye(size))
        fits[name] = fit_from(
            b=rng.multivariate_normal(covariance @ design.T @ y, covariance, 1000)
        )
        hat = design @ covariance @ design.T
        exact[name] = n + np.trace(hat) + 0.5 * ((simulated - simulated @ hat) ** 2).sum(axis=1)
    result = calibrate(fits, models, 1500)
    table = result.summary()
    for name in ("small", "large"):
        law = exact[name] - exact["true"]
        assert abs(table.loc[name, "mean"] - law.mean()) < 4 * table.loc[name, "mcse_mean"]
        assert table.loc[name, "mcse_mean"] == pytest.approx(law.std() / 1500**0.5, rel=0.3)
        levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
        ours = np.quantile(result.replicates["difference"].sel(model=name), levels)
        # Sampling moves a quantile's level; the refits move its value, by under a tenth of the sd.
        slack, noise = 3 * np.sqrt(levels * (1 - levels) / 1500), 0.1 * law.std()
        assert (ours > np.quantile(law, levels - slack) - noise).all()
        assert (ours < np.quantile(law, levels + slack) + noise).all()
        p_value = (exact["true"] >= table.loc[name, "l"]).mean()
        assert abs(table.loc[name, "p_value"] - p_value) < 4 * table.loc[name, "mcse_p_value"]
    assert result.routes["importance"].tolist() == [1500] * 3


@pytest.mark.slow
def test_actg_calibration():
    table = actg.calibration(1000)
    assert_reproduced(table.assign(published=table["brute force"]), rounding=0)
    # Noise in the published refits widens their narrow interval; see docs/published-figures.md.
    assert_reproduced(table.drop([("no race", "lower")]), rounding=0.005)


@pytest.mark.slow
def test_a_skewed_posterior_does_not_bias_the_mean_difference(monkeypatch):
    """Few of ACTG's patients are not white, so the full model's posterior has a long ridge."""
    models = {name: actg.actg_model(name)[0] for name in ("full", "no race")}
    seen, draw = [], Replicator.__call__
    monkeypatch.setattr(Replicator, "__call__", lambda *x: seen.append(draw(*x)) or seen[-1])
    result = calibrate({name: sample(model) for name, model in models.items()}, models, 200)
    y, rng = np.array([x.raw[0] for x in seen[-200:]]), np.random.default_rng(0)
    full, reduced = (actg.brute_force_l(name, y, 2**18, rng) for name in models)
    errors = result.replicates["difference"].sel(model="no race") - (reduced - full)
    assert abs(errors.mean()) < (reduced - full).std() / 1000**0.5  # the usual run's error


@pytest.mark.slow
def test_example_1():
    table = weibull_example.example_1(100)
    # Over data sets, the sd of L is about 12% for the true model.
    np.testing.assert_allclose(table["ours"], table["expected"], rtol=0.25)


def pair(kind):
    """A model with a covariate, and the same without it."""
    rng, models = np.random.default_rng(2), {}
    x, cluster = rng.normal(size=60), np.arange(60) // 3
    for name in ("with", "without"):
        with pm.Model() as models[name]:
            eta = (
                pm.Normal("a", -0.5, 0.3) + (pm.Normal("b", 0.5, 0.3) if name == "with" else 0) * x
            )
            if kind == "logistic":
                pm.Bernoulli("y", logit_p=eta, observed=EVENT)
                continue
            base = pm.Weibull.dist(pm.LogNormal("shape", 0.2, 0.15), 1.0)
            if kind == "cure":
                dist = lm.PromotionTimeCure.dist(base, pm.math.exp(eta + 1))
            else:
                dist = lm.ProportionalHazards.dist(base, eta)
            if kind == "frailty":
                dist = lm.GammaFrailty.dist(dist, pm.Gamma("variance", 4, 10), cluster)
            lm.TimeToEvent("t", dist, time=TIME, event=EVENT)
    return {name: sample(model, 500, tune=500) for name, model in models.items()}, models


@pytest.mark.many
@pytest.mark.parametrize("kind", ["logistic", "weibull", "cure", "frailty"])
@pytest.mark.slow
def test_the_fast_route_agrees_with_nuts(kind):
    fits, models = pair(kind)
    fast, slow = (calibrate(fits, models, 8, method=method) for method in ("auto", "nuts"))
    assert fast.routes["importance"].min() >= 6 and slow.routes["nuts"].min() == 8
    gaps = (fast.replicates["difference"] - slow.replicates["difference"]).sel(model="without")
    # The fits have as many draws as a refit by NUTS, so their error stands for its error.
    nuts_error = np.hypot(*(lm.l_measure(fits[x], model=models[x]).mcse for x in fits))
    allowed = max(0.1 * fast.summary().loc["without", "sd"], 2 * nuts_error)
    assert np.sqrt((gaps**2).mean()) < allowed


@pytest.mark.slow
def test_a_ring_shaped_posterior_falls_back_to_nuts():
    with pm.Model() as model:
        u = pm.Normal("u", 0, 1, shape=2)
        pm.Normal("y", (u**2).sum() ** 0.5 - 1, 1, observed=np.linspace(-0.5, 2.5, 40))
    rng, radii = np.random.default_rng(0), np.linspace(0, 4, 4001)
    density = radii * np.exp(-(radii**2) / 2 - 20 * (radii - 2) ** 2)
    u = rng.choice(radii, 1000, p=density / density.sum()) * np.exp(2j * np.pi * rng.random(1000))
    result = calibrate({"ring": fit_from(u=np.c_[u.real, u.imag])}, {"ring": model}, 8)
    assert result.routes.loc["ring", "nuts"] >= 4 and result.routes.loc["ring", "failed"] == 0


def test_parameters_come_from_the_power_prior():
    with pm.Model() as model:
        p = pm.math.invlogit(pm.Flat("logit"))
        pm.Bernoulli("y", p, observed=np.arange(400) < 40)
        lm.PowerPrior("old", pm.Binomial.dist(2000, p), a0=0.5, observed=200)
    fit = fit_from(logit=stats.logistic.ppf(np.random.default_rng(0).beta(140, 1260, 1000)))
    values = calibrate({"m": fit}, {"m": model}, 300).replicates["l"]
    count = stats.betabinom(400, 100, 900).rvs(100_000, random_state=0)
    mean = (100 + count) / 1400
    exact = 400 * mean * (1 - mean) + 0.5 * (count * (1 - mean) ** 2 + (400 - count) * mean**2)
    assert stats.ks_2samp(values.to_numpy().ravel().round(), exact.round()).pvalue > 1e-3


@pytest.mark.parametrize("censoring", ["resample", "none", "impute"])
@pytest.mark.slow
def test_three_ways_to_write_one_model_calibrate_alike(censoring):
    plain, fit = exponential_fit(TIME, EVENT, prior=(20, 40))
    with pm.Model() as potential:
        rate = pm.Gamma("rate", 20, 40)
        pm.Potential("data", EVENT * pm.math.log(rate) - rate * TIME)
    with pm.Model() as of_log:
        dist = pm.CustomDist.dist(
            pm.Gamma("rate", 20, 40),
            logp=lambda y, rate: y + pm.math.log(rate) - rate * pm.math.exp(y),
            logcdf=lambda y, rate, **_: pm.math.log1mexp(-rate * pm.math.exp(y)),
        )
        pm.Censored("y", dist, None, np.where(EVENT, np.inf, np.log(TIME)), observed=np.log(TIME))
    models = {"source": plain, "plain": plain, "potential": potential, "log": of_log}
    response = {"potential": lm.Response(pm.Exponential.dist(rate), time=TIME, event=EVENT)}
    result = calibrate(
        dict.fromkeys(models, fit), models, 4, response=response, censoring=censoring
    )
    assert np.ptp(result.replicates["l"][1:].to_numpy(), axis=0).max() < 1e-4
    with pytest.raises(ValueError, match="Model 'potential'.*response="):
        calibrate(dict.fromkeys(models, fit), models)


def test_imputed_times_stay_inside_their_intervals():
    left = np.linspace(0.5, 3, 30)
    with pm.Model() as model:
        lm.TimeToEvent(
            "t", pm.Exponential.dist(pm.Gamma("rate", 20, 40)), left=left, right=left + 1e-4
        )
    fit = fit_from(rate=np.random.default_rng(0).gamma(50, 1 / (40 + left.sum()), 4000))
    result = calibrate({"m": fit}, {"m": model}, censoring="impute").replicates
    np.testing.assert_allclose(result["l"], result["observed_l"].item(), rtol=2e-3)


def test_resampled_right_censoring_keeps_the_study_s_pattern():
    rng = np.random.default_rng(0)
    times, limits = rng.exponential(2, 5000), rng.uniform(0, 6, 5000)
    seen = Outcome(np.minimum(times, limits), np.where(times <= limits, times, np.inf))
    drawn, _ = StudyDesign(seen, True).censor(np.full(5000, np.inf), rng)
    np.testing.assert_array_equal(drawn[~seen.exact], limits[~seen.exact])
    assert (drawn >= seen.left).all() and stats.kstest(drawn / 6, "uniform").statistic < 0.04


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ([1, 0, 2, 4, 3], [2, 1, 5, np.inf, 3]),
        ([0, 2, 0, 3], [1, np.inf, 4, np.inf]),
        ([0, 2, 3], [1, 2, 3]),
    ],
)
def test_other_designs_bracket_the_time_and_reproduce_the_study(left, right):
    seen, rng = Outcome(np.array(left, float), np.array(right, float)), np.random.default_rng(0)
    design = StudyDesign(seen, True)
    inside = np.where(seen.right_censored, seen.left + 1, (seen.left + seen.right) / 2)
    np.testing.assert_array_equal(design.censor(inside, rng), [left, right])
    for times in rng.exponential(3, (200, len(left))):
        low, high = design.censor(times, rng)
        assert ((low >= 0) & (low <= times) & (times <= high)).all()


def test_an_improper_prior_and_an_unknown_potential_are_refused():
    fit = fit_from(mu=np.random.default_rng(0).normal(TIME.mean(), 60**-0.5, 500))
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("y", mu, observed=TIME)
    with pytest.raises(ValueError, match="Model 'm': the prior of 'mu' is improper"):
        calibrate({"m": fit}, {"m": model})
    with model:
        pm.Potential("pull", -((mu - 2) ** 2) / 2)
    with pytest.raises(ValueError, match="'pull' may be prior or likelihood"):
        calibrate({"m": fit}, {"m": model})
    assert calibrate({"m": fit}, {"m": model}, prior_potentials="pull").routes["failed"].sum() == 0


def test_a_vague_prior_neither_hangs_nor_hides_its_failures():
    with pm.Model() as model:
        rate = pm.math.exp(pm.Normal("log_rate", 0, 600))
        lm.TimeToEvent("t", pm.Exponential.dist(rate), time=TIME, event=EVENT)
    fit = fit_from(
        log_rate=np.log(np.random.default_rng(0).gamma(EVENT.sum(), 1 / TIME.sum(), 500))
    )
    with pytest.warns(lm.LMeasureWarning) as caught:
        result = calibrate({"m": fit}, {"m": model}, 16)
    assert "nothing like the data" in str(caught[0].message) and "PowerPrior" in str(
        caught[0].message
    )
    assert result.summary().loc["m", "failed"] == result.replicates["l"].isnull().sum() > 0
