"""A model written with ``pymc.dims``, as the plain one that PyMC lowers it to for sampling."""

from __future__ import annotations

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_lmeasure._graph import evaluate, substitute
from pymc_lmeasure.distributions.as_law import is_distribution


def without_dims(model: pm.Model) -> pm.Model:
    """The model itself if it is plain already, and else a copy."""
    if not any(map(_has_dims, model.named_vars.values())):
        return model
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    originals = [*model.basic_RVs, *model.deterministics, *model.potentials, *values]
    lowered = dict(zip(originals, _lowered(originals, model.data_vars)))
    plain = pm.Model(coords={k: v for k, v in model.coords.items() if v is not None}, model=None)
    for rv in model.basic_RVs:
        own, transform = lowered[rv], model.rvs_to_transforms.get(rv)
        if not is_distribution(own):
            raise ValueError(_UNREAD.format(name=rv.name, why="reorders its dimensions"))
        default = _default_transform(own.owner.op, own) if transform is not None else None
        if _has_dims(rv) and getattr(transform, "name", None) != getattr(default, "name", None):
            raise ValueError(_UNREAD.format(name=rv.name, why="has a transform of its own"))
        observed = evaluate(lowered[model.rvs_to_values[rv]]) if rv in model.observed_RVs else None
        dims = model.named_vars_to_dims.get(rv.name, ())
        plain.register_rv(
            own,
            rv.name,
            observed=observed,
            dims=dims if dims and set(dims) <= set(plain.coords) else None,
            default_transform=default if _has_dims(rv) else transform,
        )
    for group in ("deterministics", "potentials"):
        for variable in getattr(model, group):
            own = lowered[variable]
            own = own.copy() if own.name not in (None, variable.name) else own
            own.name = variable.name
            getattr(plain, group).append(own)
            plain.add_named_variable(own)
    used = {x.name: x for x in graph_inputs(lowered.values()) if isinstance(x, SharedVariable)}
    for data in model.data_vars:
        dims = model.named_vars_to_dims.get(data.name, ())
        if data.name in used:
            plain.data_vars.append(used[data.name])
            plain.add_named_variable(
                used[data.name], dims if set(dims) <= set(plain.coords) and dims else None
            )
        elif not _has_dims(data):  # a power prior records itself in one
            plain.add_named_variable(data)
    return plain


def _has_dims(variable: Variable) -> bool:
    return hasattr(variable.type, "dims")


def _lowered(variables: list[Variable], kept: list[Variable]) -> list[Variable]:
    """``kept`` stay data, so that predictions can change them."""
    tensors, data = [x.values if _has_dims(x) else x for x in variables], {}
    for x in graph_inputs(tensors):
        if x in kept and _has_dims(x):
            copy = pytensor.shared(x.get_value(), x.name, shape=x.type.shape)
            data[x] = pytensor.xtensor.as_xtensor(copy, x.type.dims)
        elif (
            isinstance(x, SharedVariable)
            and x not in kept
            and (_has_dims(x) or isinstance(x, pt.TensorVariable))
        ):
            data[x] = x.type.constant_type(x.type, x.get_value())
    tensors = clone_replace(tensors, data)
    # A Deterministic is a view, which would stay labelled between two plain tensors.
    while view := next((x for x in toposort(tensors) if _is_labelled_view(x)), None):
        tensors = substitute(tensors, {view.outputs[0]: view.inputs[0]})
    return rewrite_graph(tensors, include=("lower_xtensor",), clone=True)


def _is_labelled_view(node: Apply) -> bool:
    return isinstance(node.op, ViewOp) and _has_dims(node.outputs[0])


_UNREAD = (
    "the variable {name!r} of pymc.dims {why}, which cannot be read. Write it with the plain "
    "distribution, and dims=."
)
