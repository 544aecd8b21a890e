"""Run any study: its batches, executor, seed, progress bar and checkpoint."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from pymc_lmeasure._messages import read_path
from pymc_lmeasure._progress import progress_bar
from pymc_lmeasure.refit.scheduling import run
from pymc_lmeasure.simulation.checkpoint import Checkpoint
from pymc_lmeasure.simulation.files import check_writable
from pymc_lmeasure.summary.predictive import seed_from

_SECONDS_BETWEEN_SAVES = 2.0  # the most work that a crash can lose, beyond a batch


class Batch(Protocol):
    @property
    def job(self) -> int:
        """Which of the study's jobs it is for."""

    @property
    def places(self) -> np.ndarray:
        """Its replicates, among those of all the scenarios."""


Job = Callable[[Any], np.ndarray]  # from a batch to (replicate, column); it can be pickled


class Study(ABC):
    """Replicates, each of which is analysed once or several times over.

    All that it draws must follow from the seed and the settings, and not from where it runs.
    """

    settings: dict[str, Any]
    shape: tuple[int, int, int]  # replicates, analyses and columns

    @abstractmethod
    def probes(self, plan: dict[str, Any]) -> dict[str, np.ndarray]:
        """Numbers that show a change in what no setting describes. It may add to ``plan``."""

    @abstractmethod
    def jobs(self, plan: dict[str, Any]) -> Sequence[Job]: ...

    @abstractmethod
    def batches(self, analysis: int) -> Iterator[Batch]:
        """In the order of their places."""

    def conclude(self, analysis: int, results: np.ndarray) -> None:  # noqa: B027
        """Take in one analysis of every replicate, before the next begins."""

    def agrees(self, found: np.ndarray, stored: np.ndarray) -> bool:
        """Whether a batch gave what it did before, for a checkpoint that lacks some probe."""
        return bool(np.allclose(found, stored, equal_nan=True))


@dataclass(frozen=True)
class Runner:
    """How the work is done. Of these, only the seed bears on the result."""

    executor: Any
    checkpoint: str | PathLike[str] | None
    random_seed: Any
    progressbar: bool

    @classmethod
    def taken_from(cls, keywords: Any) -> Runner:
        """The seed stays among the keywords."""
        executor, checkpoint, shown = map(keywords.pop, ("executor", "checkpoint", "progressbar"))
        return cls(executor, checkpoint, keywords["random_seed"], shown)

    def __post_init__(self) -> None:
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError("executor must be a concurrent.futures executor or a dask Client.")
        if self._path is not None and not (self.stored and self.stored.done.all()):
            check_writable(self._path)

    @cached_property
    def _path(self) -> Path | None:
        return None if self.checkpoint is None else read_path(self.checkpoint)

    @cached_property
    def stored(self) -> Checkpoint | None:
        return Checkpoint.load(self._path) if self._path and self._path.exists() else None

    @cached_property
    def seed(self) -> int:
        if self.stored is not None and self.random_seed is None:
            return self.stored.settings["random_seed"]
        return seed_from(self.random_seed)

    def __call__(self, study: Study) -> np.ndarray:
        """As (replicate, analysis, column), with 0 where the study had no batch."""
        state, jobs = self._begin(study)
        (count, n_analyses), reached, due, is_saved = state.done.shape, 0, 0.0, True
        try:
            with progress_bar("Refitting", count * n_analyses, bool(self.progressbar)) as advance:
                for analysis in range(n_analyses):
                    done, batches = state.done[:, analysis], study.batches(analysis)
                    left = (x for x in batches if not done[x.places].all())
                    with closing(run(partial(_work, jobs), left, self.executor)) as finished:
                        for places, rows in finished:
                            new = ~done[places]  # an older checkpoint may have part of a batch
                            state.results[places[new], analysis] = rows[new]
                            done[places], is_saved = True, False
                            advance(step := max(analysis * count + places[-1] + 1 - reached, 0))
                            reached += step
                            if self._path is not None and time.monotonic() > due:
                                state.save(self._path)
                                due, is_saved = time.monotonic() + _SECONDS_BETWEEN_SAVES, True
                    study.conclude(analysis, state.results)
                advance(count * n_analyses - reached)
        finally:
            if self._path is not None and not is_saved:
                state.save(self._path)
        return state.results

    def _begin(self, study: Study) -> tuple[Checkpoint, Sequence[Job]]:
        settings, stored = study.settings | {"random_seed": self.seed}, self.stored
        plan = {} if stored is None else stored.plan
        if stored is not None:
            self._refuse([key for key, x in settings.items() if stored.settings.get(key) != x])
        probes = {name: np.ravel(x).tolist() for name, x in study.probes(plan).items()}
        if stored is None:
            empty = np.zeros(study.shape), np.zeros(study.shape[:2], bool)
            return Checkpoint(settings, probes, plan, *empty), study.jobs(plan)
        self._refuse([name for name, x in stored.probes.items() if not _alike(probes[name], x)])
        jobs = study.jobs(plan)
        if lacking := [name for name in probes if name not in stored.probes]:
            done = (x for x in study.batches(0) if stored.done[x.places, 0].all())
            for places, rows in (_work(jobs, x) for x in islice(done, 1)):
                self._refuse([] if study.agrees(rows, stored.results[places, 0]) else lacking)
        return replace(stored, probes=probes), jobs

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            changed = ["task"] if "task" in changed else changed
            raise ValueError(
                f"the checkpoint {self._path} was made with other {' and '.join(changed)}. It is "
                "left as it is; give another path, or delete it to start again."
            )


def _work(jobs: Sequence[Job], batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    return batch.places, jobs[batch.job](batch)


def _alike(now: list[float], then: list[float]) -> bool:
    """PyMC 5 rounds some constants to single precision."""
    return len(now) == len(then) and np.allclose(now, then, 1e-6, 1e-6, equal_nan=True)
