"""One seed gives one result: on any workers, and after any interruption."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_lmeasure as lm
from pymc_lmeasure.simulation.checkpoint import Checkpoint
from tests.helpers import exponential_fit, exponential_study, fit_from

FORMATS = Path(__file__).parents[1] / "formats"


def calibrate(prior=(30, 30), unit=1, **options):
    time, event = exponential_study()
    pairs = {
        "a": exponential_fit(time * unit, event, prior=(20, 40)),
        "b": exponential_fit(time * unit, event, prior=prior),
    }
    models, fits = ({name: pair[i] for name, pair in pairs.items()} for i in range(2))
    options = {"replicates": 600, "reference": "a", "cores": 1, "progressbar": False} | options
    return lm.calibrate(fits, models=models, **options)


@pytest.fixture(scope="module")
def unbroken():
    return calibrate()


@pytest.mark.slow
def test_local_workers_and_executors(unbroken):
    for _ in range(2):  # the second time, the workers are up from the start
        xr.testing.assert_identical(calibrate(cores=2).replicates, unbroken.replicates)
    for executor in (
        ThreadPoolExecutor(2),
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    ):
        with executor:
            xr.testing.assert_identical(
                calibrate(executor=executor).replicates, unbroken.replicates
            )


def wait_for_progress(path):
    deadline = time.monotonic() + 200
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.01)


@pytest.mark.slow
def test_a_killed_dask_worker_loses_nothing(unbroken, tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim, path, done_then = next(iter(client.run(os.getpid).values())), tmp_path / "c.nc", []

        def kill():
            wait_for_progress(path)
            os.kill(victim, signal.SIGKILL)
            done_then.append(Checkpoint.load(path).done.mean())

        threading.Thread(target=kill, daemon=True).start()
        result = calibrate(executor=client, checkpoint=path)
    assert done_then[0] < 1
    xr.testing.assert_identical(result.replicates, unbroken.replicates)


@pytest.mark.slow
def test_a_killed_run_resumes(unbroken, tmp_path):
    path = tmp_path / "c.nc"
    script = f"from {__name__} import calibrate; calibrate(checkpoint={str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", script], cwd=FORMATS.parents[1]) as process:
        wait_for_progress(path)
        process.kill()
    assert 0 < Checkpoint.load(path).done.mean() < 1
    xr.testing.assert_identical(calibrate(checkpoint=path).replicates, unbroken.replicates)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nu": 0.4}, "other nu"),
        ({"random_seed": 5}, "other random_seed"),
        ({"replicates": 9}, "other replicates"),
        ({"unit": 1.01}, "other data"),
        ({"prior": (30, 31)}, "other models"),
        ({"horizon": 3.0}, "other models, covariates or scale"),
    ],
)
def test_another_run_s_checkpoint_is_refused_and_left_alone(change, message, tmp_path):
    path = Path(shutil.copy(FORMATS / "checkpoint-1.nc", tmp_path))
    with pytest.raises(ValueError, match=message):
        calibrate(**{"replicates": 8, "checkpoint": path} | change)
    assert path.read_bytes() == (FORMATS / "checkpoint-1.nc").read_bytes()


def test_a_foreign_file_is_not_overwritten(tmp_path):
    (path := tmp_path / "notes.txt").write_text("keep")
    with pytest.raises(ValueError, match="not a checkpoint"):
        calibrate(checkpoint=path)
    assert path.read_text() == "keep"


@pytest.mark.parametrize(("checkpoint", "version"), [(1, 1), (2, 2), (3, 2)])
def test_files_of_each_format(checkpoint, version, tmp_path):
    path = Path(shutil.copy(FORMATS / f"checkpoint-{checkpoint}.nc", tmp_path))
    assert Checkpoint.load(path).done.sum() == 4
    stored, resumed = (
        lm.Calibration.from_netcdf(FORMATS / f"calibration-{version}.nc"),
        calibrate(replicates=8, checkpoint=path),
    )
    assert stored.replicates.attrs["format_version"] == version and "too few" in repr(stored)
    np.testing.assert_array_equal(resumed.replicates["l"][:, :4], stored.replicates["l"][:, :4])
    assert stored.reference == "a" and stored.summary().columns.equals(resumed.summary().columns)
    assert resumed.routes["importance"].tolist() == [8, 8]


def test_saving_printing_and_plotting(unbroken, tmp_path):
    unbroken.to_netcdf(tmp_path / "r.nc")
    loaded = lm.Calibration.from_netcdf(tmp_path / "r.nc")
    assert loaded.summary().equals(unbroken.summary())
    assert "600 replicates from 'a'" in repr(loaded)
    observed, zero = lm.plot_calibration(loaded).lines
    assert (observed.get_xdata()[0], zero.get_xdata()[0]) == (
        loaded.summary().loc["b", "l_diff"],
        0,
    )


def test_a_seed_gives_the_same_replicates_for_a_model_that_is_built_again():
    rng, results = np.random.default_rng(0), []
    y, names = rng.normal(size=(6, 4)), "abcd"
    fit = fit_from(**{x: rng.normal(m * 6 / 7, 7**-0.5, 1000) for x, m in zip(names, y.mean(0))})
    for _ in range(3):
        with pm.Model() as model:
            pm.Normal("y", pm.math.stack([pm.Normal(x) for x in names]), observed=y)
        options = {"models": {"m": model}, "replicates": 4, "cores": 1, "progressbar": False}
        result = lm.calibrate({"m": fit}, **options)
        assert result.routes.loc["m", "importance"] == 4
        results.append(result.replicates["l"])
    np.testing.assert_allclose(results[1:], results[:-1], rtol=1e-6)
