"""What kind of prior each free variable has."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.distributions.as_law import family_of, static_shape
from pymc_lmeasure.reading.model_graph import free_ancestors


def is_improper(rv: Variable) -> bool:
    """Flat, or built on an unnamed flat distribution, as a random walk's start can be."""
    parts = [rv, *(x for x in rv.owner.inputs if x.owner is not None and x.name is None)]
    return any(family_of(x) in ("FlatRV", "HalfFlatRV") for x in parts)


def reshaped(model: pm.Model, variables: Iterable[Variable]) -> list[Variable]:
    """Variables whose transform, such as ``ordered``, cuts their prior down."""
    return [
        rv
        for rv in variables
        if (transform := model.rvs_to_transforms.get(rv)) is not None
        and not _is_default(transform, rv)
    ]


def _is_default(transform: Any, rv: Variable) -> bool:
    default = _default_transform(rv.owner.op, rv)
    if type(transform) is not type(default) or not isinstance(default, IntervalTransform):
        return type(transform) is type(default)
    pairs = zip(*(x.args_fn(*rv.owner.inputs) for x in (transform, default)))
    return all(_same_bound(a, b) for a, b in pairs)


def _same_bound(a: Any, b: Any) -> bool:
    if a is None or b is None:
        return a is b
    return equal_computations([pt.as_tensor(a)], [pt.as_tensor(b)])


def imputed_censored(model: pm.Model) -> list[Variable]:
    """Censored values written as free variables: cut at a bound, and used by nothing else."""
    users = [x for term in (*model.basic_RVs, *model.potentials) for x in term.owner.inputs]
    used = set(ancestors(users))
    return [
        rv
        for rv in reshaped(model, model.free_RVs)
        if rv not in used and free_ancestors(model, rv.owner.inputs)
    ]


def improper(variables: Iterable[Variable]) -> list[str]:
    return [rv.name for rv in variables if is_improper(rv)]


def is_custom(rv: Variable) -> bool:
    """Whether the user wrote its log density."""
    return any("Custom" in kind.__name__ for kind in type(rv.owner.op).__mro__)


def by_density_only(variables: Iterable[Variable]) -> list[Variable]:
    """Priors whose random draws, if they have any, need not follow the density that is sampled."""
    return [
        rv
        for rv in variables
        if (is_custom(rv) and not getattr(rv.owner.op, "inline_logprob", False))
        or family_of(rv) in ("ICARRV", "CARRV")
    ]


def prior_centres(rv: Variable) -> list[Variable]:
    """The peaks of a prior that can give way to data in conflict, and so make several modes."""
    family = family_of(rv)
    if family in ("StudentTRV", "CauchyRV"):
        return [support_point(rv)]
    if family != "MixtureRV":
        return []
    weights, *parts = rv.owner.inputs[1:]
    centres = [support_point(part) for part in parts]
    if len(parts) == 1:  # its last batch axis runs over the components
        core = [slice(None)] * rv.owner.op.ndim_supp
        return [centres[0][..., i, *core] for i in range(static_shape(weights)[-1])]
    return centres


def advice_on_effects(model: pm.Model, otherwise: str) -> str:
    """To integrate them out, if some vector has a prior that is learned."""
    free = set(model.free_RVs)
    names = [x.name for x in model.free_RVs if x.ndim and free & set(ancestors(x.owner.inputs))]
    return f"Integrate the random effects {quoted(names)} out." if names else otherwise
