"""What the user is told while a fit is scored, which for stuck chains can take many minutes."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from rich.console import Console
from rich.errors import LiveError
from rich.progress import Progress, TimeElapsedColumn

from pymc_lmeasure._messages import SECONDS_BEFORE_BAR, warn


@dataclass(frozen=True)
class Teller:
    """For one model. ``progressbar=None`` shows a bar once the work has proved to be long."""

    name: object = None
    progressbar: bool | None = False
    _told: set[str] = field(default_factory=set, init=False)

    def warn(self, doubts: Iterable[str]) -> None:
        """Of each doubt once only, so that it can be told as soon as it is known."""
        for doubt in doubts:
            if doubt not in self._told:
                self._told.add(doubt)
                warn(doubt, self.name)

    @contextmanager
    def progress(self, total: int) -> Iterator[Callable[[int], None]]:
        """Gives a function that advances the bar.

        One that starts by itself does so even within the first step. It is on stderr and leaves
        no trace, so that a script's output does not depend on its speed.
        """
        shown = self.progressbar
        if shown is not None and not shown:
            yield lambda _: None
            return
        columns = *Progress.get_default_columns(), TimeElapsedColumn()
        bar = Progress(
            *columns, console=None if shown else Console(stderr=True), transient=not shown
        )
        task = bar.add_task("Scoring", total=total)

        def start() -> None:
            with suppress(LiveError):  # the caller has a bar of its own
                bar.start()

        timer = threading.Timer(0 if shown else SECONDS_BEFORE_BAR, start)
        timer.start()
        try:
            yield lambda steps: bar.advance(task, steps)
        finally:
            if not shown:
                timer.cancel()
            timer.join()
            if bar.live.is_started:
                bar.stop()
