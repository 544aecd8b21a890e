"""The likelihood of right-censored times whose hazard follows a marker, as a PyTensor graph."""

from __future__ import annotations

from functools import cache, lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.legendre import leggauss
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize

from pymc_lmeasure._graph.jit import digest_of, step
from pymc_lmeasure._graph.shortcuts import BatchOp
from pymc_lmeasure.laws import joint_terms
from pymc_lmeasure.laws.backend import Array, as_float, backend
from pymc_lmeasure.laws.joint import Joint
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.marker import Trajectory, at_rows
from pymc_lmeasure.laws.piecewise import Piecewise

# Shares of a subject's first panel. Towards 0 a smooth baseline may be any power of time.
_TOWARDS_ZERO = np.array([3e-4, 0.01, 0.15])
_OVER_FOLLOW_UP = 8  # nodes beyond each panel's least: they resolve a hazard that grows e^12-fold
_gauss, _as_step = cache(leggauss), cache(step)


class Followed(NamedTuple):
    """A study's outcomes and its subjects' nodes in time, as numbers or as a graph's inputs."""

    outcomes: Array  # by subject: time, cause or -1, and where its nodes begin and end
    times: Array
    widths: Array  # a node of width 0 is a subject's first, and stands for twice its own time


def followed(law: Joint, ends: np.ndarray, causes: np.ndarray, room: int = 0) -> Followed:
    """With ``room``, every subject takes up that many places, whatever its time."""
    kinks, is_flat = np.array(law.kinks), law.is_flat
    found = [_nodes(kinks, is_flat, end, law.last, law.refine) for end in ends]
    counts = np.array([x.shape[1] for x in found])
    if room:
        starts, nodes = room * np.arange(len(ends)), np.zeros((2, len(ends), room))
        nodes[0], nodes[:, np.arange(room) < counts[:, None]] = law.last, np.hstack(found)
    else:
        starts, nodes = counts.cumsum() - counts, np.hstack(found)
    table = np.column_stack([ends, causes, starts, starts + counts]).astype(float)
    return Followed(table, *nodes.reshape(2, -1))


def most_nodes(law: Joint) -> int:
    """That any subject can have."""
    panels, least = (len(law.kinks) + 1, 2.5) if law.is_flat else (len(law.kinks) + 3, 4)
    return law.refine * int(least * panels + 2 * _OVER_FOLLOW_UP) + 4


def _nodes(kinks: np.ndarray, is_flat: bool, end: float, last: float, refine: int) -> np.ndarray:
    """Gauss's rule between the baselines' kinks: in time if they are flat, else in its root."""
    if end <= 0:
        return np.empty((2, 0))
    edges = np.append(kinks[kinks < end], end)
    edges = np.append(0.0 if is_flat else edges[0] * _TOWARDS_ZERO, edges)
    found = [] if is_flat else [np.array([[edges[0] / 2], [0.0]])]
    shares = np.minimum(np.diff(edges) / last, 1)
    counts = refine * np.ceil((1.5 if is_flat else 3) + _OVER_FOLLOW_UP * shares).astype(int)
    counts[shares.argmax()] += -(counts.sum() + (not is_flat)) % 4  # whole vectors
    for low, high, count in zip(edges.tolist(), edges[1:].tolist(), counts.tolist()):
        found.append(_panel(low, high, count, 1 if is_flat else 2))
    return np.concatenate(found, axis=1)


@lru_cache(maxsize=256)  # subjects share all their panels but the last
def _panel(low: float, high: float, count: int, power: int) -> np.ndarray:
    nodes, weights = _gauss(count)
    start, half = low ** (1 / power), (high ** (1 / power) - low ** (1 / power)) / 2
    at = start + half * (nodes + 1)
    return np.array([at**power, half * weights * power * at ** (power - 1)])


