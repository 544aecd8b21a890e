"""Operations of our own that stand for a larger graph, and that a sampler cannot compile."""

from __future__ import annotations

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import toposort

from pymc_lmeasure._graph.batching import substitute


class Shortcut(Op):
    """It takes batch axes as they come."""

    def in_full(self, *inputs: Variable) -> Variable:
        raise NotImplementedError


@_vectorize_node.register(Shortcut)
def _for_many_draws(op: Shortcut, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


def without_shortcuts(expression: Variable) -> Variable:
    """The same in PyTensor's own operations."""
    for node in toposort([expression]):
        if isinstance(node.op, Shortcut):
            replacement = {node.outputs[0]: node.op.in_full(*node.inputs)}
            return without_shortcuts(substitute([expression], replacement)[0])
    return expression
