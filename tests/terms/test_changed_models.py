"""After pm.set_data or pm.do a model is the changed one in every part, or it refuses."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_lmeasure as lm
from pymc_lmeasure._compat import added_constant_data
from tests.helpers import fit_from

N = 12
TIME, LATER = np.linspace(0.2, 3, N), np.linspace(4, 0.5, N)
EVENT, OTHER_EVENT = np.arange(N) % 4 != 1, np.arange(N) % 3 != 1
PAIRS, TRIPLES, X = np.arange(N) // 2, np.arange(N) // 3, np.sin(np.arange(N))
SHARES = np.linspace(0, 1, N)


def dist():
    return pm.Weibull.dist(1.3, pm.LogNormal("scale"))


def events(own=None, **keywords):
    lm.TimeToEvent("t", dist() if own is None else own, **{"time": TIME, "event": EVENT} | keywords)


def history(family=pm.Exponential, **keywords):
    pm.Exponential("t", rate := pm.LogNormal("rate"), observed=TIME)
    outcome = {} if {"observed", "left"} & set(keywords) else {"time": TIME, "event": EVENT}
    lm.PowerPrior("old", family.dist(rate), **{"a0": 0.5} | outcome | keywords)


def start_stop(**keywords):
    events(**{"entry": 0 * TIME, "subject": np.arange(N)} | keywords)


def cox(**keywords):
    lm.CoxPartialLikelihood("t", pm.Normal("b") * X, **{"time": TIME, "event": EVENT} | keywords)


def joint(level=X, **keywords):
    options = {"time": TIME, "event": EVENT, "subject": np.arange(N), "marker": "level"}
    options["visits"] = {"subject": np.arange(N), "time": 0 * TIME, "level": level}
    lm.JointModel("t", dist(), **options | {"mean": [0.0], "sd": 1.0, "sigma": 0.5} | keywords)


def custom(breaks):
    def log_hazard(t, level):
        return level + (t > 1)

    events(lm.CustomHazard.dist(pm.Normal("level"), log_hazard=log_hazard, breaks=breaks))


def pairs(pattern):
    eta = pm.Normal("b") * pt.as_tensor([0.0, 1.0])
    observed = np.c_[EVENT, OTHER_EVENT].astype(int)
    lm.BivariateOrderedProbit("y", (eta, eta), ([0.0], [0.0]), 0.3, pattern, observed=observed)


def guess():
    return pm.Weibull.dist(1.5, 1.0)


# name: how the argument is used, its first value, its second, and whether it follows
ARGUMENTS = {
    "time": (lambda x: events(time=x), TIME, LATER, True),
    "event": (lambda x: events(event=x), EVENT, OTHER_EVENT, True),
    "entry": (lambda x: events(entry=x), TIME / 2, TIME / 3, True),
    "history observed": (lambda x: history(observed=x), TIME, LATER, True),
    "history counts": (lambda x: history(pm.Poisson, observed=x), PAIRS, TRIPLES, True),
    "history time": (lambda x: history(time=x), TIME, LATER, True),
    "history event": (lambda x: history(event=x), EVENT, OTHER_EVENT, True),
    "history entry": (lambda x: history(entry=x), TIME / 2, TIME / 3, True),
    "history right": (lambda x: history(left=TIME, right=x), 2 * TIME, 3 * TIME, True),
    "a0": (lambda x: history(a0=x), 0.2, 0.9, True),
    "a0 by row": (lambda x: history(a0=x), SHARES, SHARES[::-1], True),
    "weights": (lambda x: history(weights=x), SHARES, SHARES[::-1], True),
    "a0 above 1": (lambda x: history(a0=x), 0.2, 1.5, False),
    "negative weights": (lambda x: history(weights=x), SHARES, -SHARES, False),
    "history subject": (lambda x: history(entry=0 * TIME, subject=x), X, -X, False),
    "normalized history": (lambda x: history(a0=pm.Beta("a0", 1, 1), time=x), TIME, LATER, False),
    "start-stop time": (lambda x: start_stop(time=x), TIME, LATER, False),
    "start-stop event": (lambda x: start_stop(event=x), EVENT, OTHER_EVENT, False),
    "cluster": (lambda x: events(lm.GammaFrailty.dist(dist(), 0.5, x)), PAIRS, TRIPLES, False),
    "cuts": (
        lambda x: events(lm.PiecewiseExponential.dist(pm.LogNormal("h", shape=2), x)),
        [1.0],
        [1.0, 2.0],
        False,
    ),
    "m-spline knots": (
        lambda x: events(lm.MSplineHazard.dist(pm.LogNormal("w", shape=4), x)),
        [0.0, 3.0],
        [0.0, 4.0],
        False,
    ),
    "spline knots": (
        lambda x: events(lm.RoystonParmar.dist(pm.LogNormal("c", shape=2), x)),
        [0.1, 3.0],
        [0.1, 4.0],
        False,
    ),
    "breaks": (custom, [1.0], [2.0], False),
    "pattern": (pairs, PAIRS % 2, TRIPLES % 2, False),
    "prior cuts": (lambda x: lm.hazards.gamma_process("h", x, guess(), 2), [1.0], [2.0], False),
    "prior end": (lambda x: lm.hazards.beta_process("h", [1], guess(), 2, end=x), 2.0, 3.0, False),
    "cox time": (lambda x: cox(time=x), TIME, LATER, False),
    "cox strata": (lambda x: cox(strata=x), PAIRS % 2, TRIPLES % 2, False),
    "joint time": (lambda x: joint(time=x), TIME, LATER, False),
    "joint subject": (lambda x: joint(subject=x), np.arange(N), np.arange(N)[::-1], False),
    "joint visits": (joint, X, -X, False),
}


def logp(model):
    return model.compile_logp()({k: x + 0.3 for k, x in model.initial_point().items()})


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize("argument", ARGUMENTS)
def test_an_argument_follows_set_data_or_is_refused(argument):
    write, before, after, follows = ARGUMENTS[argument]

    def built(value, as_data=False):
        with pm.Model() as model:
            write(pm.Data("given", np.asarray(value)) if as_data else np.asarray(value)[()])
        return model

    try:
        model = built(before, as_data=True)
    except TypeError as refusal:
        assert "cannot be pm.Data" in str(refusal) and not follows
        return
    assert logp(model) == pytest.approx(logp(built(before)))
    pm.set_data({"given": np.asarray(after)}, model)
    if follows:
        assert logp(model) == pytest.approx(logp(built(after)))
    else:
        with pytest.raises(ValueError, match="pm.Data 'given' was changed|after pm.set_data"):
            logp(model)


def test_scoring_refuses_changed_cuts_and_predicts_for_clusters_given_as_data():
    with pm.Model():
        base = lm.PiecewiseExponential.dist(pm.LogNormal("h", shape=2), pm.Data("cuts", [1.0]))
        events(lm.GammaFrailty.dist(base, 0.5, pm.Data("litter", PAIRS)))
        fit = fit_from(h=np.ones((50, 2)))
        found = lm.predict(fit, "survival", times=2, data={"litter": [99]})
        np.testing.assert_allclose(found, (1 + 0.5 * 2) ** -2)
        pm.set_data({"cuts": [2.0]})
        with pytest.raises(ValueError, match="'cuts' was changed"):
            lm.l_measure(fit)


def test_a_response_and_the_record_of_a_history_follow_set_data():
    with pm.Model() as model:
        rate, time = pm.Gamma("rate", 2, 2), pm.Data("time", TIME)
        pm.Potential("likelihood", pm.math.log(rate) - rate * time)
        lm.PowerPrior("old", pm.Exponential.dist(rate), a0=1, observed=pm.Data("then", TIME))
        response = lm.Response(pm.Exponential.dist(rate), observed=time)
        pm.set_data({"time": LATER, "then": TIME[:5]})
        found = lm.cpo(fit_from(rate=np.full(50, 0.7)), response=response, method="harmonic")
    assert found.lpml == pytest.approx(stats.expon.logpdf(LATER, scale=1 / 0.7).sum())
    assert added_constant_data(model)["old_power_settings"][2] == 5


@pytest.fixture(scope="module")
def normalized():
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, pm.Data("sd", 2.0)), pm.Normal("b", 0, 20)
        pm.Normal("y", a + b * pm.Data("now", X[:6]), 1, observed=X[6:])
        mean = pm.Deterministic("mean", a + b * pm.Data("then", X))
        lm.PowerPrior("old", pm.Normal.dist(mean, 1), a0=pm.Beta("a0", 1, 1), observed=SHARES)
    rng = np.random.default_rng(0)
    return model, fit_from(a=rng.normal(size=400), b=rng.normal(size=400), a0=rng.random(400))


def with_data(**data):
    def change(model):
        pm.set_data(data, model := model.copy())
        return model

    return change


CHANGES = {
    "covariate": with_data(then=0 * X),
    "prior": with_data(sd=3.0),
    "do": lambda model: pm.do(model, {"b": 0.0}),
    "do to data": lambda model: pm.do(model, {"then": 0 * X}),
    "do to an expression": lambda model: pm.do(model, {"mean": X}),
    "observe": lambda model: pm.observe(model, {"b": 0.0}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_constant_that_no_longer_fits_is_never_used(normalized, change):
    model, fit = CHANGES[change](normalized[0]), normalized[1]
    for use in (lambda: logp(model), lambda: lm.marginal_likelihood(fit, model=model)):
        with pytest.raises(ValueError, match=r"C\(a0\) no longer fits"):
            use()


def test_a_constant_is_refused_after_one_random_expression_replaces_another(normalized):
    model, fit = normalized
    model = pm.do(model, {"mean": model["a"] + 2 * model["b"] * X})
    with pytest.raises(ValueError, match=r"C\(a0\) no longer fits"):
        lm.l_measure(fit, model=model)


def test_a_constant_that_still_fits_is_kept(normalized):
    model = with_data(now=X[:6] + 0)(normalized[0])
    assert logp(model) == pytest.approx(logp(normalized[0]))
    pm.set_data({"now": 2 * X[:6]}, model)
    assert np.isfinite(logp(pm.do(model, {"a0": 0.5})))
    with model:  # each step takes the other variables as data
        pm.CompoundStep([pm.Metropolis([model["a"]]), pm.Slice([model["b"]])]).step(
            model.initial_point()
        )
