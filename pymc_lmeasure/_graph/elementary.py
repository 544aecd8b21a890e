"""The elementary functions for Numba's loops, which it can then vectorize, and quick sums."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pymc_lmeasure._graph.jit import summing, use_wide_vectors
from pymc_lmeasure._native import functions
from pymc_lmeasure._native.values import Value


def _for_numba(function: Callable[[Value], Value]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return function(Value(builder, arguments[0])).ir

    return intrinsic(lambda context, x: (types.float64(types.float64), generate))


exp, expm1 = _for_numba(functions.exp), _for_numba(functions.expm1)
log, log1p = _for_numba(functions.log), _for_numba(functions.log1p)
softplus, normal_cumhaz = _for_numba(functions.softplus), _for_numba(functions.normal_cumhaz)


@intrinsic
def polynomial(context: Any, coefficients: Any, x: Any) -> Any:
    """Written out, since a loop would keep the caller's own loop from SIMD."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = (builder.extract_value(arguments[0], k) for k in range(len(coefficients)))
        *values, point = (Value(builder, x) for x in (*terms, arguments[1]))
        return functions.polynomial(values, point).ir

    return types.float64(coefficients, types.float64), generate


@summing
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over the length of the first."""
    use_wide_vectors()
    result = 0.0
    for i in range(len(first)):
        result += first[i] * second[i]
    return result


@summing
def total(values: np.ndarray) -> float:
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result
