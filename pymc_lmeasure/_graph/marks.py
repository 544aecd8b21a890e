"""What travels in a graph beside its values, and so survives a copy of the model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import view_op
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_lmeasure._graph.shortcuts import BatchOp


class Mark(BatchOp):
    """Its first input. The others, and a subclass's attributes, are for whoever reads the graph."""

    view_map = {0: [0]}

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[0]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1][:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i == 0] for i in range(len(node.inputs))]

    def pullback(self, inputs: list[Variable], _: Any, gradients: list[Variable]) -> list[Variable]:
        return [*gradients, *(DisconnectedType()() for _ in inputs[1:])]

    def compiled(self, value: Variable, *others: Variable) -> Variable:
        """What a sampler gets in its place."""
        return value


@register_useless
@register_canonicalize
@node_rewriter([Mark])
def _unmark(fgraph: Any, node: Apply) -> list[Variable]:
    return [node.op.compiled(*node.inputs)]


@_vectorize_node.register(Mark)
def _for_many_draws(op: Mark, node: Apply, value: Variable, *_: Variable) -> Apply:
    return view_op.make_node(value)


class DataCheck(CheckAndRaise):
    """Its first input, so long as a condition on ``pm.Data`` holds."""

    def __init__(self, message: str) -> None:
        super().__init__(ValueError, message)


def as_built(value: Variable, fix: str = "Build the model again.", **given: Any) -> Variable:
    """``value``, until any ``pm.Data`` behind the arguments that were read once is set anew."""
    for key, argument in given.items():
        listed = argument if isinstance(argument, list | tuple) else [argument]
        for data in ancestors([x for x in listed if isinstance(x, Variable)]):
            if isinstance(data, TensorSharedVariable):
                old = data.get_value().ravel()
                now = pt.concatenate([data.ravel(), old])[: len(old)]
                is_same = pt.eq(data.size, len(old)) & (pt.eq(now, old) | np.isnan(old)).all()
                message = f"the pm.Data {data.name!r} was changed, but {key} was read once. {fix}"
                value = DataCheck(message)(value, is_same)
    return value


def unchecked(value: Variable) -> Variable:
    is_checked = value.owner is not None and isinstance(value.owner.op, DataCheck)
    return unchecked(value.owner.inputs[0]) if is_checked else value
