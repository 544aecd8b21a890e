"""Propensity weights, and the robust prior that they lead to."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special

import pymc_lmeasure as lm
from benchmarks.fits import trial_data

RNG = np.random.default_rng(0)
NOW = pd.DataFrame({"age": RNG.normal(60, 8, 120), "stage": RNG.choice(["I", "II", "III"], 120)})
THEN = pd.DataFrame(
    {
        "age": RNG.normal(63, 8, 200),
        "stage": RNG.choice(["I", "II", "III"], 200, p=[0.4, 0.3, 0.3]),
    },
    [f"p{i}" for i in range(200)],
).assign(time=RNG.exponential(size=200), event=1)
NAMES = ["age", "stage"]


def test_the_weights_are_the_odds_of_a_logistic_regression():
    x = pd.get_dummies(pd.concat([NOW, THEN])[NAMES]).to_numpy(float) / [60, 1, 1, 1]
    signs = np.repeat([1, -1], [120, 200])
    b = optimize.minimize(
        lambda b: -special.log_expit(signs * (x @ b)).sum(), np.zeros(4), tol=1e-9
    ).x
    found = lm.propensity_weights(NOW, THEN, NAMES)
    np.testing.assert_allclose(found.weights, np.exp(x[120:] @ b), rtol=1e-4)
    assert found.weights.index.equals(THEN.index)
    assert found.balance.index.tolist() == ["age", "stage[I]", "stage[II]", "stage[III]"]
    assert [x.get_xlabel()[:12] for x in lm.plot_balance(found)] == ["standardized", "propensity s"]


def test_a_power_prior_takes_them_by_label():
    found, rows = lm.propensity_weights(NOW, THEN, NAMES), THEN[::-1][:150]
    with pm.Model() as model:
        dist = pm.Exponential.dist(pm.HalfFlat("rate"))
        lm.PowerPrior("old", dist, a0=0.5, weights=found, time=rows["time"], event=rows["event"])
    expected = 0.5 * (found.weights * (np.log(2) - 2 * rows["time"])).sum()
    assert model.compile_logp(jacobian=False)({"rate_log__": np.log(2)}) == pytest.approx(expected)


def test_a_level_that_one_study_has():
    with pytest.warns(lm.LMeasureWarning, match="only the external study has 'III' in 'stage'"):
        found = lm.propensity_weights(now := NOW[NOW["stage"] != "III"], THEN, NAMES)
    without = lm.propensity_weights(now, THEN[THEN["stage"] != "III"], NAMES).weights
    np.testing.assert_allclose(found.weights, without.reindex(THEN.index, fill_value=0), atol=1e-8)
    with pytest.warns(lm.LMeasureWarning) as caught:
        lm.propensity_weights(NOW, THEN[THEN["stage"] != "III"], NAMES)
    assert "only the current study has 'III'" in str(caught[0].message)


@pytest.mark.parametrize(
    ("external", "message"),
    [
        (THEN.assign(age=THEN["age"] + 100), "'age' separates"),
        (THEN.assign(stage=THEN["stage"].str.len()), "Code it alike"),
        (
            THEN.assign(age=THEN["age"].mask(THEN["age"] > 80)),
            "'external': values are missing in 'age'",
        ),
        (THEN.drop(columns="age"), "no column 'age'"),
    ],
)
def test_what_has_no_weights(external, message):
    with pytest.raises(ValueError, match=message):
        lm.propensity_weights(NOW, external, NAMES)


def test_poor_overlap_is_named():
    with pytest.warns(lm.LMeasureWarning) as caught:
        lm.propensity_weights(NOW, THEN.assign(age=THEN["age"] + 24), NAMES)
    assert "overlap poorly" in str(caught[0].message)


@pytest.mark.slow(compile=False)
@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_beastts_example():
    trial, external = (trial_data(f"beastt_{x}") for x in ("trial", "external"))
    controls = trial[trial["trt"] == 0]
    found = lm.propensity_weights(controls, external, [f"cov{i}" for i in range(1, 5)])
    figures = found.weights.sum(), found.effective_size, found.weights.max()
    np.testing.assert_allclose(figures, [80.63896, 121.1351, 1.33566], atol=1e-4)
    expected = [[-0.3395, 0.0450, -0.1595, 0.3084], [0.0461, 0.0204, 0.0008, -0.0086]]
    np.testing.assert_allclose(found.balance.T, expected, atol=6e-5)
    cov = [[0.016250, 0.003330], [0.003330, 0.011869]]
    prior = lm.MixturePrior.multivariate_normal(mu=[0.29428, -2.56571], cov=cov)
    with pm.Model() as model:
        logs = prior.robust(0.5, size=94).create_variable("control")
        alpha, rate = pm.math.exp(logs[0]), pm.math.exp(logs[1])
        pm.Deterministic("alive", pm.math.exp(-((12 * rate) ** alpha)))
        lm.TimeToEvent(
            "y", pm.Weibull.dist(alpha, 1 / rate), time=controls["y"], event=controls["event"]
        )
    fit = lm.fit(model)
    curve = lm.power_curve(fit, model=model, a0=[0, 0.5, 1], parameters="alive")
    np.testing.assert_allclose(curve["mean"][:2, 0], [0.52896, 0.47283], atol=1e-3)
    np.testing.assert_allclose(curve["sd"][:2, 0], [0.05417, 0.04370], rtol=0.02)
    vague, _, informative = curve["log_evidence"].to_numpy()
    assert special.expit(informative - vague) == pytest.approx(0.8994, abs=0.003)
    size = lm.borrowed_size(fit, "alive", model=model)
    assert size.current == 80 and abs(80 * size.variance_ratio - 122.95) < 4 * size.mcse < 2
