"""Follow a covariate through a graph, up to the summaries of it that belong to the fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_lmeasure.reading.model_graph import ModelGraph

_SHAPES = "Shape", "Shape_i"
_KEEP_UNITS_APART = "AdvancedSubtensor", "AdvancedSubtensor1", "Subtensor", "Reshape", "Join"


class Flow(NamedTuple):
    moving: set[Variable]  # what must follow new values
    summaries: dict[Variable, Variable]  # such as x.mean(), each with its detached fitted value
    nodes: list[Any]  # those that read what moves
    effects: list[Variable]  # free variables whose priors it moves


def follow(
    graph: ModelGraph, outputs: Sequence[Variable], data: Variable, axis: int | None, n_rows: int
) -> Flow:
    """``axis`` runs over the data's units, which may be clusters and not rows."""
    flow, sizes, shape = Flow({data}, {}, [], []), set(), _shape(graph, data)
    lengths = {n for n in (n_rows, 1 if axis is None else shape[axis]) if n > 1}
    for node in toposort(outputs, blockers=graph.model.observed_RVs):
        name, moves = type(node.op).__name__, flow.moving.intersection(node.inputs)
        results = [x for x in node.outputs if isinstance(x, pt.TensorVariable)]
        if moves and name in _SHAPES:
            sizes.update(results)
        elif effects := [x for x in results if x in graph.model.free_RVs]:
            flow.effects.extend(effects if moves else ())
            flow.moving.update(effects if moves else ())
        elif moves:
            flow.nodes.append(node)
            for result in results:
                if axis is not None and _is_summary(graph, result, shape, axis, lengths):
                    flow.summaries[result] = graph.detach([result])[0]
                else:
                    flow.moving.add(result)
                    if name.startswith("AdvancedSubtensor"):  # as from centres to their patients
                        lengths.update(n for n in _shape(graph, result)[:1] if n and n > 1)
        elif sizes.intersection(node.inputs) and results:
            if not results[0].dtype.startswith("float"):
                sizes.update(results)
            elif isinstance(node.op, Elemwise) and lengths.isdisjoint(_shape(graph, results[0])):
                flow.summaries[results[0]] = graph.detach(results)[0]  # the n of sqrt(n - 1)
    return flow


def _is_summary(
    graph: ModelGraph, result: Variable, shape: tuple[int, ...], axis: int, lengths: set[int]
) -> bool:
    node, own = result.owner, _shape(graph, result)
    if isinstance(node.op, CAReduce) and _shape(graph, node.inputs[0]) == shape:
        return node.op.axis is None or axis in node.op.axis
    if isinstance(node.op, Elemwise | DimShuffle):
        return False
    if type(node.op).__name__ in _KEEP_UNITS_APART and not set(own) <= {1}:
        return False
    return all(n and n % length for n in own for length in lengths)


def _shape(graph: ModelGraph, variable: Variable) -> tuple[int, ...]:
    return graph.detach([variable])[0].type.shape
