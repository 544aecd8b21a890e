"""The compiled likelihood as an operation in a PyTensor graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import toposort

from pymc_lmeasure._graph import scalar_name, substitute
from pymc_lmeasure.laws.backend import NUMPY, TINY, as_float
from pymc_lmeasure.laws.cure import CuredShare, Promotion
from pymc_lmeasure.laws.families import Exponential, LocationScale
from pymc_lmeasure.laws.frailty import GammaShared, LogNormalShared
from pymc_lmeasure.laws.frailty_integral import integral_slopes
from pymc_lmeasure.laws.frailty_table import log_normal_moment
from pymc_lmeasure.laws.hazard_operations import Proportional
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import Censoring, log_likelihood
from pymc_lmeasure.laws.piecewise import Piecewise
from pymc_lmeasure.laws.splines import must_rise
from pymc_lmeasure.moments.compiled import likelihood as passes
from pymc_lmeasure.moments.compiled.derivatives import derivatives

_FRAILTIES = {passes.CLUSTERED: GammaShared, passes.EXPOSED: LogNormalShared}


@dataclass(frozen=True, eq=False)
class _Shape:
    """What the pass needs to know of a law besides its parameters."""

    form: passes.Form
    cuts: np.ndarray
    clusters: np.ndarray
    weights: np.ndarray | None = None  # by unit, in the sum

    def law(self, parameters: Sequence[Variable]) -> Law:
        family, log_time, has_ratio, promoted, outermost = self.form
        first, scale, log_ratio, log_theta, outer = parameters
        law: Law
        if family == passes.PIECEWISE:
            hazards = first.reshape((-1, len(self.cuts) + 1))
            is_shared = first.type.shape == (len(self.cuts) + 1,)
            law = Piecewise(first if is_shared else hazards, tuple(self.cuts))
        else:
            law = LocationScale(first, scale, passes.ERRORS[family], bool(log_time))
        law = Proportional(law, log_ratio) if has_ratio else law
        law = Promotion(law, pt.exp(log_theta)) if promoted else law
        if outermost in _FRAILTIES:
            return _FRAILTIES[outermost](law, outer[0], self.clusters, np.unique(self.clusters))
        outer = pt.sigmoid(outer) if outermost == passes.CURED_BY_LOGIT else outer
        return law if outermost == passes.PLAIN else CuredShare(law, outer)


def has_likelihood_pass(law: Law, kinds: Censoring) -> bool:
    return not kinds.bracketed and _in_form(law) is not None


def fast_log_likelihood(
    law: Law,
    left: Variable,
    right: Variable,
    entry: Any,
    kinds: Censoring,
    summed: bool = False,
    weights: np.ndarray | None = None,
) -> Variable:
    """``log_likelihood`` or its weighted sum, by the compiled pass wherever that knows the law."""
    found = None if kinds.bracketed else _in_form(law)
    if found is None:
        terms = log_likelihood(law, left, right, entry, kinds)
        for condition in must_rise(law):
            terms += pt.where(condition.all(), 0.0, -np.inf)
        return weighted_sum(terms, weights) if summed else terms
    shape, parameters = found
    operation = _LogLikelihood(replace(shape, weights=weights), summed)
    terms = operation(left, right, *parameters)
    if entry is not None:
        terms -= operation(entry, as_float(np.full(left.type.shape, np.inf)), *parameters)
    return terms


def weighted_sum(terms: Variable, weights: Any) -> Variable:
    """A weight of 0 leaves nothing, even of a likelihood of 0."""
    if weights is None:
        return terms.sum()
    return pt.where(weights > 0, weights * terms.ravel(), 0.0).sum()


def without_passes(expression: Variable) -> Variable:
    """The same in PyTensor's own operations, for a sampler that compiles it."""
    for node in toposort([expression]):
        if type(node.op) is _LogLikelihood:
            left, right, *parameters = node.inputs
            law = node.op.shape.law(parameters)
            terms = log_likelihood(law, left, right, None, Censoring(True, True, False))
            valid = pt.all([pt.all(condition) for condition in law.conditions()])
            terms = weighted_sum(terms, node.op.shape.weights) if node.op.summed else terms
            general = pt.where(valid, terms, -np.inf)
            return without_passes(substitute([expression], {node.outputs[0]: general})[0])
    return expression


def _in_form(law: Law) -> tuple[_Shape, list[Variable]] | None:
    zero = as_float(0)
    outermost, outer, clusters = passes.PLAIN, zero, np.empty(0, np.intp)
    if isinstance(law, GammaShared | LogNormalShared):
        outermost = passes.CLUSTERED if isinstance(law, GammaShared) else passes.EXPOSED
        outer, clusters, law = law.strength, law.codes, law.base
    elif isinstance(law, CuredShare):
        outermost, outer, law = passes.CURED, law.fraction, law.base
        if scalar_name(outer) == "Sigmoid":
            outermost, outer = passes.CURED_BY_LOGIT, as_float(outer.owner.inputs[0])
    law, ratios = _without_ratios(law)
    thetas = []
    if isinstance(law, Promotion):
        thetas = [pt.log(law.theta), *ratios]
        law, ratios = _without_ratios(law.base)
    if isinstance(law, Exponential):  # as read from a model, it has no offset
        law = LocationScale(-pt.log(law.rate), as_float(1), "extreme", True)
    if isinstance(law, LocationScale):
        family, first, scale = passes.ERRORS.index(law.error), law.location, law.scale
    elif isinstance(law, Piecewise):
        family, first, scale = passes.PIECEWISE, law.hazards, zero
    else:
        return None
    form = family, int(bool(law.positive)), int(bool(ratios)), int(bool(thetas)), outermost
    parameters = first, scale, *(pt.add(*x) if x else zero for x in (ratios, thetas)), outer
    shape = _Shape(form, np.array(law.breaks, float), clusters.astype(np.intp))
    return shape, [x if x.ndim == 1 else x[None] if x.ndim == 0 else x.ravel() for x in parameters]


