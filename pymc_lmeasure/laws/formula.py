"""A formula that only kernels can run, made callable on arrays and in PyTensor's graphs too."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, wraps
from inspect import signature
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba.extending import intrinsic
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from pymc_lmeasure._graph.shortcuts import BatchOp
from pymc_lmeasure._native.derivatives import slopes_of
from pymc_lmeasure._native.kernel import Kernel, traced_inputs
from pymc_lmeasure._native.nodes import POINT, Graph, Node, in_order
from pymc_lmeasure._native.operations import OPERATIONS
from pymc_lmeasure._native.traced import Traced
from pymc_lmeasure._native.values import Value
from pymc_lmeasure.laws.backend import NUMPY, Array, as_float, backend

Formula = Callable[[Traced, Traced], Traced]


def kernel_formula(formula: Formula) -> Callable[[Array, Array], Array]:
    """For a function of two numbers, defined at a module's top level so that it pickles."""

    @wraps(formula)
    def call(*values: Array) -> Array:
        if graph := next((x.graph for x in values if isinstance(x, Traced)), None):
            return formula(*(Traced.of(graph, x) for x in values))
        if backend(*values) is NUMPY:
            return _on_arrays(formula, values, False)[0]
        return _WithSlopes(call)(*values)[0]

    return call


def _traced(formula: Formula, with_slopes: bool) -> tuple[list[Node], list[Node]]:
    inputs = traced_inputs(Graph(), [(POINT, ())] * len(signature(formula).parameters))
    value, nodes = formula(*inputs).node, [x.node for x in inputs]
    return nodes, [value, *(slopes_of(value, nodes) if with_slopes else ())]


@cache
def _kernel(formula: Formula, with_slopes: bool) -> Kernel:
    inputs, outputs = _traced(formula, with_slopes)
    return Kernel(inputs[0].graph, len(inputs), outputs)


def _on_arrays(formula: Formula, values: Sequence[Array], with_slopes: bool) -> list[np.ndarray]:
    arrays = np.broadcast_arrays(*(np.asarray(x, float) for x in values))
    flat = [x.reshape(1, -1, 1, 1) for x in arrays]
    return [
        x.reshape(arrays[0].shape) for x in _kernel(formula, with_slopes)(flat, flat[0].shape[:3])
    ]


class _WithSlopes(BatchOp):
    """The value, and its derivative by each argument."""

    __props__ = ("function",)

    def __init__(self, function: Any) -> None:
        self.function = function
        _register_with_numba()

    def __str__(self) -> str:
        return self.function.__name__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(state["function"])  # type: ignore[misc]

    def make_node(self, *inputs: Array) -> Apply:
        alike = list(pt.broadcast_arrays(*map(as_float, inputs)))
        return Apply(self, alike, [alike[0].type() for _ in range(1 + len(alike))])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        for output, value in zip(outputs, _on_arrays(self.function.__wrapped__, inputs, True)):
            output[0] = value

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]] * (1 + len(arguments[-1]))

    def pullback(self, inputs: Any, outputs: Any, weights: Any) -> list[Variable]:
        if not all(isinstance(x.type, DisconnectedType) for x in weights[1:]):
            return [grad_not_implemented(self, i, x, "No Hessian.") for i, x in enumerate(inputs)]
        # A branch that is not taken adds nothing, even where its own derivative is infinite.
        return [pt.where(pt.eq(weights[0], 0), 0.0, weights[0] * x) for x in outputs[1:]]


@cache
def _register_with_numba() -> None:
    """Not on import, since PyTensor's Numba backend is slow to load."""
    from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

    register_funcify_and_cache_key(_WithSlopes)(lambda op, **_: (_for_numba(op.function), None))


@cache
def _for_numba(function: Any) -> Any:
    inputs, outputs = _traced(function.__wrapped__, True)

    def generate(context: Any, builder: Any, kinds: Any, arguments: Any) -> Any:
        known = {x: Value(builder, y) for x, y in zip(inputs, arguments)}
        for node in in_order(outputs, set(known)):
            if node.args:
                known[node] = OPERATIONS[node.op].emit(*(known[x] for x in node.args))
            else:
                known[node] = known[inputs[0]].like(node.detail)
        return context.make_tuple(builder, kinds.return_type, [known[x].ir for x in outputs])

    number = numba.types.float64
    at = intrinsic(lambda _, x, y: (numba.types.UniTuple(number, 3)(number, number), generate))

    @numba.njit
    def call(first: Any, second: Any) -> Any:
        x, y, shape = first.flatten(), second.flatten(), first.shape
        value, by_x, by_y = np.empty(x.size), np.empty(x.size), np.empty(x.size)
        for i in range(x.size):
            value[i], by_x[i], by_y[i] = at(x[i], y[i])
        return value.reshape(shape), by_x.reshape(shape), by_y.reshape(shape)

    return call
