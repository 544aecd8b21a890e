"""A long simulation's executor, progress bar and checkpoint."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from rich.progress import MofNCompleteColumn, Progress

from pymc_lmeasure._messages import check_count, read_path
from pymc_lmeasure.refit.scheduling import check_executor, run

_SECONDS_BETWEEN_SAVES = 2.0  # the most work that a crash can lose, beyond a batch


@dataclass(frozen=True)
class Running:
    """How the work is done. Of these, only the seed bears on the result."""

    executor: Any
    cores: int | None
    checkpoint: str | PathLike[str] | None
    random_seed: Any
    progressbar: bool

    def checked_path(self) -> Path | None:
        check_executor(self.executor)
        if self.cores is not None:
            check_count("cores", self.cores)
        path = None if self.checkpoint is None else read_path(self.checkpoint)
        if path is not None and not path.parent.is_dir():
            raise ValueError(
                f"the checkpoint's folder {path.parent} does not exist. Create it first."
            )
        return path

    @contextmanager
    def watching(self, total: int, done: int, save: Callable[[Path], None]) -> Iterator[Watch]:
        """However the block ends, what was gathered in it is saved."""
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, disable=not self.progressbar) as bar:
            bar.add_task("Refitting", total=total, completed=done)
            watch = Watch(self, bar, save)
            try:
                yield watch
            finally:
                watch.save()


class Watch:
    def __init__(self, running: Running, bar: Progress, save: Callable[[Path], None]) -> None:
        self._running, self._bar, self._save = running, bar, save
        self._path, self._due, self._is_saved = running.checked_path(), 0.0, True

    def gather(
        self, job: Callable[[Any], Any], batches: Iterable[Any], take: Callable[[Any], int]
    ) -> None:
        """``take`` stores a batch's result, and says how many steps of progress that is."""
        with closing(run(job, batches, self._running.executor, self._running.cores)) as finished:
            for result in finished:
                self._is_saved = False
                self.advance(take(result))
                if time.monotonic() > self._due:
                    self.save()

    def advance(self, steps: int) -> None:
        self._bar.advance(self._bar.task_ids[0], steps)

    def save(self) -> None:
        if self._path is not None and not self._is_saved:
            self._save(self._path)
        self._due, self._is_saved = time.monotonic() + _SECONDS_BETWEEN_SAVES, True
