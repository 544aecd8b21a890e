"""The netCDF files of simulations: their checkpoints and their results."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import xarray as xr

from pymc_lmeasure._messages import quoted, read_path
from pymc_lmeasure._printing import Printed
from pymc_lmeasure.summary.stored import check_format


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


def read_stored(
    path: Path, kind: str, newest: int, writer: str, needed: Iterable[str]
) -> xr.Dataset:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}.")
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError):
        dataset = xr.Dataset()
    found = str(dataset.attrs.get("kind")).removeprefix("trials ")  # their checkpoint had its own
    if found == "checkpoint" != kind:
        raise ValueError(
            f"{path} is a checkpoint: give it as checkpoint= to the call that made it."
        )
    if found != kind:
        noun = kind if kind == "checkpoint" else "result"
        raise ValueError(f"{path} is not a {noun} of {writer}. Give another path.")
    check_format(dataset.attrs.get("format_version"), newest, str(path))
    if lacking := [name for name in needed if name not in dataset]:
        raise ValueError(f"{path} lacks {quoted(lacking)}, so it was changed after it was saved.")
    return dataset


@dataclass(frozen=True, eq=False, repr=False)
class Simulated(Printed):
    """A simulation's result, which is one dataset."""

    replicates: xr.Dataset

    _FORMAT: ClassVar[tuple[str, int, str, tuple[str, ...]]]  # as ``read_stored`` takes it

    @classmethod
    def _of(cls, data: xr.Dataset, **attrs: Any) -> Self:
        return cls(data.assign_attrs(format_version=cls._FORMAT[1], kind=cls._FORMAT[0], **attrs))

    def to_netcdf(self, path: str | PathLike[str]) -> None:
        """Save as plain netCDF."""
        write_atomically(self.replicates, read_path(path))

    @classmethod
    def from_netcdf(cls, path: str | PathLike[str]) -> Self:
        """Open what :meth:`to_netcdf` saved."""
        return cls(read_stored(read_path(path), *cls._FORMAT))
