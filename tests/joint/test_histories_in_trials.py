"""An earlier study with visits, drawn anew in each trial."""

import numpy as np
import pymc as pm
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure._graph import by_pytensor
from pymc_lmeasure.trials.roles import analysis_terms
from tests.joint.cohort import QUIET, RATE, TRUTH, arguments, joint, simulate

DESIGN = {"success": lm.Success("alpha", above=0.6), "schedule": lm.Schedule(duration=6), **QUIET}
WEIGHTS = np.linspace(0, 1, 60)


def tables(rows, event, marker):
    people, visits = (rows[rows["variable"] == x] for x in (event, marker))
    people = people.set_index("subject").astype({"event": int})
    assert (visits["time"] <= people["time"][visits["subject"]].to_numpy()).all()
    return people, visits.rename(columns={"value": "y"})


def assert_analysed_as(trials, model):
    draws = lm.fit(model, random_seed=1)["posterior"]["alpha"]
    assert abs(trials.replicates["estimate"][0, 1] - draws.mean()) < 0.15 * draws.std()
    assert trials.replicates["sd"][0, 1] == pytest.approx(float(draws.std()), rel=0.15)


def test_its_rows_have_its_likelihood_in_a_copy():
    history = analysis_terms(joint(*simulate(9), history=(*simulate(60, 1), WEIGHTS)).copy(), ())
    graph, endpoint = history.graph, history["old"].endpoint
    both = [history["old"].log_likelihood, endpoint.observed_log_likelihood(summed=True)]
    own, read = by_pytensor([graph.inputs[x] for x in TRUTH], both)(*TRUTH.values())
    assert read == pytest.approx(own)


@pytest.mark.slow
def test_a_power_prior_is_drawn_with_its_visits():
    now, then = simulate(12), simulate(60, 1)
    model, truth = joint(*now, history=(*then, WEIGHTS)), TRUTH | {"alpha@old": 0.0}
    trials = lm.simulate_trials(model, truth=truth, replicates=20, **DESIGN)
    label = trials.summary().index[0]
    drawn = [tables(trials.data(label, i), "old", "y@old") for i in range(20)]
    # With no tie to the marker, its hazard is constant.
    events, exposure = (sum(x[column].sum() for x, _ in drawn) for column in ("event", "time"))
    assert abs(events - RATE * exposure) < 4 * np.sqrt(events)
    now = tables(trials.data(label, 1), "t", "y")
    assert_analysed_as(trials, joint(*now, history=(*drawn[1], WEIGHTS)))


def plain_trial(people, history, change=None):
    """Only the earlier study has visits."""
    with pm.Model() as model:
        rate, alpha = pm.math.exp(pm.Normal("log_rate", -2, 0.4)), pm.Normal("alpha", 0.7, 0.4)
        dist = pm.Exponential.dist(rate * pm.math.exp(alpha))
        lm.TimeToEvent("t", dist, time=people["time"], event=people["event"])
        rows = pm.Exponential.dist(rate), arguments(*history, 0.1, current_value=alpha)
        if change is None:
            lm.JointModel("old", rows[0], **rows[1])
        else:
            terms = change(lm.JointModel.log_likelihood(rows[0], **rows[1]))
            lm.PowerPrior("old", log_likelihood=terms, a0=0.5)
    return model


@pytest.mark.many
@pytest.mark.slow
def test_an_observed_history_is_drawn_with_its_visits():
    model = plain_trial(simulate(12)[0], simulate(60, 1))
    truth = {"log_rate": -2, "alpha": 0.9, "alpha@old": 0.0}
    trials = lm.simulate_trials(model, truth=truth, replicates=2, **DESIGN)
    rows = trials.data(trials.summary().index[0], 1)
    people = rows.query("variable == 't'").astype({"event": int})
    assert_analysed_as(trials, plain_trial(people, tables(rows, "old", "y")))


@pytest.mark.parametrize(
    ("change", "column", "message"),
    [(None, "alpha@y", "Write @old"), (lambda x: 2 * x, "alpha@old", "just as it was made")],
)
def test_what_cannot_be_drawn(change, column, message):
    model = plain_trial(simulate(12)[0], simulate(9, 1), change)
    with pytest.raises(ValueError, match=message):
        lm.simulate_trials(model, truth={"log_rate": -2, "alpha": 0.9, column: 0}, **DESIGN)
