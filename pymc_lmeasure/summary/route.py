"""The one route: draws, weights and an outcome in; weighted means of the loss's features out.

A fit has equal weights, another a0 has other weights, and a replicate has other draws, weights
and outcomes. All of them come through a ``Scorer``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from pymc_lmeasure._threads import in_threads
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.moments.time_grid import PilotGrid
from pymc_lmeasure.reading.laws_by_draw import chunks
from pymc_lmeasure.summary.analysis import Analysis
from pymc_lmeasure.summary.means import PosteriorMeans
from pymc_lmeasure.summary.predictive import Draws, ModelPredictive, Predictive
from pymc_lmeasure.summary.quadratic import Loss, QuadraticLoss

NEGLIGIBLE_WEIGHT = 1e-12  # such draws are far-flung, and their moments may overflow
_SHARED_ELEMENTS = 250_000  # a usual batch of replicates; more would leave the cache
NO_MOMENTS = (
    "the predictive variance on the {scale} scale does not exist for some draws, or its tail is "
    "too heavy to integrate (as for a Cauchy, a Student t with 2 or fewer degrees of freedom, or "
    "the log of a count that can be 0). Use another transform= or a horizon=, keep the degrees "
    "of freedom above 2 in the prior, or compare by LPML with lm.cpo."
)


@dataclass(frozen=True, eq=False)
class Scorer:
    """A loss and an outcome for each endpoint. It can be pickled."""

    predictive: Predictive
    losses: Sequence[Loss]
    outcomes: Sequence[Outcome]

    @classmethod
    def of(cls, analysis: Analysis, horizons: Sequence[tuple[float, ...]]) -> Scorer:
        losses = [scaled.loss(own) for scaled, own in zip(analysis.scaled_endpoints, horizons)]
        outcomes = [endpoint.outcome for endpoint in analysis.endpoints]
        return cls(ModelPredictive(analysis), losses, outcomes)

    def with_slack(self, slack: float) -> Scorer:
        losses = [
            replace(x, slack=slack) if isinstance(x, QuadraticLoss) else x for x in self.losses
        ]
        return replace(self, losses=losses)

    def average(
        self,
        draws: Draws,
        weights: np.ndarray,
        seed: int,
        *,
        slopes: Sequence[np.ndarray | None] | None = None,
        grids: Sequence[PilotGrid | None] = (),
        take_chunk: Callable[[list[PosteriorMeans], list[np.ndarray]], None] | None = None,
        cores: int = 1,
        advance: Callable[[int], None] = lambda _: None,
    ) -> list[PosteriorMeans]:
        """Each endpoint's means under each row of (weighting, draw) weights.

        With ``slopes``, they also hold each draw's influence. ``take_chunk`` is given the
        means and the (draw, unit) log-likelihoods of each chunk of draws, in order, and
        ``advance`` their number.
        """
        used, repeats = np.flatnonzero(weights.max(axis=0) > 0), self.predictive.repeats

        def of_chunk(chunk: slice) -> tuple[list[PosteriorMeans], list[np.ndarray]]:
            at = used[chunk]
            laws, terms = self.predictive(draws, at, seed, take_chunk is not None)
            ends = zip(self.losses, self.outcomes, laws, slopes or [None] * len(laws))
            with np.errstate(all="ignore"):
                return [
                    PosteriorMeans.of(*end, weights[:, at], repeats, grid)
                    for end, grid in zip(ends, grids or [None] * len(laws))
                ], terms

        parts = chunks(len(used), repeats * sum(map(len, self.outcomes)))
        totals: list[PosteriorMeans] = []
        with closing(in_threads(of_chunk, parts, cores)) as results:
            for (means, terms), part in zip(results, parts, strict=True):
                totals = [total.joined(more) for total, more in zip(totals, means)] or means
                if take_chunk is not None:
                    take_chunk(means, terms)
                advance(part.stop - part.start)
        return totals

    def average_studies(
        self,
        draws: Draws,
        weights: np.ndarray,
        outcomes: Sequence[Sequence[Outcome]],
        seeds: Sequence[int],
    ) -> list[Sequence[PosteriorMeans]]:
        """``average`` for many studies, with (study, draw) weights and their draws end to end.

        Small studies share each evaluation of the graph and each compiled pass.
        """
        count, results = weights.shape[1], list[Sequence[PosteriorMeans]]()
        step = _SHARED_ELEMENTS // (count * sum(map(len, self.outcomes)))
        if step < 2 or self.predictive.is_noisy or not weights.all():
            for i, (own, seed) in enumerate(zip(outcomes, seeds)):
                part = {name: x[i * count : (i + 1) * count] for name, x in draws.items()}
                results.append(replace(self, outcomes=own).average(part, weights[[i]], seed))
            return results
        for first in range(0, len(weights), step):
            some, at = slice(first, first + step), np.arange(weights.size).reshape(weights.shape)
            laws, _ = self.predictive(draws, at[some].ravel(), 0, False)
            ends = zip(self.losses, zip(*outcomes[some]), laws)
            with np.errstate(all="ignore"):
                results += zip(*(PosteriorMeans.of_studies(*end, weights[some]) for end in ends))
        return results


def total_l(means: Sequence[PosteriorMeans], nu: float) -> np.ndarray:
    """L at the first horizon, for each weighting."""
    return sum(x.parts(nu)[:, 0].sum(axis=2) for x in means) @ np.array([1.0, nu])
