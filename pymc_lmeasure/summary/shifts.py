"""How far each row moves L by moving the posterior: the infinitesimal jackknife's second term.

It is the covariance, over draws, of a draw's influence on L with the row's log-likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from pymc_lmeasure.reading.laws_by_draw import LawsByDraw, chunks
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.reading.sampled_clusters import sampled_effects
from pymc_lmeasure.summary.predictive import Draws, Predictive
from pymc_lmeasure.terms.endpoint import Endpoint

NOISE_BATCHES = 4  # of draws, whose differences show the Monte Carlo noise


class CovarianceStream:
    """Covariances of (..., draw) influences with (draw, unit) terms, from chunks of draws."""

    def __init__(self, weights: np.ndarray) -> None:
        """The weights of all the draws, which sum to one."""
        self._weights, self.n_added, self._sums = weights, 0, dict[int, np.ndarray]()
        self._batch = np.arange(len(weights)) * NOISE_BATCHES // len(weights)

    def add(self, influence: np.ndarray, terms: np.ndarray) -> None:
        at, self.n_added = slice(self.n_added, self.n_added + len(terms)), self.n_added + len(terms)
        with np.errstate(all="ignore"):
            rows = np.vstack([influence.reshape(-1, len(terms)), np.ones(len(terms))])
            rows *= self._weights[at]
            for batch, first, count in zip(*np.unique(self._batch[at], True, False, True)):
                own = slice(first, first + count)
                new = np.column_stack([rows[:, own] @ terms[own], rows[:, own].sum(axis=1)])
                self._sums[batch] = self._sums.get(batch, 0.0) + new

    def result(self) -> np.ndarray:
        """As (copy, influence's other axes flattened, unit).

        The first copy is the estimate. The squares of the others add up to its variance.
        """
        sums = np.array([self._sums.get(i, 0 * self._sums[0]) for i in range(NOISE_BATCHES)])
        with np.errstate(all="ignore"):
            products, influence, terms = sums[:, :-1, :-1], sums[:, :-1, -1:], sums[:, -1:, :-1]
            shares, mean = sums[:, -1:, -1:], influence.sum(axis=0)
            parts = products - mean * terms - (influence - shares * mean) * terms.sum(axis=0)
            whole = parts.sum(axis=0, keepdims=True)
            return np.vstack([whole, (parts - shares * whole) / np.sqrt(1 - 1 / NOISE_BATCHES)])


def covariances(influence: np.ndarray, terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    stream = CovarianceStream(weights)
    stream.add(influence, terms)
    return stream.result()


def shared_out(values: np.ndarray, unit_of_row: np.ndarray) -> np.ndarray:
    """From (..., unit) to (..., row), where a unit's rows get equal shares and -1 gets none."""
    sizes = np.bincount(unit_of_row[unit_of_row >= 0], minlength=values.shape[-1])
    return np.where(unit_of_row >= 0, (values / np.maximum(sizes, 1))[..., unit_of_row], 0.0)


def end_to_end(partitions: Sequence[np.ndarray]) -> np.ndarray:
    """Several variables' units, numbered through."""
    offsets = np.cumsum([0, *(own.max() + 1 for own in partitions)])
    return np.concatenate([own + offset for own, offset in zip(partitions, offsets)])


def joined(partitions: Sequence[np.ndarray]) -> np.ndarray:
    """The finest partition of the rows that splits no cluster of any of these; -1 is none."""
    count, edges = len(partitions[0]), []
    for own in partitions:  # tie each row to the first of its cluster
        _, firsts, codes = np.unique(own, return_index=True, return_inverse=True)
        edges.append(np.where(own >= 0, firsts[codes], np.arange(count)))
    ends = np.tile(np.arange(count), len(edges)), np.concatenate(edges)
    links = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), (count, count))
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1]


class Dependence:
    """Which rows go together in a new study, by an integrated frailty or a sampled effect.

    A cluster brings its effect's prior into the posterior along with its rows, so that counts too.
    """

    def __init__(
        self, posterior: Posterior, endpoints: Sequence[Endpoint], predictive: Predictive
    ) -> None:
        def terms_at(draws: Draws) -> list[np.ndarray]:
            return predictive(draws, np.arange(len(next(iter(draws.values())))), 0, True)[1]

        first = terms_at({name: values[:1] for name, values in posterior.draws.items()})
        self.unit_of_row = end_to_end([x.unit_of_row(t.shape[1]) for x, t in zip(endpoints, first)])
        found = sampled_effects(posterior, lambda x: np.hstack(terms_at(x))[:, self.unit_of_row])
        self.cluster_of_row, self._effects = self.unit_of_row, []
        self._given, starts = None, np.cumsum([0, *(x.shape[1] for x in first)])
        for own, start, end in zip(endpoints, starts, starts[1:]):
            if own.dependents:
                given = [x.subject_terms[: end - start] for x in own.dependents]  # type: ignore[index]
                self._given = np.arange(start, end), LawsByDraw(own.graph, [], given)
        if parts := [x for x in endpoints if x.subject_of_row is not None]:
            subjects = np.concatenate(
                [x.subject_of_row if x in parts else np.full(x.n_rows, -1) for x in endpoints]
            )
            self.cluster_of_row = joined([self.unit_of_row, subjects])
            for other in parts[0].companions if len(parts) == 1 else ():  # not scored, yet brought
                self._effects.append((subjects, LawsByDraw(other.graph, [], [other.subject_terms])))
        for effect in sorted(found, key=lambda x: x.cluster_of_row.max()):
            together = joined([self.cluster_of_row, effect.cluster_of_row])
            # Effects that cross would join nearly all the rows, so the later ones are held fixed.
            fewest = min(len(np.unique(x)) for x in (self.cluster_of_row, effect.cluster_of_row))
            if together.max() + 1 >= fewest:
                prior = LawsByDraw(posterior.graph, [], [effect.log_prior])
                self.cluster_of_row = together
                self._effects.append((effect.cluster_of_row, prior))

    def given_units(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """The units whose values other terms read, and those terms as (unit, draw)."""
        count = len(next(iter(draws.values())))
        if self._given is None:
            return np.arange(0), np.empty((0, count))
        units, by_draw = self._given
        parts = ({name: x[at] for name, x in draws.items()} for at in chunks(count, len(units)))
        return units, np.vstack([np.sum(by_draw(x)[1], axis=0) for x in parts]).T

    def effect_shifts(self, influence: np.ndarray, draws: Draws, weights: np.ndarray) -> np.ndarray:
        """As (copy, influence's other axes flattened, row)."""
        total = np.zeros((1 + NOISE_BATCHES, influence.size // len(weights), len(self.unit_of_row)))
        for clusters, prior in self._effects:
            if set(prior.names) <= set(draws):
                stream = CovarianceStream(weights)
                for at in chunks(len(weights), len(clusters)):
                    [terms] = prior({name: x[at] for name, x in draws.items()})[1]
                    terms = np.broadcast_to(terms, (len(weights[at]), terms.shape[1]))
                    stream.add(influence[..., at], terms)
                total += shared_out(stream.result(), clusters)
        return total
