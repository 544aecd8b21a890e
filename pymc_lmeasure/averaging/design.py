"""From a data frame and a list of terms to an outcome and a design matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import quoted, some_rows
from pymc_lmeasure.data.columns import read_column, read_finite, read_levels
from pymc_lmeasure.data.outcomes import Outcome, read_events, read_follow_up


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
            if (found := read_levels(column, repr(name))) is not None:
                levels[name] = found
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
    weights: Any
    offset: Any

    @property
    def names(self) -> list[Any]:
        return [name for name in vars(self).values() if name is not None]

    def outcome(self, frame: pd.DataFrame) -> Outcome:
        entry = None if self.entry is None else frame[self.entry]
        time, event = read_column(frame[self.time], repr(self.time)), frame[self.event]
        entry = None if entry is None else read_column(entry, repr(self.entry))
        return read_follow_up(time, read_events(event, repr(self.event)), entry, repr(self.time))

    def weights_of(self, frame: pd.DataFrame) -> np.ndarray:
        if self.weights is None:
            return np.ones(len(frame))
        weights = read_finite(frame[self.weights], repr(self.weights), "Correct those rows.")
        if (weights <= 0).any():
            rows = some_rows(weights <= 0)
            raise ValueError(f"{self.weights!r} is not positive in {rows}. Leave those rows out.")
        return weights

    def offset_of(self, frame: pd.DataFrame) -> np.ndarray:
        if self.offset is None:
            return np.zeros(len(frame))
        return read_finite(frame[self.offset], repr(self.offset), "Correct those rows.")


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


def codes_of(column: pd.Series, levels: Any, name: str) -> np.ndarray:
    codes = pd.Index(levels).get_indexer(column.astype(object))
    if (codes < 0).any():
        unseen = quoted(column[codes < 0].unique()[:5].tolist())
        raise ValueError(f"{name} has the level {unseen}, which the fitted data do not.")
    return codes
