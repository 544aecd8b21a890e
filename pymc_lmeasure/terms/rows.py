"""Read a random variable and its observed value as rows under a law."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure._messages import naming, some_rows, warn
from pymc_lmeasure.data.outcomes import Outcome, read_outcome
from pymc_lmeasure.data.times import same
from pymc_lmeasure.distributions.as_law import (
    categories_of,
    family_of,
    is_distribution,
    law_of,
    split_censoring,
)
from pymc_lmeasure.distributions.excess_hazard import check_population
from pymc_lmeasure.distributions.random_variable import LawRV
from pymc_lmeasure.distributions.time_to_event import TimeToEventRV
from pymc_lmeasure.laws.categories import Labelled
from pymc_lmeasure.laws.combinations import Truncated
from pymc_lmeasure.laws.families import LocationScale
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.terms.endpoint import Endpoint


def read_rows(graph: ModelGraph, name: str, source: Variable, value: Variable) -> Endpoint:
    """``value`` is detached."""
    with naming(name, "variable"):
        rv, data = graph.distribution_of(source), evaluate(value)
        family, origin = family_of(rv), (data.shape, graph, source, value)
        if family in ("MinibatchRandomVariable", "PartialObservedRV"):
            raise ValueError(
                "a minibatched or partly missing response of this kind cannot be scored. Pass a "
                "copy of the model that observes all of its complete rows."
            )
        values = read_outcome(observed=data.ravel()).left
        exact = Outcome(values, values)
        if isinstance(rv.owner.op, TimeToEventRV):
            law = detached_law(graph, rv.owner.op.law(rv.owner))
            left, right, *rest = map(evaluate, rv.owner.op.data(rv.owner.inputs))
            if left.shape != values.shape:
                raise ValueError("its times and event flags differ in length. Set both together.")
            exactly = left == right  # pm.observe replaces these times, and no others
            floor = rest[0] if rest else 0  # an open left end is written as the time of entry
            if (stale := ~exactly & (values != left) & (values != right) & (values > floor)).any():
                raise ValueError(
                    f"its observed values differ from its censoring times in {some_rows(stale)}. "
                    "pm.observe does not move those; build the model anew, or use pm.Data."
                )
            left, right = (np.where(exactly, values, end) for end in (left, right))
            entry = np.broadcast_to(rest[0], left.shape) if rest else None
            outcome = read_outcome(left=left, right=right, entry=entry)
            subjects = rv.owner.op.details.subjects
            return Endpoint(name, outcome, law, rv, True, True, *origin, subjects)
        if rv.owner.op.ndim_supp > 0 and (law := categories_of(rv)) is not None:
            law = flattened(detached_law(graph, law), data.shape[:-1] or (1,))
            return Endpoint(name, exact, law, rv, False, False, *origin)
        if family == "MvNormalRV":
            mean, covariance = rv.owner.op.dist_params(rv.owner)
            spread = pt.sqrt(pt.diagonal(covariance, axis1=-2, axis2=-1))
            law = flattened(LocationScale(mean, spread, "normal", False), data.shape)
            return Endpoint(name, exact, law, rv, False, False, *origin)
        if rv.owner.op.ndim_supp > 0 or isinstance(
            rv.owner.op, pm.distributions.simulator.SimulatorRV
        ):
            return Endpoint(name, exact, None, rv, False, False, *origin)
        latent, bounds = split_censoring(rv)
        law = flattened(detached_law(graph, law_of(latent)), data.shape)
        endpoint = Endpoint(
            name, exact, law, latent, isinstance(rv.owner.op, LawRV), False, *origin
        )
        if not bounds:
            check_population(law, exact)
            return endpoint
        if isinstance(law, Labelled):
            raise ValueError("censored categories cannot be scored. Merge the categories instead.")
        outcome = _censored_outcome(graph, data, bounds, law.discrete)
        outcome = outcome.on_positive_times() if law.positive else outcome
        check_population(law, outcome)
        endpoint = replace(endpoint, outcome=outcome, timed=not law.discrete, by_law=True)
        return with_entry(endpoint)


def _refuse_compound(law: Law) -> None:
    """A parameter that is itself a ``.dist()`` would be drawn once, and not integrated out."""
    shapes = [x for x in ancestors(law.parameters) if x.owner and isinstance(x.owner.op, Shape)]
    if any(map(is_distribution, ancestors(law.parameters, blockers=shapes))):
        raise ValueError(
            "a parameter of it is drawn from an unnamed .dist(), so it is a compound distribution "
            "with no density here. Make that a variable of the model, or use a closed form such "
            "as pm.NegativeBinomial or lm.GammaFrailty."
        )


def with_entry(endpoint: Endpoint) -> Endpoint:
    """Times that are truncated below at times of their own have delayed entry."""
    law, seen, graph = endpoint.law, endpoint.outcome, endpoint.graph
    if not isinstance(law, Truncated) or law.discrete or graph.used_by([law.lower, law.upper]):
        return endpoint
    entry, upper = np.ravel(evaluate(law.lower)), evaluate(law.upper)
    if not np.isfinite(entry).all() or np.ptp(entry) == 0 or np.isfinite(upper).any():
        return endpoint
    return replace(
        endpoint, law=law.base, outcome=read_outcome(left=seen.left, right=seen.right, entry=entry)
    )


def _censored_outcome(
    graph: ModelGraph, data: np.ndarray, bounds: list[tuple[Variable, Variable]], discrete: bool
) -> Outcome:
    if graph.used_by(bound for pair in bounds for bound in pair):
        raise ValueError("its censoring bounds depend on parameters; they must be data.")
    limits = np.array(
        [
            [np.broadcast_to(evaluate(bound), data.shape).ravel() for bound in pair]
            for pair in bounds
        ]
    )
    if not (limits == limits[0]).all():
        raise ValueError("its components are censored at different bounds. Censor the mixture.")
    (lower, upper), values = limits[0], data.ravel().astype(float)
    if ((values < lower) | (values > upper)).any():
        raise ValueError("some values lie outside the censoring bounds. Clip them to the bounds.")
    is_near = (same(values, lower) | same(values, upper)) & (values != lower) & (values != upper)
    if is_near.any():
        warn(
            f"the value differs from its censoring bound only by rounding in {some_rows(is_near)}, "
            "so pm.Censored took it for an event. If it is censored, use lm.TimeToEvent and refit."
        )
    # A count censored at c is at least c, that is, above c - 1.
    left = np.where(values == lower, -np.inf, np.where(values == upper, values - discrete, values))
    # Where the two bounds meet, PyMC takes the row as left-censored.
    return Outcome(left, np.where((values == upper) & (values != lower), np.inf, values))


def detached_law(graph: ModelGraph, law: Law) -> Law:
    law = law.with_parameters(graph.detach(law.parameters))
    _refuse_compound(law)
    return law


def flattened(law: Law, shape: tuple[int, ...]) -> Law:
    """Give a law for a table of data one row per cell."""

    def flatten(value: Variable, core: int) -> Variable:
        if core < 0 or value.ndim <= core:
            return value
        tail = tuple(value.shape)[value.ndim - core :]
        return pt.broadcast_to(value, (*shape, *tail)).reshape((int(np.prod(shape)), *tail))

    return law if len(shape) <= 1 else law.map(flatten)
