"""Take every scenario's trials through their looks."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_lmeasure._messages import naming
from pymc_lmeasure.simulation.runner import Study
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.trials.analysis import TrialAnalysis
from pymc_lmeasure.trials.generator import Protocol, SimulatedTrials, TrialGenerator, for_scenario
from pymc_lmeasure.trials.idle_truth import check_balance, check_idle
from pymc_lmeasure.trials.posteriors import COLUMNS, Posteriors, TrialBatch
from pymc_lmeasure.trials.rules import Rules
from pymc_lmeasure.trials.scenarios import Scenario, Support

FACTS = ("size", "events", "duration", "no_events")
_BLOCK_VALUES, _MOST_TRIALS = 2**18, 512  # simulated at once: 2 MB an array
_MOST_KEPT = 4  # scenarios whose first block is not simulated again after the probe
_BATCH_VALUES = 2**17  # of data in a batch, so that one of many rows takes about a second
_RARE = 0.02  # with fewer twins than this, data sets are so many that the refits' errors cancel


class Setup(NamedTuple):
    """What the scenarios that name the same variables, and set the same data, have in common."""

    generator: TrialGenerator
    analysis: TrialAnalysis
    support: dict[str, Support]  # for the trial, under "", and for each history


class TrialStudy(Study):
    """As it runs, it notes how each trial ended. Each scenario has a run of trials."""

    def __init__(
        self,
        terms: Terms,
        scenarios: Sequence[Scenario],
        protocol: Protocol,
        rules: Rules,
        method: str,
        replicates: int,
        seed: int,
    ) -> None:
        self.terms, self.scenarios, self.protocol, self.rules = terms, scenarios, protocol, rules
        self.method, self.replicates, self.seed = method, replicates, seed
        self.setups: list[Setup] = []
        self._setup_of: list[int] = []
        self._first_blocks: dict[int, SimulatedTrials] = {}
        known = dict[Any, int]()
        for x in scenarios:
            names = [(name, *sorted(own)) for name, own in ({"": x.values} | x.drifts).items()]
            key = (
                *names,
                *x.declared,
                *((name, value.tobytes()) for name, value in x.data.items()),
            )
            with naming(x.label if len(scenarios) > 1 else None, "Scenario"):
                if key not in known:
                    known[key] = len(self.setups)
                    self.setups.append(self._setup(for_scenario(terms, x), x))
                for name, support in self.setups[known[key]].support.items():
                    support.check(x.values | x.drifts.get(name, {}))
            self._setup_of.append(known[key])
        generators = [self.setups[i].generator for i in self._setup_of]
        if not protocol.interim:
            check_idle(protocol.source or terms, scenarios, generators)
            for x, generator in zip(scenarios, generators):
                for own, source in zip(generator.endpoints, generator.sources):
                    if generator.resampler is None:
                        check_balance(own, source, x, protocol)
        count, (n_looks, n_rules) = len(scenarios) * replicates, rules.thresholds.shape
        self.settings, self.shape = self._identity(), (count, n_looks, len(COLUMNS) + n_rules)
        self.succeeds, self.is_futile = np.zeros((2, count), bool)
        self.last_look, self.facts = np.zeros(count, int), np.empty((count, len(FACTS)))
        self.true, self._twins = np.empty((count, n_rules)), np.arange(count)

    def _setup(self, terms: Terms, scenario: Scenario) -> Setup:
        graph = (self.protocol.source or terms).graph
        support = {"": Support(graph, list(scenario.values))}
        for name, drift in scenario.drifts.items():
            support[name] = Support(
                graph, [x for x in scenario.values | drift if x in graph.inputs]
            )
        generator = TrialGenerator(terms, scenario, self.protocol)
        parts = terms, generator, list(scenario.drifts), self.protocol, self.rules, self.method
        return Setup(generator, TrialAnalysis(*parts), support)

    def draws(self, scenario: int) -> np.ndarray:
        """Each trial's draw of the truth, none used again before all have been."""
        order = np.random.default_rng((self.seed, 0)).permutation(self.scenarios[scenario].n_draws)
        return np.resize(order, self.replicates + _MOST_TRIALS)

    def probes(self, plan: dict[str, Any]) -> dict[str, np.ndarray]:
        """This also simulates from every scenario, so that a bad one is refused before the work."""
        densities, judged = map(np.array, zip(*map(self._probe, range(len(self.scenarios)))))
        return {"priors, histories or covariates": densities, "judged variables": judged}

    def jobs(self, plan: dict[str, Any]) -> list[Posteriors]:
        return [x.analysis.posteriors for x in self.setups]

    def agrees(self, found: np.ndarray, stored: np.ndarray) -> bool:
        mean, sd = COLUMNS.index("estimate"), COLUMNS.index("sd")
        gaps = np.abs(found - stored)
        gaps = np.column_stack([gaps[:, mean] / found[:, sd], 3 * gaps[:, len(COLUMNS) :]])
        return not (gaps > 0.5).any(axis=1).mean() > 0.1

    def conclude(self, look: int, results: np.ndarray) -> None:
        rows = results[:, look] = results[self._twins, look]
        succeeds, is_futile = self.rules.decide(rows[:, len(COLUMNS) :], look)
        self.succeeds, self.is_futile = self.succeeds | succeeds, self.is_futile | is_futile

    def _identity(self) -> dict[str, Any]:
        def digest(*arrays: Any) -> str:
            values = (np.asarray(x, "<f8").tobytes() for x in arrays)
            return hashlib.sha256(b"".join(values)).hexdigest()

        parts = [own for x in self.scenarios for own in (x.values, x.data, *x.drifts.values())]
        parts += [x.declared for x in self.scenarios if x.declared]
        rules, protocol = self.rules, self.protocol
        resampler, dropout = self.setups[0].generator.resampler, protocol.schedule.dropout
        return {
            # None where unused, as in the checkpoints that lack them.
            "dropout": digest(dropout) if np.ndim(dropout) else None,
            "resample": resampler and digest(resampler.arms, resampler.pool),
            "task": "simulate_trials",
            "replicates": self.replicates,
            "method": self.method,
            "rules": [repr(rules.every), digest(rules.lowest, rules.highest, rules.thresholds)],
            "schedule": [repr(protocol.schedule), digest(protocol.schedule.accrual)],
            "truth": [[*own, digest(*own.values())] for own in parts],
            "variables": [list(protocol.var_names), list(protocol.marginalize)],
            "interim data": digest(*(x for own in protocol.interim.values() for x in own)),
            "interim visits": protocol.subjects and protocol.subjects.visits.key.hex(),
        }

    def _probe(self, scenario: int) -> tuple[np.ndarray, np.ndarray]:
        (_, analysis, _), own = self.setups[self._setup_of[scenario]], self.scenarios[scenario]
        _, block = next(self._blocks(scenario))
        if len(self.scenarios) <= _MOST_KEPT:
            self._first_blocks[scenario] = block
        with naming(own.label if len(self.scenarios) > 1 else None, "Scenario"):
            for number, look in zip(self.protocol.schedule.looks, block.looks):
                if not look.is_held.any():
                    raise ValueError(
                        f"the look at event {number} is never reached: in none of "
                        f"{len(look.is_held)} trials does it come before the end. Look earlier, or "
                        "give the trial more patients or more time."
                    )
            analysis.check_custom_hazards(block, start := analysis.start(own))
        steps = np.random.default_rng(0).normal(size=(5, len(start)))
        posteriors = analysis.posteriors
        with np.errstate(all="ignore"):
            data = analysis.data(block, -1, np.arange(1))
            judged = posteriors.judged_at(start + steps * np.geomspace(0.05, 3, 5)[:, None])
            logs = posteriors.density.log((start + 0.05 * steps)[None], data)[0]
            return np.diff(logs), np.array([np.broadcast_to(x, 5) for x in judged])

    def generator_of(self, scenario: int) -> TrialGenerator:
        return self.setups[self._setup_of[scenario]].generator

    def block_of(self, scenario: int, trial: int) -> tuple[SimulatedTrials, int]:
        """The trials that one was simulated with, and its place among them."""
        numbers, block = next(self._blocks(scenario, np.arange(self.replicates) == trial))
        return block, trial - numbers[0]

    def _blocks(
        self, scenario: int, wanted: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, SimulatedTrials]]:
        """Scenarios share their random numbers, so that their differences are less noisy."""
        generator, own = self.generator_of(scenario), self.scenarios[scenario]
        size = min(-(-_BLOCK_VALUES // generator.rows[-1].stop), _MOST_TRIALS)
        draws = self.draws(scenario)
        for first in range(0, self.replicates, size):
            if wanted is not None and not wanted[first : first + size].any():
                continue
            rng = np.random.default_rng((self.seed, 2, first))
            with naming(own.label if len(self.scenarios) > 1 else None, "Scenario"):
                block = None if first else self._first_blocks.get(scenario)
                block = block or generator.simulate(own, draws[first : first + size], rng)
            yield np.arange(first, min(first + size, self.replicates)), block

    def batches(self, look: int) -> Iterator[TrialBatch]:
        """The refits that a look still needs. They depend on the settings and the seed only."""
        self._twins = np.arange(len(self._twins))
        return self.batches_of(look, ~(self.succeeds | self.is_futile), self._twins)

    def batches_of(self, look: int, wanted: np.ndarray, twins: np.ndarray) -> Iterator[TrialBatch]:
        """It notes each trial's facts, and in ``twins`` the first trial with its data."""
        firsts = dict[tuple[int, bytes], int]()
        for scenario, index in enumerate(self._setup_of):
            generator, analysis, _ = self.setups[index]
            batch = partial(TrialBatch, index, look, start=analysis.start(self.scenarios[scenario]))
            for numbers, block in self._blocks(scenario, wanted[scenario * self.replicates :]):
                places = scenario * self.replicates + numbers
                (seen, time, is_held) = block.looks[look]
                self.true[places] = block.true[: len(places)]
                trials = np.flatnonzero(is_held[: len(places)] & wanted[places])
                places, seen = places[trials], seen.part(trials)
                events, is_lacking = generator.events(seen)
                facts = seen.patients.sum(axis=1), events, time[trials], is_lacking
                self.facts[places], self.last_look[places] = np.column_stack(facts), look
                data = analysis.data(block, look, trials) if len(trials) else ()
                for i, place in enumerate(places if analysis.is_discrete else ()):
                    key = hashlib.blake2b(b"".join(x[i].tobytes() for x in data), digest_size=16)
                    twins[place] = firsts.setdefault((index, key.digest()), place)
                new = np.flatnonzero(twins[places] == places)
                repeats = len(new) < (1 - _RARE) * len(places)
                size = self._batch_size(sum(x[0].size for x in data))
                for some in (new[i : i + size] for i in range(0, len(new), size)):
                    seeds = [(self.seed, 3, look, i) for i in numbers[trials[some]].tolist()]
                    yield batch(
                        places[some], seeds, data=tuple(x[some] for x in data), repeats=repeats
                    )

    def _batch_size(self, n_values: int) -> int:
        return (
            2 if self.method == "nuts" else int(np.clip(_BATCH_VALUES // (n_values + 1), 16, 256))
        )
