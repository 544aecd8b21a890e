"""The work on one batch of replicates, which is the same wherever it runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.calibration.refitter import FAILED, Effort, Refitter
from pymc_lmeasure.calibration.simulation import Replicate, Replicator


@dataclass(frozen=True, eq=False)
class Batch:
    truth: int  # which of the jobs it is for
    numbers: range
    parameters: dict[str, np.ndarray]
    true_points: np.ndarray  # the same, unconstrained: a good start for the reference model

    def __getitem__(self, rows: slice) -> Batch:
        parameters = {name: values[rows] for name, values in self.parameters.items()}
        return Batch(self.truth, self.numbers[rows], parameters, self.true_points[rows])


@dataclass(frozen=True, eq=False)
class Job:
    replicator: Replicator
    refitters: list[Refitter]
    starts: list[np.ndarray]
    methods: list[str]
    reference: int
    seed: int
    effort: Effort
    stream: int = 3  # of the refits' random numbers

    def __call__(self, batch: Batch) -> tuple[range, np.ndarray, np.ndarray]:
        """The numbers, a (model, replicate, column) array, and which replicates are degenerate."""
        replicates = self.replicates(batch)
        made = {i: replicate for i, replicate in enumerate(replicates) if replicate is not None}
        results = np.tile(FAILED, (len(self.refitters), len(replicates), 1))
        for index, refitter in enumerate(self.refitters if made else ()):
            starts = self.starts_of(index, batch, list(made))
            seeds = [(self.seed, self.stream, batch.numbers[i]) for i in made]
            results[index, list(made)] = refitter(
                list(made.values()), starts, seeds, self.methods[index], self.effort
            )
        return batch.numbers, results, np.array([x is None or x.degenerate for x in replicates])

    def replicates(self, batch: Batch) -> list[Replicate | None]:
        return [
            self.replicator(
                {name: values[i] for name, values in batch.parameters.items()},
                np.random.default_rng((self.seed, 2, number)),
            )
            for i, number in enumerate(batch.numbers)
        ]

    def starts_of(self, model: int, batch: Batch, rows: list[int]) -> np.ndarray:
        """One point for all, or for the reference model the true one of each replicate."""
        if model != self.reference:
            return self.starts[model]
        true = batch.true_points[rows]
        return np.where(np.isfinite(true), true, self.starts[model])


@dataclass(frozen=True, eq=False)
class Jobs:
    """One for each model that is taken as true."""

    by_truth: list[Job]

    def __call__(self, batch: Batch) -> tuple[range, np.ndarray, np.ndarray]:
        return self.by_truth[batch.truth](batch)
