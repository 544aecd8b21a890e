"""The terms of a power prior: a weighted history, and the constant that normalizes it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from pymc_lmeasure._compat import extend_constant_data
from pymc_lmeasure._graph import DataCheck, Mark, Program, evaluate, substitute
from pymc_lmeasure.distributions.as_law import is_distribution, static_shape
from pymc_lmeasure.distributions.random_variable import is_random
from pymc_lmeasure.distributions.time_to_event import TimeToEventRV
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.rows import read_rows
from pymc_lmeasure.terms.term import Term, behind, kind_of

# Endings of the names under which a power prior records itself in the model and the fit.
POWER_A0, POWER_LOGLIK, POWER_NORM = "_power_a0", "_power_loglik", "_power_normalizer"
POWER_SETTINGS = "_power_settings"  # the format version, the kind, and the number of rows
RECORD_VERSION = 1
FIXED, NORMALIZED, JOINT = 0, 1, 2
REBUILD = "The normalized power prior's C(a0) no longer fits: build the model again, or fix a0."


class HistoryMark(Mark):
    """On a0 times the log-likelihood, with a0, that total, its terms and their weights.

    Where there are rows, their value follows, and then what their distribution is made from. The
    distribution itself is kept here as a template, since PyMC would draw it if it were an input.
    """

    def __init__(
        self,
        kind: int,
        rows_in_term: Any,
        rv: Variable | None,
        sources: Sequence[Variable],
        propensity: Any,
    ) -> None:
        self.kind, self.rows_in_term = kind, rows_in_term
        self.propensity = propensity  # the model of the weights, and each row's place in it
        self.holders = [x.type() for x in sources]
        self.template = (
            None if rv is None else substitute([rv], dict(zip(sources, self.holders)))[0]
        )

    def rows(self, node: Apply) -> tuple[Variable, Variable] | None:
        if self.template is None:
            return None
        value, *sources = node.inputs[5:]
        return substitute([self.template], dict(zip(self.holders, sources)))[0], value

    def settings(self, node: Apply) -> np.ndarray:
        """The number of rows is NaN for a log-likelihood that came summed."""
        _, a0, _, terms, weights = node.inputs[:5]
        rows = np.nan
        if terms.ndim:
            rows = np.broadcast_to(evaluate(weights) * self.rows_in_term, static_shape(terms)).sum()
        return np.array([RECORD_VERSION, self.kind if is_random(a0) else FIXED, rows], dtype=float)


def sources_of(rv: Variable, known: Collection[Variable]) -> list[Variable]:
    """The largest expressions under a distribution that hold no unnamed distribution."""
    inner, found = set[Variable](), []
    for node in toposort([rv], blockers=known):
        if is_distribution(node.outputs[0]) or not inner.isdisjoint(node.inputs):
            found += [x for x in node.inputs if x not in inner and isinstance(x, pt.TensorVariable)]
            inner.update(node.outputs)
    return [x for x in dict.fromkeys(found) if not isinstance(x, Constant)]


@extend_constant_data
def power_settings(model: pm.Model) -> dict[str, np.ndarray]:
    """As they are now, since pm.set_data can change the rows and their weights."""
    found = marked(model, HistoryMark)
    return {x.name + POWER_SETTINGS: x.owner.op.settings(x.owner) for x in found}


def marked(model: pm.Model, kind: type[Mark]) -> list[Variable]:
    return [x for x in model.potentials if x.owner and isinstance(x.owner.op, kind)]


@dataclass(frozen=True, eq=False)
class History(Term):
    """An earlier study's likelihood, with any weights by row, raised to a0."""

    is_pooled: bool = False  # at an a0 of 1, whatever the model says
    is_bare = False

    @property
    def a0(self) -> Variable:
        return as_float(1) if self.is_pooled else self.variable.owner.inputs[1]

    @property
    def total(self) -> Variable:
        """The model's own log-likelihood."""
        return self.variable.owner.inputs[2]

    @property
    def settings(self) -> np.ndarray:
        return self.variable.owner.op.settings(self.variable.owner)

    @property
    def parents(self) -> list[Variable]:
        return [self.a0, self.total]

    @property
    def pooled(self) -> History:
        return replace(self, is_pooled=True)

    @property
    def is_idle(self) -> bool:
        [a0] = self.graph.detach([self.a0])
        return not self.graph.used_by([a0]) and not evaluate(a0)

    @cached_property
    def log_likelihood(self) -> Variable:
        """Detached, and by the compiled pass if there is one."""
        if self.is_timed and self.endpoint.has_pass:
            return self.endpoint.observed_log_likelihood(summed=True)
        return self.graph.detach([self.total])[0]

    @cached_property
    def log_density(self) -> Variable:
        return self.weighted(self.log_likelihood)

    def weighted(self, log_likelihood: Variable) -> Variable:
        return powered(self.graph.detach([self.a0])[0], log_likelihood)

    @property
    def is_timed(self) -> bool:
        template = self.variable.owner.op.template
        return template is not None and isinstance(template.owner.op, TimeToEventRV)

    @cached_property
    def endpoint(self) -> Endpoint:
        node = self.variable.owner
        terms, [weights] = node.inputs[3], self.graph.detach([node.inputs[4]])
        if (rows := node.op.rows(node)) is None:
            found = rows_behind(getattr(terms.owner, "op", None), terms, self)
        else:
            found = read_rows(self.graph, self.name, rows[0], self.graph.detach([rows[1]])[0])
        return replace(found, weights=evaluate(weights) if weights.ndim else None)


