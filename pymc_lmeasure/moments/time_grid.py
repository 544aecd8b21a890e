"""Choose a grid in log time on which the compiled pass is accurate for a law, and run it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.moments.cases import ConditionalRows, Sums
from pymc_lmeasure.moments.compiled import grid as passes
from pymc_lmeasure.moments.compiled.lanes import WIDTH
from pymc_lmeasure.moments.quadrature import EDGE
from pymc_lmeasure.moments.row_grid import DistinctRows, RowGrid, last_coefficients, row_grids

# Bounds on estimates of error, which exceed the true errors tenfold or more. With these, the
# property tests find each row's L within 1e-5 of the general route's.
_INSIDE_TOLERANCE, _INTEGRAL_TOLERANCE, _ROW_TOLERANCE = 5e-5, 1e-4, 1e-4
_END_TOLERANCE = 1e-7  # this one bounds the true error
# In sds of the log times, about their mean. Most laws fitted to such times need few more edges.
_FIRST_EDGES = np.r_[-20, -12, -7, -4, -2.4, -1.4, -0.6, 0:2.1:0.5, 2.7, 3.6, 5, 8, 14]
_PILOT_FROM, _PILOT_MARGIN = 40, 3.0  # with so many draws, a few of them first settle the grid
_ROW_NODES = 12, 15, 18, 28, 44  # half as many again gain about two digits; splines often need 15
_FEWER_NODES = 9
_MAX_PANELS = 250  # beyond this the general route is as quick
_LANES = 1536  # by about 150 nodes, these take 2 MB
_LOG_TIME_LIMIT = 700.0  # exp overflows just beyond
_MISSED_MASS = 1e-5  # so far out, this would add 1 to the variance
_ALL = slice(None)


@dataclass
class PilotGrid:
    """The grid that served a pilot. Other draws start from it, then check and refine it.

    It is closed before they do, so that no result depends on which thread came first.
    """

    edges: np.ndarray | None = None
    row_nodes: int = 0
    is_closed: bool = False


def add_up_on_grid(
    law: Law,
    cases: ConditionalRows,
    seen: np.ndarray,
    sums: Sums,
    start: PilotGrid | None = None,
    slack: float = 1.0,
) -> bool:
    """False where no grid of a fair size will do. ``seen`` are the cases' own log times.

    ``slack`` multiplies the bounds on the errors.
    """
    assert len(cases.tops) <= 2
    n_studies, _, n_draws = sums.weights.shape
    padded = np.arange(-(-n_draws // WIDTH) * WIDTH).clip(max=n_draws - 1)
    weights = sums.weights[..., padded] * (np.arange(len(padded)) < n_draws)
    factors = sums.factors[padded].T if len(sums.factors) else sums.factors
    by_draw = np.zeros((*sums.by_draw.shape[:2], len(padded)))
    edges = _first_edges(np.log(law.kinks), cases, seen, slack > 1)
    step = max(_LANES // _ROW_NODES[0] // len(padded), 1)
    for first in range(0, n_studies, step):
        studies = np.arange(first, min(first + step, n_studies))
        own = np.flatnonzero((cases.studies >= first) & (cases.studies < first + step))
        own_cases = cases._replace(studies=cases.studies - first)
        grid = _TimeGrid(edges, own_cases, own, float(seen[own].mean()), len(studies), slack)
        whole = n_studies == 1 and n_draws == len(padded)
        part = law if whole else law.take((studies[:, None] * n_draws + padded).ravel(), _ALL)
        own_sums = Sums(weights[studies], factors, *sums[2:4], by_draw)
        if start is not None and start.edges is not None:
            tried = replace(grid, edges=start.edges)
            if tried.add_up_by_nodes(part, own_sums, start.row_nodes):
                continue
        if size := grid.add_up_by_nodes(part, own_sums):
            if start is not None and not start.is_closed:
                start.edges, start.row_nodes = grid.edges, size
        elif not grid.add_up_by_row(part, own_sums):
            _check_range(part, cases.tops.min())
            return False
    sums.by_draw[:] = by_draw[..., :n_draws]
    return True


def _check_range(law: Law, top: float) -> None:
    """The general route reaches less far than the grid, and would take long to decline."""
    early, late = law.cumhaz(np.exp([-EDGE, EDGE])[:, None, None])
    if np.any(early > _MISSED_MASS) or (top == np.inf and np.any(np.exp(-late) > _MISSED_MASS)):
        raise ValueError(
            "some draws put times below 1e-147 or above 1e147, so the predictive variance of log "
            "time does not exist in floating point. Use less vague priors or a horizon=, or "
            "compare by LPML with lm.cpo."
        )


def _first_edges(
    breaks: np.ndarray, cases: ConditionalRows, seen: np.ndarray, is_coarse: bool
) -> np.ndarray:
    top, spread = cases.tops.max(), min(max(float(seen.std()), 0.05), 10.0)
    fixed = np.concatenate([breaks, cases.tops[cases.tops < np.inf]])
    free = min(seen.mean(), top) + spread * _FIRST_EDGES[:: 1 + is_coarse]
    if len(fixed):  # an edge beside a break would add a panel for nothing
        free = free[np.abs(free[:, None] - fixed).min(axis=1) > 0.2 * spread]
    if top == np.inf and (last := cases.starts.max()) >= free[-1]:
        free = np.append(free, last + spread)
    edges = np.union1d(free, fixed)
    return edges[edges <= top]


@dataclass(frozen=True)
class _Integrals:
    """Their lanes run over columns, then studies, then draws."""

    survival: np.ndarray
    tails: np.ndarray
    holds: np.ndarray  # (panel, study): whether some case starts there
    variance: np.ndarray  # of each study's typical row: the measure of every error


@dataclass
class _TimeGrid:
    edges: np.ndarray
    cases: ConditionalRows
    chosen: np.ndarray  # the cases of the studies at hand
    center: float
    n_studies: int
    slack: float

    def add_up_by_nodes(self, law: Law, sums: Sums, known_size: int = 0) -> int:
        """The number of nodes that stood for the rows, or 0 if none would, and nothing was added.

        With ``known_size``, that many have served other draws, on these edges.
        """
        n_draws = sums.weights.shape[2]
        pilot = np.arange(WIDTH) * (n_draws - 1) // (WIDTH - 1)
        pilot = (np.arange(self.n_studies)[:, None] * n_draws + pilot).ravel()
        sizes = (_FEWER_NODES,) * (self.slack > 1) + _ROW_NODES
        for attempt, grid in enumerate(row_grids(law, [x for x in sizes if x >= known_size])):
            if n_draws >= _PILOT_FROM and not known_size:
                trial = self._settle(grid.law.take(pilot, _ALL), WIDTH, _PILOT_MARGIN)
                if trial is not None and not self._interpolates(trial, grid):
                    continue
            elif not (known_size or attempt or isinstance(grid, DistinctRows)):
                # The outermost rows ask for nearly every edge, at a small part of the cost.
                ends = replace(self)
                if ends._settle(grid.law.take(_ALL, np.array([0, -1])), n_draws) is not None:
                    self.edges = ends.edges
            if (found := self._settle(grid.law, n_draws)) is None:
                break
            if self._interpolates(found, grid):
                self._read(found, grid, self.cases.rows, self.chosen, sums)
                return grid.size
        return 0

    def add_up_by_row(self, law: Law, sums: Sums) -> bool:
        rows, n_draws = self.cases.rows * (law.n_rows > 1), sums.weights.shape[2]
        step = max(_LANES // n_draws // self.n_studies, 1)
        for first in range(0, law.n_rows, step):
            if (found := self._settle(law.take(_ALL, slice(first, first + step)), n_draws)) is None:
                return False
            inside = (rows[self.chosen] >= first) & (rows[self.chosen] < first + step)
            self._read(found, None, rows - first, self.chosen[inside], sums)
        return True

    def _settle(self, law: Law, n_draws: int, margin: float = 1.0) -> _Integrals | None:
        """Split panels and move the ends out until every estimate of error is small."""
        tops, shape = self.cases.tops, (law.n_rows, self.n_studies * n_draws)
        margin /= self.slack
        law = law.map(lambda x, _: np.ascontiguousarray(x.swapaxes(0, 1)))
        while len(self.edges) <= _MAX_PANELS and np.abs(self.edges).max() < _LOG_TIME_LIMIT:
            edges, holds = self.edges, self._holds_a_start()
            widths, count = edges[1:] - edges[:-1], len(edges) - 1
            nodes = np.append(edges[:-1, None] + widths[:, None] * passes.NODES[:-1], edges[-1])
            values = law.cumhaz(np.exp(nodes)[:, None, None])
            if values.shape[1:] != shape:
                values = np.broadcast_to(values, (len(nodes), *shape)).copy()
            values = np.ascontiguousarray(values).reshape(len(nodes), -1)
            tails = np.zeros((len(tops), 2, count + 1, values.shape[1]))
            errors = np.zeros((2, count + 1, self.n_studies))
            before, work = values[0].max(), np.empty((6, values.shape[1]))
            passes.integrate_panels(values, edges, tops, holds, n_draws, work, tails, errors)
            first, second = tails[tops.argmin(), :, 0].reshape(2, -1, self.n_studies, n_draws)
            variance = np.maximum((second - first**2).mean(axis=(0, 2)), 1e-6)
            if (
                not np.isfinite(variance.sum() + before + errors[1].sum())
                or errors[0, -1].max() > 1e6
            ):
                return None  # survival past the last start would have no digits
            reach = 1 + np.abs(edges - self.center)[:, None] / variance**0.5
            integral = errors[1, :-1] * widths[:, None] * (reach[1:] + reach[:-1]) / variance**0.5
            excess = np.maximum(  # the powers are the orders with which the estimates fall
                (margin * errors[0, :-1].max(axis=1) / _INSIDE_TOLERANCE) ** (1 / 7),
                (margin * integral.max(axis=1) / _INTEGRAL_TOLERANCE) ** (1 / 12),
            )
            left = margin * before * reach[0].max() ** 2 > _END_TOLERANCE
            after = margin * (errors[1, -1] * reach[-1] ** 2).max()
            right = tops.max() == np.inf and after > _END_TOLERANCE
            if excess.max() <= 1 and not (left or right):
                return _Integrals(values, tails, holds, variance)
            self.edges = _refined(edges, excess, left, right)
        return None

    def _panels(self, chosen: np.ndarray) -> np.ndarray:
        """-1 for a start before the grid, or past every top."""
        panels = np.searchsorted(self.edges, self.cases.starts[chosen], "right") - 1
        panels[panels == len(self.edges) - 1] = -1
        return panels

    def _holds_a_start(self) -> np.ndarray:
        holds = np.zeros((len(self.edges), self.n_studies), bool)
        holds[self._panels(self.chosen), self.cases.studies[self.chosen]] = True
        return holds[:-1]

    def _interpolates(self, found: _Integrals, grid: RowGrid) -> bool:
        if isinstance(grid, DistinctRows):
            return True
        used = np.zeros((len(self.edges), self.n_studies), bool)
        used[:-1] = found.holds
        used[1:] |= found.holds
        used[0] = True
        by_node = found.tails.reshape(*found.tails.shape[:3], grid.size, -1)
        last = last_coefficients(grid.size) @ by_node
        last[:, 1, 0] += 2 * (self.edges[0] - self.center) * last[:, 0, 0]
        largest = np.abs(last).max(axis=(0, 3)).reshape(2, *used.shape, -1).max(axis=3)
        errors = largest * used / found.variance ** np.array([0.5, 1.0])[:, None, None]
        return bool(errors.max() < _ROW_TOLERANCE * self.slack)

    def _read(
        self,
        found: _Integrals,
        grid: RowGrid | None,
        rows: np.ndarray,
        chosen: np.ndarray,
        sums: Sums,
    ) -> None:
        nodes, positions = np.empty((0, 2)), np.empty((1, 1))
        if isinstance(grid, DistinctRows):
            rows = grid.position[rows]
        elif grid is not None:
            nodes, positions = passes.with_lagrange_scales(grid.size), grid.position.T
            shape = len(positions), self.n_studies * sums.weights.shape[2]
            positions = np.broadcast_to(positions, shape)
        panels = self._panels(chosen)
        order = np.argsort(self.cases.studies[chosen] * len(self.edges) + panels, kind="stable")
        passes.read_cases(
            *(found.survival, found.tails, self.edges, nodes, positions),
            *(self.cases._replace(rows=rows), chosen[order], panels[order]),
            *(*passes.work_space(len(nodes)), sums),
        )


def _refined(edges: np.ndarray, excess: np.ndarray, left: bool, right: bool) -> np.ndarray:
    parts = np.where(excess > 1, np.minimum(np.ceil(1.15 * excess), 4), 1).astype(int)
    steps = np.repeat(1 / parts, parts)
    finer = np.interp(np.append(0, steps.cumsum()).round(9), np.arange(len(edges)), edges)
    span = (edges[-1] - edges[0]) / 2
    # The farthest times that can be written are tried before the grid gives up.
    low, high = (
        min(x + span, _LOG_TIME_LIMIT - (x < _LOG_TIME_LIMIT - 1)) for x in (-edges[0], edges[-1])
    )
    return np.concatenate([[-low] * bool(left), finer, [high] * bool(right)])
