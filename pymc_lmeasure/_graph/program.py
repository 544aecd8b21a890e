"""Run a PyTensor graph as a list of NumPy calls.

Over thousands of draws every operation is one large array call, where NumPy comes close to
compiled code. What is saved is the compilation, which costs a new model seconds: see
benchmarks/graphs.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort

from pymc_lmeasure._graph.fusion import fused
from pymc_lmeasure._graph.kernels import Kernel, kernel_for


class Program:
    """A picklable function from values of ``inputs`` to values of ``outputs``."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        slots = {variable: slot for slot, variable in enumerate(inputs)}
        self._initial: list[Any] = [None] * len(inputs)
        known: set[int] = set()

        def slot_of(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = len(self._initial)
                self._initial.append(None)
                if variable.owner is None:
                    self._initial[-1] = _value_of(variable)
                    known.add(slots[variable])
            return slots[variable]

        steps = []
        for node in toposort(outputs, blockers=inputs):
            sources = node.inputs
            if shortcut := fused(node):
                kernel, sources = shortcut
            elif isinstance(node.op, OpFromGraph):
                inner = Program(node.op.inner_inputs, node.op.inner_outputs)
                kernel = partial(_call_inner, inner)
            else:
                kernel = kernel_for(node)
            reads, writes = [slot_of(x) for x in sources], [slot_of(x) for x in node.outputs]
            if known.issuperset(reads):
                with np.errstate(all="ignore"):
                    _run(self._initial, [(kernel, reads, writes, [])])
                known.update(writes)
            else:
                steps.append((kernel, reads, writes))
        self._keep(steps, [slot_of(variable) for variable in outputs])

    def first(self, count: int) -> Program:
        """The program of the first few outputs alone."""
        shorter = copy(self)
        shorter._keep([step[:3] for step in self._steps], self._outputs[:count])
        return shorter

    def _keep(self, steps: list[Any], outputs: list[int]) -> None:
        """Keep the steps that the outputs need, and note when each value can be freed."""
        needed, self._outputs, self._steps = set(outputs), outputs, []
        for kernel, reads, writes in reversed(steps):
            if needed.isdisjoint(writes):
                continue
            self._steps.append((kernel, reads, writes, list(set(reads) - needed)))
            needed.update(reads)
        self._steps.reverse()
        self._initial = [_packed(v) if i in needed else None for i, v in enumerate(self._initial)]

    def __call__(self, *values: Any) -> list[Any]:
        memory = [*values, *self._initial[len(values) :]]
        with np.errstate(all="ignore"):
            _run(memory, self._steps)
        return [memory[slot] for slot in self._outputs]


def _run(memory: list[Any], steps: list[tuple[Kernel, list[int], list[int], list[int]]]) -> None:
    for kernel, reads, writes, finished in steps:
        result = kernel(*[memory[slot] for slot in reads])
        if len(writes) == 1:
            memory[writes[0]] = result
        else:
            for slot, value in zip(writes, result):
                memory[slot] = value
        for slot in finished:
            memory[slot] = None


def _packed(value: Any) -> Any:
    """Pickling packs a slice of a table, and a product would then round otherwise in a worker."""
    is_slice = isinstance(value, np.ndarray) and all(value.strides) and not value.flags.forc
    return value.copy() if is_slice else value


def _call_inner(program: Program, *values: Any) -> Any:
    results = program(*values)
    return results[0] if len(results) == 1 else results


def _value_of(variable: Variable) -> Any:
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value()
    raise ValueError(f"the graph needs a value for {variable}, which is not part of the model.")
