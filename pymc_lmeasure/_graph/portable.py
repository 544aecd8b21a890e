"""Replace the operations that cannot be vectorized over draws by equal ones that can."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_lmeasure._graph.batching import substitute
from pymc_lmeasure._graph.marks import DataCheck, Mark
from pymc_lmeasure._graph.program import Program

_MOST_DENSE = 50_000_000  # elements: 400 MB
_PRODUCTS = ("StructuredDot", "Dot", "TrueDot")


def for_many_draws(outputs: Sequence[Variable]) -> list[Variable]:
    for node in toposort(outputs):
        if (plain := _plain(node)) is not None:
            return for_many_draws(substitute(outputs, dict(zip(node.outputs, plain))))
    return list(outputs)


def _plain(node: Apply) -> list[Variable] | None:
    kind = type(node.op).__name__
    if isinstance(node.op, DataCheck) and not all(Program([], node.inputs[1:])()):
        raise ValueError(node.op.msg)
    if isinstance(node.op, DataCheck | Mark):
        return node.inputs[:1]
    if kind == "IfElse":
        condition, *values = node.inputs
        return [pt.where(condition, *x) for x in zip(values, values[len(values) // 2 :])]
    if kind == "LogSumExp":  # PyTensor 3 would compile it, and fuses a plain log back into one
        [x], axis = node.inputs, node.op.axis
        top = x.max(axis=axis, keepdims=True)
        top = disconnected_grad(pt.where(pt.isinf(top), 0.0, top))
        return [top.squeeze(axis) + pt.log1p(pt.exp(x - top).sum(axis=axis) - 1)]
    if not any(map(_is_sparse, node.inputs)) or any(map(_is_sparse, node.outputs)):
        return None
    if kind in (*_PRODUCTS, "DenseFromSparse"):
        dense = [_dense(x) if _is_sparse(x) else x for x in node.inputs]
        return [pt.dot(*dense) if kind in _PRODUCTS else dense[0]]
    return None


def _is_sparse(variable: Variable) -> bool:
    return "Sparse" in type(variable.type).__name__


def _dense(matrix: Variable) -> Variable:
    try:
        [value] = Program([], [matrix])()
    except ValueError:
        raise ValueError(
            "a sparse matrix depends on parameters, which cannot be read. Write it as a dense "
            "one, or multiply the dense vector by the parameters instead."
        ) from None
    if np.prod(value.shape) > _MOST_DENSE:
        raise ValueError(
            f"a sparse matrix of shape {value.shape} is too large to make dense. Write its "
            "product with indices, as in effects[group]."
        )
    return pt.constant(value.toarray())
