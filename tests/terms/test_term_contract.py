"""Every kind of term, in every copy of its model, through every call. The references are exact."""

from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.model.transform import optimization
from scipy import special, stats

import pymc_lmeasure as lm
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import Term
from tests.helpers import quadrature_l
from tests.terms.kinds import EVENT, KINDS, PRIOR, SEEN, TIME

pytestmark = pytest.mark.filterwarnings("ignore::pymc_lmeasure.LMeasureWarning")
QUIET = {"progressbar": False}
COPIES = {
    "itself": lambda model: model,
    "copy": lambda model: model.copy(),
    "do": lambda model: pm.do(model, {"unused": 0.0}),
    "observe": lambda model: pm.observe(
        model, {x: model.rvs_to_values[x] for x in model.observed_RVs}
    ),
    "frozen data": optimization.freeze_dims_and_data,
    "frozen model": getattr(optimization, "freeze_model", optimization.freeze_dims_and_data),
    "pickle": lambda model: cloudpickle.loads(cloudpickle.dumps(model)),
}


def event_alone(model):
    return {"var_names": "t"} if "marker" in model.named_vars else {}


def rates(fit):
    return fit["posterior"]["rate"].to_numpy().ravel()


def l_measure(kind, model, fit):
    found = lm.l_measure(fit, model=model, horizon=5.0, **kind.options, **event_alone(model))
    assert found.value == pytest.approx(exact_l(tuple(rates(fit))), rel=2e-4)


@cache
def exact_l(rates):
    rate, right = np.array(rates), np.where(EVENT, TIME, np.inf)
    return quadrature_l(lambda t, _: rate * np.exp(-rate * t), TIME, right, g=np.log, horizon=5)


def cpo(kind, model, fit):
    found = lm.cpo(fit, model=model, **kind.options, **event_alone(model))
    shape, rate = kind.posterior
    exact = EVENT * np.log((shape - 1) / rate) + (shape - EVENT) * np.log1p(-TIME / rate)
    assert found.lpml == pytest.approx(exact.sum(), abs=0.3)


def predict(kind, model, fit):
    found = lm.predict(fit, "survival", model=model, times=2, average=True, **kind.options)
    np.testing.assert_allclose(found.to_numpy().ravel(), np.exp(-2 * rates(fit)), rtol=1e-4)


def residuals(kind, model, fit):
    options = {"var_names": "t"} if "cox" in model.named_vars else kind.options
    found = lm.residuals(fit, "cox_snell", model=model, **options)[0, 0]
    order = np.argsort(~EVENT, kind="stable") if "alive" in model.named_vars else slice(None)
    np.testing.assert_allclose(found, rates(fit)[0] * TIME[order], rtol=1e-4)


def prediction_error(kind, model, fit):
    found = lm.prediction_error({"m": fit}, models={"m": model}, times=1, **kind.options)
    shape, rate = kind.posterior  # nobody is censored before time 1
    survival = (1 + 1 / (rate - TIME)) ** -(shape - EVENT)
    assert found["brier"].item() == pytest.approx(np.mean(((TIME > 1) - survival) ** 2), abs=0.004)


def prequential(kind, model, fit):
    found = lm.prequential(fit, model=model, start=0, **QUIET, **kind.options)
    times = np.r_[0, np.sort(TIME[EVENT])]
    exposure = kind.prior[1] + np.minimum(TIME, times[:, None]).sum(axis=1)
    steps = (kind.prior[0] + np.arange(len(times) - 1)) * np.diff(np.log(exposure))
    np.testing.assert_allclose(found["expected"], steps.cumsum(), rtol=0.03)


def marginal_likelihood(kind, model, fit):
    found, expected = lm.marginal_likelihood(fit, model=model, **kind.options), kind.log_evidence
    if "cox" in model.named_vars:
        expected -= sum(np.log((t <= TIME).sum()) for t in TIME[EVENT])
    if "marker" in model.named_vars:
        expected += stats.norm.logpdf(np.cos(np.arange(40))).sum()
    assert found.log_value == pytest.approx(expected, abs=0.1)


def power_curve(kind, model, fit):
    if "old" not in model.named_vars:
        with pytest.raises(ValueError, match="no power prior"):
            lm.power_curve(fit, model=model)
        return
    curve = lm.power_curve(fit, model=model, a0=[0, 1], parameters="rate")
    shape, rate = (PRIOR + SEEN + np.outer([0, 2], kind.borrowed)).T
    np.testing.assert_allclose(curve["mean"].squeeze(), shape / rate, rtol=0.01)


def calibrate(kind, model, fit):
    options = {"replicates": 40, "censoring": "none", **QUIET, **kind.options}
    options |= {"horizon": 1e4} if (has_marker := "marker" in model.named_vars) else {}
    found = lm.calibrate({"m": fit}, models={"m": model}, **options).replicates["l"].squeeze()
    # The log of an exponential has the variance pi^2 / 6, to which the posterior adds its own.
    expected = 40 * (1.5 * np.pi**2 / 6 + special.polygamma(1, kind.prior[0] + 40) / 2)
    expected += 40 * 1.5 * has_marker  # which is standard normal
    assert float(found.mean()) == pytest.approx(expected, abs=4 * float(found.std()) / 40**0.5)


def simulate_trials(kind, model, fit):
    rule, options = lm.Success("rate", above=0.5), {"replicates": 30, **QUIET, **kind.options}
    schedule = lm.Schedule(follow_up=1e-9)  # nothing is seen, so the posterior is the prior
    found = lm.simulate_trials(model, truth={"rate": 1}, success=rule, schedule=schedule, **options)
    shape, rate = kind.prior
    assert float(found.replicates["estimate"].mean()) == pytest.approx(shape / rate, rel=0.02)


CALLS = [l_measure, cpo, predict, residuals, prediction_error, prequential, marginal_likelihood]
CALLS += [power_curve, calibrate, simulate_trials]


def check(name, copy, calls):
    kind = KINDS[name]
    fit = kind.fit(model := kind.model())
    model = COPIES[copy](model)
    for call in calls:
        if call.__name__ in kind.refusals:
            with pytest.raises(ValueError, match=kind.refusals[call.__name__]):
                call(kind, model, fit)
        else:
            call(kind, model, fit)


def kinds_of(base):
    return {base}.union(*map(kinds_of, base.__subclasses__()))


def test_every_kind_of_term_has_a_model_here():
    found = {type(x) for kind in KINDS.values() for x in Terms(ModelGraph(kind.model())).all}
    assert found == kinds_of(Term)


@pytest.mark.parametrize(("number", "name"), list(enumerate(KINDS)))
def test_each_kind_in_one_copy(number, name):
    check(name, list(COPIES)[1 + number % 6], [CALLS[(number + i) % 10] for i in (0, 5)])


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_in_every_call(name):
    check(name, "itself", CALLS)
    check(name, "copy", CALLS)


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize("copy", list(COPIES)[2:])
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_in_every_copy(name, copy):
    check(name, copy, [residuals, marginal_likelihood, simulate_trials])


def test_joint_models_have_probabilities():
    kind = next(x for x in KINDS.values() if "marker" in x.model().named_vars)
    fit = kind.fit(model := kind.model())
    fits, models = dict.fromkeys("ab", fit), {"a": model, "b": model.copy()}
    found = lm.model_probabilities(fits, models=models, prior={"a": 0.25, "b": 0.75})
    np.testing.assert_allclose(found["probability"][["a", "b"]], [0.25, 0.75], atol=0.03)
