"""Mixture and MAP priors, against published figures and calculations that share no code."""

import pickle

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_lmeasure as lm
from benchmarks.figures import priors
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.new_clusters import draw_forward
from pymc_lmeasure.reading.priors import reshaped
from pymc_lmeasure.terms.density import Density

NORMAL = lm.MixturePrior.normal([0.3, 0.7], mu=[-1, 2], sigma=[0.5, 1])
BETA = lm.MixturePrior.beta([0.6, 0.4], alpha=[12, 3], beta=[30, 2])
GAMMA = lm.MixturePrior.gamma([0.6, 0.4], alpha=[20, 3], beta=[50, 2])
QUICK = priors.robust_update, priors.effective_sizes


@pytest.mark.parametrize(
    "figure",
    [
        pytest.param(x, id=x.__name__, marks=() if x in QUICK else pytest.mark.slow)
        for x in priors.FIGURES
    ],
)
def test_figure(figure):
    table = figure()
    is_close = (table["ours"] - table["reference"]).abs() <= table["tolerance"]
    assert len(table) > 2 and is_close.all(), table[~is_close].to_string()


@pytest.mark.parametrize(
    ("prior", "transform"),
    [(NORMAL, None), (BETA, "logodds"), (GAMMA, "log")],
    ids=["normal", "beta", "gamma"],
)
def test_variable_has_the_mixtures_law(prior, transform):
    with pm.Model() as model:
        x = prior.create_variable("x")
    assert isinstance(x.owner.op, pm.Mixture) and len(x.owner.inputs) == 3
    assert getattr(model.rvs_to_transforms[x], "name", None) == transform
    assert not reshaped(model, [x])
    graph = ModelGraph(model)
    density, theta = Density(graph, [x], []), np.linspace(-2, 2, 9)
    values = density.constrain(theta[:, None])["x"]
    slope = {None: 1, "logodds": values * (1 - values), "log": values}[transform]
    logs = density.log(theta[None, :, None], ())[0]
    np.testing.assert_allclose(np.exp(logs), prior.pdf(values) * slope)
    assert density.constrain(density.initial_point()[None])["x"] == pytest.approx(prior.mean)
    draws = draw_forward(graph, [x], 5000, np.random.default_rng(0))["x"]
    assert stats.kstest(draws, prior.cdf).pvalue > 1e-3
    assert draws.std() == pytest.approx(prior.sd, rel=0.05)
    np.testing.assert_allclose(prior.cdf(prior.quantile([1e-9, 0.3, 0.99])), [1e-9, 0.3, 0.99])


def test_one_component_is_a_plain_distribution():
    prior = lm.MixturePrior.gamma(alpha=2, beta=3).robust(0)
    assert isinstance(prior.dist().owner.op, pm.Gamma)
    assert prior.quantile(0.2) == pytest.approx(stats.gamma(2, scale=1 / 3).ppf(0.2))
    assert BETA.dist(shape=3).type.shape == (3,)


def test_it_is_a_value():
    with pytest.raises(AttributeError):
        BETA.family = "gamma"
    BETA.weights[0] = 0
    assert BETA.weights[0] == 0.6 and pickle.loads(pickle.dumps(BETA)) == BETA
    assert "<table" in BETA._repr_html_()


@pytest.mark.parametrize(
    ("prior", "data", "likelihood"),
    [
        (NORMAL, {"estimate": 0.2, "se": 0.7}, lambda x: stats.norm.pdf(0.2, x, 0.7)),
        (BETA, {"responders": 0, "patients": 7}, lambda x: (1 - x) ** 7),
        (GAMMA, {"events": 4, "exposure": 5.5}, lambda x: x**4 * np.exp(-5.5 * x)),
    ],
)
def test_update_is_bayes_rule(prior, data, likelihood):
    x = np.linspace(0.1, 0.9, 5)
    ratios = prior.update(**data).pdf(x) / (prior.pdf(x) * likelihood(x))
    np.testing.assert_allclose(ratios, ratios[0])


def test_vague_parts():
    assert NORMAL.robust(0.1, unit_sd=2).components[-1] == pytest.approx((0.1, 1.1, 2))
    assert BETA.robust(0.1, mean=0.25).components[-1] == pytest.approx((0.1, 0.5, 1.5))
    assert GAMMA.robust(0.1).components[-1] == pytest.approx((0.1, 1, 1 / 0.84))


