"""One vocabulary for NumPy, PyTensor and the kernels, so that each formula is written once."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import elementwise, kernels
from pymc_lmeasure._native.traced import TRACED, Traced
from pymc_lmeasure.data.life_table import look_up

Array = Any  # a NumPy array, a PyTensor variable or a traced value

TINY = 1e-300
LOWEST = np.float64(-1e300)  # a finite stand-in for the log of 0
_ROOT_2 = np.sqrt(2.0)
_COMPILED = ("exp", "log", "log1p", "expm1")
_SHARED = ("sqrt", "where", "isinf", "floor", "arcsin", "sin", "cos", "dot", "concatenate")
_SPECIAL = ("gammaln", "gammainc", "gammaincc", "gammainccinv")


def _symbolic_log_ndtr(z: Array) -> Array:
    # Each branch sees only harmless values, or its gradient would be 0 * inf.
    low, high = pt.where(z < -1, z, -1.0), pt.where(z < -1, -1.0, z)
    far = pt.log(pt.erfcx(-low / _ROOT_2) / 2) - low**2 / 2
    return pt.where(z < -1, far, pt.log1p(-pt.erfc(high / _ROOT_2) / 2))


def _logaddexp(a: Array, b: Array) -> Array:
    larger = np.maximum(a, b)
    return np.where(np.isinf(larger), larger, larger + kernels.softplus(-np.abs(a - b)))


NUMPY = SimpleNamespace(
    **{name: getattr(elementwise, name) for name in _COMPILED},
    **{name: getattr(np, name) for name in _SHARED},
    **{name: getattr(scipy.special, name) for name in _SPECIAL},
    equal=np.equal,
    look_up=look_up,
    at_least=np.maximum,
    at_most=np.minimum,
    softplus=kernels.softplus,
    sigmoid=kernels.sigmoid,
    log1mexp=kernels.log1mexp,
    logaddexp=_logaddexp,
    log_ndtr=scipy.special.log_ndtr,
    ndtr=scipy.special.ndtr,
    ndtri_exp=scipy.special.ndtri_exp,
)
SYMBOLIC = SimpleNamespace(
    **{name: getattr(pt, name) for name in (*_COMPILED, *_SHARED, *_SPECIAL)},
    equal=pt.eq,
    look_up=lambda table, at: pt.constant(table)[pt.where(pt.isnan(at), 0, at).astype("int64")],
    at_least=lambda x, bound: pt.where(pt.lt(x, bound), bound, x),
    at_most=lambda x, bound: pt.where(pt.gt(x, bound), bound, x),
    softplus=pt.softplus,
    sigmoid=pt.sigmoid,
    log1mexp=pt.log1mexp,
    logaddexp=lambda a, b: pt.where(a > b, a, b) + pt.softplus(-pt.abs(a - b)),
    log_ndtr=_symbolic_log_ndtr,
    ndtr=lambda z: pt.erfc(-z / _ROOT_2) / 2,
    ndtri_exp=lambda log_p: -_ROOT_2 * pt.erfcinv(2 * pt.exp(log_p)),
)


def backend(*values: Array) -> SimpleNamespace:
    if any(isinstance(value, Traced) for value in values):
        return TRACED
    return SYMBOLIC if any(isinstance(value, Variable) for value in values) else NUMPY


def as_float(value: Array) -> Variable:
    """A float64 tensor, since PyTensor would keep a literal 2 as an int8."""
    if isinstance(value, Traced):
        return value
    if not isinstance(value, Variable | list | tuple):
        value = np.asarray(value, dtype="float64")
    return pt.as_tensor_variable(value).astype("float64")


def inner(first: Array, second: Array) -> Array:
    """The sum of products over their last axes, as one matrix product where they share no other."""
    if (xp := backend(first, second)) is not NUMPY:
        is_plain = second.ndim == 1 and first.ndim <= 2
        return xp.dot(first, second) if is_plain else (first * second).sum(axis=-1)
    if second.ndim == 3 and first.shape[1:-1] == (1, 1):  # a grid of times
        return np.tensordot(first[:, 0, 0], second, (1, 2))
    if second.ndim == 3 and second.shape[1] == 1 and first.ndim == 2:  # a time for each row
        return second[:, 0] @ first.T
    return np.einsum("...j,...j->...", first, second)


def random_node(sampler: Any, *parameters: Array, size: Any, rng: Any) -> tuple[Any, Variable]:
    """The next generator and the draws of one of PyTensor's samplers."""
    return tuple(sampler.make_node(rng, size, *parameters).outputs)
