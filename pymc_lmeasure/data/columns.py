"""Read columns as people keep them."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import some_rows


def read_column(values: Any, name: str) -> np.ndarray:
    """A copy of a column as floats, with NaN for whatever is missing."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.atleast_1d(np.asarray(values))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column, but has shape {array.shape}. Flatten it.")
    if array.size == 0:
        raise ValueError(f"{name} is empty. Check the filter that selected the rows.")
    missing = pd.isna(array)
    kinds = {type(value) for value in array[~missing]} if array.dtype == object else set()
    if array.dtype.kind in "mM" or any(
        issubclass(kind, datetime.timedelta | datetime.date) for kind in kinds
    ):
        raise TypeError(
            f"{name} holds dates or timedeltas. Convert it to a number in the unit you want, "
            "as in (end - start) / pd.Timedelta(days=1)."
        )
    if array.dtype.kind in "SUT" or any(issubclass(kind, str | bytes) for kind in kinds):
        raise TypeError(
            f"{name} holds strings such as {str(array[~missing][0])!r}. Convert numbers with "
            "pd.to_numeric(column), and labels with a comparison such as column == 'dead'."
        )
    column = np.full(len(array), np.nan)
    column[~missing] = array[~missing].astype(float)
    return column


def read_labels(labels: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Codes from 0, and the sorted labels that they stand for."""
    if labels is None or np.ndim(labels) != 1 or len(labels) == 0:
        raise ValueError(f"{name} must be a column with one label for each row.")
    column = pd.Series(labels.to_list() if hasattr(labels, "to_list") else list(labels))
    if column.isna().any():
        raise ValueError(
            f"{name} is missing in {some_rows(column.isna().to_numpy())}. Give every row a "
            "label; a row that belongs with no other gets one of its own."
        )
    codes, levels = pd.factorize(column, sort=True)
    return codes, np.asarray(levels)


def read_finite(values: Any, name: str, fix: str) -> np.ndarray:
    column = read_column(values, name)
    if not np.isfinite(column).all():
        rows = some_rows(~np.isfinite(column))
        raise ValueError(f"{name} is NaN, missing or infinite in {rows}. {fix}")
    return column
