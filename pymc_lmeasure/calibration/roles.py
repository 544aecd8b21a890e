"""Which factors of a model's posterior stay when its outcome is replaced."""

from __future__ import annotations

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.reading.model_graph import imputed_censored, unknown_potentials
from pymc_lmeasure.reading.observed import scored_variables
from pymc_lmeasure.summary.analysis import (
    RESPONSE_MISMATCH,
    Analysis,
    replaced_by_response,
    response_gap,
)


def kept_terms(analysis: Analysis) -> list[Variable]:
    """Power priors, declared Potentials, and observed variables that are not scored."""
    model, options = analysis.posterior.graph.model, analysis.options
    refuse_imputed(model)
    if options.response is not None:
        if (gap := response_gap(analysis.posterior, analysis.endpoints[0], options)) >= 1e-3:
            raise ValueError(RESPONSE_MISMATCH.format(gap=gap))
        replaced = replaced_by_response(model, options)
    elif unknown := unknown_potentials(model, options.prior_potentials):
        raise ValueError(
            f"the Potential {quoted(p.name for p in unknown)} may be prior or likelihood, and a "
            "replicate must keep the one and replace the other. If it is a prior, name it in "
            "prior_potentials=; if it holds data, describe them with response=."
        )
    else:
        replaced = scored_variables(model, options.var_names)
    return terms_besides(model, replaced)


def refuse_imputed(model: pm.Model) -> None:
    if latent := imputed_censored(model):
        raise ValueError(
            f"the variable {quoted(rv.name for rv in latent)} imputes this study's censored "
            "values, and cannot follow a replicate's. Write the outcome with lm.TimeToEvent."
        )


def terms_besides(model: pm.Model, replaced: list[Variable]) -> list[Variable]:
    kept = [term for term in (*model.observed_RVs, *model.potentials) if term not in replaced]
    users = [x for term in (*model.basic_RVs, *kept) for x in term.owner.inputs]
    if fed := set(replaced) & set(ancestors(users)):
        raise ValueError(
            f"other variables depend on the scored {quoted(x.name for x in fed)}, so it cannot be "
            "replaced alone. Score only the final response, with var_names=."
        )
    return kept
