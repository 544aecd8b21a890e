"""Each endpoint's predictive law, and its likelihood terms, at any draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.new_clusters import NewClusters, Simulator
from pymc_lmeasure.summary.analysis import Analysis
from pymc_lmeasure.terms.by_draw import LawsAndTerms
from pymc_lmeasure.terms.endpoint import event_among

Draws = Mapping[str, np.ndarray]


class Predictive(Protocol):
    repeats: int  # laws for each draw, which differ in their new random effects
    is_noisy: bool  # whether a draw's law is simulated

    def __call__(
        self, draws: Draws, positions: np.ndarray, seed: int, with_terms: bool
    ) -> tuple[list[Law], list[np.ndarray]]:
        """At some of the draws. Whatever is simulated depends on seed and position alone."""


class LawsGivenVisits:
    """Those of the variables that are parts of subjects, for any visits."""

    def __init__(self, analysis: Analysis) -> None:
        self._makers = [getattr(x, "law_given", None) for x in analysis.endpoints]
        self._whole = LawsByDraw(analysis.posterior.graph, [event_among(analysis.endpoints).whole])

    def __call__(self, laws: list[Law], draws: Draws, visits: Any, repeats: int) -> list[Law]:
        """The other variables keep their ``laws``."""
        [whole], _ = self._whole(draws)
        return [make(whole, visits, repeats) if make else x for make, x in zip(self._makers, laws)]


class ModelPredictive:
    """It keeps no reference to the model, and can be pickled."""

    def __init__(self, analysis: Analysis) -> None:
        graph, effects = analysis.posterior.graph, analysis.options.marginalize
        self._fresh = NewClusters(graph, effects) if effects else None
        self.repeats = self._fresh.REPEATS if self._fresh else 1
        self._simulators = {
            i: Simulator(graph, endpoint.latent)
            for i, endpoint in enumerate(analysis.endpoints)
            if endpoint.law is None
        }
        if self._simulators and self._fresh:
            raise ValueError("marginalize= needs a univariate response.")
        self.is_noisy = bool(self._simulators or self._fresh)
        laws = [scaled.law for scaled in analysis.scaled_endpoints]
        self._both = LawsAndTerms(analysis.posterior, analysis.terms, analysis.endpoints, laws)
        self._laws = self._both.laws_alone
        event = event_among(analysis.endpoints) if self._fresh else None
        self._given_visits = event and LawsGivenVisits(analysis)
        self._visits = event and event.visits

    def __call__(
        self, draws: Draws, positions: np.ndarray, seed: int, with_terms: bool
    ) -> tuple[list[Law], list[np.ndarray]]:
        draws = {name: values[positions] for name, values in draws.items()}
        seeds = ((seed, int(position)) for position in positions)
        laws, terms = (self._both if with_terms else self._laws)(draws)
        if self._fresh is not None:
            laws = self._laws(anew := self.with_new_effects(draws, positions, seed))[0]
            if self._given_visits:
                laws = self._given_visits(laws, anew, self._visits, self.repeats)
        generators = [np.random.default_rng(seed) for seed in seeds] if self._simulators else []
        for index, simulate in self._simulators.items():
            values = [
                simulate({name: draws[name][i] for name in simulate.names}, rng).ravel()
                for i, rng in enumerate(generators)
            ]
            laws[index] = Atom(np.array(values, dtype=float))
        return laws, terms

    def with_new_effects(self, draws: Draws, positions: np.ndarray, seed: int) -> Draws:
        """From the draws at those positions alone."""
        seeds = ((seed, int(position)) for position in positions)
        return draws if self._fresh is None else self._fresh(draws, seeds)


def seed_from(random_seed: object) -> int:
    return int(np.random.default_rng(random_seed).integers(2**62))  # type: ignore[arg-type]
