"""A joint model's likelihood, its derivatives, its random draws, and what it refuses."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_lmeasure as lm
from benchmarks.figures import joint as figures
from pymc_lmeasure._graph import Program, by_pytensor
from tests.joint_study import (
    PEOPLE,
    POINT,
    VISITS,
    Subject,
    build,
    log_terms,
    shared_model,
    weibull,
    weibull_cumhaz,
)

RATES, OWN = np.array([1.0, 2.0, 0.5]), np.linspace(1, 2, 6)
SPLINE = lm.MSplineHazard.dist([0.1, 0.3, 0.05, 0.2, 0.1], [0, 2, 6])


def spline_cumhaz(b, t):
    return Program([x := pt.vector()], [-pm.logccdf(SPLINE, x)])(np.ravel(t))[0].reshape(
        np.shape(t)
    )


BASELINES = {
    "Weibull": (weibull, weibull_cumhaz),
    "piecewise": (
        lambda b: lm.PiecewiseExponential.dist(b[12] * RATES, [1, 4]),
        lambda b, t: b[12] * np.interp(t, [0, 1, 4, 104], [0, 1, 7, 57]),
    ),
    "log-normal": (
        lambda b: pm.LogNormal.dist(2, b[11]),
        lambda b, t: -stats.lognorm.logsf(t, b[11], scale=np.exp(2)),
    ),
    "spline": (lambda b: SPLINE, spline_cumhaz),
    "cure": (
        lambda b: lm.MixtureCure.dist(weibull(b), 0.4),
        lambda b, t: -np.log(0.4 + 0.6 * np.exp(-weibull_cumhaz(b, t))),
    ),
}


def terms_of(model, point=POINT):
    return np.array(Program(model.value_vars, model.logp(model.observed_RVs, sum=False))(point))


@pytest.mark.parametrize("name", BASELINES)
def test_both_terms_against_brute_force(name):
    baseline, cumhaz = BASELINES[name]
    np.testing.assert_allclose(terms_of(build(baseline)), log_terms(POINT, cumhaz), atol=3e-4)


def test_a_baseline_that_differs_by_subject_and_a_strong_link():
    point = POINT * np.where(np.arange(13) == 8, 3, 1)
    ours = terms_of(build(lambda b: pm.Weibull.dist(b[11], OWN / b[12])), point)
    for i, own in enumerate(OWN):
        expected = log_terms(np.r_[point[:12], point[12] / own])[:, i]
        np.testing.assert_allclose(ours[:, i], expected, atol=1e-3)


def test_a_random_intercept_alone_with_no_link_is_two_plain_models():
    ours = terms_of(build(mean=0.3, sd=0.8, corr=0, current_value=0, current_slope=0))
    y = VISITS.query("subject == 'b'")["y"]
    marker = stats.multivariate_normal(np.full(4, 0.3), 0.64 + 0.16 * np.eye(4)).logpdf(y)
    np.testing.assert_allclose(ours[:, 1], [marker, -np.exp(-0.4) * 0.6**0.6], rtol=1e-5)


def test_derivatives():
    model = build(refine=3)
    total = sum((x * OWN).sum() for x in model.logp(model.observed_RVs, sum=False))
    function = Program(model.value_vars, [total, pytensor.grad(total, model.value_vars[0])])
    slopes = [(function(POINT + d)[0] - function(POINT - d)[0]) / 2e-6 for d in np.eye(13) * 1e-6]
    np.testing.assert_allclose(function(POINT)[1], slopes, atol=1e-6)


def test_published_log_likelihood_without_fitting():
    with pm.Model() as model:
        figures.deaths(pm.Flat("b", shape=14))
    terms = terms_of(model, figures.TEST_POINT).sum(axis=0)
    assert terms.sum() == pytest.approx(-1895.346, abs=0.001)
    np.testing.assert_allclose(terms[[0, 1, 3]], [-4.55753, -5.97912, -4.91937], atol=2e-5)


@pytest.mark.slow
def test_random_draws_follow_the_joint_law():
    count, rng = 3000, np.random.default_rng(0)
    visits = {"subject": np.repeat(range(count), 2), "time": [0, 2] * count, "y": [0] * 2 * count}
    people = {"time": np.full(count, 6), "event": np.arange(count) % 2, "subject": range(count)}
    marker = {"mean": POINT[:3], "sd": POINT[4:6], "corr": POINT[6], "sigma": POINT[7]}
    with pm.Model() as model:
        links = {"current_value": POINT[8], "current_slope": POINT[9]}
        lm.JointModel("t", weibull(POINT), **people, marker="y", visits=visits, **marker, **links)
    y, t = pm.draw(model.observed_RVs, random_seed=rng)
    truth, y = Subject(POINT, "e", x=0), y.reshape(count, 2)
    paths = [truth.mean(s) + truth.u0 + truth.u1 * s for s in (0, 2)]
    np.testing.assert_array_equal(np.isnan(y), t[:, None] < [0, 2])
    y = np.nan_to_num(y)
    expected = [
        truth.survival(1),
        truth.survival(3),
        (truth._alive(3) * paths[1]).sum(),
        (truth._alive(1) * paths[0]).sum(),
        (truth._alive(2) * paths[0] * paths[1]).sum(),
    ]
    found = t > 1, t > 3, (t > 3) * y[:, 1], (t > 1) * y[:, 0], y[:, 0] * y[:, 1]
    for values, mean in zip(found, expected):
        assert abs(values.mean() - mean) < 4 * values.std() / count**0.5


def test_it_has_no_density_at_other_times():
    model = shared_model()
    logp = pm.logp(model["t"], PEOPLE["time"].to_numpy() + 1, warn_rvs=False)
    with pytest.raises(ValueError, match="only at its own times"):
        by_pytensor([model["b"], model["y"]], [logp])(POINT, VISITS["y"].to_numpy())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"visits": VISITS.assign(time=VISITS["time"] * 2)}, "after the subject's event.*'c'"),
        ({"visits": VISITS.replace("a", "A")}, "other table lacks: 'A'"),
        ({"visits": VISITS.replace(1.9, np.nan)}, "'y' in visits is NaN"),
        ({"visits": VISITS.rename(columns={"subject": "id"})}, "lacks 'subject'"),
        ({"visits": VISITS.to_numpy()}, "data frame or a dict"),
        ({"subject": list("abcdee")}, "subject repeats 'e'"),
        ({"subject": list("abc")}, "3 labels for 6 times"),
        ({"subject": pd.Series(PEOPLE.index, PEOPLE.index).sort_index()}, "different orders"),
        ({"time": pt.constant(PEOPLE["time"].to_numpy())}, "cannot be pm.Data"),
        ({"marker": VISITS["y"]}, "name of a column"),
        ({"marker": "x"}, "a name that nothing else has"),
        ({"mean": [np.zeros(10), 1]}, "one for each of the 6 subjects"),
        ({"mean": np.zeros(6)}, "put it in a list"),
        ({"sd": [1, 1, 1]}, "only the intercept and slope"),
        ({"sd": 1}, "corr needs a random slope"),
        ({"corr": 1}, "between -1 and 1"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"refine": 0}, "whole number"),
        ({"baseline": lambda b: pm.Normal.dist()}, "positive times"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=f"JointModel 't'.*{message}"):
        build(**changes)
