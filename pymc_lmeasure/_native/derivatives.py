"""Derivatives of a sum over rows, by going through its graph in reverse."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from pymc_lmeasure._native.nodes import POINT, ROW, Node, in_order
from pymc_lmeasure._native.operations import OPERATIONS

Case = tuple[Node, Node]  # which rows, and the value in each


def gradient(cases: Sequence[Case], inputs: Sequence[Node]) -> list[Node | list[Case]]:
    """One node for an input that all rows share, and cases for one that each row has."""
    graph, shared = cases[0][1].graph, dict[Node, Node]()
    by_row: dict[Node, list[Case]] = {x: [] for x in inputs if x.level & ROW}
    for rows, value in cases:
        found = _backwards({value: graph.number(1)}, lambda x: x.level == POINT | ROW)
        for node, slope in found.items():
            if node in by_row:
                by_row[node].append((rows, slope))
            elif node.level == POINT:
                shared[node] = graph.total(rows, slope) + shared.get(node, 0.0)
    found = _backwards(shared, lambda x: x.level == POINT)
    return [by_row[x] if x in by_row else found.get(x, graph.number(0)) for x in inputs]


def slopes_of(value: Node, inputs: Sequence[Node]) -> list[Node]:
    """Of one number, by each input."""
    found = _backwards({value: value.graph.number(1)}, lambda x: True)
    return [found.get(x, value.graph.number(0)) for x in inputs]


def _backwards(seeds: dict[Node, Node], is_inside: Callable[[Node], bool]) -> dict[Node, Node]:
    """A branch that is not taken adds nothing, even where its own derivative is infinite."""
    slopes, may_be_idle = dict(seeds), set(seeds) - {x for x in seeds if x.level & ROW}
    for node in reversed(in_order(seeds)):
        if node not in slopes or not node.args or not is_inside(node):
            continue
        slope = slopes[node]
        for arg, local in zip(node.args, OPERATIONS[node.op].slopes(node, *node.args)):
            if local is None or not arg.level & POINT:
                continue
            if node.op == "where":
                part = local.then("where", slope, 0.0)
            elif isinstance(local, float):
                part = slope if local > 0 else -slope
            elif node in may_be_idle:
                part = slope.then("equal", 0).then("where", 0.0, slope * local)
            else:
                part = slope * local
            if node.op == "where" or node in may_be_idle:
                may_be_idle.add(arg)
            slopes[arg] = part + slopes.get(arg, 0.0)
    return slopes
