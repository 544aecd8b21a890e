"""A model's graph with its random variables cut out, so that draws can be fed in."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_lmeasure._graph import evaluate, for_many_draws, substitute
from pymc_lmeasure.distributions.as_law import lean_logp, static_shape


class ModelGraph:
    """Builds copies of a model's expressions in which draws are inputs and data are constants.

    ``stand_ins`` names Deterministics that become inputs too, for fits that store those in
    place of the variables behind them. ``order`` lists the observed variables as a fit has them,
    since a copied model lists them otherwise. The user's model is only read.
    """

    def __init__(
        self, model: pm.Model, stand_ins: Collection[str] = (), order: Sequence[Any] = ()
    ) -> None:
        self.model, self.observed = model, list(model.observed_RVs)
        if {rv.name for rv in self.observed} <= set(order):
            self.observed.sort(key=lambda rv: order.index(rv.name))
        # Not a set: the order of the inputs decides which random numbers each variable gets.
        cut = [*model.free_RVs, *(model[name] for name in stand_ins)]
        nodes, wanted = toposort([*model.basic_RVs, *cut]), {*cut, *self.observed}
        self._cut = [x for node in nodes for x in node.outputs if x in wanted]

    @cached_property
    def inputs(self) -> dict[str, Variable]:
        return {x.name: self._replacements[x] for x in self._cut if x not in self.observed}

    @cached_property
    def _replacements(self) -> dict[Variable, Variable]:
        """Made on first use, and parents first, since a variable's shape may rest on theirs."""
        self._replacements = found = {}
        for x in self._cut:
            if x in self.observed:
                found[x] = pt.constant(evaluate(self.model.rvs_to_values[x]).astype(x.dtype))
            else:
                found[x] = _input(x, static_shape(self.distribution_of(x)))
        return found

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
        changed.inputs = self.inputs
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
