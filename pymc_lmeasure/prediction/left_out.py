"""Each subject's survival, as a fit without that subject would predict it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_lmeasure._messages import warn
from pymc_lmeasure._progress import progress
from pymc_lmeasure._threads import available_cores, in_threads
from pymc_lmeasure.criteria.exact import pareto_limit
from pymc_lmeasure.prediction.lifetimes import Lifetimes
from pymc_lmeasure.prediction.quantity import Quantity
from pymc_lmeasure.prediction.visits import cohort_at, fitted_cohort
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw, chunks
from pymc_lmeasure.reading.priors import advice_on_effects
from pymc_lmeasure.summary.leave_one_out import LeaveOutStream
from pymc_lmeasure.summary.shifts import Dependence, joined

_PAIR_BUDGET, _LEAST_PAIR_DRAWS = 2e10, 200  # pairs times draws: all of 4,000 up to 2,200 subjects
_VALUES_AT_ONCE = 1_000_000  # of survival, by draw, subject and time
_MOST_KEPT = 10_000_000


class Predicted(NamedTuple):
    survival: np.ndarray  # (subject, time)
    draws: np.ndarray  # (time, subject, draw): some, for leaving pairs out
    weights: np.ndarray  # (subject, draw), of those


class LeftOutSubjects:
    """By subject, in the order of the first model's."""

    def __init__(self, lifetimes: Lifetimes, order: np.ndarray, groups: np.ndarray) -> None:
        """``order`` is the model's row for each."""
        posterior, endpoints, count = lifetimes.analysis.posterior, lifetimes.endpoints, len(order)
        self._lifetimes, self._order, self._posterior = lifetimes, order, posterior
        dependence = Dependence(posterior, endpoints, lambda draws, *_: lifetimes.terms(draws))  # type: ignore[arg-type]
        term_of_row, clusters = (  # with a line for each cause
            x.reshape(-1, count)[:, order]
            for x in (dependence.unit_of_row, dependence.cluster_of_row)
        )
        self.units = units = joined([groups, *term_of_row])
        unit_of_term = np.empty(term_of_row.max() + 1, int)
        unit_of_term[term_of_row] = units
        ones = np.ones(len(unit_of_term))
        self._membership = csr_array((ones, (unit_of_term, range(len(ones)))))
        rest = [x.subject_terms for x in endpoints[0].companions]  # a subject's visits go too
        self._rest = LawsByDraw(posterior.graph, [], rest) if rest else None

        self._chunks = chunks(posterior.n_draws, count)
        stream = LeaveOutStream(units.max() + 1, posterior.n_draws)
        for terms in in_threads(self._by_unit, self._chunks, available_cores()):
            stream.add(terms)
        self._weigh, pareto_k = stream.weigher()
        self.pareto_k, self.clusters = pareto_k[units], joined([units, *clusters])
        is_new = lifetimes.analysis.options.marginalize or any(
            x.clusters is not None for x in endpoints
        )
        # None where the model has no clusters.
        self.knows_cluster = (
            False if is_new else True if self.clusters.max() < units.max() else None
        )

    def _by_unit(self, chunk: slice) -> np.ndarray:
        draws = {name: x[chunk] for name, x in self._posterior.draws.items()}
        terms = np.hstack(self._lifetimes.terms(draws)[1])
        return (self._membership @ sum(self._rest(draws)[1] if self._rest else (), terms).T).T

    def doubt(self, name: object) -> None:
        limit = pareto_limit(self._posterior.n_draws)
        if count := int((self.pareto_k > limit).sum()):
            warn(
                f"Pareto k is above {limit:.2f} for {count} subjects, so they are not wholly left "
                "out and its scores flatter it. "
                + advice_on_effects(
                    self._posterior.graph.model, "See which in pareto_k; a few change little."
                ),
                name,
            )

    def __call__(
        self, times: np.ndarray, rows: np.ndarray, landmark: float | None = None
    ) -> Predicted:
        """Without a landmark, draws are kept for the last time alone."""
        lifetimes, posterior, own = self._lifetimes, self._posterior, self._order[rows]
        if landmark is not None and lifetimes.endpoints[0].visits is not None:
            cohort, own = cohort_at(lifetimes, landmark, own), np.arange(len(own))
        else:
            cohort = fitted_cohort(lifetimes)  # type: ignore[assignment]
        quantity = Quantity.read(lifetimes, "survival", times, 0.5, landmark, False)
        count, n_kept = len(rows), 1 if landmark is None else len(times)
        wanted = int(min(_PAIR_BUDGET / count, _MOST_KEPT) / (count * n_kept))
        picks = posterior.spread_out(max(min(wanted, posterior.n_draws), _LEAST_PAIR_DRAWS))
        kept, sums = np.empty((n_kept + 1, count, len(picks))), np.zeros((count, len(times) + 1))
        for chunk in progress(self._chunks, "Predicting", None):
            weights = self._weigh(self._by_unit(chunk))[:, self.units[rows]]
            at = np.flatnonzero((picks >= chunk.start) & (picks < chunk.stop))
            step, some = max(_VALUES_AT_ONCE // weights.size, 1), picks[at] - chunk.start
            for first in range(0, len(times), step):
                part = replace(quantity, at=times[first : first + step])
                values = part.values(cohort, np.arange(chunk.start, chunk.stop))[:, own]
                span = slice(first, first + values.shape[2])
                sums[:, span] += np.einsum("ds,dst->st", weights, values)
                if landmark is not None:
                    kept[span, :, at] = values[some].T
            sums[:, -1] += weights.sum(axis=0)
            kept[-2:, :, at] = values[some, :, -1].T, weights[some].T
        weights = kept[-1] / kept[-1].sum(axis=1, keepdims=True)
        return Predicted(sums[:, :-1] / sums[:, -1:], kept[:-1], weights)
