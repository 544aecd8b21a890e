"""A numeric law's own formulas, run as machine code where that pays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lmeasure._native.kernel import Kernel, Layout, level_of, traced_inputs
from pymc_lmeasure._native.nodes import Graph
from pymc_lmeasure._native.values import WIDTH

if TYPE_CHECKING:
    from pymc_lmeasure.laws.law import Law

# What a formula raises if it does something to a traced value that only arrays allow.
UNTRACEABLE = TypeError, ValueError, AttributeError, IndexError, NotImplementedError
LARGE, _MOST_KEPT = 2000, 64
_kernels: dict[Any, Kernel | None] = {}


def by_kernel(formula: Callable[..., Any], law: Law, *values: Any, least: int = LARGE) -> Any:
    """``formula(law, *values)``, or None if the arrays are small or it has no compiled form."""
    pairs = [(np.asarray(x, float), core) for x, core in law.parameters_with_cores()]
    if any(core < 0 for _, core in pairs):
        return None
    pairs += [(np.asarray(x, float), 0) for x in values]
    shapes = [(x.shape[: x.ndim - core], x.shape[x.ndim - core :]) for x, core in pairs]
    shape = np.broadcast_shapes(*(outer for outer, _ in shapes))
    if len(shape) > 3 or np.prod(shape) < least:
        return None
    whole = (1,) * (3 - len(shape)) + shape
    # The last axis goes into the vectors if it fills them, since the result is then in order.
    axes = (0, 2, 1, 3) if whole[2] >= min(2 * WIDTH, whole[1]) else (0, 1, 2, 3)
    arrays = [
        x.reshape(*(1,) * (3 - len(outer)), *outer, -1).transpose(axes)
        for (x, _), (outer, _) in zip(pairs, shapes)
    ]
    layouts = tuple((level_of(x), core) for x, (_, core) in zip(arrays, shapes))
    key = formula, _structure(skeleton := law.skeleton()), layouts
    if (kernel := _kernels.get(key, ...)) is ...:
        if len(_kernels) > _MOST_KEPT:
            _kernels.clear()
        kernel = _kernels[key] = _kernel(formula, skeleton, layouts)
    if kernel is None:
        return None
    results = kernel(arrays, tuple(whole[i] for i in axes[:3]))
    results = [x.transpose(axes[:3])[(0,) * (3 - len(shape))] for x in results]
    return results if len(results) > 1 else results[0]


def _kernel(formula: Callable[..., Any], law: Law, layouts: tuple[Layout, ...]) -> Kernel | None:
    inputs, count = traced_inputs(graph := Graph(), layouts), len(law.parameters)
    try:
        found = formula(law.with_parameters(inputs[:count]), *inputs[count:])
        nodes = [x.node for x in (found if isinstance(found, list) else [found])]
    except UNTRACEABLE:
        return None
    return Kernel(graph, len(inputs), [[(graph.flag(True), x)] for x in nodes])


def _structure(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(_structure, value))
    if is_dataclass(value) and hasattr(value, "cumhaz"):
        return type(value), *(_structure(getattr(value, x.name)) for x in fields(value))
    return value
