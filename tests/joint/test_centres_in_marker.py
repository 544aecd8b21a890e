"""A centre that shifts the marker, drawn anew.

For one subject that is a wider intercept, so a model without centres gives the right values.
"""

import warnings

import numpy as np
import pymc as pm
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

import pymc_lmeasure as lm
from tests import joint_study
from tests.helpers import fit_from
from tests.joint import test_causes
from tests.joint_study import PEOPLE, POINT, VISITS, Subject, log_terms, shared_model

CENTRE, SD, DRAWS = np.array([0, 1, 2, 0, 2, 1]), 0.6, 200
ANEW = {"marginalize": "effect", "random_seed": 0}
pytestmark = [
    pytest.mark.slow(compile=False),
    pytest.mark.filterwarnings("ignore:.*(Pareto k|independent clusters)"),
]


def with_centres(sd=SD, build=joint_study.build):
    def mean(b, x):
        first, *rest = joint_study.usual_mean(b, x)
        return [first + pm.Normal("effect", 0, sd, shape=3)[pm.Data("centre", CENTRE)], *rest]

    return build(mean_of=mean)


def wider(point, sd=SD):
    point = point.copy()
    whole = np.hypot(point[4], sd)
    point[4], point[6] = whole, point[6] * point[4] / whole
    return point


def far_fit(point=POINT):
    """Its own effects are far from 0, so it shows if they are kept."""
    return fit_from(b=np.tile(point, (DRAWS, 1)), effect=np.tile([2.0, -2, 1], (DRAWS, 1)))


def wider_fit(point=POINT, sd=SD):
    return fit_from(b=np.tile(wider(point, sd), (DRAWS, 1)))


@pytest.fixture(scope="module")
def model():
    return with_centres()


def test_survival_learns_the_centre_from_the_visits(model):
    found = lm.predict(far_fit(), "survival", times=4, given=1.5, model=model, **ANEW)
    subjects = [Subject(wider(POINT), label, 1.5) for label in PEOPLE.index]
    expected = [x.survival(4) / x.survival(1.5) for x in subjects]
    np.testing.assert_allclose(found.mean(["chain", "draw"]).squeeze(), expected, atol=2e-3)


@pytest.mark.parametrize("visits", [None, VISITS.query("subject in ['b', 'c']")])
def test_new_subjects(model, visits):
    options = {"data": PEOPLE.loc[["b", "c"]].assign(centre=0), "visits": visits, "times": 5}
    found = lm.predict(far_fit(), "rmst", model=model, **options, **ANEW)
    expected = lm.predict(wider_fit(), "rmst", model=shared_model(), **options)
    np.testing.assert_allclose(found.mean(["chain", "draw"]), expected[0, 0], rtol=3e-3)


@pytest.mark.parametrize("name", ["t", "y"])
def test_l(model, name):
    found = lm.l_measure(far_fit(), model=model, var_names=name, **ANEW)
    expected = lm.l_measure(wider_fit(), model=shared_model(), var_names=name)
    np.testing.assert_allclose(found.pointwise, expected.pointwise, rtol=5e-3)


def test_residuals(model):
    found = lm.residuals(far_fit(), "martingale", model=model, **ANEW)
    expected = lm.residuals(wider_fit(), "martingale", model=shared_model())
    np.testing.assert_allclose(found.mean(["chain", "draw"]), expected[0, 0], atol=3e-3)


def test_incidence_of_causes():
    point, options = np.r_[POINT, test_causes.OTHER[8:]], {"times": 4, "given": 1.5}
    model = with_centres(build=test_causes.build)
    found = lm.predict(far_fit(point), "incidence", model=model, **options, **ANEW)
    expected = lm.predict(wider_fit(point), "incidence", model=test_causes.build(), **options)
    np.testing.assert_allclose(found.mean(["chain", "draw"]), expected[0, 0], atol=2e-3)


def test_cpo_of_the_event_is_given_all_the_visits_of_its_centre(model):
    nodes, weights = hermegauss(25)
    terms = np.array([log_terms(POINT + SD * z * np.eye(13)[0]) for z in nodes])
    terms = terms @ (CENTRE[:, None] == np.arange(3))
    whole, marker = (
        logsumexp(x, axis=0, b=weights[:, None] / weights.sum())
        for x in (terms.sum(axis=1), terms[:, 0])
    )
    for names, expected in (None, whole), ("y", marker), ("t", whole - marker):
        found = lm.cpo(far_fit(), model=model, var_names=names, groups=CENTRE, **ANEW)
        np.testing.assert_allclose(found.pointwise, expected, atol=3e-3)


def test_a_calibration_scores_new_centres(model):
    fit, models = lm.fit(model, draws=100, random_seed=0), {"fitted": model, "new": model}
    options = {"var_names": ["t", "y"], "replicates": 4, "random_seed": 0, "progressbar": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = lm.calibrate(
            dict.fromkeys(models, fit), models=models, marginalize={"new": "effect"}, **options
        )
    # The fast route is checked against the fit's own L.
    assert found.routes["importance"].sum() == 8, [str(x.message) for x in caught]


def test_it_warns_when_centres_differ_far_more_than_subjects():
    model = with_centres(20)
    with pytest.warns(lm.LMeasureWarning, match="so few of the new effects"):
        lm.l_measure(far_fit(), model=model, var_names="y", **ANEW)
