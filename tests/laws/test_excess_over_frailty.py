"""A frailty on the excess hazard alone, against a sum over the frailty's values."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm
from tests.helpers import fit_from
from tests.laws.discovery import SLOW, makes

pytestmark = pytest.mark.filterwarnings("ignore:.*(draws|clusters|Pareto|extrapol)")
TABLE = lm.LifeTable([80], hazard=[0.15])
CLUSTER = np.array([0, 1, 0, 2, 0, 1, 0, 0, 3])
TIME = np.array([0.4, 1.2, 2.0, 3.0, 0.7, 0.2, 1.5, 2.5, 1.0])
EVENT = np.array([1, 1, 1, 0, 1, 0, 0, 1, 1], bool)
RATES = np.array([0.3, 0.8])
W = np.exp(np.linspace(-40, 8, 4001))
KINDS = {
    "gamma": (lm.GammaFrailty, 0.5, stats.gamma(2, scale=0.5)),
    "log-normal": (lm.LogNormalFrailty, 0.8, stats.lognorm(0.8)),
    "stable": (lm.StableFrailty, 0.5, stats.levy(scale=0.5)),
}


def model_of(kind, **outcome):
    with pm.Model() as model:
        net = KINDS[kind][0].dist(pm.Exponential.dist(pm.Flat("rate")), KINDS[kind][1], CLUSTER)
        dist = lm.ExcessHazard.dist(net, TABLE, age=85)
        lm.TimeToEvent("t", dist, **outcome or {"time": TIME, "event": EVENT})
    return model


def masses(kind, time=TIME, event=EVENT):
    """As (draw, cluster, frailty): the prior times the likelihood."""
    hazard = 0.15 + RATES[:, None, None] * W
    rows = event[:, None] * np.log(hazard) - time[:, None] * hazard
    logs = np.stack([rows[:, k == CLUSTER].sum(axis=1) for k in range(4)], axis=1)
    return np.exp(logs) * KINDS[kind][2].pdf(W) * W * np.log(W[1] / W[0])


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize("kind", KINDS)
@makes("SharedExcess")
def test_likelihood_frailties_and_predictions(kind):
    model, fit, joint = model_of(kind), fit_from(rate=RATES), masses(kind)
    logp, point = model.logp(sum=False)[-1], {model.value_vars[0]: RATES[1]}
    np.testing.assert_allclose(logp.eval(point), np.log(joint[1].sum(axis=1)), rtol=1e-7)
    below, above = (logp.eval({model.value_vars[0]: RATES[1] + h}).sum() for h in (-1e-5, 1e-5))
    assert model.dlogp().eval(point) == pytest.approx((above - below) / 2e-5, rel=1e-5)
    posterior = joint / joint.sum(axis=2, keepdims=True)
    found = lm.posterior_frailty(fit, model=model)
    np.testing.assert_allclose(found["mean"], (posterior @ W).mean(axis=0), rtol=1e-6)
    hazard = 0.15 + RATES[:, None, None] * W
    for name, given in ("survival", np.exp(-3 * hazard)), ("rmst", -np.expm1(-3 * hazard) / hazard):
        found = lm.predict(fit, name, model=model, times=3)[0, ..., 0]
        np.testing.assert_allclose(found, (posterior * given).sum(axis=2)[:, CLUSTER], rtol=1e-5)
    if kind != "stable":  # whose tail is too long for this sum
        prior = masses(kind, 0 * TIME, EVENT & False)[:, :1]
        mean, square = ((prior * k / hazard**k).sum(axis=2).mean() for k in (1, 2))
        found = lm.l_measure(fit, model=model, nu=0, transform="identity", horizon=None)
        assert found.value == pytest.approx(len(TIME) * (square - mean**2), rel=1e-5)


def test_delayed_entry_divides_by_the_chance_of_entering():
    model = model_of("gamma", time=TIME, event=EVENT, entry=TIME / 2)
    expected = masses("gamma").sum(axis=2) / masses("gamma", TIME / 2, EVENT & False).sum(axis=2)
    found = model.observedlogp.eval({model.value_vars[0]: RATES[0]})
    assert found == pytest.approx(np.log(expected[0]).sum(), rel=1e-7)


@SLOW
def test_draws_of_frailties_and_of_times():
    model, fit, joint = model_of("gamma"), fit_from(rate=RATES[:1].repeat(4000)), masses("gamma")[0]
    drawn = lm.posterior_frailty(fit, model=model)["frailty"][0, :, 0]
    cdf = (joint[0].cumsum() - joint[0] / 2) / joint[0].sum()
    assert stats.kstest(drawn, lambda w: np.interp(w, W, cdf)).pvalue > 1e-3
    times = pm.draw(pm.do(model, {"rate": RATES[0]})["t"], 2000, random_seed=0)
    first = times[:, CLUSTER == 1].min(axis=1)  # of two who share a frailty
    assert stats.kstest(first, lambda t: 1 - np.exp(-0.3 * t) / (1 + 0.3 * t) ** 2).pvalue > 1e-3
    latent = lm.residuals(fit, "latent", model=model)[0, :, 8]
    expected = joint[3] @ np.exp(-0.15 - RATES[0] * W) / joint[3].sum()
    assert abs(latent.mean() - expected) < 4 * stats.sem(latent)


def test_intervals_are_refused_with_a_way_out():
    with pytest.raises(ValueError, match="Sample the frailty"):
        model_of("gamma", left=TIME, right=TIME + 1)
