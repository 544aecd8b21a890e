"""The state of a calibration in progress, and its netCDF file."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure.calibration.refitter import COLUMNS
from pymc_lmeasure.summary.stored import check_format

FORMAT_VERSION = 1


@dataclass
class State:
    """All that a replicate's result depends on besides the models, and the results so far."""

    settings: dict[str, Any]
    seed: int
    methods: list[str]
    starts: list[np.ndarray]
    probes: np.ndarray
    results: np.ndarray  # (model, replicate, column)
    degenerate: np.ndarray
    least_ess: int = 0  # until a pilot has chosen it

    @property
    def done(self) -> np.ndarray:
        return self.results[0, :, COLUMNS.index("route")] > 0

    def save(self, path: Path) -> None:
        header = {
            name: getattr(self, name) for name in ("settings", "seed", "methods", "least_ess")
        }
        arrays = {f"start_{i}": (f"parameter_{i}", start) for i, start in enumerate(self.starts)}
        dataset = xr.Dataset(
            {
                **arrays,
                "probes": (("model", "probe"), self.probes),
                "results": (("model", "replicate", "column"), self.results),
                "degenerate": ("replicate", self.degenerate),
            },
            {"column": list(COLUMNS)},
            {"format_version": FORMAT_VERSION, "kind": "checkpoint", "header": json.dumps(header)},
        )
        write_atomically(dataset, path)

    @classmethod
    def load(cls, path: Path) -> State:
        dataset = read_stored(path, "checkpoint", FORMAT_VERSION)
        header = json.loads(dataset.attrs["header"])
        starts = [dataset[f"start_{i}"].to_numpy() for i in range(len(header["methods"]))]
        arrays = {name: dataset[name].to_numpy() for name in ("probes", "results", "degenerate")}
        return cls(**header, starts=starts, **arrays)


def write_atomically(dataset: xr.Dataset, path: Path) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        dataset.to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_stored(path: Path, kind: str, newest: int) -> xr.Dataset:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}.")
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError):
        dataset = xr.Dataset()
    if dataset.attrs.get("kind") != kind:
        raise ValueError(f"{path} is not a {kind} of lm.calibrate. Give another path.")
    check_format(dataset.attrs.get("format_version"), newest, str(path))
    return dataset
