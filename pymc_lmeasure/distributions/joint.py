"""A marker and the time to an event, as two observed variables of one model."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_lmeasure._compat import extend_constant_data
from pymc_lmeasure._messages import check_count, naming, warn
from pymc_lmeasure.data.columns import check_no_tensor
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.data.outcomes import NO_EVENTS, Outcome
from pymc_lmeasure.data.visits import Visits, check_in_follow_up, read_subjects, read_visits
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import (
    LawRV,
    check_fixed,
    checked,
    draw_times,
    inner_law,
)
from pymc_lmeasure.distributions.time_to_event import outcome_for
from pymc_lmeasure.laws.backend import Array, as_float, random_node
from pymc_lmeasure.laws.joint import Joint
from pymc_lmeasure.laws.joint_likelihood import event_terms, marker_terms
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.marker import Trajectory, VisitSums, at_rows, by_subject, polynomial

VISIT_SUBJECT = "_visit_subject"  # the ending of a name in constant_data
_AS_BUILT = CheckAndRaise(ValueError, "a JointModel has a density only at its own times.")


class FollowUp(NamedTuple):
    """What both variables know of the data."""

    event_name: str
    marker_name: str  # its column in the visits; a nested model prefixes the variables' names
    outcome: Outcome
    visits: Visits


def visit_sums(marker: Trajectory, visits: Visits, value: Array, used: Any = 1.0) -> VisitSums:
    """By subject, over the visits that are ``used``."""
    add_up = partial(by_subject, subjects=visits.subjects, count=len(visits.labels))
    return marker.sums(visits.time, value, lambda x: add_up(x * used))


class MarkerRV(LawRV):
    """A value for each visit, and a log density for each subject."""

    details: FollowUp

    @classmethod
    def draw(
        cls, law: Any, data: list[Variable], details: FollowUp, shape: Any, rng: Any
    ) -> tuple[Any, Variable]:
        visits = details.visits
        count, law = len(visits.labels), at_rows(law, visits.subjects, len(visits.labels))
        rng, effects = random_node(pt.random.normal, 0.0, 1.0, size=(count, 2), rng=rng)
        (own, shared, slope_sd) = law.factor()
        (z, x) = (effects[visits.subjects, k] for k in (0, 1))
        path = polynomial(law.mean, visits.time) + own * z + (shared + slope_sd * visits.time) * x
        return random_node(pt.random.normal, path, law.sigma, size=shape, rng=rng)


class JointEventRV(LawRV):
    """The time to the event given all of a subject's visits, whose values follow the parameters."""

    details: FollowUp

    @classmethod
    def draw(
        cls, law: Any, data: list[Variable], details: FollowUp, shape: Any, rng: Any
    ) -> tuple[Any, Variable]:
        seen = visit_sums(law.marker, details.visits, data[0])
        return draw_times(law.given(seen), None, shape, rng)


@_logprob.register(MarkerRV)
def _marker_logp(
    op: MarkerRV, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any
) -> Variable:
    law: Any = op.skeleton.with_parameters(inputs)
    seen = visit_sums(law, op.details.visits, as_float(values[0]))
    return checked(law, marker_terms(law, seen, len(op.details.visits.labels)))


@_logprob.register(JointEventRV)
def _event_logp(op: JointEventRV, values: Any, *inputs: Any, **_: Any) -> Variable:
    law: Any = op.skeleton.with_parameters(inputs[2:])
    is_as_built = pt.allclose(values[0], op.details.outcome.left)
    seen = visit_sums(law.marker, op.details.visits, op.data(inputs)[0])
    terms = event_terms(law, seen, op.details.outcome, law.refine)
    return checked(law, terms + _AS_BUILT(as_float(0), is_as_built))


