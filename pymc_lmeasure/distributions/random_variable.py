"""A law as a PyMC random variable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import _change_dist_size, rv_size_is_none
from pymc.distributions.transforms import _default_transform, log
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pymc.util import check_dist_not_registered
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.random.utils import normalize_size_param

from pymc_lmeasure._graph import evaluate, substitute
from pymc_lmeasure._messages import some_rows
from pymc_lmeasure.distributions.as_law import is_distribution, law_of, static_shape
from pymc_lmeasure.laws.backend import Array, as_float, random_node
from pymc_lmeasure.laws.frailty import Clustered
from pymc_lmeasure.laws.law import WHOLE, Law
from pymc_lmeasure.laws.likelihood import before_support, cumhaz_from_start


class LawRV(SymbolicRandomVariable):
    """Its inputs are the law's parameters, flattened, so nested distributions add no nodes."""

    skeleton: Law
    details: Any

    @classmethod
    def build(
        cls,
        label: str,
        law: Law,
        data: tuple[Variable, ...] = (),
        details: Any = None,
        size: Any = None,
        rng: Any = None,
    ) -> Variable:
        size, rng = normalize_size_param(size), normalize_rng_param(rng)
        inputs = [*law.parameters, *data]
        holders, size_holder = [x.type() for x in inputs], size.type()
        inner_law = law.with_parameters(holders)
        shape = batch_shape(inner_law) if rv_size_is_none(size) else size_holder
        rng_holder = rng.type()
        inner_data = holders[len(law.parameters) :]
        next_rng, draws = cls.draw(inner_law, inner_data, details, shape, rng_holder)
        if not rv_size_is_none(size):
            draws = pt.specify_shape(draws, pt.basic.infer_static_shape(size)[1])
        cores = [
            x.ndim if core == WHOLE else max(core, 0) for x, core in law.parameters_with_cores()
        ]
        axes = [
            f"({','.join(f'a{i}_{k}' for k in range(core))})"
            for i, core in enumerate([*cores, *[0] * len(data)])
        ]
        op = cls(
            inputs=[rng_holder, size_holder, *holders],
            outputs=[next_rng, draws],
            extended_signature=f"[rng],[size],{','.join(axes)}->[rng],()",
        )
        op.skeleton, op.details = law.skeleton(), details
        op._print_name = (label, f"\\operatorname{{{label}}}")
        return op(rng, size, *inputs)

    @classmethod
    def draw(
        cls, law: Law, data: list[Variable], details: Any, shape: Any, rng: Any
    ) -> tuple[Any, Variable]:
        return draw_times(law, None, shape, rng)

    def law(self, node: Apply) -> Law:
        return self.skeleton.with_parameters(node.inputs[2:])

    def data(self, inputs: Any) -> list[Variable]:
        return list(inputs[2 + len(self.skeleton.parameters) :])

    def rebuild_rv(self, *inputs: Variable, size: Any = None, rng: Any = None) -> Variable:
        law = self.skeleton.with_parameters(inputs)
        data = inputs[len(law.parameters) :]
        return self.build(self._print_name[0], law, data, self.details, size, rng)

    def update(self, node: Apply) -> dict[Variable, Variable]:
        return {node.inputs[0]: node.outputs[0]}


def batch_shape(law: Law) -> tuple[Variable, ...]:
    by_row = [x[(..., *[0] * core)] for x, core in law.parameters_with_cores() if core >= 0]
    if hasattr(law, "codes"):
        by_row.append(pt.as_tensor_variable(law.codes))
    return tuple(pt.broadcast_shape(*by_row))


def draw_times(
    law: Law, entry: Array, shape: Any, rng: Any, within: tuple[Array, Array] | None = None
) -> tuple[Any, Variable]:
    """Invert the cumulative hazard at a unit exponential, counted from the time of entry.

    ``within`` confines each time to an interval that starts no earlier than its entry.
    """
    rng, level = random_node(pt.random.exponential, 1.0, size=shape, rng=rng)
    if isinstance(law, Clustered):
        rng, frailties = law.frailty.draw_frailties(entry, rng)
        law = law.at_frailty(frailties)
    since = entry if within is None else within[0]
    start = 0.0 if since is None else cumhaz_from_start(law, since)
    if within is not None:
        closed = within[1] < np.inf
        span = law.cumhaz(pt.where(closed, within[1], 1.0)) - start
        level = pt.where(closed, -pt.log1p(pt.exp(-level) * pt.expm1(-span)), level)
    return rng, law.inverse(start + level).astype(pytensor.config.floatX)


def checked(law: Law, value: Variable) -> Variable:
    conditions = law.conditions()
    message = "valid parameters of the survival distribution"
    return check_parameters(value, *conditions, msg=message) if conditions else value


def _inside(law: Law, value: Variable) -> tuple[Variable, Variable, Variable]:
    """Whether a value is before or beyond the support, and a harmless stand-in if so."""
    value = as_float(value)
    before, beyond = before_support(law, value), value >= np.inf
    return before, beyond, pt.where(before | beyond, 1.0, value)


def _sized(value: Variable, size: Variable) -> Variable:
    return value if rv_size_is_none(size) else value + pt.zeros(size)


