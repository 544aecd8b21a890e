"""The commensurate prior as one line in a model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure._messages import naming, quoted
from pymc_lmeasure.borrowing.precisions import Rule, gamma_rule, positive_normal_rule
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.data.numbers import read_number
from pymc_lmeasure.distributions.as_law import (
    family_of,
    is_distribution,
    parameters_of,
    static_shape,
)
from pymc_lmeasure.distributions.random_variable import is_random
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.reading.model_graph import free_ancestors
from pymc_lmeasure.reading.prior_marks import TieMark

_PRECISION, _SPIKE = "_precision", "_spike"
_BOUNDED = ("log", "logodds", "interval", "simplex")  # names of transforms
_CHOICES = 'precision must be a positive number, pm.Gamma.dist(alpha, beta) or "spike_and_slab"'


class CommensuratePrior:
    """The current parameter, tied to the historical one by a precision that is learned.

    The parameter is normal around the historical one, with precision tau. Agreement between the
    studies raises tau, and conflict lowers it. tau is integrated out, so the sampler meets no
    funnel and no jump between a spike and a slab. Each element of a vector has its own tau.

    Parameters
    ----------
    name : str
        Name of the current parameter, the only free variable that is added.
    historical : TensorVariable, float or array-like
        The historical parameter: a variable of the model, whose data you add with
        :class:`PowerPrior` at ``a0=1``. Or else its estimate, with ``se``.
    precision : float, TensorVariable or "spike_and_slab"
        The prior of tau: ``pm.Gamma.dist(alpha, beta)``, a fixed value, or a mixture of two
        normals cut at 0. tau is one over a variance, so it depends on the parameter's unit.
    se : float or array-like, optional
        The standard error of an estimate.
    spike, slab : (float, float), optional
        Mean and standard deviation of tau in each part. By default (200, 0.1) and (0, 5), as in
        R's hdbayes.
    spike_weight : float, optional
        The prior probability of the spike, by default 0.1.
    dims : str or tuple of str, optional
        Dimensions of the parameter.

    Returns
    -------
    TensorVariable
        The current parameter. If tau is learned, the fit also gains ``{name}_precision``, the
        mean of tau given each draw, and ``{name}_spike``, the spike's probability given each
        draw. Their means are the posterior's; their spread is less than that of tau.

    References
    ----------
    Hobbs, Sargent and Carlin (2012). Commensurate priors for incorporating historical information
    in clinical trials using general and generalized linear models. Bayesian Analysis 7, 639-674.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     earlier = pm.Normal("earlier", 0, 10)
    ...     history = pm.Poisson.dist(3576 * pm.math.exp(earlier))
    ...     _ = lm.PowerPrior("external", history, a0=1, observed=326)
    ...     log_rate = lm.CommensuratePrior("log_rate", earlier, precision=pm.Gamma.dist(1, 0.001))
    ...     _ = pm.Poisson("events", 1136 * pm.math.exp(log_rate), observed=39)
    >>> model.free_RVs
    [earlier, log_rate]
    """

    def __new__(
        cls,
        name: str,
        historical: Any,
        *,
        precision: Any,
        se: Any = None,
        spike: tuple[float, float] | None = None,
        slab: tuple[float, float] | None = None,
        spike_weight: float | None = None,
        dims: str | tuple[str, ...] | None = None,
    ) -> Variable:
        model = pm.modelcontext(None)
        with naming(name, "CommensuratePrior"):
            for taken in (name + end for end in ("", _PRECISION, _SPIKE)):
                if model.name_for(taken) in model.named_vars:
                    raise ValueError(f"the model already has a variable {taken!r}.")
            center, errors = _read_historical(model.root, historical, se)
            _check_dims(model, dims, errors.shape)
            center = TieMark(errors)(center)
            if isinstance(precision, str) and precision == "spike_and_slab":
                rule, in_spike = _spike_and_slab(spike, slab, spike_weight)
                return _mixture(name, center, errors, rule, dims, in_spike)
            if not (spike is None and slab is None and spike_weight is None):
                raise TypeError('spike, slab and spike_weight need precision="spike_and_slab".')
            if not isinstance(precision, Variable):
                sd = np.sqrt(errors**2 + 1 / _read_fixed(precision, se))
                return pm.Normal(name, center, sd, dims=dims)
            alpha, beta = _read_gamma(model.root, precision)
            if se is not None:
                return _mixture(name, center, errors, gamma_rule(alpha, beta, errors.max()), dims)
        current = pm.StudentT(name, nu=2 * alpha, mu=center, sigma=np.sqrt(beta / alpha), dims=dims)
        mean = (alpha + 0.5) / (beta + (current - center) ** 2 / 2)
        pm.Deterministic(name + _PRECISION, mean, dims=dims)
        return current


def _mixture(
    name: str,
    center: Variable,
    errors: np.ndarray,
    rule: Rule,
    dims: Any,
    in_spike: np.ndarray | None = None,
) -> Variable:
    precisions, weights = rule
    sd = np.sqrt(errors[..., None] ** 2 + 1 / precisions)
    current = pm.Mixture(name, weights, pm.Normal.dist(center[..., None], sd), dims=dims)
    logs = np.log(weights / sd) - ((current - center)[..., None] / sd) ** 2 / 2
    shares = pt.exp(logs - logs.max(axis=-1, keepdims=True))  # a softmax would need compiling
    for ending, values in (_PRECISION, precisions), (_SPIKE, in_spike):
        if values is not None:
            mean = (shares * values).sum(axis=-1) / shares.sum(axis=-1)
            pm.Deterministic(name + ending, mean, dims=dims)
    return current


def _read_historical(model: pm.Model, historical: Any, se: Any) -> tuple[Variable, np.ndarray]:
    """The center of the prior, and standard errors of its shape, which are 0 for a variable."""
    if is_random(historical):
        if se is not None:
            raise TypeError("se is for an estimate. A variable has its own uncertainty.")
        if not free_ancestors(model, [historical]):
            raise ValueError("historical must be a free variable of this model, or built on one.")
        if getattr(model.rvs_to_transforms.get(historical), "name", None) in _BOUNDED:
            raise ValueError(
                f"{historical.name!r} is bounded, but a normal around it is not. Tie the "
                "parameters on a log or logit scale, as in pm.math.log(rate)."
            )
        shape = static_shape(historical)
        return pt.specify_shape(as_float(historical), shape), np.zeros(shape)
    if se is None:
        raise TypeError(
            "historical is a fixed estimate, so give its standard error as se=. Or pass a "
            "variable of the model."
        )
    if is_random(se):
        raise TypeError("se must be numbers. For an unknown one, model the historical data.")
    _refuse_data(historical, se)
    check_aligned(historical=historical, se=se)
    center, errors = (
        read_finite(np.ravel(x), key, "Give a number.").reshape(np.shape(x))
        for key, x in (("historical", evaluate(historical)), ("se", evaluate(se)))
    )
    if errors.ndim and errors.shape != center.shape:
        raise ValueError(
            f"historical has shape {center.shape} but se {errors.shape}. Give one standard error "
            "for each estimate."
        )
    if (errors <= 0).any():
        raise ValueError(f"se must be positive, but is {errors.tolist()}.")
    return as_float(center), np.broadcast_to(errors, center.shape)


def _refuse_data(*values: Any) -> None:
    graphs = [x for x in values if isinstance(x, Variable)]
    if names := [x.name for x in ancestors(graphs) if isinstance(x, TensorSharedVariable)]:
        raise TypeError(
            f"{quoted(names)} is read once, so pm.set_data would not change the prior. Pass "
            "numbers, and build the model again for others."
        )


def _check_dims(model: pm.Model, dims: Any, shape: tuple[int, ...]) -> None:
    names = [dims] if isinstance(dims, str) else dims
    if names is not None and all(name in model.dim_lengths for name in names):
        lengths = tuple(int(evaluate(model.dim_lengths[name])) for name in names)
        if lengths != shape:
            raise ValueError(f"dims has shape {lengths} but historical {shape}. They must agree.")


def _read_fixed(precision: Any, se: Any) -> float:
    if np.ndim(precision) or np.asarray(precision).dtype.kind not in "iuf":
        raise TypeError(f"{_CHOICES}, not {precision!r}.")
    if precision == np.inf and se is None:
        raise ValueError("an infinite precision pools the studies: use historical itself.")
    if not precision > 0:
        raise ValueError(f"{_CHOICES}, not {precision}.")
    return float(precision)


def _read_gamma(model: pm.Model, precision: Variable) -> tuple[float, float]:
    if not is_distribution(precision) or family_of(precision) != "GammaRV":
        raise TypeError(f"{_CHOICES}. For any other prior, write the pm.Normal yourself.")
    parameters = parameters_of(precision)
    if precision in model.basic_RVs or any(map(is_random, parameters)) or precision.ndim:
        raise TypeError(
            "tau is integrated out, so its prior must be pm.Gamma.dist(alpha, beta) of two numbers."
        )
    _refuse_data(*parameters)
    alpha, scale = (evaluate(x) for x in parameters)
    return read_number("alpha", alpha, 0), 1 / read_number("1 / beta", scale, 0)


def _spike_and_slab(spike: Any, slab: Any, weight: Any) -> tuple[Rule, np.ndarray]:
    weight = read_number("spike_weight", 0.1 if weight is None else weight, 0, 1)
    high, in_high = _part("spike", (200, 0.1) if spike is None else spike)
    low, in_low = _part("slab", (0, 5) if slab is None else slab)
    if in_high @ high <= in_low @ low:
        raise ValueError("spike and slab are priors of a precision, so the spike must be higher.")
    rule = np.append(high, low), np.append(weight * in_high, (1 - weight) * in_low)
    return rule, np.append(np.ones_like(high), np.zeros_like(low))


def _part(name: str, pair: Any) -> Rule:
    if np.shape(pair) != (2,):
        raise TypeError(f"{name} must be the mean and the sd of the precision, not {pair!r}.")
    if (mean := read_number(f"the mean of {name}", pair[0])) < 0:
        raise ValueError(f"the mean of {name} must be 0 or more, not {mean}.")
    return positive_normal_rule(mean, read_number(f"the sd of {name}", pair[1], 0))
