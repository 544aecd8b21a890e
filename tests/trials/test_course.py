"""Accrual, dropout, looks and what is left of a trial under way."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_lmeasure as lm
from pymc_lmeasure._graph import Program
from pymc_lmeasure.simulation.patients import InterimData
from pymc_lmeasure.trials.cells import by_cell
from pymc_lmeasure.trials.course import CalendarCourse, SequentialCourse
from tests.helpers import exponential_fit, exponential_study

QUIET = {"progressbar": False}


def is_near(summary, name, expected):
    error = summary["mcse" if name == "success" else f"mcse_{name}"]
    return abs(summary[name] - expected) < 3.5 * error


def test_events_follow_accrual_dropout_and_the_longest_follow_up():
    rng = np.random.default_rng(0)
    schedule = lm.Schedule(accrual=3, dropout=0.2, duration=4, follow_up=2.5, looks=[2])
    looks = CalendarCourse(schedule, InterimData.nothing(100))(rng.exponential(2, (4000, 100)), rng)
    for (seen, *_), now in zip(looks, (2, 4)):
        share = (
            integrate.quad(lambda x, t=now: -np.expm1(-0.7 * np.clip(t - x, 0, 2.5)), 0, 3)[0] / 3
        )
        assert seen.is_exact.mean() == pytest.approx(share * 0.5 / 0.7, abs=0.003)
        assert seen.values.mean() == pytest.approx(share / 0.7, abs=0.005)
        assert seen.patients.mean() == pytest.approx(min(now / 3, 1), abs=0.003)


def test_an_event_driven_analysis_is_at_its_event():
    rng, course = (
        np.random.default_rng(0),
        CalendarCourse(lm.Schedule(events=30, looks=[0.5]), InterimData.nothing(50)),
    )
    for look, count in zip(course(rng.exponential(2, (4000, 50)), rng), (15, 30)):
        assert (look.seen.is_exact.sum(axis=1) == count).all() and look.is_held.all()
        assert look.time.mean() == pytest.approx((2 / (50 - np.arange(count))).sum(), rel=0.015)


def test_a_look_takes_an_even_share_of_each_arm_and_of_its_events():
    rng, sizes = np.random.default_rng(0), np.array([20, 40])
    course = SequentialCourse(
        lm.Schedule(looks=[15, 0.5]), InterimData.nothing(2), sizes, np.arange(2)
    )
    first, second, _ = (x.seen for x in course(1.0 * rng.binomial(sizes, 0.3, (20_000, 2)), rng))
    assert (first.patients == [5, 10]).all() and (second.patients == [10, 20]).all()
    steps = np.column_stack([first.values[:, 1], (second.values - first.values)[:, 1]])
    np.testing.assert_allclose(np.cov(steps.T), 10 * 0.3 * 0.7 * np.eye(2), atol=0.07)


def test_looks_for_success_and_futility_have_their_normal_probabilities():
    arm = np.arange(40) % 2
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a") + pm.Flat("b") * arm, 1, observed=np.zeros(40))
    trials = lm.simulate_trials(
        model,
        truth={"a": 1, "b": 0.5},
        success=lm.Success("b", above=0, probability=[0.99, 0.95]),
        futility=lm.Success("b", below=0, probability=0.4),
        schedule=lm.Schedule(looks=[0.5]),
        replicates=2000,
        **QUIET,
    )
    drift, (low, high, last) = 0.5 * np.sqrt([5, 10]), stats.norm.ppf([0.6, 0.99, 0.95])
    early, futile = stats.norm.sf(high - drift[0]), stats.norm.cdf(low - drift[0])
    both = stats.multivariate_normal(drift, [[1, 0.5**0.5], [0.5**0.5, 1]])
    summary = trials.summary().iloc[0]
    assert is_near(summary, "success", early + both.cdf([high, np.inf], lower_limit=[low, last]))
    assert is_near(summary, "early_success", early) and is_near(summary, "futility", futile)
    assert is_near(summary, "size", 40 - 20 * (early + futile))


def test_draws_from_the_prior_are_covered_and_new_effects_are_drawn():
    site = np.arange(24) % 3
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, 0.5, shape=3)
        pm.Poisson("y", pt.exp(pm.Normal("b", 1, 0.5) + effects[site]), observed=np.ones(24))
    truth = {"b": stats.norm(1, 0.5).ppf((np.arange(300) + 0.5) / 300)}
    options = {"success": lm.Success("b", above=0.5), "replicates": 300, **QUIET}
    trials = lm.simulate_trials(model, truth=truth, marginalize="effects", **options)
    summary = trials.summary().iloc[0]
    assert is_near(summary, "coverage", 0.95) and is_near(summary, "bias", 0)
    assert is_near(summary, "rmse", float((trials.replicates["sd"] ** 2).mean()) ** 0.5)
    assert trials.scenarios["meaning"].item() == "assurance"


def test_censored_patients_go_on_from_where_they_are():
    (time, event), rng = exponential_study(30), np.random.default_rng(0)
    time, event = np.minimum(time, 1.5), event & (time < 1.5)
    (model, fit), lost = exponential_fit(time, event, 4000), ~event & (np.arange(30) % 3 == 0)
    final = exponential_fit(np.ones(50), np.ones(50))[0]
    options = {"schedule": lm.Schedule(accrual=1, duration=2), "replicates": 2000, **QUIET}
    rule = lm.Success("rate", below=0.6, probability=0.8)
    found = lm.predictive_success(
        fit, model=model, final=final, success=rule, dropped=lost, **options
    )
    rates = rng.gamma(2 + event.sum(), 1 / (2 + time.sum()), (50_000, 1))
    limits = np.hstack(
        [np.full((50_000, (~event & ~lost).sum()), 2), rng.uniform(1, 2, (50_000, 20))]
    )
    further = rng.exponential(size=limits.shape) / rates
    events = event.sum() + (further < limits).sum(axis=1)
    exposure = time.sum() + np.minimum(further, limits).sum(axis=1)
    expected = (stats.gamma.cdf(0.6 * (2 + exposure), 2 + events) > 0.8).mean()
    assert 0.1 < expected < 0.9 and is_near(found, "success", expected)
    assert found["events"] == pytest.approx(events.mean(), rel=0.015) and found["size"] == 50


ARM, SITE = np.arange(12) % 2, np.arange(12) // 4


@pytest.mark.parametrize(
    ("predictor", "n_cells"),
    [
        (lambda b: b[0] + b[1] * ARM, 2),
        (lambda b: pt.exp(np.column_stack([ARM, SITE == 1, SITE == 2]) @ b), 6),
        (lambda b: (np.column_stack([ARM, ARM, 1 - ARM]) * b).sum(axis=1), 2),
        (lambda b: b[SITE] * pt.where(ARM, b[0], 1), 6),
        (lambda b: b[ARM] - b[ARM].mean(), 2),
        (lambda b: pt.stack([b[ARM], b[SITE]], axis=1)[:, 1:], 6),
        (lambda b: pt.concatenate([b[ARM[:6]], b[SITE[6:]]]), 12),
        (lambda b: pt.cumsum(b[ARM]), 12),
        (lambda b: b[ARM][::-1] + b[SITE], 12),
    ],
)
def test_rows_share_a_cell_only_where_the_model_cannot_tell_them_apart(predictor, n_cells):
    b = pt.vector(shape=(3,))
    short, cells = by_cell(predictor(b), 12)
    whole, short = Program([b], [predictor(b), short])(np.array([0.3, -1.1, 0.7]))
    assert len(short) == n_cells
    np.testing.assert_allclose(short[cells], whole)


def test_the_smallest_size_is_that_of_the_normal_formula():
    def build(n):
        with pm.Model() as model:
            pm.Normal("mean", pm.Flat("effect"), n**-0.5, observed=[0.0])
        return model

    truth, rule = {"null": {"effect": 0}, "hoped": {"effect": 0.4}}, lm.Success("effect", above=0)
    found = lm.sample_size(build, [60, 40, 80], truth=truth, success=rule, replicates=1000, **QUIET)
    power = stats.norm.cdf(0.4 * np.sqrt([40, 60, 80]) - 1.96)
    assert found.size == 60 and "60 is the smallest" in repr(found)
    assert (np.abs(found.table["power"] - power) < 3.5 * found.table["mcse_power"]).all()
    with pytest.raises(ValueError, match="no type I error to meet"):
        lm.sample_size(build, [40], truth={"effect": 0.4}, success=rule, replicates=9, **QUIET)


@pytest.mark.slow(compile=False)
def test_an_ordinal_trial_has_the_power_of_whiteheads_formula():
    arm, cuts = np.arange(300) % 2, np.array([-1.0, 0.0, 1.0])
    with pm.Model() as model:
        c = pm.Normal("c", cuts, 5, transform=pm.distributions.transforms.ordered)
        eta = pm.Normal("b", 0, 5) * (arm - 0.5)
        pm.OrderedLogistic("y", eta, c, observed=np.arange(300) % 4, compute_p=False)
    design = {"success": lm.Success("b", below=0), "schedule": lm.Schedule(looks=[0.5]), **QUIET}
    trials = lm.simulate_trials(model, truth={"c": cuts, "b": -0.5}, replicates=150, **design)
    shares = np.diff(stats.logistic.cdf(np.r_[-np.inf, cuts, np.inf]))
    power = stats.norm.cdf(0.5 * np.sqrt(150 * (1 - (shares**3).sum()) / 12) - 1.96)
    assert is_near(trials.summary().iloc[0], "early_success", power)