@pytest.mark.parametrize("scale", [None, "logit"])
def test_elir_grows_by_the_sample_size(scale):
    prior = priors.PUBLISHED_MAP.robust(0.2)
    weights, a, b = np.transpose(prior.components)
    chances = stats.betabinom.pmf(np.arange(11)[:, None], 10, a, b) @ weights
    after = [prior.update(responders=r, patients=10) for r in range(11)]
    with pytest.warns(lm.LMeasureWarning) if scale is None else np.errstate():
        sizes = [x.ess(scale=scale) for x in after]
    assert chances @ sizes - 10 == pytest.approx(prior.ess(scale=scale), abs=1e-8)


@pytest.mark.parametrize("unit", ["exposure", "events"])
@pytest.mark.parametrize("scale", [None, "log"])
def test_gamma_elir_is_its_definition(unit, scale):
    theta, step = np.linspace(-9, 3, 12_001, retstep=True)
    rate = np.exp(theta)
    density = GAMMA.pdf(rate) * rate
    if scale:
        curvature = np.gradient(np.gradient(np.log(density), step), step)
    else:
        curvature = np.gradient(np.gradient(np.log(density / rate), rate), rate) * rate**2
    expected = step * density @ (-curvature / (rate if unit == "exposure" else 1))
    assert GAMMA.ess(scale=scale, unit=unit) == pytest.approx(expected, rel=1e-4)
    single = lm.MixturePrior.gamma(alpha=4, beta=9)
    assert single.ess(method="moment", unit=unit) == pytest.approx(9 if unit == "exposure" else 4)


def test_an_elir_that_misleads_offers_the_logit_scale():
    beta, offer = lm.MixturePrior.beta, 'scale="logit"'
    with pytest.raises(ValueError, match=f"diverges.*{offer}"):
        beta(alpha=0.5, beta=1).ess()
    assert beta(alpha=0.5, beta=1).ess(scale="logit") == 1.5
    with pytest.warns(lm.LMeasureWarning, match=f"from 21 to 1. Pass {offer}"):
        beta(alpha=1, beta=20).ess()
    negative = beta([0.5, 0.5], alpha=[1, 3], beta=[40, 10])
    with pytest.warns(lm.LMeasureWarning, match=f"negative.*{offer}"):
        assert negative.ess() < 0 < negative.ess(scale="logit")
    with pytest.raises(ValueError, match="on the logit scale too"):
        beta(alpha=0.5, beta=4).robust(0.2).ess(scale="logit")


@pytest.mark.parametrize("prior", [NORMAL, BETA, GAMMA], ids=lambda x: x.family)
def test_draws_give_back_their_mixture(prior):
    rng, (weights, a, b) = np.random.default_rng(0), np.transpose(prior.components)
    part = rng.choice(2, (2, 10_000), p=weights)
    draws = getattr(rng, prior.family)(a[part], (1 / b if prior.family == "gamma" else b)[part])
    fitted = lm.MixturePrior.from_draws(xr.DataArray(draws, dims=["chain", "draw"]), prior.family)
    np.testing.assert_allclose(sorted(fitted.components), sorted(prior.components), rtol=0.1)


def test_a_fit_keeps_a_small_shape_only_if_it_is_needed():
    draws = stats.beta(0.5, 5).ppf((np.arange(1000) + 0.5) / 1000)
    fitted = lm.MixturePrior.from_draws(draws, "beta", components=1)
    assert fitted.components[0] == pytest.approx((1, 0.5, 5), rel=0.01)
    with pytest.warns(lm.LMeasureWarning, match="poorly"):
        lm.MixturePrior.from_draws(draws, "normal", components=1)


