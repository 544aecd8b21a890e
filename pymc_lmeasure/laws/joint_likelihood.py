"""The likelihood of right-censored times whose hazard follows a marker, as a PyTensor graph."""

from __future__ import annotations

from functools import cache
from itertools import zip_longest
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.legendre import leggauss
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from pymc_lmeasure._graph.jit import digest_of, step
from pymc_lmeasure._graph.shortcuts import BatchOp
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws import joint_terms
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.joint import Joint
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.marker import Trajectory, VisitSums, at_rows
from pymc_lmeasure.laws.piecewise import Piecewise

# Shares of a subject's first panel. Towards 0 a smooth baseline may be any power of time.
_TOWARDS_ZERO = np.array([3e-4, 0.01, 0.15])
_OVER_FOLLOW_UP = 8  # nodes beyond each panel's least: they resolve a hazard that grows e^12-fold
_gauss, _as_step = cache(leggauss), cache(step)


class TimeNodes(NamedTuple):
    """All subjects' nodes, end to end. One of width 0 stands for all time up to twice its own."""

    times: np.ndarray
    widths: np.ndarray
    subjects: np.ndarray


def time_nodes(base: Law, ends: np.ndarray, refine: int) -> TimeNodes:
    """Gauss's rule between the baseline's kinks: in time if it is flat, else in the root of it."""
    is_flat, kinks, found = isinstance(base, Piecewise), np.array(base.kinks), []
    for subject in np.flatnonzero(ends > 0):
        edges = np.append(kinks[kinks < ends[subject]], ends[subject])
        edges = np.append(0.0 if is_flat else edges[0] * _TOWARDS_ZERO, edges)
        if not is_flat:
            found.append([[edges[0] / 2], [0.0], [subject]])
        shares = np.diff(edges) / ends.max()
        counts = refine * np.ceil((1.5 if is_flat else 3) + _OVER_FOLLOW_UP * shares).astype(int)
        counts[shares.argmax()] += -(counts.sum() + (not is_flat)) % 4  # whole vectors
        for low, high, count in zip(edges, edges[1:], counts):
            nodes, weights = _gauss(count)
            power = 1 if is_flat else 2
            start, half = low ** (1 / power), (high ** (1 / power) - low ** (1 / power)) / 2
            at = start + half * (nodes + 1)
            found.append([at**power, half * weights * power * at ** (power - 1), 0 * at + subject])
    times, widths, subjects = np.hstack(found)
    return TimeNodes(times, widths, subjects.astype(np.int64))


def marker_terms(marker: Trajectory, seen: VisitSums, count: int) -> Variable:
    """The log density of each subject's visits."""
    unused, rows = as_float(np.zeros(1)), _rows(marker, [as_float(0)] * 3, count)
    return _EventTerms(0)(
        unused, pt.constant(np.zeros(2, "int64")), unused, _table(seen), unused, rows
    )[0]


def event_terms(law: Joint, seen: VisitSums, outcome: Outcome, refine: int) -> Variable:
    """The log-likelihood of each subject's outcome, given its visits."""
    (base, log_ratio), count = law.peeled(), len(outcome)
    nodes = time_nodes(base, outcome.left, refine)
    starts = np.searchsorted(nodes.subjects, np.arange(count + 1)).astype("int64")
    rows = _rows(law.marker, [law.by_value, law.by_slope, as_float(log_ratio)], count)
    fixed = (
        as_float(np.where(outcome.exact, outcome.left, -1)),
        pt.constant(starts),
        as_float(nodes.times),
    )
    weights = _baseline_weights(base, nodes, count)
    terms = _EventTerms(refine)(*fixed, _table(seen), weights, rows)[0]
    at = np.where(outcome.exact, outcome.left, outcome.last_follow_up)
    return terms + pt.where(outcome.exact, base.log_hazard(as_float(at)), 0.0)


