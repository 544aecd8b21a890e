"""One model's L, and if wanted its LPML, on any replicate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import untraced
from pymc_lmeasure.calibration.lpml import Lpml
from pymc_lmeasure.calibration.markers import GivenVisits
from pymc_lmeasure.calibration.replicates import Replicate, Replicator
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.scales import ArrayFunction
from pymc_lmeasure.data.visits import Subjects
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.moments.compiled.lanes import WIDTH
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.result import ROUTES, thinned
from pymc_lmeasure.summary.analysis import Analysis
from pymc_lmeasure.summary.predictive import LawsGivenVisits
from pymc_lmeasure.summary.route import NEGLIGIBLE_WEIGHT, Scorer, total_l
from pymc_lmeasure.terms.density import Data, Density, pick
from pymc_lmeasure.terms.endpoint import event_among, with_companions
from pymc_lmeasure.terms.open_subjects import OpenSubjects
from pymc_lmeasure.terms.term import log_densities

COLUMNS = ("l", "route", "ess", "pareto_k", "doubtful", "lpml", "lpml_pareto_k")
_NUTS_DRAWS = 1000  # PyMC's default for a chain
# On a grid's accuracy. It moved no D by more than 0.4% of their spread, in any law tried.
_SLACK = 300.0
UNCHECKED_FINER = 8.0  # where no pilot checks the points: enough for the most skewed model tried
FAILED = (np.nan, ROUTES.index("failed"), np.nan, np.nan, 0, np.nan, np.nan)


class Effort(NamedTuple):
    """How precisely a replicate is refitted and scored."""

    least_ess: int
    finer: float = 1.0  # how many times the usual number of points L is averaged over, at least
    is_pilot: bool = False  # which needs no LPML


@dataclass(frozen=True, eq=False)
class _Slot:
    """Where a scored variable's values are in a replicate, and how they become its outcome."""

    values: np.ndarray
    unscale: ArrayFunction | None  # for a model of log t beside a model of t
    entry: np.ndarray | None
    positive: bool
    n_inputs: int  # of the density: the left ends, perhaps the right ones, or none for a part

    def outcome(self, replicate: Replicate) -> Outcome:
        if self.unscale is None:
            left, right = replicate.raw[:, self.values]
        else:
            left, right = self.unscale(replicate.scaled[:, self.values])
        if self.positive:
            left = np.where(left == right, left, np.maximum(left, 0.0))
        return Outcome(left, right, self.entry)


class Seen(NamedTuple):
    """One study, as a model sees it."""

    outcomes: Sequence[Outcome]  # by scored variable
    subjects: Subjects | None  # if they have visits


class _Parts:
    """The variables of a model that are parts of its subjects."""

    def __init__(self, analysis: Analysis, event: Any) -> None:
        self._key = event.visits.key
        self.open = OpenSubjects(event.whole, len(event.outcome))
        self._places = {bool(x.dependents): i for i, x in enumerate(analysis.endpoints) if x.part}

    def in_replicate(self, replicate: Replicate, outcomes: list[Outcome]) -> Seen:
        marker, event = self._places.get(True), self._places.get(False)
        first: Any = replicate.first_event if event is None else outcomes[event]
        subjects = replicate.markers[self._key].seen(0, first.left, first.exact)
        if marker is not None:
            outcomes[marker] = Outcome(subjects.visits.value, subjects.visits.value)
        return Seen(outcomes, subjects)

    def left_out(self, markers: Variable, events: Variable) -> tuple[Variable, list[Variable]]:
        """The terms whose LPML counts, and those whose LPML is taken off it."""
        if True not in self._places:
            return events, []
        return markers + events, [] if False in self._places else [events]


