"""Give pointwise values the dimensions and coordinates of the observed data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure._messages import quoted, some_rows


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
            flag = "censored"
            while flag in {*array.dims, *array.coords}:  # the model's own name comes first
                flag += "_row"
            return array.assign_coords({flag: (array.dims, flags.reshape(array.shape))})
    coords = {
        "observation": np.arange(len(data)),
        "variable": ("observation", np.repeat(names, [len(v) for v in values])),
        "censored": ("observation", flags),
    }
    return xr.DataArray(data, coords, "observation", label)


def censoring_flags(pointwise: xr.DataArray) -> np.ndarray:
    flag = max(str(name) for name in pointwise.coords if re.fullmatch("censored(_row)*", str(name)))
    return pointwise[flag].to_numpy().ravel()


def row_names(pointwise: xr.DataArray, rows: np.ndarray) -> str:
    """As in "2 rows ('p3', 'p17')" where the rows have labels, and else by position."""
    if pointwise.ndim == 1 and "variable" in pointwise.coords:
        variables = pointwise["variable"].to_numpy()
        names = dict.fromkeys(variables[rows].tolist())
        return " and ".join(f"{some_rows(rows[variables == x])} of {x!r}" for x in names)
    labels = pointwise.indexes.get(pointwise.dims[0]) if pointwise.ndim == 1 else None
    if labels is None or list(labels) == list(range(len(labels))):
        return some_rows(rows)
    shown = quoted(labels[rows][:5].tolist()) + ", ..." * int(rows.sum() > 5)
    return f"{rows.sum()} row{'s' * int(rows.sum() > 1)} ({shown})"


def joined_labels(variables: Sequence[Any]) -> list[Any]:
    """Those of the clusters of several variables, end to end; none unless all have them."""
    labels = [variable.cluster_labels for variable in variables]
    return [] if None in labels else [label for own in labels for label in own]


def axis_of(pointwise: xr.DataArray, unit: str = "row") -> tuple[str, list[Any]]:
    """A name for the axis of the units, and their labels."""
    if unit == "cluster" and "cluster" in pointwise.coords:
        return unit, pointwise["cluster"].to_numpy().tolist()
    if all(re.fullmatch(r"observation|.*_dim_\d+|__obs__", str(x)) for x in pointwise.dims):
        return by_position(unit, pointwise.size)
    indexes = [pointwise.get_index(dim) for dim in pointwise.dims]
    labels = indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_product(indexes)
    if isinstance(labels, pd.MultiIndex):
        labels = labels.map(lambda levels: ", ".join(map(str, levels)))
    elif not pd.api.types.is_numeric_dtype(labels):
        labels = labels.astype(str)
    return ", ".join(map(str, pointwise.dims)), labels.tolist()


def by_position(unit: str, count: int) -> tuple[str, list[Any]]:
    return f"{unit}, counted from 0", list(range(count))
