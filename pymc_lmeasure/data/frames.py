"""Take named columns from a pandas or Polars data frame, or a dict."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import quoted, some_rows, warn
from pymc_lmeasure.data.columns import check_no_tensor, plain
from pymc_lmeasure.data.labels import check_aligned


def as_frame(data: Any, names: list[Any]) -> pd.DataFrame:
    """A pandas copy of some columns, in which every missing number is NaN."""
    if not hasattr(data, "columns") and not isinstance(data, Mapping):
        kind = "a path; read the file first" if isinstance(data, str) else type(data).__name__
        raise TypeError(f"data must be a data frame, not {kind}.")
    if any(np.ndim(name) for name in names):
        raise TypeError(
            "the outcome and the terms take names of columns. Add a computed column first, as in "
            "data.assign(died=data['status'] == 2)."
        )
    present, names = list(getattr(data, "columns", data)), list(dict.fromkeys(names))
    if absent := [name for name in names if name not in present]:
        hint = _hint(absent, present)
        raise ValueError(f"the data have no column {quoted(absent)}, only {quoted(present)}.{hint}")
    if twice := [name for name in names if present.count(name) > 1]:
        raise ValueError(f"the data have two columns of one name, {quoted(twice)}. Rename one.")
    for name in names:
        check_no_tensor(data[name], repr(name))
    if isinstance(data, pd.DataFrame):
        frame = data[names].copy()
    else:
        check_aligned(**{repr(name): data[name] for name in names})
        frame = pd.DataFrame({name: _as_pandas(data[name]) for name in names})
    for name in names:  # nullable and Arrow columns can hold a NaN that they do not count as NA
        if pd.api.types.is_float_dtype(frame[name]):
            frame[name] = frame[name].to_numpy(float, na_value=np.nan)
    return frame


def read_frame(data: Any, names: list[Any], dropna: bool | None = None) -> pd.DataFrame:
    """The same with no missing value. ``dropna=None`` does not offer dropping."""
    frame = as_frame(data, names)
    missing = frame.isna()
    if missing.any(axis=None):
        counts = ", ".join(f"{name!r} ({n})" for name, n in missing.sum().items() if n)
        rows = missing.any(axis=1).to_numpy()
        if not dropna:
            offer = "" if dropna is None else ", or pass dropna=True to drop them from all models"
            raise ValueError(
                f"values are missing in {counts}, in {some_rows(rows)}. Fill or remove those "
                f"rows{offer}."
            )
        frame = frame[~rows]
        warn(f"{rows.sum()} of {len(rows)} rows are dropped, for {counts}.")
    if frame.empty:
        raise ValueError("the data have no complete rows.")
    return frame


def _hint(absent: list[Any], present: list[Any]) -> str:
    near = [x for x in present if plain(str(x).removeprefix("ï»¿")) in map(plain, absent)]
    if near:
        return f" {ascii(near[0])} differs only in case, spacing or encoding; rename it."
    if len(present) == 1 and (separator := re.search(r"[;\t|,]", str(present[0]))):
        return f" It looks as if the file is to be read with the separator {separator[0]!r}."
    return ""


def _as_pandas(column: Any) -> Any:
    if isinstance(column, pd.Series) or not hasattr(column, "to_list"):
        return column
    kind = type(column.dtype).__name__  # of Polars
    if kind in ("Enum", "Categorical"):
        order = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(column.to_list(), order)
    return column.to_list()
