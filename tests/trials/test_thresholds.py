"""Calibrated thresholds and boundaries, against exact enumeration and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm

QUIET, SLOW = {"progressbar": False}, pytest.mark.slow(compile=False)


@pytest.mark.slow(compile=False)
def test_the_threshold_of_a_binary_design():
    with pm.Model() as model:
        control, treated = pm.Beta("control", 1, 1), pm.Beta("treated", 1, 1)
        pm.Deterministic("gain", treated - control)
        pm.Binomial("y", [20, 40], [control, treated], observed=[0, 0])
        lm.PowerPrior("earlier", pm.Binomial.dist(120, control), a0=0.25, observed=24)
    truth = pd.DataFrame({"control": [0.2, 0.2, 0.3], "treated": [0.2, 0.45, 0.3]})
    rule = lm.Success("gain", above=0, probability=0.95)
    trials = lm.simulate_trials(model, truth=truth, success=rule, replicates=100_000, **QUIET)
    level = trials.threshold(0.05, null=[0])
    assert 0.9072801 <= level <= 0.909601
    for own, exact in (None, [0.0192, 0.8374, 0.1053]), (level, [0.0471, 0.9296, 0.2251]):
        summary = trials.summary(own)
        assert (abs(summary["success"] - exact) < 3.5 * summary["mcse"]).all()
    assert trials.threshold(0.05) == pytest.approx(0.9802, abs=0.001)


def normal_model(n=200):
    with pm.Model() as model:
        mean = pm.Flat("mean") + pm.Flat("effect") * (np.arange(n) % 2)
        pm.Normal("y", mean, 1, observed=np.zeros(n))
    return model


pytestmark = pytest.mark.xdist_group("thresholds")
TRUTH = pd.DataFrame({"mean": 0.0, "effect": [0, 0.4]}, ["null", "hoped"])


@pytest.fixture(scope="module")
def two_looks():
    rule = lm.Success("effect", above=0, probability=lm.design.boundaries(2)["probability"])
    design = {"success": rule, "schedule": lm.Schedule(looks=[0.5]), "replicates": 4000}
    return lm.simulate_trials(normal_model(), truth=TRUTH, **design, **QUIET)


def test_boundaries():
    spent, classical = (lm.design.boundaries(2, classical=x) for x in (False, True))
    np.testing.assert_allclose(spent["z"], [2.96259, 1.96860], atol=1e-5)
    np.testing.assert_allclose(spent["spent"], [0.001525, 0.023475], atol=1e-6)
    np.testing.assert_allclose(classical["probability"], [0.997417, 0.976003], atol=1e-6)
    table = lm.design.boundaries([100, 250, 400], spending=lambda t: t**2)
    t = table["fraction"].to_numpy()
    paths = stats.multivariate_normal(cov=np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t)))
    assert 1 - paths.cdf(table["z"]) == pytest.approx(0.025, abs=5e-5)
    np.testing.assert_allclose(table["spent"].cumsum(), 0.025 * t**2)


@SLOW
def test_stopping_by_look(two_looks):
    summary = two_looks.summary()
    found = summary[["success_at_1", "success_at_2"]].to_numpy()
    exact = np.array([[0.001525, 0.023475], [0.1679, 0.8060 - 0.1679]])
    assert (abs(found - exact) < 3.5 * np.sqrt(exact * (1 - exact) / 4000)).all()
    np.testing.assert_allclose(found.sum(axis=1), summary["success"])


@SLOW
def test_trials_near_a_new_threshold_are_refitted(two_looks, tmp_path):
    level = two_looks.threshold(0.1)
    assert abs(level - 0.9) < 3.5 * level.mcse < 0.03  # the first look spends next to nothing more
    assert two_looks.summary(level)["success"]["null"] == pytest.approx(0.1)
    moved, old = two_looks.with_threshold(level).replicates, two_looks.replicates
    is_near = abs(moved["probability"][..., -1, 0] - level) < 0.003
    assert moved["ess"].where(is_near).min() > 2000 > old["ess"].where(is_near).max()
    for trial in np.flatnonzero(is_near[0])[:3]:
        y = two_looks.data("null", trial)["value"].to_numpy()
        exact = stats.norm.cdf((y[1::2].mean() - y[::2].mean()) / np.sqrt(2 / 100))
        assert moved["probability"][0, trial, -1, 0] == pytest.approx(exact, abs=0.005)
    two_looks.to_netcdf(tmp_path / "trials.nc")
    saved = lm.Trials.from_netcdf(tmp_path / "trials.nc")
    with pytest.warns(lm.LMeasureWarning, match="cannot refit"):
        assert saved.threshold(0.1) == pytest.approx(level, abs=0.005)
    with pytest.raises(ValueError, match="holds no rows"):
        saved.data("null", 0)


@SLOW
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0.001}, "interim looks alone|too few"),
        ({"null": ["hoped"]}, "success would be false"),
        ({"null": "none"}, "not the label"),
        ({"alpha": 5}, "between 0 and 1"),
    ],
)
def test_a_threshold_that_cannot_be_had(two_looks, options, message):
    with pytest.raises(ValueError, match=message):
        two_looks.threshold(**options)


@SLOW
def test_sizes_at_a_calibrated_threshold(two_looks):
    options = {
        "truth": TRUTH,
        "success": lm.Success("effect", above=0, probability=0.6),
        "alpha": 0.1,
    }
    found = lm.sample_size(
        normal_model, [40, 160], calibrate=True, replicates=1000, **options, **QUIET
    )
    exact = stats.norm.cdf(0.2 * np.sqrt([40, 160]) - stats.norm.ppf(0.9))
    assert (abs(found.table["power"] - exact) < 3.5 * found.table["mcse_power"]).all()
    assert found.size == 160 and (found.table["type_i_error"] <= 0.1).all()
    assert (
        lm.plot_sample_size(found)[1].lines[0].get_ydata().tolist() == found.table["power"].tolist()
    )
    axes = lm.plot_trials({"small": found.trials[40], "looks": two_looks}, alpha=0.1, power=0.8)
    assert [x.get_text() for x in axes[1].get_legend().get_texts()] == ["small", "looks"]
    assert [ax.texts[0].get_text() for ax in axes] == ["target 0.1", "target 0.8"]
