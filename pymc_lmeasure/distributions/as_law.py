"""Read a PyMC random variable as a law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_lmeasure._graph import evaluate, scalar_name, substitute
from pymc_lmeasure.distributions.graph_law import GraphLaw, graph_functions
from pymc_lmeasure.laws.backend import Array, as_float
from pymc_lmeasure.laws.categories import Categories
from pymc_lmeasure.laws.combinations import Atom, Mixture, Truncated
from pymc_lmeasure.laws.families import Exponential, Gamma, LocationScale
from pymc_lmeasure.laws.law import WHOLE, Law

_FAMILIES: dict[str, Callable[..., Law]] = {
    "NormalRV": lambda mu, sigma: LocationScale(mu, sigma, "normal", False),
    "LogisticRV": lambda mu, s: LocationScale(mu, s, "logistic", False),
    "LogNormalRV": lambda mu, sigma: LocationScale(mu, sigma, "normal", True),
    "WeibullBetaRV": lambda shape, scale: LocationScale(pt.log(scale), 1 / shape, "extreme", True),
    "ExponentialRV": lambda scale: Exponential(1 / scale, as_float(0)),
    "GammaRV": lambda shape, scale: Gamma(shape, 1 / scale),
    "TruncatedNormalRV": lambda mu, sigma, lower, upper: Truncated(
        LocationScale(mu, sigma, "normal", False), lower, upper
    ),
}

# Mean and variance, in terms of the parameters as PyTensor stores them.
_MOMENTS: dict[str, Callable[..., tuple[Array, Array]]] = {
    "BernoulliRV": lambda p: (p, p * (1 - p)),
    "BinomialRV": lambda n, p: (n * p, n * p * (1 - p)),
    "PoissonRV": lambda mu: (mu, mu),
    "NegBinomialRV": lambda n, p: (n * (1 - p) / p, n * (1 - p) / p**2),
    "GeometricRV": lambda p: (1 / p, (1 - p) / p**2),
    "BetaRV": lambda a, b: (a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)),
    "LaplaceRV": lambda mu, b: (mu, 2 * b**2),
    "GumbelRV": lambda mu, beta: (mu + np.euler_gamma * beta, (np.pi * beta) ** 2 / 6),
    "UniformRV": lambda low, high: ((low + high) / 2, (high - low) ** 2 / 12),
    "StudentTRV": lambda nu, mu, sigma: (mu, pt.where(nu > 2, sigma**2 * nu / (nu - 2), np.inf)),
    "CauchyRV": lambda alpha, beta: (alpha, beta * np.inf),
}


def is_distribution(candidate: Any) -> bool:
    node = getattr(candidate, "owner", None)
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def family_of(rv: Variable) -> str:
    return type(rv.owner.op).__name__


def parameters_of(rv: Variable) -> list[Variable]:
    return [as_float(value) for value in rv.owner.op.dist_params(rv.owner)]


def unwrap(rv: Variable) -> Variable:
    """Look inside a ``CustomDist(dist=...)`` whose logp PyMC derives from its graph."""
    node = rv.owner
    if not (isinstance(node.op, CustomSymbolicDistRV) and node.op.inline_logprob):
        return rv
    outer = dict(zip(node.op.inner_inputs, node.inputs))
    [inner] = substitute([node.op.inner_outputs[rv.index]], outer)
    return unwrap(inner) if is_distribution(inner) else rv


def split_censoring(rv: Variable) -> tuple[Variable, list[tuple[Variable, Variable]]]:
    """The uncensored variable, and the (lower, upper) bounds that censor it.

    A mixture of censored components gives one pair for each of them.
    """
    rv = unwrap(rv)
    if isinstance(rv.owner.op, CensoredRV):
        base, lower, upper = rv.owner.inputs
        base, inner_bounds = split_censoring(base)
        if inner_bounds:
            raise ValueError("it is censored twice. Give one pm.Censored both lower= and upper=.")
        return base, [(lower, upper)]
    if family_of(rv) == "MixtureRV":
        weights, *components = rv.owner.op.dist_params(rv.owner)
        bases, bounds = zip(*map(split_censoring, components))
        if len(components) > 1 and all(bounds):
            return rv.owner.op.rv_op(weights, *bases), [pair for pairs in bounds for pair in pairs]
    return rv, []


def law_of(rv: Variable) -> Law:
    """The law of a univariate, uncensored variable."""
    if not is_distribution(rv):
        raise TypeError(
            f"dist must come from .dist(), as in pm.Weibull.dist(shape, scale), not {rv!r}."
        )
    rv = unwrap(rv)
    op, family = rv.owner.op, family_of(rv)
    if hasattr(op, "law"):
        return op.law(rv.owner)
    if family == "CategoricalRV":
        return categories_of(rv)
    if op.ndim_supp > 0:
        raise ValueError(f"{op._print_name[0]} is multivariate; a univariate one is needed here.")
    if isinstance(op, CensoredRV):
        raise ValueError(
            "pm.Censored sits inside another distribution. Pass the uncensored distribution, and "
            "put the censoring outermost, with pm.Censored or time= and event=."
        )
    if family in _FAMILIES:
        return _FAMILIES[family](*parameters_of(rv))
    if family == "DiracDeltaRV":
        return Atom(parameters_of(rv)[0], "int" in rv.dtype)
    if family in ("MixtureRV", "_HurdleRV"):
        return _mixture(*op.dist_params(rv.owner), hurdle=family == "_HurdleRV")
    if isinstance(op, TruncatedRV):
        *inputs, lower, upper = rv.owner.inputs
        base = law_of(op.base_rv_op.make_node(*inputs).default_output())
        if isinstance(base, Categories):
            raise ValueError("pm.Truncated of categories cannot be scored. Set their p to 0.")
        return Truncated(base, as_float(lower) - int(base.discrete), as_float(upper))
    moments = _MOMENTS[family](*parameters_of(rv)) if family in _MOMENTS else ()
    bounds, starts_at_zero = _bounds(rv)
    return GraphLaw(
        graph_functions(rv),
        tuple(map(as_float, bounds)),
        tuple(moments),
        op._print_name[0],
        "int" in rv.dtype,
        starts_at_zero,
        as_float(0),
    )


def categories_of(rv: Variable) -> Any:
    """The law of a categorical, multinomial or paired ordinal variable, or None."""
    if hasattr(rv.owner.op, "categories"):
        return rv.owner.op.categories(rv.owner)
    if family_of(rv) not in ("CategoricalRV", "MultinomialRV"):
        return None
    probabilities = parameters_of(rv)[-1]
    return Categories(probabilities, static_shape(probabilities)[-1], rv.owner.op.ndim_supp > 0)


def lean_logp(rv: Variable, value: Variable) -> Variable:
    """PyMC's logp, in a form that is quicker over many draws for binary and categorical data."""
    if family_of(rv) == "CategoricalRV":
        [p] = parameters_of(rv)
        chosen = (p * pt.eq(value[..., None], pt.arange(p.shape[-1]))).sum(axis=-1)
        return check_parameters(pt.log(chosen), p >= 0)
    if family_of(rv) == "BernoulliRV":
        p = rv.owner.op.dist_params(rv.owner)[0]
        if scalar_name(p) == "Sigmoid":
            sign = pt.where(pt.eq(value, 0) | pt.eq(value, 1), 1.0 - 2.0 * value, np.nan)
            return -pt.softplus(as_float(sign) * p.owner.inputs[0])
    return pm.logp(rv, value, warn_rvs=False)