@pytest.mark.parametrize("kind", ["binomial", "poisson"])
def test_map_prior_of_rare_events_agrees_with_a_plain_grid(kind):
    counts, sizes = np.array([0, 3, 1]), np.array([40, 60, 25])
    mu, tau = np.linspace(-9, 2, 111)[:, None], (np.arange(60) + 0.5) / 20
    z, masses = special.roots_hermitenorm(40)
    theta = mu[..., None] + tau[:, None] * z
    joint = stats.norm.pdf(mu, -2, 2) * stats.norm.pdf(tau, 0, 0.5)
    for r, n in zip(counts, sizes):
        rest = n * (np.logaddexp(0, theta) if kind == "binomial" else np.exp(theta))
        joint = joint * (np.exp(r * theta - rest) @ masses)
    joint /= joint.sum()
    mean = (joint * mu).sum()
    sd = np.sqrt((joint * ((mu - mean) ** 2 + tau**2)).sum())
    if kind == "binomial":
        data = {"responders": counts, "patients": sizes, "scale": "logit"}
    else:
        data = {"events": counts, "exposure": sizes, "scale": "log"}
    prior = lm.map_prior(**data, tau_sd=0.5, mu_mean=-2, mu_sd=2, components=2)
    assert (prior.mean, prior.sd) == pytest.approx((mean, sd), abs=1e-4)
    assert prior.tau["mean"] == pytest.approx((joint * tau).sum(), abs=5e-4)


@pytest.mark.slow
def test_map_prior_of_a_rate_has_an_elir():
    prior = lm.map_prior(events=[14, 32, 9, 40], exposure=[45, 110, 50, 120], tau_sd=0.5, mu_sd=10)
    exact, mixture = (prior.meta_analysis.loc[row].drop("sd") for row in ("exact", "mixture"))
    np.testing.assert_allclose(mixture, exact, rtol=2e-3)
    assert 0 < prior.robust(0.2).ess() < prior.ess() < 325
    with pytest.warns(lm.LMeasureWarning, match="variance is infinite"):
        prior.ess(method="moment")
    with pytest.warns(lm.LMeasureWarning, match="mean is infinite"):
        lm.map_prior(events=[14], exposure=[45], tau_sd=1, mu_sd=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau_sd": 5, "mu_sd": 10}, "far outside its prior"),
        ({"tau_sd": 0.5, "mu_sd": 1000}, "differ more than tau_sd"),
        ({"tau_sd": 50, "mu_sd": 1000, "components": 1}, "poorly"),
    ],
)
def test_map_prior_doubts(options, message):
    with pytest.warns(lm.LMeasureWarning, match=message):
        lm.map_prior(estimate=[120, 125, 131], se=[1, 2, 1], **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lm.MixturePrior.beta([0.5, 0.4], alpha=1, beta=1), "sum to 1"),
        (lambda: lm.MixturePrior.beta(alpha=[1, 2], beta=1), "alpha has 2 values"),
        (lambda: lm.MixturePrior.normal(mu=0, sigma=0), "sigma must be positive"),
        (lambda: lm.MixturePrior.normal(mu=np.nan, sigma=1), "mu is NaN"),
        (lambda: lm.MixturePrior.normal(mu=pm.Normal.dist(), sigma=1), "use pm.Mixture"),
        (lambda: lm.MixturePrior.from_draws(np.linspace(0, 2, 200), "beta"), "strictly between"),
        (lambda: lm.MixturePrior.from_draws(np.ones(200), "gamma"), "distinct"),
        (lambda: lm.MixturePrior.from_draws(np.ones((200, 2)), "gamma"), "several parameters"),
        (lambda: lm.MixturePrior.from_draws([1, 2], "normal"), "at least 100"),
        (lambda: BETA.robust(20), "from 0 to 1"),
        (lambda: BETA.quantile(95), "between 0 and 1"),
        (lambda: BETA.ess(scale="log"), "'logit'"),
        (lambda: BETA.ess(2), "only for a normal"),
        (lambda: NORMAL.ess(), "needs unit_sd"),
        (lambda: NORMAL.robust(0.2), "needs unit_sd"),
        (lambda: BETA.update(events=1, exposure=2), "responders= and patients="),
        (lambda: BETA.update(responders=6, patients=1), "swapped"),
        (lambda: BETA.update(responders=0.3, patients=10), "not the rate"),
        (lambda: lm.map_prior(responders=[1, 2], tau_sd=1), "patients="),
        (lambda: lm.map_prior(responders=[1, 2], patients=9, tau_sd=1), "for every study"),
        (lambda: lm.map_prior(estimate=[1, 2], se=[1, 0], tau_sd=1, mu_sd=1), "position 1"),
        (lambda: lm.map_prior(events=[1], exposure=[9], tau_sd=1), "give mu_sd"),
        (lambda: lm.map_prior(responders=[1], patients=[9], tau_sd=0), "tau_sd must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
