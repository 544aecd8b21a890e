"""PyTensor's operations on single numbers, as formulas of traced values."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from pytensor import scalar as ps

from pymc_lmeasure._native.nodes import Untraceable
from pymc_lmeasure._native.traced import TRACED as xp
from pymc_lmeasure._native.traced import Traced


def _of_many(function: Callable[..., Traced]) -> Callable[..., Traced]:
    """Those that vary least come first, so that an outer loop can combine them."""
    return lambda *values: reduce(function, sorted(values, key=lambda x: x.nodes.flat[0].level))


_FORMULAS: dict[Any, Callable[..., Traced]] = {
    **{ps.add: _of_many(operator.add), ps.mul: _of_many(operator.mul), ps.sub: operator.sub},
    **{ps.true_div: operator.truediv, ps.pow: operator.pow, ps.neg: operator.neg, ps.abs: abs},
    **{ps.lt: operator.lt, ps.le: operator.le, ps.gt: operator.gt, ps.ge: operator.ge},
    **{ps.eq: xp.equal, ps.switch: xp.where, ps.maximum: xp.at_least, ps.minimum: xp.at_most},
    **{ps.and_: operator.and_, ps.or_: operator.or_, ps.invert: operator.invert},
    **{ps.exp: xp.exp, ps.expm1: xp.expm1, ps.log: xp.log, ps.log1p: xp.log1p, ps.sqrt: xp.sqrt},
    **{ps.softplus: xp.softplus, ps.sigmoid: xp.sigmoid, ps.log1mexp: xp.log1mexp},
    **{ps.sin: xp.sin, ps.cos: xp.cos, ps.floor: xp.floor, ps.isinf: xp.isinf},
    ps.second: lambda _, x: x,
    ps.sqr: lambda x: x * x,
    ps.reciprocal: lambda x: 1 / x,
    ps.clip: lambda x, low, high: xp.at_most(xp.at_least(x, low), high),
    ps.tanh: lambda x: 2 * xp.sigmoid(2 * x) - 1,
    ps.erfc: lambda x: 2 * xp.ndtr(x * -math.sqrt(2)),
}


def as_scalar_op(op: Any, *values: Traced) -> Traced:
    if isinstance(op, ps.Cast) and op.o_type.dtype == "float64":
        return values[0] + 0.0
    if op not in _FORMULAS:
        raise Untraceable(f"{op} has no compiled form.")
    return _FORMULAS[op](*values)
