"""The user's analysis model, with the simulated data as its inputs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import Program, evaluate
from pymc_lmeasure._messages import naming
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.distributions.random_variable import is_random
from pymc_lmeasure.reading.custom_hazards import check_simulated
from pymc_lmeasure.reading.guard import GUARD_DRAWS, model_logp
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.response import Endpoint
from pymc_lmeasure.refit.density import Data, Density
from pymc_lmeasure.refit.terms import behind, detached, histories
from pymc_lmeasure.trials.course import Seen
from pymc_lmeasure.trials.likelihoods import ByExposure, Likelihood, likelihood_for, patients_of
from pymc_lmeasure.trials.posteriors import Posteriors
from pymc_lmeasure.trials.roles import history_endpoint, kept_besides
from pymc_lmeasure.trials.rules import Rules
from pymc_lmeasure.trials.scenarios import Scenario
from pymc_lmeasure.trials.world import Block, Protocol, World

_CHECKED_TRIALS = 8


class TrialAnalysis:
    def __init__(
        self,
        graph: ModelGraph,
        world: World,
        drawn: Sequence[str],
        protocol: Protocol,
        rules: Rules,
        method: str,
    ) -> None:
        """``drawn`` names the histories that each trial has anew."""
        model, studies = graph.model, histories(graph.model)
        idle = [name for name, (a0, _) in studies.items() if _is_zero(graph, a0)]
        is_partial = bool(protocol.schedule.looks) and not world.is_timed
        self._graph, self._endpoints = graph, world.endpoints
        self._rows, self._current, self._drawn = world.rows, [], {}
        checks, terms, swaps = [], [], {}
        for x in world.endpoints:
            with naming(x.name, "variable"):
                self._current.append(likelihood_for(x, graph, world.is_timed, is_partial))
            checks.append((x.name, x, self._current[-1]))
            terms.append(self._current[-1].term)
        for name in (x for x in dict.fromkeys([*drawn, *studies]) if x not in idle):
            if (past := _history_likelihood(graph, name, name in drawn)) is None:
                continue
            checks.append((name, *past))
            if name in drawn:
                self._drawn[name], term = past[1], past[1].term
            else:
                term = past[1].fixed_at(_as_observed(past[0], graph))
            if name in studies:
                swaps[studies[name][1]] = term
            else:
                terms.append(term)
        redrawn = [*(x.name for x in world.endpoints), *drawn]
        kept = [x for x in kept_besides(model, redrawn) if x.name not in idle]
        own = [rv for rv in model.observed_RVs if rv.name in redrawn]
        # What only an idle history informs is left out, since its prior may be flat.
        variables = behind(model, [*own, *kept, *protocol.judged])
        inputs = [x for part in (*self._current, *self._drawn.values()) for x in part.inputs]
        density = Density(graph, variables, [*terms, *detached(graph, kept, swaps)], inputs)
        self._initial = density.initial_point()
        laws = [x.law for name, x, _ in checks if name in redrawn]
        self.is_discrete = all(law is not None and law.discrete for law in laws)
        self.posteriors = Posteriors(graph, density, protocol.judged, rules, method)
        self.kept = [x.name for x in kept if x in model.observed_RVs or x.name in studies]
        self.kept = [name for name in self.kept if name not in drawn]
        near = self._initial + 0.2 * np.random.default_rng(0).normal(
            size=(GUARD_DRAWS, density.size)
        )
        for name, endpoint, likelihood in checks:
            _guard(graph, name, endpoint, likelihood, density.constrain(near))

    def data(self, block: Block, look: int, trials: np.ndarray) -> Data:
        seen = block.looks[look].seen
        parts = [x.data(seen.part(trials, rows)) for x, rows in zip(self._current, self._rows)]
        parts += [x.data(block.histories[name].part(trials)) for name, x in self._drawn.items()]
        return tuple(np.ascontiguousarray(x) for part in parts for x in part)

    def check_custom_hazards(self, block: Block, start: np.ndarray) -> None:
        """The model's own times only give the shape, so they say nothing of its quadrature."""
        seen = block.looks[-1].seen
        trials = np.arange(min(len(seen.values), _CHECKED_TRIALS))
        draws = self.posteriors.density.constrain(np.tile(start, (len(trials), 1)))
        for endpoint, rows in zip(self._endpoints, self._rows):
            times, is_exact, _ = seen.part(trials, rows)
            outcomes = map(Outcome, times, np.where(is_exact, times, np.inf))
            check_simulated(self._graph, endpoint, draws, outcomes)

    def start(self, scenario: Scenario) -> np.ndarray:
        """The true values where there are any, and PyMC's initial point elsewhere."""
        density = self.posteriors.density
        values = density.constrain(self._initial[None])
        values |= {n: x[:100] for n, x in scenario.values.items() if n in values}
        count = max(map(len, values.values()))
        points = density.unconstrain({n: x.repeat(count // len(x), 0) for n, x in values.items()})
        return np.median(np.where(np.isfinite(points), points, self._initial), axis=0)


def _is_zero(graph: ModelGraph, a0: Variable) -> bool:
    return not is_random(a0) and not evaluate(graph.detach([a0])[0])


def _history_likelihood(
    graph: ModelGraph, name: str, is_drawn: bool
) -> tuple[Endpoint, Likelihood] | None:
    """None for a history that stays as it is, and that events and exposures cannot replace."""
    endpoint = history_endpoint(graph, name)
    if endpoint is None:
        return None
    seen = endpoint.outcome
    if not is_drawn and (
        seen.entry is not None or seen.bracketed.any() or not ByExposure.suits(endpoint)
    ):
        return None
    likelihood = likelihood_for(endpoint, graph, not seen.exact.all(), False)
    return (endpoint, likelihood) if is_drawn or isinstance(likelihood, ByExposure) else None


def _as_observed(endpoint: Endpoint, graph: ModelGraph) -> Seen:
    seen = endpoint.outcome
    return Seen(seen.left[None], seen.exact[None], patients_of(endpoint, graph)[None])


def _guard(
    graph: ModelGraph, name: str, endpoint: Endpoint, ours: Likelihood, draws: dict[str, np.ndarray]
) -> None:
    """On the model's own observed values, our likelihood must be PyMC's, but for a constant."""
    term = ours.fixed_at(_as_observed(endpoint, graph))
    names = graph.used_by([term])
    function = Program([graph.inputs[x] for x in names], [term])
    found = np.array([function(*(draws[x][i] for x in names))[0] for i in range(GUARD_DRAWS)])
    studies = histories(graph.model)
    wanted = model_logp(graph, studies[name][1] if name in studies else graph.model[name], draws)
    is_finite = np.isfinite(wanted).all(axis=1)
    if not endpoint.outcome.exact.all():  # PyMC takes a small probability as 1 less the cdf
        is_finite &= wanted.min(axis=1) > -15 * max(len(endpoint.outcome) // wanted.shape[1], 1)
    gaps = (found - wanted.sum(axis=1))[is_finite]
    if len(gaps) and not np.ptp(gaps) <= 1e-4 + 1e-6 * np.abs(wanted[is_finite]).sum(axis=1).max():
        raise ValueError(
            f"the likelihood of {name!r} as read here differs from the model's own logp, so the "
            "rates would be wrong. Write it with lm.TimeToEvent, and please report this model."
        )
