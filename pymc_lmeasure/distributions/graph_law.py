"""Any PyMC distribution as a law, by way of its own logp and logcdf graphs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_lmeasure._compat import logcdf
from pymc_lmeasure._graph import Batched, substitute
from pymc_lmeasure._graph.kernels import kernel_for
from pymc_lmeasure._native.scalar_ops import as_scalar_op
from pymc_lmeasure._native.traced import Traced
from pymc_lmeasure.laws.backend import NUMPY, Array
from pymc_lmeasure.laws.law import DRAW_INDEX, WHOLE, Law, parameter, static

_SHAPE_ONLY = ("SpecifyShape", "ViewOp", "Alloc")


class ElementwiseFormula:
    """The steps of a graph that depend on the value, when each row stands alone."""

    def __init__(
        self, value: Variable, output: Variable, nodes: list[Any], inputs: list[Variable]
    ) -> None:
        self.steps: list[tuple[Any, Any, list[Any], list[int]]] = []
        slots = {value: 0, **{x: -i - 1 for i, x in enumerate(inputs)}}

        def reference(variable: Variable) -> Any:
            return slots[variable] if variable in slots else np.reshape(variable.data, ())

        count = 1
        for node in nodes:
            if isinstance(node.op, Elemwise):
                writes = list(range(count, count + len(node.outputs)))
                self.steps.append(
                    (node.op, kernel_for(node), [*map(reference, node.inputs)], writes)
                )
            elif isinstance(node.op, CheckParameterValue) and set(node.inputs[1:]) <= set(inputs):
                writes = [count]
                self.steps.append((None, None, [*map(reference, node.inputs)], writes))
            else:
                slots[node.outputs[0]] = reference(node.inputs[0])
                continue
            slots.update(zip(node.outputs, writes))
            count += len(writes)
        self.result = reference(output)

    def __call__(self, t: Array, parameters: tuple[Array, ...], numeric: bool) -> Array:
        memory = {0: t, **{-i - 1: value for i, value in enumerate(parameters)}}
        for op, kernel, reads, writes in self.steps:
            arguments = [memory[r] if isinstance(r, int) else r for r in reads]
            if op is not None:
                result = (kernel if numeric else op)(*arguments)
            elif numeric:  # a parameter check, which posterior draws have passed
                result = arguments[0]
            else:
                result = pt.switch(pt.all(arguments[1:]), arguments[0], -np.inf)
            memory.update(zip(writes, result if len(writes) > 1 else [result]))
        return memory[self.result]

    def traced(self, t: Traced, parameters: tuple[Array, ...]) -> Traced:
        memory = {0: t, **{-i - 1: value for i, value in enumerate(parameters)}}
        for op, _, reads, writes in self.steps:
            own = [memory[r] if isinstance(r, int) else Traced.of(t.graph, r) for r in reads]
            memory[writes[0]] = as_scalar_op(op.scalar_op, *own)
        return memory[self.result]


class WholeFormula:
    """A graph that can only be evaluated for all the rows at once."""

    def __init__(self, value: Variable, output: Variable, inputs: list[Variable]) -> None:
        self.value, self.holders = value, [x.type() for x in inputs]
        [self.output] = substitute([output], dict(zip(inputs, self.holders)))

    def symbolic(self, t: Array, parameters: tuple[Array, ...]) -> Array:
        t = pt.as_tensor_variable(t).astype(self.value.dtype)
        replacements = {self.value: pt.atleast_1d(t), **dict(zip(self.holders, parameters))}
        return vectorize_graph(self.output, replacements)

    @cached_property
    def numeric(self) -> Batched:
        shapes = [(None, None), *[(1, None)] * len(self.holders)]
        return Batched([self.value, *self.holders], [self.output], shapes)


@dataclass(frozen=True, eq=False)
class GraphFunction(Law):
    """A function of time cut from a graph; a Law only so that its parameters are found."""

    formula: ElementwiseFormula | WholeFormula = static()
    by_row: tuple[Array, ...] = ()
    whole: tuple[Array, ...] = parameter(core=WHOLE, default=())
    size: tuple[Array, ...] = parameter(core=WHOLE, default=())
    draw: tuple[Array, ...] = parameter(core=DRAW_INDEX, default=())
    row: tuple[Array, ...] = ()

    def __call__(self, t: Array, numeric: bool) -> Array:
        if isinstance(self.formula, ElementwiseFormula):
            return self.formula(t, self.by_row, numeric)
        if not numeric:
            return self.formula.symbolic(t, self.whole)
        # Scatter the wanted elements into full rows, evaluate those, and gather them back.
        t, draw, row = np.broadcast_arrays(t, self.draw[0], self.row[0])
        has_draw_axis = np.ndim(self.draw[0]) > 0
        element_axes = 2 if has_draw_axis else 1
        first = (0,) * (t.ndim - element_axes)
        draws, draw = np.unique(draw[first].astype(int), return_inverse=True)
        draw, row = draw.reshape(row[first].shape), row[first]
        full = np.ones((t.size // row.size, len(draws), int(np.max(self.size[0]))))
        full[:, draw, row] = t.reshape(-1, *row.shape)
        values = [np.asarray(x) if has_draw_axis else np.asarray(x)[None] for x in self.whole]
        values = [x[draws if len(x) > 1 else np.zeros_like(draws)][None] for x in values]
        [result] = self.formula.numeric(full.astype(self.formula.value.dtype), *values)
        return result[:, draw, row].reshape(t.shape)


@dataclass(frozen=True, eq=False)
class GraphLaw(Law):
    """``functions`` holds logp and, where PyMC has one, logcdf."""

    functions: tuple[GraphFunction, ...]
    bounds: tuple[Array, ...]
    known_moments: tuple[Array, ...]
    name: str = static()
    integer: bool = static()
    starts_at_zero: bool | None = static()
    # Keeps the backend known when a distribution has no parameter at all.
    anchor: Array = 0.0

    def logpdf(self, t: Array) -> Array:
        return self.functions[0](t, self.xp is NUMPY)

    def logcdf(self, t: Array) -> Array:
        if not self.has_cdf:
            raise ValueError(
                f"{self.name} has no logcdf, which censoring needs. Give pm.CustomDist a logcdf=."
            )
        # Some of PyMC's counts have a cdf only at whole numbers.
        return self.functions[1](self.xp.floor(t) if self.integer else t, self.xp is NUMPY)

    def cumhaz(self, t: Array) -> Array:
        return -self.xp.log1mexp(self.xp.at_most(self.logcdf(t), -1e-300))

    def support(self) -> tuple[Array, Array]:
        if self.bounds:
            return self.bounds[0], self.bounds[1]
        # A hand-written logp often leaves out its bound: below 0 it is NaN, or grows forever.
        near, far = self.logpdf(np.array([-1.0, -1e6])[:, None, None])
        lives_below_zero = np.isfinite(near) & ~(far >= near)
        if self.has_cdf:
            lives_below_zero = lives_below_zero & (self.logcdf(np.zeros((1, 1))) > -np.inf)
        return (-np.inf if lives_below_zero.any() else 0.0), np.inf

    @property
    def positive(self) -> bool | None:
        return self.starts_at_zero

    @property
    def discrete(self) -> bool:
        return self.integer

    @property
    def suits_grid(self) -> bool:
        return False

    @property
    def has_cdf(self) -> bool:
        return len(self.functions) > 1


def graph_functions(rv: Variable) -> tuple[GraphFunction, ...]:
    """Cut logp and logcdf of a univariate random variable at the nodes that touch its value."""
    functions = [_cut(rv, pm.logp)]
    try:
        return (*functions, _cut(rv, logcdf))
    except (NotImplementedError, AttributeError, TypeError):  # TypeError: scalars only
        return tuple(functions)


def _cut(rv: Variable, density: Callable[..., Variable]) -> GraphFunction:
    # Stand-ins hide the model's other random variables from PyMC's logp inference.
    originals = {
        x.type(): x
        for x in rv.owner.inputs
        if isinstance(x, pt.TensorVariable) and not isinstance(x, Constant)
    }
    [alone] = substitute([rv], {x: holder for holder, x in originals.items()})
    value = pt.tensor(dtype=rv.dtype, shape=(None,) * max(rv.ndim, 1))
    [output] = substitute([density(alone, value, warn_rvs=False)], originals)
    if output.ndim < value.ndim:
        raise ValueError(
            "its logp is summed over the rows, but one term per row is needed. Remove the .sum() "
            "from logp, or describe the outcome with response=lm.Response(...)."
        )
    if (function := elementwise_function(value, output)) is not None:
        return function
    if rv.ndim > 1:
        raise ValueError("its logp mixes the axes of a table of data. Flatten the data to rows.")
    touched, nodes = _downstream(value, output)
    inputs = list({x: None for node in nodes for x in node.inputs if _is_parameter(x, touched)})
    whole = WholeFormula(value, output, inputs)
    n_rows = rv.size
    return GraphFunction(
        whole, (), tuple(inputs), (n_rows,), (pt.constant(0),), (pt.arange(n_rows),)
    )


def elementwise_function(value: Variable, output: Variable) -> GraphFunction | None:
    """The output as a function of the value; None unless each row stands alone."""
    touched, nodes = _downstream(value, output)
    needed = _needed(nodes, output)
    if not all(_keeps_rows_apart(node) for node in needed):
        return None
    read = [x for node in needed for x in _operands(node) if x not in touched]
    inputs = list({x: None for x in read if not (isinstance(x, Constant) and x.data.size == 1)})
    return GraphFunction(ElementwiseFormula(value, output, needed, inputs), tuple(inputs))


def _downstream(value: Variable, output: Variable) -> tuple[set[Variable], list[Any]]:
    """The variables and the nodes that depend on the value."""
    touched, nodes = {value}, []
    for node in toposort([output]):
        if touched.intersection(node.inputs):
            touched.update(node.outputs)
            nodes.append(node)
    return touched, nodes


def _is_parameter(variable: Variable, touched: set[Variable]) -> bool:
    is_tensor = isinstance(variable, pt.TensorVariable)
    return is_tensor and variable not in touched and not isinstance(variable, Constant)


def _needed(nodes: list[Any], output: Variable) -> list[Any]:
    """Drop the nodes that only feed shape bookkeeping and checks on the value."""
    wanted, kept = {output}, []
    for node in reversed(nodes):
        if wanted.intersection(node.outputs):
            kept.append(node)
            wanted.update(node.inputs[:1] if _passes_through(node) else node.inputs)
    return kept[::-1]


def _operands(node: Any) -> list[Variable]:
    return node.inputs if isinstance(node.op, Elemwise | CheckParameterValue) else node.inputs[:1]


def _passes_through(node: Any) -> bool:
    return isinstance(node.op, CheckAndRaise) or type(node.op).__name__ in _SHAPE_ONLY


def _keeps_rows_apart(node: Any) -> bool:
    if isinstance(node.op, DimShuffle):
        return list(node.op.new_order) == ["x"] * len(node.op.augment) + [
            *range(node.inputs[0].ndim)
        ]
    return isinstance(node.op, Elemwise) or _passes_through(node)
