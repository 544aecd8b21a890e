"""Two correlated ordinal or binary responses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_lmeasure._graph import as_built, evaluate
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import check_fixed
from pymc_lmeasure.laws.backend import TINY, Array, as_float, backend
from pymc_lmeasure.laws.categories import OrdinalPair

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def cell_probabilities(first: Array, second: Array, correlation: Array) -> Array:
    """From thresholds (..., a) and (..., b) to (..., a + 1, b + 1), by Drezner's integral."""
    xp = backend(first, second, correlation)
    h, k = first[..., :, None, None], second[..., None, :, None]
    span = xp.arcsin(correlation)[..., None, None, None] / 2
    sine = xp.sin(span * (_NODES + 1))
    excess = (xp.exp((h * k * sine - (h**2 + k**2) / 2) / (1 - sine**2)) * span * _WEIGHTS).sum(
        axis=-1
    )
    independent = (
        _gaps(xp.ndtr(first), 1.0)[..., :, None] * _gaps(xp.ndtr(second), 1.0)[..., None, :]
    )
    by_row = _gaps(excess / (2 * np.pi), 0.0).swapaxes(-1, -2)
    return xp.at_least(independent + _gaps(by_row, 0.0).swapaxes(-1, -2), TINY)


def _gaps(cumulative: Array, last: float) -> Array:
    zero, xp = 0 * cumulative[..., :1], backend(cumulative)
    return xp.concatenate([cumulative, zero + last], axis=-1) - xp.concatenate(
        [zero, cumulative], axis=-1
    )


class BivariateOrderedProbitRV(RandomVariable):
    name = "bivariate_ordered_probit"
    signature = "(k,a),(k,b),(),()->(c)"
    dtype = "int64"
    _print_name = ("BivariateOrderedProbit", "\\operatorname{BivariateOrderedProbit}")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[int]:
        return (2,)

    @classmethod
    def rng_fn(cls, rng: Any, first: Any, second: Any, rho: Any, pattern: Any, size: Any) -> Any:
        pattern = np.broadcast_to(pattern, np.shape(pattern) if size is None else size)
        one, other = rng.normal(size=(2, *pattern.shape))
        latent = one, rho * one + np.sqrt(1 - rho**2) * other
        tables = (x.reshape(x.shape[-2:])[pattern] for x in (first, second))
        return np.stack([(z[..., None] > x).sum(axis=-1) for z, x in zip(latent, tables)], axis=-1)

    def categories(self, node: Apply) -> OrdinalPair:
        first, second, rho, pattern = _unpadded(*self.dist_params(node))
        sizes = static_shape(first)[1] + 1, static_shape(second)[1] + 1
        cells = cell_probabilities(first, second, rho).reshape((-1, sizes[0] * sizes[1]))
        return OrdinalPair(rho, first[pattern], second[pattern], cells[pattern], sizes)


def _unpadded(
    first: Variable, second: Variable, rho: Variable, pattern: Variable
) -> tuple[Variable, ...]:
    """PyTensor gives the shared parameters an axis of length 1 for the rows."""
    tables = (x[(0,) * (x.ndim - 2)] for x in (first, second))
    return *tables, rho[(0,) * rho.ndim], pattern


class BivariateOrderedProbit(Discrete):
    """Two ordinal or binary responses per row, from correlated latent normals.

    The observed value has shape (rows, 2), with categories coded from 0. Each margin is a
    ``pm.OrderedProbit``. The weighted L measure uses the pair's joint sampling covariance.

    Parameters
    ----------
    eta : pair of tensor_like
        The two linear predictors, each one number or one per row.
    cutpoints : pair of tensor_like
        Increasing cut points of each response; ``[0]`` for a binary one.
    rho : tensor_like
        Correlation of the latent errors, between -1 and 1.
    pattern : array-like of int, optional
        Where many rows have the same covariates: give ``eta`` once for each distinct pattern,
        and here each row's position in it. That is much faster.

    Examples
    --------
    >>> dist = lm.BivariateOrderedProbit.dist((0.0, 0.0), ([0.0], [0.0]), rho=0.5)
    >>> round(float(np.exp(pm.logp(dist, [1, 1]).eval())), 6)
    0.333333
    """

    rv_op = BivariateOrderedProbitRV()

    @classmethod
    def dist(
        cls, eta: Any, cutpoints: Any, rho: Any, pattern: Any = None, **options: Any
    ) -> Variable:
        if not all(isinstance(x, list | tuple) and len(x) == 2 for x in (eta, cutpoints)):
            raise ValueError("eta and cutpoints must each be a pair, with one item per response.")
        rho = check_fixed(as_float(rho), lambda x: np.abs(x) < 1, "rho must be between -1 and 1")
        etas, cuts = [as_float(x) for x in eta], [pt.atleast_1d(as_float(x)) for x in cutpoints]
        shape = np.broadcast_shapes(*map(static_shape, etas))
        if rho.ndim or len(shape) > 1 or any(x.ndim > 1 for x in cuts):
            raise ValueError("rho must be one number, and each eta and set of cutpoints a vector.")
        count = shape[0] if shape else 1
        rows = np.arange(count).reshape(shape) if pattern is None else np.asarray(evaluate(pattern))
        if rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= count:
            raise ValueError(f"pattern must hold positions in eta, from 0 to {count - 1}.")
        tables = [x - (y + np.zeros(count))[:, None] for x, y in zip(cuts, etas)]
        return super().dist([*tables, as_built(rho, pattern=pattern), rows], **options)

    def support_point(rv: Variable, *_: Any) -> Variable:
        return pt.zeros_like(rv)

    def logp(value: Variable, first: Any, second: Any, rho: Any, pattern: Any) -> Variable:
        first, second, rho, pattern = _unpadded(first, second, rho, pattern)
        logs = pt.log(cell_probabilities(first, second, rho))
        one, other = (pt.eq(value[..., i, None], pt.arange(logs.shape[1 + i])) for i in range(2))
        chosen = (logs[pattern] * (one[..., :, None] & other[..., None, :])).sum(axis=(-1, -2))
        valid = one.any(axis=-1) & other.any(axis=-1)
        ordered = [pt.all(x[:, 1:] >= x[:, :-1]) for x in (first, second)]
        return check_parameters(pt.where(valid, chosen, -np.inf), *ordered, pt.abs(rho) < 1)
