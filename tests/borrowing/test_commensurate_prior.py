"""The commensurate prior, against the integrals over its precision that it stands for."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from benchmarks.figures import priors
from pymc_lmeasure._graph import Batched
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.new_clusters import draw_forward
from tests.helpers import fit_from, sample

DIFFERENCES = np.array([0, 0.03, 0.3, 2, 40])


def by_brute_force(prior, se):
    """The log density of each difference, and the mean of the precision given it."""
    logs, step = np.linspace(-40, 14, 20_001, retstep=True)
    tau = np.exp(logs)
    joint = prior(tau) * tau * stats.norm.pdf(DIFFERENCES[:, None], 0, np.sqrt(se**2 + 1 / tau))
    return np.log(step * joint.sum(axis=1)), joint @ tau / joint.sum(axis=1)


def two_parts(tau):
    spike, slab = stats.truncnorm(-5, np.inf, 100, 20), stats.truncnorm(-0.5, np.inf, 1, 2)
    return 0.3 * spike.pdf(tau) + 0.7 * slab.pdf(tau)


@pytest.mark.parametrize(
    ("gamma", "se"), [((0.001, 0.001), 0.1), ((3, 0.5), 0.1), ((3, 0.5), 0), (None, 0)], ids=str
)
def test_the_precision_is_integrated_out(gamma, se):
    options = {"spike": (100, 20), "slab": (1, 2), "spike_weight": 0.3}
    options = {"precision": "spike_and_slab"} | options
    if gamma:
        options = {"precision": pm.Gamma.dist(*gamma)}
    center = np.arange(5.0)
    with pm.Model(coords={"term": list("abcde")}) as model:
        historical = center if se else pm.Normal("old", dims="term")
        new = lm.CommensuratePrior("new", historical, se=se or None, dims="term", **options)
    graph = ModelGraph(model)
    outputs = [graph.log_density(new, graph.inputs["new"])]
    outputs += graph.detach([model["new_precision"]])
    point = {"old": center[None], "new": center[None] + DIFFERENCES}
    found = Batched(list(graph.inputs.values()), outputs)(*(point[x] for x in graph.inputs))
    prior = stats.gamma(gamma[0], scale=1 / gamma[1]).pdf if gamma else two_parts
    logs, means = by_brute_force(prior, se)
    np.testing.assert_allclose(found[0][0], logs, atol=1e-4)
    np.testing.assert_allclose(found[1][0], means, rtol=1e-3)


@pytest.mark.parametrize("kind", ["fixed", "gamma", "spike_and_slab"])
def test_forward_draws_follow_the_hierarchy(kind):
    rng, count = np.random.default_rng(0), 4000
    precision, tau = {
        "fixed": (50, 50),
        "gamma": (pm.Gamma.dist(1, 0.01), rng.gamma(1, 100, count)),
        "spike_and_slab": (
            kind,
            np.where(rng.random(count) < 0.1, 200, abs(rng.normal(0, 5, count))),
        ),
    }[kind]
    with pm.Model() as model:
        lm.CommensuratePrior("a", pm.Normal("old", shape=count), precision=precision)
        lm.CommensuratePrior("b", np.ones(count), se=0.1, precision=precision)
    draws = draw_forward(ModelGraph(model), model.free_RVs, 1, rng)
    for difference, se in (draws["a"] - draws["old"], 0), (draws["b"] - 1, 0.1):
        expected = rng.normal(0, np.sqrt(se**2 + 1 / tau), count)
        assert stats.ks_2samp(difference[0], expected).pvalue > 1e-3


@pytest.mark.slow
def test_nuts_samples_under_a_vague_precision():
    model = priors.external_controls(pm.Gamma.dist(0.001, 0.001))
    fit = sample(model, 2000, tune=500)
    draws = fit["posterior"]["log_hr"].to_numpy()
    assert not fit["sample_stats"]["diverging"].any() and az.ess(draws) > 1000
    assert draws.mean() == pytest.approx(-0.1565, abs=0.12 * 0.1986)
    assert draws.std() == pytest.approx(0.1986, rel=0.1)


@pytest.mark.slow
def test_all_three_priors_compare_and_calibrate():
    y, rng = np.random.default_rng(0).normal(0.3, 1, 30), np.random.default_rng(1)
    meta = lm.map_prior(estimate=[0.1, 0.4], se=[0.2, 0.2], tau_sd=0.3, mu_sd=1, components=3)
    builders = {
        "robust": lambda: meta.robust(0.2, unit_sd=1).create_variable("mu"),
        "spike": lambda: lm.CommensuratePrior("mu", 0.2, se=0.2, precision="spike_and_slab"),
    }
    models, fits, grid = {}, {}, np.linspace(-1, 1.5, 2001)
    for name, build in builders.items():
        with pm.Model() as models[name]:
            pm.Normal("y", build(), 1, observed=y)
        weights = priors.Posterior(models[name], grid[:, None]).weights
        fits[name] = fit_from(mu=rng.choice(grid, 1000, p=weights))
    table = lm.compare(fits, models=models)
    assert np.isfinite(table["l"]).all()
    options = {"replicates": 20, "cores": 1, "progressbar": False}
    result = lm.calibrate(fits, models=models, reference="robust", **options)
    assert np.isfinite(result.summary().loc["spike", "mean"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"historical": 0.3}, "give its standard error"),
        (lambda: {"se": 0.1}, "se is for an estimate"),
        (lambda: {"historical": [0.3, 1], "se": [1, 2, 3]}, "one standard error"),
        (lambda: {"historical": 0.3, "se": 0}, "se must be positive"),
        (lambda: {"historical": pm.Normal.dist()}, "free variable of this model"),
        (lambda: {"historical": pm.Beta("p", 1, 1)}, "log or logit scale"),
        (lambda: {"precision": -1}, "positive number"),
        (lambda: {"precision": (1, 0.001)}, "pm.Gamma.dist"),
        (lambda: {"precision": np.inf}, "pools"),
        (lambda: {"precision": pm.HalfNormal.dist()}, "any other prior"),
        (lambda: {"precision": pm.Gamma("tau", 1, 1)}, "integrated out"),
        (lambda: {"spike_weight": 0.5}, "need precision="),
        (lambda: {"precision": "spike_and_slab", "spike": (0, 0.1)}, "must be higher"),
        (lambda: {"dims": "term"}, "must agree"),
        (lambda: {"name": "old"}, "already has"),
    ],
)
def test_bad_input(options, message):
    with pm.Model(coords={"term": [1, 2]}) as model:
        arguments = {"name": "new", "historical": pm.Normal("old"), "precision": 4} | options()
        with pytest.raises((ValueError, TypeError), match=message):
            lm.CommensuratePrior(**arguments)
    assert "new" not in model.named_vars


@pytest.mark.parametrize("which", ["historical", "se", "shape"])
def test_data_that_could_not_be_changed_later_are_refused(which):
    with pm.Model():
        given = {"historical": 1.0, "se": 0.2, "shape": 1.0} | {which: pm.Data("x", 0.5)}
        precision = pm.Gamma.dist(given.pop("shape"), 0.01)
        with pytest.raises(TypeError, match="'x' is read once"):
            lm.CommensuratePrior("mu", **given, precision=precision)
