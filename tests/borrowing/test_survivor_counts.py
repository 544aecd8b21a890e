import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_lmeasure as lm
from pymc_lmeasure._graph.program import Program
from pymc_lmeasure.reading.model_graph import ModelGraph
from tests.helpers import fit_from

CONTROLS = lm.datasets.load("colon_deaths").query("rx == 'Obs'")
ROWS = {"time": CONTROLS["time"] / 365.25, "event": CONTROLS["status"]}
COUNTS = {"start": [10, 15], "stop": [15, 20], "at_risk": [100, 60], "survivors": [70, 36]}


def test_the_maximum_likelihood_with_counts():
    with pm.Model() as model:
        dist = pm.Weibull.dist(pm.Flat("shape"), pm.Flat("scale"))
        lm.TimeToEvent("t", dist, **ROWS)
        lm.SurvivorCounts("registry", dist, **COUNTS)
    graph = ModelGraph(model)
    logp = Program(list(graph.value_inputs.values()), graph.with_values([model.logp()]))
    best = optimize.minimize(lambda x: -logp(*x)[0], [1.0, 8.0], jac="3-point")
    np.testing.assert_allclose(best.x, [0.95783, 9.13751], atol=1e-4)
    binomial = np.log(special.comb(COUNTS["at_risk"], COUNTS["survivors"])).sum()
    assert binomial - best.fun == pytest.approx(-530.2388, abs=1e-4)
    fit = fit_from(shape=best.x[[0, 0]], scale=best.x[[1, 1]])
    found = lm.predict(fit, "rmst", model=model, times=30, average=True)
    assert float(found.mean()) == pytest.approx(8.8682, abs=1e-4)


def exponential(a0=1, ratios=1.0, **counts):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 15)
        lm.TimeToEvent("t", pm.Exponential.dist(rate), **ROWS)
        lm.SurvivorCounts("registry", pm.Exponential.dist(rate * ratios), a0=a0, **COUNTS | counts)
    return model


def test_each_count_can_have_its_own_distribution():
    ratios, counts = np.array([0.5, 2.0]), {"start": [0, 15], "survivors": [100, 0]}
    fit = lm.fit(exponential(0.5, ratios, **counts), draws=40).posterior
    alive = np.exp(-fit["rate"].to_numpy()[..., None] * ratios * [15, 5])
    expected = stats.binom([100, 60], alive).logpmf([100, 0]).sum(axis=-1)
    np.testing.assert_allclose(fit["registry_power_loglik"], expected)


@pytest.mark.filterwarnings("ignore:.*(conflict|extrapolation)")
def test_it_is_history():
    model, rates = exponential(0.5), np.linspace(0.05, 0.2, 2001)
    fit = lm.fit(model)
    assert lm.l_measure(fit, model=model).pointwise.size == len(CONTROLS)
    current = stats.gamma(2 + ROWS["event"].sum(), scale=1 / (15 + ROWS["time"].sum()))
    counts = stats.binom([100, 60], np.exp(-5 * rates[:, None])).logpmf([70, 36]).sum(axis=1)
    curve = lm.power_curve(fit, model=model, a0=[0, 0.5, 1], parameters="rate")
    expected = [special.softmax(current.logpdf(rates) + x * counts) @ rates for x in (0, 0.5, 1)]
    np.testing.assert_allclose(curve["mean"].squeeze(), expected, atol=6e-4)
    assert lm.power_conflict(fit, model=model) is not None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survivors": [0.7, 0.6]}, "looks like a share"),
        ({"survivors": [101, 3]}, "from 0 to at_risk"),
        ({"stop": [5, 20]}, r"stop must come after.*position 0"),
        ({"at_risk": [100, 60, 9]}, "length"),
        ({"at_risk": [100, np.nan]}, "missing"),
        ({"ratios": np.ones(315)}, "not the trial's rows"),
        ({"a0": [1, 0.5]}, "one number"),
        ({"a0": 2}, "a0 must be from 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=f"SurvivorCounts 'registry': .*{message}"):
        exponential(**options)
