"""The NumPy function that stands for each PyTensor operation."""

from __future__ import annotations

import operator
import threading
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
from pytensor.tensor.type import TensorType

from pymc_lmeasure._graph.elementwise import exp, expm1, log, log1p

Kernel = Callable[..., Any]

_IN_PYTENSOR = threading.RLock()  # its compiled functions keep their inputs, so threads must queue


def softplus(x: Any) -> Any:
    if np.ndim(x) and x.max(initial=0.0) < 700:  # no overflow, so two passes will do
        return log1p(exp(x))
    return np.maximum(x, 0.0) + log1p(exp(-np.abs(x)))


def log1mexp(x: Any) -> Any:
    """log(1 - exp(x)) for x <= 0."""
    return np.where(x < -0.7, log1p(-exp(x)), log(-expm1(x)))


def sigmoid(x: Any) -> Any:
    if not np.ndim(x):
        return 1.0 / (1.0 + np.exp(-x))
    result = exp(np.negative(x))
    result += 1.0
    return np.reciprocal(result, out=result)


def _fold(function: Kernel, *terms: Any) -> Any:
    # Small operands first, so that only the last steps touch a full (draw, row) array.
    return reduce(function, sorted(terms, key=np.size) if len(terms) > 2 else terms)


def _second(first: Any, second: Any) -> Any:
    return np.broadcast_to(second, np.broadcast_shapes(np.shape(first), np.shape(second)))


def _clip(x: Any, low: Any, high: Any) -> Any:
    """Where the bounds cross, PyTensor gives the lower and ``np.clip`` the upper."""
    return np.where(x < low, low, np.where(x > high, high, x))


def _if_else(condition: Any, *values: Any) -> Any:
    chosen = values[: len(values) // 2] if condition else values[len(values) // 2 :]
    return chosen[0] if len(chosen) == 1 else chosen


def _first(value: Any, *_: Any) -> Any:
    return value


# Each of these is tested against PyTensor. Any other operation is left to PyTensor itself.
_IN_NUMPY = (
    *("Abs", "Sign", "Ceil", "Floor", "Mod", "Maximum", "Minimum", "Reciprocal", "Sqrt", "Pow"),
    *("Log2", "Log10", "IsInf", "IsNan", "Invert"),
    *("Sin", "Cos", "Tan", "ArcSin", "ArcCos", "ArcTan", "ArcTan2"),
    *("Sinh", "Cosh", "Tanh", "ArcSinh", "ArcTanh"),
)
_IN_SCIPY = (
    *("Erf", "Erfc", "Erfcx", "Erfinv", "Erfcinv", "Gamma", "GammaLn", "Psi", "I0", "I1", "Ive"),
    *("GammaInc", "GammaIncC", "GammaIncInv", "GammaIncCInv", "BetaInc", "BetaIncInv"),
)
_SCALAR: dict[str, Kernel] = {
    **{name: getattr(np, name.lower()) for name in _IN_NUMPY},
    **{name: getattr(scipy.special, name.lower()) for name in _IN_SCIPY},
    **{"Exp": exp, "Expm1": expm1, "Log": log, "Log1p": log1p},
    **{"EQ": np.equal, "NEQ": np.not_equal, "LT": np.less, "GT": np.greater},
    **{"LE": np.less_equal, "GE": np.greater_equal},
    **{"AND": np.bitwise_and, "OR": np.bitwise_or, "XOR": np.bitwise_xor},
    **{"ScalarMaximum": np.maximum, "ScalarMinimum": np.minimum, "RoundHalfToEven": np.rint},
    **{"Neg": np.negative, "Sqr": np.square, "Sub": np.subtract},
    **{"TrueDiv": np.true_divide, "IntDiv": np.floor_divide},
    "Add": partial(_fold, operator.add),
    "Mul": partial(_fold, operator.mul),
    "Softplus": softplus,
    "Log1mexp": log1mexp,
    "Sigmoid": sigmoid,
    "Second": _second,
    "Identity": _first,
    "Cast": _first,
    "Clip": _clip,
    "Switch": np.where,
    "TriGamma": partial(scipy.special.polygamma, 1),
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
        if not (is_matrix_product or op.batch_ndim(node)):  # as for a multivariate prior
            return kernel_for(op.core_op.make_node(*node.inputs))
        return _matmul if is_matrix_product else _Compiled(node)
    if _adds_along_last_axis(node):
        return _add_at
    if type(op).__name__ == "IfElse":  # lazy, so it has no code of its own
        return _if_else
    if hasattr(op, "inner_inputs") or getattr(type(op).perform, "__isabstractmethod__", False):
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
    function = _SCALAR.get(name) if type(scalar_op).__module__.startswith("pytensor.") else None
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
    arrays = [
        np.asarray(v) if type(x.type) is TensorType else v for x, v in zip(node.inputs, values)
    ]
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
        with _IN_PYTENSOR:
            return (self._call_flat if isinstance(self.node.op, Elemwise) else self._call)(*values)

    def _call(self, *values: Any) -> Any:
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
