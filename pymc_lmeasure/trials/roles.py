"""What a model must be like for its trials to be simulated."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.reading.bambi_fits import pymc_model_of
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.simulation.patients import patients_of
from pymc_lmeasure.terms.endpoint import Endpoint, with_companions
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import Term
from pymc_lmeasure.trials.schedule import Schedule

AS_OBSERVED = "write those as an observed variable, such as lm.TimeToEvent"


def analysis_terms(given: Any, prior_potentials: Sequence[str]) -> Terms:
    if getattr(given, "center_predictors", False):
        raise ValueError(
            "Bambi centres the predictors, so its intercept is not the one that it reports, and a "
            "true value would be misread. Build the model with center_predictors=False."
        )
    terms = Terms(ModelGraph(pymc_model_of(given)), prior_potentials)
    terms.check_replaceable([], AS_OBSERVED)
    if not terms.observed:
        raise ValueError(
            "the model has no observed variable. Give it observed values of the trial's size; "
            "any will do, since they only give the shape."
        )
    return terms


def generating_terms(given: Any) -> Terms:
    """Its priors play no part, and so neither do its Potentials."""
    return analysis_terms(given, [x.name for x in pymc_model_of(given).potentials])


def check_changes(
    terms: Terms, trial: Sequence[Term], data: Collection[str], drawn: Collection[str]
) -> None:
    """A scenario may set some ``pm.Data``, and draw some histories anew."""
    model = terms.model
    names = with_markers(terms, [*(x.name for x in trial), *drawn])
    redrawn = [x for x in terms.observed if x.name in names]
    terms.check_replaceable([x.endpoint for x in redrawn], AS_OBSERVED)
    priors = [x for rv in model.free_RVs for x in rv.owner.inputs]
    kept = set(ancestors([*priors, *(y for x in terms.all if x not in redrawn for y in x.parents)]))
    outcomes = [model.rvs_to_values[x.variable] for x in redrawn]
    if fed := [x.name for x in outcomes if x in kept and x.name]:
        raise ValueError(
            f"a prior depends on the outcome {quoted(fed)}, whose values only give the shape here. "
            "Write that prior with fixed numbers."
        )
    used = kept | set(ancestors([y for x in redrawn for y in x.parents]))
    if idle := [
        x for x in data if model[x] not in used or model[x] in model.rvs_to_values.values()
    ]:
        raise ValueError(
            f"truth sets {quoted(idle)}, which is no covariate or setting of the model."
        )
    if stale := [x.name for x in terms.histories if x.name in drawn and terms.normalizers]:
        raise ValueError(
            f"the normalized power prior's C(a0) was computed with {quoted(stale)} as it is, "
            "so no scenario can change that. Move the trial's true values away instead."
        )


def trial_rows(terms: Terms, names: Sequence[str]) -> list[Endpoint]:
    return list({x.name: x for x in map(as_drawn, terms.scored(names))}.values())


def as_drawn(endpoint: Endpoint) -> Endpoint:
    """Subjects who have visits are the rows of their event, with the law of their whole model."""
    return endpoint if endpoint.event is None else endpoint.event.unseen


def with_markers(terms: Terms, names: Collection[str]) -> set[str]:
    """A marker is drawn with its event."""
    own = [x.endpoint for x in terms.observed if x.name in names]
    return {*names, *(x.name for x in with_companions(own))}


def counterparts(
    endpoints: Sequence[Endpoint], source: Terms, drawn: Collection[str]
) -> list[Endpoint]:
    """The generating model's variable for each of the trial's: by name, or the only one."""
    names, wanted = (
        [x.name for x in source.observed if x.name not in drawn and not x.endpoint.dependents],
        [x.name for x in endpoints],
    )
    if len(names) == len(wanted) == 1:
        wanted = names
    elif set(names) != set(wanted):
        raise ValueError(
            f"generate= observes {quoted(names)}, and the trial {quoted(wanted)}. Name them alike. "
            "An earlier study that it should draw takes the name of its PowerPrior."
        )
    found = trial_rows(source, wanted)
    for own, other in zip(endpoints, found):
        check_alike(own, other)
    return found


def check_alike(own: Endpoint, source: Endpoint) -> None:
    if not np.array_equal(patients_of(own), patients_of(source)):
        raise ValueError(
            f"{own.name!r} has {patients_of(own).sum()} patients in {len(own.outcome)} rows, but "
            f"in generate= {patients_of(source).sum()} in {len(source.outcome)}. Give both the "
            "same rows."
        )
    if own.part and not (source.part and tuple(own.causes) == tuple(source.causes)):
        raise ValueError(
            f"{own.name!r} needs visits, so generate= must be a JointModel too, with the same "
            "causes. One with no current_value= has no tie between marker and event."
        )
    if own.law and source.law and own.law.discrete != source.law.discrete:
        raise ValueError(f"{own.name!r} is discrete in only one of the model and generate=.")


def check_simulable(endpoint: Endpoint) -> None:
    seen = endpoint.outcome.in_known_order()
    if seen.entry is not None and seen.entry.any():
        raise ValueError("it has delayed entry, but a simulated patient is followed from time 0.")
    if seen.bracketed.any() or (seen.right_censored.any() and not endpoint.timed):
        raise ValueError(
            "it has left- or interval-censored rows, or censored counts. Only event times that "
            "are exact or right-censored can be simulated."
        )


def runs_in_time(endpoints: Sequence[Endpoint], schedule: Schedule) -> bool:
    if not schedule.is_timed and not any(x.timed for x in endpoints):
        return False
    for x in endpoints:
        is_time = x.law is not None and x.law.has_cdf and not x.law.discrete
        if not (is_time and x.law is not None and x.law.positive is not False):
            if not (schedule.is_timed or schedule.looks) and not any(
                own.law is not None and own.law.cure for own in endpoints
            ):
                return False
            raise ValueError(
                f"{x.name!r} is no event time from 0 upwards, so it cannot follow {schedule}. A "
                "binary, count or normal outcome takes looks= alone. Write a model of log time as "
                "one of time, such as pm.LogNormal, and leave history out with var_names=."
            )
    return True
