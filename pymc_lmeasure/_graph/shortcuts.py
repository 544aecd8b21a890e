"""Operations of our own, and those of them that stand for a larger graph."""

from __future__ import annotations

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import toposort

from pymc_lmeasure._graph.batching import substitute


class BatchOp(Op):
    """It takes batch axes as they come, and its ``pullback`` serves PyTensor 2 as well."""

    def L_op(self, *arguments: list[Variable]) -> list[Variable]:
        return self.pullback(*arguments)


@_vectorize_node.register(BatchOp)
def _for_many_draws(op: BatchOp, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


class Shortcut(BatchOp):
    """A sampler cannot compile it."""

    def in_full(self, *inputs: Variable) -> Variable:
        raise NotImplementedError


def without_shortcuts(expression: Variable) -> Variable:
    """The same in PyTensor's own operations."""
    for node in toposort([expression]):
        if isinstance(node.op, Shortcut):
            replacement = {node.outputs[0]: node.op.in_full(*node.inputs)}
            return without_shortcuts(substitute([expression], replacement)[0])
    return expression
