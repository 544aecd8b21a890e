"""The Dirichlet process and the correlated gamma process, against closed forms."""

import lifelines
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from benchmarks.figures import nonparametric
from pymc_lmeasure._graph import evaluate

GUESS, PRIOR = pm.Weibull.dist(2, 4), stats.weibull_min(2, scale=4)
TIED = {"time": [1, 2, 2, 2, 3, 3, 5, 6], "event": [1, 1, 0, 0, 1, 0, 1, 0]}
BY_NUTS = [
    pytest.mark.slow,
    pytest.mark.skipif(pm.__version__.startswith("5."), reason="one stack's time is enough"),
]


@pytest.mark.parametrize(
    "figure", [nonparametric.exact, pytest.param(nonparametric.grouped, marks=BY_NUTS)]
)
def test_tables_3_6_and_3_7(figure):
    table = figure()
    assert (abs(table["ours"] - table["reference"]) <= table["tolerance"]).all(), table


def test_the_posterior_mean_runs_from_kaplan_meier_to_the_guess():
    times = [0, 0.5, 1, 2, 2.5, 3, 5, 6]
    curve = lifelines.KaplanMeierFitter().fit(*TIED.values()).predict(times)
    for confidence, expected in ((1e-9, curve), (1e10, PRIOR.sf(times))):
        found = lm.hazards.dirichlet_survival(times, GUESS, confidence, **TIED)
        np.testing.assert_allclose(found, expected, 1e-7)


def test_the_posterior_mean_with_ties_equals_weighted_dirichlet_draws():
    edges = np.array([0, 1, 2, 3, 4, 5, 6, 7, np.inf])
    deaths = np.array([1, 1, 1, 0, 1, 0, 0, 0])
    masses = np.random.default_rng(0).dirichlet(3 * np.diff(PRIOR.cdf(edges)) + deaths, 400_000)
    survival = masses[:, :0:-1].cumsum(axis=1)[:, ::-1]
    weights = survival[:, 1] ** 2 * survival[:, 2] * survival[:, 5]
    found = lm.hazards.dirichlet_survival(edges[1:-1], GUESS, 3, **TIED)
    np.testing.assert_allclose(found, weights @ survival / weights.sum(), atol=0.004)


def test_grouped_probabilities_are_dirichlet():
    with pm.Model():
        hazards = lm.hazards.dirichlet_process("h", [1, 3], GUESS, 6)
    survival = np.exp(-(pm.draw(hazards, 3000, random_seed=0) * [1, 2, 2]).cumsum(axis=1))
    masses = -np.diff(survival, prepend=1, append=0)
    for column, share in zip(masses.T, np.diff(PRIOR.cdf([0, 1, 3, 5, np.inf]))):
        assert stats.kstest(column, stats.beta(6 * share, 6 * (1 - share)).cdf).pvalue > 1e-3


@pytest.mark.parametrize("coupling", [0, 0.01, 1, 25, 1e3, 1e6])
@pytest.mark.parametrize("alpha", [0.01, 2.5, 80])
def test_each_link_is_a_noncentral_chi_square(alpha, coupling):
    with pm.Model():
        rv = lm.hazards.correlated_gamma_process("h", [1, 2], alpha, [1, 2, 3], coupling)
    h, rates = np.array([0.7, 0.72, 0.69]), np.array([2, 3]) + coupling
    links = stats.ncx2(2 * alpha, 2 * coupling * h[:-1], scale=0.5 / rates).logpdf(h[1:])
    expected = stats.gamma(alpha).logpdf(h[0]) + links.sum()
    assert evaluate(pm.logp(rv, h)) == pytest.approx(expected, abs=1e-6)


def test_correlated_draws_are_stationary():
    with pm.Model(coords={"interval": list("abc")}):
        rv = lm.hazards.correlated_gamma_process("h", [1, 2], 3, 2, 6, dims="interval")
    draws = pm.draw(rv, 3000, random_seed=0)
    assert stats.kstest(draws[:, -1], stats.gamma(3, scale=0.5).cdf).pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(draws.T)[0], 0.75 ** np.arange(3), atol=0.05)


def test_correlated_gradient():
    with pm.Model() as model:
        alpha, coupling = pm.LogNormal("a"), pm.LogNormal("w", shape=2)
        lm.hazards.correlated_gamma_process("h", [1, 2], alpha, 2, coupling)
    logp, gradient = model.compile_logp(), model.compile_dlogp()

    def point(x):
        return {"a_log__": x[0], "w_log__": x[1:3], "h_log__": x[3:]}

    x = np.array([-1.0, 0.3, 6.0, -3.0, 0.1, 0.2])
    slopes = [(logp(point(x + e)) - logp(point(x - e))) / 2e-5 for e in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(gradient(point(x)), slopes, 1e-5, 1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda h: h.dirichlet_survival(1, GUESS, 0, **TIED), "one positive number"),
        (lambda h: h.dirichlet_survival(-1, GUESS, 1, **TIED), "not negative"),
        (lambda h: h.dirichlet_survival(1, pm.Normal.dist(), 1, **TIED), "positive times"),
        (
            lambda h: h.dirichlet_survival(1, pm.Exponential.dist(pm.LogNormal("r")), 1, **TIED),
            "fixed parameters",
        ),
        (lambda h: h.dirichlet_process("h", [1], GUESS, [1, 2]), "one number"),
        (lambda h: h.correlated_gamma_process("h", [], 1, 1, 1), "needs a cut"),
        (lambda h: h.correlated_gamma_process("h", [1, 2], 1, 1, [1, 2, 3]), "2: one per cut"),
        (lambda h: h.correlated_gamma_process("h", [1, 2], 1, 1, -1), "not be negative"),
        (lambda h: h.correlated_gamma_process("h", [1, 2], 0, 1, 1), "alpha must be positive"),
    ],
)
def test_bad_input(make, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        make(lm.hazards)
