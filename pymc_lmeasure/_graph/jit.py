"""How the loops are compiled: on first use, free of the GIL, and kept on disk."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from pymc_lmeasure._native.machine_code import announce_compiling

# "contract" allows fused multiply-adds and nothing else, so NaN and inf keep their meaning.
# Without Numba's runtime nothing can be allocated, but counting references to views of arrays
# took more time than the arithmetic.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_SHARED_SOURCES = (
    *("_graph/jit.py", "_graph/elementary.py", "_native/functions.py", "_native/values.py"),
    *("moments/compiled/lanes.py", "moments/tails.py"),
)


def inlined(function: Callable[..., Any]) -> Any:
    """A formula for single numbers, which becomes part of the SIMD loop that calls it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def step(function: Callable[..., Any]) -> Any:
    """A part of a pass, called only from compiled code."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def summing(function: Callable[..., Any]) -> Any:
    """A step that may add its terms in any order, which lets a sum use SIMD."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc"}}
    return numba.njit(function, no_cpython_wrapper=True, **options)


@intrinsic
def use_wide_vectors(context: Any) -> Any:
    """Let the calling function use AVX-512 where there is any, which makes exp 1.8 times faster."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.types.none(), generate


class _MendingCache(FunctionCache):
    def load_overload(self, *arguments: Any) -> Any:
        try:
            found = super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise almost anything
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            announce_compiling()
        return found


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A pass, called from Python. Arrays that it writes to must be C-contiguous."""
    function.__qualname__ += f"_{_DIGEST}"
    loop = numba.njit(function, nogil=True, **_OPTIONS)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
        loop._cache = _MendingCache(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return loop(*map(_plain, arguments))

    return call


def _plain(value: Any) -> Any:
    """A strided or read-only array would be compiled for all over again."""
    if isinstance(value, tuple):  # named or not, which Numba is slower to recognize
        return tuple(map(_plain, value))
    if isinstance(value, np.ndarray) and not (value.flags.c_contiguous and value.flags.writeable):
        return value.copy()
    return value


def digest_of(*sources: str | Path | None) -> str:
    """For a cache key: Numba and PyTensor notice no change in a file that a function calls into."""
    texts = (Path(str(source)).read_bytes() for source in sources)
    return hashlib.sha256(b"".join(texts)).hexdigest()[:8]


_DIGEST = digest_of(*(Path(__file__).parents[1] / name for name in _SHARED_SOURCES))