class JointModel:
    """A marker that is measured at visits, and an event whose hazard follows its true value.

    Subject i's true marker is ``m(t) = mean[0] + mean[1] t + ... + u0 + u1 t``, with normal
    effects u, and a visit sees it with normal error. The hazard is that of ``dist`` times
    ``exp(current_value * m(t) + current_slope * m'(t))``. The effects are integrated out.

    It adds two observed variables, each with one log-likelihood term per subject: the marker, and
    the event given the visits. **Past the last follow-up in the data, the marker stays as it is.**

    Parameters
    ----------
    name : str
        Name of the event's variable.
    dist : TensorVariable
        The baseline, made with ``.dist()``. For covariates use :class:`ProportionalHazards`.
    time, event, subject : array-like
        One row per subject: follow-up time, 1 for an event and 0 for right censoring, and a label.
    marker : str
        Name of the marker's variable, and of its column in ``visits``.
    visits : data frame or dict
        One row per measurement, with the columns "subject", "time" and ``marker``. A subject may
        have none.
    mean : list of tensor_like
        The coefficients of 1, t and any higher powers. Each is one number or one per subject.
    sd : tensor_like
        Standard deviations of the random intercept and slope, or one for an intercept alone.
    corr : tensor_like, default 0
        Their correlation.
    sigma : tensor_like
        Standard deviation of a measurement's error.
    current_value, current_slope : tensor_like, default 0
        Log hazard ratios for a unit of the marker and of its slope.
    refine : int, default 1
        Multiplies the nodes of every integral. Scoring and prediction warn if it is too low.

    Returns
    -------
    TensorVariable
        The event's variable.

    Examples
    --------
    >>> visits = {"subject": ["a", "a", "b"], "time": [0, 1, 0], "level": [0.2, 0.9, -0.4]}
    >>> with pm.Model() as model:
    ...     death = lm.JointModel(
    ...         "death", pm.Exponential.dist(pm.LogNormal("rate")),
    ...         time=[1.5, 4.0], event=[1, 0], subject=["a", "b"], marker="level", visits=visits,
    ...         mean=pm.Normal("b", shape=2), sd=pm.HalfNormal("sd", shape=2),
    ...         sigma=pm.HalfNormal("sigma"), current_value=pm.Normal("alpha"),
    ...     )
    >>> model.observed_RVs
    [level, death]
    """

    def __new__(
        cls,
        name: str,
        dist: Variable,
        *,
        time: Any,
        event: Any,
        subject: Any,
        marker: str,
        visits: Any,
        mean: Any,
        sd: Any,
        sigma: Any,
        corr: Any = 0.0,
        current_value: Any = 0.0,
        current_slope: Any = 0.0,
        refine: int = 1,
    ) -> Variable:
        model = pm.modelcontext(None)
        with naming(name, "JointModel"):
            _check_place(model, name, marker)
            base, refine = _baseline(dist), check_count("refine", refine, most=8)
            data = _follow_up(name, base, dist, time, event, subject, marker, visits)
            count, last = len(data.outcome), data.outcome.last_follow_up
            path = _trajectory(mean, sd, corr, sigma, count)
            by_value = _by_subject(current_value, "current_value", count)
            by_slope = _by_subject(current_slope, "current_slope", count)
            law = Joint(base, path, by_value, by_slope, last, refine)
        if data.outcome.right_censored.all():
            warn(f"in {name!r}, {NO_EVENTS}")
        model.add_coord(dim := f"{name}_subject", data.visits.labels.tolist())
        values = MarkerRV.build("Marker", path, (), data, size=data.visits.time.shape)
        values = model.register_rv(values, marker, observed=data.visits.value)
        rv = JointEventRV.build("JointModel", law, (values,), data, size=(count,))
        return model.register_rv(rv, name, observed=data.outcome.left, dims=(dim,))


@extend_constant_data
def follow_up_data(model: pm.Model) -> dict[str, np.ndarray]:
    """The event flag, as for a ``TimeToEvent``, and whose each visit is and when."""
    with suppress(StopIteration):
        rv = next(x for x in model.observed_RVs if isinstance(x.owner.op, JointEventRV))
        visits, flags = rv.owner.op.details.visits, rv.owner.op.details.outcome.exact
        return {
            rv.name: flags.astype("int64"),
            f"{rv.name}_visit_time": visits.time,
            rv.name + VISIT_SUBJECT: visits.subjects,
        }
    return {}


