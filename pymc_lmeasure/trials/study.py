"""Take every scenario's trials through their looks."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_lmeasure._messages import naming
from pymc_lmeasure.refit.running import Running
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.trials.analysis import TrialAnalysis
from pymc_lmeasure.trials.checkpoint import State
from pymc_lmeasure.trials.posteriors import COLUMNS, Batch, Job
from pymc_lmeasure.trials.rules import Rules
from pymc_lmeasure.trials.scenarios import Scenario, Support
from pymc_lmeasure.trials.world import Block, Protocol, World, for_scenario

FACTS = ("size", "events", "duration", "no_events")
_BLOCK_VALUES, _MOST_TRIALS = 2**18, 512  # simulated at once: 2 MB an array
_BATCH_VALUES = 2**13  # of data in a batch, so that one of many rows takes about a second
_RARE = 0.02  # with fewer twins than this, data sets are so many that the refits' errors cancel


class Setting(NamedTuple):
    """What the scenarios that name the same variables, and set the same data, have in common."""

    world: World
    analysis: TrialAnalysis
    support: dict[str, Support]  # for the trial, under "", and for each history


class Outcomes(NamedTuple):
    """By trial; each scenario has a run of them."""

    results: np.ndarray  # (trial, look, column); the route is 0 where there was no analysis
    last_look: np.ndarray
    succeeds: np.ndarray
    is_futile: np.ndarray
    facts: np.ndarray  # (trial, fact), at the last look
    true: np.ndarray  # (trial, rule)


class Study:
    def __init__(
        self,
        terms: Terms,
        scenarios: Sequence[Scenario],
        protocol: Protocol,
        rules: Rules,
        method: str,
        replicates: int,
    ) -> None:
        self.scenarios, self.protocol, self.rules = scenarios, protocol, rules
        self.method, self.replicates, self.seed = method, replicates, 0
        self.settings: list[Setting] = []
        self._setting_of: list[int] = []
        known = dict[Any, int]()
        for x in scenarios:
            names = [(name, *sorted(own)) for name, own in ({"": x.values} | x.drifts).items()]
            key = (*names, *((name, value.tobytes()) for name, value in x.data.items()))
            with naming(x.label if len(scenarios) > 1 else None, "Scenario"):
                if key not in known:
                    known[key] = len(self.settings)
                    self.settings.append(self._setting(for_scenario(terms, x), x))
                for name, support in self.settings[known[key]].support.items():
                    support.check(x.values | x.drifts.get(name, {}))
            self._setting_of.append(known[key])

    def _setting(self, terms: Terms, scenario: Scenario) -> Setting:
        graph = terms.graph
        support = {"": Support(graph, list(scenario.values))}
        for name, drift in scenario.drifts.items():
            support[name] = Support(
                graph, [x for x in scenario.values | drift if x in graph.inputs]
            )
        world = World(terms, scenario, self.protocol)
        parts = terms, world, list(scenario.drifts), self.protocol, self.rules, self.method
        return Setting(world, TrialAnalysis(*parts), support)

    def draws(self, scenario: int) -> np.ndarray:
        """Each trial's draw of the truth, none used again before all have been."""
        order = np.random.default_rng((self.seed, 0)).permutation(self.scenarios[scenario].n_draws)
        return np.resize(order, self.replicates + _MOST_TRIALS)

    def run(self, running: Running) -> Outcomes:
        state, count = self._state(running), len(self.scenarios) * self.replicates
        n_looks, job = (
            len(self.rules.thresholds),
            Job([x.analysis.posteriors for x in self.settings]),
        )
        flags, true = np.zeros((2, count), bool), np.empty((count, len(self.rules.every)))
        facts = np.empty((count, len(FACTS)))
        found = Outcomes(state.results, np.zeros(count, int), flags[0], flags[1], facts, true)
        with running.watching(count * n_looks, 0, state.save) as watch:
            for look in range(n_looks):
                twins = np.arange(count)
                batches = self._batches(look, found, twins, watch.advance)
                watch.gather(job, batches, lambda result: state.fill(*result))
                rows = state.results[:, look] = state.results[twins, look]
                succeeds, is_futile = self.rules.decide(rows[:, len(COLUMNS) :], look)
                flags |= [succeeds, is_futile]
        return found

    def _state(self, running: Running) -> State:
        path = running.checked_path()
        stored = State.load(path) if path is not None and path.exists() else None
        is_free = stored is not None and running.random_seed is None
        self.seed = stored.seed if stored and is_free else seed_from(running.random_seed)
        shape = len(self.scenarios) * self.replicates, *self.rules.thresholds.shape
        results = np.zeros((*shape[:2], len(COLUMNS) + shape[2]))
        # This also simulates from every scenario, so that a bad one is refused before the work.
        probes = np.array([self._probe(i) for i in range(len(self.scenarios))])
        state = State(self._identity(), self.seed, probes, results)
        if path is None or stored is None:
            return state
        stored.check_same(state, path)
        return stored

    def _identity(self) -> dict[str, Any]:
        def digest(*arrays: Any) -> str:
            values = (np.asarray(x, "<f8").tobytes() for x in arrays)
            return hashlib.sha256(b"".join(values)).hexdigest()

        parts = [own for x in self.scenarios for own in (x.values, x.data, *x.drifts.values())]
        rules, protocol = self.rules, self.protocol
        return {
            "replicates": self.replicates,
            "method": self.method,
            "rules": [repr(rules.every), digest(rules.lowest, rules.highest, rules.thresholds)],
            "schedule": [repr(protocol.schedule), digest(protocol.schedule.accrual)],
            "truth": [[*own, digest(*own.values())] for own in parts],
            "variables": [list(protocol.var_names), list(protocol.marginalize)],
            "interim data": digest(*(x for own in protocol.so_far.values() for x in own)),
        }

    def _probe(self, scenario: int) -> np.ndarray:
        (_, analysis, _), own = self.settings[self._setting_of[scenario]], self.scenarios[scenario]
        _, block = next(self._blocks(scenario))
        with naming(own.label if len(self.scenarios) > 1 else None, "Scenario"):
            for number, look in zip(self.protocol.schedule.looks, block.looks):
                if not look.is_held.any():
                    raise ValueError(
                        f"the look at event {number} is never reached: in none of "
                        f"{len(look.is_held)} trials does it come before the end. Look earlier, or "
                        "give the trial more patients or more time."
                    )
            analysis.check_custom_hazards(block, start := analysis.start(own))
        points = start + 0.05 * np.random.default_rng(0).normal(size=(5, len(start)))
        with np.errstate(all="ignore"):
            data = analysis.data(block, -1, np.arange(1))
            return np.diff(analysis.posteriors.density.log(points[None], data)[0])

    def _blocks(self, scenario: int) -> Iterator[tuple[np.ndarray, Block]]:
        """Scenarios share their random numbers, so that their differences are less noisy."""
        world, own = self.settings[self._setting_of[scenario]].world, self.scenarios[scenario]
        size, draws = (
            min(-(-_BLOCK_VALUES // world.rows[-1].stop), _MOST_TRIALS),
            self.draws(scenario),
        )
        for first in range(0, self.replicates, size):
            rng = np.random.default_rng((self.seed, 2, first))
            with naming(own.label if len(self.scenarios) > 1 else None, "Scenario"):
                block = world.simulate(own, draws[first : first + size], rng)
            yield np.arange(first, min(first + size, self.replicates)), block

    def _batches(
        self, look: int, found: Outcomes, twins: np.ndarray, skip: Callable[[int], None]
    ) -> Iterator[Batch]:
        """The refits that a look still needs. They depend on the settings and the seed only.

        On the way it notes each trial's facts, and in ``twins`` the first trial with its data.
        """
        firsts = dict[tuple[int, bytes], int]()
        for scenario, index in enumerate(self._setting_of):
            world, analysis, _ = self.settings[index]
            batch = partial(Batch, index, look, start=analysis.start(self.scenarios[scenario]))
            for numbers, block in self._blocks(scenario):
                places, (seen, time, is_held) = (
                    scenario * self.replicates + numbers,
                    block.looks[look],
                )
                found.true[places] = block.true[: len(places)]
                has_ended = found.succeeds[places] | found.is_futile[places]
                trials = np.flatnonzero(is_held[: len(places)] & ~has_ended)
                places, seen, left = places[trials], seen.part(trials), len(numbers)
                events, is_lacking = world.events(seen)
                facts = seen.patients.sum(axis=1), events, time[trials], is_lacking
                found.facts[places], found.last_look[places] = np.column_stack(facts), look
                data = analysis.data(block, look, trials) if len(trials) else ()
                for i, place in enumerate(places if analysis.is_discrete else ()):
                    key = hashlib.blake2b(b"".join(x[i].tobytes() for x in data), digest_size=16)
                    twins[place] = firsts.setdefault((index, key.digest()), place)
                new = np.flatnonzero(twins[places] == places)
                repeats = len(new) < (1 - _RARE) * len(places)
                size = self._batch_size(sum(x[0].size for x in data))
                for some in (new[i : i + size] for i in range(0, len(new), size)):
                    if not found.results[places[some], look, 0].all():
                        seeds = [(self.seed, 3, look, i) for i in numbers[trials[some]].tolist()]
                        left -= len(some)
                        own = tuple(x[some] for x in data)
                        yield batch(places[some], seeds, data=own, repeats=repeats)
                skip(left)

    def _batch_size(self, n_values: int) -> int:
        return (
            2 if self.method == "nuts" else int(np.clip(_BATCH_VALUES // (n_values + 1), 16, 256))
        )
