"""A law for other values of the covariates than were fitted. The model itself is only read."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure._messages import quoted, some_rows
from pymc_lmeasure.data.columns import check_aligned, read_finite
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.model_graph import ModelGraph

AS_DATA = (
    'Write each covariate as x = pm.Data("x", values) and build the model again; the same fit '
    "serves."
)
_SHAPES = ("Shape", "Shape_i")


@dataclass(frozen=True, eq=False)
class Covariates:
    """The ``pm.Data`` behind a law, which is in terms of the model's own variables."""

    graph: ModelGraph
    law: Law
    n_rows: int

    @cached_property
    def _nodes(self) -> list[Any]:
        return list(toposort(self.law.parameters, blockers=self._cut))

    @property
    def _cut(self) -> list[Variable]:
        model = self.graph.model
        return [*(model[name] for name in self.graph.inputs), *model.observed_RVs]

    @cached_property
    def _leaves(self) -> list[Variable]:
        """Those whose values count, and not their shapes alone."""
        shapes = [x.outputs[0] for x in self._nodes if type(x.op).__name__ in _SHAPES]
        cut = self._cut
        reached = ancestors(self.law.parameters, blockers=[*cut, *shapes])
        return [x for x in reached if x.owner is None or x in cut]

    @cached_property
    def data(self) -> dict[str, Variable]:
        return {x.name: x for x in self.graph.model.data_vars if x in self._leaves}

    @cached_property
    def by_row(self) -> dict[str, int]:
        """For the data that have a value for each row, the axis that runs over those."""
        shapes = {name: evaluate(x).shape for name, x in self.data.items()}
        return {name: x.index(self.n_rows) for name, x in shapes.items() if self.n_rows in x}

    def for_new_rows(self, data: Mapping[str, Any], fresh: Collection[str]) -> tuple[Law, int]:
        """The detached law, and its number of rows. ``fresh`` effects are drawn anew."""
        fixed = [x for x in self._leaves if isinstance(x, Constant) or x in self._cut]
        if self.n_rows > 1 and any(self._is_fixed_by_row(x) for x in fixed):
            raise ValueError(
                f"some covariate is a constant in its graph, so data= cannot replace it. {AS_DATA}"
            )
        if lacking := [name for name in self.by_row if name not in data]:
            raise ValueError(f"data lacks {quoted(lacking)}. New subjects need every covariate.")
        check_aligned(**{name: data[name] for name in self.by_row})
        values = {name: self._read(name, data[name]) for name in self.data if name in data}
        lengths = {name: values[name].shape[axis] for name, axis in self.by_row.items()}
        columns = {name: n for name, n in lengths.items() if np.ndim(data[name])}
        if len(set(columns.values())) > 1:
            sizes = " and ".join(f"{name!r} has {n}" for name, n in columns.items())
            raise ValueError(f"the covariates differ in length: {sizes}. Give one per subject.")
        count = max(lengths.values(), default=1)
        for name, axis in self.by_row.items():
            values[name] = values[name].repeat(count // lengths[name], axis)
        return self._with(values, fresh, count), count

    def set_for_all(self, settings: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
        """The values of some data once everyone has a setting, or has one for some columns."""
        changed = {}
        for name in (name for name in settings if name in self.data):
            before = self._read(name, data[name]) if name in data else evaluate(self.data[name])
            changed[name] = values = before.astype(float)
            setting = settings[name]
            parts = setting.items() if isinstance(setting, Mapping) else [(None, setting)]
            for column, value in parts:
                at = ... if column is None else (..., self._column(name, column))
                if values[at].ndim > 1 and np.ndim(value) == 0 and values.shape[1] > 1:
                    raise ValueError(
                        f"{name!r} has several columns. Name the one to set, as in "
                        f"{{{name!r}: {{0: {value!r}}}}}, by its position or its label."
                    )
                try:
                    values[at] = value
                except ValueError:
                    raise ValueError(f"{name!r} cannot be set to {value!r} for everyone.") from None
        return changed

    def for_fitted_rows(self, data: Mapping[str, Any], fresh: Collection[str]) -> Law:
        values = {name: self._read(name, x) for name, x in data.items()}
        return self._with(values, fresh, self.n_rows)

    def _is_fixed_by_row(self, leaf: Variable) -> bool:
        is_observed = leaf in self.graph.model.observed_RVs
        return is_observed or (isinstance(leaf, Constant) and self.n_rows in leaf.data.shape)

    def _column(self, name: str, column: Any) -> int:
        model, width = self.graph.model, evaluate(self.data[name]).shape[1:]
        dims = model.named_vars_to_dims.get(name) or [None]
        labels = list(model.coords.get(dims[-1]) or range(width[-1])) if width else []
        if column in labels:
            return labels.index(column)
        if column not in range(len(labels)):
            raise ValueError(f"{name!r} has the columns {labels}, not {column!r}.")
        return int(column)

    def _read(self, name: str, given: Any) -> np.ndarray:
        old, axis = evaluate(self.data[name]), self.by_row.get(name)
        if hasattr(given, "columns") and self.graph.model.named_vars_to_dims.get(name):
            labels = self.graph.model.coords.get(self.graph.model.named_vars_to_dims[name][-1])
            given = given[list(labels)] if set(labels or ()) == set(given.columns) else given
        flat = given if np.ndim(given) == 1 else np.ravel(given)
        values = read_finite(flat, repr(name), "Fill it in.").reshape(np.shape(given))
        if axis is not None and values.ndim == old.ndim - 1:
            values = np.expand_dims(values, axis)
        same = [a == b or i == axis for i, (a, b) in enumerate(zip(values.shape, old.shape))]
        if values.ndim != old.ndim or not all(same):
            raise ValueError(f"{name!r} has shape {np.shape(given)}, but had {old.shape}.")
        if (values != values.astype(old.dtype)).any() and old.dtype.kind != "f":
            if any(self._indexed_by(self.data[name])) or old.dtype.kind == "b":
                raise ValueError(f"{name!r} holds codes, so it takes whole numbers like its own.")
            return values  # ages that happened to be whole
        return values.astype(old.dtype)

    def _indexed_by(self, data: Variable) -> list[Any]:
        """The nodes that pick one element for each row by these data."""
        return [
            node
            for node in self._nodes
            if type(node.op).__name__.startswith("AdvancedSubtensor")
            and data in set(ancestors(node.inputs[1:], blockers=self._cut))
        ]

    def _with(self, values: dict[str, np.ndarray], fresh: Collection[str], count: int) -> Law:
        model, new = self.graph.model, self._summaries()
        for name, given in values.items():
            new[self.data[name]] = pt.constant(self._with_known_levels(name, given, fresh))
        for name, axis in self.by_row.items():
            dim = (model.named_vars_to_dims.get(name) or [None] * (axis + 1))[axis]
            if isinstance(length := model.dim_lengths.get(dim), SharedVariable):
                new[length] = pt.constant(np.asarray(count, length.dtype))
        try:
            return self.law.with_parameters(self.graph.replacing(new).detach(self.law.parameters))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"its graph does not take {count} rows ({error}). Make all that has one value per "
                "row pm.Data, and pick effects by index, as in effect[row]."
            ) from None

    def _summaries(self) -> dict[Variable, Variable]:
        """Such as x.mean(): these belong to the fit, and must not follow the new rows."""
        moving = {self.data[name] for name in self.by_row}
        for node in self._nodes:
            if moving.intersection(node.inputs) and type(node.op).__name__ not in _SHAPES:
                moving.update(node.outputs)
        computed = [x for x in moving if x.owner is not None and isinstance(x, pt.TensorVariable)]
        return {
            original: fitted
            for original, fitted in zip(computed, self.graph.detach(computed))
            if self.n_rows > 1 and all(n and n % self.n_rows for n in fitted.type.shape)
        }

    def _with_known_levels(self, name: str, new: np.ndarray, fresh: Collection[str]) -> np.ndarray:
        old = evaluate(self.data[name])
        for node in self._indexed_by(self.data[name]):
            [table] = self.graph.detach(node.inputs[:1])
            is_direct = len(node.inputs) == 2 and node.inputs[1] is self.data[name]
            size = table.type.shape[0] if is_direct else None
            low, high = (min(old.min(), 0), size - 1) if size else (old.min(), old.max())
            if not (unseen := (new < low) | (new > high)).any():
                continue
            varying = [x for x in ancestors([table]) if not x.owner and x.type.shape]
            if not all(x.name in fresh for x in varying if np.prod(x.type.shape) > 1):
                raise ValueError(
                    f"{name!r} has a level that the fit has not, in {some_rows(unseen.ravel())}: "
                    f"they run from {low} to {high}. For a new cluster, name its random effect "
                    "in marginalize=."
                )
            new = np.where(unseen, old.min(), new)  # any will do, as its effect is drawn anew
        return new
