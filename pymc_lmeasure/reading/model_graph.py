"""A model's graph with its random variables cut out, so that draws can be fed in."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors, toposort

from pymc_lmeasure._graph import evaluate, for_many_draws, substitute
from pymc_lmeasure.distributions.as_law import family_of, lean_logp, static_shape

# Endings of the names under which a power prior records itself in the model and the fit.
POWER_A0, POWER_LOGLIK, POWER_NORM = "_power_a0", "_power_loglik", "_power_normalizer"
POWER_SETTINGS = "_power_settings"  # the format version, the kind, and the number of rows


class ModelGraph:
    """Builds copies of a model's expressions in which draws are inputs and data are constants.

    ``stand_ins`` names Deterministics that become inputs too, for fits that store those in
    place of the variables behind them. The user's model is only read.
    """

    def __init__(self, model: pm.Model, stand_ins: Collection[str] = ()) -> None:
        self.model = model
        self.inputs: dict[str, Variable] = {}
        self._replacements: dict[Variable, Variable] = {}
        # Not a set: the order of the inputs decides which random numbers each variable gets.
        cut = dict.fromkeys([*model.free_RVs, *(model[name] for name in stand_ins)])
        observed = set(model.observed_RVs)
        for node in toposort([*model.basic_RVs, *cut]):
            for variable in node.outputs:
                if variable in cut:
                    shape = static_shape(self.distribution_of(variable))
                    holder = _input(variable, shape)
                    self.inputs[variable.name] = self._replacements[variable] = holder
                elif variable in observed:
                    data = evaluate(model.rvs_to_values[variable])
                    self._replacements[variable] = pt.constant(data.astype(variable.dtype))

    def detach(self, variables: Sequence[Variable]) -> list[Variable]:
        """Copies that depend on ``inputs`` and on nothing else of the model."""
        for leaf in ancestors(variables, blockers=list(self._replacements)):
            is_data = isinstance(leaf, SharedVariable) and type(leaf.type) is pt.TensorType
            if is_data and leaf not in self._replacements:
                self._replacements[leaf] = pt.constant(leaf.get_value())
        return for_many_draws(substitute(variables, self._replacements))

    def replacing(self, replacements: Mapping[Variable, Variable]) -> ModelGraph:
        """A graph on the same inputs, in which some of the model's data or expressions differ."""
        changed = copy(self)
        changed._replacements = self._replacements | dict(replacements)
        return changed

    def distribution_of(self, rv: Variable) -> Variable:
        """A copy of a variable that keeps its own node and has its parents detached."""
        parents = rv.owner.inputs
        return substitute([rv], dict(zip(parents, self.detach(parents))))[0]

    def resized(self, rv: Variable, size: tuple[int, ...], expand: bool = False) -> Variable:
        """Resizing a ``CustomDist`` can put its original parameters back, so detach it again."""
        return self.distribution_of(change_dist_size(rv, size, expand=expand))

    def log_density(self, rv: Variable, value: Variable) -> Variable:
        """logp of a model variable at a value, given the inputs."""
        return self.detach([lean_logp(self.distribution_of(rv), value)])[0]

    def observed_log_density(self, rv: Variable) -> Variable:
        return self.log_density(rv, self.data_of(rv))

    def data_of(self, rv: Variable) -> Variable:
        return self._replacements[rv]

    @cached_property
    def value_inputs(self) -> dict[Variable, Variable]:
        """For each of the model's value variables, an input of known shape to stand for it."""
        inputs = {}
        for rv in self.model.free_RVs:
            value = self.model.rvs_to_values[rv]
            shape = static_shape(self.unconstrained(rv))
            inputs[value] = _input(value, shape)
        return inputs

    def unconstrained(self, rv: Variable) -> Variable:
        """The value that a sampler sees, in terms of ``inputs``."""
        transform, holder = self.model.rvs_to_transforms.get(rv), self.inputs[rv.name]
        free = holder if transform is None else transform.forward(holder, *rv.owner.inputs)
        return self.detach([free])[0]

    def with_values(self, expressions: Sequence[Variable]) -> list[Variable]:
        """Copies of expressions of the value variables, such as logp, on ``value_inputs``."""
        return self.detach(substitute(expressions, self.value_inputs))

    def used_by(self, outputs: Iterable[Variable]) -> list[str]:
        """Names of the inputs that detached outputs depend on."""
        reached = set(ancestors(list(outputs)))
        return [name for name, holder in self.inputs.items() if holder in reached]


def _input(like: Variable, shape: tuple[int, ...]) -> Variable:
    """``pt.tensor`` would try the name as a dtype."""
    return pt.TensorType(like.dtype, shape)(like.name)


def free_ancestors(model: pm.Model, variables: Iterable[Variable]) -> list[Variable]:
    """The free variables behind some of a model's expressions, hyperparameters included."""
    reached = set(ancestors(list(variables), blockers=model.observed_RVs))
    return [rv for rv in model.free_RVs if rv in reached]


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


def power_prior_names(names: Iterable[object]) -> list[str]:
    """The power priors that left their record among a model's or a posterior's variables."""
    return [str(n).removesuffix(POWER_LOGLIK) for n in names if str(n).endswith(POWER_LOGLIK)]


def unknown_potentials(model: pm.Model, declared: Collection[str]) -> list[Variable]:
    """Potentials that are neither ours nor declared to be part of the prior."""
    names = [potential.name for potential in model.potentials]
    for name in set(declared) - set(names):
        raise ValueError(f"prior_potentials names {name!r}, but the Potentials are {names}.")
    ours = {name + end for name in power_prior_names(model.named_vars) for end in ("", POWER_NORM)}
    return [p for p in model.potentials if p.name not in ours and p.name not in declared]
