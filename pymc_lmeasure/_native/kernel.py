"""A traced formula, as a function of arrays by problem, point and row."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymc_lmeasure._native.loops import Output, Writer, row_values
from pymc_lmeasure._native.machine_code import function_for
from pymc_lmeasure._native.nodes import POINT, ROW, Graph, Node, in_order
from pymc_lmeasure._native.traced import Traced
from pymc_lmeasure._native.values import WIDTH

Layout = tuple[int, tuple[int, ...]]  # what an input varies with, and the shape of one value


def traced_inputs(graph: Graph, layouts: Sequence[Layout]) -> list[Traced]:
    inputs = []
    for index, (level, core) in enumerate(layouts):
        nodes = [graph.leaf("input", (index, i), level) for i in range(math.prod(core))]
        inputs.append(Traced(graph, np.array(nodes, object).reshape(core)))
    return inputs


class Kernel:
    def __init__(self, graph: Graph, n_inputs: int, outputs: Sequence[Output]) -> None:
        self._constants = np.array(graph.constants, float)
        self._by_unit = [not isinstance(x, Node) for x in outputs]
        self._n_stored = len(row_values(outputs))
        description = f"{n_inputs} {_described(outputs)}"
        self._function = function_for(description, lambda: Writer(outputs, n_inputs).module)

    def __call__(
        self, inputs: Sequence[np.ndarray], shape: tuple[int, ...], units: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Inputs are float (problem, point, row, element), and broadcast to ``shape`` before that.

        Results are (problem, point), or (problem, point, unit) with the points side by side.
        """
        n_problems, n_points, n_rows = shape
        units = np.arange(n_rows, dtype=np.int64) if units is None else units
        n_units, padded = int(units.max(initial=-1)) + 1, -(-n_points // WIDTH) * WIDTH
        work = np.empty((n_rows + WIDTH) * self._n_stored)
        words = [*shape, padded, *map(_address, (self._constants, work, units))]
        for x in inputs:
            steps = [step if length > 1 else 0 for step, length in zip(x.strides, x.shape)]
            if x.dtype != float or any(n not in (1, size) for n, size in zip(x.shape, shape)):
                raise ValueError(f"an input of the shape {x.shape} does not fit {shape}.")
            words += [_address(x), *steps]
        results = [np.zeros((n_problems, n_units if x else 1, padded)) for x in self._by_unit]
        for x in results:
            words += [_address(x), x.strides[0]]
        if min(shape):
            arguments = np.array(words, np.int64)
            self._function(_address(arguments))
        pairs = zip(results, self._by_unit)
        return [x[..., :n_points].mT if by_unit else x[:, 0, :n_points] for x, by_unit in pairs]


def level_of(array: np.ndarray) -> int:
    """An input that is the same throughout counts as one for each point."""
    return (POINT if array.shape[1] > 1 else 0) | (ROW if array.shape[2] > 1 else 0) or POINT


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


def _described(outputs: Sequence[Output]) -> str:
    """The same text for the same code, whatever the values of the constants."""
    numbers, lines = dict[Node, int](), []

    def number(root: Node) -> int:
        for node in in_order([root], numbers):
            detail = list(map(number, node.detail)) if node.op == "root" else node.detail
            lines.append(f"{node.op} {node.level} {detail} {[numbers[x] for x in node.args]}")
            numbers[node] = len(lines)
        return numbers[root]

    ends = [
        number(x) if isinstance(x, Node) else [list(map(number, case)) for case in x]
        for x in outputs
    ]
    return "\n".join([*lines, repr(ends)])
