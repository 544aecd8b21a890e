"""Event times under any censoring as one observed variable."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply, Variable

from pymc_lmeasure._compat import extend_constant_data
from pymc_lmeasure._graph import as_built, evaluate
from pymc_lmeasure._keywords import OutcomeRows, with_keywords
from pymc_lmeasure._messages import naming, some_rows, warn
from pymc_lmeasure.data.labels import are_positions, check_aligned, labels_of
from pymc_lmeasure.data.outcomes import AT_TIME_ZERO, NO_EVENTS, Outcome, read_outcome
from pymc_lmeasure.data.start_stop import (
    FOR_RECURRENT_EVENTS,
    StartStop,
    are_chained_in_clusters,
    read_start_stop,
)
from pymc_lmeasure.data.times import same
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.custom_checks import check_at_start
from pymc_lmeasure.distributions.excess_hazard import check_population
from pymc_lmeasure.distributions.random_variable import (
    LawRV,
    base_law,
    check_covariates,
    checked,
    draw_times,
)
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import Censoring, log_likelihood
from pymc_lmeasure.laws.stepwise import by_subject

RIGHT_END, ENTRY = "_right_end", "_entry_time"  # endings of names in constant_data


class Observation(NamedTuple):
    kinds: Censoring
    subjects: StartStop | None
    row_index: pd.Index | None  # which the columns came with


class TimeToEventRV(LawRV):
    """After the law's parameters come left, right and, with delayed entry, entry.

    With start-stop rows the parameters run over those, and all else over the subjects.
    """

    details: Observation

    @classmethod
    def draw(
        cls, law: Law, data: list[Variable], details: Observation, shape: Any, rng: Any
    ) -> tuple[Any, Variable]:
        entry = data[2] if len(data) > 2 else None
        return draw_times(by_subject(law, details.subjects), entry, shape, rng)

    def law(self, node: Apply) -> Law:
        return by_subject(self.law_by_row(node), self.details.subjects)

    def law_by_row(self, node: Apply) -> Law:
        return super().law(node)


@_logprob.register(TimeToEventRV)
def _time_to_event_logp(op: TimeToEventRV, values: Any, *inputs: Any, **_: Any) -> Variable:
    law = by_subject(op.skeleton.with_parameters(inputs[2:]), op.details.subjects)
    left, right, entry = (*op.data(inputs), None)[:3]
    exact = pt.eq(left, right)
    left, right = pt.where(exact, values[0], left), pt.where(exact, values[0], right)
    return checked(law, log_likelihood(law, left, right, entry, op.details.kinds))


def outcome_for(
    law: Law, dist: Variable, subject: Any = None, **keywords: Any
) -> tuple[Outcome, StartStop | None]:
    """Read the outcome keywords, and check that the distribution can describe them.

    With ``subject``, the outcome has one row for each.
    """
    labels = getattr(dist.owner.op, "details", None)
    check_aligned(subject=subject, **labels if isinstance(labels, dict) else {}, **keywords)
    outcome = read_outcome(**{name: evaluate(value) for name, value in keywords.items()})
    shape = static_shape(dist)
    if shape not in ((), (1,), (len(outcome),)):
        raise ValueError(
            f"the distribution has shape {shape} but the outcome has {len(outcome)} rows. Build "
            "both from the same rows."
        )
    check_covariates(*law.parameters)
    if law.positive:
        outcome = outcome.on_positive_times()
    at_zero = outcome.exact & (outcome.left == 0)
    if at_zero.any() and not law.dense_at_zero:
        raise ValueError(
            f"an event at time 0 in {some_rows(at_zero)}, where this distribution's density is 0 "
            f"or infinite. To keep them, {AT_TIME_ZERO}."
        )
    _check_knots(law, outcome)
    check_at_start(law, outcome)
    check_population(law, outcome, None if subject is None else evaluate(subject))
    if subject is None:
        _check_clusters(law, outcome)
        return outcome, None
    subjects, outcome = read_start_stop(outcome, evaluate(subject))
    return outcome, subjects


def _check_clusters(law: Law, outcome: Outcome) -> None:
    if hasattr(law, "codes") and are_chained_in_clusters(outcome, law.codes):
        warn(
            "a cluster's rows follow one another in time. A shared frailty takes each as a member "
            "who had to outlast entry=, so if they are one subject's, the fit will be biased. "
            f"{FOR_RECURRENT_EVENTS}. For covariates that change, pass subject=."
        )


def _check_knots(law: Law, outcome: Outcome) -> None:
    ends = outcome.right[~outcome.right_censored]
    if hasattr(law, "knots") and len(ends) and np.median(ends) > law.knots[-1]:
        warn(
            f"most events come after the last knot, {law.knots[-1]:.3g}, where the spline cannot "
            "bend. Knots are times, in the outcome's unit, and not log times."
        )
    for part in law.parts:
        _check_knots(part, outcome)


class TimeToEvent:
    """Observed event times with right, left or interval censoring and delayed entry.

    The variable has one log-likelihood term per subject (per cluster under a shared frailty),
    so ``az.loo`` works. Its predictive draws are uncensored. The event flag is stored in
    ``constant_data`` under the variable's name, where ArviZ's ``kaplan_meier`` looks for it.

    Parameters
    ----------
    name : str
        Name of the observed variable.
    dist : TensorVariable
        Distribution of the event time, made with ``.dist()``. It needs a ``logcdf``.
    observed : array-like, optional
        Times that were all observed exactly.
    time, event : array-like, optional
        Follow-up time, with 1 or True for an event and 0 or False for right censoring.
    left, right : array-like, optional
        The event lies in (left, right]. Equal ends mean an exact time, ``left=0`` left
        censoring, and a ``right`` of inf, NaN or None right censoring.
    entry : array-like, optional
        Time of delayed entry. Likelihood and predictions are conditional on surviving it.
    subject : array-like, optional
        One label per row, where a subject's rows run from ``entry`` to ``time`` with covariates
        that change. They become one lifetime, so the variable has one value per subject, in order
        of first appearance. **Past its last row, a subject's covariates stay as they were.**
    dims : str, optional
        Name of the dimension that runs over subjects. A shared frailty does not keep it.
    shape : tuple, optional
        As for any PyMC variable. With ``shape=x.shape`` or with ``dims``, predictions follow
        ``pm.set_data`` to new subjects.

    Returns
    -------
    TensorVariable
        The observed variable. Its observed value is ``time``, or ``left`` for an interval.

    Examples
    --------
    >>> lung = lm.datasets.load("veteran")
    >>> with pm.Model() as model:
    ...     shape, scale = pm.LogNormal("shape"), pm.LogNormal("scale", 5, 1)
    ...     t = lm.TimeToEvent(
    ...         "t", pm.Weibull.dist(shape, scale), time=lung["time"], event=lung["status"]
    ...     )
    >>> model.observed_RVs
    [t]
    """

    @with_keywords(OutcomeRows)
    def __new__(
        cls,
        name: str,
        dist: Variable,
        *,
        dims: Any = None,
        shape: Any = None,
        **rows: Unpack[OutcomeRows],
    ) -> Variable:
        model = pm.modelcontext(None)
        with naming(name, "TimeToEvent"):
            dims = convert_dims(dims)
            if dims and dims[0] in model.dim_lengths and shape is None:
                shape = model.dim_lengths[dims[0]]
            rv, value, outcome = time_to_event(dist, "TimeToEvent", shape=shape, **rows)
            law, subjects = rv.owner.op.skeleton, rv.owner.op.details.subjects
            index, labels = rv.owner.op.details.row_index, dims and model.coords.get(dims[0])
            labels = pd.Index(list(labels or ()))
            if index is not None and not (
                subjects or are_positions(index) or are_positions(labels)
            ):
                check_aligned(**{"the outcome": index, f"the dimension {dims[0]!r}": labels})
            if shape is not None and (length := _length(shape)) != len(outcome):
                given = f"{dims[0]!r} has {length} labels" if dims else f"shape is {length}"
                raise ValueError(
                    f"{given} for {len(outcome)} {'subjects' if subjects else 'rows'}."
                )
        if outcome.right_censored.all() and not model.root.observed_RVs:
            warn(f"in {name!r}, {NO_EVENTS}")
        if subjects and dims is None and not hasattr(law, "codes"):
            model.add_coord((dims := (f"{name}_subject",))[0], subjects.labels.tolist())
        # PyMC would label the log-likelihood of clusters with the rows' dimension, and fail.
        dims = None if hasattr(law, "codes") else dims
        return model.register_rv(rv, name, observed=value, dims=dims)


def time_to_event(
    dist: Variable, user: str, subject: Any = None, shape: Any = None, **keywords: Any
) -> tuple[Variable, Variable, Outcome]:
    """The random variable, not yet in any model; its observed value; and the outcome."""
    law = base_law(dist, user)
    outcome, subjects = outcome_for(law, dist, subject, **keywords)
    value, (left, *data), kinds = _as_tensors(outcome, {} if subjects else keywords)
    left = as_built(left, subject=subject, **keywords) if subjects else left
    size = tuple(value.shape)
    if shape is not None and _length(shape) == len(outcome) and not hasattr(law, "codes"):
        size = (pt.atleast_1d(pt.as_tensor(shape))[0],)
    index = next((x for x in map(labels_of, keywords.values()) if x is not None), None)
    details = Observation(kinds, subjects, index)
    rv = TimeToEventRV.build("TimeToEvent", law, (left, *data), details, size=size)
    pm.logp(rv, value)  # a kind of censoring that the law cannot take fails here
    return rv, value, outcome


def _length(shape: Any) -> int:
    """Inferred where possible, since a variable with a flat prior cannot be drawn."""
    return static_shape(pt.empty(pt.atleast_1d(pt.as_tensor(shape))[0]))[0]


@extend_constant_data
def event_flags(model: pm.Model) -> dict[str, np.ndarray]:
    """1 where a time is exact, under the variable's own name, which no pm.Data could have.

    Beside it go the right ends of any intervals, and any times of entry.
    """
    flags = {}
    for rv in model.observed_RVs:
        if not isinstance(rv.owner.op, TimeToEventRV):
            continue
        with suppress(ValueError):  # to predict, only some of the data were set anew
            left, right, *entry = map(evaluate, rv.owner.op.data(rv.owner.inputs))
            if left.shape == right.shape == tuple(evaluate(rv.owner.inputs[1])):
                flags[rv.name] = (left == right).astype("int64")
                if Outcome(left, right).bracketed.any():
                    flags[rv.name + RIGHT_END] = right
                if entry:
                    flags[rv.name + ENTRY] = np.broadcast_to(entry[0], left.shape)
    return flags


def _as_tensors(
    outcome: Outcome, keywords: dict[str, Any]
) -> tuple[Variable, tuple[Variable, ...], Censoring]:
    """The observed value and the bounds, following any ``pm.Data`` that they came from."""

    def as_given(name: str, column: np.ndarray) -> np.ndarray:
        """One number holds for however many rows are set later."""
        return column[0] if name in keywords and np.ndim(keywords[name]) == 0 else column

    live = {name: x for name, x in keywords.items() if isinstance(x, Variable)}
    kinds = Censoring.of(outcome)
    left, right = as_float(outcome.left), as_float(outcome.right)
    value = as_float(np.where(np.isfinite(outcome.left), outcome.left, outcome.last_seen))
    for name in {"observed", "time", "left"} & set(live):
        if live[name].ndim or len(outcome) == 1:
            value, left = pt.atleast_1d(live[name]), as_float(pt.atleast_1d(live[name]))
        else:
            value = left = live[name] + pt.zeros(len(outcome), "float64")
    if "observed" in live:
        right = left
    elif live.keys() & {"time", "event"}:
        right = pt.where(live.get("event", as_given("event", outcome.exact)), left, np.inf)
        kinds = Censoring(exact=True, right=True, bracketed=False)
    elif live.keys() & {"left", "right"}:
        right = as_float(live.get("right", as_given("right", outcome.right)))
        right = pt.where(pt.isnan(right), np.inf, pt.where(same(left, right), left, right))
        kinds = Censoring(exact=True, right=True, bracketed=True)
    if outcome.entry is None:
        return value, (left, right), kinds
    entry = as_float(live.get("entry", as_given("entry", outcome.entry)))
    start = pt.where(same(left, entry), left, pt.maximum(left, entry))
    return value, (start, right, entry), kinds
