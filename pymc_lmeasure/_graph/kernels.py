"""The NumPy function that stands for each PyTensor operation."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor
import scipy.special
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

Kernel = Callable[..., Any]


def softplus(x: Any) -> Any:
    if np.ndim(x) and x.max(initial=0.0) < 700:  # no overflow, so two passes will do
        result = np.exp(x)
        return np.log1p(result, out=result)
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def log1mexp(x: Any) -> Any:
    """log(1 - exp(x)) for x <= 0."""
    return np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def sigmoid(x: Any) -> Any:
    return 1.0 / (1.0 + np.exp(-x))


def _fold(function: Kernel, *terms: Any) -> Any:
    # Small operands first, so that only the last steps touch a full (draw, row) array.
    return reduce(function, sorted(terms, key=np.size) if len(terms) > 2 else terms)


def _second(first: Any, second: Any) -> Any:
    return np.broadcast_to(second, np.broadcast_shapes(np.shape(first), np.shape(second)))


def _first(value: Any, *_: Any) -> Any:
    return value


_SCALAR: dict[str, Kernel] = {
    "Add": partial(_fold, operator.add),
    "Mul": partial(_fold, operator.mul),
    "Softplus": softplus,
    "Log1mexp": log1mexp,
    "Sigmoid": sigmoid,
    "Second": _second,
    "Identity": _first,
    "Cast": _first,
    "Clip": np.clip,
    "Switch": np.where,
    "Psi": scipy.special.digamma,
    "TriGamma": partial(scipy.special.polygamma, 1),
    "GammaInc": scipy.special.gammainc,
    "GammaIncC": scipy.special.gammaincc,
    "BetaInc": scipy.special.betainc,
}
_REDUCTIONS: dict[str, np.ufunc] = {
    "Add": np.add,
    "Mul": np.multiply,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "ScalarMaximum": np.maximum,
    "ScalarMinimum": np.minimum,
    "AND": np.logical_and,
    "OR": np.logical_or,
}


def kernel_for(node: Apply) -> Kernel:
    """A function of the node's inputs; it returns a list if the node has several outputs."""
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, DimShuffle):
        return partial(_dimshuffle, (*op.shuffle, *op.drop), len(op.shuffle), tuple(op.augment))
    if sums_last_axis(node):
        return _sum_last
    if isinstance(op, CAReduce) and (ufunc := _REDUCTIONS.get(type(op.scalar_op).__name__)):
        return partial(ufunc.reduce, axis=op.axis)
    if isinstance(op, CheckAndRaise) or type(op).__name__ in ("SpecifyShape", "ViewOp"):
        return _first
    if isinstance(op, Blockwise):
        is_matrix_product = type(op.core_op).__name__ == "Dot" and op.signature.count(",") == 4
        return _matmul if is_matrix_product else _Compiled(node)
    if _adds_along_last_axis(node):
        return _add_at
    if hasattr(op, "inner_inputs"):
        return _Compiled(node)
    return partial(_perform, _isolated(node))


def scalar_name(variable: Variable) -> str:
    """The kind of elementwise operation that made a variable, such as "Sigmoid"."""
    return type(getattr(getattr(variable.owner, "op", None), "scalar_op", None)).__name__


def sums_last_axis(node: Apply) -> bool:
    return type(node.op).__name__ == "Sum" and node.op.axis == (node.inputs[0].ndim - 1,)


def _elementwise(node: Apply) -> Kernel:
    scalar_op = node.op.scalar_op
    name = type(scalar_op).__name__
    function = _SCALAR.get(name)
    if function is None and (spec := getattr(scalar_op, "nfunc_spec", None)):
        module = scipy.special if spec[0].startswith("scipy.special.") else np
        function = getattr(module, spec[0].rpartition(".")[2], None)
    if function is None:
        return _Compiled(node)
    dtype = node.outputs[0].dtype
    dtype = "float64" if dtype.startswith("float") else dtype
    if dtype == "bool" and name != "Cast":
        return function
    # NumPy would take the log of an int8 in half precision, and add booleans with "or".
    first = int(name in ("Switch", "Second"))
    casts = [i for i, x in enumerate(node.inputs) if i >= first and x.dtype != dtype]
    return partial(_casting, function, casts, dtype) if casts else function