class Refitter:
    """It keeps no reference to the model, and can be pickled."""

    @untraced()
    def __init__(
        self,
        analysis: Analysis,
        horizon: float | str | None,
        nu: float,
        reference: Analysis,
        replicator: Replicator,
        places: np.ndarray,
        with_lpml: bool,
    ) -> None:
        graph, terms, inputs, by_unit = analysis.posterior.graph, [], [], []
        original = np.concatenate([endpoint.outcome.right for endpoint in reference.endpoints])
        discrete = np.concatenate(
            [np.full(len(s.endpoint.outcome), s.law.discrete) for s in reference.scaled_endpoints]
        )
        self._slots: list[_Slot] = []
        self._takes_observed = True
        for scaled in analysis.scaled_endpoints:
            endpoint = scaled.endpoint
            values, places = np.split(places, [len(endpoint.outcome)])
            same = np.allclose(endpoint.outcome.right, original[values], rtol=1e-6, atol=0)
            if (scaled.law.discrete and not discrete[values].all()) or not (
                same or scaled.transform.inverse
            ):
                raise ValueError(
                    f"{endpoint.name!r} cannot take the reference model's replicates, which are "
                    "continuous or on another scale. Choose another reference=, or leave it out."
                )
            kinds = replicator.kinds(values)
            unscale, n_inputs = None if same else scaled.transform.inverse, 0
            if not endpoint.part:
                self._takes_observed &= not any(
                    np.greater(astuple(Censoring.of(endpoint.outcome)), astuple(kinds))
                )
                n_inputs = 2 if kinds.right or kinds.bracketed else 1
                ends = [pt.tensor(dtype="float64", shape=values.shape) for _ in range(n_inputs)]
                inputs += ends
                endpoint = replace(endpoint, by_law=endpoint.by_law or n_inputs == 2)
                terms.append(endpoint.log_likelihood(ends[0], ends[-1], kinds, summed=True))
                by_unit += [endpoint.log_likelihood(ends[0], ends[-1], kinds)] if with_lpml else []
            self._slots.append(
                _Slot(values, unscale, endpoint.outcome.entry, bool(scaled.law.positive), n_inputs)
            )
        horizons = [(scaled.horizon(horizon),) for scaled in analysis.scaled_endpoints]
        self._scorer, self._nu = Scorer.of(analysis, horizons), nu
        self._parts, less = None, list[Variable]()
        if event := event_among(analysis.endpoints):
            self._parts = _Parts(analysis, event)
            terms += (both := self._parts.open.terms(event.whole))
            inputs += self._parts.open.inputs
            counted, less = self._parts.left_out(*both)
            by_unit.append(counted)
            plain: Any = self._scorer.predictive
            self._given_visits = GivenVisits(plain, LawsGivenVisits(analysis))
        kept = log_densities(analysis.terms.besides(with_companions(analysis.endpoints)))
        self.density = Density(graph, graph.model.free_RVs, [*kept, *terms], inputs).prepare()
        self._engine = Engine(self.density)
        self._lpml = Lpml(analysis, inputs, by_unit, less) if with_lpml else None
        self._observed = Seen(self._scorer.outcomes, event and event.follow_up.subjects)

    def __call__(
        self,
        replicates: Sequence[Replicate],
        starts: np.ndarray,
        seeds: Sequence[tuple[int, ...]],
        method: str,
        effort: Effort,
    ) -> np.ndarray:
        """As (replicate, column)."""
        return self._refit(self.seen_in(replicates), starts, seeds, method, effort)

    def seen_in(self, replicates: Sequence[Replicate]) -> list[Seen]:
        with np.errstate(all="ignore"):
            found = [[slot.outcome(x) for slot in self._slots] for x in replicates]
        if self._parts is None:
            return [Seen(x, None) for x in found]
        return list(map(self._parts.in_replicate, replicates, found))

    def fast_l_of_observed(self, start: np.ndarray, seed: int) -> float:
        """NaN if the fast route does not accept the observed data."""
        if not self._takes_observed:  # the density was built for replicates with less censoring
            return np.nan
        effort = Effort(800, UNCHECKED_FINER)
        return self._refit([self._observed], start, [(seed,)], "importance", effort)[0, 0]

    def probe(self, start: np.ndarray) -> np.ndarray:
        """Numbers that change with any part of the model, its data or its scale."""
        points = start + 0.05 * np.random.default_rng(0).normal(size=(4, len(start)))
        value = self._l_values(points[None], np.full((1, 4), 0.25), [self._observed], [0], 1)
        # Exact values suit every density, whatever censoring it was built for.
        seen = [
            np.where(x.last_seen == 0, 1.0, x.last_seen) if not x.exact.all() else x.left
            for x in self._scorer.outcomes
        ]
        outcomes = self._scorer.outcomes if self._takes_observed else [Outcome(x, x) for x in seen]
        data = self._data([self._observed._replace(outcomes=outcomes)])
        return np.r_[np.diff(self.density.log(points[None], data)[0]), value]

    def starts_at(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.density.unconstrain(parameters)

    def _l_values(
        self,
        points: np.ndarray,
        weights: np.ndarray,
        studies: Sequence[Seen],
        seeds: Sequence[int],
        slack: float,
    ) -> list[float]:
        """From (replicate, draw, parameter) points. NaN where some draw cannot be integrated."""
        draws = self.density.constrain(points.reshape(-1, self.density.size))
        weights = np.where(weights > NEGLIGIBLE_WEIGHT, weights, 0.0)
        scorer, outcomes = self._scorer.with_slack(slack), [x.outcomes for x in studies]
        if (subjects := studies[0].subjects) is not None:  # each study has laws of its own
            scorer = replace(scorer, predictive=replace(self._given_visits, visits=subjects.visits))
        try:
            is_apart = subjects is not None and len(studies) > 1
            means = None if is_apart else scorer.average_studies(draws, weights, outcomes, seeds)
        except ValueError:
            means = None
        if means is not None:
            return [total_l(own, self._nu)[0] for own in means]
        if len(points) == 1:
            return [np.nan]
        alone = (slice(i, i + 1) for i in range(len(points)))
        return [
            self._l_values(points[i], weights[i], studies[i], seeds[i], slack)[0] for i in alone
        ]

    def _data(self, studies: Sequence[Seen]) -> Data:
        ends = tuple(
            np.array([getattr(x.outcomes[i], end) for x in studies])
            for i, slot in enumerate(self._slots)
            for end in ("left", "right")[: slot.n_inputs]
        )
        subjects = [x.subjects for x in studies if x.subjects is not None]
        return ends + (self._parts.open.data(subjects) if self._parts else ())

    def _refit(
        self,
        studies: Sequence[Seen],
        starts: np.ndarray,
        seeds: Sequence[tuple[int, ...]],
        method: str,
        effort: Effort,
    ) -> np.ndarray:
        rows = np.tile(FAILED, (len(studies), 1))
        data = self._data(studies)
        refits = self._engine.solve(starts, data, seeds, effort.least_ess, method, _NUTS_DRAWS)
        count = _thinned_count(effort, self.density.size, sum(map(len, self._scorer.outcomes)))
        made = {i: refit for i, refit in enumerate(refits) if refit is not None}
        thin = {
            i: refit
            for i, refit in made.items()
            if (refit.route != "nuts" or method == "nuts") and refit.ess > 2 * count
            if not self._scorer.predictive.is_noisy
        }
        groups = []
        if thin:
            equal = np.full((len(thin), count), 1 / count)
            try:
                groups.append((list(thin), thinned(list(thin.values()), count), equal))
            except np.linalg.LinAlgError:  # an absurd replicate's covariance is lost to rounding
                thin = {}
        groups += [([i], x.points[None], x.weights[None]) for i, x in made.items() if i not in thin]
        for members, points, weights in groups:
            own = [studies[i] for i in members], [hash(seeds[i]) % 2**62 for i in members]
            for i, value in zip(members, self._l_values(points, weights, *own, _SLACK)):
                if np.isfinite(value):
                    x = made[i]
                    rows[i, :5] = value, ROUTES.index(x.route), x.ess, x.pareto_k, x.doubtful
                    if self._lpml is not None and not effort.is_pilot:
                        draws = self.density.constrain(x.points)
                        seen = pick(data, [i]), studies[i].outcomes
                        rows[i, 5:] = self._lpml(draws, x.log_weights, *seen)
        return rows


def _thinned_count(effort: Effort, size: int, n_rows: int) -> int:
    """The draws are needed for the posterior's moments. L, being smooth, needs far fewer.

    At 230 rows and a posterior that is near normal, 16 points give D as closely as all the draws
    do. With fewer rows the posterior is wider, and more points cost no more.
    """
    usual = max(2 * size, 16, 16 * 230 // n_rows)
    return -(-max(effort.least_ess // 12, int(effort.finer * usual)) // WIDTH) * WIDTH
