"""One seed gives one result, on any workers and after any interruption; and that result is kept."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_lmeasure as lm
from pymc_lmeasure.simulation.checkpoint import Checkpoint
from pymc_lmeasure.trials.posteriors import Posteriors
from tests.calibration.test_calibration_runs import FORMATS, wait_for_progress

GRID = pd.MultiIndex.from_product([[0.0, 0.3], [0.0, 0.1]], names=["gain", "drift"])


def simulate(prior=1, sign=1, **options):
    with pm.Model() as model:
        control, treated = pm.Beta("control", prior, 1), pm.Beta("treated", 1, 1)
        pm.Deterministic("gain", sign * (treated - control))
        pm.Binomial("y", [10, 20], [control, treated], observed=[0, 0])
        lm.PowerPrior("earlier", pm.Binomial.dist(50, control), a0=0.5, observed=15)
    truth = pd.DataFrame(
        [(0.3 + x, 0.3 + x + gain) for gain, x in GRID], GRID, ["control", "treated"]
    )
    usual = {"truth": truth, "success": lm.Success("gain", above=0), "replicates": 20, "cores": 1}
    usual |= {"schedule": lm.Schedule(looks=[0.5]), "progressbar": False}
    return lm.simulate_trials(model, **usual | options)


@pytest.fixture(scope="module")
def unbroken():
    return simulate()


def test_an_interrupted_run_resumes_on_other_cores(unbroken, tmp_path, monkeypatch):
    calls, refit = iter(range(6)), Posteriors.__call__

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return refit(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Posteriors, "__call__", interrupted)
        simulate(checkpoint=tmp_path / "c.nc")
    before = (Checkpoint.load(tmp_path / "c.nc").results[:, 1, 0] > 0).sum()
    resumed = simulate(checkpoint=tmp_path / "c.nc", cores=2)
    assert 0 < before < (resumed.replicates["look"] == 1).sum()
    xr.testing.assert_identical(resumed.replicates, unbroken.replicates)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too near a threshold")
def test_a_killed_run_resumes_on_dask(tmp_path):
    from distributed import Client, LocalCluster

    path = tmp_path / "c.nc"
    script = f"from {__name__} import simulate; simulate(replicates=2000, checkpoint={str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", script], cwd=FORMATS.parents[1]) as process:
        wait_for_progress(path)
        process.kill()
    assert not Checkpoint.load(path).results[-2000:, 1, 0].any()
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        resumed = simulate(replicates=2000, checkpoint=path, executor=client)
    xr.testing.assert_identical(resumed.replicates, simulate(replicates=2000).replicates)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": 2}, "other priors"),
        ({"success": lm.Success("gain", above=0.01)}, "other rules"),
        ({"sign": -1}, "other judged variables"),
    ],
)
def test_another_run_s_checkpoint_is_refused_and_left_alone(change, message, tmp_path):
    path = shutil.copy(FORMATS / "trials-checkpoint-1.nc", tmp_path / "c.nc")
    with pytest.raises(ValueError, match=message):
        simulate(checkpoint=path, **change)
    assert path.read_bytes() == (FORMATS / "trials-checkpoint-1.nc").read_bytes()


@pytest.mark.parametrize("sign", [-1, 1.01])
def test_a_checkpoint_knows_what_is_judged(sign, tmp_path):
    simulate(checkpoint=tmp_path / "c.nc", replicates=2)
    with pytest.raises(ValueError, match="other judged variables"):
        simulate(checkpoint=tmp_path / "c.nc", replicates=2, sign=sign)


def test_a_released_checkpoint_resumes_from_its_first_look(unbroken, tmp_path):
    data = xr.load_dataset(FORMATS / "trials-checkpoint-1.nc", engine="h5netcdf")
    data["results"][:, 1] = 0
    data.to_netcdf(path := tmp_path / "c.nc", engine="h5netcdf")
    for _ in range(2):  # the second time, it has the present format
        resumed = simulate(checkpoint=path).replicates
        first, last = resumed["probability"].to_numpy().reshape(80, 2).T
        np.testing.assert_array_equal(first, data["results"][:, 0, -1])
        np.testing.assert_array_equal(
            last, unbroken.replicates["probability"][:, :, 1].stack(x=[...])
        )


def test_files_of_each_format(tmp_path, refitted):
    stored = lm.Trials.from_netcdf(FORMATS / "trials-1.nc")
    resumed = simulate(checkpoint=shutil.copy(FORMATS / "trials-checkpoint-1.nc", tmp_path))
    pd.testing.assert_frame_equal(resumed.summary(), stored.summary())
    assert refitted()[0].max() < 20  # one batch, to check what the file could not say
    with pytest.raises(ValueError, match="give it as checkpoint="):
        lm.Trials.from_netcdf(FORMATS / "trials-checkpoint-1.nc")


def test_saving_printing_and_plotting(unbroken, tmp_path):
    unbroken.to_netcdf(tmp_path / "r.nc")
    loaded = lm.Trials.from_netcdf(tmp_path / "r.nc")
    assert loaded.summary().equals(unbroken.summary()) and loaded.summary().index.equals(GRID)
    assert "Kept as observed: 'earlier'" in " ".join(repr(loaded).split())
    for ax, gain, title in zip(lm.plot_trials(loaded), (0.0, 0.3), ("type I error", "power")):
        assert (ax.get_title(), ax.get_xlabel()) == (title, "drift")
        expected = loaded.summary().loc[gain, "success"].reset_index()
        np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)
