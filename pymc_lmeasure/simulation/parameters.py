"""The true values of replicates: from a model's whole prior, or from its fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from pymc_lmeasure._messages import quoted, warn
from pymc_lmeasure.laws.splines import must_rise
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.new_clusters import draw_forward
from pymc_lmeasure.reading.priors import by_density_only
from pymc_lmeasure.refit.prior import TiedPrior
from pymc_lmeasure.summary.analysis import Analysis

_MOST_ROUNDS = 100  # of draws from a prior, so at least 1% of it must give a distribution


def draw_parameters(
    analysis: Analysis, start: Mapping[str, np.ndarray], count: int, seed: int, name: object
) -> dict[str, np.ndarray]:
    graph, rng = analysis.posterior.graph, np.random.default_rng((seed, 0))
    terms = analysis.terms.prior_of_replicates(analysis.endpoints)
    draws, least_ess = {}, int(np.clip(2 * count, 1000, 20_000))
    try:
        prior = TiedPrior(graph, terms, by_density_only(graph.model.free_RVs))
        refit = None if prior.density is None else prior.solve(start, seed, least_ess)
    except ValueError as error:
        raise ValueError(f'{error} Or pass draw_from="posterior".') from None
    if prior.density is not None and refit is not None:
        if refit.doubtful or refit.ess < count / 5:
            warn(
                f"its prior was hard to sample ({refit.ess:.0f} effective draws, "
                f"{refit.divergent:.0%} divergent), so the replicates may not represent it. Give "
                f"{quoted(prior.density.names)} less vague priors, or fix a0.",
                name,
            )
        draws = prior.density.constrain(rng.permutation(refit.resample(count, rng)))
    with np.errstate(all="ignore"):
        return _with_a_law(analysis, count, rng, draws)


def _with_a_law(
    analysis: Analysis, count: int, rng: np.random.Generator, tied: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A spline that falls has no density, so the prior is in effect cut down to the rest."""
    graph = analysis.posterior.graph
    conditions = [c.all() for x in analysis.endpoints if x.law for c in must_rise(x.law)]
    draws = draw_forward(graph, graph.model.free_RVs, count, rng, tied)
    if not conditions:
        return draws
    check, kept = LawsByDraw(graph, [], [pt.all(conditions)]), []
    for _ in range(_MOST_ROUNDS):
        is_valid = np.broadcast_to(check(draws)[1][0], count)
        kept.append({name: values[is_valid] for name, values in draws.items()})
        joined = {name: np.concatenate([x[name] for x in kept])[:count] for name in draws}
        if all(len(values) == count for values in joined.values()):
            return joined
        draws = draw_forward(graph, graph.model.free_RVs, count, rng, tied)
    raise ValueError(
        'under nearly all of its prior the spline falls. Narrow it, or pass draw_from="posterior".'
    )


def fitted_parameters(analysis: Analysis, count: int, seed: int) -> dict[str, np.ndarray]:
    """The fit's draws in a random order, none used again before all have been."""
    posterior = analysis.posterior
    picks = np.resize(np.random.default_rng((seed, 0)).permutation(posterior.n_draws), count)
    return {rv.name: posterior.values(rv.name)[picks] for rv in posterior.graph.model.free_RVs}
