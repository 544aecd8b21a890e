"""Rates that would otherwise be finer than their draws, or of another design than was meant."""

import os

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_lmeasure as lm

RULE = lm.Success("p", above=0.3)


def run(model, replicates=200, **options):
    return lm.simulate_trials(model, replicates=replicates, progressbar=False, **options)


def single_arm(patients=25, a0=None):
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Binomial("y", patients, p, observed=0)
        if a0 is not None:
            weight = pm.Beta("a0", 1, 1) if a0 == "random" else a0
            lm.PowerPrior("earlier", pm.Binomial.dist(80, p), a0=weight, observed=40)
    return model


def z_test(patients, x=None):
    """Its posterior probability is the z test's, as the priors are all but flat."""
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 1e3) + pm.Normal("b", 0, 1e3) * (np.arange(patients) % 2)
        mean = mean if x is None else mean + pm.Normal("left_out", 0, 1e-3) * x
        pm.Normal("y", mean, 1, observed=np.zeros(patients))
    return model


@pytest.mark.slow(compile=False)
def test_a_random_weight_has_no_true_value():
    model = single_arm(a0="random")
    with pytest.raises(ValueError, match="differ only in 'a0'.*learned in each trial"):
        run(model, truth=pd.DataFrame({"p": 0.3, "a0": [0.1, 0.9]}), success=RULE)
    with pytest.warns(lm.LMeasureWarning, match="'a0', on which no trial depends"):
        run(model, 4, truth={"p": 0.3, "a0": 0.5}, success=RULE)


def test_the_truth_of_a_history_acts_only_if_it_is_drawn_anew():
    with pm.Model() as model:
        past = pm.Normal("past", 0, 2)
        lm.PowerPrior("earlier", pm.Normal.dist(past, 0.1), a0=1, observed=0.0)
        pm.Normal("y", lm.CommensuratePrior("now", past, precision=100), 0.1, observed=0.0)
    options = {"success": lm.Success("now", above=0), "replicates": 100}
    with pytest.raises(ValueError, match="differ only in 'past'.*'past@earlier'"):
        run(model, truth=pd.DataFrame({"now": 0, "past": [0, 1]}), **options)
    rates = run(model, truth=pd.DataFrame({"now": 0, "past@earlier": [0, 1]}), **options).summary()
    assert rates["success"][0] < 0.1 and rates["success"][1] > 0.9


def test_an_omitted_covariate_must_be_balanced():
    x = np.random.default_rng(0).normal(size=60)
    options = {"truth": {"a": 0, "b": 0, "left_out": 0.5}, "success": lm.Success("b", above=0)}
    with pytest.warns(lm.LMeasureWarning, match="'left_out'.*this one imbalance"):
        run(z_test(60, x), 4, **options)
    assert run(z_test(60, x[:30].repeat(2)), 1000, **options).summary()["success"].item() < 0.04


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize("sides", [{"above": 0}, {"below": 2}, {"above": 0, "below": 2}])
def test_a_threshold_of_one_in_a_million_is_resolved(sides):
    """The posterior has sd 0.2, so the bounds lie 5 of them from the truth."""
    rule = lm.Success("b", probability=1 - 1e-6, **sides)
    found = run(z_test(100), 600, truth={"a": 0, "b": 1}, success=rule).replicates
    estimates = np.linspace(0, 2, 200_001)
    tails = sum(stats.norm.sf(abs(estimates - x), 0, 0.2) for x in sides.values())
    expected = stats.norm.pdf(estimates, 1, 0.2) @ (tails < 1e-6) * 1e-5
    assert found["success"].mean() == pytest.approx(expected, abs=3.5 * np.sqrt(0.25 / 600))


def test_a_threshold_that_the_draws_cannot_resolve_is_named():
    rule = lm.Success("b", above=0, probability=1e-6)
    with pytest.warns(lm.LMeasureWarning, match="threshold 1e-06"):
        run(z_test(100), 40, truth={"a": 0, "b": -1}, success=rule)


def test_each_trial_s_interval_agrees_with_its_decision():
    found = run(
        z_test(80), 800, truth={"a": 0, "b": 0.44}, success=lm.Success("b", above=0)
    ).replicates
    assert 0.3 < found["success"].mean() < 0.7
    assert (((found["lower"] > 0) == found["success"]) | found["borderline"]).all()


def test_a_type_i_error_above_alpha_is_not_called_within_it():
    table = {"power": 0.9, "type_i_error": 0.0291, "meets": True, "clear": False}
    words = " ".join(str(lm.SampleSize(42, pd.DataFrame(table, [42]), {}, 0.8, 0.025)).split())
    assert "0.0291, is above" in words and "within 0.025" not in words


def test_a_second_design_on_the_same_axes_shows_whole_and_apart():
    truth, axes = pd.DataFrame({"p": [0.25, 0.3]}), None
    for a0 in (None, 1.0):
        trials = run(single_arm(a0=a0), truth=truth, success=RULE)
        axes = lm.plot_trials(trials, ax=axes)
    assert axes[0].get_ylim()[1] > trials.summary()["success"].max() > 0.5
    assert len({x.lines[0].get_color() for x in axes[0].containers}) == 2


def test_a_whole_number_may_be_a_float():
    assert lm.Schedule(events=np.ceil(277.2)) == lm.Schedule(events=278)
    with pytest.raises(ValueError, match="whole number"):
        lm.Schedule(events=277.2)


@pytest.mark.parametrize("kept", [0.1, 0.5, 0.9])
def test_a_file_whose_end_was_never_written_is_refused_by_name(tmp_path, kept):
    run(single_arm(), truth={"p": 0.4}, success=RULE).to_netcdf(path := tmp_path / "trials.nc")
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))].ljust(len(content), b"\0"))
    with pytest.raises(ValueError, match="trials.nc was cut short"):
        lm.Trials.from_netcdf(path)


def test_numbers_that_were_blanked_in_a_sound_file_are_noticed(tmp_path):
    trials = run(single_arm(), truth={"p": 0.4}, success=RULE)
    trials.to_netcdf(path := tmp_path / "trials.nc")
    numbers = trials.replicates["estimate"].to_numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(numbers, bytes(len(numbers))))
    with pytest.raises(ValueError, match="damaged"):
        lm.Trials.from_netcdf(path)


@pytest.mark.skipif(not os.path.isdir("/proc"), reason="needs a folder that even root cannot write")
def test_a_folder_that_cannot_be_written_is_named_before_any_work():
    with pytest.raises(OSError, match=r"^/proc/run.nc cannot be written"):
        run(single_arm(), truth={"p": 0.4}, success=RULE, checkpoint="/proc/run.nc")
