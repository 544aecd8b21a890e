import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure._graph import by_pytensor
from tests.helpers import fit_from
from tests.joint.cohort import QUIET, TRUTH, arguments, fitted, joint, simulate


def log_density(model, point=TRUTH):
    values = [model.rvs_to_values[model[name]] for name in point]
    return by_pytensor(values, [model.logp()])(*point.values())[0]


def test_a_whole_history_is_more_subjects():
    now, then = simulate(20), simulate(15, 1)
    people = pd.concat([now[0], then[0]], ignore_index=True)
    visits = pd.concat([now[1], then[1].assign(subject=then[1]["subject"] + 20)])
    none, both = log_density(joint(*now)), log_density(joint(people, visits))
    assert log_density(joint(*now, history=(*then, 0.3))) == pytest.approx(0.7 * none + 0.3 * both)


def test_a_history_whose_integrals_are_coarse_is_named():
    people, visits = simulate(40)
    with pm.Model() as model:
        baseline = pm.Exponential.dist(pm.LogNormal("rate"))
        lm.TimeToEvent("t", baseline, time=people["time"], event=people["event"])
        wild = arguments(people, visits[:1], 0.0, current_value=12.0) | {"sd": [2.0, 2.0]}
        lm.PowerPrior("old", log_likelihood=lm.JointModel.log_likelihood(baseline, **wild), a0=0.1)
    with pytest.warns(lm.LMeasureWarning, match="integrals of the history 'old' are off"):
        lm.predict(fit_from(rate=np.linspace(0.1, 0.2, 50)), "survival", model=model, times=1)


@pytest.mark.many
@pytest.mark.slow
@pytest.mark.parametrize("names", ["t", "y", ["y", "t"]])
def test_a_power_curve_is_the_fits_along_it(names):
    models = [joint(*simulate(50), history=(*simulate(60, 1), a0)) for a0 in (0.5, 0.1)]
    fits = [lm.fit(x, random_seed=1) for x in models]
    curve = lm.power_curve(fits[0], model=models[0], a0=[0.1, 0.5], var_names=names).sel(a0=0.1)
    options = {"model": models[1], "var_names": names}
    wanted = lm.l_measure(fits[1], **options)
    assert abs(curve["l"] - wanted.value) < 4 * np.hypot(curve["l_mcse"], wanted.mcse)
    assert curve["lpml"] == pytest.approx(lm.cpo(fits[1], **options).lpml, abs=0.2)


@pytest.mark.slow
def test_a_forecast_knows_only_the_earlier_visits():
    (fit, model), (people, visits) = fitted(), simulate(80)
    check = lm.prequential(fit, model=model, **QUIET)
    assert check["p_value"] > 0.01
    steps = np.diff(check["expected"])
    now, then = check["time"].to_numpy()[steps.argmax() :][:2]
    seen = people.assign(
        time=people["time"].clip(upper=now), event=people.eval("event & time <= @now")
    )
    known = visits.query("time <= @now")
    draws = lm.fit(joint(seen, known), draws=100, random_seed=1)["posterior"]
    longer = seen.assign(time=people["time"].clip(upper=then))
    functions = [
        by_pytensor(x.value_vars, [x.logp()]) for x in (joint(longer, known), joint(seen, known))
    ]
    points = np.column_stack([np.ravel(draws[x.name]) for x in model.value_vars])
    gains = np.array([functions[0](*x)[0] - functions[1](*x)[0] for x in points])
    assert steps.max() == pytest.approx(-np.log(np.exp(gains).mean()), rel=0.04)
