"""Find what a model predicts: one target for each scored variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure._messages import naming, some_rows
from pymc_lmeasure.data.outcomes import Outcome, read_outcome
from pymc_lmeasure.data.start_stop import StartStop
from pymc_lmeasure.distributions.as_law import (
    categories_of,
    family_of,
    is_distribution,
    law_of,
    split_censoring,
)
from pymc_lmeasure.distributions.random_variable import LawRV
from pymc_lmeasure.distributions.time_to_event import TimeToEventRV, outcome_for
from pymc_lmeasure.laws.categories import Labelled
from pymc_lmeasure.laws.combinations import Truncated
from pymc_lmeasure.laws.families import LocationScale
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.stepwise import by_subject
from pymc_lmeasure.reading.joint import NOT_FOR_JOINT, JointPart
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.observed import scored_variables


class Response:
    """What to score in a model whose likelihood is a ``Potential`` or the Poisson trick.

    Nothing is refitted. The likelihood that it implies is checked against the model's own.

    Parameters
    ----------
    dist : TensorVariable
        Each subject's uncensored distribution, made with ``.dist()`` from the model's variables.
    observed, time, event, left, right, entry, subject : array-like, optional
        The outcome, as for :class:`TimeToEvent`.

    Examples
    --------
    >>> time, event = np.array([2.0, 3.5, 1.2]), np.array([1, 0, 1])
    >>> with pm.Model() as model:
    ...     rate = pm.Gamma("rate", 2, 2)
    ...     _ = pm.Potential("likelihood", event * pm.math.log(rate) - rate * time)
    >>> lm.Response(pm.Exponential.dist(rate), time=time, event=event)
    Response(3 rows, 1 censored)
    """

    def __init__(
        self,
        dist: Variable,
        *,
        observed: Any = None,
        time: Any = None,
        event: Any = None,
        left: Any = None,
        right: Any = None,
        entry: Any = None,
        subject: Any = None,
    ) -> None:
        self._dist, self._law_by_row, self._timed = dist, law_of(dist), observed is None
        keywords = {"observed": observed, "time": time, "event": event, "left": left}
        keywords |= {"right": right, "entry": entry, "subject": subject}
        self._outcome, self._subjects = outcome_for(self._law_by_row, dist, **keywords)
        self._law = by_subject(self._law_by_row, self._subjects)

    def __repr__(self) -> str:
        return f"Response({len(self._outcome)} rows, {(~self._outcome.exact).sum()} censored)"


@dataclass(frozen=True, eq=False)
class Endpoint:
    """One scored variable, detached from its model and flattened to rows."""

    name: str
    outcome: Outcome
    law: Law | None  # None where only simulation can tell its moments
    latent: Variable  # the uncensored random variable
    timed: bool  # event times, to which a horizon applies
    by_law: bool  # the likelihood follows from the law, else from PyMC's logp of ``latent``
    shape: tuple[int, ...]
    is_described: bool = False  # by a Response, so the model has no such variable
    subjects: StartStop | None = None  # the start-stop rows behind the outcome's
    joint: JointPart | None = None

    @property
    def joint_role(self) -> str | None:
        return None if self.joint is None else "marker" if self.joint.is_marker else "event"

    @property
    def clusters(self) -> np.ndarray | None:
        if self.joint is not None and self.joint.is_marker:
            return self.joint.subject_of_row
        return getattr(self.law, "codes", None)

    @property
    def needs_horizon(self) -> bool:
        """Under a cure fraction, or a hazard that follows a marker which nobody saw any more."""
        return self.law is not None and (self.law.cure or (self.joint is not None and self.timed))

    @property
    def cluster_labels(self) -> list[Any] | None:
        """As numbers or text, which can be stored."""
        if (labels := getattr(self.law, "labels", None)) is None:
            return None
        return (labels if labels.dtype.kind in "iuf" else labels.astype(str)).tolist()

    @property
    def n_rows(self) -> int:
        """A row is one value, or all the counts of a multinomial, or a pair of categories."""
        return len(self.outcome) // getattr(self.law, "width", 1)

    def unit_of_row(self, n_terms: int) -> np.ndarray:
        """Which of the likelihood's terms each row is in."""
        if self.clusters is not None:
            return self.clusters
        return np.arange(self.n_rows) // (self.n_rows // n_terms)


def find_endpoints(
    graph: ModelGraph,
    var_names: Sequence[str],
    response: Response | None,
    takes_joint: bool = False,
) -> list[Endpoint]:
    if response is None:
        read = [_read_endpoint(graph, rv) for rv in scored_variables(graph.model, var_names)]
        for endpoint in (x for x in read if x.joint is not None and not takes_joint):
            raise ValueError(f"variable {endpoint.name!r}: {NOT_FOR_JOINT}")
        return [replace(x, timed=x.timed or _holds_events_of(graph, x, read)) for x in read]
    if not isinstance(response, Response):
        raise TypeError(f"response must be an lm.Response, not {type(response).__name__}.")
    if var_names:
        raise ValueError("response= already says what is scored; leave out var_names=.")
    return [response_endpoint(graph, response)]


def _holds_events_of(graph: ModelGraph, plain: Endpoint, others: Sequence[Endpoint]) -> bool:
    """Whether an uncensored variable is more rows of some censored one, and not another outcome.

    It is if the two are of one family, and the other has no events or shares a parameter with it.
    Random effects do not count: a marker shares those with the time to an event.
    """

    def parameters(endpoint: Endpoint) -> set[str]:
        return set(graph.used_by(endpoint.law.parameters if endpoint.law else []))

    own = parameters(plain)
    for other in others if plain.joint is None else ():
        if other.timed and plain.law is not None and _family(plain.law) == _family(other.law):
            theirs = parameters(other)
            is_shared = own == theirs or any(graph.inputs[x].ndim == 0 for x in own & theirs)
            if is_shared or not other.outcome.exact.any():
                return True
    return False


