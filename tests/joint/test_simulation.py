"""What is simulated is set against plain NumPy, and each refit against a model built anew."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from pymc_lmeasure.calibration.job import Replication
from pymc_lmeasure.data.visits import Subjects, Visits
from pymc_lmeasure.simulation.subjects import SubjectDraws, with_later_visits
from pymc_lmeasure.trials.roles import analysis_terms, trial_rows
from tests.joint.cohort import LAST, QUIET, TRUTH, fitted, joint, plain, simulate, time_at

VALUES = {name: np.array([x]) for name, x in TRUTH.items()}


def event_of(model):
    return trial_rows(analysis_terms(model, ()), ())[0]


def as_tables(subjects):
    people = pd.DataFrame({"time": subjects.ends, "event": subjects.causes >= 0})
    visits = subjects.visits
    return people, pd.DataFrame(
        {"subject": visits.subjects, "time": visits.time, "y": visits.value}
    )


def test_those_who_died_get_the_schedule_of_the_others():
    plan = with_later_visits(event_of(joint(*simulate(80))).follow_up.subjects)
    found = sorted(zip(plan.subjects.tolist(), plan.time.tolist()))
    assert found == [(i, t) for i in range(80) for t in range(6)]


def test_events_and_visits_are_those_of_the_model():
    drawn = SubjectDraws(event_of(joint(*simulate(80))))(VALUES, 100, np.random.default_rng(0))
    people, visits = simulate(8000, 1, dropout=1e-9)
    assert stats.ks_2samp(drawn.times.ravel().clip(max=LAST), people["time"]).pvalue > 0.001
    seen = [drawn.seen(i, x.clip(max=LAST), x < LAST) for i, x in enumerate(drawn.times)]
    assert all((x.visits.time <= x.ends[x.visits.subjects]).all() for x in seen)
    for t in 0, 4:  # survivors have lower values
        ours = np.concatenate([x.visits.value[x.visits.time == t] for x in seen])
        assert stats.ks_2samp(ours, visits.query("time == @t")["y"]).pvalue > 0.001


def test_a_survivor_goes_on_from_its_visits():
    """Against importance sampling of the effects."""
    visits = Visits(np.zeros(2, int), np.array([0.0, 1.0]), np.array([0.9, 1.3]), np.arange(2))
    known = Subjects(np.array([2.5, 1.0]), np.array([-1, 0]), visits)
    rng = np.random.default_rng(0)
    drawn = SubjectDraws(event_of(joint(*simulate(12))), known)(VALUES, 3000, rng)
    assert (drawn.times[:, 0] > 2.5).all() and (drawn.times[:, 1] == 1).all()
    level, slope = rng.normal([0, 0.1], [0.8, 0.25], (400_000, 2)).T
    times = time_at(level, slope, rng.exponential(size=len(level)))
    weights = (
        stats.norm.pdf(0.9, level, 0.4) * stats.norm.pdf(1.3, level + slope, 0.4) * (times > 2.5)
    )
    [later] = np.flatnonzero((drawn.plan.subjects == 0) & (drawn.plan.time == 3))
    for ours, theirs in (
        (drawn.times[:, 0] > 4, times > 4),
        (drawn.values[:, later], level + 3 * slope),
    ):
        assert abs(ours.mean() - np.average(theirs, weights=weights)) < 4 * stats.sem(ours)


@pytest.mark.many
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_lmeasure.LMeasureWarning")
@pytest.mark.parametrize(
    ("names", "other"),
    [("t", "plain"), ("y", "current_slope"), (["y", "t"], "current_slope")],
)
def test_a_replicate_scores_as_a_model_built_on_it(names, other, monkeypatch):
    made, original = {}, Replication.__call__

    def noting(job, batch):
        results = original(job, batch)
        [seen] = job.refitters[0].seen_in(job.replicates(batch)[:1])
        made[batch.job] = seen.subjects, results[0]
        return results

    monkeypatch.setattr(Replication, "__call__", noting)
    fits, models = ({k: fitted(k)[i] for k in ("current_value", other)} for i in (0, 1))
    fits = {name: x.copy() for name, x in fits.items()}
    lm.selection_rates(fits, models=models, replicates=4, var_names=names, **QUIET)
    first = simulate(80)[1].query("time == 0")["y"]
    for subjects, row in made.values():
        people, visits = as_tables(subjects)
        assert np.array_equal(visits.query("time == 0")["y"], first) == (names == "t")
        model = joint(people, visits)
        fit, options = lm.fit(model, random_seed=1), {"model": model, "var_names": names}
        wanted = lm.l_measure(fit, horizon=LAST, **options)
        assert row[0] == pytest.approx(wanted.value, rel=3e-3)
        on_log_scale = np.log(people["time"][people["event"]]).sum() * (names != "y")
        assert row[5] == pytest.approx(lm.cpo(fit, **options).lpml + on_log_scale, abs=0.25)


@pytest.mark.many
@pytest.mark.slow
@pytest.mark.parametrize("censoring", ["resample", "none", "impute"])
def test_calibration_finds_the_true_link(censoring):
    fits, models = ({k: fitted(k)[i] for k in ("current_value", "current_slope")} for i in (0, 1))
    options = {"replicates": 24, "var_names": "t", "censoring": censoring}
    fits = {name: x.copy() for name, x in fits.items()}
    found = lm.calibrate(fits, models=models, reference="current_value", **options, **QUIET)
    assert (found.replicates["difference"].sel(model="current_slope") > 0).mean() > 0.7


@pytest.mark.slow(compile=False)
def test_a_scored_marker_needs_joint_models():
    (fit, model), (people, visits) = fitted(), simulate(80)
    with plain(people, visits) as other:
        pm.Normal("y", pm.Normal("mean"), observed=visits["y"])
    fits = {"joint": fit.copy(), "apart": lm.fit(other, draws=200, random_seed=1)}
    with pytest.raises(ValueError, match="every model must be a JointModel"):
        lm.calibrate(
            fits, models={"joint": model, "apart": other}, var_names="y", reference="joint"
        )


@pytest.mark.slow
def test_a_trial_is_analysed_as_a_model_built_on_its_rows():
    model, rule = fitted()[1], lm.Success("alpha", above=0.6)
    schedule = lm.Schedule(accrual=3, duration=5, looks=[2], dropout=0.05)
    trials = lm.simulate_trials(
        model, truth=TRUTH, success=rule, schedule=schedule, replicates=6, **QUIET
    )
    for look in 0, 1:
        rows = trials.data(trials.summary().index[0], 1, look=look)
        people, visits = (rows.query("variable == @x") for x in "ty")
        people = people.set_index("subject").astype({"event": int})
        assert (len(people) < 80) == (look == 0)
        assert (visits["time"] <= people["time"][visits["subject"]].to_numpy()).all()
        draws = lm.fit(joint(people, visits.rename(columns={"value": "y"})), random_seed=1)
        found = trials.replicates["probability"].to_numpy()[0, 1, look, 0]
        assert found == pytest.approx(float((draws["posterior"]["alpha"] > 0.6).mean()), abs=0.04)


@pytest.mark.slow
def test_other_designs():
    model, data, rule = fitted()[1], simulate(80), lm.Success("alpha", above=0)
    common = {"success": rule, "replicates": 8, **QUIET}
    with pytest.raises(ValueError, match="times and visits of 't' end at 6"):
        lm.simulate_trials(model, truth=TRUTH, schedule=lm.Schedule(duration=8), **common)
    common["schedule"] = lm.Schedule(duration=6)
    with pytest.raises(ValueError, match="generate= must be a JointModel too"):
        lm.simulate_trials(
            model, truth={"log_rate": -2, "alpha": 1}, generate=plain(*data), **common
        )
    apart = lm.simulate_trials(plain(*data), truth=TRUTH, generate=model, **common)
    assert apart.summary()["events"].item() == pytest.approx(
        simulate(9999, 2, 1e-9)[0]["event"].mean() * 80, abs=6
    )
    people = data[0].assign(
        time=data[0]["time"].clip(upper=3), event=data[0].eval("event & time < 3")
    )
    interim = joint(people, data[1].query("time <= 3"))
    common["schedule"], draws = lm.Schedule(duration=3), lm.fit(interim, draws=200, random_seed=1)
    dropped = people.eval("time < 3 and not event")
    found = lm.predictive_success(draws, model=interim, final=model, dropped=dropped, **common)
    assert found["success"] == 1
    assert found["events"] == pytest.approx(data[0]["event"].sum(), abs=7)


@pytest.mark.slow
def test_patients_are_drawn_anew():
    people, visits = simulate(60)
    with pm.Model() as model:
        arm, age = pm.Data("arm", np.arange(60) % 2), pm.Data("age", np.linspace(-2, 2, 60))
        rate = 0.1 * pm.math.exp(pm.Normal("effect") * arm + pm.Normal("by_age") * age)
        rows = {"time": people["time"], "event": people["event"], "subject": people.index}
        marker = {"marker": "y", "visits": visits, "mean": [age], "sd": [0.1], "sigma": 0.1}
        lm.JointModel("t", pm.Exponential.dist(rate), **rows, **marker, current_value=0.3)
    design = {"success": lm.Success("effect", below=0), "schedule": lm.Schedule(duration=6)}
    truth = {"effect": -0.5, "by_age": 0.5}
    trials = lm.simulate_trials(model, truth=truth, resample=True, replicates=4, **design, **QUIET)
    rows = trials.data(trials.summary().index[0], 0)
    ages, first = rows.query("variable == 't'")["age"], rows.query("variable == 'y' and time == 0")
    assert ages.nunique() < 50
    np.testing.assert_allclose(first["value"], ages, atol=0.6)
