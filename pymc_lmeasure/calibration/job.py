"""The work on one batch of replicates, which is the same wherever it runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.calibration.refitter import FAILED, Effort, Refitter
from pymc_lmeasure.calibration.replicates import Replicate, Replicator


@dataclass(frozen=True, eq=False)
class TrueValues:
    """Of some replicates."""

    job: int  # which model is true
    places: np.ndarray
    parameters: dict[str, np.ndarray]
    points: np.ndarray  # the same, unconstrained: a good start for the reference model

    def __getitem__(self, rows: slice) -> TrueValues:
        parameters = {name: values[rows] for name, values in self.parameters.items()}
        return TrueValues(self.job, self.places[rows], parameters, self.points[rows])


@dataclass(frozen=True, eq=False)
class Replication:
    replicator: Replicator
    refitters: list[Refitter]
    starts: list[np.ndarray]
    methods: list[str]
    reference: int
    seed: int
    effort: Effort
    stream: int = 3  # of the refits' random numbers

    def __call__(self, batch: TrueValues) -> np.ndarray:
        """By replicate: each model's columns, and whether the replicate is degenerate."""
        replicates = self.replicates(batch)
        made = {i: replicate for i, replicate in enumerate(replicates) if replicate is not None}
        results = np.tile(FAILED, (len(self.refitters), len(replicates), 1))
        for index, refitter in enumerate(self.refitters if made else ()):
            starts = self.starts_of(index, batch, list(made))
            seeds = [(self.seed, self.stream, int(batch.places[i])) for i in made]
            results[index, list(made)] = refitter(
                list(made.values()), starts, seeds, self.methods[index], self.effort
            )
        return np.column_stack([*results, [x is None or x.degenerate for x in replicates]])

    def replicates(self, batch: TrueValues) -> list[Replicate | None]:
        return [
            self.replicator(
                {name: values[i] for name, values in batch.parameters.items()},
                np.random.default_rng((self.seed, 2, number)),
            )
            for i, number in enumerate(batch.places)
        ]

    def starts_of(self, model: int, batch: TrueValues, rows: list[int]) -> np.ndarray:
        """One point for all, or for the reference model the true one of each replicate."""
        if model != self.reference:
            return self.starts[model]
        true = batch.points[rows]
        return np.where(np.isfinite(true), true, self.starts[model])
