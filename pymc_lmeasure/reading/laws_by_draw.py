"""Numeric laws, from the part of the model's graph that makes their parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import copy

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import Batched
from pymc_lmeasure.laws.law import DRAW_INDEX, WHOLE, Law
from pymc_lmeasure.reading.model_graph import ModelGraph

# (draw, row) elements evaluated at once: 1 MB an array, against a fixed cost of about 0.3 ms.
CHUNK_ELEMENTS = 130_000
MIN_CHUNK_DRAWS, MAX_CHUNK_DRAWS = 16, 256  # two AVX-512 vectors; enough chunks to share out


class LawsByDraw:
    """Evaluates some laws, and further expressions, for a batch of draws."""

    def __init__(
        self, graph: ModelGraph, laws: Sequence[Law], extras: Sequence[Variable] = ()
    ) -> None:
        outputs = [*(value for law in laws for value in law.parameters), *extras]
        self.names = graph.used_by(outputs)
        self._skeletons = [law.skeleton() for law in laws]
        self._function = Batched([graph.inputs[name] for name in self.names], outputs)

    def without_extras(self) -> LawsByDraw:
        shorter = copy(self)
        shorter._function = self._function.first(sum(len(x.parameters) for x in self._skeletons))
        return shorter

    def __call__(self, draws: Mapping[str, np.ndarray]) -> tuple[list[Law], list[np.ndarray]]:
        values = iter(self._function(*(draws[name] for name in self.names)))
        n_draws = len(next(iter(draws.values())))
        return [bind(law, values, n_draws) for law in self._skeletons], list(values)


def bind(skeleton: Law, values: Iterator[np.ndarray], n_draws: int) -> Law:
    """A numeric law whose parameters have the axes (draw, row), taking values as it needs them."""

    def shaped(_: object, core: int) -> np.ndarray:
        value = next(values)
        if core == DRAW_INDEX:
            return np.arange(n_draws)[:, None]
        return value if core == WHOLE or value.ndim > core + 1 else value[:, None]

    return skeleton.map(shaped)


def chunks(n_draws: int, n_rows: int) -> list[slice]:
    step = min(max(CHUNK_ELEMENTS // n_rows // 16 * 16, MIN_CHUNK_DRAWS), MAX_CHUNK_DRAWS)
    return [slice(start, min(start + step, n_draws)) for start in range(0, n_draws, step)]
