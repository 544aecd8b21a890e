"""Decide how each of a fit's variables is scored, and what there is to doubt about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import naming, quoted
from pymc_lmeasure.data.scales import IDENTITY, LOG, Transform
from pymc_lmeasure.distributions.as_law import family_of
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.categories import Categories, OrdinalPair
from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.guard import GUARD_DRAWS, check_reading
from pymc_lmeasure.reading.laws_by_draw import LawKernel
from pymc_lmeasure.reading.model_graph import (
    POWER_LOGLIK,
    imputed_censored,
    power_prior_names,
    unknown_potentials,
)
from pymc_lmeasure.reading.posterior import Posterior, read_posterior, sampling_doubts
from pymc_lmeasure.reading.response import (
    Target,
    check_sharing,
    find_targets,
    flattened,
    is_imputed_covariate,
)
from pymc_lmeasure.summary.categorical.choice import binary_scoring, one_hot_scorer
from pymc_lmeasure.summary.options import Settings
from pymc_lmeasure.summary.quadratic import QuadraticScorer, Scorer

CURE_NEEDS_HORIZON = (
    "a cure model predicts infinite times, so it has no L measure without a horizon. Pass "
    'horizon="auto" or a time, to score min(T, horizon).'
)


@dataclass(frozen=True, eq=False)
class Scoring:
    """A target with the law that is scored and the scale it is scored on."""

    target: Target
    law: Law
    transform: Transform
    kind: str
    takes_horizon: bool
    fixed_scorer: Scorer | None = None

    def scorer(self, horizons: tuple[float, ...]) -> Scorer:
        return self.fixed_scorer or QuadraticScorer(self.transform, horizons)

    def horizon(self, chosen: float | str | None) -> float:
        """The horizon for "auto" under a cure fraction, for None, or for a time."""
        if chosen is None and self.law.cure:
            raise ValueError(CURE_NEEDS_HORIZON)
        if chosen is None or not self.takes_horizon:
            return np.inf
        horizon = self.target.outcome.last_follow_up if isinstance(chosen, str) else chosen
        if not np.isfinite(self.transform(horizon)) or (self.law.positive and horizon <= 0):
            raise ValueError(f"horizon must be a time that can be reached, not {horizon}.")
        return horizon


@dataclass(frozen=True, eq=False)
class Plan:
    posterior: Posterior
    settings: Settings
    targets: list[Target]
    doubts: list[str]

    @property
    def horizon(self) -> float | str | None:
        """The one asked for, where "auto" is kept only for a cure model."""
        cure = any(target.law is not None and target.law.cure for target in self.targets)
        return None if self.settings.horizon == "auto" and not cure else self.settings.horizon

    def scorings(self) -> list[Scoring]:
        any_timed = any(target.timed for target in self.targets)
        result = []
        for target in self.targets:
            with naming(target.name, "variable"):
                result.append(self._scoring(target, target.timed or not any_timed))
        return result

    def _scoring(self, target: Target, takes_horizon: bool) -> Scoring:
        law = target.law or Atom(as_float(0), "int" in target.latent.dtype)
        if target.outcome.entry is not None and hasattr(law, "given_entry"):
            law = law.given_entry(as_float(target.outcome.entry))
        transform, measure = self.settings.transform, self.settings
        as_is = transform in (None, IDENTITY) and not (
            takes_horizon and isinstance(self.settings.horizon, float)
        )
        if isinstance(law, Categories | OrdinalPair):
            if not as_is:
                raise ValueError("categories have no scale, so leave out transform= and horizon=.")
            picks = self.posterior.spread_out(4)
            scorer = one_hot_scorer(
                law, target.n_rows, measure, lambda x: self.posterior.evaluate([x], picks)[0]
            )
            return Scoring(target, law, IDENTITY, "categorical", False, scorer)
        if (
            as_is
            and target.outcome.exact.all()
            and (binary := binary_scoring(target.latent, target.shape, measure))
        ):
            return Scoring(
                target, flattened(binary[0], target.shape), IDENTITY, "count", False, binary[1]
            )
        if not measure.is_plain:
            raise ValueError(
                'weight= and loss="deviance" need a Bernoulli, binomial or categorical response on '
                "its own scale. Leave them out, or choose such a variable with var_names=."
            )
        if transform is None:
            transform = LOG if target.timed and self._is_positive(law) else IDENTITY
        transform.of_outcome(target.outcome)
        kind = "count" if law.discrete else "continuous"
        return Scoring(target, law, transform, kind, takes_horizon)

    def _is_positive(self, law: Law) -> bool:
        if law.positive:
            return True
        kernel = LawKernel(self.posterior.graph, [law])
        picks = self.posterior.spread_out(4)
        [numeric], _ = kernel({name: x[picks] for name, x in self.posterior.draws.items()})
        with np.errstate(all="ignore"):
            return bool(np.all(numeric.support()[0] >= 0)) and not _has_atom(law)


def make_plan(idata: Fit, model: pm.Model, settings: Settings) -> Plan:
    posterior = read_posterior(idata, model)
    targets = find_targets(posterior.graph, settings.var_names, settings.response)
    for name in power_prior_names(model.named_vars):
        check_sharing(model, model[name + POWER_LOGLIK], name)
    for target in targets:
        terms = target.observed_log_likelihood(posterior.graph)
        kernel = LawKernel(posterior.graph, [target.law or Atom(as_float(0))], [terms])
        for name in kernel.names:
            posterior.values(name)
        draws = {name: x[posterior.spread_out(GUARD_DRAWS)] for name, x in posterior.draws.items()}
        [law], [values] = kernel(draws)
        check_reading(posterior.graph, target, draws, law, values)
    stored = [rv.name for rv in model.free_RVs if rv.name in posterior.draws]
    doubts = sampling_doubts(idata, stored) + _likelihood_doubts(posterior, targets, settings)
    return Plan(posterior, settings, targets, doubts)


def _has_atom(law: Law) -> bool:
    return isinstance(law, Atom) or any(map(_has_atom, law.parts))


def _likelihood_doubts(
    posterior: Posterior, targets: list[Target], settings: Settings
) -> list[str]:
    if settings.response is not None:
        gap = response_gap(posterior, targets[0], settings)
        return [] if gap < 1e-3 else [RESPONSE_MISMATCH.format(gap=gap)]
    doubts = []
    if unknown := unknown_potentials(posterior.graph.model, settings.prior_potentials):
        doubts.append(
            f"the Potential {quoted(p.name for p in unknown)} may hold part of the likelihood, "
            "such as censored rows, and is not scored. If it does, pass response=lm.Response(...); "
            "if it is a prior, name it in prior_potentials=."
        )
    if latent := imputed_censored(posterior.graph.model):
        doubts.append(
            f"the variable {quoted(rv.name for rv in latent)} seems to impute censored values, "
            "whose rows are not scored. If so, pass response=lm.Response(...) with all the rows."
        )
    for target in targets:
        values = target.outcome.left
        is_poisson = family_of(target.latent) == "PoissonRV"
        if is_poisson and len(values) >= 30 and values.max() == 1:
            doubts.append(
                f"{target.name!r} is Poisson but holds only 0 and 1. If this is the Poisson trick, "
                "its cells were scored and not the event times: pass response=lm.Response("
                "lm.PiecewiseExponential.dist(hazards, cuts), time=, event=)."
            )
    return doubts


RESPONSE_MISMATCH = (
    "the Response's log-likelihood departs from the model's by {gap:.3g} across draws, so it "
    "describes another model than was fitted. Check its parameters and outcome, and name any "
    "Potential that is a prior in prior_potentials=."
)


def replaced_by_response(model: pm.Model, settings: Settings) -> list[Variable]:
    """The observed variables and Potentials that a Response stands for."""
    observed = [rv for rv in model.observed_RVs if not is_imputed_covariate(model, rv)]
    return [*observed, *unknown_potentials(model, settings.prior_potentials)]


def response_gap(posterior: Posterior, target: Target, settings: Settings) -> float:
    """How far a Response's likelihood is from being proportional to the model's."""
    graph, model = posterior.graph, posterior.graph.model
    terms = target.observed_log_likelihood(graph)
    if imputed_censored(model) and target.clusters is None:
        terms = terms[target.outcome.exact]  # the model has no such terms for the others
    difference = terms.sum()
    for term in replaced_by_response(model, settings):
        is_potential = term in model.potentials
        difference -= (
            graph.detach([term])[0] if is_potential else graph.observed_log_density(term)
        ).sum()
    return float(np.ptp(posterior.evaluate([difference], posterior.spread_out(12))[0]))
