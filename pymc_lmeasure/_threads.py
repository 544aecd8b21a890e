"""Work on several cores. The compiled passes and NumPy release the GIL, so threads will do."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from pymc_lmeasure._messages import check_count

# Once a block this large has been freed, glibc keeps smaller ones for the next chunk. Asking the
# system for them anew can take most of the time. The block is never written to, and costs nothing.
_SPARE_BYTES = 30_000_000
_lock = threading.Lock()
_blas_limiters: list[Any] = []  # the same one, once for each caller that is inside


_cores: ContextVar[int | None] = ContextVar("cores", default=None)


@contextmanager
def using_cores(cores: int | None) -> Iterator[None]:
    """All the work inside keeps to so many; None changes nothing."""
    token = _cores.set(_cores.get() if cores is None else check_count("cores", cores, most=4096))
    try:
        with nullcontext() if cores is None else one_blas_thread():
            yield
    finally:
        _cores.reset(token)


def available_cores() -> int:
    if (chosen := _cores.get()) is not None:
        return chosen
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[Any], Any], items: Iterable[Any], cores: int, ahead: int = 1
) -> Generator[Any]:
    """Results in the items' order, with at most ``ahead`` waiting beyond those in work."""
    np.empty(_SPARE_BYTES, np.uint8)
    if cores < 2 or (isinstance(items, Sized) and len(items) < 2):
        yield from map(function, items)
        return
    pool, waiting = ThreadPoolExecutor(cores, initializer=_cores.set, initargs=(1,)), deque[Any]()
    try:
        with one_blas_thread():
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > cores + ahead:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=not waiting, cancel_futures=True)  # an interrupt must not wait


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so only the last to leave lifts it."""
    with _lock:
        if _blas_limiters:
            _blas_limiters.append(_blas_limiters[0])
        else:
            _blas_limiters.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limiter = _blas_limiters.pop()
            if not _blas_limiters:
                limiter.restore_original_limits()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
