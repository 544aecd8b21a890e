"""Run a prediction over all the draws, and label it."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._progress import progress
from pymc_lmeasure._threads import available_cores, in_threads
from pymc_lmeasure.reading.laws_by_draw import CHUNK_ELEMENTS, MAX_CHUNK_DRAWS
from pymc_lmeasure.reading.posterior import posterior_group


def check_memory(n_values: float, advice: str) -> None:
    """A result may take half of the memory, since summarizing it makes a copy."""
    limits = [64e9]  # where the system does not say
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if 8 * n_values > min(limits) / 2:
        raise ValueError(
            f"the result would take {8 * n_values / 1e9:,.1f} GB, and this machine has "
            f"{min(limits) / 1e9:.1f}. {advice}, or thin the draws with "
            "idata.sel(draw=slice(None, None, 10))."
        )


def over_draws(
    function: Callable[[np.ndarray], np.ndarray], positions: np.ndarray, n_rows: int
) -> np.ndarray:
    """``function`` takes some positions, and returns an array with those draws first."""
    step = int(np.clip(CHUNK_ELEMENTS // n_rows, 1, MAX_CHUNK_DRAWS))
    parts = [positions[i : i + step] for i in range(0, len(positions), step)]
    first = function(parts[0])  # alone, so that bad input fails at once
    result = np.empty((len(positions), *first.shape[1:]))
    result[:step] = first
    rest = in_threads(function, parts[1:], available_cores())
    for start, values in zip(progress(range(step, len(positions), step), "Predicting", None), rest):
        result[start : start + step] = values
    return result


def by_chain_and_draw(
    idata: Fit, values: np.ndarray, coords: dict[str, Any], name: str
) -> xr.DataArray:
    """``coords`` are those of the axes after the draws."""
    group = posterior_group(idata)
    coords = {dim: group[dim].to_numpy() for dim in ("chain", "draw")} | coords
    values = values.reshape(group.sizes["chain"], group.sizes["draw"], *values.shape[1:])
    return xr.DataArray(values, coords, list(coords), name)
