"""Turn the graph of one draw into a function of many."""

from __future__ import annotations

import gc
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.link.vm import VMLinker
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_lmeasure._graph.program import Program

_REWRITING = threading.RLock()
# The slowest rewrites that do nothing for us. Vectorizing leaves no new algebra to simplify.
_MATRIX_STRUCTURE = "dot_diag_to_elemwise", "selection_dot_to_indexing"
_ALGEBRA = "local_mul_canonizer", "local_add_canonizer", "local_greedy_distributor"


def substitute(outputs: Sequence[Variable], replacements: Mapping[Any, Any]) -> list[Variable]:
    """Copy a graph with some variables replaced, letting static shapes grow sharper."""
    copies = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        if not hasattr(node, "clone_with_new_inputs"):  # PyTensor 3 freezes inner graphs
            clone = node.op.make_node(*inputs)
        elif any(new is not old for new, old in zip(inputs, node.inputs)):
            clone = node.clone_with_new_inputs(inputs, strict=False)
        else:
            continue
        for old, new in zip(node.outputs, clone.outputs):
            copies.setdefault(old, new)
    return [copies.get(variable, variable) for variable in outputs]


@contextmanager
def untraced() -> Iterator[None]:
    """Noting where nodes are made is slow, and so are the collections that they set off.

    Both settings are the whole process's, hence the lock.
    """
    with _REWRITING, pytensor.config.change_flags(traceback__limit=0):
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


def stabilize(outputs: Sequence[Variable]) -> list[Variable]:
    """A copy after PyTensor's numerical rewrites, where invalid parameters give -inf."""
    return _rewritten(outputs, _MATRIX_STRUCTURE)


@untraced()
def _rewritten(outputs: Sequence[Variable], excluded: tuple[str, ...]) -> list[Variable]:
    inputs = [x for x in graph_inputs(outputs) if not hasattr(x, "data")]
    graph = FunctionGraph(inputs, list(outputs), copy_inputs=False, features=[ShapeFeature()])
    for rewriter in _rewriters(excluded, len(sys.modules)):
        rewriter.rewrite(graph)
    return list(graph.outputs)


@lru_cache(maxsize=4)
def _rewriters(excluded: tuple[str, ...], n_modules: int) -> list[Any]:
    """Looking them up takes a fifth as long as running them. An import can register more."""
    query = RewriteDatabaseQuery(("merge1", "canonicalize", "stabilize", "merge2"), (), excluded)
    return [in2out(local_check_parameter_to_ninf_switch), pytensor.compile.optdb.query(query)]


def by_pytensor(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., Any]:
    """A function that runs each operation's own Python code: slow, but made in milliseconds."""
    mode = pytensor.compile.mode.Mode(VMLinker(use_cloop=False, c_thunks=False), None)
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def evaluate(value: Any) -> Any:
    """The current value of data given as a tensor; anything else passes through."""
    return np.asarray(Program([], [value])()[0]) if isinstance(value, Variable) else value


class Batched:
    """``outputs`` as a function of ``inputs`` that carry leading batch axes.

    ``batch_shapes`` gives each input's static batch shape (1 where it is shared), and defaults
    to one axis for all. Every result has all the batch axes, of length 1 where it is constant.
    ``is_stable`` says that the outputs have been through ``stabilize`` already.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        batch_shapes: Sequence[tuple[int | None, ...]] | None = None,
        is_stable: bool = False,
    ) -> None:
        batch_shapes = batch_shapes or [(None,)] * len(inputs)
        batched = [
            pt.tensor(dtype=x.dtype, shape=(*batch, *x.type.shape))
            for x, batch in zip(inputs, batch_shapes)
        ]
        n_batch_axes = len(batch_shapes[0]) if inputs else 1
        self._ndims = [output.ndim + n_batch_axes for output in outputs]
        vectorized = vectorize_graph(
            outputs if is_stable else stabilize(outputs), dict(zip(inputs, batched))
        )
        self._program = Program(batched, _rewritten(vectorized, _MATRIX_STRUCTURE + _ALGEBRA))

    def first(self, count: int) -> Batched:
        shorter = copy(self)
        shorter._program = self._program.first(count)
        return shorter

    def __call__(self, *values: np.ndarray) -> list[np.ndarray]:
        results = map(np.asarray, self._program(*values))
        return [x[(None,) * (ndim - x.ndim)] for x, ndim in zip(results, self._ndims)]
