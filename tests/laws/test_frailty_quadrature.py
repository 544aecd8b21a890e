"""Log-normal and gamma frailties under any censoring, against sums over a fine grid of log W."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_lmeasure as lm
from pymc_lmeasure._graph import Program
from pymc_lmeasure.laws.frailty_integral import frailty_quantile, log_integral
from pymc_lmeasure.laws.frailty_quadrature import GAMMA, NORMAL
from pymc_lmeasure.laws.frailty_table import log_marginal_cumhaz, log_normal_moment
from tests.helpers import fit_from, quadrature_l, sample

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolation")
U, STEP = np.linspace(-45, 25, 14_001, retstep=True)
W = np.exp(U)
FAMILY = {lm.LogNormalFrailty: NORMAL, lm.GammaFrailty: GAMMA}
both = pytest.mark.parametrize("kind", FAMILY)


def log_prior(family, strength):
    if family == NORMAL:
        return stats.norm.logpdf(U, 0, strength) + np.log(STEP)
    return stats.loggamma.logpdf(U, 1 / strength, np.log(strength)) + np.log(STEP)


def log_integrand(family, strength, count, exposure, widths):
    intervals = np.log(-np.expm1(-np.outer(widths, W))).sum(axis=0)
    return log_prior(family, strength) + count * U - exposure * W + intervals


@pytest.mark.parametrize("family", [NORMAL, GAMMA])
def test_integrals_and_quantiles_from_empty_to_huge_clusters(family):
    rng = np.random.default_rng(0)
    for _ in range(100):
        strength, count = rng.choice([0.02, 0.3, 1, 2, 3]), rng.choice([0, 0, 1, 3, 40, 1000])
        log_exposure = rng.uniform(-9, 7) if count or rng.random() < 0.8 else -np.inf
        n_widths = rng.choice([0, 1, 4, 60] if count or family == NORMAL else [1, 4, 60])
        log_widths = rng.uniform(-8, 4) + rng.normal(0, rng.choice([0, 2]), n_widths)
        logs = log_integrand(family, strength, count, np.exp(log_exposure), np.exp(log_widths))
        inputs, total = (strength, count, log_exposure, log_widths), special.logsumexp(logs)
        assert log_integral(family, *inputs) == pytest.approx(total, abs=1e-8), inputs
        levels, cdf = np.array([0.001, 0.4, 0.99]), np.exp(logs - total).cumsum()
        found = np.log(frailty_quantile(family, levels, *inputs))
        np.testing.assert_allclose(found, np.interp(levels, cdf, U + STEP / 2), atol=1e-3)


def test_the_table_agrees_with_the_quadrature_inside_and_outside():
    rng = np.random.default_rng(0)
    sd, z = np.exp(rng.uniform(-7.5, 2, (400, 1))), rng.uniform(-70, 70, (3, 400, 20))
    with np.errstate(all="ignore"):
        cumhaz = np.exp(log_marginal_cumhaz(sd, z))
        log_cdf = log_integral(NORMAL, sd, 0, -np.inf, z[..., None])
        np.testing.assert_allclose(-np.expm1(-cumhaz), np.exp(log_cdf), 1e-8)
        for count in (0, 1, 4, 50):
            expected = log_integral(NORMAL, sd, count, z)
            np.testing.assert_allclose(log_normal_moment(sd, count, z), expected, 1e-8, 1e-8)


RNG = np.random.default_rng(1)
CLUSTER = RNG.permutation(np.repeat(list("abcd"), [1, 2, 5, 32]))
TIME, X = RNG.weibull(1.5, 40) + 0.05, RNG.normal(0, 0.5, 40)
SEEN = RNG.permutation(np.resize(["exact", "right", "left", "interval"], 40))
ENTRY = TIME * RNG.choice([0, 0.3], 40)
LEFT = np.where(SEEN == "left", ENTRY, TIME)
RIGHT = np.select([SEEN == "right", SEEN == "interval"], [np.inf, 1.4 * TIME], TIME)

# name: the distribution from a Weibull one; its cumulative hazard from the Weibull's
BASES = {
    "weibull": (lambda dist: dist, lambda h: h),
    "mixture cure": (
        lambda dist: lm.MixtureCure.dist(dist, 0.3),
        lambda h: -np.log(0.3 + 0.7 * np.exp(-h)),
    ),
    "promotion": (lambda dist: lm.PromotionTimeCure.dist(dist, 2.0), lambda h: -2 * np.expm1(-h)),
}


def cumhaz(t, rows, base="weibull", shape=1.5):
    return BASES[base][1](t**shape * np.exp(X[rows]))


def log_posterior(kind, strength, label, *at):
    """Of log W on the grid, up to the chance of entry; its sum is the cluster's likelihood."""
    own = label == CLUSTER
    exact, bracketed = own & (SEEN == "exact"), own & np.isin(SEEN, ["left", "interval"])
    widths = cumhaz(RIGHT[bracketed], bracketed, *at) - cumhaz(LEFT[bracketed], bracketed, *at)
    hazards = cumhaz(TIME[exact] + 1e-20j, exact, *at).imag * 1e20
    had = exact.sum(), cumhaz(LEFT[own], own, *at).sum(), widths
    return log_integrand(FAMILY[kind], strength, *had) + np.log(hazards).sum()


