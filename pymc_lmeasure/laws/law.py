"""The description of a univariate distribution that all the other layers work with."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from functools import cache
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_lmeasure._native.nodes import Node, Untraceable
from pymc_lmeasure._native.roots import iterate_arrays, search
from pymc_lmeasure._native.traced import Traced
from pymc_lmeasure.laws.backend import NUMPY, TINY, Array, backend
from pymc_lmeasure.laws.compiled import by_kernel

# What a parameter's axes mean, besides a count of trailing axes that belong to one row.
WHOLE = -1  # no axis runs over rows
DRAW_INDEX = -2  # filled with each draw's position

SMALL = 1e-6  # below this a probability and its cumulative hazard follow from two-term series


def static(**options: Any) -> Any:
    """A field that describes the law's structure and is no parameter."""
    return field(metadata={"static": True}, **options)


def parameter(core: int, **options: Any) -> Any:
    return field(metadata={"core": core}, **options)


@dataclass(frozen=True, eq=False)
class Law:
    """A distribution as its cumulative hazard, its log hazard and the inverse of the former.

    Parameters are PyTensor variables while a model is built, and NumPy arrays of shape
    (draw, row) while it is scored. The formulas serve both. They take times inside the
    support; callers deal with 0 and infinity. A subclass defines ``cumhaz`` and one of
    ``logpdf`` and ``log_hazard``, and overrides the rest where that is more accurate.
    """

    def cumhaz(self, t: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define cumhaz.")

    def logpdf(self, t: Array) -> Array:
        if type(self).log_hazard is Law.log_hazard:
            raise NotImplementedError(f"{type(self).__name__} must define logpdf or log_hazard.")
        return self.log_hazard(t) - self.cumhaz(t)

    def log_hazard(self, t: Array) -> Array:
        return self.logpdf(t) + self.cumhaz(t)

    def log_cumhaz(self, t: Array) -> Array:
        """Accurate where the cumulative hazard itself underflows, if ``logcdf`` is defined."""
        if type(self).logcdf is Law.logcdf:
            return self.xp.log(self.xp.at_least(self.cumhaz(t), TINY))
        xp, logcdf = self.xp, self.logcdf(t)
        small = logcdf < np.log(SMALL)
        direct = xp.log(xp.where(small, 1.0, self.cumhaz(t)))
        return xp.where(small, logcdf + xp.exp(logcdf) / 2, direct)

    def logcdf(self, t: Array) -> Array:
        xp, cumhaz = self.xp, self.cumhaz(t)
        direct = xp.log1mexp(-xp.at_least(cumhaz, SMALL))
        return xp.where(cumhaz < SMALL, self.log_cumhaz(t) - cumhaz / 2, direct)

    def inverse(self, cumhaz: Array) -> Array:
        """The time at which the cumulative hazard reaches a level; inf if it never does."""
        if self.xp is not NUMPY:
            return _Inversion(self.skeleton())(cumhaz, *self.parameters)
        # A search makes so many NumPy calls that a kernel pays for one study's rows already.
        found = (
            by_kernel(_traced_inverse, self, cumhaz, least=200) if self.has_closed_cumhaz else None
        )
        return time_at(self.cumhaz, cumhaz, self.is_from_zero()) if found is None else found

    def is_from_zero(self) -> bool:
        """Of a numeric law: ``positive``, found by evaluation where it is not known."""
        if self.positive is not None:
            return self.positive
        with np.errstate(all="ignore"):
            return bool(np.all(self.support()[0] >= 0))

    def log_cure(self) -> Array:
        """Log of the probability that the event never happens."""
        return -np.inf

    def support(self) -> tuple[Array, Array]:
        return (0.0 if self.positive else -np.inf), np.inf

    def conditions(self) -> list[Array]:
        """What valid parameters satisfy."""
        return [condition for part in self.parts for condition in part.conditions()]

    @property
    def positive(self) -> bool | None:
        """Whether the support starts at 0; None where only evaluation can tell."""
        answers = {part.positive for part in self.parts} or {True}
        return False if False in answers else None if None in answers else True

    @property
    def discrete(self) -> bool:
        return bool(self.parts) and all(part.discrete for part in self.parts)

    @property
    def cure(self) -> bool:
        return any(part.cure for part in self.parts)

    @property
    def has_cdf(self) -> bool:
        return all(part.has_cdf for part in self.parts)

    @property
    def has_closed_cumhaz(self) -> bool:
        """Whether arrays get the very formula that a graph does, so that a kernel may stand in."""
        return all(part.has_closed_cumhaz for part in self.parts)

    @property
    def suits_grid(self) -> bool:
        """Whether its cumulative hazard is quick, accurate far out, and bends only at kinks."""
        return all(part.suits_grid for part in self.parts)

    @property
    def has_population(self) -> bool:
        """Whether a life table is part of its hazard, which then jumps at each row's birthdays."""
        return any(part.has_population for part in self.parts)

    @property
    def n_rows(self) -> int:
        """Of a numeric law; 1 if all its rows are alike."""
        found = self.parameters_with_cores()
        return max((x.shape[1] for x, core in found if core >= 0 and np.ndim(x) > 1), default=1)

    @property
    def dense_at_zero(self) -> bool:
        """Whether an event at exactly 0 can have a finite, positive density."""
        return all(part.dense_at_zero for part in self.parts)

    @property
    def breaks(self) -> tuple[float, ...]:
        """Times at which the hazard jumps."""
        return tuple(sorted({time for part in self.parts for time in part.breaks}))

    @property
    def kinks(self) -> tuple[float, ...]:
        """The breaks, and times at which only some derivative jumps. No panel should span one."""
        return tuple(sorted({*self.breaks, *(time for x in self.parts for time in x.kinks)}))

    def after(self, start: Array) -> Law:
        """A simpler law that equals this one from ``start`` to the next break."""
        return self._rebuilt(lambda part: part.after(start), lambda value, _: value)

    @property
    def xp(self) -> SimpleNamespace:
        return backend(*self.parameters)

    @property
    def parts(self) -> list[Law]:
        return [item for _, items in self._contents() for item in items if isinstance(item, Law)]

    @property
    def parameters(self) -> list[Array]:
        return [value for value, _ in self.parameters_with_cores()]

    def parameters_with_cores(self) -> list[tuple[Array, int]]:
        found = []
        for core, items in self._contents():
            for item in items:
                found += item.parameters_with_cores() if isinstance(item, Law) else [(item, core)]
        return found

    def map(self, function: Callable[[Array, int], Array]) -> Self:
        """The same structure with ``function(parameter, core)`` for each parameter."""
        return self._rebuilt(lambda part: part.map(function), function)

    def with_parameters(self, values: Iterable[Array]) -> Self:
        remaining = iter(values)
        return self.map(lambda *_: next(remaining))

    def skeleton(self) -> Self:
        return self.map(lambda *_: 0.0)

    def take(self, draws: Any, rows: Any) -> Self:
        """Part of a numeric law, indexed as ``parameter[draws, rows]`` would be."""
        return self.map(lambda value, core: value if core == WHOLE else take(value, draws, rows))

    def _contents(self) -> list[tuple[int, tuple[Any, ...]]]:
        values = [(core, getattr(self, name)) for name, core in _cores(type(self))]
        return [(core, value if type(value) is tuple else (value,)) for core, value in values]

    def _rebuilt(self, on_law: Callable[[Law], Law], on_value: Callable[..., Array]) -> Self:
        def convert(item: Any, core: int) -> Any:
            if type(item) is tuple:
                return tuple(convert(member, core) for member in item)
            return on_law(item) if isinstance(item, Law) else on_value(item, core)

        changes = {name: convert(getattr(self, name), core) for name, core in _cores(type(self))}
        return type(self)(**vars(self) | changes)


def _cores_of(kind: Any) -> list[tuple[str, int]]:
    """The fields that hold parameters or other laws, each with what its axes mean."""
    return [(f.name, f.metadata.get("core", 0)) for f in fields(kind) if "static" not in f.metadata]


_cores: Callable[[Any], list[tuple[str, int]]] = cache(_cores_of)


@dataclass(frozen=True, eq=False)
class Wrapper(Law):
    """A change to the hazard of one other law."""

    base: Law

    def support(self) -> tuple[Array, Array]:
        return self.base.support()


def time_at(
    cumhaz: Callable[[Array], Array], level: Array, is_positive: bool, near: Array = 0.0
) -> np.ndarray:
    """Where a cumulative hazard reaches a level; inf if it never does. ``near`` is a log time."""
    time = np.exp if is_positive else np.sinh
    start, xp = (
        near + np.zeros(np.shape(level)),
        SimpleNamespace(where=np.where, iterate=iterate_arrays),
    )
    return time(search(lambda x: NUMPY.log(cumhaz(time(x)).clip(0) / level), start, xp))


def _traced_inverse(law: Law, level: Traced) -> Traced:
    if not law.positive:
        raise Untraceable("only log time is searched.")
    start = level.graph.table([np.log(np.median(law.kinks)) if law.kinks else 0.0])[0]
    return traced_time_at(lambda x: law.cumhaz(law.xp.exp(x)), level, start)


def traced_time_at(cumhaz: Callable[[Traced], Traced], level: Traced, start: Node) -> Traced:
    """``cumhaz`` takes log times, and ``start`` is one."""
    xp, graph, inverse = backend(level), level.graph, 1 / level

    def log_ratio(x: Node) -> Node:
        return xp.log(xp.at_least(cumhaz(Traced(graph, x)), 0.0) * inverse).node

    return xp.exp(Traced(graph, graph.root(log_ratio, start)))


def take(value: Array, draws: Any, rows: Any) -> Array:
    """Index a (draw, row) array whose axes may have length 1.

    Two index arrays pick single elements, which come back as one draw of many rows.
    """
    if np.ndim(value) < 2:
        return value
    n_draws, n_rows = value.shape[:2]
    if isinstance(draws, np.ndarray) and isinstance(rows, np.ndarray):
        if n_draws == n_rows == 1:
            return value
        return value[draws if n_draws > 1 else 0, rows if n_rows > 1 else 0][None]
    value = value[draws] if n_draws > 1 else value
    if n_rows == 1:
        return value
    return value.take(rows, axis=1) if isinstance(rows, np.ndarray) else value[:, rows]


class _Inversion(Op):
    """A search on a cumulative hazard that has no closed inverse. Used for random draws."""

    def __init__(self, skeleton: Law) -> None:
        self.skeleton = skeleton

    def make_node(self, *inputs: Array) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [tensors[0].type()])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1][:1]

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0] = self.skeleton.with_parameters(inputs[1:]).inverse(inputs[0])
