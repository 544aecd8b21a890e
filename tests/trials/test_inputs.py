"""The forms that a scenario may take, and what is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_lmeasure as lm
from tests.helpers import fit_from

TRUTH = {"rate": 0.5, "b": [-0.5, 0.2]}


@pytest.fixture(scope="module")
def model():
    x = np.column_stack([np.arange(20) % 2, np.arange(20) // 10])
    with pm.Model(coords={"term": ["arm", "old"]}) as model:
        rate, b = pm.Gamma("rate", 2, 2), pm.Normal("b", dims="term")
        pm.Deterministic("ratio", pm.math.exp(b[0]))
        dist = pm.Exponential.dist(rate * pm.math.exp(x @ b))
        lm.TimeToEvent("t", dist, time=np.ones(20), event=np.ones(20))
        lm.PowerPrior("earlier", pm.Exponential.dist(rate), a0=0.5, observed=np.full(30, 2.0))
    return model


def simulate(model, **options):
    usual = {"truth": TRUTH, "success": lm.Success("ratio", below=1), "replicates": 8}
    return lm.simulate_trials(model, **usual | options, cores=1, progressbar=False)


def test_every_form_of_a_scenario_gives_the_same_trials(model):
    by_term = xr.DataArray([[0.2, -0.5]], {"term": ["old", "arm"]}, ["draw", "term"])
    forms = {
        "vector": TRUTH,
        "elements": {"b[arm]": -0.5, "b[1]": 0.2, "rate": 0.5},
        "dataset": xr.Dataset({"b": by_term, "rate": 0.5}),
        "fit": fit_from(rate=[0.5] * 4, b=[TRUTH["b"]] * 4, unrelated=[1] * 4),
    }
    found = simulate(model, truth=forms).replicates["estimate"]
    np.testing.assert_allclose(found, found[[0] * 4], rtol=1e-6)
    assert found["scenario"].to_numpy().tolist() == list(forms)
    assert model["earlier_power_a0"].get_value() == 0.5


def test_a_deterministic_can_stand_for_its_parents():
    with pm.Model() as model:
        p = pm.Deterministic("p", pm.math.sigmoid(pm.Normal("mu") + pm.Normal("z", 0, 2)))
        pm.Binomial("y", pm.Data("n", 10), p, observed=0)
    truth, rule = pd.DataFrame({"p": 0.3, "n": [4000]}), lm.Success("p", above=0.2)
    found = simulate(model, truth=truth, success=rule).summary().iloc[0]
    assert found["size"] == 4000 and found["rmse"] < 0.02
    with pytest.raises(ValueError, match="give no distribution"):
        simulate(model, truth={"p": 1.2}, success=rule)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"rate": 0.5}}, "omits 'b'"),
        ({"truth": {"rate": 0.5, "b[arm]": 0}}, r"omits the element \[1\]"),
        ({"truth": TRUTH | {"rates": 1}}, "did you mean 'rate'"),
        ({"truth": TRUTH | {"rate": -1}}, "outside the support"),
        ({"truth": TRUTH | {"rate": np.nan}}, "missing or infinite"),
        ({"truth": TRUTH | {"b": [1, 2, 3]}}, r"has shape \(2,\)"),
        ({"truth": TRUTH | {"ratio": 2}}, "Give only one"),
        ({"truth": TRUTH | {"a0": 2}}, "a0 must be from 0"),
        ({"truth": TRUTH | {"rate@later": 2}}, "the studies are"),
        ({"truth": TRUTH | {"b@earlier": 2}}, "would change nothing"),
        ({"success": lm.Success("b", below=0)}, r"such as 'b\[old\]'"),
        ({"success": lm.Success("hr", below=0)}, "the variables are"),
        ({"success": lm.Success("rate", below=1, probability=[0.9, 0.9])}, "for 1 analyses"),
        ({"futility": lm.Success("ratio", above=1)}, "needs an interim look"),
        (
            {
                "futility": lm.Success("ratio", below=1),
                "schedule": lm.Schedule(events=9, looks=[4]),
            },
            "on the side of success",
        ),
        ({"schedule": lm.Schedule(events=21)}, "only 20 patients"),
        ({"schedule": lm.Schedule(looks=[10])}, "give events= or duration="),
        ({"schedule": lm.Schedule(events=19, duration=0.1, looks=[15])}, "never reached"),
    ],
)
def test_bad_designs(model, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(model, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lm.Schedule(events=100, looks=[50, 120]), "not all reached"),
        (lambda: lm.Schedule(duration=2, looks=[2]), "not all reached"),
        (lambda: lm.Schedule(dropout=-1), "not negative"),
        (lambda: lm.Success("b"), "above= or below="),
        (lambda: lm.Success("b", above=0, probability=97.5), "between 0 and 1"),
    ],
)
def test_bad_rules_and_schedules(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_events_that_do_not_come_are_reported(model):
    with pytest.warns(lm.LMeasureWarning, match="follow-up ran out before event 18"):
        simulate(model, schedule=lm.Schedule(events=18, dropout=0.5))


def test_the_cured_need_an_end_and_a_count_no_calendar():
    with pm.Model() as cure:
        dist = lm.MixtureCure.dist(pm.Exponential.dist(1.0), pm.Beta("p", 2, 2))
        lm.TimeToEvent("t", dist, time=np.ones(9), event=np.arange(9) % 2)
    with pm.Model() as count:
        pm.Poisson("y", pm.Beta("p", 2, 2), observed=np.ones(9))
    options = {"truth": {"p": 0.5}, "success": lm.Success("p", above=0.2)}
    with pytest.raises(ValueError, match="would never end"):
        simulate(cure, **options)
    with pytest.raises(ValueError, match="no event time"):
        simulate(count, **options, schedule=lm.Schedule(duration=1))


def test_a_look_at_arms_totals_warns_that_it_sees_only_some_arms():
    with pm.Model() as totals:
        pm.Poisson("y", 100 * pm.Beta("p", 2, 2) ** np.arange(2), observed=[0, 0])
    options = {"truth": {"p": 0.5}, "success": lm.Success("p", below=0.9)}
    with pytest.warns(lm.LMeasureWarning, match="one patient, and there are only 2"):
        simulate(totals, **options, schedule=lm.Schedule(looks=[0.5]))


def test_a_misread_likelihood_is_refused(model, monkeypatch):
    monkeypatch.setattr(
        "pymc_lmeasure.trials.likelihoods.by_cell", lambda x, n: (x[:1], np.zeros(n, int))
    )
    with pytest.raises(ValueError, match="differs from the model's own logp"):
        simulate(model)


def test_effects_that_the_interim_data_inform_are_not_drawn_anew():
    with pm.Model() as model:
        centres = pm.Normal("centres", pm.Normal("mean"), 1, shape=3)
        pm.Binomial("y", 10, logit_p=centres, observed=[2, 5, 9])
    options = {"model": model, "success": lm.Success("mean", above=0), "marginalize": "centres"}
    with pytest.raises(ValueError, match="interim data inform 'centres'"):
        lm.predictive_success({"mean": 0.0}, **options)
