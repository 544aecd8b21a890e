"""Read a user's function of time as a formula that serves tensors and arrays of any shape."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_lmeasure._graph import stabilize
from pymc_lmeasure._native.traced import Traced
from pymc_lmeasure.distributions.graph_law import ElementwiseFormula, elementwise_function
from pymc_lmeasure.laws.backend import Array, as_float


@dataclass(frozen=True, eq=False)
class TimeFormula:
    """It reads its own run of a law's parameters."""

    steps: ElementwiseFormula
    own: tuple[int, int]

    def __call__(self, t: Array, values: tuple[Array, ...], is_numeric: bool) -> Array:
        own = values[slice(*self.own)]
        return (
            self.steps.traced(t, own) if isinstance(t, Traced) else self.steps(t, own, is_numeric)
        )


def read_formula(
    name: str, function: Callable[..., Any], params: Sequence[Variable], values: list[Variable]
) -> TimeFormula:
    """All that does not depend on time is added to ``values``, to be the law's parameters."""
    if not callable(function):
        raise TypeError(f"{name} must be a function f(t, *params), not {function!r}.")
    t = pt.dvector("t")
    try:
        if (result := function(t, *params)) is None:
            raise TypeError("it returned None")
        output = as_float(result)
    except (TypeError, ValueError, IndexError, AttributeError, NotImplementedError) as error:
        raise TypeError(
            f"{name}(t, *params) failed with {len(params)} parameters: {error}. It must return one "
            "tensor, made by pytensor.tensor or pm.math, with pt.where in place of if."
        ) from error
    if output.ndim > 1:
        raise ValueError(
            f"{name} must give one value for each time, but its result has {output.ndim} axes. "
            "Give each parameter as one number, or one for each row."
        )
    if (found := elementwise_function(t, output + pt.zeros_like(t))) is None:
        raise ValueError(
            f"{name} must give one value for each time, from that time alone, but it sums, indexes "
            "or reshapes something that depends on t. Write a product with a basis term by term."
        )
    assert isinstance(found.formula, ElementwiseFormula)
    inputs = [_unpadded(x) for x in found.by_row]
    steps, inputs = _stable(found.formula, inputs) or (found.formula, inputs)
    values += inputs
    return TimeFormula(steps, (len(values) - len(inputs), len(values)))


def _unpadded(value: Variable) -> Variable:
    node = value.owner
    is_padded = node is not None and isinstance(node.op, DimShuffle) and node.inputs[0].ndim == 0
    return node.inputs[0] if is_padded else value


def _stable(
    steps: ElementwiseFormula, inputs: list[Variable]
) -> tuple[ElementwiseFormula, list[Variable]] | None:
    """After PyTensor's rewrites, without which log(1 + exp(t)) would overflow in the tail."""
    t = pt.dscalar()
    stand_ins = [
        x if isinstance(x, Constant) and x.ndim == 0 else pt.scalar(dtype=x.dtype) for x in inputs
    ]
    [output] = stabilize([steps(t, tuple(stand_ins), False)])
    nodes = list(toposort([output]))
    is_elementwise = all(isinstance(node.op, Elemwise) for node in nodes)
    if not (is_elementwise and any(t in node.inputs for node in nodes)):
        return None
    kept = {x: value for x, value in zip(stand_ins, inputs) if x is not value}
    return ElementwiseFormula(t, output, nodes, list(kept)), list(kept.values())
