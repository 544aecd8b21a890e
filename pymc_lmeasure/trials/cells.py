"""Rows that the model cannot tell apart, so that it need be evaluated for only one of each."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.subtensor import Subtensor

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure.distributions.as_law import static_shape

_MOST_ARMS = 8  # an index with more levels is one of centres or subjects


class _NotByRow(Exception):
    pass


def by_cell(value: Variable, n_rows: int) -> tuple[Variable, np.ndarray]:
    """An expression whose first axis runs over rows or broadcasts, by cell; and each row's cell.

    Rows share a cell if all the covariates behind them are equal, so this is exact. Where the
    graph mixes rows, each is a cell of its own.
    """
    if static_shape(value)[0] == 1:
        return value, np.zeros(n_rows, int)
    covariates: list[np.ndarray] = []

    def note(values: np.ndarray) -> np.ndarray:
        covariates.append(values.reshape(n_rows, -1))
        return values

    try:
        _with_rows(value, note, {})
    except _NotByRow:
        return value, np.arange(n_rows)
    _, first, cells = np.unique(
        np.hstack(covariates), axis=0, return_index=True, return_inverse=True
    )
    return _with_rows(value, lambda values: values[first], {}), cells.ravel()


def _with_rows(
    x: Variable, change: Callable[[np.ndarray], np.ndarray], known: dict[Variable, Variable]
) -> Variable:
    """A copy with ``change`` made to the covariates, if each row depends on its own alone."""
    if x in known:
        return known[x]
    if all(isinstance(leaf, Constant) for leaf in graph_inputs([x])):
        return known.setdefault(x, pt.constant(change(evaluate(x))))
    if x.owner is None:
        raise _NotByRow
    op, inputs = x.owner.op, list(x.owner.inputs)
    kind = type(getattr(op, "core_op", op)).__name__
    if kind in ("SpecifyShape", "ViewOp"):
        return _with_rows(inputs[0], change, known)
    if isinstance(op, Elemwise):
        by_row = [i for i, own in enumerate(inputs) if static_shape(own)[0] > 1]
    elif (
        (isinstance(op, DimShuffle) and op.new_order[0] == 0)
        or (isinstance(op, CAReduce) and op.axis is not None and 0 not in op.axis)
        or (kind == "Dot" and inputs[0].ndim == 2 and inputs[1].ndim <= 2)
        or (isinstance(op, Subtensor) and op.idx_list[0] == slice(None))
    ):
        by_row = [0]
    elif (
        isinstance(op, Join) and (op.axis if hasattr(op, "axis") else evaluate(inputs[0])) % x.ndim
    ):
        by_row = [i for i, own in enumerate(inputs) if own.ndim]  # PyTensor 2 has the axis first
    elif kind in ("AdvancedSubtensor", "AdvancedSubtensor1") and _picks_rows(op, inputs):
        by_row = [i for i, own in enumerate(inputs) if i and static_shape(own)[0] > 1]
    else:
        raise _NotByRow
    for i in by_row:
        inputs[i] = _with_rows(inputs[i], change, known)
    return known.setdefault(x, op.make_node(*inputs).outputs[x.index])


def _picks_rows(op: object, inputs: list[Variable]) -> bool:
    """As in ``effects[arm]`` or ``effects[arm, site]``."""
    layout = getattr(op, "idx_list", ())
    return not any(isinstance(x, slice) for x in layout) and all(
        getattr(x, "ndim", 0) == 1 and "int" in x.dtype for x in inputs[1:]
    )


def arms(parameters: Sequence[Variable], n_rows: int) -> np.ndarray:
    """As (row, group): all the rows, then those at each level of a covariate with few levels."""
    groups = [np.ones(n_rows, bool)]
    for leaf in graph_inputs(parameters):
        values = np.asarray(leaf.data) if isinstance(leaf, pt.TensorConstant) else np.empty(())
        if values.shape[:1] == (n_rows,):
            for column in values.reshape(n_rows, -1).T:
                levels = np.unique(column)
                if 2 <= len(levels) <= (_MOST_ARMS if values.dtype.kind == "i" else 2):
                    groups += [column == level for level in levels]
    return np.column_stack(groups)
