"""Elementary functions as arithmetic without branches, because Numba cannot vectorize libm's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from pymc_lmeasure._graph.jit import inlined, step, summing, use_wide_vectors

_LN2_HIGH = float(np.float32(np.log(2)))  # short, so that whole multiples of it are exact
_LN2_LOW = -1.904654299957768e-09  # log(2) less the above
_INTEGER = 2.0**52  # added to a whole number, this puts it in the last bits
_INTEGER_BITS = int(np.float64(_INTEGER).view(np.int64))
_ONE_BITS, _MANTISSA = 1023 << 52, (1 << 52) - 1
_FACTORS = 1000  # each below 2, so that their product cannot overflow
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


def _reinterpretation(source: Any, result: Any) -> Any:
    def define(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(result))

        return result(source), generate

    return intrinsic(define)


_bits_of = _reinterpretation(types.float64, types.int64)
_from_bits = _reinterpretation(types.int64, types.float64)


@intrinsic
def polynomial(context: Any, coefficients: Any, x: Any) -> Any:
    """Estrin's scheme, written out: a loop would keep the caller's own loop from SIMD."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_value(arguments[0], k) for k in range(len(coefficients))][::-1]
        power, flags = arguments[1], ("contract",)
        while len(terms) > 1:
            pairs = [
                builder.fadd(builder.fmul(high, power, flags=flags), low, flags=flags)
                for low, high in zip(terms[::2], terms[1::2])
            ]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power)
        return terms[0]

    return types.float64(coefficients, types.float64), generate


@inlined
def _power_and_rest(x: float) -> tuple[float, float]:
    """exp(x) as ``power * (1 + rest)``, where the power of 2 may be 0 or inf."""
    x = -709.3 if x < -709.3 else x
    x = 709.9 if x > 709.9 else x
    whole = np.rint(x * (1 / math.log(2)))
    r = x - whole * _LN2_HIGH - whole * _LN2_LOW
    return _from_bits(_bits_of(whole + (_INTEGER + 1023)) << 52), r * polynomial(_EXPM1, r)


@inlined
def exp(x: float) -> float:
    power, rest = _power_and_rest(x)
    return power * (1 + rest)


@inlined
def expm1(x: float) -> float:
    """For x up to 709."""
    power, rest = _power_and_rest(x)
    return power * rest + (power - 1)


@inlined
def log(x: float) -> float:
    tiny = x < 1e-300
    bits = _bits_of(x * 2.0**64 if tiny else x)
    exponent = (bits - _ROOT_HALF_BITS + (1023 << 52)) >> 52
    mantissa = _from_bits(bits - ((exponent - 1023) << 52))
    whole = _from_bits(exponent | _INTEGER_BITS) - (_INTEGER + 1023) - (64.0 if tiny else 0.0)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = whole * math.log(2) + ratio * polynomial(_ATANH, ratio * ratio)
    value = value if x > 0 else (-np.inf if x == 0 else np.nan)
    return x if x == np.inf else value


@inlined
def log1p(x: float) -> float:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + (lost if lost == lost else 0.0)


@inlined
def softplus(x: float) -> float:
    return (x if x > 0 else 0.0) + log1p(exp(-abs(x)))


@inlined
def normal_cumhaz(z: float) -> float:
    """-log P(Z > z)."""
    t = 3 / (3 + abs(z))
    smooth = polynomial(_NORMAL_TAIL, 2 * t - 1) - z * z / 2
    logarithm = log1p(-t * exp(smooth)) if z < 0 else log(t) + smooth
    return -logarithm


@summing
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over the length of the first."""
    use_wide_vectors()
    result = 0.0
    for i in range(len(first)):
        result += first[i] * second[i]
    return result


@summing
def total(values: np.ndarray) -> float:
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@step
def log_product(values: np.ndarray) -> float:
    """The sum of the logs, of which it takes few: exponents are added, and mantissas multiplied."""
    result = 0.0
    for first in range(0, len(values), _FACTORS):
        part = values[first : first + _FACTORS]
        exponent, mantissa, unusual = _product(part)
        if unusual:
            for i in range(len(part)):
                result += log(part[i])
        else:
            result += exponent * math.log(2) + log(mantissa)
    return result


@summing
def _product(values: np.ndarray) -> tuple[int, float, int]:
    """A power of 2, its factor, and the number of values that are not positive normal numbers."""
    use_wide_vectors()
    exponent, mantissa, unusual = 0, 1.0, 0
    for i in range(len(values)):
        bits = _bits_of(values[i])
        exponent += (bits >> 52) & 2047
        mantissa *= _from_bits(bits & _MANTISSA | _ONE_BITS)
        unusual += not ((values[i] > 1e-307) & (values[i] < np.inf))
    return exponent - 1023 * len(values), mantissa, unusual
