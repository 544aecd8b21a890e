"""Read the true values that trials are drawn from."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_lmeasure._compat import get_group, is_fit
from pymc_lmeasure._graph import Program, evaluate
from pymc_lmeasure._messages import naming, quoted
from pymc_lmeasure.borrowing.parameters import element
from pymc_lmeasure.borrowing.record import check_a0
from pymc_lmeasure.data.labels import are_positions, with_labels_as_in
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import is_random
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.simulation.patients import Values
from pymc_lmeasure.terms.history import POWER_A0
from pymc_lmeasure.terms.model import Terms

_DRAW_DIMS = ("chain", "draw", "sample")


@dataclass(eq=False)
class Scenario:
    label: Any
    values: Values = field(default_factory=dict)
    data: dict[str, np.ndarray] = field(default_factory=dict)  # new values of pm.Data
    drifts: dict[str, Values] = field(default_factory=dict)  # by history that is drawn anew
    shown: dict[str, float] = field(default_factory=dict)  # the columns that hold one number
    is_from_draws: bool = False
    declared: Values = field(default_factory=dict)  # of the analysis, where another model generates

    @property
    def n_draws(self) -> int:
        return max(self.lengths, default=1)

    @property
    def lengths(self) -> set[int]:
        return {len(x) for own in (self.values, *self.drifts.values()) for x in own.values()}


def read_scenarios(
    truth: Any, terms: Terms, source: Terms | None = None
) -> tuple[list[Scenario], pd.Index]:
    if isinstance(truth, pd.Series):
        truth = truth.to_dict()
    if isinstance(truth, pd.DataFrame):
        if not truth.columns.is_unique:
            raise ValueError("truth has two columns of one name.")
        index, rows = truth.index, truth.to_dict("records")
    elif _is_scenario(truth):
        is_nested = not _is_draws(truth) and truth and all(map(_is_scenario, truth.values()))
        index, rows = (
            (pd.Index(truth), [*truth.values()]) if is_nested else (pd.Index([0]), [truth])
        )
    else:
        raise TypeError(
            "truth must be a data frame with a row for each scenario, a dict of true values, or "
            f"draws in a Dataset or a fit, not {type(truth).__name__}."
        )
    if not rows:
        raise ValueError("truth has no scenario. Give it a row for each.")
    scenarios = []
    for label, row in zip(index, rows):
        with naming(label, "Scenario"):
            named = _draws(row, (source or terms).model) if _is_draws(row) else row
            own = (
                _read(label, named, terms)
                if source is None
                else _of_two(label, named, terms, source)
            )
        scenarios.append(replace(own, is_from_draws=_is_draws(row)))
    return scenarios, index


def _of_two(label: Any, row: Mapping[Any, Any], terms: Terms, source: Terms) -> Scenario:
    """A column is the generating model's, unless it sets the analysis or only that has it."""

    def has(model: pm.Model, column: Any) -> bool:
        return str(column).partition("@")[0].partition("[")[0] in model.named_vars

    settings = {x.name for x in terms.model.data_vars} | ({"a0"} - set(source.model.named_vars))
    ours = [x for x in row if x in settings or (has(terms.model, x) and not has(source.model, x))]
    theirs = [x for x in row if x not in ours or has(source.model, x)]
    found, own = (
        _read(label, {x: row[x] for x in y}, z) for y, z in ((theirs, source), (ours, terms))
    )
    if own.drifts or own.n_draws > 1:
        raise ValueError("generate= lacks a variable that truth gives draws of, or marks with @.")
    shown = {str(x): (found.shown | own.shown).get(str(x)) for x in row}
    anew = {
        x.name: Values() for x in source.observed if x.name in {y.name for y in terms.histories}
    }
    return replace(
        found,
        data=found.data | own.data,
        drifts=anew | found.drifts,
        shown={name: x for name, x in shown.items() if x is not None},
        declared=own.values,
    )


def _is_draws(candidate: object) -> bool:
    return isinstance(candidate, xr.Dataset) or is_fit(candidate)


