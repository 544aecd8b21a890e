"""Each trial's posterior, against a closed form or NUTS on the same data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lmeasure as lm
from benchmarks.figures import trials as designs

QUIET = {"progressbar": False}


def test_exponential_trials_have_their_exact_posteriors(refitted):
    design = designs.external_design(scenarios=[(0.7, 1)])
    trials = lm.simulate_trials(designs.external_model(0.5), **design, replicates=1000)
    _, events, exposure, *earlier = (x.squeeze() for x in refitted())
    events[:, 0], exposure[:, 0] = (x[:, 0] + 0.5 * y for x, y in zip((events, exposure), earlier))
    exact = stats.beta.cdf(exposure[:, 1] / exposure.sum(axis=1), events[:, 1], events[:, 0])
    found, gaps = trials.replicates.squeeze(), np.abs(exact - 0.975)
    errors = found["probability"].to_numpy() - exact
    assert np.abs(errors[gaps < 0.003]).max() < 0.003 and np.abs(errors).max() < 0.04
    assert (found["success"] == (exact > 0.975))[gaps > 0.002].all()
    assert found["ess"][gaps < 0.002].min() > 3 * found["ess"][gaps > 0.1].max()
    mean = np.diff(special.digamma(events) - np.log(exposure))[:, 0]
    np.testing.assert_allclose(found["estimate"], mean, atol=0.003)
    share = stats.beta.ppf(0.975, events[:, 1], events[:, 0])
    upper = np.log(share / (1 - share) * exposure[:, 0] / exposure[:, 1])
    assert abs((found["upper"] - upper).mean()) < 0.003
    summary = trials.summary().iloc[0]
    assert summary["bias"] == pytest.approx((mean - np.log(0.7)).mean(), abs=1e-4)
    assert summary["mcse_bias"] == pytest.approx(stats.sem(mean), rel=0.01)
    assert summary["mcse"] == pytest.approx(stats.sem(exact > 0.975), rel=0.01)


@pytest.mark.filterwarnings("ignore:.*too near a threshold")
def test_a_robust_prior_gives_rbest_s_decisions_and_each_data_set_is_fitted_once(refitted):
    truth = pd.DataFrame({"control": [0.3, 0.7], "treated": [0.5, 0.85]})
    rule, model = (
        lm.Success("gain", above=0, probability=0.95),
        designs.spondylitis_model("robust", 6),
    )
    found = lm.simulate_trials(model, truth=truth, success=rule, replicates=300, **QUIET).replicates
    places, responders, _ = refitted()
    assert len(np.unique(responders, axis=0)) == len(responders) < 120
    fewest = np.array([10, 11, 13, 17, 21, 24, 25])[responders[:, 0].astype(int)]
    is_clear = ~found["borderline"].to_numpy().ravel()[places]
    assert is_clear.mean() > 0.97
    assert (found["success"].to_numpy().ravel()[places] == (responders[:, 1] >= fewest))[
        is_clear
    ].all()


@pytest.mark.parametrize("prior", ["mixture", "student"])
def test_both_modes_are_found_under_conflict(prior, refitted):
    with pm.Model() as model:
        if prior == "mixture":
            mean = pm.NormalMixture("mean", [0.9, 0.1], [0, 0], sigma=[0.03, 3])
        else:
            mean = pm.StudentT("mean", nu=2, sigma=0.03)
        pm.Normal("y", mean, 0.25, observed=[0.0])
    rule = lm.Success("mean", above=0.2, probability=0.5)
    found = lm.simulate_trials(model, truth={"mean": 0.9}, success=rule, replicates=60, **QUIET)
    grid, found = np.linspace(-2, 4, 6000), found.replicates.squeeze()
    density = stats.t.pdf(grid, 2, 0, 0.03)
    if prior == "mixture":
        density = 0.9 * stats.norm.pdf(grid, 0, 0.03) + 0.1 * stats.norm.pdf(grid, 0, 3)
    density = density * stats.norm.pdf(refitted()[1], grid, 0.25)
    exact = density @ (grid > 0.2) / density.sum(axis=1)
    assert ((exact > 0.2) & (exact < 0.8)).sum() > 10 and (found["route"] == "importance").all()
    np.testing.assert_allclose(found["probability"], exact, atol=0.03)
    np.testing.assert_allclose(found["estimate"], density @ grid / density.sum(axis=1), atol=0.03)


def weibull_with_covariates():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.arange(80) % 2, rng.normal(size=80), rng.random(80) < 0.3])
    with pm.Model() as model:
        b, shape = pm.Normal("b", 0, 1, shape=3), pm.LogNormal("shape", 0, 0.5)
        dist = pm.Weibull.dist(shape, pm.math.exp(pm.Normal("a", 0, 2) - x @ b / shape))
        outcome = {"time": pm.Data("time", np.ones(80)), "event": pm.Data("event", np.ones(80))}
        lm.TimeToEvent("t", dist, **outcome)
    design = {
        "truth": {"a": 0, "b": [-0.55, 0.4, 0.3], "shape": 1.3},
        "success": lm.Success("b[0]", below=0),
        "schedule": lm.Schedule(accrual=1, dropout=0.1, events=50),
    }

    def data(left, right):
        return {"time": np.maximum(left, 1e-9), "event": 1.0 * (left == right)}

    return model, design, data, lambda draws: draws["b"][..., 0] < 0


def robust_prior_in_conflict():
    with pm.Model() as model:
        control = pm.NormalMixture("control", [0.8, 0.2], [0, 0], sigma=[0.15, 2])
        mean = control + pm.Normal("effect", 0, 2) * (np.arange(40) % 2)
        pm.Normal("y", mean, pm.HalfNormal("sd", 2), observed=pm.Data("values", np.zeros(40)))
    design = {"truth": {"control": 0.7, "effect": 0.4, "sd": 1}}
    design["success"] = lm.Success("effect", above=0)
    return model, design, lambda values: {"values": values}, lambda draws: draws["effect"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("case", [weibull_with_covariates, robust_prior_in_conflict])
def test_decisions_agree_with_long_nuts_runs(case, refitted):
    import nutpie

    model, design, data, holds = case()
    found = lm.simulate_trials(model, **design, replicates=30, **QUIET).replicates.squeeze()
    compiled = nutpie.compile_pymc_model(model, freeze_model=False)
    options = {"draws": 5000, "chains": 2, "cores": 1, "seed": 0, "progress_bar": False}
    fits = (nutpie.sample(compiled.with_data(**data(*x)), **options) for x in zip(*refitted()[1:]))
    by_nuts = np.array([float(holds(fit["posterior"]).mean()) for fit in fits])
    is_clear = np.abs(by_nuts - 0.975) > 0.01  # three errors of 2,000 effective draws
    assert is_clear.sum() >= 20 and 5 < found["success"].sum() < 25
    assert (found["success"] == (by_nuts > 0.975))[is_clear].all()
    assert (found["route"] == "importance").all()
    assert abs((found["probability"] - by_nuts).mean()) < 0.005


def test_trials_with_no_events_or_no_refit_are_counted(monkeypatch):
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=2)
        pm.Bernoulli("y", p[np.arange(12) % 2], observed=np.zeros(12))
    options = {"truth": {"p": [0.2, 0.6]}, "success": lm.Success("p[1]", above=0.3), **QUIET}
    summary = lm.simulate_trials(model, **options, replicates=2000).summary().iloc[0]
    assert summary["no_events"] / 2000 == pytest.approx(1 - (1 - 0.8**6) * (1 - 0.4**6), abs=0.03)
    assert summary["success"] == pytest.approx(stats.binom.sf(4, 6, 0.6), abs=0.03)
    monkeypatch.setattr("pymc_lmeasure.refit.engine.Engine.solve", lambda _, x, *r: [None] * len(x))
    with pytest.warns(lm.LMeasureWarning, match="in 50 of 50 trials, the refit failed"):
        summary = lm.simulate_trials(model, **options, replicates=50).summary().iloc[0]
    assert (summary["failed"], summary["success"]) == (50, 0) and np.isnan(summary["bias"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(too near a threshold|NUTS mixed poorly|the refit failed)")
@pytest.mark.parametrize("figure", designs.FIGURES, ids=lambda x: x.__name__)
def test_published_rates(figure):
    # Each a0 of the melanoma trial compiles NUTS, for the few trials with an empty interval.
    table = figure(600, [0.6]) if figure is designs.event_driven else figure(600)
    is_close = (table["ours"] - table["reference"]).abs() <= table["tolerance"]
    assert len(table) > 2 and is_close.all(), table[~is_close].to_string()