@singledispatch
def rows_behind(op: object, terms: Variable, history: History) -> Endpoint:
    """Of a history that came as a log-likelihood, by the operation that makes its terms."""
    raise ValueError(
        "it has no rows, since lm.PowerPrior was not given its dist. A joint model's "
        "log_likelihood serves too, if it is passed just as it was made."
    )


def powered(a0: Variable, log_likelihood: Variable) -> Variable:
    """No weight leaves nothing, even of a likelihood of 0."""
    return pt.where(a0 > 0, a0 * log_likelihood, 0.0)


def at_any_weights(histories: Sequence[History]) -> tuple[Variable, Variable]:
    """An input for the studies' a0, and the sum of their log-likelihoods under it."""
    a0 = pt.tensor("weights", dtype="float64", shape=(len(histories),))
    return a0, pt.add(*(powered(a0[i], x.log_likelihood) for i, x in enumerate(histories)), 0.0)


class NormalizerMark(Mark):
    """On -log C(a0), with each named variable that C was integrated over or through."""

    def __init__(self, names: list[str], probe: Probe, covers: set[str], mass: Any) -> None:
        """``mass`` is the log integral of the initial prior, with the error of log C."""
        self.names, self.probe, self.covers, self.mass = names, probe, covers, mass

    def compiled(self, value: Variable, *variables: Variable) -> Variable:
        """pm.do and pm.observe put data in a variable's place, and PyMC would sample on."""
        for name, x in zip(self.names, variables):
            if not is_random(x) and (x.name == name or isinstance(x, Constant)):
                return DataCheck(f"{name!r} was fixed. {REBUILD}")(value, np.False_)
        return value


class Probe(NamedTuple):
    """The histories' log-likelihoods at one point, which show any change to their graphs."""

    point: dict[str, np.ndarray]
    values: dict[str, float]

    @classmethod
    def at(cls, point: dict[str, np.ndarray], histories: Sequence[History]) -> Probe:
        graph = ModelGraph(histories[0].graph.model)  # theirs may have other inputs
        inputs, totals = [graph.inputs[x] for x in point], [x.total for x in histories]
        values = Program(inputs, graph.detach(totals))(*point.values())
        return cls(point, {x.name: float(value) for x, value in zip(histories, values)})


class Normalizer(Term):
    """1 / C(a0), for all the studies up to its own, with that of the earlier ones undone."""

    is_bare = False

    def check(self, histories: Sequence[History], initial: Sequence[Term]) -> None:
        mark = self.variable.owner.op
        self.graph.detach([self.variable])  # it refuses data that were set anew
        own = [x.pooled for x in histories if x.name in mark.probe.values]
        covered = [x for x in initial if x.name in mark.covers]
        if {x.name for x in behind(self.graph.model, [*own, *covered])} == set(mark.probe.point):
            then, now = mark.probe.values, Probe.at(mark.probe.point, own).values
            if np.allclose([now.get(x, np.nan) for x in then], [*then.values()], equal_nan=True):
                return
        raise ValueError(f"its history or its priors were changed. {REBUILD}")


kind_of.register(HistoryMark, lambda _: History)
kind_of.register(NormalizerMark, lambda _: Normalizer)
