"""Saved fits compare with no model, in another process and in every later release."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure.__main__ import main
from pymc_lmeasure._compat import get_group, read_fit, set_group
from tests.helpers import exponential_fit, exponential_study

FORMATS = Path(__file__).parents[1] / "formats"
READER = """
import sys, arviz as az, pymc_lmeasure as lm
table = lm.compare({name: az.from_netcdf(name + '.nc') for name in 'ab'})
table.to_json('out.json', double_precision=15)
"""


@pytest.fixture
def saved(tmp_path):
    fits = {}
    for name, prior in (("a", (2, 2)), ("b", (20, 30))):
        model, fit = exponential_fit(*exponential_study(), prior=prior)
        fits[name] = lm.compute_predictive(fit, model=model)
        fit.to_netcdf(str(tmp_path / f"{name}.nc"))
    return lm.compare(fits)


@pytest.mark.slow(compile=False)
def test_the_table_survives_netcdf_and_a_new_process(saved, tmp_path):
    subprocess.run([sys.executable, "-c", READER], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(
        pd.read_json(tmp_path / "out.json"), saved, check_dtype=False, rtol=1e-12
    )


def test_command_line(saved, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["a.nc", "b.nc"]) == 0
    assert f"{saved.loc['b', 'l']:.2f}" in capsys.readouterr().out
    assert (tmp_path / "lmeasure.png").read_bytes().startswith(b"\x89PNG")
    assert main(["a.nc", "lmeasure.png"]) == 1
    assert "is not netCDF" in capsys.readouterr().err
    for path, message in ((FORMATS / "calibration-1.nc", "holds no fit"), (tmp_path, "a folder")):
        assert main(["a.nc", str(path)]) == 1
        assert message in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*Pareto k")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_summaries_of_each_format(version):
    fit = read_fit(FORMATS / f"summary-{version}.nc")
    assert get_group(fit, "lmeasure").attrs["format_version"] == version
    model, fresh = exponential_fit(*exponential_study(12), draws=200)
    for horizon in (None, exponential_study(12)[0].max()):
        expected = lm.l_measure(fresh, model=model, horizon=horizon)
        result = lm.l_measure(fit, horizon=horizon)
        assert (result.value, result.mcse) == pytest.approx(
            (expected.value, expected.mcse), rel=1e-4
        )
    assert lm.cpo(fit).lpml == pytest.approx(lm.cpo(fresh, model=model).lpml, rel=1e-4)


def test_a_newer_format_is_refused():
    fit = read_fit(FORMATS / "summary-1.nc")
    set_group(fit, "lmeasure", get_group(fit, "lmeasure").assign_attrs(format_version=99))
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        lm.l_measure(fit)
