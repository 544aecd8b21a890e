"""The user's process is left as it was, and can stop the work."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import pymc_lmeasure as lm
from pymc_lmeasure.calibration.job import Replication
from pymc_lmeasure.calibration.refitter import Effort
from pymc_lmeasure.simulation.checkpoint import Checkpoint
from tests.helpers import exponential_fit, exponential_study


def calibrate(**options):
    model, fit = exponential_fit(*exponential_study(), prior=(20, 40))
    options = {"replicates": 64, "progressbar": False} | options
    return lm.calibrate({"m": fit}, models={"m": model}, **options)


def test_filters_thread_limits_and_the_user_s_executor_survive(monkeypatch):
    calibrate(replicates=2)
    work = Replication.__call__
    monkeypatch.setattr(
        Replication, "__call__", lambda *x: warnings.simplefilter("ignore") or work(*x)
    )
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = list(warnings.filters), threadpoolctl.threadpool_info()
        monkeypatch.setattr("pymc_lmeasure.calibration.study.needed_effort", lambda *_: Effort(100))
        calibrate(cores=2)
        calibrate(executor=pool)
        assert (warnings.filters, threadpoolctl.threadpool_info()) == before
        assert pool.submit(abs, -1).result() == 1


def test_an_interrupt_keeps_the_checkpoint_and_no_partial_batch(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    work, whole = Replication.__call__, calibrate()

    def interrupted(job, batch):
        if batch.places[0] >= 24:
            raise KeyboardInterrupt
        return work(job, batch)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Replication, "__call__", interrupted)
        calibrate(checkpoint="~/run.nc")
    np.testing.assert_array_equal(
        Checkpoint.load(tmp_path / "run.nc").done[:, 0], np.arange(64) < 24
    )
    assert calibrate(checkpoint="~/run.nc").replicates.identical(whole.replicates)
    with pytest.raises(ValueError, match="is a checkpoint: give it as checkpoint="):
        lm.Calibration.from_netcdf("~/run.nc")
    with pytest.raises(ValueError, match="is a folder"):
        lm.Calibration.from_netcdf("~")


@pytest.mark.slow
def test_ctrl_c_inside_nutpie_reaches_the_caller(monkeypatch):
    from nutpie.sample import _BackgroundSampler

    def press(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(_BackgroundSampler, "wait", press)
    with pytest.raises(KeyboardInterrupt):
        calibrate(method="nuts", replicates=2, cores=1)


def test_work_that_cannot_finish_is_refused_at_once():
    with pytest.raises(ValueError, match="replicates can be at most 1,000,000"):
        calibrate(replicates=10**9)
