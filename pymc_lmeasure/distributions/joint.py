"""A marker and the time to an event, as two observed variables of one model."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_lmeasure._compat import extend_constant_data
from pymc_lmeasure._graph import Mark
from pymc_lmeasure._messages import naming
from pymc_lmeasure.data.visits import Subjects, Visits
from pymc_lmeasure.distributions.joint_arguments import FollowUp, read_joint
from pymc_lmeasure.distributions.random_variable import LawRV, checked
from pymc_lmeasure.laws.backend import Array, as_float, random_node
from pymc_lmeasure.laws.combinations import Truncated
from pymc_lmeasure.laws.joint import Joint
from pymc_lmeasure.laws.joint_likelihood import event_terms, followed, marker_terms
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.marker import Effects, Trajectory, VisitSums, at_rows, by_subject

VISIT_SUBJECT = "_visit_subject"  # the ending of a name in constant_data
_AS_BUILT = CheckAndRaise(ValueError, "a JointModel has a density only at its own times.")


def visit_sums(
    marker: Trajectory, visits: Visits, value: Array = None, used: Any = 1.0
) -> VisitSums:
    """By subject, over the visits that are ``used``, and by default of their own values."""

    def add_up(x: Array) -> Array:
        return by_subject(x * used, visits.subjects, len(visits.labels))

    return marker.sums(visits.time, visits.value if value is None else value, add_up)


def terms_of_events(law: Joint, subjects: Subjects, value: Array = None) -> Variable:
    sums = visit_sums(law.marker, subjects.visits, value).table
    return event_terms(law, sums, followed(law, subjects.ends, subjects.causes), len(subjects.ends))


def terms_of_markers(marker: Trajectory, visits: Visits, value: Array = None) -> Variable:
    return marker_terms(marker, visit_sums(marker, visits, value).table, len(visits.labels))


class MarkerRV(LawRV):
    """A value for each visit, or NaN after the drawn event, and a log density for each subject."""

    details: FollowUp

    @classmethod
    def draw(
        cls, law: Any, data: list[Variable], details: FollowUp, shape: Any, rng: Any
    ) -> tuple[Any, Variable]:
        visits, marker = details.subjects.visits, law.marker
        count, who = len(visits.labels), visits.subjects
        rng, scores = random_node(pt.random.normal, 0.0, 1.0, size=(2, count), rng=rng)
        rng, levels = random_node(pt.random.exponential, 1.0, size=(count,), rng=rng)
        u = Effects(0.0, 0.0, *marker.factor()).at(scores[0], scores[1])
        own = u._replace(intercept=u.intercept[who], slope=u.slope[who])
        marker = at_rows(marker, who, count)
        path = marker.true_value(visits.time, own)
        rng, values = random_node(pt.random.normal, path, marker.sigma, size=shape, rng=rng)
        is_made = law.with_effects(u).inverse(levels)[who] >= visits.time
        return rng, pt.where(is_made, values, np.nan).astype(values.dtype)


class JointEventRV(LawRV):
    """The time to the event given all of a subject's visits, whose values follow the parameters."""

    details: FollowUp

    @classmethod
    def draw(
        cls, law: Any, data: list[Variable], details: FollowUp, shape: Any, rng: Any
    ) -> tuple[Any, Variable]:
        """It lies between the last visit that was made and the first that was not."""
        visits, is_made = details.subjects.visits, ~pt.isnan(data[0])
        seen = visit_sums(law.marker, visits, pt.where(is_made, data[0], 0.0), is_made)
        places, is_visit = visits.by_subject()
        made, times = is_made[places], visits.time[places]
        low = pt.where(made & is_visit & (times > 0), times, 0.0).max(axis=1)
        high = pt.where(~made & is_visit, times, np.inf).min(axis=1)
        rng, levels = random_node(pt.random.exponential, 1.0, size=shape, rng=rng)
        drawn = Law.inverse(Truncated(law.given(seen), low, high), levels)
        return rng, drawn.clip(low, high).astype(data[0].dtype)


class JointHistory(Mark):
    """On a history's terms, with how far twice the nodes would move them, and its parameters."""

    def __init__(self, law: Joint, details: FollowUp) -> None:
        self.skeleton, self.details = law.skeleton(), details