def _casting(function: Kernel, positions: list[int], dtype: str, *values: Any) -> Any:
    arguments = list(values)
    for position in positions:
        arguments[position] = np.asarray(arguments[position]).astype(dtype, copy=False)
    return function(*arguments)


def _dimshuffle(order: tuple[int, ...], kept: int, augment: tuple[int, ...], value: Any) -> Any:
    value = np.asarray(value).transpose(order)
    shape = list(value.shape[:kept])
    for axis in augment:
        shape.insert(axis, 1)
    return value.reshape(shape)


def _sum_last(x: np.ndarray) -> np.ndarray:
    """NumPy reduces a short axis, such as one of categories, far slower than it multiplies."""
    is_short = 0 < x.shape[-1] < 12 and x.dtype == float
    return x @ np.ones(x.shape[-1]) if is_short else x.sum(axis=-1)


def _matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Batched product; a matrix shared by the innermost batch axis costs one BLAS call."""
    if a.ndim > 2 and a.shape[-3] == 1 and b.shape[-1] == 1:
        return (b[..., 0] @ a[..., 0, :, :].swapaxes(-1, -2))[..., None]
    if b.ndim > 2 and b.shape[-3] == 1 and a.shape[-2] == 1:
        return (a[..., 0, :] @ b[..., 0, :, :])[..., None, :]
    return a @ b


def _adds_along_last_axis(node: Apply) -> bool:
    """``x[..., index] += y``, which is how a random effect's gradient is gathered."""
    op = node.op
    if type(op).__name__ != "AdvancedIncSubtensor" or op.set_instead_of_inc or op.ignore_duplicates:
        return False
    layout, index = getattr(op, "idx_list", ()), node.inputs[-1]
    is_last = len(layout) == node.inputs[0].ndim and all(x == slice(None) for x in layout[:-1])
    return is_last and len(node.inputs) == 3 and index.ndim == 1 and "int" in index.dtype


def _add_at(x: np.ndarray, y: np.ndarray, index: np.ndarray) -> np.ndarray:
    length = x.shape[-1]
    flat = np.arange(0, x.size, length)[:, None] + index.astype(np.intp) % length
    y = np.broadcast_to(y, (*x.shape[:-1], len(index)))
    return x + np.bincount(flat.ravel(), y.ravel(), x.size).reshape(x.shape)


def _isolated(node: Apply) -> Apply:
    """The node cut loose from its graph, so that it pickles small."""
    inputs = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    return Apply(node.op, inputs, [x.type() for x in node.outputs])


def _perform(node: Apply, *values: Any) -> Any:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    arrays = [np.asarray(v) if hasattr(x, "ndim") else v for x, v in zip(node.inputs, values)]
    node.op.perform(node, arrays, storage)
    return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]


class _Compiled:
    """A node with no NumPy twin, left to PyTensor's own backend on first use."""

    def __init__(self, node: Apply) -> None:
        self.node = _isolated(node)
        self.function: Kernel | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"node": self.node, "function": None}

    def __call__(self, *values: Any) -> Any:
        if isinstance(self.node.op, Elemwise):
            return self._call_flat(*values)
        node = self.node
        used = [i for i, x in enumerate(node.inputs) if not isinstance(x, Constant)]
        if self.function is None:
            self.function = _compile([node.inputs[i] for i in used], node.outputs)
        results = self.function(*[values[i] for i in used])
        return results[0] if len(results) == 1 else results

    def _call_flat(self, *values: Any) -> Any:
        if self.function is None:
            inputs = [pytensor.tensor.vector(dtype=x.dtype) for x in self.node.inputs]
            self.function = _compile(inputs, self.node.op.make_node(*inputs).outputs)
        arrays = np.broadcast_arrays(*values)
        results = [r.reshape(arrays[0].shape) for r in self.function(*map(np.ravel, arrays))]
        return results[0] if len(results) == 1 else results


def _compile(inputs: list[Any], outputs: list[Any]) -> Kernel:
    return pytensor.function(inputs, outputs, allow_input_downcast=True, on_unused_input="ignore")