def marker_terms(marker: Trajectory, sums: Array, count: int) -> Variable:
    """The log density of each subject's visits, from the table of their sums."""
    rows, unused = _rows(marker, [as_float(0)] * 3, count)[:, None], np.zeros((1, 4))
    inputs = np.zeros(1, "int64"), unused, unused[0], as_float(sums), unused, rows
    return _EventTerms(0)(*map(pt.as_tensor_variable, inputs))[0]


def event_terms(law: Joint, sums: Array, seen: Followed, count: int) -> Variable:
    """The log-likelihood of each subject's outcome, given its visits."""
    if isinstance(seen.times, Variable):
        subjects = np.arange(count).repeat(seen.times.type.shape[0] // count)
    else:
        subjects = np.arange(count).repeat(np.diff(seen.outcomes[:, 2:]).ravel().astype(int))
    xp, ends, causes = backend(seen.times), seen.outcomes[:, 0], seen.outcomes[:, 1]
    rows, weights, hazards = [], [], []
    for index, link in enumerate(law.links):
        (base, log_ratio), is_own = link.peeled(), xp.equal(causes, index)
        rows.append(_rows(law.marker, [link.by_value, link.by_slope, as_float(log_ratio)], count))
        weights.append(_baseline_weights(base, seen, subjects, count, law.is_flat))
        at = as_float(xp.where(is_own, ends, law.last))
        hazards.append(pt.where(is_own, base.log_hazard(at), 0.0))
    # Past the last follow-up the marker stays as it is.
    outcomes = xp.at_most(seen.outcomes, np.array([law.last, np.inf, np.inf, np.inf]))
    data = map(as_float, (outcomes, xp.at_most(seen.times, law.last), sums))
    rest = pt.stack(weights), pt.stack(rows, axis=1)
    return pt.add(_EventTerms(law.refine)(pt.constant(subjects), *data, *rest)[0], *hazards)


def _rows(marker: Trajectory, log_ratios: list[Variable], count: int) -> Variable:
    columns = [*marker.factor(), marker.sigma**-2, *log_ratios, *marker.mean]
    rows = pt.stack([as_float(0) if x.ndim else x for x in columns])
    rows += sum(x[:, None] * place for x, place in zip(columns, np.eye(len(columns))) if x.ndim)
    return pt.broadcast_to(rows, (count, len(columns)))


def _baseline_weights(
    base: Law, seen: Followed, subjects: np.ndarray, count: int, is_flat: bool
) -> Variable:
    is_known = not isinstance(seen.times, Variable)
    if isinstance(base, Piecewise) and base.hazards.ndim == 1 and is_known:
        weights = base.hazards[np.searchsorted(base.cuts, seen.times)] * seen.widths
    else:
        log_hazards = at_rows(base, subjects, count).log_hazard(as_float(seen.times))
        weights = pt.exp(log_hazards) * seen.widths
    if is_flat:
        return weights
    first = np.unique(subjects, return_index=True)[1]
    early = at_rows(base, subjects[first], count)
    return weights[first].inc(early.cumhaz(as_float(2 * seen.times[first])))


class _EventTerms(BatchOp):
    """The events' terms, or with an effort of 0 the markers'. Further outputs hold derivatives.

    It takes each node's subject, and then outcomes, times, sums, weights and rows, which may have
    batch axes in front.
    """

    __props__ = ("effort", "with_slopes")
    _CORES = 2, 1, 2, 2, 3

    def __init__(self, effort: int, with_slopes: bool = True) -> None:
        self.effort, self.with_slopes = effort, with_slopes
        _teach_numba()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.effort, self.with_slopes)

    def make_node(self, *inputs: Variable) -> Apply:
        shapes = (x.type.shape[-core - 1 :: -1] for x, core in zip(inputs[1:], self._CORES))
        batch = [1 if set(x) == {1} else None for x in zip_longest(*shapes, fillvalue=1)][::-1]
        weights, rows = (x.type.shape for x in inputs[4:])
        cores = rows[-3:-2], weights[-2:], rows[-3:]
        outputs = [pt.tensor(dtype="float64", shape=(*batch, *core)) for core in cores]
        return Apply(self, list(inputs), outputs)

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        split = [(x, x.shape[:-core], x.shape[-core:]) for x, core in zip(inputs[1:], self._CORES)]
        by_study, batch = (np.broadcast_shapes(*(x[1] for x in split[:k])) for k in (3, 5))
        outcomes, times, sums, weights, rows = (
            np.broadcast_to(x, (*axes, *core)).reshape(-1, *core)
            for (x, _, core), axes in zip(split, [by_study] * 3 + [batch] * 2)
        )
        studies = np.broadcast_to(np.arange(len(times)).reshape(by_study), batch).ravel()
        results = np.empty(rows.shape[:2]), np.zeros(weights.shape), np.empty(rows.shape)
        work = joint_terms.work_space(outcomes, rows.shape[2], self.effort)
        run = joint_terms.run_events if self.effort else joint_terms.run_markers
        how = float(self.effort), self.with_slopes, work
        run(studies, outcomes, times, sums, weights, rows, *how, *results)
        for cell, result in zip(outputs, results):
            cell[0] = result.reshape(*batch, *result.shape[1:])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[bool(is_used)] * 3 for is_used in (0, 0, 0, 1, self.effort, 1)]

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], gradients: list[Variable]
    ) -> list[Variable]:
        reason = "A JointModel has only first derivatives, and none in the marker's values."
        found = [DisconnectedType()() for _ in range(3)]
        found += [grad_not_implemented(self, i, inputs[i], reason) for i in range(3, 6)]
        if all(isinstance(x.type, DisconnectedType) for x in gradients[1:]):
            outputs = outputs if self.with_slopes else _EventTerms(self.effort)(*inputs)
            by_node = gradients[0][..., inputs[0]][..., None, :]
            found[4:] = by_node * outputs[1], gradients[0][..., None, None] * outputs[2]
        found[4] = found[4] if self.effort else DisconnectedType()()
        return found


