"""What a replicate needs of the models whose subjects have visits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lmeasure._messages import naming, warn
from pymc_lmeasure.data.visits import Visits
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.simulation.subjects import Measured, SubjectDraws, up_to_start
from pymc_lmeasure.summary.analysis import Analysis
from pymc_lmeasure.summary.predictive import Draws, LawsGivenVisits, ModelPredictive
from pymc_lmeasure.terms.endpoint import event_among

_KEPT_DRAWS = 500  # of a fit, for a marker that the true model lacks


class Markers:
    """Draws every model's marker, by the key of its visits. It can be pickled."""

    def __init__(self, analyses: Mapping[Any, Analysis], truth: Any) -> None:
        source = analyses[truth]
        own = event_among(source.endpoints)
        self.key = own and own.visits.key
        self._draws = {self.key: _draws_of(source)} if own else {}
        self._fitted: dict[bytes, Draws] = {}
        for name, analysis in analyses.items():
            with naming(name):
                _check_suits(analysis, source)
            if (event := event_among(analysis.endpoints)) and event.visits.key not in self._draws:
                self._draws[event.visits.key] = draws = _draws_of(analysis)
                picks = analysis.posterior.spread_out(_KEPT_DRAWS)
                fitted = {x: analysis.posterior.values(x)[picks] for x in draws.names}
                self._fitted[event.visits.key] = fitted
                if own:
                    warn(
                        f"{truth!r} says nothing of this marker. Where that model is true, the "
                        "marker goes on from time 0 with no tie to the event or to the other one, "
                        "which makes the two easier to tell apart than they are.",
                        name,
                    )

    def __call__(
        self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator, after: Any
    ) -> dict[bytes, Measured]:
        found = {}
        for key, draws in self._draws.items():
            if key in self._fitted:
                at = rng.integers(_KEPT_DRAWS)
                values = {x: y[None, at % len(y)] for x, y in self._fitted[key].items()}
                found[key] = draws(values, 1, rng)
                if self.key is not None:  # the true model says which cause it is
                    found[key] = found[key]._replace(causes=found[self.key].causes)
            else:
                found[key] = draws({x: parameters[x][None] for x in draws.names}, 1, rng, after)
        return found


def _draws_of(analysis: Analysis) -> SubjectDraws:
    """A marker that is scored is all drawn anew. Else its visits up to time 0 are covariates."""
    event = event_among(analysis.endpoints)
    known = None if _scores_visits(analysis) else up_to_start(event.follow_up.subjects)
    return SubjectDraws(event.unseen, known)


def _scores_visits(analysis: Analysis) -> bool:
    return any(x.dependents for x in analysis.endpoints)


def _check_suits(analysis: Analysis, source: Analysis) -> None:
    both = [event_among(x.endpoints) for x in (analysis, source)]
    causes = [x.follow_up.subjects.causes for x in both if x and x.causes]
    if causes and not np.array_equal(causes[0], causes[-1]):
        raise ValueError("its causes are not the true model's. List them in one order.")
    if not (_scores_visits(analysis) or _scores_visits(source)):
        return
    if not all(both) or len({(x.visits.key, x.outcome.right.tobytes()) for x in both}) > 1:
        raise ValueError(
            "a replicate's visits end with its events, so where a marker is scored every model "
            "must be a JointModel of the same visits and events. One with no current_value= has "
            "no tie between them. Or score the event alone, with var_names=."
        )


@dataclass(eq=False)
class GivenVisits:
    """The predictive laws of a model whose subjects had these visits."""

    plain: ModelPredictive
    given: LawsGivenVisits
    visits: Visits | None = None

    def __post_init__(self) -> None:
        self.repeats, self.is_noisy = self.plain.repeats, self.plain.is_noisy

    def __call__(
        self, draws: Draws, positions: np.ndarray, seed: int, with_terms: bool
    ) -> tuple[list[Law], list[np.ndarray]]:
        laws = self.plain(draws, positions, seed, False)[0]
        chosen = {name: x[positions] for name, x in draws.items()}
        anew = self.plain.with_new_effects(chosen, positions, seed)
        return self.given(laws, anew, self.visits, self.repeats), []
