"""The laws that no case holds: of counts and categories, of changing covariates, and the like."""

from itertools import combinations_with_replacement

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pymc_lmeasure as lm
from benchmarks.fits import make_fit
from tests import joint_study
from tests.helpers import draws_dataset, fit_from
from tests.laws import study as exact
from tests.laws.cases import build
from tests.laws.discovery import SLOW, makes

pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto k|nothing like the data)")
B = np.linspace(-3, 3, 601)
PRIOR = stats.norm(0, 0.5).pdf(B) * (B[1] - B[0])
QUIET = {"cores": 1, "progressbar": False}


def lifetime_calls(fit, model):
    arms = {"treated": {"x": 1}, "control": {"x": 0}}
    return {
        "predict": lambda: lm.predict(fit, "survival", model=model),
        "contrast": lambda: lm.contrast(fit, "survival", model=model, **arms),
        "residuals": lambda: lm.residuals(fit, "normal", model=model),
        "prequential": lambda: lm.prequential(fit, model=model),
        "prediction_error": lambda: lm.prediction_error({"m": fit}, models={"m": model}),
    }


def check_discrete(make, values, pmf, scored=None):
    """Two like rows, of few ``values``, so that every possible data set can be tried.

    ``pmf`` is by point of B and value. ``scored`` has the numbers that L takes for each value.
    """
    scored = np.reshape(values if scored is None else scored, (len(values), -1))

    def posterior(rows, prior=PRIOR):
        weights = prior * pmf[:, list(rows)].prod(axis=1)
        return weights / weights.sum(), weights.sum()

    def l_measure(weights, rows):
        first, second = pmf @ scored, pmf @ scored**2
        mean, misses = weights @ first, weights @ first - scored[list(rows)]
        effect = (2 * second + (misses.sum(axis=0) - 4 * mean) * first).sum(axis=1)
        value = 2 * (weights @ second - mean**2).sum() + (misses**2).sum() / 2
        return value, exact.mean_and_sd(weights, effect)[1]

    seen, possible = [0, 1], list(combinations_with_replacement(range(len(values)), 2))
    with pm.Model() as model:
        make(pm.Normal("b", 0, 0.5), np.asarray(values)[seen])
    weights, evidence = posterior(seen)
    places = exact.draw_points(weights, 1000)
    drawn = np.bincount(places, minlength=len(B)) / len(places)
    fit = lm.compute_predictive(fit_from(b=B[places]), model=model)
    assert lm.l_measure(fit).value == pytest.approx(l_measure(drawn, seen)[0])
    assert lm.compare({"m": fit})["l"].item() == pytest.approx(l_measure(drawn, seen)[0])
    found = lm.cpo(fit, method="harmonic")
    assert found.lpml == pytest.approx(exact.lpml(pmf[:, seen], drawn)[0])
    found = lm.marginal_likelihood(fit, model=model)
    assert abs(found.log_value - np.log(evidence)) < 4 * found.mcse
    for name, call in lifetime_calls(fit, model).items():
        with pytest.raises(ValueError, match=f"{name} needs a continuous time to an event"):
            call()

    posteriors = [posterior(rows)[0] for rows in possible]
    ls, sds = np.transpose([l_measure(*x) for x in zip(posteriors, possible)])
    found = lm.calibrate({"m": fit}, models={"m": model}, replicates=20, **QUIET).replicates
    for ours, ess in zip(found["l"].values[0], found["ess"].values[0]):
        assert (abs(ours - ls) < 4 * sds / np.sqrt(ess) + 1e-8).any()  # L may be free of b
    means, sds = np.transpose([exact.mean_and_sd(x, B) for x in posteriors])
    rule = lm.Success("b", above=0)
    trials = lm.simulate_trials(model, truth={"b": 0.5}, success=rule, replicates=200, **QUIET)
    found = trials.replicates.squeeze()
    for ours, ess in zip(found["estimate"].values, found["ess"].values):
        assert (abs(ours - means) < sds / np.sqrt(ess)).any()
    at_truth = pmf[np.argmin(abs(B - 0.5))]
    chances = np.array([at_truth[i] * at_truth[j] * (1 + (i != j)) for i, j in possible])
    mean, sd = exact.mean_and_sd(chances, means)
    assert abs(found["estimate"].mean() - mean) < 4 * sd / np.sqrt(200)


@SLOW
@makes("BinaryTrials")
def test_binomial():
    check_discrete(
        lambda b, y: pm.Binomial("y", 2, logit_p=b, observed=y),
        range(3),
        stats.binom(2, special.expit(B[:, None])).pmf(range(3)),
    )


@SLOW
@makes("Atom")
def test_zero_inflated():
    check_discrete(
        lambda b, y: pm.ZeroInflatedBinomial("y", 0.7, 2, pm.math.sigmoid(b), observed=y),
        range(3),
        0.7 * stats.binom(2, special.expit(B[:, None])).pmf(range(3)) + [0.3, 0, 0],
    )


@SLOW
@makes("Categories")
def test_categorical():
    check_discrete(
        lambda b, y: pm.Categorical("y", pt.special.softmax(b * np.arange(3.0)), observed=y),
        range(3),
        special.softmax(B[:, None] * np.arange(3), axis=1),
        np.eye(3),
    )


@SLOW
@makes("OrdinalPair")
def test_ordinal_pair():
    values, p = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), special.ndtr(B)
    both = p - 2 * special.owens_t(B, np.sqrt(0.6 / 1.4))  # at a correlation of 0.4
    check_discrete(
        lambda b, y: lm.BivariateOrderedProbit("y", (b, b), ([0.0], [0.0]), 0.4, observed=y),
        values,
        np.column_stack([1 - 2 * p + both, p - both, p - both, both]),
        np.c_[values, 1 - values],  # an indicator for each category of each margin
    )


