"""Check a user's values for one ``pm.Data`` against those that were fitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure._messages import quoted, warn
from pymc_lmeasure.data.columns import read_finite

LABELS = "__labels"  # after the name of a pm.Data of codes, the coordinate that they index


@dataclass(frozen=True, eq=False)
class FittedData:
    name: str
    values: np.ndarray
    row_axis: int | None
    dims: tuple[Any, ...]
    labels: list[Any] | None  # of a matrix's columns
    is_index: bool
    levels: Sequence[Any] | None = None

    def coded(self, given: Any) -> Any:
        """Where codes stand for labels, only labels are taken: 1 need not be the treated arm."""
        if self.levels is None:
            return given
        labels = np.asarray(given, object)
        codes = pd.Index(self.levels).get_indexer([str(x) for x in labels.ravel()])
        if (codes < 0).any():
            raise ValueError(
                f"{self.name!r} takes the labels {quoted(self.levels)}, not "
                f"{labels.ravel()[codes < 0][0]!r}."
            )
        return codes.reshape(labels.shape)

    @property
    def _column_axis(self) -> int:
        return 0 if self.row_axis == 1 else self.values.ndim - 1

    def read(self, given: Any) -> np.ndarray:
        name, old, axis = self.name, self.values, self.row_axis
        given = self._in_order(given) if old.ndim == 2 else given
        flat = given if np.ndim(given) == 1 else np.ravel(given)
        if any(isinstance(x, str) and x.strip()[:1].isalpha() for x in np.ravel(flat)[:1]):
            raise ValueError(f"{name!r} holds numbers. Code these labels as you did for the fit.")
        values = read_finite(flat, repr(name), "Fill it in.").reshape(np.shape(given))
        if axis is not None and values.ndim == old.ndim - 1:
            values = np.expand_dims(values, axis)
        same = [a == b or i == axis for i, (a, b) in enumerate(zip(values.shape, old.shape))]
        if values.ndim != old.ndim or not all(same):
            raise ValueError(f"{name!r} has shape {np.shape(given)}, but had {old.shape}.")
        if (values != values.astype(old.dtype)).any() and old.dtype.kind != "f":
            if self.is_index or old.dtype.kind == "b":
                raise ValueError(f"{name!r} holds codes, so it takes whole numbers like its own.")
            return values  # ages that happened to be whole
        return values.astype(old.dtype)

    def set_for_all(self, before: np.ndarray, setting: Any) -> np.ndarray:
        """``setting`` is one value, one for each column, or some of those by label."""
        values, name = before.astype(float), self.name
        by_column = np.moveaxis(values, self._column_axis, -1) if values.ndim > 1 else values
        is_labelled = isinstance(setting, Mapping) or (
            hasattr(setting, "items") and values.ndim > 1
        )
        for column, value in setting.items() if is_labelled else [(None, setting)]:
            at = ... if column is None else (..., self._position(column))
            if by_column[at].ndim > 1 and np.ndim(value) == 0 and by_column.shape[-1] > 1:
                raise ValueError(
                    f"{name!r} has several columns. Name the one to set, as in "
                    f"{{{name!r}: {{0: {value!r}}}}}, by its position or its label."
                )
            try:
                by_column[at] = value
            except ValueError:
                raise ValueError(f"{name!r} cannot be set to {value!r} for everyone.") from None
        return values

    def _position(self, column: Any) -> int:
        width = self.values.shape[self._column_axis] if self.values.ndim > 1 else 0
        if column in (labels := self.labels or list(range(width))):
            return labels.index(column)
        if column not in range(width):
            raise ValueError(f"{self.name!r} has the columns {labels}, not {column!r}.")
        return int(column)

    def _in_order(self, given: Any) -> Any:
        """A labelled table goes by its labels, never by position."""
        if isinstance(given, xr.DataArray):
            order = [dim for dim in self.dims if dim in given.dims]
            given = given.transpose(*order) if len(order) == given.ndim else given
            given = (given.T if self.row_axis == 1 else given).to_pandas()
        if isinstance(given, Mapping):
            given = pd.DataFrame({name: np.atleast_1d(x) for name, x in given.items()})
        given = given.to_frame().T if isinstance(given, pd.Series) else given
        if not hasattr(given, "columns"):
            return given
        if self.labels and list(given.columns) != list(range(len(self.labels))):
            if lacking := [label for label in self.labels if label not in given.columns]:
                raise ValueError(f"{self.name!r} lacks the columns {quoted(lacking)}.")
            given = given[self.labels]
        return np.asarray(given).T if self.row_axis == 1 else np.asarray(given)


def warn_if_far(
    name: str, fitted: np.ndarray, new: np.ndarray, axis: int, model: Any = None
) -> None:
    """Where some column leaves its fitted range by more than that range's width."""
    low, high = (end(fitted.astype(float), axis, keepdims=True) for end in (np.min, np.max))
    if ((np.maximum(low - new, new - high) > high - low) & (high > low)).any():
        warn(
            f"{name!r} lies far outside its fitted range. Check its unit, any centering that was "
            "done before the fit, and the order of its columns.",
            model,
        )


def column_named(model: pm.Model, name: str) -> Any:
    """A ``pm.Data``'s values, or the labels that they are the codes of."""
    if name not in (known := [x.name for x in model.data_vars]):
        raise ValueError(f"{name!r} is no pm.Data; those are {known}. Pass the column itself.")
    values, labels = evaluate(model[name]), model.coords.get(name + LABELS)
    return values if labels is None else pd.Categorical.from_codes(values, list(labels))