@_logprob.register(LawRV)
def _law_logp(op: LawRV, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Variable:
    law, value = op.skeleton.with_parameters(inputs), as_float(values[0])
    if isinstance(law, Clustered):
        return checked(law, law.cluster_logp(value))
    before, beyond, _ = _inside(law, value)
    if law.dense_at_zero:
        before = before & pt.neq(value, 0)
    logp = law.logpdf(pt.where(before | beyond, 1.0, value))
    logp = pt.where(before, -np.inf, pt.where(beyond, law.log_cure(), logp))
    return checked(law, _sized(logp, size))


@_logcdf.register(LawRV)
def _law_logcdf(op: LawRV, value: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Variable:
    law = op.skeleton.with_parameters(inputs)
    before, beyond, time = _inside(law, value)
    logcdf = pt.where(before, -np.inf, pt.where(beyond, 0.0, law.logcdf(time)))
    return checked(law, _sized(logcdf, size))


@_logccdf.register(LawRV)
def _law_logccdf(op: LawRV, value: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Variable:
    law = op.skeleton.with_parameters(inputs)
    before, beyond, time = _inside(law, value)
    log_survival = pt.where(before, 0.0, pt.where(beyond, -np.inf, -law.cumhaz(time)))
    return checked(law, _sized(log_survival, size))


@_icdf.register(LawRV)
def _law_icdf(op: LawRV, value: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Variable:
    law = op.skeleton.with_parameters(inputs)
    return law.inverse(_sized(-pt.log1p(-as_float(value)) + pt.zeros(batch_shape(law)), size))


@_support_point.register(LawRV)
def _law_support_point(op: LawRV, rv: Variable, *_: Any) -> Variable:
    return pt.ones_like(rv)


@_default_transform.register(LawRV)
def _law_transform(op: LawRV, rv: Variable) -> Any:
    return log if op.skeleton.positive else None


@_change_dist_size.register(LawRV)
def _resize(op: LawRV, rv: Variable, new_size: Any, expand: bool) -> Variable:
    if hasattr(op.skeleton, "codes"):  # reached from pm.Censored, pm.Truncated and pm.Mixture
        raise ValueError(
            "a shared frailty ties rows together, so pm.Censored, pm.Truncated and pm.Mixture "
            "cannot wrap it. Use lm.TimeToEvent(name, dist, time=, event=) for censoring."
        )
    size = (*new_size, *rv.shape) if expand else new_size
    return op.rebuild_rv(*rv.owner.inputs[2:], size=size)


class LawDistribution(Distribution):
    """Base of the public distributions; ``dist`` builds a law and hands it to ``from_law``."""

    @classmethod
    def from_law(
        cls,
        law: Law,
        inner: Sequence[Variable] = (),
        shape: Any = None,
        size: Any = None,
        rng: Any = None,
    ) -> Variable:
        """``inner`` are the distributions that the law was read from, which may set its shape."""
        if shape is not None and size is not None:
            raise ValueError("pass shape= or size=, not both.")
        size = size if shape is None else shape
        if size is not None and not isinstance(size, tuple | list) and np.ndim(size) == 0:
            size = (size,)
        if size is None and any(dist.ndim > len(batch_shape(law)) for dist in inner):
            size = tuple(pt.broadcast_shape(pt.zeros(batch_shape(law)), *inner))
        return LawRV.build(cls.__name__, law, size=size, rng=rng)


def base_law(dist: Variable, user: str) -> Law:
    """The law of a distribution that ``user`` builds on."""
    if is_distribution(dist):
        check_dist_not_registered(dist)
    law = law_of(dist)
    if law.discrete:
        raise ValueError(f"{user} needs a continuous distribution. Censor counts with pm.Censored.")
    if not law.has_cdf:
        raise ValueError(f"{user} needs a distribution with a logcdf. Give pm.CustomDist one.")
    return law


def inner_law(dist: Variable, user: str) -> Law:
    """The same for a distribution that goes inside another."""
    law = base_law(dist, user)
    if law.has_population:
        raise ValueError(
            f"{user} would act on the general population's deaths too. ExcessHazard goes "
            "outermost, around any cure, frailty or proportional hazards."
        )
    if hasattr(law, "codes"):
        raise ValueError(
            f"a shared frailty must be the outermost distribution: put {user} inside it instead."
        )
    return law


def is_random(value: Any) -> bool:
    """Whether a value depends on anything but constants and data."""
    if not isinstance(value, Variable):
        return False
    leaves = (x for x in ancestors([value]) if x.owner is None)
    return any(
        isinstance(x.type, RandomType) or not (hasattr(x, "data") or hasattr(x, "get_value"))
        for x in leaves
    )


def check_fixed(value: Variable, valid: Callable[[np.ndarray], Any], rule: str) -> Variable:
    """Check a parameter now if it is known. A random one is checked by logp."""
    if not is_random(value):
        known = np.ravel(evaluate(value))
        if not np.all(valid(known)):
            raise ValueError(f"{rule}, but is {known[~valid(known)][0]:g}.")
    return value


def check_covariates(*values: Variable) -> None:
    """Refuse a NaN in the data that reaches these expressions, and so would stop the sampler."""
    variables = [x for x in ancestors(values) if isinstance(x, pt.TensorVariable)]
    data = (evaluate(x) for x in variables if x.owner is None and not is_random(x))
    if not any(x.ndim and x.dtype.kind == "f" and np.isnan(x).any() for x in data):
        return
    with suppress(NotImplementedError):  # the NaN may be masked, so try it with any parameters
        stand_ins = {
            x: pt.constant(np.full(static_shape(x), 0.5, x.dtype))
            for x in variables
            if is_distribution(x)
        }
        for value in map(evaluate, substitute(values, stand_ins)):
            if value.ndim and np.isnan(value).any():
                rows = some_rows(np.isnan(value).reshape(len(value), -1).any(axis=1))
                raise ValueError(
                    f"a covariate is NaN or missing in {rows}. Fill it in, give it a distribution "
                    "so that PyMC imputes it, or drop those rows from every model."
                )
