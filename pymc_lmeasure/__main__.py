"""``python -m pymc_lmeasure``: compare saved fits, or run the demo."""

from __future__ import annotations

import argparse
import sys
import warnings
from pathlib import Path

import pymc_lmeasure as lm
from pymc_lmeasure._compat import Fit, read_fit
from pymc_lmeasure._messages import read_path
from pymc_lmeasure.examples import FAMILIES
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
        fits = _read(options.files) if options.files else _fit_demo(horizon)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lm.LMeasureWarning)  # printed below the table
            table = lm.compare(fits, nu=options.nu, horizon=horizon)
        print(f"L measure, nu = {options.nu:g}, {scale_label(table.attrs)}; smaller is better")
        print(table.to_string(float_format="{:.2f}".format))
        for note in table.attrs["notes"]:
            print(f"Note: {note}")
        for name, doubts in table.attrs["warnings"].items():
            for doubt in doubts:
                print(f"Warning: {name}: {doubt}", file=sys.stderr)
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


def _fit_demo(horizon: float | str) -> dict[str, Fit]:
    fits = {}
    for family in FAMILIES:
        print(f"Fitting the {family} model to the lung cancer trial (137 patients)")
        model, idata = lm.example_fit(family)
        fits[family] = lm.compute_predictive(idata, model=model, horizon=horizon)
    return fits


if __name__ == "__main__":
    sys.exit(main())
