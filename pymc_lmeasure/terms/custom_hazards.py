"""Check a CustomHazard's fixed rule wherever a likelihood rests on it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from pymc_lmeasure._messages import naming
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.distributions.custom_checks import (
    CHECKED_DRAWS,
    FIX,
    check_at_draws,
    errors_of_rule,
)
from pymc_lmeasure.laws.custom import custom_parts
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw, chunks
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.history import History

LIKELIHOOD_ERROR = 0.02  # over all rows: far less than what moves a posterior or a ranking
_LEAST_TERM = -30.0  # below it the parameters are far from any that a refit would reach


def has_custom_hazard(endpoint: Endpoint) -> bool:
    return endpoint.law is not None and bool(custom_parts(endpoint.law))


def check_fit(
    posterior: Posterior, histories: Sequence[History], endpoints: Sequence[Endpoint]
) -> None:
    """The power priors' histories count too, since they shaped the draws."""
    for endpoint in [*endpoints, *(x.endpoint for x in histories if x.is_timed)]:
        if endpoint.law is not None and has_custom_hazard(endpoint):
            with naming(None if endpoint in endpoints else endpoint.name, "PowerPrior"):
                _check_draws(posterior, endpoint.law, endpoint.outcome)


def check_simulated(
    endpoint: Endpoint, draws: Mapping[str, np.ndarray], outcomes: Iterable[Outcome]
) -> None:
    """Simulated times may reach where the observed ones did not. Each outcome has its own draw."""
    if endpoint.law is None or not has_custom_hazard(endpoint):
        return
    by_draw, worst = LawsByDraw(endpoint.graph, [endpoint.law]), 0.0
    for i, outcome in enumerate(outcomes):
        [law], _ = by_draw({name: values[i : i + 1] for name, values in draws.items()})
        with suppress(ValueError):  # a data set that no rule can integrate is counted as failed
            terms, errors = errors_of_rule(law, outcome)
            worst = max(worst, errors[terms > _LEAST_TERM].sum())
    if worst > LIKELIHOOD_ERROR:
        raise ValueError(
            f"on simulated data, the quadrature of the CustomHazard of {endpoint.name!r} puts the "
            f"log-likelihood off by {worst:.1g}, so the refits would be of another model. {FIX}."
        )


def _check_draws(posterior: Posterior, law: Law, outcome: Outcome) -> None:
    by_draw = LawsByDraw(posterior.graph, [law])
    picks, names = posterior.spread_out(CHECKED_DRAWS), (*by_draw.names, *posterior.draws)
    for part in chunks(len(picks), len(outcome)):
        [numeric], _ = by_draw({name: posterior.values(name)[picks[part]] for name in names})
        check_at_draws(numeric, outcome)