def _family(law: Any) -> Any:
    """What the events' law has in common with that of the rows which are censored."""
    if isinstance(law, Truncated):  # as for delayed entry
        return _family(law.base)
    names = (getattr(law, name, None) for name in ("error", "log_time", "name"))
    return type(law), *names, *map(_family, law.parts)


def response_endpoint(graph: ModelGraph, response: Response) -> Endpoint:
    outcome, dist = response._outcome, response._dist
    latent = graph.distribution_of(dist)
    for variable in ancestors(graph.detach(response._law.parameters)):
        if variable.name and variable.owner and hasattr(variable.owner.op, "ndim_supp"):
            raise ValueError(
                f"the Response uses {variable.name!r} from another model. Build it from the "
                "variables of the model that it describes."
            )
    law = _detached(graph, response._law)
    timed = not law.discrete and (response._timed or isinstance(dist.owner.op, LawRV))
    by_law = not isinstance(law, Labelled)
    shape, subjects = (len(outcome),), response._subjects
    return Endpoint("response", outcome, law, latent, timed, by_law, shape, True, subjects)


def law_by_row(model: pm.Model, endpoint: Endpoint, response: Response | None) -> Law:
    """In terms of the model's own variables and data, with start-stop rows left apart."""
    if response is not None:
        return response._law_by_row
    node = model[endpoint.name].owner
    if isinstance(node.op, TimeToEventRV):
        return node.op.law_by_row(node)
    law = law_of(split_censoring(model[endpoint.name])[0])
    return law if endpoint.outcome.entry is None else law.parts[0]  # truncated at entry


def _read_endpoint(graph: ModelGraph, original: Variable) -> Endpoint:
    with naming(original.name, "variable"):
        rv, name = graph.distribution_of(original), original.name
        family = family_of(rv)
        if family in ("MinibatchRandomVariable", "PartialObservedRV"):
            raise ValueError(
                "a minibatched or partly missing response of this kind cannot be scored. Pass a "
                "copy of the model that observes all of its complete rows."
            )
        data = evaluate(graph.model.rvs_to_values[original])
        values = read_outcome(observed=data.ravel()).left
        exact = Outcome(values, values)
        if (part := JointPart.of(graph, original)) is not None:
            timed = not part.is_marker
            return Endpoint(name, part.outcome, part.law, rv, timed, False, data.shape, joint=part)
        if isinstance(rv.owner.op, TimeToEventRV):
            law = _detached(graph, rv.owner.op.law(rv.owner))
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
            return Endpoint(name, outcome, law, rv, True, True, data.shape, subjects=subjects)
        if rv.owner.op.ndim_supp > 0 and (law := categories_of(rv)) is not None:
            law = flattened(_detached(graph, law), data.shape[:-1] or (1,))
            return Endpoint(name, exact, law, rv, False, False, data.shape)
        if family == "MvNormalRV":
            mean, covariance = rv.owner.op.dist_params(rv.owner)
            spread = pt.sqrt(pt.diagonal(covariance, axis1=-2, axis2=-1))
            law = flattened(LocationScale(mean, spread, "normal", False), data.shape)
            return Endpoint(name, exact, law, rv, False, False, data.shape)
        if rv.owner.op.ndim_supp > 0 or isinstance(
            rv.owner.op, pm.distributions.simulator.SimulatorRV
        ):
            return Endpoint(name, exact, None, rv, False, False, data.shape)
        latent, bounds = split_censoring(rv)
        law = flattened(_detached(graph, law_of(latent)), data.shape)
        endpoint = Endpoint(
            name, exact, law, latent, isinstance(rv.owner.op, LawRV), False, data.shape
        )
        if not bounds:
            return endpoint
        if isinstance(law, Labelled):
            raise ValueError("censored categories cannot be scored. Merge the categories instead.")
        outcome = _censored_outcome(graph, data, bounds, law.discrete)
        outcome = outcome.on_positive_times() if law.positive else outcome
        endpoint = replace(endpoint, outcome=outcome, timed=not law.discrete, by_law=True)
        return with_entry(graph, endpoint)


def _refuse_compound(law: Law) -> None:
    """A parameter that is itself a ``.dist()`` would be drawn once, and not integrated out."""
    shapes = [x for x in ancestors(law.parameters) if x.owner and isinstance(x.owner.op, Shape)]
    if any(map(is_distribution, ancestors(law.parameters, blockers=shapes))):
        raise ValueError(
            "a parameter of it is drawn from an unnamed .dist(), so it is a compound distribution "
            "with no density here. Make that a variable of the model, or use a closed form such "
            "as pm.NegativeBinomial or lm.GammaFrailty."
        )


def with_entry(graph: ModelGraph, endpoint: Endpoint) -> Endpoint:
    """Times that are truncated below at times of their own have delayed entry."""
    law, seen = endpoint.law, endpoint.outcome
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
    # A count censored at c is at least c, that is, above c - 1.
    left = np.where(values == lower, -np.inf, np.where(values == upper, values - discrete, values))
    # Where the two bounds meet, PyMC takes the row as left-censored.
    return Outcome(left, np.where((values == upper) & (values != lower), np.inf, values))


def _detached(graph: ModelGraph, law: Law) -> Law:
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