def _is_scenario(candidate: object) -> bool:
    return _is_draws(candidate) or isinstance(candidate, Mapping)


def _draws(source: Any, model: pm.Model) -> dict[str, Any]:
    """Of a fit, only the model's free variables, or failing one its Deterministics too."""
    if not is_fit(source):
        return dict(source.data_vars)
    group = get_group(source, "posterior") or get_group(source, "prior")
    if group is None:
        raise ValueError("the fit has no posterior and no prior group to take draws from.")
    free = [rv.name for rv in model.free_RVs]
    made = [] if set(free) <= set(group) else [x.name for x in model.deterministics]
    return {name: group[name] for name in (*free, *made) if name in group}


def _read(label: Any, row: Mapping[Any, Any], terms: Terms) -> Scenario:
    scenario, elements = Scenario(label), dict[tuple[str, str], dict[tuple[int, ...], Any]]()
    model, studies = terms.model, [x.name for x in terms.histories]
    data = [x.name for x in model.data_vars]
    variables = [x.name for x in (*model.free_RVs, *model.deterministics)]
    for column, given in row.items():
        name, history = _split(str(column), model, [*studies, *(x.name for x in terms.observed)])
        name, at = (
            (name, None) if name in model.named_vars else element(model, name) or (name, None)
        )
        value = _numbers(column, given, model, name)
        if value.ndim == 0:
            scenario.shown[str(column)] = float(value)
        weights = [name] if name in [x + POWER_A0 for x in studies] else []
        if name == "a0" and name not in model.named_vars:
            weights = [x + POWER_A0 for x in studies]
        if weights and not history:
            if any(is_random(model[x]) for x in weights) or value.ndim:
                raise ValueError(f"{column!r} can only set a fixed a0, to one number.")
            scenario.data |= dict.fromkeys(weights, check_a0(value))
        elif name in data and at is None and not history:
            scenario.data[name] = _as_data(name, value, evaluate(model[name]))
        elif name not in variables:
            close = difflib.get_close_matches(name, [*variables, *data], 1)
            raise ValueError(
                f"truth names {column!r}, which is no variable of the model"
                + (f"; did you mean {close[0]!r}?" if close else ".")
                + f" The free ones are {quoted(x.name for x in model.free_RVs)}. Labels go in the "
                "data frame's index."
            )
        elif at is None:
            own = scenario.drifts.setdefault(history, {}) if history else scenario.values
            own[name] = _with_draw_axis(column, value, static_shape(model[name]))
        else:
            elements.setdefault((history, name), {})[at] = _with_draw_axis(column, value, ())
    for (history, name), parts in sorted(elements.items()):
        own = scenario.drifts.setdefault(history, {}) if history else scenario.values
        start = own.get(name, scenario.values.get(name))
        own[name] = _filled(name, static_shape(model[name]), start, parts)
    if len(scenario.lengths - {1}) > 1:
        raise ValueError(f"its variables have {sorted(scenario.lengths)} draws. Give each as many.")
    return scenario


def _split(column: str, model: pm.Model, studies: list[str]) -> tuple[str, str]:
    """``rate@earlier`` is the true rate in the study called earlier."""
    name, sign, history = column.rpartition("@")
    if not sign or column in model.named_vars:
        return column, ""
    if history not in studies:
        raise ValueError(f"{column!r} is about {history!r}, but the studies are {quoted(studies)}.")
    return name, history


