"""Read a ``JointModel``'s arguments into its law and its data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._messages import check_count, naming, quoted, some_rows, warn
from pymc_lmeasure.data.columns import check_no_tensor
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.data.outcomes import NO_EVENTS, Outcome
from pymc_lmeasure.data.visits import Subjects, check_in_follow_up, read_subjects, read_visits
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import check_fixed, inner_law
from pymc_lmeasure.distributions.time_to_event import outcome_for
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.joint import Association, Joint
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.marker import Trajectory


class FollowUp(NamedTuple):
    """What both variables know of the data."""

    event_name: str
    marker_name: str  # its column in the visits; a nested model prefixes the variables' names
    causes: tuple[str, ...]  # empty unless they compete
    subjects: Subjects


def read_joint(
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
) -> tuple[Joint, FollowUp]:
    if not isinstance(marker, str):
        raise TypeError("marker is the name of a column of visits, and not its values.")
    refine, links, outcomes = check_count("refine", refine, most=8), [], []
    check_no_tensor(time, "time")
    check_aligned(time=time, subject=subject)
    by_cause = _by_cause(
        dist, event=event, current_value=current_value, current_slope=current_slope
    )
    for cause, (own, flags, by_value, by_slope) in by_cause.items():
        with naming(cause, "cause"):
            check_no_tensor(flags, "event")
            base = _baseline(own)
            outcomes.append(outcome_for(base, own, time=time, event=flags)[0].on_positive_times())
            count = len(outcomes[-1])
            by_value = _by_subject(by_value, "current_value", count)
            links.append(Association(base, by_value, _by_subject(by_slope, "current_slope", count)))
        if outcomes[-1].right_censored.all():
            warn(f"in {cause or name!r}, {NO_EVENTS}")
    ends, last = outcomes[0].left, outcomes[0].last_follow_up
    if last == 0:
        raise ValueError("every time is 0, so nobody was followed.")
    seen = read_visits(visits, marker, read_subjects(subject, count))
    check_in_follow_up(seen, ends)
    law = Joint(tuple(links), _trajectory(mean, sd, corr, sigma, count), last, refine)
    causes = tuple(map(str, by_cause)) if len(by_cause) > 1 else ()
    return law, FollowUp(name, marker, causes, Subjects(ends, _cause_of_each(outcomes), seen))


def _by_cause(dist: Any, **given: Any) -> dict[Any, list[Any]]:
    if not isinstance(dist, Mapping):
        if dicts := [key for key, x in given.items() if isinstance(x, Mapping)]:
            raise TypeError(f"{quoted(dicts)} is by cause, so dist needs a baseline for each too.")
        return {None: [dist, *given.values()]}
    if not dist:
        raise ValueError("dist is empty. Give a baseline for each cause.")
    for key, value in given.items():
        if not isinstance(value, Mapping) and key != "event" and np.isscalar(value) and not value:
            given[key] = dict.fromkeys(dist, 0.0)
        elif not isinstance(value, Mapping) or set(value) != set(dist):
            raise ValueError(f"{key} must be a dict with an entry for each of {quoted(dist)}.")
    return {cause: [x, *(own[cause] for own in given.values())] for cause, x in dist.items()}


def _cause_of_each(outcomes: Sequence[Outcome]) -> np.ndarray:
    flags = np.array([x.exact for x in outcomes])
    if (both := flags.sum(axis=0) > 1).any():
        raise ValueError(
            f"event has two causes in {some_rows(both)}. Give the time and cause of the first."
        )
    return np.where(flags.any(axis=0), flags.argmax(axis=0), -1)


def _baseline(dist: Variable) -> Law:
    base = inner_law(dist, "JointModel")
    if base.positive is False:
        raise ValueError("the baseline must be a distribution of positive times.")
    if any(core < 0 for _, core in base.parameters_with_cores()):
        raise ValueError("the baseline's logp mixes its rows. Write it with lm.CustomHazard.")
    return base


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
