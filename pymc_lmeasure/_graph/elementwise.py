"""NumPy's exp, log, expm1 and log1p, by compiled loops where the array is large.

Without AVX-512, NumPy takes them one number at a time, which is three to five times slower. The
results differ from NumPy's in the last digit, and overflow raises no warning.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_lmeasure._graph import elementary
from pymc_lmeasure._graph.jit import compiled, use_wide_vectors

_LARGE = 2000  # elements; calling a loop costs as much as NumPy takes for about 700


def _by_size(plain: np.ufunc, loop: Callable[..., bool | None], x: Any) -> Any:
    if not (type(x) is np.ndarray and x.size >= _LARGE and x.dtype == float and x.flags.forc):
        return plain(x)
    flat, result = x.ravel("K"), np.empty_like(x)
    if loop(flat, result.ravel("K")):  # near the limits, the quick formula gives 0 or inf too soon
        near = np.flatnonzero((flat > 708) | ((flat < -708) & (flat > -746)))
        with np.errstate(all="ignore"):
            result.ravel("K")[near] = plain(flat[near])
    return result


@compiled
def _exp(x: np.ndarray, result: np.ndarray) -> bool:
    use_wide_vectors()
    at_limits = False
    for i in range(len(x)):
        result[i] = elementary.exp(x[i])
        at_limits |= (abs(x[i]) > 708) & (abs(x[i]) < 746)
    return at_limits


@compiled
def _expm1(x: np.ndarray, result: np.ndarray) -> bool:
    use_wide_vectors()
    at_limit = False
    for i in range(len(x)):
        result[i] = elementary.expm1(x[i])
        at_limit |= x[i] > 708
    return at_limit


@compiled
def _log(x: np.ndarray, result: np.ndarray) -> None:
    use_wide_vectors()
    for i in range(len(x)):
        result[i] = elementary.log(x[i])


@compiled
def _log1p(x: np.ndarray, result: np.ndarray) -> None:
    use_wide_vectors()
    for i in range(len(x)):
        result[i] = elementary.log1p(x[i])


exp, expm1 = partial(_by_size, np.exp, _exp), partial(_by_size, np.expm1, _expm1)
log, log1p = partial(_by_size, np.log, _log), partial(_by_size, np.log1p, _log1p)
