"""A long simulation's executor, progress bar and checkpoint."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from pymc_lmeasure._messages import check_count, read_path
from pymc_lmeasure._progress import progress_bar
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
        with progress_bar("Refitting", total, bool(self.progressbar)) as advance:
            advance(done)
            watch = Watch(self, advance, save)
            try:
                yield watch
            finally:
                watch.save()


class Watch:
    def __init__(
        self, running: Running, advance: Callable[[int], None], save: Callable[[Path], None]
    ) -> None:
        self._running, self.advance, self._save = running, advance, save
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

    def save(self) -> None:
        if self._path is not None and not self._is_saved:
            self._save(self._path)
        self._due, self._is_saved = time.monotonic() + _SECONDS_BETWEEN_SAVES, True
