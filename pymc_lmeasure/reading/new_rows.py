"""A law for other values of the covariates than were fitted. The model itself is only read."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_lmeasure._graph import evaluate, substitute
from pymc_lmeasure._graph.kernels import scalar_name
from pymc_lmeasure._graph.program import Program
from pymc_lmeasure._messages import quoted, some_rows
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.data_flow import Flow, follow
from pymc_lmeasure.reading.laws_by_draw import bind
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.new_values import LABELS, FittedData, warn_if_far
from pymc_lmeasure.reading.posterior import Posterior

AS_DATA = (
    'Write each covariate as x = pm.Data("x", values) and build the model again; the same fit '
    "serves."
)
_MIXES_ROWS = (
    "in its graph a row depends on the other rows' covariates, or on their number, so it cannot "
    "predict for others. Standardize or lag them before pm.Data, and build the model again."
)


class NewRows(NamedTuple):
    law: Law  # detached
    graph: ModelGraph  # with the new values in place of the fitted ones
    n_rows: int


@dataclass(frozen=True, eq=False)
class Covariates:
    """The ``pm.Data`` behind a law, which is in terms of the model's own variables."""

    posterior: Posterior
    law: Law
    n_rows: int
    fresh: Collection[str]  # effects that are drawn anew
    typical: float  # a time at which to compare laws

    @property
    def _graph(self) -> ModelGraph:
        return self.posterior.graph

    @cached_property
    def _flows(self) -> dict[str, Flow]:
        flows, reached = {}, set(ancestors(self.law.parameters))
        for data in (x for x in self._graph.model.data_vars if x in reached):
            axis = self._unit_axis(evaluate(data).shape)
            flows[data.name] = follow(self._graph, self.law.parameters, data, axis, self.n_rows)
        return flows

    @cached_property
    def data(self) -> dict[str, FittedData]:
        """Those that reach the law other than through a summary."""
        model, found = self._graph.model, {}
        for name, flow in self._flows.items():
            if flow.moving.isdisjoint(self.law.parameters):
                continue
            values, dims = evaluate(model[name]), model.named_vars_to_dims.get(name) or ()
            axis = values.shape.index(self.n_rows) if self.n_rows in values.shape else None
            labels = model.coords.get(dims[int(axis != 1)]) if len(dims) == 2 else None
            is_index = bool(self._indexed_by(name))
            columns, levels = labels and list(labels), model.coords.get(name + LABELS)
            found[name] = FittedData(name, values, axis, dims, columns, is_index, levels)
        return found

    @cached_property
    def by_row(self) -> dict[str, int]:
        """For the data that have a value for each row, the axis that runs over those."""
        return {name: x.row_axis for name, x in self.data.items() if x.row_axis is not None}

    def before_selection(self) -> Covariates:
        """For a law of the form ``whole[events]``, that of all the rows."""
        sizes = {len(x.values) for x in self.data.values() if x.values.ndim}
        wholes = {}
        for node in toposort(self.law.parameters) if not self.by_row else ():
            if (
                "Subtensor" in type(node.op).__name__
                and node.outputs[0].ndim == node.inputs[0].ndim
            ):
                whole, part = self._graph.detach([node.inputs[0], node.outputs[0]])
                is_part = whole.ndim and part.type.shape[0] in (None, self.n_rows)
                if is_part and whole.type.shape[0] == max(sizes, default=0) > self.n_rows:
                    wholes[node.outputs[0]] = node.inputs[0]
        if not wholes:
            return self
        law = self.law.with_parameters(substitute(self.law.parameters, wholes))
        return replace(self, law=law, n_rows=max(sizes))

    def for_new_rows(self, data: Mapping[str, Any], settings: Mapping[str, Any]) -> NewRows:
        self._check_takes_other_rows()
        given = dict(data) | {name: x for name, x in settings.items() if name not in data}
        for name, own in self.data.items():
            if name not in given and own.labels and set(own.labels) <= set(data):
                given[name] = {label: data[label] for label in own.labels}
        if lacking := [name for name in self.by_row if name not in given]:
            raise ValueError(
                f"data lacks {quoted(lacking)}. New subjects need every covariate, under the name "
                "of its pm.Data."
            )
        tables = {k for k in self.by_row if isinstance(given[k], pd.DataFrame)}
        check_aligned(
            **{k: given[k] for k in self.by_row if k in tables or self.data[k].values.ndim == 1}
        )
        values = {
            name: x.read(x.coded(given[name]))
            for name, x in self.data.items()
            if name in given and (name in self.by_row or name in data)
        }
        lengths = {name: values[name].shape[axis] for name, axis in self.by_row.items()}
        columns = {k: n for k, n in lengths.items() if k in data and not np.isscalar(data[k])}
        count = max(lengths.values(), default=1)
        if set(columns.values()) - {count} or set(lengths.values()) - {1, count}:
            sizes = " and ".join(f"{name!r} has {n}" for name, n in lengths.items())
            raise ValueError(f"the covariates differ in length: {sizes}. Give one per subject.")
        for name, axis in self.by_row.items():
            values[name] = values[name].repeat(count // lengths[name], axis)
        return self._checked(values | self._set(settings, values), count)

    def for_fitted_rows(self, settings: Mapping[str, Any]) -> NewRows:
        values = self._set(settings, {})
        found = self._checked(values, self.n_rows)
        for name, new in values.items():
            self._check_keeps_rows_apart(name, new)
        return found

    def probe(self, rows: NewRows) -> np.ndarray:
        """Each row's cumulative hazard at two times, under one draw."""
        names = rows.graph.used_by(rows.law.parameters)
        program = Program([rows.graph.inputs[name] for name in names], rows.law.parameters)
        values = program(*(self.posterior.values(name)[-1] for name in names))
        law = bind(rows.law.skeleton(), (np.asarray(x)[None] for x in values), 1)
        with np.errstate(all="ignore"):
            found = law.cumhaz(self.typical * np.array([0.5, 2.0])[:, None, None])
        return np.broadcast_to(found, (2, 1, rows.n_rows))[:, 0]

    def _set(self, settings: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: x.read(x.set_for_all(values.get(name, x.values), x.coded(settings[name])))
            for name, x in self.data.items()
            if name in settings
        }

    def _unit_axis(self, shape: tuple[int, ...]) -> int | None:
        return shape.index(self.n_rows) if self.n_rows in shape else 0 if shape else None

    def _check_takes_other_rows(self) -> None:
        """Two of the fitted rows, given as new ones, must get the laws that they had."""
        rows = [self.n_rows - 1, 0, 0][: 2 + (self.n_rows == 2)]
        values = {k: self.data[k].values.take(rows, axis) for k, axis in self.by_row.items()}
        fitted = self._with({}, self.n_rows)
        try:
            found = self.probe(self._with(values, len(rows)))
        except (ValueError, TypeError, IndexError, AssertionError):
            found = None
        if found is not None and _same(found, self.probe(fitted)[:, rows]).all():
            return
        used = self._graph.used_by(fitted.law.parameters)
        if effects := [x for x in used if self.n_rows in self._graph.inputs[x].type.shape]:
            raise ValueError(
                f"{quoted(effects)} has a value for each fitted row, and none for a new one. Pick "
                'it by an index that is pm.Data, as in effect[pm.Data("row", ...)], and pass '
                "marginalize=."
            )
        is_constant = any(
            isinstance(x, Constant) and self.n_rows in np.shape(x.data)
            for x in ancestors(self.law.parameters)
        )
        if found is None or is_constant:
            raise ValueError(
                "some covariate is a constant in its graph, or is imputed, so data= cannot replace "
                f"it. {AS_DATA} For an imputed one, leave out data=."
            )
        raise ValueError(_MIXES_ROWS)

    def _check_keeps_rows_apart(self, name: str, new: np.ndarray) -> None:
        """If only some units are set, each row must be as if all were, or as if none were."""
        old = self.data[name].values
        if (axis := self.by_row.get(name)) is None:
            return
        is_set = np.arange(old.shape[axis]) % 3 == 1
        some = np.where(np.expand_dims(is_set, tuple(set(range(old.ndim)) - {axis})), new, old)
        none, part, every = (
            self.probe(self._with({name: x}, self.n_rows)) for x in (old, some, new)
        )
        if not (_same(part, none) | _same(part, every)).all():
            raise ValueError(_MIXES_ROWS)

    def _checked(self, values: dict[str, np.ndarray], count: int) -> NewRows:
        for name, new in values.items():
            own = self.data[name]
            if (axis := self._unit_axis(own.values.shape)) is not None and not own.is_index:
                warn_if_far(name, own.values, new, axis, self._graph.model.name)
            effects = [x.name for x in self._flows[name].effects if x.name not in self.fresh]
            if effects and not np.array_equal(new, self.data[name].values):
                raise ValueError(
                    f"{name!r} acts through the prior of {quoted(effects)}, whose draws would stay "
                    f"as fitted. To draw them anew, pass marginalize={effects}."
                )
        values = {k: self._with_known_levels(k, x) for k, x in values.items()}
        self._check_fixed_tables(values)
        return self._with(values, count)

    def _check_fixed_tables(self, values: Mapping[str, np.ndarray]) -> None:
        """Such as a life table. A negative index would quietly count from its other end."""
        graph = self._graph.replacing(self._replacements(values))
        for name, node in ((key, x) for key in values for x in self._indexed_by(key)):
            if not self._looks_up(node):
                continue
            layout = getattr(node.op, "idx_list", None) or range(len(node.inputs))
            axes = [axis for axis, x in enumerate(layout) if not isinstance(x, slice)]
            lengths = np.array(evaluate(graph.detach(node.inputs[:1])[0]).shape + (0,))[axes]
            fitted, new = (x.detach(node.inputs[1:]) for x in (self._graph, graph))
            for length, old, own in zip(lengths, map(evaluate, fitted), map(evaluate, new)):
                if (is_outside := (own < min(old.min(), 0)) | (own >= length)).any():
                    raise ValueError(
                        f"{name!r} has a level that its table has not, in "
                        f"{some_rows(is_outside.ravel())}. For a new cluster with covariates, use "
                        "the code of one like it."
                    )

    def _looks_up(self, node: Any) -> bool:
        """Whether it picks from fixed numbers, by fixed indices."""
        return not self._graph.used_by(self._graph.detach(node.inputs))

    def _replacements(self, values: Mapping[str, np.ndarray]) -> dict[Variable, Variable]:
        new = {self._graph.model[name]: pt.constant(given) for name, given in values.items()}
        for name in values:
            new |= self._flows[name].summaries
        return new

    def _with(self, values: Mapping[str, np.ndarray], count: int) -> NewRows:
        model, new = self._graph.model, self._replacements(values)
        for name, axis in self.by_row.items():
            dim = (self.data[name].dims or [None] * (axis + 1))[axis]
            if isinstance(length := model.dim_lengths.get(dim), SharedVariable):
                new[length] = pt.constant(np.asarray(count, length.dtype))
        graph = self._graph.replacing(new)
        return NewRows(self.law.with_parameters(graph.detach(self.law.parameters)), graph, count)

    def _indexed_by(self, name: str) -> list[Any]:
        """The nodes that pick one element for each row by these data."""
        flow = self._flows[name]
        picks = [x for x in flow.nodes if type(x.op).__name__.startswith("AdvancedSubtensor")]
        return [
            x for x in picks if any(i in flow.moving and i.dtype != "bool" for i in x.inputs[1:])
        ]

    def _with_known_levels(self, name: str, new: np.ndarray) -> np.ndarray:
        old, data = self.data[name].values, self._graph.model[name]
        tests = [x for x in self._flows[name].nodes if scalar_name(x.outputs[0]) == "EQ"]
        is_coded = any(_is_view(x, data) for node in tests for x in node.inputs)
        if is_coded and not np.isin(new, old).all() and len(np.unique(old)) < old.size / 2:
            raise ValueError(
                f"{name!r} has a level that the fit has not, in "
                f"{some_rows(~np.isin(new, old).ravel())}: they are {np.unique(old).tolist()}."
            )
        for node in (x for x in self._indexed_by(name) if not self._looks_up(x)):
            [table] = self._graph.detach(node.inputs[:1])
            is_direct = len(node.inputs) == 2 and node.inputs[1] is data
            size = table.type.shape[0] if is_direct else None
            low, high = (min(old.min(), 0), size - 1) if size else (old.min(), old.max())
            if not (unseen := (new < low) | (new > high)).any():
                continue
            varying = [x for x in ancestors([table]) if not x.owner and x.type.shape]
            is_fresh = all(x.name in self.fresh for x in varying if np.prod(x.type.shape) > 1)
            priors = [x for flow in self._flows.values() for x in flow.effects]
            if not is_fresh or any(x.name in self.fresh for x in priors):
                raise ValueError(
                    f"{name!r} has a level that the fit has not, in {some_rows(unseen.ravel())}: "
                    f"they run from {low} to {high}. For a new cluster, name its random effect "
                    "in marginalize=. If clusters have covariates, use the code of one like it."
                )
            new = np.where(unseen, old.min(), new)  # any will do, as its effect is drawn anew
        return new


def _is_view(variable: Variable, data: Variable) -> bool:
    is_shuffle = variable.owner and type(variable.owner.op).__name__ == "DimShuffle"
    return variable is data or bool(is_shuffle and _is_view(variable.owner.inputs[0], data))


def _same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.isclose(first, second, 1e-7, 1e-12, equal_nan=True).all(axis=0)
