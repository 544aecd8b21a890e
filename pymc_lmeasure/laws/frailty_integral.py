"""The integral over a frailty and its quantiles, for arrays and in a PyTensor graph."""

from __future__ import annotations

import inspect
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from scipy.special import gammaincinv

from pymc_lmeasure._graph.jit import digest_of
from pymc_lmeasure._graph.shortcuts import BatchOp
from pymc_lmeasure.laws import frailty_quadrature as loops
from pymc_lmeasure.laws.backend import NUMPY, Array, as_float, backend
from pymc_lmeasure.laws.frailty_quadrature import GAMMA, MOST_NODES, WORK_ROWS


def log_integral(
    family: int, strength: Array, count: Array, log_exposure: Array, log_widths: Array = None
) -> Array:
    """log E[W^count exp(-W exposure) prod(1 - exp(-W width))].

    The widths have a last axis of their own, on which inf is no width. All else broadcasts.
    """
    inputs = strength, count, log_exposure, np.empty(0) if log_widths is None else log_widths
    if backend(*inputs) is NUMPY:
        return _integrate(family, inputs, False)[0]
    return _FrailtyIntegral(family)(*inputs)[0]


def frailty_quantile(
    family: int, level: Array, strength: Array, count: Array, log_exposure: Array, log_widths: Array
) -> Array:
    """Of the distribution of W that is proportional to that integrand."""
    inputs = level, strength, count, log_exposure, np.empty(0) if log_widths is None else log_widths
    if backend(*inputs) is not NUMPY:
        return _Quantile(family)(*inputs)
    shape, (level, strength, count, log_exposure, *rest) = _flat(inputs)
    logs = np.empty(len(level))
    loops.quantiles(family, strength, count, log_exposure, *rest, level, logs)
    values = np.exp(logs)
    if family == GAMMA:
        at = (rest[0] == np.inf).all(axis=1)[rest[1]]
        prior = 1 / strength[at]
        values[at] = gammaincinv(prior + count[at], level[at]) / (prior + np.exp(log_exposure[at]))
    return values.reshape(shape)


def _flat(inputs: Any) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """The loops' arguments. The widths can be many, so they are pointed to and not repeated."""
    *values, widths = (np.asarray(x, float) for x in inputs)
    n_sets, size = int(np.prod(widths.shape[:-1])), widths.shape[-1]
    *values, which = np.broadcast_arrays(*values, np.arange(n_sets).reshape(widths.shape[:-1]))
    work = np.empty((WORK_ROWS, max(MOST_NODES, size)))
    flat = [x.flatten() for x in values]
    return which.shape, [*flat, widths.reshape(n_sets, size), which.flatten(), work]


def _integrate(family: int, inputs: Any, by_widths: bool) -> list[np.ndarray]:
    shape, arguments = _flat(inputs)
    count, size = len(arguments[0]), arguments[3].shape[1]
    results, by_width = np.empty((3, count)), np.zeros((count * by_widths, size))
    loops.integrate(family, *arguments, results, by_width)
    found = [x.reshape(shape) for x in results]
    return [*found, by_width.reshape(*shape, size)] if by_widths else found


class _ByCluster(BatchOp):
    """Its inputs get one shape, and the last of them a further axis of widths."""

    __props__ = ("family",)

    def __init__(self, family: int) -> None:
        self.family = family
        _register_with_numba()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.family,)  # so that a worker process registers it too

    def make_node(self, *inputs: Array) -> Apply:
        *values, widths = map(as_float, inputs)
        patterns = {*(x.type.broadcastable for x in values), widths.type.broadcastable[:-1]}
        if len(patterns) > 1:
            zeros = pt.add(*map(pt.zeros_like, values), pt.zeros_like(widths).sum(axis=-1))
            values, widths = [x + zeros for x in values], widths + zeros[..., None]
        return Apply(self, [*values, widths], self.outputs(values[0], widths))

    def outputs(self, like: Variable, widths: Variable) -> list[Variable]:
        raise NotImplementedError


class _FrailtyIntegral(_ByCluster):
    """The log integral, then its derivatives by strength, log exposure and log widths."""

    def outputs(self, like: Variable, widths: Variable) -> list[Variable]:
        return [like.type(), like.type(), like.type(), widths.type()]

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        for cell, result in zip(outputs, _integrate(self.family, inputs, True)):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[used] * 4 for used in (True, False, True, True)]

    def pullback(self, _: Any, outputs: list[Variable], slopes: list[Variable]) -> list[Variable]:
        if not all(isinstance(x.type, DisconnectedType) for x in slopes[1:]):
            raise NotImplementedError(
                "a frailty that is integrated by quadrature has no second derivatives. Use a "
                "method that needs only gradients, such as NUTS."
            )
        slope, (_, by_strength, by_exposure, by_width) = slopes[0], outputs
        no_count = DisconnectedType()()
        return [slope * by_strength, no_count, slope * by_exposure, slope[..., None] * by_width]


class _Quantile(_ByCluster):
    def outputs(self, like: Variable, widths: Variable) -> list[Variable]:
        return [like.type()]

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = frailty_quantile(self.family, *inputs)


@cache
def _register_with_numba() -> None:
    """Not on import, since PyTensor's Numba backend is slow to load."""
    from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

    integrate, quantiles = (  # the loops themselves, without the wrapper that Python calls
        inspect.getclosurevars(x).nonlocals["loop"] for x in (loops.integrate, loops.quantiles)
    )
    # What PyTensor keeps on disk holds a copy of the loops.
    version = f"{digest_of(__file__, loops.__file__)}_{loops.integrate.__qualname__}"

    def key(op: _ByCluster) -> str:
        return f"{version}_{type(op).__name__}_{op.family}"

    @register_funcify_and_cache_key(_FrailtyIntegral)
    def _integral(op: _FrailtyIntegral, **_: Any) -> tuple[Any, str]:
        family = op.family

        @numba_njit
        def call(strength: Any, count: Any, log_exposure: Any, log_widths: Any) -> Any:
            n, size, shape = count.size, log_widths.shape[-1], count.shape
            results, by_width = np.empty((3, n)), np.zeros((n, size))
            integrate(
                *(family, strength.flatten(), count.flatten(), log_exposure.flatten()),
                *(log_widths.flatten().reshape((n, size)), np.arange(n)),
                *(np.empty((WORK_ROWS, max(MOST_NODES, size))), results, by_width),
            )
            return (
                results[0].copy().reshape(shape),
                results[1].copy().reshape(shape),
                results[2].copy().reshape(shape),
                by_width.reshape(log_widths.shape),
            )

        return call, key(op)

    @register_funcify_and_cache_key(_Quantile)
    def _quantile(op: _Quantile, **_: Any) -> tuple[Any, str]:
        family = op.family
        assert family != GAMMA  # which PyTensor draws itself

        @numba_njit
        def call(level: Any, strength: Any, count: Any, log_exposure: Any, log_widths: Any) -> Any:
            n, size, logs = count.size, log_widths.shape[-1], np.empty(count.size)
            quantiles(
                *(family, strength.flatten(), count.flatten(), log_exposure.flatten()),
                *(log_widths.flatten().reshape((n, size)), np.arange(n)),
                *(np.empty((WORK_ROWS, max(MOST_NODES, size))), level.flatten(), logs),
            )
            return np.exp(logs).reshape(count.shape)

        return call, key(op)
