"""Run a job on many batches: here, on local workers, or on the user's executor."""

from __future__ import annotations

import hashlib
import multiprocessing
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import suppress
from functools import cache
from importlib import import_module
from itertools import islice
from queue import SimpleQueue
from typing import Any

import cloudpickle
import numpy as np

from pymc_lmeasure._compat import smooth_log_weights

Helpers = tuple[Any, int] | None  # a pool, and its size

_IN_FLIGHT = 256
_LOADING = threading.Lock()
_loaded: dict[bytes, Callable[[Any], Any]] = {}


def check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError("executor must be a concurrent.futures executor or a dask Client.")


def start_helpers(cores: int | None, replicates: int) -> Helpers:
    """Processes beside this one. They import PyMC while this one prepares the job."""
    import loky

    count = min(loky.cpu_count() if cores is None else cores, replicates // 4) - 1
    if count < 1 or multiprocessing.current_process().daemon:
        return None
    single = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    pool = loky.get_reusable_executor(count, timeout=60, env=single)
    for _ in range(count):
        pool.submit(_warm_up)
    return pool, count


def _warm_up() -> None:
    """Make the slow imports that the first refit would."""
    import_module("pymc_lmeasure.calibration.job")
    smooth_log_weights(np.linspace(0, 1, 100))


def run(
    job: Callable[[Any], Any], batches: Sequence[Any], executor: Any, helpers: Helpers
) -> Generator[Any]:
    """Results in the order in which they finish."""
    with _thread_pools().limit(limits=1):
        if executor is not None:
            yield from _on_executor(cloudpickle.dumps(job), batches, executor)
        elif helpers is None:
            yield from map(job, batches)
        else:
            yield from _with_helpers(job, batches, *helpers)


def _work(payload: bytes, batch: Any = None) -> Any:
    """In a worker: unpack the job once, with whatever it goes on to compile."""
    key = hashlib.sha256(payload).digest()
    with _LOADING:
        if key not in _loaded:
            _loaded.clear()
            _loaded[key] = cloudpickle.loads(payload)
        job = _loaded[key]
    with _thread_pools().limit(limits=1):
        return None if batch is None else job(batch)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _on_executor(payload: bytes, batches: Sequence[Any], executor: Any) -> Iterator[Any]:
    if hasattr(executor, "get_executor"):  # a dask Client, which reruns a lost worker's tasks
        executor = executor.get_executor(pure=False)
    waiting, running = iter(batches), set[Any]()
    try:
        while True:
            fresh = islice(waiting, _IN_FLIGHT - len(running))
            running |= {executor.submit(_work, payload, batch) for batch in fresh}
            if not running:
                return
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in finished)
    finally:
        for future in running:
            future.cancel()


def _with_helpers(
    job: Callable[[Any], Any], batches: Sequence[Any], pool: Any, count: int
) -> Iterator[Any]:
    """This process works too, and does not wait for helpers, which take seconds to start."""
    payload, waiting = cloudpickle.dumps(job), deque(batches)
    finished: SimpleQueue[tuple[Any, Any]] = SimpleQueue()

    def feed() -> None:
        with suppress(Exception):  # no batches are left, or the helper is gone
            pool.submit(_work, payload).result()
            while True:
                batch, result = waiting.popleft(), None
                try:
                    result = pool.submit(_work, payload, batch).result()
                finally:
                    finished.put((batch, result))

    for _ in range(count):
        threading.Thread(endpoint=feed, daemon=True).start()
    try:
        for _ in batches:
            batch = result = None
            if finished.empty():
                with suppress(IndexError):
                    batch = waiting.popleft()
            if batch is None:
                batch, result = finished.get()
            # A batch that a helper lost is run here, where any error in it surfaces.
            yield job(batch) if result is None else result
    finally:
        waiting.clear()
