"""A variable's likelihood in a simulated trial, on the fewest numbers that decide it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import substitute
from pymc_lmeasure.data.times import latest
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.laws.families import Exponential
from pymc_lmeasure.laws.hazard_operations import Proportional
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.laws.piecewise import Piecewise
from pymc_lmeasure.moments.row_sums import weighted_sum
from pymc_lmeasure.simulation.patients import binomial_of, category_shares, is_plain, patients_of
from pymc_lmeasure.simulation.subjects import Measured
from pymc_lmeasure.terms.density import Data
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.open_subjects import OpenSubjects
from pymc_lmeasure.trials.cells import by_cell
from pymc_lmeasure.trials.course import TrialData

_FEW_CELLS = 4


class TrialLikelihood:
    """``term`` is its logarithm, up to a constant, of the graph's inputs and ``inputs``."""

    inputs: list[Variable]
    term: Variable

    def data(self, seen: TrialData) -> Data:
        """The values of ``inputs``, by trial."""
        raise NotImplementedError

    def observed(self, endpoint: Endpoint) -> Data:
        seen = endpoint.outcome
        return self.data(TrialData(seen.left[None], seen.exact[None], patients_of(endpoint)[None]))

    def as_observed(self, endpoint: Endpoint) -> Variable:
        """``term`` for the model's own data."""
        values = (pt.constant(np.asarray(x[0], float)) for x in self.observed(endpoint))
        return substitute([self.term], dict(zip(self.inputs, values)))[0]


def likelihood_for(endpoint: Endpoint, is_censored: bool, is_partial: bool) -> TrialLikelihood:
    """``is_partial`` says that rows of an outcome that is no time may not have entered yet."""
    n_rows, weights = len(endpoint.outcome), 1.0 if endpoint.weights is None else endpoint.weights
    if endpoint.part:
        return WithVisits(endpoint)
    if isinstance(weights, Variable):  # each trial has its own
        return _ByRow(endpoint, is_censored, is_partial)
    if (binary := binomial_of(endpoint)) is not None:
        return _ByCount(*by_cell(binary[0], n_rows), weights)
    if (shares := category_shares(endpoint)) is not None:
        return _ByCategory(*by_cell(shares, n_rows), weights)
    if endpoint.law is not None and (logs := _log_rates(endpoint.law)) is not None:
        logs, cells = by_cell(logs, n_rows)
        if (cells.max() + 1) * static_shape(logs)[1] <= n_rows:
            return ByExposure(logs, cells, weights, endpoint.law.breaks)
    return _ByRow(endpoint, is_censored, is_partial)


def _log_rates(law: Law) -> Variable | None:
    """As (row, interval), if the hazard is constant between cuts."""
    if isinstance(law, Exponential):
        return pt.atleast_1d(pt.log(law.rate))[:, None]
    if isinstance(law, Piecewise):
        return pt.atleast_2d(pt.log(law.hazards))
    if isinstance(law, Proportional) and (base := _log_rates(law.base)) is not None:
        return base + pt.atleast_1d(law.log_ratio)[:, None]
    return None


def _inputs(count: int, *shape: int) -> list[Variable]:
    return [pt.tensor(dtype="float64", shape=shape) for _ in range(count)]


def _over_cells(term: Callable[..., Variable], *arrays: Variable) -> Variable:
    """The sum of a term. A few cells are taken one by one, since NumPy is slow on a short axis."""
    if (count := arrays[-1].type.shape[0]) > _FEW_CELLS:
        return term(*arrays).sum()
    return pt.add(*(term(*(x[i] for x in arrays)).sum() for i in range(count)), 0.0)


def _totals(cells: np.ndarray, size: int, *weights: np.ndarray | None) -> list[np.ndarray]:
    """Sums by trial and cell. ``cells`` is by trial and row."""
    places, length = (cells + size * np.arange(len(cells))[:, None]).ravel(), len(cells) * size
    sums = (np.bincount(places, x if x is None else x.ravel(), length) for x in weights)
    return [x.reshape(-1, size).astype(float) for x in sums]


class _ByCount(TrialLikelihood):
    def __init__(self, p: Variable, cells: np.ndarray, weights: Any) -> None:
        self._weights = weights
        self._cells, self.inputs = cells, _inputs(2, cells.max() + 1)
        self.term = _over_cells(self._log, p, *self.inputs)

    @staticmethod
    def _log(p: Variable, *counts: Variable) -> Variable:
        logs = pt.log(p), pt.log(1 - p)
        terms = sum(pt.where(count > 0, count * x, 0.0) for count, x in zip(counts, logs))
        return pt.where((p >= 0) & (p <= 1), terms, -np.inf)

    def data(self, seen: TrialData) -> Data:
        cells = np.broadcast_to(self._cells, seen.values.shape)
        counts = (self._weights * x for x in (seen.values, seen.patients - seen.values))
        return tuple(_totals(cells, cells.max() + 1, *counts))


