"""Summaries of chosen variables under weighted draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.model_graph import POWER_LOGLIK, ModelGraph

_MOST_ELEMENTS = 20  # a longer variable is probably one value for each row or cluster


class ParameterTable:
    def __init__(
        self, graph: ModelGraph, variables: Sequence[Variable], names: Sequence[str], prob: float
    ) -> None:
        model, free = graph.model, {rv.name for rv in variables}
        known = {x.name: graph.detach([x])[0] for x in (*variables, *model.deterministics)}
        known = {n: x for n, x in known.items() if free >= set(graph.used_by([x])) != set()}
        if not set(names) <= set(known):
            raise ValueError(f"parameters is {list(names)}, but there are only {list(known)}.")
        small = [n for n, x in known.items() if np.prod(static_shape(x)) <= _MOST_ELEMENTS]
        names = names or [name for name in small if not name.endswith(POWER_LOGLIK)]
        labels = [element_labels(model, name, static_shape(known[name])) for name in names]
        self.labels = [label for group in labels for label in group]
        self._kernels = [(LawsByDraw(graph, [], [known[n]]), len(x)) for n, x in zip(names, labels)]
        self._levels = [0.5 - prob / 2, 0.5 + prob / 2]

    def __call__(self, draws: Mapping[str, np.ndarray], weights: np.ndarray) -> np.ndarray:
        """As (mean, sd, lower or upper; element). NaN for what the draws do not determine."""
        blocks = [np.empty((4, 0))]
        for kernel, size in self._kernels:
            if not set(kernel.names) <= set(draws):
                blocks.append(np.full((4, size), np.nan))
                continue
            values = kernel(draws)[1][0].reshape(len(weights), size)
            mean = weights @ values
            ends = np.quantile(values, self._levels, axis=0, weights=weights, method="inverted_cdf")
            blocks.append(np.vstack([mean, np.sqrt(weights @ (values - mean) ** 2), ends]))
        return np.hstack(blocks)


def element_labels(model: pm.Model, name: str, shape: tuple[int, ...]) -> list[str]:
    """As ArviZ writes them, such as ``beta[age]``."""
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    ticks = [model.coords.get(dim) or range(length) for dim, length in zip(dims, shape)]
    return [f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*ticks)]
