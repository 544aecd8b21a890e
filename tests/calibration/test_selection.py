"""Each model true in turn, replicates from the fit, and what a calibration may be said to show."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_lmeasure as lm
from pymc_lmeasure.calibration.job import Replication
from pymc_lmeasure.simulation.checkpoint import Checkpoint
from tests.calibration.test_calibration_runs import FORMATS
from tests.helpers import exponential_fit, exponential_study, fit_from

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 3))
Y = X[:, :2] @ [0.5, 0.3] + RNG.normal(size=30)
SIZES = {"small": 1, "large": 2}
QUIET = {"cores": 1, "progressbar": False}


def posterior(size):
    design = X[:, :size]
    covariance = np.linalg.inv(design.T @ design + 4 * np.eye(size))
    return covariance @ design.T @ Y, covariance, design @ covariance @ design.T


@pytest.fixture(scope="module")
def linear():
    fits, models = {}, {}
    for name, size in SIZES.items():
        with pm.Model() as models[name]:
            pm.Normal("y", X[:, :size] @ pm.Normal("b", 0, 0.5, shape=size), observed=Y)
        draws = np.random.default_rng(1).multivariate_normal(*posterior(size)[:2], 4000)
        fits[name] = lm.compute_predictive(fit_from(b=draws), model=models[name])
    return {"idata_dict": fits, "models": models, **QUIET}


@pytest.mark.parametrize("draw_from", ["posterior", "prior"])
@pytest.mark.slow
def test_nested_known_variance_models_are_chosen_by_their_exact_law(linear, draw_from):
    rates, rng = lm.selection_rates(**linear, draw_from=draw_from), np.random.default_rng(2)
    for truth, size in SIZES.items():
        source = (
            posterior(size)[:2] if draw_from == "posterior" else (np.zeros(size), np.eye(size) / 4)
        )
        y = rng.multivariate_normal(*source, 50_000) @ X[:, :size].T + rng.normal(size=(50_000, 30))
        values = {"l": [], "lpml": []}
        for hat in (posterior(other)[2] for other in SIZES.values()):
            misses, kept = y - y @ hat, 1 - np.diag(hat)
            values["l"].append(-np.trace(hat) - (misses**2).sum(axis=1) / 2)
            values["lpml"].append(stats.norm.logpdf(misses / kept, 0, kept**-0.5).sum(axis=1))
        for criterion, (small, large) in values.items():
            ours, error = (x(criterion).loc[truth, "large"] for x in (rates.summary, rates.mcse))
            exact = (large > small).mean()
            assert abs(ours - exact) < 3.5 * error
            assert error == pytest.approx(np.sqrt(exact * (1 - exact) / 500), rel=0.25)
        own = rates.replicates["lpml"].sel(true=truth)
        gains = own.sel(model="large") - own.sel(model="small")
        assert stats.ks_2samp(gains, large - small).pvalue > 1e-3


@pytest.mark.slow
def test_an_interrupted_run_resumes_on_an_executor_and_is_saved(linear, tmp_path):
    whole, work, path = (
        lm.selection_rates(**linear, replicates=32),
        Replication.__call__,
        tmp_path / "c.nc",
    )

    def interrupted(job, batch):
        if batch.places[0] >= 40:
            raise KeyboardInterrupt
        return work(job, batch)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Replication, "__call__", interrupted)
        lm.selection_rates(**linear, replicates=32, checkpoint=path)
    assert Checkpoint.load(path).done.sum() == 40
    with pytest.raises(ValueError, match="made with other .*task"):
        lm.calibrate(**linear, replicates=32, checkpoint=path)
    with ThreadPoolExecutor(2) as pool:
        resumed = lm.selection_rates(**linear, replicates=32, checkpoint=path, executor=pool)
    resumed.to_netcdf(tmp_path / "r.nc")
    loaded = lm.SelectionRates.from_netcdf(tmp_path / "r.nc")
    xr.testing.assert_identical(loaded.replicates, whole.replicates)
    with pytest.raises(ValueError, match="not a result of lm.calibrate"):
        lm.Calibration.from_netcdf(tmp_path / "r.nc")


def test_the_stored_rates_print_and_plot_and_failures_are_counted():
    rates = lm.SelectionRates.from_netcdf(FORMATS / "selection-1.nc")
    widths = [bar.get_width() for bar in lm.plot_selection(rates, "lpml").patches[:4]]
    np.testing.assert_allclose(widths, 100 * rates.summary("lpml").to_numpy().T.ravel())
    data = rates.replicates.copy(deep=True)
    data["l"][0, 1, :3] = np.nan
    broken = lm.SelectionRates(data)
    assert broken.failed.tolist() == [3, 0] and "a refit failed" in repr(broken)
    wins = float((data["l"][0, 0, 3:] < data["l"][0, 1, 3:]).mean())
    assert broken.summary().iloc[0].tolist() == pytest.approx([wins, 1 - wins])


def test_models_of_t_and_of_log_t_have_one_lpml():
    time, rng = exponential_study()[0], np.random.default_rng(0)
    fit, models = fit_from(mu=rng.normal(np.log(time).mean(), 60**-0.5, 1000)), {}
    for name, family, y in (("t", pm.LogNormal, time), ("log", pm.Normal, np.log(time))):
        with pm.Model() as models[name]:
            family("y", pm.Flat("mu"), 1, observed=y)
    options = {"transform": {"t": "log"}, "replicates": 4, **QUIET}
    found = lm.selection_rates(dict.fromkeys(models, fit), models=models, **options).replicates
    np.testing.assert_allclose(found["lpml"][:, 0], found["lpml"][:, 1], atol=0.01)


def test_an_improper_prior_calibrates_from_its_fit():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Flat("logit"), observed=np.arange(400) < 60)
    fit = fit_from(logit=stats.logistic.ppf(np.random.default_rng(0).beta(60, 340, 1000)))
    options = {"idata_dict": {"m": fit}, "models": {"m": model}, "replicates": 300, **QUIET}
    with pytest.raises(ValueError, match='improper.*draw_from="posterior"'):
        lm.calibrate(**options)
    values = lm.calibrate(**options, draw_from="posterior").replicates["l"].to_numpy().ravel()
    count = stats.betabinom(400, 60, 340).rvs(100_000, random_state=0)
    assert stats.ks_2samp(values.round(), (1.5 * count * (1 - count / 400)).round()).pvalue > 1e-3


def test_a_difference_outside_the_interval_warns_and_the_printout_says_what_follows():
    pairs = {x: exponential_fit(*exponential_study(), prior=(200, x)) for x in (100, 400)}
    models, fits = ({name: pair[i] for name, pair in pairs.items()} for i in range(2))
    with pytest.warns(lm.LMeasureWarning, match="Model 400: the observed difference.*outside"):
        false = lm.calibrate(fits, models=models, reference=100, replicates=100, **QUIET)
    true = lm.calibrate(fits, models=models, reference=400, replicates=100, **QUIET)
    printed = [" ".join(repr(x).split()) for x in (false, true)]
    assert "no evidence for it" in printed[0] and "is in keeping" in printed[1]
    assert "does not show that the reference is true" in printed[1]