@register_canonicalize
@node_rewriter([_EventTerms])
def _values_alone(fgraph: Any, node: Apply) -> dict[Variable, Variable] | None:
    """Derivatives take half of the time. A graph for one draw may yet be differentiated."""
    values, *slopes = node.outputs
    if node.op.with_slopes and values.ndim > 1 and not any(fgraph.clients[x] for x in slopes):
        return {values: _EventTerms(node.op.effort, False)(*node.inputs)[0]}
    return None


@cache
def _teach_numba() -> None:
    """Samplers that compile the model then call the pass directly. The import is slow."""
    from pytensor.link.numba.dispatch import basic

    work_space = numba.njit(joint_terms.work_space)
    loops = (joint_terms.of_markers, joint_terms.of_events)
    digest = digest_of(__file__)

    @basic.register_funcify_and_cache_key(_EventTerms)
    def funcify(op: _EventTerms, node: Apply, **options: Any) -> tuple[Any, str | None]:
        if node.outputs[0].ndim > 1:
            return basic.generate_fallback_impl(op, node, **options), None
        effort, loop = float(op.effort), loops[op.effort > 0]
        terms = _as_step(loop)

        @basic.numba_njit
        def call(_: Any, outcomes: Any, times: Any, sums: Any, weights: Any, rows: Any) -> Any:
            values, by_row = np.empty((1, len(rows))), np.empty((1, *rows.shape))
            by_weight = np.zeros((1, *weights.shape))
            work = work_space(outcomes, len(weights), effort)
            data = np.zeros(1, np.int64), _one_draw(outcomes), _one_draw(times), _one_draw(sums)
            own = _one_draw(weights), _one_draw(rows)
            terms(*data, *own, effort, True, work, values, by_weight, by_row)
            return values[0], by_weight[0], by_row[0]

        return call, f"{digest}_{loop.__qualname__}_{op.effort}"


@numba.njit
def _one_draw(values: np.ndarray) -> np.ndarray:
    """A copy, so that the pass is compiled for one type of array only."""
    return values.copy().reshape((1, *values.shape))
