"""The state of a calibration in progress, and its netCDF file."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure.calibration.refitter import COLUMNS
from pymc_lmeasure.refit.files import read_stored, write_atomically

FORMAT_VERSION = 2


@dataclass
class State:
    """All that a replicate's result depends on besides the models, and the results so far."""

    settings: dict[str, Any]
    seed: int
    methods: list[str]
    starts: list[np.ndarray]
    probes: np.ndarray
    results: np.ndarray  # (model, replicate, column); each true model has a run of replicates
    degenerate: np.ndarray
    least_ess: int = 0  # until a pilot has chosen it

    @property
    def done(self) -> np.ndarray:
        return self.results[0, :, COLUMNS.index("route")] > 0

    def fill(self, numbers: range, results: np.ndarray, degenerate: np.ndarray) -> int:
        """Take in a batch, and count what is new. A checkpoint may have part of it already."""
        new = self.results[0, numbers, COLUMNS.index("route")] == 0
        places = np.array(numbers)[new]
        self.results[:, places], self.degenerate[places] = results[:, new], degenerate[new]
        return len(places)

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
        # Format 1 is of a calibration from the prior, and has no columns for LPML.
        header["settings"] = {"task": "calibrate", "draw_from": "prior"} | header["settings"]
        lacking = [(0, 0), (0, 0), (0, len(COLUMNS) - dataset.sizes["column"])]
        arrays["results"] = np.pad(arrays["results"], lacking, constant_values=np.nan)
        return cls(**header, starts=starts, **arrays)
