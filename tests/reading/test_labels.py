"""Whatever has labels is matched by them, or refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_lmeasure as lm
from pymc_lmeasure._compat import get_group, make_fit
from tests import joint_study
from tests.helpers import exponential_study, fit_from, predicted, still_fit

TIME, EVENT = exponential_study(24)
X = np.random.default_rng(1).normal(size=(24, 2))
ROWS = pd.DataFrame(
    {"time": TIME, "event": EVENT, "centre": np.arange(24) // 3}, [f"p{i}" for i in range(24)]
)
BETA, QUIET = np.array([0.8, -0.2]), {"progressbar": False, "replicates": 8}


def regression(rows=ROWS, labels=("stage", "age")):
    with pm.Model(coords={"covariate": labels}) as model:
        rate = pm.math.exp(pm.Data("x", X) @ pm.Normal("beta", dims="covariate"))
        lm.TimeToEvent("t", pm.Exponential.dist(rate), time=rows["time"], event=rows["event"])
    return model


def reversed_fit(labels=("stage", "age")):
    return still_fit(
        beta=BETA[::-1], dims={"beta": ["covariate"]}, coords={"covariate": labels[::-1]}
    )


def test_a_posterior_is_read_by_its_labels():
    expected = np.exp(-np.exp(X @ BETA))
    np.testing.assert_allclose(
        predicted(reversed_fit(["stage", "age"]), regression(), times=1), expected
    )
    unnamed = get_group(still_fit(beta=BETA), "posterior").isel(beta_dim_0=[1, 0])
    np.testing.assert_allclose(
        predicted(make_fit(posterior=unnamed), regression(), times=1), expected
    )
    with pytest.raises(ValueError, match="along 'covariate'.*'age'.*different places"):
        predicted(reversed_fit(["sex", "age"]), regression(), times=1)


@pytest.mark.parametrize("form", ["dates", "Series"])
def test_true_values_are_read_by_their_labels(form):
    labels = (
        pd.date_range("2021-03-01", periods=2).as_unit("ns")
        if form == "dates"
        else ["stage", "age"]
    )
    own = pd.Series(BETA, labels)[::-1]
    truth = reversed_fit(labels) if form == "dates" else {"beta": own}
    rule = lm.Success("beta[0]", above=0)
    trials = lm.simulate_trials(regression(labels=labels), truth=truth, success=rule, **QUIET)
    np.testing.assert_allclose(trials.replicates["true"], BETA[0])


@pytest.mark.parametrize("wrap", [lambda x: x, xr.DataArray])
def test_times_survived_go_to_the_subjects_that_they_name(wrap):
    fit, model = still_fit(beta=BETA), regression()
    given = pd.Series(np.linspace(2, 0, 24), ROWS.index)
    expected = np.exp(-np.exp(X @ BETA) * (3 - given.to_numpy()))
    shuffled = wrap(given.sample(frac=1, random_state=0))
    np.testing.assert_allclose(predicted(fit, model, times=3, given=shuffled), expected)
    data = {"x": pd.DataFrame(X, ROWS.index)}
    np.testing.assert_allclose(predicted(fit, model, times=3, given=shuffled, data=data), expected)


def test_an_index_that_may_have_been_reset_is_refused_and_no_index_goes_by_position():
    rows, fit = (
        ROWS.reset_index(drop=True),
        fit_from(beta=BETA + X[:1] * np.linspace(-0.1, 0.1, 200)[:, None]),
    )
    groups = rows["centre"].sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="groups and the rows have the same index in different"):
        lm.cpo(fit, model=regression(rows), groups=groups)
    plain = regression({"time": TIME, "event": EVENT})
    both = (
        lm.cpo(fit, model=plain, groups=x, method="harmonic").lpml
        for x in (groups, groups.to_numpy())
    )
    assert next(both) == next(both)


@pytest.mark.parametrize("column", ["event", "cluster", "dims", "log_hazard_ratio", "shifted"])
def test_columns_of_one_outcome_in_different_orders_are_refused(column):
    other, outcome = ROWS[::-1], {"time": ROWS["time"], "event": ROWS["event"]}
    with (
        pm.Model(coords={"patient": other.index}),
        pytest.raises(ValueError, match="different (orders|places)"),
    ):
        dist = pm.Exponential.dist(pm.Gamma("rate", 1, 1))
        if column == "log_hazard_ratio":
            lm.CoxPartialLikelihood("t", other["centre"], **outcome)
        changes = {
            "event": {"event": xr.DataArray(other["event"])},
            "dims": {"dims": "patient"},
            "shifted": {"time": ROWS["time"][1:], "event": ROWS["event"][:-1]},
        }
        dist = lm.GammaFrailty.dist(dist, 0.5, other["centre"]) if column == "cluster" else dist
        lm.TimeToEvent("t", dist, **outcome | changes.get(column, {}))


@pytest.mark.parametrize("table", [pd.DataFrame, dict])
def test_a_joint_model_s_new_subjects_get_the_visits_with_their_label(table):
    fit, model = still_fit(4, b=joint_study.POINT), joint_study.shared_model()
    visits = {"subject": [0, 0, 1], "time": [0, 1, 0], "y": [-0.3, 0.1, 1.5]}
    options = {"visits": visits, "times": 3}
    found = predicted(fit, model, data=table({"subject": [1, 0], "x": [1.0, 0.0]}), **options)
    apart = predicted(fit, model, data=pd.DataFrame({"x": [0.0, 1.0]}), **options)
    np.testing.assert_allclose(found, apart[::-1])
    assert abs(apart[0] - apart[1]) > 0.05
