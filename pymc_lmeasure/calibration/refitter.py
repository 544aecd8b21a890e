"""One model's L on any replicate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
import pytensor.tensor as pt

from pymc_lmeasure.calibration.roles import kept_terms
from pymc_lmeasure.calibration.simulation import Replicate, Replicator
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.scales import ArrayFunction
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.refit.density import Data, Density
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.terms import detached
from pymc_lmeasure.summary.analysis import Analysis
from pymc_lmeasure.summary.weighted import WeightedScorer

ROUTES = ("pending", "importance", "nuts", "failed")
COLUMNS = ("l", "route", "ess", "pareto_k", "doubtful")
_NUTS_DRAWS = 1000
FAILED = (np.nan, ROUTES.index("failed"), np.nan, np.nan, 0)


@dataclass(frozen=True, eq=False)
class _Slot:
    """Where a scored variable's values are in a replicate, and how they become its outcome."""

    values: slice
    unscale: ArrayFunction | None  # for a model of log t beside a model of t
    entry: np.ndarray | None
    positive: bool
    censored: bool

    def outcome(self, replicate: Replicate) -> Outcome:
        if self.unscale is None:
            left, right = replicate.raw[:, self.values]
        else:
            left, right = self.unscale(replicate.scaled[:, self.values])
        if self.positive:
            left = np.where(left == right, left, np.maximum(left, 0.0))
        return Outcome(left, right, self.entry)


class Refitter:
    """It keeps no reference to the model, and can be pickled."""

    def __init__(
        self,
        analysis: Analysis,
        horizon: float | str | None,
        nu: float,
        reference: Analysis,
        replicator: Replicator,
    ) -> None:
        graph, terms, inputs = analysis.posterior.graph, [], []
        original = np.concatenate([endpoint.outcome.right for endpoint in reference.endpoints])
        discrete = np.concatenate(
            [np.full(len(s.endpoint.outcome), s.law.discrete) for s in reference.scaled_endpoints()]
        )
        self._slots: list[_Slot] = []
        self._takes_observed = True
        for scaled in analysis.scaled_endpoints():
            endpoint, first = scaled.endpoint, self._slots[-1].values.stop if self._slots else 0
            values = slice(first, first + len(endpoint.outcome))
            same = np.allclose(endpoint.outcome.right, original[values], rtol=1e-6, atol=0)
            if (scaled.law.discrete and not discrete[values].all()) or not (
                same or scaled.transform.inverse
            ):
                raise ValueError(
                    f"{endpoint.name!r} cannot take the reference model's replicates, which are "
                    "continuous or on another scale. Choose another reference=."
                )
            kinds = replicator.kinds(values)
            self._takes_observed &= not any(
                np.greater(astuple(Censoring.of(endpoint.outcome)), astuple(kinds))
            )
            censored = kinds.right or kinds.bracketed
            left, right = (pt.tensor(dtype="float64", shape=(len(endpoint.outcome),)) for _ in "lr")
            inputs += [left, right] if censored else [left]
            endpoint = replace(endpoint, by_law=endpoint.by_law or censored)
            terms.append(endpoint.log_likelihood(graph, left, right if censored else left, kinds))
            unscale = None if same else scaled.transform.inverse
            self._slots.append(
                _Slot(values, unscale, endpoint.outcome.entry, bool(scaled.law.positive), censored)
            )
        kept = detached(graph, kept_terms(analysis))
        self.density = Density(graph, graph.model.free_RVs, [*kept, *terms], inputs).prepare()
        self._engine = Engine(self.density)
        self._scorer = WeightedScorer(analysis, horizon, nu, with_lpml=False)

    def __call__(
        self,
        replicates: Sequence[Replicate],
        starts: np.ndarray,
        seeds: Sequence[tuple[int, ...]],
        method: str,
        least_ess: int,
    ) -> np.ndarray:
        """As (replicate, column)."""
        with np.errstate(all="ignore"):
            outcomes = [[slot.outcome(x) for slot in self._slots] for x in replicates]
        return self._refit(outcomes, starts, seeds, method, least_ess)

    def fast_l_of_observed(self, start: np.ndarray, seed: int) -> float:
        """NaN if the fast route does not accept the observed data."""
        if not self._takes_observed:  # the density was built for replicates with less censoring
            return np.nan
        return self._refit([self._scorer.outcomes], start, [(seed,)], "importance", 800)[0, 0]

    def probe(self, start: np.ndarray) -> np.ndarray:
        """Numbers that change with any part of the model, its data or its scale."""
        points = start + 0.05 * np.random.default_rng(0).normal(size=(4, len(start)))
        value = self._scorer.l_values(
            self.density.constrain(points), np.full((1, 4), 0.25), self._scorer.outcomes, 0
        )
        # Exact values suit every density, whatever censoring it was built for.
        seen = [
            np.where(x.last_seen == 0, 1.0, x.last_seen) if not x.exact.all() else x.left
            for x in self._scorer.outcomes
        ]
        outcomes = self._scorer.outcomes if self._takes_observed else [Outcome(x, x) for x in seen]
        return np.r_[self.density.log(points[None], self._data([outcomes]))[0], value]

    def starts_at(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.density.unconstrain(parameters)

    def _data(self, outcomes: Sequence[Sequence[Outcome]]) -> Data:
        return tuple(
            np.array([getattr(own[i], end) for own in outcomes])
            for i, slot in enumerate(self._slots)
            for end in ("left", "right")[: 1 + slot.censored]
        )

    def _refit(
        self,
        outcomes: Sequence[Sequence[Outcome]],
        starts: np.ndarray,
        seeds: Sequence[tuple[int, ...]],
        method: str,
        least_ess: int,
    ) -> np.ndarray:
        rows = np.tile(FAILED, (len(outcomes), 1))
        refits = self._engine.solve(
            starts, self._data(outcomes), seeds, least_ess, method, _NUTS_DRAWS
        )
        for row, refit, own, seed in zip(rows, refits, outcomes, seeds):
            if refit is None:
                continue
            draws, number = self.density.constrain(refit.points), hash(seed) % 2**62
            try:
                [value] = self._scorer.l_values(draws, refit.weights[None], own, number)
            except ValueError:  # the density of some draw could not be integrated
                continue
            if np.isfinite(value):
                row[:] = value, ROUTES.index(refit.route), refit.ess, refit.pareto_k, refit.doubtful
        return rows
