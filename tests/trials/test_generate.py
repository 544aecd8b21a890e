"""Trials that come from another model than analyses them, or from other patients."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm

N, RNG = 80, np.random.default_rng(3)
ARM = np.arange(N) % 2 * 1.0
RISK = RNG.normal(size=N) + 0.5 * ARM  # as if by a bad draw of the arms
RULE = {"success": lm.Success("effect", above=0), "progressbar": False}


def normal_model(is_adjusted, is_matrix=False):
    with pm.Model() as model:
        if is_matrix:
            b = pm.Flat("b", shape=3)
            mean, _ = np.column_stack([ARM, RISK, np.ones(N)]) @ b, pm.Deterministic("effect", b[0])
        else:
            mean = pm.Flat("mean") + pm.Flat("effect") * pm.Data("arm", ARM)
            mean += pm.Data("slope", 1.0) * pm.Data("risk", RISK) if is_adjusted else 0
        pm.Normal("y", mean, 1 if is_adjusted else np.sqrt(1 + RISK.var()), observed=np.zeros(N))
    return model


def is_near(row, exact):
    return abs(row["success"] - exact) < 3.5 * np.sqrt(exact * (1 - exact) / 2000)


def test_a_confounder_that_the_analysis_lacks():
    options = {
        "truth": {"mean": 0, "effect": 0},
        "generate": normal_model(True),
        "replicates": 2000,
    }
    with pytest.warns(lm.LMeasureWarning, match="this one imbalance"):
        fixed = lm.simulate_trials(normal_model(False), **options, **RULE)
    gap, se = RISK[1::2].mean() - RISK[::2].mean(), np.sqrt(4 / N)
    exact = stats.norm.cdf((gap - 1.96 * se * np.sqrt(1 + RISK.var())) / se)
    assert exact > 0.1 and is_near(fixed.summary().iloc[0], exact)
    drawn = lm.simulate_trials(normal_model(False), resample=True, **options, **RULE)
    assert is_near(drawn.summary().iloc[0], 0.025)
    rows = drawn.data(0, 1234)
    np.testing.assert_array_equal(rows[["arm", "risk"]].T, [ARM, RISK[rows["row"]]])
    estimate, sd = (drawn.replicates[x][0, 1234] for x in ("estimate", "sd"))
    assert abs(estimate - np.diff(rows.groupby("arm")["value"].mean()).item()) < 0.1 * sd


def test_the_analysis_adjusts_for_the_patients_that_were_drawn():
    model, truth = normal_model(True, True), {"b": [0.2, 3.0, 0.0]}
    trials = lm.simulate_trials(model, truth=truth, resample=True, replicates=8, **RULE)
    for trial in range(8):
        rows = trials.data(0, trial)
        x = np.column_stack([ARM, RISK[rows["row"]], np.ones(N)])
        b = np.linalg.lstsq(x, rows["value"])[0]
        assert trials.replicates["estimate"][0, trial] == pytest.approx(b[0], abs=0.02)
        assert b[1] == pytest.approx(3, abs=0.6)


def exponential_model(history=None, weights=None):
    with pm.Model() as model:
        log_rate, effect = pm.Normal("log_rate", 0, 10), pm.Normal("effect", 0, 10)
        dist = pm.Exponential.dist(pm.math.exp(log_rate - effect * ARM))
        lm.TimeToEvent("t", dist, time=np.ones(N), event=1)
        if history is not None:
            old = pm.Exponential.dist(pm.math.exp(log_rate))
            lm.PowerPrior("old", old, a0=1, weights=weights, time=history["time"], event=1)
    return model


def test_a_delayed_effect_with_dropout_by_arm():
    with pm.Model() as delayed:
        hazards = pm.math.exp(-pm.Flat("late") * ARM[:, None] * [0, 1])
        lm.TimeToEvent("t", lm.PiecewiseExponential.dist(hazards, [0.5]), time=np.ones(N), event=1)
    truth = pd.DataFrame({"late": [0.0, 1.0], "effect": [0.0, 0.5]})
    design = {"schedule": lm.Schedule(dropout=0.4 * ARM), "generate": delayed, "replicates": 200}
    trials = lm.simulate_trials(exponential_model(), truth=truth, **design, **RULE)
    assert trials.scenarios["meaning"].tolist() == ["type I error", "power"]
    rows = pd.concat([trials.data(1, i) for i in range(60)])
    control, treated = (rows[ARM[rows["row"]] == x] for x in (0, 1))
    assert control["event"].all() and stats.kstest(control["time"], "expon").pvalue > 1e-3

    def cdf(t):
        return -np.expm1(-0.4 * t - np.minimum(t, 0.5) - np.maximum(t - 0.5, 0) / np.e)

    assert stats.kstest(treated["time"], cdf).pvalue > 1e-3
    with pytest.raises(ValueError, match="generate= lacks and no rule is about"):
        lm.simulate_trials(exponential_model(), truth={"late": 0, "log_rate": 0}, **design, **RULE)


@pytest.mark.filterwarnings("ignore:.*(still differs|count as|overlap poorly)")
@pytest.mark.parametrize("is_drawn", [False, True])
def test_propensity_weights_are_found_for_each_trial(is_drawn):
    trial = pd.DataFrame({"risk": RISK})
    past = pd.DataFrame({"risk": RNG.normal(0.4, 1, 150), "time": RNG.exponential(size=150)})
    weights = lm.propensity_weights(trial[ARM == 0].reset_index(), past, ["risk"]).weights
    with pm.Model() as source:
        b = pm.Flat("b")
        for name, rows in [("t", trial), ("old", past)][: 1 + is_drawn]:
            dist = pm.Exponential.dist(pm.math.exp(b * rows["risk"].to_numpy()))
            lm.TimeToEvent(name, dist, time=np.ones(len(rows)), event=1)
    design = {
        "truth": {"b": 0.7, "effect": 0},
        "generate": source,
        "resample": True,
        "replicates": 4,
    }
    trials = lm.simulate_trials(exponential_model(past, weights / 2), **design, **RULE)
    for number in range(4):
        now, then = (x for _, x in trials.data(0, number).groupby("variable", sort=False))
        again = lm.propensity_weights(trial.iloc[now["row"][ARM == 0]], past, ["risk"]).weights / 2
        np.testing.assert_allclose(then["weight"], again, rtol=1e-6)
        assert np.array_equal(then["time"], past["time"]) != is_drawn
        control = stats.loggamma(40 + again.sum()).mean()
        control -= np.log(now["time"][ARM == 0].sum() + again @ then["time"].to_numpy())
        treated = stats.loggamma(40).mean() - np.log(now["time"][ARM == 1].sum())
        assert trials.replicates["estimate"][0, number] == pytest.approx(
            control - treated, abs=0.01
        )


def test_what_cannot_be_resampled_or_generated():
    def model_of(more, n=N):
        with pm.Model() as model:
            pm.Normal("y", pm.Flat("effect") * ARM[:n] + pm.Flat("b") * more, observed=np.zeros(n))
        return model

    def run(model, **options):
        lm.simulate_trials(model, truth={"effect": 0, "b": 1}, replicates=2, **options, **RULE)

    with pytest.raises(ValueError, match="constant in one arm alone"):
        run(model_of(ARM * RISK), resample=True)
    with pytest.raises(ValueError, match="depends on its place, or on the other rows"):
        run(model_of(pm.math.cumsum(RISK)), resample=True)
    with pytest.raises(ValueError, match="a pm.Data's name"):
        run(model_of(RISK), resample="arm")
    with pytest.raises(ValueError, match="Give both the same rows"):
        run(model_of(RISK), generate=model_of(1.0, 40))
    with pytest.raises(ValueError, match="dropout lists 2 hazards"):
        design = {
            "truth": {"effect": 0, "log_rate": 0},
            "schedule": lm.Schedule(dropout=[0.1, 0.2]),
        }
        lm.simulate_trials(exponential_model(), **design, **RULE)


def test_a_checkpoint_knows_what_generated_it(tmp_path):
    options = {"truth": {"mean": 0, "effect": 0}, "checkpoint": tmp_path / "x.nc", "replicates": 4}
    model = normal_model(True)
    lm.simulate_trials(model, resample=True, **options, **RULE)
    for other in {}, {"generate": normal_model(False), "resample": True}:
        with pytest.raises(ValueError, match="was made with other"):
            lm.simulate_trials(model, **other, **options, **RULE)
