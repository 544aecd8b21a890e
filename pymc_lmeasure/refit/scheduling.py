"""Run a job on many batches: on local threads, or on the user's executor."""

from __future__ import annotations

import hashlib
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from itertools import islice
from typing import Any

import cloudpickle

from pymc_lmeasure._threads import available_cores, in_threads, one_blas_thread

_IN_FLIGHT = 256  # batches handed to an executor at once: enough for a cluster
_AHEAD = 8  # batches for each local thread, so that one slow batch does not idle the others
_LOADING = threading.Lock()
_loaded: dict[bytes, Callable[[Any], Any]] = {}


def run(job: Callable[[Any], Any], batches: Iterable[Any], executor: Any = None) -> Generator[Any]:
    """Each batch's result, in their order unless there is an executor."""
    # Libraries change the warning filters for a moment, and threads then restore each other's.
    with one_blas_thread(), warnings.catch_warnings():
        if executor is not None:
            yield from _on_executor(cloudpickle.dumps(job), batches, executor)
        else:
            cores = available_cores()
            yield from in_threads(job, batches, cores, _AHEAD * cores)


def _work(payload: bytes, batch: Any) -> Any:
    """In a worker: unpack the job once, with whatever it goes on to compile."""
    key = hashlib.sha256(payload).digest()
    with _LOADING:
        if key not in _loaded:
            _loaded.clear()
            _loaded[key] = cloudpickle.loads(payload)
        job = _loaded[key]
    with one_blas_thread():
        return job(batch)


def _on_executor(payload: bytes, batches: Iterable[Any], executor: Any) -> Iterator[Any]:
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
