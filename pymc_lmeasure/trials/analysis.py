"""The user's analysis model, with the simulated data as its inputs."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import Program, substitute
from pymc_lmeasure._messages import naming
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.reading.model_graph import free_ancestors
from pymc_lmeasure.terms.custom_hazards import check_simulated
from pymc_lmeasure.terms.density import Data, Density
from pymc_lmeasure.terms.guard import GUARD_DRAWS, as_pymc_has_it
from pymc_lmeasure.terms.history import History
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import Term, behind, log_densities
from pymc_lmeasure.trials.generator import Protocol, SimulatedTrials, TrialGenerator
from pymc_lmeasure.trials.likelihoods import ByExposure, TrialLikelihood, WithVisits, likelihood_for
from pymc_lmeasure.trials.posteriors import Posteriors
from pymc_lmeasure.trials.roles import as_drawn, with_markers
from pymc_lmeasure.trials.rules import Rules
from pymc_lmeasure.trials.scenarios import Scenario

_CHECKED_TRIALS = 8


class TrialAnalysis:
    def __init__(
        self,
        terms: Terms,
        generator: TrialGenerator,
        drawn: Sequence[str],
        protocol: Protocol,
        rules: Rules,
        method: str,
    ) -> None:
        """``drawn`` names the histories that each trial has anew."""
        graph, is_partial = terms.graph, bool(protocol.schedule.looks) and not generator.is_timed
        self._endpoints, self._rows = generator.endpoints, generator.rows
        self._read = {x.name: terms[x.name].endpoint if x.part else x for x in self._endpoints}
        self._current, self._drawn, ours = [], {}, dict[Term, TrialLikelihood]()
        self._open = generator.resampler and generator.resampler.analysed
        for x in generator.endpoints:
            with naming(x.name, "variable"):
                rows = self._open.endpoint if self._open else x
                self._current.append(likelihood_for(rows, generator.is_timed, is_partial))
            ours[terms[x.name]] = self._current[-1]
        # What only an idle history informs is left out, since its prior may be flat.
        used = [x for x in terms.all if not (isinstance(x, History) and x.is_idle)]
        events = {*self._read, *drawn}  # whose likelihoods hold those of their markers
        markers = with_markers(terms, events) - events
        used = [x for x in used if x.name not in markers]
        again = generator.resampler.reweightings if generator.resampler else {}
        self._weights = {
            x.name: pt.tensor(dtype="float64", shape=(len(x.endpoint.outcome),))
            for x in used
            if x.name in again
        }
        parts = {term: x.term for term, x in ours.items()}
        for term in (x for x in used if x.name in drawn or x.name in again):
            weights = self._weights.get(term.name, term.endpoint.weights)
            rows = replace(as_drawn(term.endpoint), weights=weights)
            if term.name in drawn:
                is_censored = not rows.outcome.exact.all()
                ours[term] = self._drawn[term.name] = likelihood_for(rows, is_censored, False)
            parts[term] = ours[term].term if term in ours else rows.observed_log_likelihood(True)
        for term in (x for x in terms.histories if x in used and x not in parts):
            if (short := _by_exposure(term)) is not None:
                ours[term], parts[term] = short, short.as_observed(term.endpoint)
        factors = [x.weighted(own) if isinstance(x, History) else own for x, own in parts.items()]
        factors += log_densities(x for x in used if x not in parts)
        variables = free_ancestors(graph.model, [*behind(graph.model, used), *protocol.judged])
        inputs = [x for part in (*self._current, *self._drawn.values()) for x in part.inputs]
        inputs += [*(self._open.inputs if self._open else ()), *self._weights.values()]
        density = Density(graph, variables, factors, inputs)
        self._initial = density.initial_point()
        redrawn = [x for x in ours if x.name in drawn or ours[x] in self._current]
        self.is_discrete = all(x.endpoint.law and x.endpoint.law.discrete for x in redrawn)
        self.posteriors = Posteriors(graph, density, protocol.judged, rules, method)
        studies = [*terms.observed, *terms.histories]
        self.kept = [x.name for x in used if x in studies and x not in redrawn]
        steps = np.random.default_rng(0).normal(size=(GUARD_DRAWS, density.size))
        for term, likelihood in ours.items():
            own = likelihood.as_observed(term.endpoint)
            if term.name in self._weights:
                [own] = substitute(
                    [own], {self._weights[term.name]: as_float(term.endpoint.weights)}
                )
            own = self._open.as_given(own) if self._open else own
            _guard(term, own, density.constrain(self._initial + 0.2 * steps))

    def data(self, block: SimulatedTrials, look: int, trials: np.ndarray) -> Data:
        seen = block.looks[look].seen
        studies = [
            (x, endpoint.name, seen.part(trials, rows))
            for x, rows, endpoint in zip(self._current, self._rows, self._endpoints)
        ]
        studies += [
            (x, name, block.histories[name].part(trials)) for name, x in self._drawn.items()
        ]
        parts = [
            x.data_with(own, block.markers[name].part(trials))
            if isinstance(x, WithVisits)
            else x.data(own)
            for x, name, own in studies
        ]
        if self._open and block.patients is not None:
            parts.append(tuple(self._open(block.patients[trials]).values()))
        parts.append(tuple(block.weights[name][trials] for name in self._weights))
        return tuple(np.ascontiguousarray(x) for part in parts for x in part)

    def check_custom_hazards(self, block: SimulatedTrials, start: np.ndarray) -> None:
        """The model's own times only give the shape, so they say nothing of its quadrature."""
        seen = block.looks[-1].seen
        trials = np.arange(min(len(seen.values), _CHECKED_TRIALS))
        draws = self.posteriors.density.constrain(np.tile(start, (len(trials), 1)))
        for endpoint, rows in zip(self._endpoints, self._rows):
            times, is_exact, _ = seen.part(trials, rows)
            outcomes = map(Outcome, times, np.where(is_exact, times, np.inf))
            check_simulated(self._read[endpoint.name], draws, outcomes)

    def start(self, scenario: Scenario) -> np.ndarray:
        """The true values where there are any, and PyMC's initial point elsewhere."""
        density = self.posteriors.density
        values = density.constrain(self._initial[None])
        values |= {
            n: x[:100]
            for n, x in scenario.values.items()
            if n in values and x.shape[1:] == values[n].shape[1:]
        }
        count = max(map(len, values.values()))
        points = density.unconstrain({n: x.repeat(count // len(x), 0) for n, x in values.items()})
        return np.median(np.where(np.isfinite(points), points, self._initial), axis=0)


def _by_exposure(history: History) -> TrialLikelihood | None:
    """For a history that stays as it is, if events and exposures can stand for its rows."""
    with suppress(ValueError):  # rows that cannot be read keep the model's own graph
        seen = history.endpoint.outcome
        if seen.entry is None and not seen.bracketed.any() and ByExposure.suits(history.endpoint):
            found = likelihood_for(history.endpoint, not seen.exact.all(), False)
            return found if isinstance(found, ByExposure) else None
    return None


def _guard(own: Term, term: Variable, draws: dict[str, np.ndarray]) -> None:
    """On the model's own observed values, our likelihood must be PyMC's, but for a constant."""
    graph, name, endpoint = own.graph, own.name, own.endpoint
    names = graph.used_by([term])
    function = Program([graph.inputs[x] for x in names], [term])
    found = np.array([function(*(draws[x][i] for x in names))[0] for i in range(GUARD_DRAWS)])
    theirs = graph.detach([own.total])[0] if isinstance(own, History) else endpoint.model_logp()
    logps = theirs, *(x.model_logp() for x in endpoint.companions)
    wanted = np.hstack([as_pymc_has_it(graph, x, draws) for x in logps])
    if (seen := endpoint.outcome).bracketed.any():  # which ours took as censored at 0
        left, right = np.zeros(len(seen)), np.where(seen.bracketed, seen.right, np.inf)
        kinds = Censoring(False, True, True)
        early = endpoint.log_likelihood(as_float(left), as_float(right), kinds, summed=True)
        found = found + as_pymc_has_it(graph, early, draws)[:, 0]
    is_finite = np.isfinite(wanted).all(axis=1)
    if not endpoint.outcome.exact.all():  # PyMC takes a small probability as 1 less the cdf
        is_finite &= wanted.min(axis=1) > -15 * max(len(endpoint.outcome) // wanted.shape[1], 1)
    gaps = found[is_finite] - wanted[is_finite].sum(axis=1)
    if len(gaps) and not np.ptp(gaps) <= 1e-4 + 1e-6 * np.abs(wanted[is_finite]).sum(axis=1).max():
        raise ValueError(
            f"the likelihood of {name!r} as read here differs from the model's own logp, so the "
            "rates would be wrong. Write it with lm.TimeToEvent, and please report this model."
        )
