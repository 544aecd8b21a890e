"""The correlated gamma process, with its Poisson counts summed out so that NUTS can sample it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.transforms import LogTransform
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable

from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.piecewise import read_cuts
from pymc_lmeasure.distributions.random_variable import check_fixed
from pymc_lmeasure.hazards.piecewise import check_positive
from pymc_lmeasure.laws.backend import SYMBOLIC, TINY, as_float

_TERMS, _BELOW, _TERMS_PER_SD = 64, 28, 4.5  # six sds below the likeliest count, and eight above


def correlated_gamma_process(
    name: str, cuts: Any, alpha: Any, beta: Any, coupling: Any, *, dims: Any = None
) -> Variable:
    """Gamma hazards, each tied to the one before by a Poisson count.

    The first is Gamma(alpha, beta). After a hazard h, a count u is Poisson(coupling * h), and the
    next is Gamma(alpha + u, beta + coupling). With one alpha and beta for all, every hazard is
    Gamma(alpha, beta), and neighbors have the correlation ``coupling / (beta + coupling)``.

    Parameters
    ----------
    name, cuts, dims
        As for :func:`gamma_process`.
    alpha, beta : tensor_like
        Shape and rate, one for all or one per interval.
    coupling : tensor_like
        One for all or one per cut, in the unit of time; it may have a prior. At 0 the hazards are
        independent.

    Returns
    -------
    TensorVariable

    References
    ----------
    Ibrahim, Chen and Sinha (2001), Bayesian Survival Analysis, section 3.6.

    Examples
    --------
    >>> with pm.Model():
    ...     coupling = pm.Exponential("coupling", 0.1, shape=2)
    ...     hazards = lm.hazards.correlated_gamma_process("h", [1, 2], 1, 3, coupling)
    """
    if not (count := len(read_cuts(cuts))):
        raise ValueError("a correlated gamma process needs a cut. For one hazard, use pm.Gamma.")
    coupling = check_fixed(as_float(coupling), lambda x: x >= 0, "coupling must not be negative")
    return pm.CustomDist(
        name,
        _one_each(check_positive(alpha, "alpha"), count + 1, "alpha", "interval"),
        _one_each(check_positive(beta, "beta"), count + 1, "beta", "interval"),
        _one_each(coupling, count, "coupling", "cut"),
        logp=_logp,
        random=_random,
        support_point=_support_point,
        signature="(j),(j),(k)->(j)",
        class_name="CorrelatedGamma",
        default_transform=_JointLog(),
        dims=dims,
    )


class _JointLog(LogTransform):
    """PyMC wants one Jacobian for a variable that has one density."""

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return value.sum(axis=-1)


def _one_each(value: Variable, count: int, name: str, unit: str) -> Variable:
    if (shape := static_shape(value)) not in ((), (1,), (count,)):
        raise ValueError(f"{name} has shape {shape}. Give one number, or {count}: one per {unit}.")
    return value * np.ones(count)


def _logp(value: Variable, alpha: Variable, beta: Variable, coupling: Variable) -> Variable:
    logs, shape = pt.log(value), alpha[..., 1:]
    rate = pt.concatenate([beta[..., :1], beta[..., 1:] + coupling], axis=-1)
    kernels = alpha * pt.log(rate) + (alpha - 1) * logs - rate * value
    log_z = pt.log(SYMBOLIC.at_least(coupling, TINY) * rate[..., 1:]) + logs[..., 1:]
    links = _log_series(log_z + logs[..., :-1], shape) - coupling * value[..., :-1]
    total = kernels.sum(axis=-1) + links.sum(axis=-1) - pt.gammaln(alpha[..., 0])
    total = pt.where((value > 0).all(axis=-1), total, -np.inf)
    return check_parameters(
        total, alpha > 0, beta > 0, coupling >= 0, msg="alpha > 0, beta > 0, coupling >= 0"
    )


def _log_series(log_z: Variable, shape: Variable) -> Variable:
    """Of the sum over counts u of z**u / (u! Gamma(shape + u)).

    Where the terms spread widely they form a smooth bell, so evenly spaced ones stand for the rest.
    """
    root = pt.sqrt((shape - 1) ** 2 + 4 * pt.exp(log_z))
    likeliest = disconnected_grad(pt.maximum((root - shape - 1) / 2, 0))[..., None]
    step = pt.maximum(pt.sqrt(likeliest + 1) / _TERMS_PER_SD, 1)
    u = pt.maximum(likeliest - _BELOW * step, 0) + step * np.arange(_TERMS)
    terms = u * log_z[..., None] - pt.gammaln(u + 1) - pt.gammaln(shape[..., None] + u)
    top = disconnected_grad(terms.max(axis=-1))
    return top + pt.log((step * pt.exp(terms - top[..., None])).sum(axis=-1))


def _random(
    alpha: np.ndarray, beta: np.ndarray, coupling: np.ndarray, rng: Any, size: Any
) -> np.ndarray:
    if size is None:
        size = np.broadcast_shapes(*(x.shape[:-1] for x in (alpha, beta, coupling)))
    hazards = [rng.gamma(alpha[..., 0], 1 / beta[..., 0], size)]
    for k in range(1, alpha.shape[-1]):
        tie = coupling[..., k - 1]
        counts = rng.poisson(tie * hazards[-1])
        hazards.append(rng.gamma(alpha[..., k] + counts, 1 / (beta[..., k] + tie), size))
    return np.maximum(np.stack(hazards, axis=-1), TINY)  # a tiny alpha gives zeros, with no log


def _support_point(rv: Variable, size: Any, alpha: Variable, beta: Variable, _: Any) -> Variable:
    return pt.zeros_like(rv) + alpha / beta
