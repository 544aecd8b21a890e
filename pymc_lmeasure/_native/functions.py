"""Elementary functions as arithmetic without branches, because LLVM cannot vectorize libm's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from pymc_lmeasure._native.values import FLOAT, INTEGER, Value, where

_LN2_HIGH = float(np.float32(np.log(2)))  # short, so that whole multiples of it are exact
_LN2_LOW = -1.904654299957768e-09  # log(2) less the above
_WHOLE = 2.0**52  # added to a whole number, this puts it in the last bits
_WHOLE_BITS = int(np.float64(_WHOLE).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))

# Highest power first. Both series end where the next term is below 2e-16.
_EXPM1 = tuple(1 / math.factorial(k) for k in range(12, 0, -1))
_ATANH = tuple(2 / k for k in range(19, 0, -2))


def _normal_tail_series() -> tuple[float, ...]:
    """log(P(Z > z) exp(z^2 / 2) / t) is smooth in t = 3 / (3 + z). Degree 23 gives 1e-14."""

    def smooth(x: Any) -> Any:
        t = (x + 1) / 2
        return np.log(erfcx((3 / t - 3) / 2**0.5) / (2 * t))

    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, 23))[::-1].tolist())


_NORMAL_TAIL = _normal_tail_series()


def polynomial(coefficients: Sequence[Any], x: Value) -> Value:
    """By Estrin's scheme, whose steps need not wait for each other."""
    terms = list(coefficients)[::-1]
    while len(terms) > 1:
        pairs = [x * high + low for low, high in zip(terms[::2], terms[1::2])]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _power_and_rest(x: Value) -> tuple[Value, Value]:
    """exp(x) as ``power * (1 + rest)``, where the power of 2 may be 0 or inf."""
    x = where(x < -709.3, -709.3, x)
    x = where(x > 709.9, 709.9, x)
    whole = (x * (1 / math.log(2))).through("rint")
    r = x - whole * _LN2_HIGH - whole * _LN2_LOW
    return ((whole + (_WHOLE + 1023)).cast(INTEGER) << 52).cast(FLOAT), r * polynomial(_EXPM1, r)


def exp(x: Value) -> Value:
    power, rest = _power_and_rest(x)
    return power * (1 + rest)


def expm1(x: Value) -> Value:
    power, rest = _power_and_rest(x)
    return where(power > 1e300, power * (1 + rest), power * rest + (power - 1))


def log(x: Value) -> Value:
    tiny = x < 1e-300
    bits = where(tiny, x * 2.0**64, x).cast(INTEGER)
    exponent = (bits + ((1023 << 52) - _ROOT_HALF_BITS)) >> 52
    mantissa = (bits - ((exponent - 1023) << 52)).cast(FLOAT)
    whole = (exponent | _WHOLE_BITS).cast(FLOAT) - where(tiny, _WHOLE + 1087, _WHOLE + 1023)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = whole * math.log(2) + ratio * polynomial(_ATANH, ratio * ratio)
    value = where(x > 0, value, where(x.equals(0), -np.inf, np.nan))
    return where(x.equals(np.inf), x, value)


def log1p(x: Value) -> Value:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + where(lost.equals(lost), lost, 0.0)


def log1mexp(x: Value) -> Value:
    """log(1 - exp(x))."""
    power, rest = _power_and_rest(x)
    rounded = (1 - power) - power * rest
    return log(rounded) + where(x < -1, ((1 - rounded) - power * (1 + rest)) / rounded, 0.0)


def softplus(x: Value) -> Value:
    return where(x > 0, x, 0.0) + log1p(exp(-abs(x)))


def sigmoid(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def normal_cumhaz(z: Value) -> Value:
    """-log P(Z > z)."""
    t = 3 / (3 + abs(z))
    smooth = polynomial(_NORMAL_TAIL, 2 * t - 1) - z * z * 0.5
    is_early, tail = z < 0, t * exp(smooth)
    rounded = where(is_early, 1 - tail, t)
    return -(log(rounded) + where(is_early, ((1 - rounded) - tail) / rounded, smooth))
