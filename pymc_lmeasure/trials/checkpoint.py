"""The state of simulated trials in progress, and its netCDF file."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure.refit.files import read_stored, refuse_changes, write_atomically

FORMAT_VERSION, _KIND = 1, "trials checkpoint"


@dataclass
class State:
    settings: dict[str, Any]
    seed: int
    probes: np.ndarray  # by scenario: its first trial's density at a few points, less the first
    results: np.ndarray  # (trial, look, column); each scenario has a run of trials

    def fill(self, places: np.ndarray, look: int, rows: np.ndarray) -> int:
        self.results[places, look] = rows
        return len(places)

    def save(self, path: Path) -> None:
        header = json.dumps({"settings": self.settings, "seed": self.seed})
        arrays = {
            "probes": (("scenario", "probe"), self.probes),
            "results": (("trial", "look", "column"), self.results),
        }
        attrs = {"format_version": FORMAT_VERSION, "kind": _KIND, "header": header}
        write_atomically(xr.Dataset(arrays, attrs=attrs), path)

    @classmethod
    def load(cls, path: Path) -> State:
        dataset = read_stored(path, _KIND, FORMAT_VERSION)
        arrays = {name: dataset[name].to_numpy() for name in ("probes", "results")}
        return cls(**json.loads(dataset.attrs["header"]), **arrays)

    def check_same(self, other: State, path: Path) -> None:
        changed = [key for key, value in other.settings.items() if self.settings.get(key) != value]
        changed += ["random_seed"] * (self.seed != other.seed)
        if not changed and not np.allclose(self.probes, other.probes, 1e-6, 1e-6, equal_nan=True):
            changed = ["priors, histories or covariates"]
        refuse_changes(path, changed)
