"""Move a fit to another a0 by reweighting its draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import warn
from pymc_lmeasure.borrowing.record import PowerRecord, check_a0, read_studies
from pymc_lmeasure.criteria.exact import pareto_limit
from pymc_lmeasure.moments.compiled.pareto import smooth_log_weights
from pymc_lmeasure.reading.posterior import posterior_group

_LEAST_ESS = 100  # a mean is then good to a tenth of its posterior sd
_MIXTURE_SIZE = 256  # quantiles of a sampled a0 that stand for all its draws


@dataclass(frozen=True, eq=False, repr=False)
class PowerWeights:
    """The result of :func:`power_weights`.

    Attributes
    ----------
    weights : xarray.DataArray
        By chain and draw; they sum to 1.
    pareto_k : float
        Above 0.7 the weights cannot be trusted.
    ess : float
        Effective number of draws, as if the draws were independent.

    Examples
    --------
    >>> lm.power_weights(lm.example_fit("borrowing")[1], 0.6)
    PowerWeights(ess=..., pareto_k=...)
    """

    weights: xr.DataArray
    pareto_k: float
    ess: float

    def __repr__(self) -> str:
        return (
            f"PowerWeights(ess={self.ess:.0f} of {self.weights.size}, pareto_k={self.pareto_k:.2f})"
        )


def power_weights(idata: Fit, a0: float | Mapping[str, float]) -> PowerWeights:
    """Pareto-smoothed weights that turn a fit into the posterior at another, fixed ``a0``.

    It needs no model, and the fit's own ``a0`` may be fixed or random. Far from that, the
    weights fail and warn; :func:`power_curve` refits there.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of a model with a :class:`PowerPrior`.
    a0 : float or dict
        The new weight of every study, or weights by name; other studies keep their fixed one.

    Returns
    -------
    PowerWeights

    Examples
    --------
    >>> model, idata = lm.example_fit("borrowing")
    >>> weights = lm.power_weights(idata, 0.6).weights
    >>> mean = (weights * idata["posterior"]["hormones"]).sum()
    """
    studies = read_studies(idata)
    [log_weights], [pareto_k], [ess] = reweigh(studies, weights_for(studies, a0)[None])
    if pareto_k > pareto_limit(len(log_weights)) or ess < _LEAST_ESS:
        warn(
            f"the weights for a0={a0} cannot be trusted (Pareto k {pareto_k:.2f}, {ess:.0f} "
            "effective draws). Use lm.power_curve, which refits there, or sample at that a0."
        )
    coords = {dim: posterior_group(idata)[dim] for dim in ("chain", "draw")}
    values = np.exp(log_weights).reshape(len(coords["chain"]), -1)
    values.flags.writeable = False
    return PowerWeights(
        xr.DataArray(values, coords, list(coords), "weights"), float(pareto_k), float(ess)
    )


def weights_for(studies: Mapping[str, PowerRecord], a0: Any) -> np.ndarray:
    """One weight per study."""
    named = a0 if isinstance(a0, Mapping) else dict.fromkeys(studies, a0)
    if not set(named) <= set(studies):
        raise ValueError(f"the studies are {list(studies)}, not {list(named)}.")
    for name, study in studies.items():
        if name not in named and not study.is_fixed:
            raise ValueError(f"the a0 of {name!r} is random in the fit, so give it a value too.")
    values = check_a0([named.get(name, study.a0[0]) for name, study in studies.items()])
    if values.ndim != 1:
        raise ValueError("a0 must be one number for each study. lm.power_curve takes several.")
    return values


def reweigh(studies: Mapping[str, PowerRecord], targets: np.ndarray) -> tuple[np.ndarray, ...]:
    """For (target, study) weights: log weights by draw, Pareto k and effective sample size."""
    fitted = np.column_stack([study.a0 for study in studies.values()])
    logs = np.column_stack([study.log_likelihood for study in studies.values()])
    logs = np.where(np.isfinite(logs), logs, -1e100)
    logs = logs - logs.max(axis=0)
    if np.ptp(fitted, axis=0).any():
        ratios = targets @ logs.T - _log_mixture(fitted, logs)
    else:
        ratios = (targets - fitted[0]) @ logs.T
    smoothed, pareto_k = smooth_log_weights(ratios)
    return smoothed, pareto_k, 1 / np.exp(2 * smoothed).sum(axis=1)


def _log_mixture(fitted: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Under a random a0 the draws come from a mixture of fixed-a0 posteriors.

    This is its log density, relative to that with no history. The components' constants are
    those that make it self-consistent, which is a matrix scaling problem.
    """
    order = np.argsort(fitted.sum(axis=1))
    groups = np.array_split(order, min(len(order), _MIXTURE_SIZE if fitted.shape[1] == 1 else 1000))
    exponents = fitted[[group[len(group) // 2] for group in groups]] @ logs.T
    shares = np.array([len(group) for group in groups])
    exponents -= logsumexp(exponents, axis=1, keepdims=True)
    top = exponents.max(axis=0)
    kernel, scale = np.exp(np.maximum(exponents - top, -600)), shares.astype(float)
    for _ in range(2000):
        previous, scale = scale, shares / (kernel @ (1 / (scale @ kernel)))
        if np.ptp(np.log(scale / previous)) < 1e-6:
            break
    return top + np.log(scale @ kernel)
