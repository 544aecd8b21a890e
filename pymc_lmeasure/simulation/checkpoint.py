"""A simulation in progress, and its netCDF file."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure.simulation.files import read_stored, write_atomically

FORMAT_VERSION = 3


@dataclass
class Checkpoint:
    """The settings and the probes are the study's fingerprint."""

    settings: dict[str, Any]
    probes: dict[str, list[float]]  # numbers that change with a part of the study, by its name
    plan: dict[str, Any]  # what was chosen at the start, and must not be chosen again
    results: np.ndarray  # (replicate, analysis, column)
    done: np.ndarray  # (replicate, analysis)

    def save(self, path: Path) -> None:
        header = json.dumps({x: getattr(self, x) for x in ("settings", "probes", "plan")})
        dims = "replicate", "analysis", "column"
        arrays = {"results": (dims, self.results), "done": (dims[:2], self.done)}
        attrs = {"format_version": FORMAT_VERSION, "kind": "checkpoint", "header": header}
        write_atomically(xr.Dataset(arrays, attrs=attrs), path)

    @classmethod
    def load(cls, path: Path) -> Checkpoint:
        data = read_stored(path, "checkpoint", FORMAT_VERSION, "a simulation", ["results"])
        header, results = json.loads(data.attrs["header"]), data["results"].to_numpy()
        if "done" in data:
            return cls(**header, results=results, done=data["done"].to_numpy())
        settings, probes = header["settings"], data["probes"].to_numpy()
        settings["random_seed"] = header["seed"]
        if data.attrs["kind"] == "trials checkpoint":
            named = {"priors, histories or covariates": probes.ravel().tolist()}
            return cls(
                {"task": "simulate_trials"} | settings, named, {}, results, results[..., 0] > 0
            )
        # Formats 1 and 2 go by model first. Format 1 is from the prior, and has no LPML.
        settings = {"task": "calibrate", "draw_from": "prior"} | settings
        results = np.pad(
            results, [(0, 0), (0, 0), (0, 7 - results.shape[2])], constant_values=np.nan
        )
        rows = np.column_stack([*results, data["degenerate"]])[:, None]
        plan = {x: header.get(x) for x in ("methods", "least_ess")}
        plan["starts"] = [data[f"start_{i}"].to_numpy().tolist() for i in range(len(results))]
        probes = np.column_stack([np.diff(probes[:, :-1]), probes[:, -1]]).ravel().tolist()
        return cls(settings, {"models, covariates or scale": probes}, plan, rows, rows[..., 1] > 0)