class _ByCategory(TrialLikelihood):
    def __init__(self, p: Variable, cells: np.ndarray, weights: Any) -> None:
        self._weights = weights
        self._cells, self.inputs = cells, _inputs(1, cells.max() + 1, static_shape(p)[1])
        self.term = _over_cells(self._log, p, *self.inputs)

    @staticmethod
    def _log(p: Variable, counts: Variable) -> Variable:
        return pt.where(p >= 0, pt.where(counts > 0, counts * pt.log(p), 0.0), -np.inf)

    def data(self, seen: TrialData) -> Data:
        shape = self.inputs[0].type.shape
        places = self._cells * shape[1] + seen.values.astype(int)
        [counts] = _totals(places, shape[0] * shape[1], self._weights * seen.patients)
        return (counts.reshape(-1, *shape),)


class ByExposure(TrialLikelihood):
    """It lacks no constant."""

    def __init__(
        self, log_rates: Variable, cells: np.ndarray, weights: Any, cuts: tuple[float, ...]
    ) -> None:
        self._cells, self._weights, self._starts = cells, weights, np.array([0.0, *cuts])
        self.inputs = _inputs(2, cells.max() + 1, len(self._starts))
        self.term = _over_cells(self._log, log_rates, *self.inputs)

    @staticmethod
    def _log(log_rates: Variable, events: Variable, exposure: Variable) -> Variable:
        return events * log_rates - exposure * pt.exp(log_rates)

    @staticmethod
    def suits(endpoint: Endpoint) -> bool:
        return endpoint.law is not None and _log_rates(endpoint.law) is not None

    def data(self, seen: TrialData) -> Data:
        shape, starts = self.inputs[0].type.shape, self._starts
        interval = np.zeros(seen.values.shape, int)
        for cut in latest(starts[1:]):
            interval += seen.values > cut
        weights = [seen.is_exact, seen.values - starts[interval], None]
        if np.ndim(self._weights):
            weights = [self._weights * x for x in (*weights[:2], np.ones(interval.shape))]
        sums = _totals(self._cells * shape[1] + interval, shape[0] * shape[1], *weights)
        events, exposure, ended = (x.reshape(-1, *shape) for x in sums)
        passed = ended.sum(axis=2, keepdims=True) - ended.cumsum(axis=2)
        return events, exposure + passed * np.r_[np.diff(starts), 0.0]


class _ByRow(TrialLikelihood):
    def __init__(self, endpoint: Endpoint, is_censored: bool, is_partial: bool) -> None:
        self._is_censored, self._is_partial = is_censored, is_partial
        self._filler = endpoint.outcome.last_seen  # a value that the law allows
        self.inputs = _inputs(1 + (is_censored or is_partial), len(endpoint.outcome))
        ends = self.inputs[0], self.inputs[is_censored]
        endpoint = replace(endpoint, by_law=endpoint.by_law or is_censored or is_plain(endpoint))
        kinds = Censoring(exact=True, right=is_censored, bracketed=False)
        self.term = endpoint.log_likelihood(*ends, kinds, summed=not is_partial)
        if is_partial:
            if static_shape(self.term) != (len(endpoint.outcome),):
                raise ValueError("its rows are not separate patients, so it can have no looks.")
            self.term = pt.where(self.inputs[1] > 0, self.term, 0.0).sum()

    def data(self, seen: TrialData) -> Data:
        if self._is_partial:
            return np.where(seen.patients > 0, seen.values, self._filler), 1.0 * seen.patients
        if self._is_censored:
            return seen.values, np.where(seen.is_exact, seen.values, np.inf)
        return (seen.values,)


class WithVisits(TrialLikelihood):
    """Of a marker and its event."""

    def __init__(self, event: Any) -> None:
        self._open = OpenSubjects(event.law, len(event.outcome))
        self.inputs = self._open.inputs
        self.term = weighted_sum(pt.add(*self._open.terms(event.law)), event.weights)

    def data_with(self, seen: TrialData, measured: Measured) -> Data:
        return self._open.data([measured.seen(i, *own) for i, own in enumerate(zip(*seen))])

    def observed(self, endpoint: Any) -> Data:
        return self._open.data([endpoint.follow_up.subjects])
