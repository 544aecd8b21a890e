"""A formula of a law and of each row's data, added up by a kernel inside a PyTensor graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.elemwise import DimShuffle

from pymc_lmeasure._graph import scalar_name
from pymc_lmeasure._graph.linear import as_product, is_constant
from pymc_lmeasure._graph.shortcuts import Shortcut
from pymc_lmeasure._native.derivatives import Case, gradient
from pymc_lmeasure._native.kernel import Kernel, Layout, traced_inputs
from pymc_lmeasure._native.nodes import POINT, ROW, Graph
from pymc_lmeasure._native.traced import TRACED, Traced
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.laws.backend import SYMBOLIC, as_float
from pymc_lmeasure.laws.compiled import UNTRACEABLE
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import Censoring

# The links between a linear predictor and a parameter, which the kernel takes over.
_LINKS = {"Exp": "exp", "Log": "log", "Sigmoid": "sigmoid", "Reciprocal": "reciprocal"}


@dataclass(frozen=True, eq=False)
class _Formula:
    """Its inputs are the data, the parameters before their links, and perhaps a factor by row.

    A linear predictor is two inputs: the covariates and the coefficients.
    """

    function: Callable[..., Any]
    skeleton: Law
    links: list[list[str]]
    is_linear: list[bool]
    cores: list[int]  # of the data, then of the parameters
    is_fixed: list[bool]
    kinds: Censoring | None  # if the first two inputs are the ends, each kind has its own code
    units: np.ndarray | None
    kernels: dict[Any, Kernel] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kernels": {}}

    @property
    def n_data(self) -> int:
        return len(self.cores) - len(self.links) - sum(self.is_linear)

    def law(self, values: Sequence[Any], xp: Any) -> Law:
        def linked(value: Any, name: str) -> Any:
            return 1 / value if name == "reciprocal" else getattr(xp, name)(value)

        rest = iter(values)
        plain = [xp.dot(next(rest), next(rest)) if x else next(rest) for x in self.is_linear]
        return self.skeleton.with_parameters(reduce(linked, *x) for x in zip(self.links, plain))

    def kernel(self, layouts: tuple[Layout, ...], task: str) -> Kernel:
        if (layouts, task) not in self.kernels:
            inputs = traced_inputs(graph := Graph(), layouts)
            cases = self._cases(graph, inputs, task != "gradient")
            outputs: list[Any] = [cases]
            if task == "sum":
                outputs = [sum((graph.total(*x) for x in cases), graph.number(0))]
            elif task == "gradient":
                free = (x for x, is_fixed in zip(inputs, self.is_fixed) if not is_fixed)
                outputs = gradient(cases, [node for x in free for node in x.nodes.flat])
            self.kernels[layouts, task] = Kernel(graph, len(inputs), outputs)
        return self.kernels[layouts, task]

    def _cases(self, graph: Graph, inputs: list[Traced], is_checked: bool) -> list[Case]:
        law, data = self.law(inputs[self.n_data :], TRACED), inputs[: self.n_data]
        conditions = [x.all() for x in law.conditions() if is_checked]
        is_valid, cases = reduce(and_, conditions, True), []
        for assumed in self._assumptions(data):
            rows = [x if holds else x.then("not") for x, holds in assumed.items()]
            graph.assumed = assumed
            value = TRACED.where(is_valid, self.function(law, *data), -np.inf) + 0.0
            graph.assumed = {}
            for factor in inputs[len(self.cores) :]:  # a weight of 0 leaves nothing
                if factor.node.level == ROW:
                    rows, value = [*rows, graph.flag(factor.node)], value * factor
                else:
                    value = TRACED.where(factor, value * factor, 0.0)
            node = value.node if isinstance(value, Traced) else graph.number(value)
            cases.append((reduce(lambda x, y: x.then("and", y), rows, graph.flag(True)), node))
        return cases

    def _assumptions(self, data: Sequence[Traced]) -> list[dict[Any, bool]]:
        if self.kinds is None or not (self.kinds.right or self.kinds.bracketed):
            return [{}]
        is_exact, is_open = TRACED.equal(*data[:2]).node, (data[1] >= np.inf).node
        others = [{is_open: True}, {is_open: False}] if self.kinds.bracketed else [{}]
        return [{is_exact: True}, *({is_exact: False} | x for x in others)]


def can_compile(law: Law) -> bool:
    if law.discrete or any(
        core < 0 or x.ndim > core + 1 for x, core in law.parameters_with_cores()
    ):
        return False
    layouts = [(POINT, _core_shape(x, core)) for x, core in law.parameters_with_cores()]
    t, *values = traced_inputs(Graph(), [(ROW, ()), *layouts])
    try:
        own = law.with_parameters(values)
        found = own.cumhaz(t) + own.logpdf(t) + own.log_hazard(t) + own.logcdf(t)
        return not found.ndim and all(isinstance(x, Traced) for x in own.conditions())
    except UNTRACEABLE:
        return False


def _core_shape(value: Variable, core: int) -> tuple[int, ...]:
    shape = value.type.shape[value.ndim - core :]
    return static_shape(value)[value.ndim - core :] if None in shape else shape


def row_sums(
    function: Callable[..., Any],
    law: Law,
    data: Sequence[Variable],
    kinds: Censoring | None = None,
    units: np.ndarray | None = None,
    summed: bool = False,
    weights: np.ndarray | None = None,
) -> Variable:
    """``function(law, *data)`` by row, by unit or in all; -inf where the law is not valid."""
    values, links, is_linear, cores = [as_float(x) for x in data], [], [], [0] * len(data)
    for value, core in law.parameters_with_cores():
        value, own = _before_links(value)
        if (product := None if core else as_product(value)) is not None:
            values, cores = [*values, as_float(product[0]), product[1][None]], [*cores, 1, 1]
        else:
            values, cores = [*values, value if value.ndim > core else value[None]], [*cores, core]
        links.append(own)
        is_linear.append(product is not None)
    fixed = [i < len(data) or is_constant(x) for i, x in enumerate(values)]
    units = None if units is None else np.ascontiguousarray(units, np.int64)
    formula = _Formula(function, law.skeleton(), links, is_linear, cores, fixed, kinds, units)
    factors = [as_float(weights)] if summed and weights is not None else []
    return _RowSums(formula, summed)(*values, *factors)


def _before_links(value: Variable) -> tuple[Variable, list[str]]:
    name, inputs = scalar_name(value), value.owner.inputs if value.owner else []
    if (
        name == "TrueDiv"
        and isinstance(one := _unpadded(inputs[0]), Constant)
        and one.data.shape == ()
    ):
        name, inputs = "Reciprocal" if one.data == 1 else name, inputs[1:]
    if name not in _LINKS or inputs[0].dtype != "float64":
        return as_float(value), []
    inner, links = _before_links(inputs[0])
    return inner, [*links, _LINKS[name]]


def _unpadded(value: Variable) -> Variable:
    return value.owner.inputs[0] if value.owner and type(value.owner.op) is DimShuffle else value


def weighted_sum(terms: Variable, weights: Any) -> Variable:
    """A weight of 0 leaves nothing, even of a likelihood of 0."""
    if weights is None:
        return terms.sum()
    return pt.where(weights > 0, weights * terms.ravel(), 0.0).sum()


class _ByKernel(Shortcut):
    """Each input is (row, *core), behind up to two batch axes: problems, then points."""

    def __init__(self, formula: _Formula, summed: bool = True) -> None:
        self.formula, self.summed = formula, summed

    def make_node(self, *inputs: Variable) -> Apply:
        batches = [x.type.shape[: x.ndim - 1 - core] for x, core in self._with_cores(inputs)]
        ndim = max(map(len, batches))
        lengths = zip(*((1,) * (ndim - len(x)) + x for x in batches))
        batch = tuple(1 if set(own) == {1} else None for own in lengths)
        outputs = [pt.tensor(dtype="float64", shape=(*batch, *x)) for x in self.shapes(inputs)]
        return Apply(self, list(inputs), outputs)

    def shapes(self, inputs: Sequence[Variable]) -> list[tuple[int | None, ...]]:
        raise NotImplementedError

    def _with_cores(self, inputs: Sequence[Any]) -> Any:
        return zip(inputs, [*self.formula.cores, 0])

    def run(self, inputs: Sequence[np.ndarray], task: str) -> list[np.ndarray]:
        arrays, layouts, formula = [], [], self.formula
        for (x, core), is_fixed in zip(self._with_cores(inputs), [*formula.is_fixed, True]):
            x = np.array(x, float, copy=None, ndmin=3 + core)
            arrays.append(x.reshape(*x.shape[:3], -1))
            by_point = not is_fixed or x.shape[1] > 1 or x.shape[2] == 1
            layouts.append((POINT * by_point | ROW * (x.shape[2] > 1), x.shape[3:]))
        for i in range(formula.n_data):
            if arrays[i].shape[1] > 1:
                raise ValueError("the data cannot differ between the points of one problem.")
            layouts[i] = ROW, ()
        if {x.shape[2] for x in arrays} - {1, n_rows := arrays[0].shape[2]}:
            raise ValueError(f"the distribution does not have the outcome's {n_rows} rows.")
        shape = *map(max, *(x.shape[:2] for x in arrays), (0, 0)), n_rows
        units = formula.units if task == "units" else None
        return formula.kernel(tuple(layouts), task)(arrays, shape, units)


class _RowSums(_ByKernel):
    def shapes(self, inputs: Sequence[Variable]) -> list[tuple[int | None, ...]]:
        if self.summed or (units := self.formula.units) is None:
            return [() if self.summed else inputs[0].type.shape[-1:]]
        return [(int(units.max()) + 1,)]

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        [result] = self.run(inputs, "sum" if self.summed else "units")
        outputs[0][0] = result[(0,) * (result.ndim - node.outputs[0].ndim) + (...,)]

    def in_full(self, *inputs: Variable) -> Variable:
        formula, count = self.formula, len(self.formula.cores)
        values = [x[0] if x.type.shape[0] == 1 else x for x in inputs[formula.n_data : count]]
        law = formula.law(values, SYMBOLIC)
        terms = formula.function(law, *inputs[: formula.n_data]) + pt.zeros_like(inputs[0])
        if self.summed:
            terms = weighted_sum(terms, inputs[count] if inputs[count:] else None)
        elif formula.units is not None:
            terms = pt.zeros(formula.units.max() + 1, "float64")[formula.units].inc(terms)
        return pt.where(pt.all([pt.all(x) for x in law.conditions()]), terms, -np.inf)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[not x] for x, _ in zip([*self.formula.is_fixed, True], node.inputs)]

    def pullback(self, inputs: list[Variable], _: Any, gradients: list[Variable]) -> list[Variable]:
        [outer], units = gradients, self.formula.units
        factors = [] if self.summed else [outer if units is None else outer[units]]
        slopes = iter(_Slopes(self.formula)(*inputs, *factors, return_list=True))
        return [
            DisconnectedType()() if is_fixed else next(slopes) * (outer if self.summed else 1.0)
            for is_fixed, _ in zip([*self.formula.is_fixed, True], inputs)
        ]


class _Slopes(_ByKernel):
    """Of the sum, by each input that is not fixed."""

    def _free(self, inputs: Sequence[Any]) -> list[tuple[Any, int]]:
        pairs = zip(self._with_cores(inputs), self.formula.is_fixed)
        return [pair for pair, is_fixed in pairs if not is_fixed]

    def shapes(self, inputs: Sequence[Variable]) -> list[tuple[int | None, ...]]:
        return [x.type.shape[-1 - core :] for x, core in self._free(inputs)]

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        found = iter(self.run(inputs, "gradient"))
        for cell, output, (x, core) in zip(outputs, node.outputs, self._free(inputs)):
            shape = x.shape[-1 - core :]
            parts = [next(found) for _ in range(int(np.prod(shape[1:])))]
            result = np.stack(parts, axis=-1) if core else parts[0]
            result = result.reshape(*result.shape[:2], *shape)
            cell[0] = result[(0,) * (result.ndim - output.ndim)]