@makes("Drawn")
def test_predictive_draws_with_no_model():
    draws, seen = np.random.default_rng(0).normal(size=(4000, 3)), np.array([0.2, -1.0, 0.5])
    fit = make_fit(
        posterior=draws_dataset(b=np.zeros(4000)),
        posterior_predictive=draws_dataset(y=draws),
        observed_data=xr.Dataset({"y": ("y_dim_0", seen)}),
    )
    expected = draws.var(axis=0) + (draws.mean(axis=0) - seen) ** 2 / 2
    np.testing.assert_allclose(lm.l_measure(fit).pointwise, expected, rtol=1e-3)


@SLOW
@pytest.mark.filterwarnings("ignore:.*extrapolation")
@pytest.mark.parametrize("case", ["hazards piecewise", "mixture cure"])
@makes("Stepwise")
def test_covariates_that_change(case):
    """Every subject crosses to the other arm at one time, before which nobody has an event."""
    time, x, change = exact.TIME, exact.arms(len(exact.TIME)), 0.1
    event, n = time < exact.END, len(time)
    with pm.Model() as model:
        a, b = 2 * pm.math.sigmoid(pm.Normal("u", *exact.PRIOR_U)), pm.Normal("b", *exact.PRIOR_B)
        lm.TimeToEvent(
            "t",
            build(case, a, pm.math.exp(b * np.r_[x[::-1], x]), None),
            entry=np.repeat([0, change], n),
            time=np.r_[np.full(n, change), time],
            event=np.r_[np.zeros(n, bool), event],
            subject=np.tile(np.arange(n), 2),
        )
    carried = exact.survival(case, change, x[::-1]) / exact.survival(case, change, x)

    def curve(t):
        early, late = exact.survival(case, t, x[::-1]), carried * exact.survival(case, t, x)
        return np.where(t < change, early, late)

    terms = carried * exact.likelihoods(case, time, event)
    weights = exact.PRIOR * terms.prod(axis=1)
    places = exact.draw_points(weights / weights.sum(), 1000)
    drawn = np.bincount(places, minlength=len(weights)) / len(places)
    fit = fit_from(u=exact.U[places], b=exact.B[places])
    moments = [x[:, :2] for x in exact.capped_moments(curve, [change])]
    expected = exact.l_measure(moments, drawn, time)[0]
    assert lm.l_measure(fit, model=model, horizon=exact.END).value == pytest.approx(expected, 2e-4)
    found = lm.cpo(fit, model=model, method="harmonic")
    assert found.lpml == pytest.approx(exact.lpml(terms, drawn)[0])
    found = lm.residuals(fit, "cox_snell", model=model)[0]
    np.testing.assert_allclose(found, -np.log(curve(time))[places], rtol=1e-6)
    found = lm.predict(fit, "survival", model=model, times=[1.5])[0, :, :, 0]
    np.testing.assert_allclose(found, curve(1.5)[places], rtol=1e-6)
    found = lm.marginal_likelihood(fit, model=model)
    assert abs(found.log_value - np.log(weights.sum())) < 4 * found.mcse


@SLOW
@makes("Waned")
def test_an_effect_that_ends():
    """Only a contrast makes it. tests/prediction checks it against a differential equation."""
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("b") * pm.Data("x", [0.0, 1.0]))
        lm.TimeToEvent("t", pm.Exponential.dist(rate), time=[1, 2], event=[1, 0])
    arms = {"treated": {"x": 1}, "control": {"x": 0}, "waning": (1, 2)}
    found = lm.contrast(fit_from(b=np.ones(2)), "cumulative_hazard", model=model, times=3, **arms)
    np.testing.assert_allclose(found["treated"], np.e + (np.e - 1) + 1)


@SLOW
@makes("WanedCauses")
def test_effects_that_end_on_causes_with_a_marker():
    """With no link there is a closed form. tests/joint checks it with one."""
    with pm.Model() as model:
        ratio = pt.exp(pm.Normal("b") * pm.Data("x", [0.0, 1.0]))
        dists = {"up": pm.Exponential.dist(ratio / 10), "down": pm.Exponential.dist(0.1 / ratio)}
        lm.JointModel(
            "t", dists, time=[1, 4], event={"up": [1, 0], "down": [0, 1]}, subject=[0, 1],
            marker="y", visits={"subject": [0, 1], "time": [0, 0], "y": [0.1, 0.4]},
            mean=0.0, sd=1.0, sigma=1.0, current_value={"up": 0.0, "down": 0.0},
        )  # fmt: skip
    arms = {"treated": {"x": 1}, "control": {"x": 0}, "waning": (2, 3)}
    found = lm.contrast(fit_from(b=np.ones(2)), "cumulative_hazard", model=model, times=4, **arms)
    expected = sum(2 * np.exp(b) + np.expm1(b) / b + 1 for b in (1, -1)) / 10
    np.testing.assert_allclose(found["treated"], expected, rtol=1e-6)


@makes("Joint", "Association", "CauseGivenVisits", "Linked", "Trajectory")
def test_joint_model():
    """Its L and CPO are checked against the same brute force in tests/criteria."""
    model, fit = joint_study.shared_model(), fit_from(b=np.tile(joint_study.POINT, (2, 1)))
    found = lm.predict(fit, "survival", model=model, times=[1.0, 4.0])[0, 0]
    for label, ours in zip(joint_study.PEOPLE.index, found):
        one = joint_study.Subject(joint_study.POINT, label, until=0)
        np.testing.assert_allclose(ours, [one.survival(1.0), one.survival(4.0)], rtol=1e-3)