def _numbers(column: Any, value: Any, model: pm.Model, name: str) -> np.ndarray:
    dims = list(model.named_vars_to_dims.get(name) or ())
    is_labelled = isinstance(value, pd.Series) and not are_positions(value.index)
    if is_labelled and len(dims) == 1 and value.index.isin(model.coords.get(dims[0]) or ()).any():
        value = xr.DataArray(value.rename_axis(dims[0]))
    if isinstance(value, xr.DataArray):
        for dim in (x for x in dims if x in value.coords and model.coords.get(x) is not None):
            wanted = pd.Index(list(model.coords[dim]))
            if len(missing := wanted.difference(value.indexes[dim], sort=False)):
                raise ValueError(f"the draws of {column!r} lack {quoted(missing)} along {dim!r}.")
            value = value.isel({dim: value.indexes[dim].get_indexer_for(wanted)})
        value = with_labels_as_in(value, model.coords)
        drawn = [x for x in _DRAW_DIMS if x in value.dims]
        value = value.transpose(*drawn, *(x for x in dims if x in value.dims), ...).to_numpy()
        value = value.reshape(-1, *value.shape[len(drawn) :]) if drawn else value
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{column!r} must hold numbers, not {value!r}. Labels go in the data frame's index."
        ) from None
    if not values.size or not np.isfinite(values).all():
        raise ValueError(f"{column!r} is missing or infinite. Give it a true value.")
    return values


def _as_data(name: str, value: np.ndarray, current: np.ndarray) -> np.ndarray:
    if value.shape not in ((), current.shape):
        raise ValueError(
            f"{name!r} has shape {current.shape} in the model, not {value.shape}. For another "
            "number of rows, build another model, as lm.sample_size does."
        )
    if (value.astype(current.dtype) != value).any() and current.dtype.kind != "f":
        raise ValueError(f"the pm.Data {name!r} holds whole numbers. Create it with a float.")
    return np.broadcast_to(value, current.shape).astype(current.dtype)


def _with_draw_axis(column: Any, value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if value.shape in ((), shape):
        return np.broadcast_to(value, (1, *shape)).copy()
    if value.shape[1:] != shape:
        raise ValueError(
            f"{column!r} has shape {shape} in the model, but {value.shape} in truth. Give one "
            "value of that shape, or draws along a first axis."
        )
    return value


def _filled(
    name: str, shape: tuple[int, ...], start: np.ndarray | None, parts: Mapping[Any, np.ndarray]
) -> np.ndarray:
    start = np.full((1, *shape), np.nan) if start is None else start
    if len(lengths := {len(x) for x in (start, *parts.values())} - {1}) > 1:
        raise ValueError(f"the elements of {name!r} have {sorted(lengths)} draws.")
    whole = np.broadcast_to(start, (max(lengths, default=1), *shape)).copy()
    for at, values in parts.items():
        whole[:, *at] = values
    if len(missing := np.argwhere(np.isnan(whole[0]))):
        raise ValueError(f"truth omits the element {missing[0].tolist()} of {name!r}.")
    return whole


class Support:
    """Checks true values against the model. It is built once for all the scenarios."""

    def __init__(self, graph: ModelGraph, names: list[str]) -> None:
        model, self._checks = graph.model, {}
        for name in names:
            rv, transform = model[name], model.rvs_to_transforms.get(model[name])
            if name not in graph.inputs:
                [again] = graph.detach([rv])
            elif transform is not None:
                [again] = graph.detach(
                    [transform.backward(graph.unconstrained(rv), *rv.owner.inputs)]
                )
            else:
                continue
            if set(used := graph.used_by([again])) <= set(names) and used:
                # With no rewrites, which would cancel a transform against its inverse.
                function = Program([graph.inputs[x] for x in used], [again])
                self._checks[name] = used, function, name in graph.inputs

    def check(self, values: Values) -> None:
        for name, (used, function, is_free) in self._checks.items():
            count = max(len(values[x]) for x in (name, *used))
            given, *others = (
                np.resize(values[x], (count, *values[x].shape[1:])) for x in (name, *used)
            )
            again = np.array([function(*draw)[0] for draw in zip(*others)])
            for wrong, *_ in np.argwhere(~np.isclose(again, given, rtol=1e-5, atol=1e-8)):
                raise ValueError(
                    f"the true {name!r}, {given[wrong]}, is outside the support of its prior."
                    if is_free
                    else f"the true {name!r} is {given[wrong]}, but {quoted(used)} make it "
                    f"{again[wrong]}. Give only one of them."
                )