def log_likelihood(kind, strength, label, *at):
    exposure = cumhaz(ENTRY[label == CLUSTER], label == CLUSTER, *at).sum()
    if kind is lm.GammaFrailty:  # its tail reaches past the grid
        entered = -np.log1p(strength * exposure) / strength
    else:
        entered = special.logsumexp(log_integrand(NORMAL, strength, 0, exposure, []))
    return special.logsumexp(log_posterior(kind, strength, label, *at)) - entered


def model_of(kind, base="weibull"):
    with pm.Model() as model:
        dist = lm.ProportionalHazards.dist(pm.Weibull.dist(pm.Flat("shape"), 1.0), pm.Data("x", X))
        dist = kind.dist(BASES[base][0](dist), pm.Flat("strength"), CLUSTER)
        lm.TimeToEvent("t", dist, left=LEFT, right=RIGHT, entry=ENTRY)
    return model


@both
@pytest.mark.parametrize("base", BASES)
def test_likelihood_and_gradient_under_any_censoring_and_entry(kind, base):
    model = model_of(kind, base)
    [terms] = model.logp(model.observed_RVs, sum=False)
    function = Program(model.value_vars, [terms, *pt.grad(terms.sum(), model.value_vars)])

    def expected(shape, strength):
        return np.array([log_likelihood(kind, strength, x, base, shape) for x in "abcd"])

    for strength in (0.05, 0.7, 2.0):
        point = np.array([1.5, strength])
        found, *slopes = function(*map(np.array, point))
        np.testing.assert_allclose(found, expected(*point), 0, 1e-7)
    steps = [expected(*point + x) - expected(*point - x) for x in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(slopes, np.sum(steps, axis=1) / 2e-5, 1e-6)


@pytest.mark.slow
@both
def test_frailties_and_predictions_given_a_cluster(kind):
    model = model_of(kind, "promotion")
    weights = special.softmax([log_posterior(kind, 0.8, x, "promotion") for x in "abcd"], axis=1)
    mean, sd = weights @ W, np.sqrt(weights @ W**2 - (weights @ W) ** 2)
    many = fit_from(shape=np.full(1000, 1.5), strength=np.full(1000, 0.8))
    result = lm.posterior_frailty(many, model=model)
    np.testing.assert_allclose([result["mean"], result["sd"]], [mean, sd], 1e-6)
    for draws, own in zip(result["frailty"][0].T, weights):
        levels = np.interp(np.log(draws), U + STEP / 2, own.cumsum())
        assert stats.kstest(levels, "uniform").pvalue > 1e-3

    weights = np.vstack([weights[[2, 1]], np.exp(log_prior(FAMILY[kind], 0.8))])
    times, fit = np.array([1e-9, 1e-3, 0.5, 2.0]), fit_from(shape=[1.5], strength=[0.8])
    options = {"model": model, "data": {"cluster": ["c", "b", "new"], "x": np.full(3, X[0])}}
    spent = np.outer(W, cumhaz(times, 0, "promotion"))
    hazard = cumhaz(times + 1e-30j, 0, "promotion").imag * 1e30
    expected = {
        "cumulative_hazard": -np.log1p(weights @ np.expm1(-spent)),
        "hazard": hazard * ((weights * W) @ np.exp(-spent)) / (weights @ np.exp(-spent)),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(
            lm.predict(fit, name, times=times, **options)[0, 0], values, 1e-6
        )
    cured = lm.predict(fit, "cure", **options)[0, 0]
    np.testing.assert_allclose(cured, weights @ np.exp(-2 * W), 1e-7)
    early = lm.predict(fit, "quantile", q=0.2, **options).to_numpy().ravel()
    survival = (weights * np.exp(-np.outer(cumhaz(early, 0, "promotion"), W))).sum(axis=1)
    np.testing.assert_allclose(survival, 0.8, 1e-7)


@both
def test_l_and_cpo_under_any_censoring_and_entry(kind):
    model, strengths = model_of(kind), np.array([0.4, 0.9])
    fit, at_entry = fit_from(shape=[1.5, 1.5], strength=strengths), cumhaz(ENTRY, slice(None))
    priors, w = np.exp([log_prior(FAMILY[kind], x)[::40] for x in strengths]), W[::40]

    def density(t, row):
        others = at_entry[CLUSTER[row] == CLUSTER].sum() - at_entry[row]
        spent = cumhaz(t, row)
        return 1.5 * spent / t * ((w * np.exp(-w * (others + spent))) @ priors.T)

    rows = np.array([np.flatnonzero((x == SEEN) & (ENTRY > 0))[0] for x in np.unique(SEEN)])
    ends = {"left": LEFT[rows], "right": RIGHT[rows], "entry": ENTRY[rows]}
    expected = quadrature_l(lambda t, i: density(t, rows[i]), **ends, g=np.log)
    found = lm.l_measure(fit, model=model).pointwise[rows].sum()
    assert float(found) == pytest.approx(expected, rel=2e-4)
    logs = np.array([[log_likelihood(kind, s, x) for x in "abcd"] for s in strengths])
    with pytest.warns(lm.LMeasureWarning):  # two draws are too few
        result = lm.cpo(fit, model=model, method="harmonic")
    assert result.unit == "cluster"
    np.testing.assert_allclose(result.pointwise, -np.log(np.exp(-logs).mean(axis=0)), 1e-7)


def test_draws_come_from_clusters_that_lived_to_enter():
    entry, cluster = np.tile([0.2, 1.5], 4000), np.arange(8000) // 2
    with pm.Model():
        dist = lm.LogNormalFrailty.dist(pm.Exponential.dist(1.0), 1.5, cluster)
        rv = lm.TimeToEvent("t", dist, observed=entry + 1, entry=entry)
    earliest = (pm.draw(rv, random_seed=0) - entry).reshape(-1, 2).min(axis=1)
    weights = special.softmax(log_integrand(NORMAL, 1.5, 0, 1.7, []))
    for t in (0.1, 0.7, 3.0):  # Kolmogorov's bound at the 0.1% level
        assert abs((earliest > t).mean() - weights @ np.exp(-2 * t * W)) < 0.031


@both
def test_latent_residuals_are_uniform(kind):
    cluster, entry = np.arange(900) // 3, np.full(900, 0.1)
    dist = kind.dist(pm.Exponential.dist(1.0), 1.0, cluster)
    with pm.Model():
        time = pm.draw(lm.TimeToEvent("t", dist, observed=entry + 1, entry=entry), random_seed=0)
    left = np.minimum(np.floor(time - 0.1), 3) + 0.1
    with pm.Model():
        dist = kind.dist(pm.Exponential.dist(pm.HalfNormal("rate")), 1.0, cluster)
        lm.TimeToEvent(
            "t", dist, left=left, right=np.where(left > 3, np.inf, left + 1), entry=entry
        )
        levels = lm.residuals(fit_from(rate=[1.0]), "latent")
    assert stats.kstest(levels.squeeze(), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_the_posterior_is_that_of_sampled_frailties():
    kidney, fits = lm.datasets.load("kidney"), {}
    patient, female = kidney["id"].to_numpy() - 1, (kidney["sex"] == 2).to_numpy()
    for is_sampled in (False, True):
        with pm.Model() as model:
            sd, eta = pm.HalfNormal("sd"), pm.Normal("female") * female
            eta += sd * pm.Normal("z", shape=38)[patient] if is_sampled else 0
            base = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.3), pm.LogNormal("scale", 4, 0.7))
            dist = lm.ProportionalHazards.dist(base, eta)
            dist = dist if is_sampled else lm.LogNormalFrailty.dist(dist, sd, patient)
            lm.TimeToEvent("t", dist, time=kidney["time"], event=kidney["status"])
            fit = sample(model, 4000, nuts_sampler="nutpie")
            own = fits[is_sampled] = {x: fit["posterior"][x] for x in ("sd", "female", "shape")}
            if is_sampled:
                own["effects"] = own["sd"] * fit["posterior"]["z"]
            else:
                own["effects"] = np.log(lm.posterior_frailty(fit)["frailty"])
    for name, draws in fits[True].items():  # 0.1 sd is over three Monte Carlo errors
        theirs, ours = (x.to_numpy().reshape(8000, -1) for x in (draws, fits[False][name]))
        for summary in (np.mean, np.std):
            assert (abs(summary(ours, 0) - summary(theirs, 0)) < 0.1 * theirs.std(0)).all(), name
