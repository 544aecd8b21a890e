"""Recognize a linear predictor, so that a kernel can work it out row by row."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_lmeasure._graph.batching import evaluate
from pymc_lmeasure._graph.kernels import scalar_name

_WIDTHS = 4, 8, 16  # of the matrix: few, so that few kernels are compiled

_Part = tuple[np.ndarray, Variable]  # a matrix with one row or all of them, and what it multiplies


class _NotLinear(Exception):
    pass


def as_product(value: Variable) -> tuple[np.ndarray, Variable] | None:
    """A fixed matrix and a vector whose product is this vector, if there are small ones."""
    if value.ndim != 1 or value.type.shape[0] in (None, 1) or is_constant(value):
        return None
    try:
        parts = _parts(value)
    except _NotLinear:
        return None
    shared = [pt.dot(x, own)[0] for x, own in parts if len(x) == 1]
    parts = [part for part in parts if len(part[0]) > 1]
    parts += [(np.ones((value.type.shape[0], 1)), pt.add(*shared, 0.0)[None])] * bool(shared)
    matrix = np.hstack([x for x, _ in parts])
    if (count := matrix.shape[1]) > _WIDTHS[-1] or not np.isfinite(matrix).all():
        return None
    width = min(x for x in _WIDTHS if x >= count)
    places = np.split(
        np.eye(count, width), np.cumsum([x.shape[1] for x, _ in parts[:-1]], dtype=int)
    )
    vector = sum(pt.dot(own, place) for (_, own), place in zip(parts, places))
    return np.pad(matrix, [(0, 0), (0, width - count)]), vector


def is_constant(value: Variable) -> bool:
    return all(isinstance(x, Constant) for x in graph_inputs([value]))


def _parts(x: Variable) -> list[_Part]:
    if is_constant(x):
        return [(evaluate(x)[:, None].astype(float), pt.constant(np.ones(1)))]
    if x.type.shape == (1,):
        return [(np.ones((1, 1)), x)]
    if x.owner is None or x.dtype != "float64":
        raise _NotLinear
    op, inputs, name = x.owner.op, x.owner.inputs, scalar_name(x)
    if name in ("Add", "Sub", "Neg"):
        signs = {"Add": [1] * len(inputs), "Sub": [1, -1], "Neg": [-1]}[name]
        return [(sign * m, own) for sign, y in zip(signs, inputs) for m, own in _parts(y)]
    if name == "Mul":
        return _scaled(inputs)
    if name == "TrueDiv" and (is_constant(inputs[1]) or inputs[1].type.shape == (1,)):
        return _scaled([inputs[0], 1.0 / inputs[1].astype("float64")])
    if isinstance(op, SpecifyShape):
        return _parts(inputs[0])
    if isinstance(op, DimShuffle) and op.new_order == (0,) and inputs[0].owner is not None:
        product = inputs[0].owner
        is_dot = isinstance(getattr(product.op, "core_op", product.op), Dot)
        if is_dot and product.inputs[0].ndim == 2 and is_constant(product.inputs[0]):
            return [(evaluate(product.inputs[0]).astype(float), product.inputs[1].squeeze(1))]
    if isinstance(op, AdvancedSubtensor) and [y.ndim for y in inputs] == [1, 1]:
        levels = inputs[0].type.shape[0]
        if levels is not None and levels <= _WIDTHS[-1] and is_constant(inputs[1]):
            return [(np.eye(levels)[evaluate(inputs[1])], inputs[0])]
    raise _NotLinear


def _scaled(factors: list[Variable]) -> list[_Part]:
    free = [x for x in factors if not is_constant(x)]
    main, *others = sorted(free, key=lambda x: x.type.shape == (1,))
    if any(x.type.shape != (1,) for x in others):
        raise _NotLinear
    fixed = np.prod(np.broadcast_arrays(1.0, *(evaluate(x) for x in factors if x not in free)), 0)
    return [(x * np.reshape(fixed, (-1, 1)), pt.mul(own, *others, 1.0)) for x, own in _parts(main)]
