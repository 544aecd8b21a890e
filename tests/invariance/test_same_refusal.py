"""Every entry that takes an outcome, times or covariates refuses the same bad values."""

import inspect

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_lmeasure as lm
from tests.helpers import exponential_fit, exponential_study
from tests.invariance.calls import public_calls

TIME, EVENT = exponential_study(12)
X = np.linspace(-1, 1, 12)
VISITS = {"subject": range(12), "time": np.zeros(12), "y": X}
MARKER = {"marker": "y", "visits": VISITS, "mean": [0.0, 0.0], "sd": [1.0, 1.0], "sigma": 1.0}


def dist(x=X):
    return pm.Exponential.dist(pm.math.exp(pm.Normal("b") * x))


OUTCOMES = {
    "TimeToEvent": lambda x=X, **y: lm.TimeToEvent("t", dist(x), **y),
    "PowerPrior": lambda x=X, **y: lm.PowerPrior("t", dist(x), a0=0.5, **y),
    "Response": lambda x=X, **y: lm.Response(dist(x), **y),
    "CoxPartialLikelihood": lambda x=X, **y: lm.CoxPartialLikelihood("t", pm.Normal("b") * x, **y),
    "JointModel": lambda x=X, **y: lm.JointModel("t", dist(x), subject=range(12), **MARKER, **y),
    "average_models": lambda x=X, **y: lm.average_models(
        y | {"x": x}, time="time", event="event", terms=["x"]
    ),
    "standard_models": lambda x=X, **y: lm.standard_models(
        y | {"x": x}, time="time", event="event", covariates=["x"], families="weibull"
    ),
    "hazards.event_cuts": lambda **y: lm.hazards.event_cuts(2, **y),
    "hazards.spline_knots": lambda **y: lm.hazards.spline_knots(5, **y),
    "hazards.dirichlet_survival": lambda **y: lm.hazards.dirichlet_survival(
        1, pm.Exponential.dist(1), 1, **y
    ),
}


def first_is(value, column):
    return [value, *column[1:].tolist()]


BAD_TIMES = {
    "NaN": (first_is(np.nan, TIME), "missing"),
    "None": (first_is(None, TIME), "missing"),
    "inf": (first_is(np.inf, TIME), "finite"),
    "a code for missing": (first_is(-99, TIME), "negative"),
    "text": (first_is("n/a", TIME), "strings"),
    "timedeltas": (pd.to_timedelta(TIME, "D"), "timedeltas"),
    "a table": (np.column_stack([TIME, TIME]), "one column|1-dimensional"),
    "nothing": ([], "empty|length"),
}
BAD_OUTCOMES = {
    **{name: ({"time": time}, cause) for name, (time, cause) in BAD_TIMES.items()},
    "1 and 2": ({"event": EVENT + 1}, "1/2 coding"),
    "words": ({"event": np.where(EVENT, "dead", "alive")}, "strings"),
    "an unknown event": ({"event": first_is(np.nan, EVENT)}, "missing"),
    "too few": ({"event": EVENT[1:]}, "length"),
    "sorted apart": (
        {"time": pd.Series(TIME), "event": pd.Series(EVENT).sort_values()},
        "different orders",
    ),
}


def taking(parameter):
    calls = {name: x for name, x in public_calls().items() if x is not lm.LMeasureWarning}
    return {name for name, x in calls.items() if parameter in inspect.signature(x).parameters}


@pytest.mark.parametrize("flaw", [None, *BAD_OUTCOMES])
@pytest.mark.parametrize("entry", OUTCOMES)
def test_an_outcome(entry, flaw):
    changes, cause = BAD_OUTCOMES.get(flaw, ({}, None))
    with pm.Model():
        if flaw is None or (entry == "standard_models" and flaw in ("timedeltas", "words")):
            assert OUTCOMES[entry](**{"time": TIME, "event": EVENT} | changes) is not None
            return
        with pytest.raises((ValueError, TypeError), match=cause):
            OUTCOMES[entry](**{"time": TIME, "event": EVENT} | changes)


@pytest.mark.parametrize("entry", [x for x in OUTCOMES if not x.startswith("hazards")])
def test_a_missing_covariate(entry):
    with pm.Model(), pytest.raises(ValueError, match=r"missing in .*1 row \(position 0\)"):
        OUTCOMES[entry](np.array(first_is(np.nan, X)), time=TIME, event=EVENT)


def test_a_missing_covariate_that_the_model_fills_in_is_taken():
    x = np.array(first_is(np.nan, X))
    with pm.Model() as model:
        OUTCOMES["TimeToEvent"](
            pm.math.where(np.isnan(x), pm.Normal("filled"), x), time=TIME, event=EVENT
        )
    assert np.isfinite(model.compile_logp()(model.initial_point()))


@pytest.fixture(scope="module")
def takers():
    """Calls that take times, by name and argument."""
    model, fit = exponential_fit(TIME, EVENT, 50)
    arms = {"treated": {"x": 1}, "control": {"x": 0}, "model": model}
    average = OUTCOMES["average_models"](time=TIME, event=EVENT)
    return {
        ("predict", "times"): lambda t: lm.predict(fit, "survival", model=model, times=t),
        ("predict", "given"): lambda t: lm.predict(fit, "survival", model=model, given=t),
        ("contrast", "times"): lambda t: lm.contrast(fit, "survival", times=t, **arms),
        ("contrast", "given"): lambda t: lm.contrast(fit, "survival", given=t, **arms),
        ("prediction_error", "times"): lambda t: lm.prediction_error(
            {0: fit}, models={0: model}, times=t
        ),
        ("hazards.dirichlet_survival", "times"): lambda t: lm.hazards.dirichlet_survival(
            t, pm.Exponential.dist(1), 1, time=TIME, event=EVENT
        ),
        ("reconstruct", "times"): lambda t: lm.reconstruct(
            t, np.linspace(1, 0.5, np.size(t)), at_risk_times=0, at_risk=10
        ),
        ("ModelAverage.survival", "times"): lambda t: average.survival({"x": [0.0]}, t),
    }


@pytest.mark.parametrize("flaw", BAD_TIMES)
def test_times(takers, flaw):
    times, cause = BAD_TIMES[flaw]
    for call in takers.values():
        with pytest.raises((ValueError, TypeError), match=f"{cause}|must be finite"):
            call(times)


def test_every_such_entry_is_tried(takers):
    assert taking("event") == set(OUTCOMES)
    assert {(x, key) for key in ("times", "given") for x in taking(key)} <= set(takers)
