"""Which of a model's data are the trial's, which are history, and which can be simulated."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure._messages import quoted
from pymc_lmeasure.calibration.roles import refuse_imputed, terms_besides
from pymc_lmeasure.reading.bambi_fits import pymc_model_of
from pymc_lmeasure.reading.model_graph import POWER_NORM, ModelGraph, unknown_potentials
from pymc_lmeasure.reading.response import Endpoint, Response, find_endpoints, response_endpoint
from pymc_lmeasure.refit.terms import histories
from pymc_lmeasure.trials.schedule import Schedule


def analysis_model(given: Any, prior_potentials: Sequence[str]) -> pm.Model:
    if getattr(given, "center_predictors", False):
        raise ValueError(
            "Bambi centres the predictors, so its intercept is not the one that it reports, and a "
            "true value would be misread. Build the model with center_predictors=False."
        )
    model = pymc_model_of(given)
    refuse_imputed(model)
    if unknown := unknown_potentials(model, prior_potentials):
        raise ValueError(
            f"the Potential {quoted(p.name for p in unknown)} may be prior or likelihood. If it is "
            "a prior, or history that stays as it is, name it in prior_potentials=. If it holds "
            "the trial's data, write those as an observed variable, such as lm.TimeToEvent."
        )
    if not model.observed_RVs:
        raise ValueError(
            "the model has no observed variable. Give it observed values of the trial's size; "
            "any will do, since they only give the shape."
        )
    return model


def kept_besides(model: pm.Model, redrawn: Collection[str]) -> list[Variable]:
    """The observed variables that stay as they are, and the Potentials."""
    replaced = [rv for rv in model.observed_RVs if rv.name in redrawn]
    kept = terms_besides(model, replaced)
    outcomes = {model.rvs_to_values[rv] for rv in replaced}
    priors = [x for term in (*model.free_RVs, *kept) for x in term.owner.inputs]
    if fed := [x.name for x in ancestors(priors) if x in outcomes and x.name]:
        raise ValueError(
            f"a prior depends on the outcome {quoted(fed)}, whose values only give the shape here. "
            "Write that prior with fixed numbers."
        )
    return kept


def history_endpoint(graph: ModelGraph, name: str) -> Endpoint | None:
    """Of an observed variable or a power prior; None if the latter has only a log-likelihood."""
    if name not in histories(graph.model):
        return find_endpoints(graph, [name], None)[0]
    total = histories(graph.model)[name][1]
    owner, dist, keywords = getattr(total.tag, "rows", (None, total, {}))
    if owner is not total or dist.ndim > 1 or dist.owner.op.ndim_supp:  # a copy copies the tag
        return None
    keywords = {key: np.atleast_1d(evaluate(x)) for key, x in keywords.items()}
    if any(x.ndim > 1 for x in keywords.values()):
        return None
    return response_endpoint(graph, Response(dist, **keywords))


def check_changes(model: pm.Model, data: Collection[str], drawn: Collection[str]) -> None:
    """A scenario may set some ``pm.Data``, and draw some histories anew."""
    used = set(
        ancestors([x for t in (*model.basic_RVs, *model.potentials) for x in t.owner.inputs])
    )
    outcomes = {model.rvs_to_values[rv] for rv in model.observed_RVs}
    if idle := [x for x in data if model[x] not in used or model[x] in outcomes]:
        raise ValueError(
            f"truth sets {quoted(idle)}, which is no covariate or setting of the model."
        )
    if any(p.name.endswith(POWER_NORM) for p in model.potentials):
        studies = histories(model)
        behind = set(ancestors([total for _, total in studies.values()]))
        if stale := [*(x for x in drawn if x in studies), *(x for x in data if model[x] in behind)]:
            raise ValueError(
                f"the normalized power prior's C(a0) was computed with {quoted(stale)} as it is, "
                "so no scenario can change that. Move the trial's true values away instead."
            )


def check_simulable(endpoint: Endpoint) -> None:
    seen = endpoint.outcome
    if seen.entry is not None:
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
