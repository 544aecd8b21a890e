"""The progress bar. ``shown=None`` starts it only once the work has proved to be long."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager, suppress
from typing import TypeVar

from rich.console import Console
from rich.errors import LiveError
from rich.progress import Progress, TimeElapsedColumn

Item = TypeVar("Item")

SECONDS_BEFORE_BAR = 3.0


@contextmanager
def progress_bar(
    label: str, total: int | None, shown: bool | None
) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar.

    One that starts by itself does so even within the first step. It is on stderr and leaves no
    trace, so that a script's output does not depend on its speed.
    """
    if shown is not None and not shown:
        yield lambda _: None
        return
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    bar = Progress(*columns, console=None if shown else Console(stderr=True), transient=not shown)
    task = bar.add_task(label, total=total)

    def start() -> None:
        with suppress(LiveError):  # the caller has a bar of its own
            bar.start()

    timer = threading.Timer(0 if shown else SECONDS_BEFORE_BAR, start)
    timer.daemon = True
    timer.start()
    try:
        yield lambda steps: bar.advance(task, steps)
    finally:
        if not shown:
            timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


def progress(items: Iterable[Item], label: str, shown: bool | None) -> Iterator[Item]:
    with progress_bar(label, len(items) if isinstance(items, Sized) else None, shown) as advance:
        for item in items:
            yield item
            advance(1)
