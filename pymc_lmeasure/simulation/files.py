"""The netCDF files of simulations: their checkpoints and their results."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import h5py
import numpy as np
import xarray as xr

from pymc_lmeasure._messages import quoted, read_path
from pymc_lmeasure._printing import Printed
from pymc_lmeasure.summary.stored import check_format

_DAMAGED = "{} was cut short, damaged or changed after it was saved. Restore it, or make it again."


def check_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise ValueError(f"the folder {path.parent} does not exist. Create it first.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise _not_written(path, error) from None


def write_atomically(dataset: xr.Dataset, path: Path) -> None:
    check_writable(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        dataset.assign_attrs(checksum=_checksum(dataset)).to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise _not_written(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _not_written(path: Path, error: OSError) -> OSError:
    reason = os.strerror(error.errno) if error.errno else "the system refused"
    return type(error)(f"{path} cannot be written ({reason}). Give a path in another folder.")


def _checksum(dataset: xr.Dataset) -> str:
    """HDF5 checks only its own structure, so numbers that were never written would read as 0."""
    digest = hashlib.sha256()
    for name in sorted(map(str, dataset.data_vars)):
        if dataset[name].dtype.kind in "biuf":
            digest.update(np.nan_to_num(dataset[name].to_numpy().astype("<f8"), nan=-1.5).tobytes())
    return digest.hexdigest()[:16]


def read_stored(
    path: Path, kind: str, newest: int, writer: str, needed: Iterable[str]
) -> xr.Dataset:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}.")
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf")
    except Exception:  # a damaged file can raise almost anything
        if h5py.is_hdf5(path):
            raise ValueError(_DAMAGED.format(path)) from None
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
    if (stored := dataset.attrs.pop("checksum", None)) and stored != _checksum(dataset):
        raise ValueError(_DAMAGED.format(path))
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