def _without_ratios(law: Law) -> tuple[Law, list[Variable]]:
    if not isinstance(law, Proportional):
        return law, []
    base, ratios = _without_ratios(law.base)
    return base, [law.log_ratio, *ratios]


class _Pass(Op):
    """Its inputs are left, right and the parameters: vectors, behind up to two batch axes."""

    def __init__(self, shape: _Shape, summed: bool = True) -> None:
        self.shape, self.summed = shape, summed

    def make_node(self, *inputs: Variable) -> Apply:
        ndim = max(x.ndim for x in inputs)
        lengths = zip(*((1,) * (ndim - x.ndim) + x.type.shape[:-1] for x in inputs))
        batch = tuple(1 if set(own) == {1} else None for own in lengths)
        outputs = [pt.tensor(dtype="float64", shape=(*batch, *x)) for x in self.cores(inputs)]
        return Apply(self, list(inputs), outputs)

    def cores(self, inputs: Sequence[Variable]) -> list[tuple[int | None, ...]]:
        raise NotImplementedError

    def arguments(self, inputs: Sequence[np.ndarray]) -> tuple[tuple[int, ...], tuple[Any, ...]]:
        """The batch shape as (problem, point), and the pass's arguments."""
        arrays = [np.array(x, float, copy=None, order="C", ndmin=3) for x in inputs]
        left, right, *parameters = arrays
        n_rows, size = left.shape[2], len(self.shape.cuts) + 1
        widths = [x.shape[2] / (1 if i else size) for i, x in enumerate(parameters)]
        if {right.shape[2], *widths} - {1, n_rows} or max(left.shape[1], right.shape[1]) > 1:
            raise ValueError(f"the distribution does not have the outcome's {n_rows} rows.")
        batch = tuple(map(max, *(x.shape[:2] for x in arrays)))
        shape, space = self.shape, passes.work_space(n_rows, size)
        data = shape.form, shape.cuts, shape.clusters, left[:, 0], right[:, 0]
        return batch, (*data, tuple(parameters), space)

    def by_cluster(self, batch: tuple[int, ...], arguments: tuple[Any, ...]) -> list[np.ndarray]:
        """Under a log-normal frailty: the log hazards, then the sd, counts and log exposures."""
        sums = np.empty((*batch, 3 * (self.shape.clusters.max() + 1)))
        passes.log_likelihood(*arguments, sums)
        log_hazards, count, exposure = np.split(sums, 3, axis=2)
        return [log_hazards, arguments[-2][-1], count, NUMPY.log(np.maximum(exposure, TINY))]


class _LogLikelihood(_Pass):
    def cores(self, inputs: Sequence[Variable]) -> list[tuple[int | None, ...]]:
        return [() if self.summed else (self._n_units(inputs[0].type.shape[-1]),)]

    def _n_units(self, n_rows: Any) -> Any:
        return int(self.shape.clusters.max()) + 1 if len(self.shape.clusters) else n_rows

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        batch, arguments = self.arguments(inputs)
        if self.shape.form[-1] == passes.EXPOSED:
            log_hazards, *had = self.by_cluster(batch, arguments)
            result = log_hazards + log_normal_moment(*had)
        else:
            is_plain = self.summed and self.shape.weights is None
            result = np.empty((*batch, 1 if is_plain else self._n_units(inputs[0].shape[-1])))
            passes.log_likelihood(*arguments, result)
        if self.summed and (weights := self.shape.weights) is not None:
            result = np.where(weights > 0, result, 0.0) * weights
        result = result.sum(axis=2) if self.summed else result
        outputs[0][0] = result.reshape(result.shape[result.ndim - node.outputs[0].ndim :])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        family, _, has_ratio, promoted, outermost = self.shape.form
        used = False, False, True, family != passes.PIECEWISE, has_ratio, promoted, outermost
        return [[bool(x)] for x in used]

    def pullback(self, inputs: list[Variable], _: Any, gradients: list[Variable]) -> list[Variable]:
        assert self.summed
        slopes = [None, None, *_Derivatives(self.shape)(*inputs)]
        return [
            gradients[0] * slope if used else DisconnectedType()()
            for slope, [used] in zip(slopes, self.connection_pattern(None))
        ]

    L_op = pullback  # its name in PyTensor 2


class _Derivatives(_Pass):
    def cores(self, inputs: Sequence[Variable]) -> list[tuple[int | None, ...]]:
        return [x.type.shape[-1:] for x in inputs[2:]]

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        batch, arguments = self.arguments(inputs)
        results = tuple(np.zeros((*batch, x.shape[-1])) for x in inputs[2:])
        weights = np.empty(0) if self.shape.weights is None else self.shape.weights
        if self.shape.form[-1] == passes.EXPOSED:
            *data, parameters, space = arguments
            _, *had = self.by_cluster(batch, arguments)
            by_sd, by_log_exposure = integral_slopes(LogNormalShared.family, *had)
            by_row = (by_log_exposure * NUMPY.exp(-had[-1])).take(self.shape.clusters, axis=2)
            derivatives(*data, (*parameters[:-1], by_row), space, weights, results)
            results[-1][..., 0] = by_sd @ weights if len(weights) else by_sd.sum(axis=2)
        else:
            derivatives(*arguments, weights, results)
        for cell, result in zip(outputs, results):
            cell[0] = result.reshape(result.shape[3 - node.outputs[0].ndim :])


@_vectorize_node.register(_Pass)
def _for_many_draws(op: _Pass, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)
