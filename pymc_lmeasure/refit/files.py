"""The netCDF files of simulations: their checkpoints and their results."""

from __future__ import annotations

import os
from pathlib import Path

import xarray as xr

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.summary.stored import check_format

# For each kind of file: whether it is a checkpoint, who writes it, and arrays that it must have.
_KINDS = {
    "checkpoint": (True, "lm.calibrate or lm.selection_rates", ("results", "probes")),
    "result": (False, "lm.calibrate", ("l", "difference", "observed_l", "route")),
    "selection": (False, "lm.selection_rates", ("l", "lpml", "route")),
    "trials checkpoint": (True, "lm.simulate_trials", ("results", "probes")),
    "trials": (False, "lm.simulate_trials", ("success", "probability", "estimate", "route")),
}


def write_atomically(dataset: xr.Dataset, path: Path) -> None:
    if not path.parent.is_dir():
        raise ValueError(f"the folder {path.parent} does not exist. Create it first.")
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
    found, (is_checkpoint, writer, needed) = str(dataset.attrs.get("kind")), _KINDS[kind]
    if not is_checkpoint and found in _KINDS and _KINDS[found][0]:
        raise ValueError(f"{path} is a checkpoint: give it to {_KINDS[found][1]} as checkpoint=.")
    if found != kind:
        noun = "checkpoint" if is_checkpoint else "result"
        raise ValueError(f"{path} is not a {noun} of {writer}. Give another path.")
    check_format(dataset.attrs.get("format_version"), newest, str(path))
    if lacking := [name for name in needed if name not in dataset]:
        raise ValueError(f"{path} lacks {quoted(lacking)}, so it was changed after it was saved.")
    return dataset


def refuse_changes(path: Path, changed: list[str]) -> None:
    if changed:
        raise ValueError(
            f"the checkpoint {path} was made with other {' and '.join(changed)}. It is left "
            "as it is; give another path, or delete it to start again."
        )
