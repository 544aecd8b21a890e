"""The incomplete gamma functions, each over their common factor x^a exp(-x) / Gamma(a)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_lmeasure._native.values import Value, iterate, where

_TERMS = 8  # between two divisions, which are slow
_MOST_TERMS = 200_000  # enough for a shape of 1e8


class _Dual:
    """A number with its derivative."""

    def __init__(self, value: Any, slope: Any) -> None:
        self.value, self.slope = value, slope

    def __add__(self, other: Any) -> _Dual:
        if isinstance(other, _Dual):
            return _Dual(self.value + other.value, self.slope + other.slope)
        return _Dual(self.value + other, self.slope)

    def __mul__(self, other: Any) -> _Dual:
        if isinstance(other, _Dual):
            slope = self.value * other.slope + self.slope * other.value
            return _Dual(self.value * other.value, slope)
        return _Dual(self.value * other, self.slope * other)

    def __rtruediv__(self, top: float) -> _Dual:
        inverse = 1 / self.value
        return _Dual(inverse * top, self.slope * inverse * inverse * -top)


def ratio(a: Value, x: Value, is_lower: Value, is_slope: bool = False) -> Value:
    """The lower by its series or the upper by its continued fraction; or its slope in a."""
    shape: Any = _Dual(a, a.like(1)) if is_slope else a
    lower, upper = where(is_lower, x, 0.0), where(is_lower, a + 1e9, x)  # the other ends at once

    def series(k: Value, total: Any, term: Any) -> list[Any]:
        top, bottom, power = shape * 0.0, shape * 0.0 + 1.0, lower.like(1)
        for j in range(1, _TERMS + 1):
            power *= lower
            top, bottom = (shape + (k + j)) * top + power, (shape + (k + j)) * bottom
        share = term * (1 / bottom)
        total, term = total + share * top, share * power
        return [_value(term) < 1e-15 * _value(total), total, term]

    def fraction(k: Value, found: Any, older: Any, below: Any) -> list[Any]:
        tops, bottoms = (older, found), (below, shape * 0.0 + 1.0)
        for j in range(1, _TERMS + 1):
            b, c = shape * -1.0 + (upper + 1 + 2 * (k + j)), (shape + -(k + j)) * (k + j)
            tops, bottoms = ((y[1], b * y[1] + c * y[0]) for y in (tops, bottoms))
        scale = 1 / bottoms[1]
        better = tops[1] * scale
        is_close = abs(_value(better) - _value(found)) < 1e-12 * _value(found)
        return [is_close, better, tops[0] * scale, bottoms[0] * scale]

    first = 1 / (shape * -1.0 + (upper + 1))
    found = _limit(series, 1 / shape, 1 / shape), _limit(fraction, first, first * 0.0, first)
    return where(is_lower, *found)


def _value(number: Any) -> Value:
    return number.value if isinstance(number, _Dual) else number


def _limit(step: Callable[..., list[Any]], *first: Any) -> Value:
    """Of the first number, or of its slope. NaN if it does not settle."""
    is_dual = isinstance(first[0], _Dual)

    def flat(numbers: Any) -> list[Value]:
        return [y for x in numbers for y in (x.value, x.slope)] if is_dual else list(numbers)

    def on_values(k: Value, *values: Value) -> list[Value]:
        is_done, *state = step(k, *(map(_Dual, values[::2], values[1::2]) if is_dual else values))
        is_lost = ~(abs(_value(state[0])) < np.inf) | (k > _MOST_TERMS)
        return [is_done | is_lost, k + _TERMS, *flat(state)]

    k, *found = iterate(on_values, _value(first[0]).like(0), *flat(first))
    return where(k > _MOST_TERMS, np.nan, found[is_dual])
