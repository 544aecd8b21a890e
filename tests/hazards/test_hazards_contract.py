"""Every public name of ``lm.hazards`` is checked here against its definition, in SciPy's terms."""

import inspect

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lmeasure as lm
from tests.helpers import fit_from

CUTS, WIDTHS, KNOTS = [1.0, 3.0], np.array([1.0, 2.0, 2.0]), [0.5, 2.0, 5.0]
GUESS, EDGES = stats.weibull_min(2, scale=4), np.array([0, 1, 3, 5])
INCREMENTS, MASSES = -np.diff(GUESS.logsf(EDGES)), np.diff(GUESS.cdf(EDGES))
FAILING, RATES = -np.expm1(-INCREMENTS), 2.0 ** np.arange(1, 4)
V = np.array([0.2, 0.5, 0.3])
OUTCOME = {"time": [1, 2, 3, 4, 8, 9], "event": [1, 1, 1, 1, 1, 0]}


def guess():
    return pm.Weibull.dist(2, 4)


def gamma(shape, rate):
    return stats.gamma(shape, scale=1 / rate).logpdf(V).sum()


def weights():
    spans = np.array([1, 3, 3, 3, 2])  # of each cubic B-spline on the knots 0, 1 and 3
    return special.softmax(np.log(spans) + 0.7 * np.r_[0, np.r_[V, 0.1].cumsum()] / 2)


def slopes():
    """A shared standard normal, plus and minus half of the walk's one step."""
    covariance = 1 + 0.5**2 / 4 * np.array([[1, -1], [-1, 1]])
    return stats.multivariate_normal(cov=covariance).logpdf(np.log([2, 2]))


# name: its arguments after "h"; values of its free variables; their log density; its value there
PRIORS = {
    "gamma_process": (lambda: (CUTS, guess(), 3), {"h": V}, gamma(3 * INCREMENTS, 3 * WIDTHS), V),
    "beta_process": (
        lambda: (CUTS, guess(), 3),
        {"h_probability": V},
        stats.beta(3 * FAILING, 3 - 3 * FAILING).logpdf(V).sum(),
        -np.log1p(-V) / WIDTHS,
    ),
    "dirichlet_process": (
        lambda: (CUTS, guess(), 3),
        {"h_probability": V},
        stats.beta(3 * MASSES, 3 * GUESS.sf(EDGES[1:])).logpdf(V).sum(),
        -np.log1p(-V) / WIDTHS,
    ),
    "tail_smoothing": (
        lambda: (CUTS, guess(), 0.5),
        {"h": V},
        gamma(INCREMENTS / WIDTHS * RATES, RATES),
        V,
    ),
    "monotone": (lambda: (CUTS, 2, 4), {"h_increment": V}, gamma(2, 4), V.cumsum()),
    "gamma_chain": (lambda: (CUTS, 5), {"h_ratio": V}, gamma(5, 5), V.cumprod()),
    "log_random_walk": (
        lambda: (CUTS, 0.5),
        {"h_step": V},
        stats.norm.logpdf(V).sum(),
        np.exp((V * [3, 0.5, 0.5]).cumsum()),
    ),
    "correlated_gamma_process": (
        lambda: (CUTS, 2, 3, 4),
        {"h": V},
        stats.gamma(2, scale=1 / 3).logpdf(V[0])
        + stats.ncx2(4, 8 * V[:-1], scale=1 / 14).logpdf(V[1:]).sum(),
        V,
    ),
    "spline_weights": (
        lambda: ([0, 1, 3], 0.7),
        {"h_step": np.r_[V, 0.1]},
        stats.norm.logpdf([*V, 0.1]).sum(),
        weights(),
    ),
    "spline_coefficients": (
        lambda: (KNOTS,),
        {"h_log_slope": np.log([2, 2]), "h_level": np.array(0.7)},
        slopes() + stats.norm(0, 5).logpdf(0.7),
        [0.7 - 2 * np.log(2), 2, 0],
    ),
}
# name: a call; what it returns
FUNCTIONS = {
    "event_cuts": (lambda f: f(3, **OUTCOME), [2, 4]),
    "spline_knots": (
        lambda f: np.r_[f(5, **OUTCOME), f(3, kind="royston_parmar", **OUTCOME)],
        [0, 3, 9, 1, 3, 8],
    ),
    "dirichlet_survival": (
        lambda f: f([1.5, 6], guess(), 3, **OUTCOME),
        (3 * GUESS.sf([1.5, 6]) + [5, 2]) / 9,
    ),
}
WITH_CUTS = [x for x in PRIORS if "cuts" in inspect.signature(getattr(lm.hazards, x)).parameters]


def test_every_public_name_is_exported_and_checked():
    public = {k for k, x in vars(lm.hazards).items() if k[0] != "_" and not inspect.ismodule(x)}
    assert public == set(lm.hazards.__all__)
    assert public == {*PRIORS, *FUNCTIONS}, "Add it to PRIORS or to FUNCTIONS in this file."


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    call, expected = FUNCTIONS[name]
    np.testing.assert_allclose(call(getattr(lm.hazards, name)), expected)


@pytest.mark.parametrize("name", PRIORS)
def test_a_priors_density_value_and_dims(name):
    arguments, point, log_density, expected = PRIORS[name]
    with pm.Model(coords={"term": range(len(expected))}) as model:
        prior = getattr(lm.hazards, name)("h", *arguments(), dims="term")
    assert prior is model["h"] and tuple(model.named_vars_to_dims["h"]) == ("term",)
    assert {x.name for x in model.free_RVs} == set(point)
    found = sum(pm.logp(model[key], value).sum() for key, value in point.items())
    assert found.eval() == pytest.approx(log_density)
    values = {model[key]: value for key, value in point.items()}
    np.testing.assert_allclose((1 * prior).eval(values), expected, atol=1e-12)


@pytest.mark.parametrize("name", WITH_CUTS)
def test_hazards_reach_a_prediction(name):
    arguments, point, _, hazards = PRIORS[name]
    with pm.Model() as model:
        dist = lm.PiecewiseExponential.dist(getattr(lm.hazards, name)("h", *arguments()), CUTS)
        lm.TimeToEvent("t", dist, **OUTCOME)
    fit = fit_from(**{key: [value] for key, value in point.items()})
    found = lm.predict(fit, "cumulative_hazard", model=model, times=EDGES[1:])
    np.testing.assert_allclose(found[0, 0, 0], (hazards * WIDTHS).cumsum())


@pytest.mark.parametrize("name", WITH_CUTS)
def test_unsorted_cuts_are_refused(name):
    with pm.Model(), pytest.raises(ValueError, match="sorted and distinct"):
        getattr(lm.hazards, name)("h", CUTS[::-1], *PRIORS[name][0]()[1:])