def _check_place(model: pm.Model, name: str, marker: Any) -> None:
    if not isinstance(marker, str):
        raise TypeError("marker is the name of a column of visits, and not its values.")
    if marker in (name, "subject", "time") or any(
        model.name_for(x) in model.named_vars for x in (name, marker)
    ):
        raise ValueError(f"{name!r} and {marker!r} each need a name that nothing else has.")
    if follow_up_data(model.root):
        raise ValueError("a model takes one JointModel, with one marker and one event.")


def _baseline(dist: Variable) -> Law:
    base = inner_law(dist, "JointModel")
    if base.positive is False:
        raise ValueError("the baseline must be a distribution of positive times.")
    if any(core < 0 for _, core in base.parameters_with_cores()):
        raise ValueError("the baseline's logp mixes its rows. Write it with lm.CustomHazard.")
    return base


def _follow_up(
    name: str,
    base: Law,
    dist: Variable,
    time: Any,
    event: Any,
    subject: Any,
    marker: str,
    table: Any,
) -> FollowUp:
    check_no_tensor(time, "time")
    check_no_tensor(event, "event")
    check_aligned(time=time, subject=subject)
    outcome = outcome_for(base, dist, time=time, event=event)[0].on_positive_times()
    if outcome.last_follow_up == 0:
        raise ValueError("every time is 0, so nobody was followed.")
    visits = read_visits(table, marker, read_subjects(subject, len(outcome)))
    check_in_follow_up(visits, outcome.left)
    return FollowUp(name, marker, outcome, visits)


def _trajectory(mean: Any, sd: Any, corr: Any, sigma: Any, count: int) -> Trajectory:
    coefficients, sds = _terms(mean, "mean", count), _terms(sd, "sd", count)
    if len(coefficients) > 5:
        raise ValueError(
            f"mean has {len(coefficients)} coefficients, and takes those of 1, t, ... up to t^4. "
            "For a value by subject, put it in a list: mean=[b0 + b2 * x, b1]."
        )
    if len(sds) > 2:
        raise ValueError(f"sd has {len(sds)} values, but only the intercept and slope are random.")
    if len(sds) == 1 and (isinstance(corr, Variable) or np.any(corr)):
        raise ValueError("corr needs a random slope. Give two values in sd, or leave corr out.")
    for value in sds:
        check_fixed(value, lambda x: x >= 0, "sd must not be negative")
    corr, sigma = _by_subject(corr, "corr", count), _by_subject(sigma, "sigma", count)
    check_fixed(corr, lambda x: abs(x) < 1, "corr must be between -1 and 1")
    check_fixed(sigma, lambda x: x > 0, "sigma must be positive")
    coefficients, sds = ([*x, *[as_float(0)] * (len(x) == 1)] for x in (coefficients, sds))
    return Trajectory(tuple(coefficients), sds[0], sds[1], corr, sigma)


def _terms(values: Any, name: str, count: int) -> list[Variable]:
    """From a list, a vector or one number."""
    if not isinstance(values, Sequence):
        vector = pt.atleast_1d(as_float(values))
        if vector.ndim > 1:
            raise ValueError(f"{name} is a matrix. Give a list, with an item for each term.")
        values = [vector[i] for i in range(static_shape(vector)[0])]
    if not values:
        raise ValueError(f"{name} is empty.")
    return [_by_subject(x, f"{name}[{i}]", count) for i, x in enumerate(values)]


def _by_subject(value: Any, name: str, count: int) -> Variable:
    value = as_float(value)
    if (shape := static_shape(value)) not in ((), (1,), (count,)):
        raise ValueError(
            f"{name} has shape {shape}. Give one number, or one for each of the {count} subjects "
            "in the order of time=."
        )
    return check_fixed(value, np.isfinite, f"{name} must be finite")
