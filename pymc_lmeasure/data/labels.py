"""The one rule for labels: what has them is matched by them, or refused.

Position counts where one side has none. The index 0, 1, 2, ... is what pandas and xarray write
when they have no labels, so beside other labels it is taken for positions.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lmeasure._messages import some_labels


def labels_of(values: Any) -> pd.Index | None:
    """Of the rows."""
    if isinstance(values, xr.DataArray):
        return values.indexes.get(values.dims[0]) if values.ndim else None
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def are_positions(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def places(own: pd.Index, wanted: pd.Index, names: str) -> np.ndarray | None:
    """Where each wanted label is, if the two differ only in order; None if position must do."""
    if len(own) != len(wanted) or own.equals(wanted) or own.nlevels != wanted.nlevels:
        return None
    if (is_shared := own.isin(wanted)).all() and wanted.isin(own).all():
        if not own.is_unique:
            raise ValueError(_REORDERED.format(names))
        return own.get_indexer(wanted)
    if are_positions(own) or are_positions(wanted):
        return None
    if (is_moved := is_shared & (own.astype(object) != wanted.astype(object))).any():
        raise ValueError(
            f"{names} have the labels {some_labels(own[is_moved].tolist())} in different places, "
            "and others that only one has. Take both from the same rows."
        )
    return None


def check_aligned(**columns: Any) -> None:
    """Rows are paired by position, so whatever has the same labels needs the same order."""
    known = {n: x if isinstance(x, pd.Index) else labels_of(x) for n, x in columns.items()}
    labelled = [(name, x) for name, x in known.items() if x is not None]
    for (first, one), (second, other) in combinations(labelled, 2):
        if places(one, other, names := f"{first} and {second}") is not None:
            raise ValueError(_REORDERED.format(names))


def in_order_of(values: Any, name: str, index: pd.Index | None, *others: Any) -> Any:
    """A column by row, for rows with this pandas index, or with any of these other labels."""
    own, names = labels_of(values), f"{name} and the rows"
    known = [x for x in map(pd.Index, others) if not are_positions(x)]
    if own is None or any(own.equals(x) for x in (index, *known)):
        return values
    for labels in ([] if are_positions(own) else known) + ([] if index is None else [index]):
        if (order := places(own, labels, names)) is not None:
            if are_positions(own) or are_positions(labels):  # one of them may have been reset
                raise ValueError(_REORDERED.format(names))
            return values[order] if isinstance(values, xr.DataArray) else values.iloc[order]
    return values


def with_labels_as_in(data: Any, coords: Any) -> Any:
    """A Dataset or DataArray, with each dimension in the order that ``coords`` has, if any."""
    for dim, own in data.indexes.items():
        if dim in data.dims and dim not in ("chain", "draw", "sample"):
            wanted = range(len(own)) if coords.get(dim) is None else list(coords[dim])
            order = places(own, pd.Index(wanted), f"the draws and the model, along {dim!r},")
            data = data if order is None else data.isel({dim: order})
    return data


_REORDERED = (
    "{} have the same index in different orders, and rows are paired by position. Take both from "
    "one data frame."
)
