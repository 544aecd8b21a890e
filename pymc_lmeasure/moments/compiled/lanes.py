"""Eight numbers as one value, for loops that LLVM does not vectorize by itself.

LLVM splits such a vector over whatever registers the processor has.
"""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_lmeasure._native.values import WIDTH, Value

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _spread(builder: Any, value: Any) -> Any:
    return value if value.type == _VECTOR else Value(builder, value).spread().ir


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def aligned_ones(*shape: int) -> np.ndarray:
    """An array that starts on a cache line, so that no vector in it lies on two."""
    memory = np.ones(math.prod(shape) + WIDTH)
    skipped = -memory.ctypes.data // 8 % WIDTH
    return memory[skipped : skipped - WIDTH].reshape(shape)


@intrinsic
def lanes_of(context: Any, value: Any) -> Any:
    """One number in every lane."""
    return _LANES(types.float64), lambda context, builder, _, values: _spread(builder, values[0])


@intrinsic
def load(context: Any, array: Any, position: Any) -> Any:
    """Eight elements of a contiguous array, from a position in it as if it were flat."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), generate


@intrinsic
def store(context: Any, array: Any, position: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), generate


@intrinsic
def sum_of(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, integers = arguments[0], ir.VectorType(ir.IntType(32), WIDTH)
        for bit in (4, 2, 1):
            swapped = builder.shuffle_vector(
                total, total, integers([j ^ bit for j in range(WIDTH)])
            )
            total = builder.fadd(total, swapped)
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(_LANES), generate


@intrinsic
def look_up(context: Any, table: Any, positions: Any) -> Any:
    """For positions in a table of eight columns: their fractions, then each column at their rows.

    Loading whole rows and turning them over is several times faster than gathering.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(ir.IntType(32), WIDTH)
        whole, vectors = builder.fptosi(arguments[1], integers), []
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        rows = builder.bitcast(data, _VECTOR.as_pointer())
        for lane in range(WIDTH):
            row = builder.extract_element(whole, ir.IntType(32)(lane))
            vectors.append(builder.load(builder.gep(rows, [row]), align=8))
        for bit in (1, 2, 4):
            low = [WIDTH + (j ^ bit) if j & bit else j for j in range(WIDTH)]
            for i in (i for i in range(WIDTH) if not i & bit):
                pair = vectors[i], vectors[i + bit]
                vectors[i] = builder.shuffle_vector(*pair, integers(low))
                vectors[i + bit] = builder.shuffle_vector(*pair, integers([j + bit for j in low]))
        fraction = builder.fsub(arguments[1], builder.sitofp(whole, _VECTOR))
        return context.make_tuple(builder, signature.return_type, [fraction, *vectors])

    return types.UniTuple(_LANES, WIDTH + 1)(table, _LANES), generate


def _define(function: Any, instruction: str) -> None:
    @type_callable(function)
    def result_type(context: Any) -> Any:
        return lambda a, b: _LANES if _LANES in (a, b) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = (_spread(builder, x) for x in arguments)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for kinds in ((_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)):
        lower_builtin(function, *kinds)(generate)


for _pair in zip(
    (operator.add, operator.sub, operator.mul, operator.truediv), ("fadd", "fsub", "fmul", "fdiv")
):
    _define(*_pair)
