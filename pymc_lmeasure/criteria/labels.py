"""Give pointwise values the dimensions and coordinates of the observed data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_lmeasure._compat import Fit, get_group


def labelled(
    idata: Fit,
    names: Sequence[str],
    values: Sequence[np.ndarray],
    censored: Sequence[np.ndarray | None],
    label: str,
) -> xr.DataArray:
    """A read-only array with a ``censored`` coordinate. Several variables lie end to end."""
    data = np.concatenate(values)
    data.flags.writeable = False
    flags = np.concatenate(
        [np.zeros(len(v), bool) if c is None else c for v, c in zip(values, censored)]
    )
    observed = (get_group(idata, "observed_data") or {}).get(names[0])
    if len(names) == 1 and observed is not None and observed.ndim > 0:
        if observed.size != data.size:  # a row spans the last axis, or this is a list of clusters
            observed = observed.isel({observed.dims[-1]: 0}, drop=True)
        if observed.ndim > 0 and observed.size == data.size:
            array = xr.DataArray(
                data.reshape(observed.shape), observed.coords, observed.dims, label
            )
            return array.assign_coords(censored=(array.dims, flags.reshape(array.shape)))
    coords = {
        "observation": np.arange(len(data)),
        "variable": ("observation", np.repeat(names, [len(v) for v in values])),
        "censored": ("observation", flags),
    }
    return xr.DataArray(data, coords, "observation", label)
