"""Weights by row, and the variables that serve a history."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort
from scipy import special, stats

import pymc_lmeasure as lm
from pymc_lmeasure._graph import by_pytensor
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.model import Terms
from tests.helpers import fit_from, sample
from tests.terms.kinds import KINDS, OLD_EVENT, OLD_TIME, THEN, WEIGHTS, history

PAIRS, X = np.arange(30) // 2, np.cos(np.arange(30))
LAWS = {
    "weibull": lambda base, _: base,
    "cure": lambda base, c: lm.MixtureCure.dist(base, pm.math.sigmoid(c)),
    "promotion": lambda base, c: lm.PromotionTimeCure.dist(base, pt.exp(c)),
    "piecewise": lambda _, c: lm.PiecewiseExponential.dist(pt.exp(c * np.arange(3)), [1, 2]),
    "gamma frailty": lambda base, c: lm.GammaFrailty.dist(base, pt.exp(c), PAIRS),
    "log-normal frailty": lambda base, c: lm.LogNormalFrailty.dist(base, pt.exp(c), PAIRS),
}


@pytest.mark.parametrize("law", LAWS)
def test_weighted_rows_keep_the_compiled_pass_and_its_gradient(law):
    with pm.Model() as model:
        b, c = pm.Normal("b"), pm.Normal("c")
        dist = LAWS[law](pm.Weibull.dist(1.2, pt.exp(b * X)), c)
        lm.PowerPrior("old", dist, a0=0.5, weights=PAIRS / 14, **THEN)
    [history] = Terms(graph := ModelGraph(model)).histories
    assert any(type(x.op).__module__.startswith("pymc_lm") for x in toposort([history.log_density]))
    density, point = Density(graph, [b, c], [history.log_density]), np.array([[[0.3, -0.4]]])
    theirs = by_pytensor(model.value_vars, [model.logp(), model.dlogp()])(*point[0, 0])
    assert density.log(point, ()).item() == pytest.approx(theirs[0], rel=1e-7)
    np.testing.assert_allclose(density.gradient(point, ())[0, 0], theirs[1], rtol=1e-6)


def test_the_constant_of_a_weighted_history_is_the_conjugate_one():
    with pm.Model():
        dist = pm.Exponential.dist(pm.Gamma("rate", 4, 8))
        prior = lm.PowerPrior("old", dist, a0=pm.Beta("a0", 1, 1), weights=WEIGHTS, **THEN)
    a0 = np.array([0.1, 0.5, 1])
    shape, rate = 4 + a0 * (WEIGHTS @ OLD_EVENT), 8 + a0 * (WEIGHTS @ OLD_TIME)
    exact = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(4) + 4 * np.log(8)
    np.testing.assert_allclose(prior.log_constant(a0), exact, atol=0.05)


@pytest.mark.parametrize("family", ["normal", "binary", "exponential"])
def test_a_weighted_history_is_drawn_anew_in_a_copy(family):
    """Thirty rows at a weight of 0 or 1 beside fifteen current ones: each study counts for half."""
    make, truth = {
        "normal": (lambda x: pm.Normal.dist(x, 0.1), (0.3, 0.7)),
        "binary": (pm.Bernoulli.dist, (0.3, 0.7)),
        "exponential": (lambda x: pm.Exponential.dist(scale=x), (0.1, 0.3)),
    }[family]
    with pm.Model() as model:
        mean = pm.Uniform("mean")
        model.register_rv(make(mean + np.zeros(15)), "y", observed=np.ones(15))
        lm.PowerPrior("old", make(mean), a0=np.arange(30) % 2, observed=np.ones(30))
    trials = lm.simulate_trials(
        model.copy(),
        truth=dict(zip(["mean", "mean@old"], truth)),
        success=lm.Success("mean", above=0.01),
        replicates=200,
        progressbar=False,
    ).summary()
    expected = np.mean(truth) * (30 / 28 if family == "exponential" else 1) - truth[0]
    assert trials["bias"].item() == pytest.approx(expected, abs=4 * trials["mcse_bias"].item())


@pytest.mark.parametrize(
    ("weights", "message"),
    [(-WEIGHTS, "negative in 29 rows"), (WEIGHTS[:5], "has 5 weights"), (WEIGHTS * np.nan, "NaN")],
)
def test_bad_weights_leave_the_model_as_it_was(weights, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        lm.PowerPrior("old", pm.Exponential.dist(pm.LogNormal("r")), a0=1, weights=weights, **THEN)
    assert list(model.named_vars) == ["r"] and not model.potentials


def test_weights_that_claim_too_much_are_pointed_out():
    with pm.Model(), pytest.warns(lm.LMeasureWarning, match="count as 60 rows.*as 30.*by 0.5"):
        dist = pm.Exponential.dist(pm.LogNormal("rate"))
        lm.PowerPrior("old", dist, a0=1, weights=np.full(30, 2), **THEN)


def test_the_evidence_under_a_normalized_prior_allows_for_the_mass_of_a_potential():
    kind = KINDS["normalized history"]
    with pm.Model() as model:
        rate = pm.Gamma("rate", 4, 8)
        pm.Potential("constant", 3 + 0 * rate)
        history(rate, pm.Beta("a0", 5000, 5000), weights=WEIGHTS, prior_potentials=["constant"])
        pm.Normal("unused")
    found = lm.marginal_likelihood(kind.fit(model), model=model, prior_potentials=["constant"])
    assert found.log_value == pytest.approx(kind.log_evidence, abs=0.1)


def test_a_history_in_a_nested_model_is_read_through_the_parent():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 4, 8)
        with pm.Model("study") as inner:
            history(rate)
    kind = KINDS["history"]
    fit = fit_from(
        rate=np.random.default_rng(0).gamma(kind.posterior[0], 1 / kind.posterior[1], 999)
    )
    for own in (model, inner, model.copy()):
        found = lm.marginal_likelihood(fit, model=own).log_value
        assert found == pytest.approx(kind.log_evidence, abs=0.05)


@pytest.fixture(scope="module")
def imputed():
    """The history is a copy of the current study, with some of its covariate missing."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    y = rng.normal(0.5 * x)
    with pm.Model() as model, pytest.warns(UserWarning, match="imputed"):
        slope = pm.Normal("slope")
        old_x = pm.Normal("old_x", pm.Normal("mu"), observed=np.where(np.arange(40) < 3, np.nan, x))
        pm.Normal("y", slope * x, observed=y)
        lm.PowerPrior("old", pm.Normal.dist(slope * old_x), a0=0.5, observed=y)
    return model, stats.multivariate_normal.logpdf(y, cov=np.eye(40) + np.outer(x, x))


