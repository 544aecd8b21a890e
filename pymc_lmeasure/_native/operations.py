"""Each operation's instructions, and its derivative by each argument."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from pymc_lmeasure._native import functions, incomplete_gamma
from pymc_lmeasure._native.nodes import Node
from pymc_lmeasure._native.values import Value, where


class Operation(NamedTuple):
    emit: Callable[..., Value]
    # From the result and the arguments. None stands for 0.
    slopes: Callable[..., list[Any]] = lambda y, *args: [None] * len(args)


def _intrinsic(name: str) -> Callable[[Value], Value]:
    return partial(Value.through, intrinsic=name)


def _reciprocal(x: Node) -> Node:
    return x.graph("divide", 1.0, x)


def _gamma_ratio(a: Value, x: Value, side: Value, is_slope: bool = False) -> Value:
    return incomplete_gamma.ratio(a, x, side > 0, is_slope)


def _gamma_slopes(y: Node, a: Node, x: Node, side: Node) -> list[Any]:
    return [a.then("gamma_slope", x, side), (side - y * a) / x + y, None]


OPERATIONS = {
    "add": Operation(operator.add, lambda y, a, b: [1.0, 1.0]),
    "subtract": Operation(operator.sub, lambda y, a, b: [1.0, -1.0]),
    "multiply": Operation(operator.mul, lambda y, a, b: [b, a]),
    "divide": Operation(operator.truediv, lambda y, a, b: [_reciprocal(b), -y * _reciprocal(b)]),
    "negative": Operation(operator.neg, lambda y, x: [-1.0]),
    "abs": Operation(abs, lambda y, x: [x.then("less", 0).then("where", -1, 1)]),
    "where": Operation(where, lambda y, flag, a, b: [None, flag, flag.then("not")]),
    "less": Operation(operator.lt),
    "at_most": Operation(operator.le),
    "equal": Operation(Value.equals),
    "and": Operation(operator.and_),
    "or": Operation(operator.or_),
    "not": Operation(operator.invert),
    "look_up": Operation(NotImplemented),  # by the loops, which know where the constants are
    "floor": Operation(_intrinsic("floor")),
    "sqrt": Operation(_intrinsic("sqrt"), lambda y, x: [_reciprocal(y) * 0.5]),
    "sin": Operation(_intrinsic("sin"), lambda y, x: [x.then("cos")]),
    "cos": Operation(_intrinsic("cos"), lambda y, x: [-x.then("sin")]),
    "exp": Operation(functions.exp, lambda y, x: [y]),
    "expm1": Operation(functions.expm1, lambda y, x: [x.then("exp")]),
    "log": Operation(functions.log, lambda y, x: [_reciprocal(x)]),
    "log1p": Operation(functions.log1p, lambda y, x: [_reciprocal(x + 1)]),
    "log1mexp": Operation(functions.log1mexp, lambda y, x: [-_reciprocal((-x).then("expm1"))]),
    "softplus": Operation(functions.softplus, lambda y, x: [x.then("sigmoid")]),
    "sigmoid": Operation(functions.sigmoid, lambda y, x: [y * (-x).then("sigmoid")]),
    "normal_cumhaz": Operation(
        functions.normal_cumhaz,
        lambda y, z: [(y - z * z * 0.5 - 0.5 * math.log(2 * math.pi)).then("exp")],
    ),
    "gamma_ratio": Operation(_gamma_ratio, _gamma_slopes),
    "gamma_slope": Operation(partial(_gamma_ratio, is_slope=True)),
}
