"""From a data frame and a list of terms to an outcome and a design matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import quoted, some_rows, warn
from pymc_lmeasure.data.columns import read_column
from pymc_lmeasure.data.outcomes import Outcome, read_outcome


@dataclass(frozen=True, eq=False)
class Coding:
    """How columns become coefficients. A factor's first level is its reference."""

    terms: dict[str, list[Any]]  # the columns of each
    levels: dict[Any, list[Any]]  # of the columns that are factors

    @classmethod
    def learn(cls, frame: pd.DataFrame, terms: dict[str, list[Any]]) -> Coding:
        levels = {}
        for name in (name for columns in terms.values() for name in columns):
            column = frame[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels[name] = list(column.cat.remove_unused_categories().cat.categories)
            elif pd.api.types.infer_dtype(column) == "string":
                levels[name] = sorted(set(column))
            if column.nunique() < 2:
                raise ValueError(f"{name!r} is constant, so it has no effect. Leave it out.")
            if len(levels.get(name, ())) > max(len(frame) / 4, 10):
                raise ValueError(
                    f"{name!r} holds {len(levels[name])} different labels, too many for a factor. "
                    "If they are numbers, convert them with pd.to_numeric."
                )
        return cls(terms, levels)

    @property
    def columns(self) -> list[Any]:
        return [name for columns in self.terms.values() for name in columns]

    @property
    def labels(self) -> list[str]:
        return [label for name in self.columns for label in self._labels(name)]

    @property
    def term_of_coefficient(self) -> np.ndarray:
        widths = [sum(len(self._labels(x)) for x in columns) for columns in self.terms.values()]
        return np.repeat(np.arange(len(widths)), widths)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        blocks = []
        for name in self.columns:
            if name in self.levels:
                codes = codes_of(frame[name], self.levels[name], repr(name))
                blocks.append(codes[:, None] == np.arange(1, len(self.levels[name])))
                continue
            values = read_column(frame[name], repr(name))
            if np.isinf(values).any():
                raise ValueError(f"{name!r} is infinite in {some_rows(np.isinf(values))}.")
            blocks.append(values[:, None])
        return np.hstack(blocks).astype(float)

    def _labels(self, name: Any) -> list[str]:
        if name not in self.levels:
            return [str(name)]
        return [f"{name}[{level}]" for level in self.levels[name][1:]]


@dataclass(frozen=True, eq=False)
class Columns:
    """The names of the columns that are not covariates."""

    time: Any
    event: Any
    entry: Any
    strata: Any

    @property
    def names(self) -> list[Any]:
        return [name for name in vars(self).values() if name is not None]

    def outcome(self, frame: pd.DataFrame) -> Outcome:
        entry = None if self.entry is None else frame[self.entry]
        outcome = read_outcome(time=frame[self.time], event=frame[self.event], entry=entry)
        if (outcome.left < 0).any():
            raise ValueError(f"{self.time!r} is negative in {some_rows(outcome.left < 0)}.")
        return outcome


def read_terms(terms: Any) -> dict[str, list[Any]]:
    if isinstance(terms, Mapping):
        grouped = {str(k): [v] if isinstance(v, str) else list(v) for k, v in terms.items()}
    else:
        listed = [terms] if isinstance(terms, str) else list(terms)
        grouped = {str(name): [name] for name in listed}
        if len(grouped) < len(listed):
            raise ValueError("terms names a column twice. Name each once.")
    if not grouped or not all(grouped.values()):
        raise ValueError("terms is empty. Name the columns to choose among.")
    return grouped


def read_frame(data: Any, names: list[Any], dropna: bool | None = None) -> pd.DataFrame:
    """A copy of some columns, with no missing value. ``dropna=None`` does not offer dropping."""
    if not hasattr(data, "columns") and not isinstance(data, Mapping):
        raise TypeError(f"data must be a data frame, not {type(data).__name__}.")
    if any(np.ndim(name) for name in names):
        raise TypeError(
            "time, event, entry, strata and terms take names of columns. Add a computed column "
            "first, as in data.assign(died=data['status'] == 2)."
        )
    present = list(getattr(data, "columns", data))
    if absent := [name for name in names if name not in present]:
        raise ValueError(f"the data have no column {quoted(absent)}, only {quoted(present)}.")
    names = list(dict.fromkeys(names))
    if isinstance(data, pd.DataFrame):
        frame = data[names].copy()
    else:
        frame = pd.DataFrame({name: _as_pandas(data[name]) for name in names})
    missing = frame.isna()
    if missing.any(axis=None):
        counts = ", ".join(f"{name!r} ({n})" for name, n in missing.sum().items() if n)
        if not dropna:
            offer = "" if dropna is None else ", or pass dropna=True to drop them from all models"
            raise ValueError(f"values are missing in {counts}. Fill or remove those rows{offer}.")
        frame = frame[~missing.any(axis=1)]
        warn(f"{len(missing) - len(frame)} of {len(missing)} rows are dropped, for {counts}.")
    if frame.empty:
        raise ValueError("the data have no complete rows.")
    return frame


def codes_of(column: pd.Series, levels: Any, name: str) -> np.ndarray:
    codes = pd.Index(levels).get_indexer(column.astype(object))
    if (codes < 0).any():
        unseen = quoted(column[codes < 0].unique()[:5].tolist())
        raise ValueError(f"{name} has the level {unseen}, which the fitted data do not.")
    return codes


def _as_pandas(column: Any) -> Any:
    if isinstance(column, pd.Series) or not hasattr(column, "to_list"):
        return column
    order = getattr(column.dtype, "categories", None)  # a Polars Enum
    if hasattr(order, "to_list") and type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), order.to_list())  # type: ignore[union-attr]
    return column.to_list()