def static_shape(variable: Variable) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    if any(hasattr(x.type, "dims") for x in ancestors([variable])):  # pymc.dims cannot run as it is
        variable = rewrite_graph(variable, include=("lower_xtensor",), clone=True)
    lengths = constant_fold(tuple(variable.shape), raise_not_constant=False)
    return tuple(int(evaluate(length)) for length in lengths)


def _mixture(weights: Variable, *components: Variable, hurdle: bool) -> Law:
    laws = [law_of(component) for component in components]
    if len(laws) == 1:  # one distribution whose last axis runs over the components
        laws = [_component(laws[0], index) for index in range(static_shape(weights)[-1])]
    tables = [law for law in laws if isinstance(law, Categories)]
    if not tables:
        return Mixture(as_float(weights), tuple(laws), hurdle)
    if len(tables) < len(laws) or len({law.size for law in tables}) > 1:
        raise ValueError("a mixture of categories needs the same categories in each component.")
    mixed = sum(weights[..., i, None] * law.probabilities for i, law in enumerate(tables))
    return replace(tables[0], probabilities=mixed)


def _component(law: Law, index: int) -> Law:
    def pick(value: Variable, core: int) -> Variable:
        if core == WHOLE:
            raise ValueError("give this pm.Mixture its components as a list of distributions.")
        if value.ndim <= core:
            return value
        position = 0 if value.type.shape[-1 - core] == 1 else index
        return value[(..., position, *[slice(None)] * core)]

    return law.map(pick)


def _bounds(rv: Variable) -> tuple[tuple[Array, ...], bool | None]:
    """The support where PyMC knows it, and whether it is the positive half-line."""
    op, family = rv.owner.op, family_of(rv)
    if "Custom" in "".join(kind.__name__ for kind in type(op).__mro__):
        return (), None
    if family == "DiscreteUniformRV":
        return tuple(parameters_of(rv)), False
    if "int" in rv.dtype:
        return (int(family == "GeometricRV"), np.inf), False
    if family == "VonMisesRV":
        return (-np.pi, np.pi), False
    transform = _default_transform(op, rv)
    if isinstance(transform, LogTransform):
        return (parameters_of(rv)[2] if family == "WaldRV" else 0, np.inf), True
    if isinstance(transform, LogOddsTransform):
        return (0, 1), True
    if isinstance(transform, IntervalTransform):
        low, high = transform.args_fn(*rv.owner.inputs)
        return (-np.inf if low is None else low, np.inf if high is None else high), False
    return (-np.inf, np.inf), False