def _table(seen: VisitSums) -> Variable:
    return pt.stack([as_float(x) for x in (*seen.powers, *seen.products, seen.squares)], axis=1)


def _rows(marker: Trajectory, log_ratios: list[Variable], count: int) -> Variable:
    columns = [*marker.factor(), marker.sigma**-2, *log_ratios, *marker.mean]
    rows = pt.stack([as_float(0) if x.ndim else x for x in columns])
    rows += sum(x[:, None] * place for x, place in zip(columns, np.eye(len(columns))) if x.ndim)
    return pt.broadcast_to(rows, (count, len(columns)))


def _baseline_weights(base: Law, nodes: TimeNodes, n_subjects: int) -> Variable:
    if isinstance(base, Piecewise) and base.hazards.ndim == 1:
        return base.hazards[np.searchsorted(base.cuts, nodes.times)] * nodes.widths
    log_hazards = at_rows(base, nodes.subjects, n_subjects).log_hazard(as_float(nodes.times))
    weights = pt.exp(log_hazards) * nodes.widths
    if not len(first := np.flatnonzero(nodes.widths == 0)):
        return weights
    early = at_rows(base, nodes.subjects[first], n_subjects)
    return weights[first].inc(early.cumhaz(as_float(2 * nodes.times[first])))


class _EventTerms(BatchOp):
    """The events' terms, or with an effort of 0 the markers'. Further outputs hold derivatives.

    The sums, weights and rows may have batch axes in front.
    """

    __props__ = ("effort",)

    def __init__(self, effort: int) -> None:
        self.effort = effort
        _teach_numba()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.effort,)

    def make_node(self, *inputs: Variable) -> Apply:
        sums, weights, rows = (x.type.shape for x in inputs[3:])
        batches = zip_longest(sums[-3::-1], weights[-2::-1], rows[-3::-1], fillvalue=1)
        batch = [1 if set(lengths) == {1} else None for lengths in batches][::-1]
        cores = rows[-2:-1], weights[-1:], rows[-2:]
        outputs = [pt.tensor(dtype="float64", shape=(*batch, *core)) for core in cores]
        return Apply(self, list(inputs), outputs)

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        split = [(x, x.shape[:-core], x.shape[-core:]) for x, core in zip(inputs[3:], (2, 1, 2))]
        batch = np.broadcast_shapes(*(own for _, own, _ in split))
        sums, weights, rows = (
            np.broadcast_to(x, (*batch, *core)).reshape(-1, *core) for x, _, core in split
        )
        results = np.empty(rows.shape[:2]), np.zeros(weights.shape), np.empty(rows.shape)
        work = joint_terms.work_space(np.diff(inputs[1]).max(), self.effort)
        run = joint_terms.run_events if self.effort else joint_terms.run_markers
        run(*inputs[:3], sums, weights, rows, float(self.effort), work, *results)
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
            counts = np.diff(inputs[1].data)
            by_node = gradients[0][..., np.repeat(np.arange(len(counts)), counts)]
            found[4:] = by_node * outputs[1], gradients[0][..., None] * outputs[2]
        found[4] = found[4] if self.effort else DisconnectedType()()
        return found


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
        def call(events: Any, starts: Any, times: Any, sums: Any, weights: Any, rows: Any) -> Any:
            values, by_row = np.empty((1, len(rows))), np.empty((1, *rows.shape))
            by_weight, work = np.zeros((1, len(weights))), work_space(np.diff(starts).max(), effort)
            sums, rows = _one_draw(sums), _one_draw(rows)
            fixed = events.copy(), starts.copy(), times.copy()
            terms(*fixed, sums, _one_draw(weights), rows, effort, work, values, by_weight, by_row)
            return values[0], by_weight[0], by_row[0]

        return call, f"{digest}_{loop.__qualname__}_{op.effort}"


@numba.njit
def _one_draw(values: np.ndarray) -> np.ndarray:
    """A copy, so that the pass is compiled for one type of array only."""
    return values.copy().reshape((1, *values.shape))
