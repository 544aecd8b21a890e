"""Marginal likelihoods and model probabilities, against conjugate closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lmeasure as lm
from pymc_lmeasure._compat import make_fit
from tests.helpers import draws_dataset, exponential_fit, exponential_study, fit_from, sample

TIME, EVENT = exponential_study(30)
OLD_TIME, OLD_EVENT = exponential_study(50, seed=5)
NOW, THEN = np.array([EVENT.sum(), TIME.sum()]), np.array([OLD_EVENT.sum(), OLD_TIME.sum()])


def log_gamma_integral(shape, rate):
    return special.gammaln(shape) - shape * np.log(rate)


def evidence(prior, data=NOW):
    return log_gamma_integral(*(prior + data)) - log_gamma_integral(*prior)


def assert_within_error(result, exact, at_most=0.02):
    assert abs(result.log_value - exact) < 4 * result.mcse < 4 * at_most


def borrowing(a0, prior=(2.0, 2.0), **options):
    with pm.Model() as model:
        rate = pm.HalfFlat("rate") if prior is None else pm.Gamma("rate", *prior)
        lm.TimeToEvent("t", pm.Exponential.dist(rate), time=TIME, event=EVENT)
        weight = pm.Beta("a0", 2, 2) if a0 is None else a0
        old = {"time": OLD_TIME, "event": OLD_EVENT}
        lm.PowerPrior("old", pm.Exponential.dist(rate), a0=weight, **old, **options)
    return model


def gamma_fit(shape, rate):
    return fit_from(rate=np.random.default_rng(0).gamma(shape, 1 / rate, 4000))


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_fits():
    scores = []
    for seed in range(40):
        model, fit = exponential_fit(TIME, EVENT, seed=seed)
        result = lm.marginal_likelihood(fit, model=model, random_seed=100 + seed)
        scores.append((result.log_value - evidence(np.array([2.0, 2.0]))) / result.mcse)
    assert abs(np.mean(scores)) < 0.6 and 0.6 < np.std(scores) < 1.5


@pytest.mark.parametrize(("a0", "initial"), [(0.0, (2, 2)), (0.4, (2, 2)), (0.4, None)])
def test_a_fixed_power_prior_is_divided_by_its_constant(a0, initial):
    prior = np.array(initial or (1, 0)) + a0 * THEN
    result = lm.marginal_likelihood(gamma_fit(*(prior + NOW)), model=borrowing(a0, initial))
    assert_within_error(result, evidence(prior))


@pytest.mark.filterwarnings("ignore:the joint power prior")
@pytest.mark.parametrize("normalized", [True, False])
def test_a_random_weight(normalized):
    grid = np.linspace(1e-6, 1 - 1e-6, 20_001)
    priors = 2 + np.outer(THEN, grid)
    weights = stats.beta.pdf(grid, 2, 2) * (
        1 if normalized else np.exp(log_gamma_integral(*priors))
    )
    joint = weights * np.exp(evidence(priors, NOW[:, None]))
    rng = np.random.default_rng(0)
    a0 = rng.choice(grid, 4000, p=joint / joint.sum())
    shape, rate = 2 + NOW[:, None] + np.outer(THEN, a0)
    fit = fit_from(a0=a0, rate=rng.gamma(shape, 1 / rate))
    result = lm.marginal_likelihood(fit, model=borrowing(None, normalized=normalized))
    assert_within_error(result, np.log(joint.sum() / weights.sum()), at_most=0.05)


def test_priors_on_a_simplex_in_order_by_potential_and_by_hand_keep_their_constants():
    rng, counts = np.random.default_rng(0), np.array([3, 9, 5])
    with pm.Model() as model:
        pm.Multinomial("y", 17, pm.Dirichlet("p", np.ones(3)), observed=counts)
        pm.Normal("cuts", shape=3, transform=pm.distributions.transforms.ordered, initval=[0, 1, 2])
        pm.Potential("tilt", -(pm.Normal("x") ** 2) / 2)
        pm.CustomDist("z", logp=lambda value: -(value**2) / 2)
    fit = fit_from(
        p=rng.dirichlet(counts + 1, 4000),
        cuts=np.sort(rng.normal(size=(4000, 3))),
        x=rng.normal(0, 0.5**0.5, 4000),
        z=rng.normal(size=4000),
    )
    exact = stats.dirichlet_multinomial.logpmf(counts, np.ones(3), 17)
    assert_within_error(lm.marginal_likelihood(fit, model=model, prior_potentials="tilt"), exact)
    with pytest.warns(lm.LMeasureWarning, match="'tilt' is counted as likelihood"):
        assert_within_error(lm.marginal_likelihood(fit, model=model), exact - np.log(2) / 2)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Flat("x"),
        lambda: pm.CustomDist("x", logp=lambda value: 0 * value),
    ],
)
def test_an_improper_prior_has_none(prior):
    with pm.Model() as model:
        pm.Normal("y", prior(), observed=[0.0])
    with pytest.raises(ValueError, match="'x' is improper.*no marginal likelihood"):
        lm.marginal_likelihood(fit_from(x=np.random.default_rng(0).normal(size=500)), model=model)


def test_model_probabilities_with_priors_from_the_user_and_from_history():
    initial = {"near": np.array([2.0, 4.0]), "far": np.array([6.0, 4.0])}
    models = {name: borrowing(0.2, x) for name, x in initial.items()}
    fits = {name: gamma_fit(*(x + 0.2 * THEN + NOW)) for name, x in initial.items()}
    for use_history in (False, True):
        table = lm.model_probabilities(
            fits, models=models, prior={"far": 3, "near": 1}, use_history=use_history
        )
        logs = [
            evidence(x + 0.2 * THEN) + use_history * evidence(x, THEN) for x in initial.values()
        ]
        exact = special.softmax(logs + np.log([1, 3]))[0]
        assert abs(table.loc["near", "probability"] - exact) < 4 * table.loc["near", "mcse"] < 0.04
    models["far"], fits["far"] = exponential_fit(TIME, np.ones(30))
    with pytest.raises(ValueError, match="observe different data"):
        lm.model_probabilities(fits, models=models)


def test_predictive_draws_are_mixed_by_name():
    fits = {
        name: make_fit(posterior_predictive=draws_dataset(2, y=np.full((1000, 3), value)))
        for value, name in enumerate("abcd")
    }
    mixed = lm.average_predictive(fits, {"d": 0.001, "c": 1e-9, "b": 0.7, "a": 0.299})
    draws = mixed["posterior_predictive"]["y"]
    assert list(np.bincount(draws[0, :, 0])) == [299, 700, 0, 1]
    assert (draws.where(draws["model"] == "b", drop=True) == 1).all()


RNG = np.random.default_rng(0)
X, X0 = RNG.multivariate_normal(np.zeros(3), 0.4 * np.eye(3) + 0.6, (2, 40))
Y, Y0 = (x @ [1.5, 0.3, 0] + RNG.normal(size=40) for x in (X, X0))


@pytest.mark.parametrize(("a0", "use_history"), [(0.0, False), (0.3, False), (0.3, True)])
def test_subsets_of_a_normal_model_match_the_closed_form(a0, use_history):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=3)
        pm.Normal("y", X @ beta, observed=Y)
        lm.PowerPrior("old", pm.Normal.dist(X0 @ beta), a0=a0, observed=Y0)
    covariance = np.linalg.inv(np.eye(3) / 4 + a0 * X0.T @ X0 + X.T @ X)
    mean = covariance @ (a0 * X0.T @ Y0 + X.T @ Y)
    fit = fit_from(beta=np.random.default_rng(1).multivariate_normal(mean, covariance, 4000))
    result = lm.subset_probabilities(
        fit, "beta", model=model, prior_inclusion={"beta[2]": 0.2}, use_history=use_history
    )
    logs = []
    for kept in result.included.to_numpy():
        x, x0 = X[:, kept], X0[:, kept]
        spread = np.linalg.inv(np.eye(kept.sum()) / 4 + a0 * x0.T @ x0)
        now = stats.multivariate_normal(
            x @ spread @ (a0 * x0.T @ Y0), np.eye(40) + x @ spread @ x.T
        )
        then = stats.multivariate_normal(cov=np.eye(40) + 4 * x0 @ x0.T)
        logs.append(now.logpdf(Y) + use_history * then.logpdf(Y0) + kept[2] * np.log(0.25))
    np.testing.assert_allclose(result.models["probability"], special.softmax(logs), atol=0.01)


@pytest.mark.slow
def test_subsets_of_a_weibull_model_agree_with_separate_bridge_estimates():
    lung, models = lm.datasets.load("veteran")[::2], {}
    x = stats.zscore(lung[["karno", "age"]].to_numpy(float))
    for name, kept in {"k + a": [0, 1], "k": [0], "a": [1], "1": []}.items():
        with pm.Model() as models[name]:
            eta = pm.Normal("c", 5, 2) + sum(pm.Laplace("ka"[i], 0, 0.5) * x[:, i] for i in kept)
            dist = pm.Weibull.dist(pm.LogNormal("shape"), pm.math.exp(eta))
            lm.TimeToEvent("t", dist, time=lung["time"], event=lung["status"])
    fits = {name: sample(model) for name, model in models.items()}
    separate = lm.model_probabilities(fits, models=models)["log_marginal_likelihood"]
    joint = lm.subset_probabilities(fits["k + a"], ["k", "a"], model=models["k + a"]).models
    gaps = joint["log_bayes_factor"] - (separate - separate["k + a"])
    assert (gaps.abs() < 4 * np.hypot(joint["mcse"], 0.007)).all() and joint["mcse"].max() < 0.1


def test_subsets_that_are_not_simply_nested_are_refused():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        pm.Normal("y", pm.Normal("beta", 0, scale), observed=Y)
    fit = fit_from(scale=np.ones(50), beta=np.ones(50))
    for terms, message in (("beta", "hierarchical"), ("scale", "constrained"), ("y", "neither")):
        with pytest.raises(ValueError, match=message):
            lm.subset_probabilities(fit, terms, model=model)
