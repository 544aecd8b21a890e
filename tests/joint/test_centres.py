"""Subjects who share a centre: leaving it out, and drawing its effect anew."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

import pymc_lmeasure as lm
from pymc_lmeasure.criteria import exact
from tests.helpers import fit_from
from tests.joint_study import PEOPLE, POINT, Subject, build, log_terms, shared_model, weibull

CENTRE, SD = np.array([0, 1, 2, 0, 2, 1]), 0.5
NODES, WEIGHTS = hermegauss(9)
pytestmark = [
    pytest.mark.slow(compile=False),
    pytest.mark.filterwarnings("ignore:.*(Pareto k|independent clusters)"),
]


def by_centre(terms):
    return terms @ (CENTRE[:, None] == np.arange(3))


def test_whole_centres_are_left_out():
    points = np.array([POINT, POINT * np.linspace(1.1, 0.9, 13)])
    terms, fit = (
        by_centre(np.array(list(map(log_terms, points)))),
        fit_from(b=np.tile(points, (16, 1))),
    )
    whole, event = (np.log(2) - logsumexp(-x, axis=0) for x in (terms.sum(axis=1), terms[:, 1]))
    shuffled = pd.Series(CENTRE, PEOPLE.index).sort_index()
    for names, expected in (None, whole), ("t", event), ("y", whole - event):
        found = lm.cpo(
            fit, model=shared_model(), var_names=names, groups=shuffled, method="harmonic"
        )
        np.testing.assert_allclose(found.pointwise.sel(group=[0, 1, 2]), expected, atol=5e-4)
        assert found.alpml == pytest.approx(expected.sum() / 6, abs=3e-4)
    table = lm.compare(
        {"a": fit}, models={"a": shared_model()}, var_names=["y", "t"], groups=CENTRE
    )
    assert any("over 3 independent" in x for x in table.attrs["notes"])


def test_centres_are_refitted(monkeypatch):
    fit, options = lm.fit(shared_model(), draws=250, random_seed=0), {"groups": CENTRE}
    usual = lm.cpo(fit, model=shared_model(), **options)
    monkeypatch.setattr(exact, "pareto_limit", lambda _: -np.inf)
    refitted = lm.cpo(fit, model=shared_model(), refit=True, random_seed=0, **options)
    assert (refitted.pareto_k == 0).all()
    np.testing.assert_allclose(refitted.pointwise, usual.pointwise, atol=0.1)


@pytest.fixture(scope="module")
def model():
    def baseline(b):
        effect = pm.Normal("effect", 0, SD, shape=3)
        return lm.ProportionalHazards.dist(weibull(b), effect[CENTRE])

    return build(baseline)


def at_nodes():
    """The baseline's cumulative hazard, for each value of a centre's effect."""
    return [lambda b, t, z=z: np.exp(SD * z) * (t * b[12]) ** b[11] for z in NODES]


def far_fit(count=40):
    """Its own effects are far from 0, so it shows if they are kept."""
    return fit_from(b=np.tile(POINT, (count, 1)), effect=np.tile([2.0, -2, 1], (count, 1)))


def test_survival_in_a_new_centre(model):
    options = {"times": 4, "given": 1.5, "marginalize": "effect", "random_seed": 0}
    found = lm.predict(far_fit(), "survival", model=model, **options).mean(["chain", "draw"])
    for label in "cb":
        subjects = [Subject(POINT, label, 1.5, x) for x in at_nodes()]
        later, start = (WEIGHTS @ [x.survival(t) for x in subjects] for t in (4, 1.5))
        assert found.sel(subject=label).item() == pytest.approx(later / start, abs=2e-3)


def test_cpo_of_a_new_centre(model):
    terms = by_centre(np.array([log_terms(POINT, x).sum(axis=0) for x in at_nodes()]))
    expected = logsumexp(terms, axis=0, b=WEIGHTS[:, None] / WEIGHTS.sum())
    found = lm.cpo(far_fit(), model=model, groups=CENTRE, marginalize="effect", random_seed=0)
    np.testing.assert_allclose(found.pointwise, expected, atol=3e-3)


def test_l_in_a_new_centre(model):
    subjects, (nodes, weights) = (
        [Subject(POINT, "c", 0, x) for x in at_nodes()],
        np.polynomial.legendre.leggauss(16),
    )
    roots = 6**0.2 * (nodes + 1) / 2
    alive = WEIGHTS @ [[x.survival(t) for t in roots**5] for x in subjects] / WEIGHTS.sum()
    steps = (1 - alive) * weights * 6**0.2 * 2.5 / roots
    first, second = -steps.sum(), -2 * steps @ np.log(roots**5 / 6)
    expected = second - first**2 + (first - np.log(2.5 / 6)) ** 2 / 2
    found = lm.l_measure(far_fit(), model=model, var_names="t", marginalize="effect", random_seed=0)
    assert found.pointwise[0] == pytest.approx(expected, 3e-3)


def test_a_calibration_scores_new_centres(model):
    fit = lm.fit(model, draws=100, random_seed=0)
    options = {"var_names": "t", "replicates": 4, "random_seed": 0, "progressbar": False}
    models = {"fitted": model, "new": model}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = lm.calibrate(
            dict.fromkeys(models, fit), models=models, marginalize={"new": "effect"}, **options
        )
    # The fast route is checked against the fit's own L, which does draw the effects anew.
    assert found.routes["importance"].sum() == 8, [str(x.message) for x in caught]
    values = found.replicates["l"]
    assert (values.sel(model="new") != values.sel(model="fitted")).all()