def test_the_covariate_of_a_history_is_history(imputed):
    model = imputed[0]
    roles = {x.name: x.role for x in Terms(ModelGraph(model)).all}
    assert roles == {"old_x_observed": "history", "y": "data", "old": "history"}
    options = {"success": lm.Success("slope", above=0), "replicates": 4, "progressbar": False}
    trials = lm.simulate_trials(model, truth={"slope": 0.5}, **options)
    assert "Drawn in each trial: 'y'." in trials.replicates.attrs["design"]


@pytest.mark.slow
def test_conflict_and_evidence_leave_out_the_covariate_of_a_history(imputed):
    model, exact = imputed
    fit = sample(model, nuts_sampler="nutpie")
    table = lm.power_conflict(fit, model=model)
    assert table.index.tolist() == ["(all)", "slope"] and table["p_value"].min() > 0.05
    curve = lm.power_curve(fit, model=model, a0=[0, 0.5], parameters="slope")
    assert float(curve["log_evidence"][0]) == pytest.approx(exact, abs=0.1)
    found = lm.marginal_likelihood(fit, model=model).log_value
    assert found == pytest.approx(float(curve["log_evidence"][1]), abs=0.1)


def test_a_model_with_named_dimensions_draws_its_history_anew():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model() as model:
        mean = dims.Normal("mean", 0, 50).values
        pm.Normal("y", mean, observed=np.zeros(12))
        lm.PowerPrior("old", pm.Normal.dist(mean), a0=0.25, observed=np.zeros(16))
    truth, rule = {"mean": 0, "mean@old": 2}, lm.Success("mean", above=0)
    found = lm.simulate_trials(model, truth=truth, success=rule, replicates=200, progressbar=False)
    assert found.summary()["bias"].item() == pytest.approx(2 * 4 / 16, abs=0.05)


def test_a_nested_commensurate_prior_centres_on_a_variable_of_its_parent():
    with pm.Model() as model:
        old = pm.Normal("old", 1, 2)
        with pm.Model("now"):
            lm.CommensuratePrior("effect", old, precision=9.0)
    found = model.compile_logp()({"old": 0.4, "now::effect": 0.7})
    assert found == pytest.approx(stats.norm.logpdf([0.4, 0.7], [1, 0.4], [2, 1 / 3]).sum())


def test_rows_take_their_shape_from_a_predictor_that_cannot_be_drawn():
    with pm.Model() as model:
        rate = pt.exp(pm.Flat("b") * pm.Data("x", X))
        lm.TimeToEvent("t", pm.Exponential.dist(rate), **THEN, shape=rate.shape)
    expected = (OLD_EVENT * 0.5 * X - np.exp(0.5 * X) * OLD_TIME).sum()
    assert model.compile_logp()({"b": 0.5}) == pytest.approx(expected)
