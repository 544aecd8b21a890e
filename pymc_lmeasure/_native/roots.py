"""Where a rising function reaches a level: one search, for arrays and for compiled loops."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

LIMIT = 700.0  # of x, which is a log time or like one
_CLOSE = 1e-11  # of the last step, which leaves far less
_MOST_STEPS = 200  # a smooth function takes under ten, and a jump about 70


def search(log_ratio: Callable[[Any], Any], start: Any, xp: Any) -> Any:
    """The least x at which ``log_ratio`` is not below 0; inf if there is none.

    It takes secant steps while they shrink, and else halves its bracket or looks further out.
    """

    def clip(x: Any, low: Any, high: Any) -> Any:
        return xp.where(x < low, low, xp.where(x > high, high, x))

    def step(x: Any, *state: Any) -> list[Any]:
        low, high, last_x, last_f, last_move, allowed, count = state
        f = log_ratio(x)
        low, high = xp.where(f < 0, x, low), xp.where(f < 0, high, x)
        move = xp.where(count < 1, -f, -f * (x - last_x) / (f - last_f))
        is_found = (abs(f) < _CLOSE) & (abs(move) < _CLOSE) & (count > 0) | (abs(f) < 4e-16)
        is_tight = (high - low < 9e-16 * (1 + abs(x))) | (high <= -LIMIT) | (low >= LIMIT)
        is_safe = (x + move > low) & (x + move < high) & (abs(move) < allowed)
        reach = 3 + abs(x - start)
        after = xp.where(is_safe, x + move, (low + high) / 2)
        after = clip(clip(after, x - reach, x + reach), -LIMIT, LIMIT)
        is_over = is_tight | (count > _MOST_STEPS)
        best = xp.where(is_over, high, after)
        best = xp.where(is_found, xp.where(abs(move) < _CLOSE, x + move, x), best)
        size = abs(after - x)
        return [is_found | is_over, best, low, high, x, f, size, last_move / 2, count + 1]

    zero = 0 * start
    first = zero - np.inf, zero + np.inf, zero, zero, zero + np.inf, zero + np.inf, zero
    return xp.iterate(step, start, *first)[0]


def iterate_arrays(step: Callable[..., list[Any]], *state: Any) -> Any:
    is_done = np.False_
    with np.errstate(all="ignore"):
        while not is_done.all():
            pairs = zip((is_done, *state), step(*state))
            is_done, *state = (np.where(is_done, *pair) for pair in pairs)  # type: ignore[assignment]
    return state
