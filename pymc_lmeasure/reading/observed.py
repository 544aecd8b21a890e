"""Which of a model's observed variables are its current data."""

from __future__ import annotations

from collections.abc import Sequence

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.reading.model_graph import free_ancestors, unknown_potentials


def scored_variables(model: pm.Model, var_names: Sequence[str]) -> list[Variable]:
    observed = {rv.name: rv for rv in model.observed_RVs}
    for potential in model.potentials:
        if hasattr(potential.tag, "partial_likelihood") and not var_names:
            raise ValueError(
                f"{potential.name!r} is Cox's partial likelihood. It has no baseline hazard, hence "
                "no predictive distribution, no L measure and no CPO. Give the model a baseline: "
                "lm.ProportionalHazards(lm.PiecewiseExponential.dist(hazards, cuts), ...)."
            )
    if not observed:
        potentials = quoted(p.name for p in unknown_potentials(model, ())) or "none"
        raise ValueError(
            f"there is no observed variable to score (Potentials: {potentials}). If a Potential "
            "holds the likelihood, pass response=lm.Response(dist, time=, event=)."
        )
    if not var_names:
        return outcome_variables(model)
    names = [name if name in observed else f"{name}_observed" for name in dict.fromkeys(var_names)]
    if not set(names) <= set(observed):
        raise ValueError(f"var_names is {list(var_names)}, but the observed are {list(observed)}.")
    return [observed[name] for name in names]


def outcome_variables(model: pm.Model) -> list[Variable]:
    return [rv for rv in model.observed_RVs if not _is_imputed_covariate(model, rv)]


def _is_imputed_covariate(model: pm.Model, rv: Variable) -> bool:
    """The observed half of a variable that PyMC imputes and that other expressions then use."""
    joined = model.named_vars.get(rv.name.removesuffix("_observed"))
    if joined is None or f"{joined.name}_unobserved" not in model.named_vars:
        return False
    return joined in set(ancestors([*model.observed_RVs, *model.potentials]))


def check_sharing(model: pm.Model, history: Variable, name: str) -> None:
    """A history that shares no parameter with the current data, where there are any, is idle."""
    observed = outcome_variables(model)
    current = [*(x for rv in observed for x in rv.owner.inputs), *unknown_potentials(model, ())]
    own = set(free_ancestors(model, [history]))
    if not own or (observed and not own & set(free_ancestors(model, current))):
        raise ValueError(
            f"the history {name!r} shares no parameter with the current data, so nothing is "
            "borrowed. Build both from the same variables, and add all the current data first."
        )
