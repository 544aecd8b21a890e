"""Summaries of chosen variables under weighted draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Real

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.borrowing.quantities import Quantities
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.terms.history import POWER_LOGLIK

_MOST_ELEMENTS = 20  # a longer variable is probably one value for each row or cluster
_BATCHES = 16  # of draws: they give a Monte Carlo error to about a fifth
STATISTICS = (
    *("mean", "sd", "lower", "upper", "lower_mcse", "upper_mcse"),
    *("prob_below", "prob_above", "prob_mcse"),
)


class ParameterTable:
    def __init__(
        self,
        graph: ModelGraph,
        variables: Sequence[Variable],
        names: Sequence[str],
        prob: float,
        value: float | Mapping[str, float],
        quantities: Quantities | None = None,
    ) -> None:
        model, free = graph.model, {rv.name for rv in variables}
        known = {x.name: graph.detach([x])[0] for x in (*variables, *model.deterministics)}
        known = {n: x for n, x in known.items() if free >= set(graph.used_by([x])) != set()}
        if not set(names) <= set(known):
            raise ValueError(f"parameters is {list(names)}, but there are only {list(known)}.")
        small = [n for n, x in known.items() if np.prod(static_shape(x)) <= _MOST_ELEMENTS]
        names = names or [name for name in small if not name.endswith(POWER_LOGLIK)]
        labels = [element_labels(model, name, static_shape(known[name])) for name in names]
        self._quantities, more = quantities, quantities.labels if quantities else {}
        if taken := set(more) & set(names):
            raise ValueError(f"{quoted(taken)} is a variable. Give the quantity another name.")
        self.labels = [label for group in (*labels, *more.values()) for label in group]
        self._kernels = [(LawsByDraw(graph, [], [known[n]]), len(x)) for n, x in zip(names, labels)]
        self._levels = np.array([0.5 - prob / 2, 0.5 + prob / 2])
        self.values = _thresholds(value, dict(zip(names, labels)) | more)

    def depends_only_on(self, variables: Sequence[Variable]) -> np.ndarray:
        """For each element."""
        names = {rv.name for rv in variables}
        own = [set(x.names) <= names for x, size in self._kernels for _ in range(size)]
        return np.array(own + [True] * (len(self.labels) - len(own)))

    def __call__(self, draws: Mapping[str, np.ndarray], weights: np.ndarray) -> np.ndarray:
        """As (statistic, element). NaN for what the draws do not determine."""
        table, start = np.full((len(STATISTICS), len(self.labels)), np.nan), 0
        for kernel, size in self._kernels:
            at, start = slice(start, start + size), start + size
            if set(kernel.names) <= set(draws):
                values = kernel(draws)[1][0].reshape(len(weights), size)
                table[:, at] = self._describe(values, weights, self.values[at])
        if self._quantities is not None and start < len(self.labels):
            table[:, start:] = self._describe(
                *self._quantities(draws, weights), self.values[start:]
            )
        return table

    def _describe(self, values: np.ndarray, weights: np.ndarray, marks: np.ndarray) -> np.ndarray:
        mean, step = weights @ values, 0.4 * self._levels[0]
        levels = self._levels + step * np.array([[0], [-1], [1]])
        ends, before, after = np.quantile(
            values, levels, axis=0, weights=weights, method="inverted_cdf"
        )
        # A quantile's error is that of the share below it, times the quantile function's slope.
        errors = [_error_of_share(values <= end, weights) for end in ends]
        below = values < marks
        shares = weights @ below, weights @ (values > marks), _error_of_share(below, weights)
        return np.vstack(
            [
                mean,
                np.sqrt(weights @ (values - mean) ** 2),
                ends,
                errors * (after - before) / (2 * step),
                np.where(np.isnan(marks), np.nan, shares),
            ]
        )


def _error_of_share(holds: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From consecutive batches, so that it is right for a chain and safe for quasi-random draws."""
    starts = np.arange(_BATCHES) * len(weights) // _BATCHES
    sums = np.add.reduceat(weights[:, None] * (holds - weights @ holds), starts)
    return np.sqrt((sums**2).sum(axis=0) * _BATCHES / (_BATCHES - 1))


def _thresholds(value: float | Mapping[str, float], labels: Mapping[str, list[str]]) -> np.ndarray:
    """One for each element, from one for all, or from some by variable or by element."""
    named = value if isinstance(value, Mapping) else dict.fromkeys(labels, value)
    known = [*labels, *(label for own in labels.values() for label in own)]
    if not set(named) <= set(known):
        raise ValueError(f"value names {list(named)}, but the parameters are {list(labels)}.")
    if not all(isinstance(x, Real) and np.isfinite(float(x)) for x in named.values()):
        raise ValueError(f"value must be a number, or numbers by parameter, not {value!r}.")
    return np.array(
        [named.get(x, named.get(name, np.nan)) for name, own in labels.items() for x in own], float
    )


def element_labels(model: pm.Model, name: str, shape: tuple[int, ...]) -> list[str]:
    """As ArviZ writes them, such as ``beta[age]``."""
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    ticks = [model.coords.get(dim) or range(length) for dim, length in zip(dims, shape)]
    return [f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*ticks)]


def element(model: pm.Model, label: str) -> tuple[str, tuple[int, ...]] | None:
    """The variable that a label such as ``beta[age]`` or ``beta[0]`` names, and the position."""
    for name in (x for x in model.named_vars if label.startswith(f"{x}[")):
        shape = static_shape(model[name])
        for at, own in zip(np.ndindex(*shape), element_labels(model, name, shape)):
            if label == own:
                return name, at
        for at in np.ndindex(*shape):
            if label == f"{name}[{', '.join(map(str, at))}]":
                return name, at
    return None


def one_number(model: pm.Model, label: str) -> Variable:
    """The one number of the model that a label names."""
    known = [x.name for x in (*model.free_RVs, *model.deterministics)]
    name, at = (label, None) if label in known else element(model, label) or (label, None)
    if name not in known:
        raise ValueError(f"there is no {label!r}; the variables are {quoted(known)}.")
    shape = static_shape(model[name])
    if at is None and np.prod(shape) != 1:
        raise ValueError(
            f"this is about one number, and {name!r} has shape {shape}. Name an element, such "
            f"as {element_labels(model, name, shape)[-1]!r}."
        )
    at = (0,) * len(shape) if at is None else at
    return model[name][at] if at else model[name]
