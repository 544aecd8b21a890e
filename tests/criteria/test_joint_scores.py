"""Scores and predictions of a joint model, against brute force."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_lmeasure as lm
from benchmarks.figures import joint as figures
from pymc_lmeasure._compat import set_group
from pymc_lmeasure.criteria import exact
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import log_densities
from tests.helpers import draws_dataset, fit_from
from tests.joint_study import PEOPLE, POINT, VISITS, Subject, log_terms, shared_model

# A posterior of two points, each repeated, keeps brute force quick.
POINTS = np.array([POINT, POINT * np.linspace(1.1, 0.9, 13)])
pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto k|independent clusters)")


def two_point_fit():
    return fit_from(b=np.tile(POINTS, (16, 1)))


@pytest.fixture(scope="module")
def scored():
    return lm.compute_predictive(two_point_fit(), model=shared_model(), var_names=["y", "t"])


def predict(kind, **options):
    return lm.predict(fit_from(b=POINT[None]), kind, model=shared_model(), **options)[0, 0]


def test_the_event_has_l_given_the_first_visits_only(scored):
    nodes, weights = np.polynomial.legendre.leggauss(24)

    def moments(one, start):  # of log min(T, 6) less log 6, by parts
        low = max(start, 1e-14) ** 0.2
        roots = low + (6**0.2 - low) * (nodes + 1) / 2
        lost = 1 - np.array([one.survival(x**5) for x in roots]) / one.survival(start)
        steps = lost * weights * (6**0.2 - low) * 2.5 / roots
        return -steps.sum(), -2 * steps @ np.log(roots**5 / 6)

    result = lm.l_measure(scored, var_names="t")
    for label in "ce":
        both, time = [Subject(b, label, until=0) for b in POINTS], PEOPLE.loc[label, "time"]
        first, second = np.mean([moments(x, 0) for x in both], axis=0)
        seen = np.log(time / 6) ** np.array([1, 2])
        seen = seen if label == "c" else np.mean([moments(x, time) for x in both], axis=0)
        expected = second - first**2 + (first**2 - 2 * first * seen[0] + seen[1]) / 2
        assert result.pointwise[list(PEOPLE.index).index(label)] == pytest.approx(expected, 1e-3)
    assert result.horizon == 6 and any("visits up to time 0" in x for x in result.notes)


def test_the_marker_has_l_given_the_earlier_visits(scored):
    expected = []
    for label, t, y in VISITS.to_numpy():
        moments = []
        for b in POINTS:
            one = Subject(b, label, until=t - 1e-9)
            path = one.mean(t) + one.u0 + one.u1 * t
            moments.append([(one.weights * x).sum() for x in (path, path**2 + b[7] ** 2)])
        first, second = np.mean(moments, axis=0)
        expected.append(second - first**2 + (first - y) ** 2 / 2)
    np.testing.assert_allclose(lm.l_measure(scored, var_names="y").pointwise, expected, 1e-6)


@pytest.mark.parametrize("is_stored", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_cpo_leaves_out_subjects_and_its_parts_add_up(scored, is_stored):
    terms = np.array([log_terms(b) for b in POINTS])
    whole, event = (np.log(2) - logsumexp(-x, axis=0) for x in (terms.sum(axis=1), terms[:, 1]))
    fit, model = (scored, None) if is_stored else (two_point_fit(), shared_model())
    for names, expected in (None, whole), ("t", event), ("y", (whole - event)[:5]):
        result = lm.cpo(fit, model=model, var_names=names, method="harmonic")
        np.testing.assert_allclose(result.pointwise, expected, atol=3e-4)
        assert result.unit == "subject" and result.notes


def test_compare_takes_a_subject_as_one_unit(scored):
    table = lm.compare({"a": scored, "b": scored})
    assert np.shape(table.attrs["details"]["log_cpo"]) == (2, 6)
    assert table["lpml"].iloc[0] == pytest.approx(lm.cpo(scored).lpml)
    assert "dse and lpml_dse are taken over 6 independent clusters." in table.attrs["notes"]


def test_compare_counts_doubtful_subjects_as_cpo_does(scored, monkeypatch):
    monkeypatch.setattr(exact, "pareto_limit", lambda _: -np.inf)
    [wanted] = lm.cpo(scored).warnings
    assert "of 6 subjects" in wanted and wanted in lm.compare({"a": scored}).attrs["warnings"]["a"]


def test_beside_a_plain_model_it_says_that_it_sees_more(scored):
    with pm.Model() as plain:
        lm.TimeToEvent("t", pm.Exponential.dist(pm.LogNormal("rate")), **PEOPLE[["time", "event"]])
    fits = {"joint": scored, "plain": fit_from(rate=np.linspace(0.1, 0.3, 32))}
    with pytest.warns(lm.LMeasureWarning, match="'joint': its LPML is given all"):
        assert lm.compare(fits, models={"plain": plain}, var_names="t").attrs["horizon"] == 6


def test_survival_uses_the_visits_up_to_the_given_time():
    ours, people = predict("survival", times=[3, 6, 9], given=1.5), PEOPLE.index
    subjects = [Subject(POINT, label, until=1.5) for label in people]
    expected = [[x.survival(t) / x.survival(1.5) for t in (3, 6, 9)] for x in subjects]
    np.testing.assert_allclose(ours, expected, atol=3e-4)
    assert list(ours["subject"]) == list(people) and list(ours["extrapolated"]) == [0, 0, 1]
    assert list(ours["visits"]) == [1, 3, 1, 1, 2, 0] and list(ours["at_risk"]) == [
        1,
        1,
        0,
        0,
        1,
        1,
    ]


@pytest.mark.slow
def test_a_new_subject_is_predicted_from_its_last_visit():
    one, visits = Subject(POINT, "c", x=0.7), VISITS.query("subject == 'c'").replace("c", "new")
    new = {"data": pd.DataFrame({"x": [0.7]}, ["new"]), "visits": visits}
    hazard = predict("hazard", times=4, **new).item()
    assert hazard == pytest.approx(one.density(4) / one.survival(4), 1e-3)
    median = predict("quantile", **new).item()
    assert one.survival(median) / one.survival(2) == pytest.approx(0.5, abs=3e-4)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    lived = weights @ [one.survival(3 + x) for x in nodes] / one.survival(2)
    assert predict("rmst", times=4, **new).item() == pytest.approx(lived, 1e-3)


@pytest.mark.slow
def test_contrasts_use_no_visit_and_residuals_the_first():
    fit, options = fit_from(b=POINT[None]), {"model": shared_model()}
    arms = lm.contrast(fit, "survival", times=4, treated={"x": 1}, control={"x": 0}, **options)
    for arm, x in ("treated", 1), ("control", 0):
        assert arms[arm].item() == pytest.approx(Subject(POINT, "e", x=x).survival(4), abs=3e-4)
    settings = {"treated": {"x": 1}, "control": {"x": 0}, **options}
    later, one = (
        lm.contrast(fit, "survival", times=4, given=3, **settings),
        Subject(POINT, "e", x=1),
    )
    assert later["treated"].item() == pytest.approx(one.survival(4) / one.survival(3), abs=3e-4)
    expected = [-np.log(Subject(POINT, x, until=0).survival(t)) for x, t in PEOPLE["time"].items()]
    ours = lm.residuals(fit, "cox_snell", **options)[0, 0]
    np.testing.assert_allclose(ours, expected, rtol=2e-3, atol=1e-6)


@pytest.mark.slow
def test_coarse_integrals_are_told():
    wild = fit_from(b=(POINT * np.where(np.arange(13) == 8, 40, 1))[None])
    with pytest.warns(lm.LMeasureWarning, match="refine=2"):
        lm.predict(wild, "survival", model=shared_model(), times=1)


REFUSALS = {
    "times and visits of 't' end at 6": [
        lambda fit, m: lm.simulate_trials(
            m, truth=fit, success=lm.Success("b[8]", above=0), schedule=lm.Schedule(duration=50)
        ),
    ],
    "without a horizon": [lambda fit, m: lm.l_measure(fit, horizon=None)],
    "alone": [lambda fit, m: lm.predict(fit, "survival", model=m, var_names="y")],
    "groups splits": [lambda fit, m: lm.cpo(fit, model=m, groups=range(16))],
    "Give finite times": [lambda fit, m: predict("rmst", times=np.inf)],
    "not followed to the given": [lambda fit, m: predict("survival", given=2, average=True)],
    "other table lacks": [lambda fit, m: predict("survival", data={"x": [1]}, visits=VISITS)],
}


@pytest.mark.slow
@pytest.mark.parametrize(("message", "call"), [(k, x) for k, v in REFUSALS.items() for x in v])
def test_refusals(scored, message, call):
    with pytest.raises(ValueError, match=message):
        call(scored, shared_model())


@pytest.mark.slow
def test_published_predictions_at_the_maximum():
    table = figures.at_the_maximum()
    assert (abs(table["ours"] - table["reference"]) <= table["tolerance"]).all(), table


@pytest.mark.slow
def test_labels_and_exact_cpo_of_the_marker(monkeypatch):
    graph = ModelGraph(model := shared_model())
    density = Density(graph, model.free_RVs, log_densities(Terms(graph).all))
    [whole] = Engine(density).solve(POINT, (), [(1,)], 1000, "importance")
    with model:
        sampled = pm.sample_prior_predictive(1, var_names=["b"])  # for the data that PyMC stores
    set_group(sampled, "posterior", draws_dataset(b=whole.resample(1000, np.random.default_rng(0))))
    with pytest.raises(ValueError, match="draws alone cannot score"):
        lm.cpo(sampled)
    usual = lm.cpo(sampled, model=model, var_names="y")
    assert list(usual.pointwise["t_subject"]) == list(PEOPLE.index) and usual.pointwise[-1] == 0
    assert not usual.warnings and np.isfinite(usual.pareto_k).all()
    monkeypatch.setattr(exact, "pareto_limit", lambda _: np.sort(usual.pareto_k)[-3])
    refitted = lm.cpo(sampled, model=model, var_names="y", refit=True)
    assert (refitted.pointwise != usual.pointwise).sum() == 2
    np.testing.assert_allclose(refitted.pointwise, usual.pointwise, atol=0.05)