@_logprob.register(MarkerRV)
def _marker_logp(
    op: MarkerRV, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any
) -> Variable:
    law: Any = op.skeleton.with_parameters(inputs)
    visits = op.details.subjects.visits
    return checked(law.marker, terms_of_markers(law.marker, visits, as_float(values[0])))


@_logprob.register(JointEventRV)
def _event_logp(op: JointEventRV, values: Any, *inputs: Any, **_: Any) -> Variable:
    law: Any = op.skeleton.with_parameters(inputs[2:])
    is_as_built = pt.allclose(values[0], op.details.subjects.ends)
    terms = terms_of_events(law, op.details.subjects, op.data(inputs)[0])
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
    dist : TensorVariable or dict
        The baseline, made with ``.dist()``. For covariates use :class:`ProportionalHazards`. For
        causes that compete, give a dict by cause here, in ``event`` and in the log hazard ratios.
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
        dist: Any,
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
            rows = {"time": time, "event": event, "subject": subject, "visits": visits}
            path = {"mean": mean, "sd": sd, "sigma": sigma, "corr": corr}
            links = {"current_value": current_value, "current_slope": current_slope}
            law, data = read_joint(
                name, dist, marker=marker, refine=refine, **rows, **path, **links
            )
        ends, _, seen = data.subjects
        model.add_coord(dim := f"{name}_subject", seen.labels.tolist())
        values = MarkerRV.build("Marker", law, (), data, size=seen.time.shape)
        values = model.register_rv(values, marker, observed=seen.value)
        rv = JointEventRV.build("JointModel", law, (values,), data, size=ends.shape)
        return model.register_rv(rv, name, observed=ends, dims=(dim,))

    @staticmethod
    def log_likelihood(dist: Any, **arguments: Any) -> Variable:
        """Of each subject's visits and event, to be a :class:`PowerPrior`'s history.

        Parameters
        ----------
        dist, **arguments
            As for :class:`JointModel`, with the earlier study's data.

        Returns
        -------
        TensorVariable

        Examples
        --------
        >>> visits = {"subject": ["a", "a", "b"], "time": [0, 1, 0], "level": [0.2, 0.9, -0.4]}
        >>> with pm.Model():
        ...     terms = lm.JointModel.log_likelihood(
        ...         pm.Exponential.dist(pm.LogNormal("rate")),
        ...         time=[1.5, 4.0], event=[1, 0], subject=["a", "b"], marker="level",
        ...         visits=visits, mean=[0.0], sd=[1.0], sigma=0.5, current_value=pm.Normal("a"),
        ...     )
        ...     lm.PowerPrior("earlier", log_likelihood=terms, a0=0.5)
        PowerPrior('earlier')
        """
        with naming("log_likelihood", "JointModel"):
            law, data = read_joint("the history", dist, **arguments)
        usual, finer = (
            terms_of_events(x, data.subjects) for x in (law, replace(law, refine=2 * law.refine))
        )
        terms = checked(law, usual + terms_of_markers(law.marker, data.subjects.visits))
        return JointHistory(law, data)(terms, usual - finer, *map(pt.as_tensor, law.parameters))


@extend_constant_data
def follow_up_data(model: pm.Model) -> dict[str, np.ndarray]:
    """The event flag or the cause from 1, and whose each visit is and when."""
    with suppress(StopIteration):
        rv = next(x for x in model.observed_RVs if isinstance(x.owner.op, JointEventRV))
        _, causes, visits = rv.owner.op.details.subjects
        return {
            rv.name: (causes + 1).astype("int64"),
            f"{rv.name}_visit_time": visits.time,
            rv.name + VISIT_SUBJECT: visits.subjects,
        }
    return {}


def _check_place(model: pm.Model, name: str, marker: Any) -> None:
    if isinstance(marker, str) and (
        marker in (name, "subject", "time")
        or any(model.name_for(x) in model.named_vars for x in (name, marker))
    ):
        raise ValueError(f"{name!r} and {marker!r} each need a name that nothing else has.")
    if follow_up_data(model.root):
        raise ValueError("a model takes one JointModel, with one marker.")
