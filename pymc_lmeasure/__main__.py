"""``python -m pymc_lmeasure``: compare saved fits, or run the demo."""

from __future__ import annotations

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import pymc_lmeasure as lm
from pymc_lmeasure._compat import Fit, read_fit
from pymc_lmeasure._messages import read_path
from pymc_lmeasure.plots.common import scale_label


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m pymc_lmeasure",
        description="Compare saved fits by the L measure. With no files, run a demo.",
    )
    parser.add_argument("files", nargs="*", type=Path, help="fits saved as netCDF")
    parser.add_argument("--nu", type=float, default=0.5, help="weight of the squared bias")
    parser.add_argument("--horizon", type=float, help="score min(T, horizon)")
    parser.add_argument("--plot", type=Path, default=Path("lmeasure.png"), help="image to write")
    options = parser.parse_args(arguments)
    horizon = "auto" if options.horizon is None else options.horizon
    try:
        fits, models = (_read(options.files), None) if options.files else _fit_demo()
        with warnings.catch_warnings(record=True) as doubts:  # printed below the table
            warnings.simplefilter("always", lm.LMeasureWarning)
            table = lm.compare(fits, models=models, nu=options.nu, horizon=horizon)
        print(f"L measure, nu = {options.nu:g}, {scale_label(table.attrs)}; smaller is better")
        print(table.to_string(float_format="{:.2f}".format))
        for note in table.attrs["notes"]:
            print(f"Note: {note}")
        for doubt in doubts:
            print(f"Warning: {doubt.message}", file=sys.stderr)
        lm.plot_compare(table).figure.savefig(read_path(options.plot), dpi=150)
    except (ValueError, TypeError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    print(f"Saved the plot to {options.plot}")
    return 0


def _read(paths: list[Path]) -> dict[str, Fit]:
    stems_differ = len({path.stem for path in paths}) == len(paths)
    fits = {}
    for path in paths:
        if not read_path(path).is_file():
            raise ValueError(f"there is no file {path}.")
        try:
            fit = read_fit(read_path(path))
        except Exception as error:  # a damaged file can raise almost anything
            raise ValueError(
                f"{path} is not netCDF, or is damaged. Save fits with idata.to_netcdf."
            ) from error
        if not {"lmeasure", "posterior", "posterior_predictive"} & set(fit.children):
            raise ValueError(f"{path} is netCDF but holds no fit; save one with idata.to_netcdf.")
        fits[path.stem if stems_differ else str(path)] = fit
    return fits


def _fit_demo() -> tuple[dict[str, Fit], dict[str, Any]]:
    trial = lm.datasets.load("colon_deaths").query("rx != 'Lev'").eval("years = time / 365.25")
    print(f"Fitting the standard families to a colon cancer trial ({len(trial)} patients)")
    models = lm.standard_models(trial, time="years", event="status", covariates=["rx"])
    return lm.fit(models), models


if __name__ == "__main__":
    sys.exit(main())
