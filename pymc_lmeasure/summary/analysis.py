"""Decide how each of a fit's variables is scored, and what there is to doubt about it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._graph import untraced
from pymc_lmeasure._messages import naming, quoted
from pymc_lmeasure.data.outcomes import NO_EVENTS
from pymc_lmeasure.data.scales import IDENTITY, LOG, Transform
from pymc_lmeasure.data.start_stop import looks_like_start_stop
from pymc_lmeasure.distributions.as_law import family_of
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.categories import Categories, OrdinalPair
from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.excess import only
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.posterior import Posterior, read_posterior, sampling_doubts
from pymc_lmeasure.reading.priors import imputed_censored
from pymc_lmeasure.reading.row_labels import in_fitted_order
from pymc_lmeasure.summary.categorical.choice import binary_loss, one_hot_loss
from pymc_lmeasure.summary.options import ScoringOptions
from pymc_lmeasure.summary.quadratic import Loss, QuadraticLoss
from pymc_lmeasure.summary.whole_outcome import common_follow_up
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.joint import history_doubts
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.rows import flattened
from pymc_lmeasure.terms.term import behind

CURE_NEEDS_HORIZON = (
    "a cure model predicts infinite times, and a joint model knows nothing of its marker after "
    'follow-up, so it has no L measure without a horizon. Pass horizon="auto" or a time, to score '
    "min(T, horizon)."
)


@dataclass(frozen=True, eq=False)
class ScaledEndpoint:
    """An endpoint with the law that is scored and the scale it is scored on."""

    endpoint: Endpoint
    law: Law
    transform: Transform
    kind: str
    takes_horizon: bool
    fixed_loss: Loss | None = None
    last_follow_up: float = np.nan  # of the whole outcome, which may lie in several variables

    @property
    def needs_horizon(self) -> bool:
        """With no model, only the stand-in law knows of a cure."""
        return self.law.cure or self.endpoint.needs_horizon

    def loss(self, horizons: tuple[float, ...]) -> Loss:
        return self.fixed_loss or QuadraticLoss(self.transform, horizons)

    def horizon(self, chosen: float | str | None) -> float:
        """The horizon for "auto" under a cure fraction, for None, or for a time."""
        if chosen is None and self.needs_horizon:
            raise ValueError(CURE_NEEDS_HORIZON)
        if chosen is None or not self.takes_horizon:
            return np.inf
        horizon = self.last_follow_up if isinstance(chosen, str) else chosen
        if not np.isfinite(self.transform(horizon)) or (self.law.positive and horizon <= 0):
            raise ValueError(f"horizon must be a time that can be reached, not {horizon}.")
        return horizon

    def horizons(self, chosen: float | str | None) -> tuple[float, ...]:
        """The horizon that was asked for, then the other one that a later call may want."""
        is_needed = self.needs_horizon
        first = self.horizon(None if chosen == "auto" and not is_needed else chosen)
        if is_needed or not self.endpoint.timed:
            return (first,)
        return (first, np.inf) if first < np.inf else (first, self.horizon("auto"))


@dataclass(frozen=True, eq=False)
class Analysis:
    posterior: Posterior
    terms: Terms
    options: ScoringOptions
    endpoints: list[Endpoint]
    chain_doubts: list[str]
    likelihood_doubts: list[str]

    @property
    def doubts(self) -> list[str]:
        return self.chain_doubts + self.likelihood_doubts

    @property
    def horizon(self) -> float | str | None:
        """The one asked for, where "auto" is kept only for a cure model.

        That includes one whose cured die as the population does, decades after the data end.
        """
        cure = any(x.needs_horizon or (x.law and only(x.law, "base").cure) for x in self.endpoints)
        return None if self.options.horizon == "auto" and not cure else self.options.horizon

    @cached_property
    def scaled_endpoints(self) -> list[ScaledEndpoint]:
        any_timed = any(endpoint.timed for endpoint in self.endpoints)
        result = []
        for endpoint in self.endpoints:
            with naming(endpoint.name, "variable"):
                result.append(self._scaled(endpoint, endpoint.timed or not any_timed))
        last = common_follow_up(self.endpoints)
        return [replace(x, last_follow_up=last) for x in result]

    def _scaled(self, endpoint: Endpoint, takes_horizon: bool) -> ScaledEndpoint:
        law = endpoint.law or Atom(as_float(0), "int" in endpoint.latent.dtype)
        if endpoint.outcome.entry is not None and hasattr(law, "given_entry"):
            law = law.given_entry(as_float(endpoint.outcome.entry))
        transform, measure = self.options.transform, self.options
        as_is = transform in (None, IDENTITY) and not (
            takes_horizon and isinstance(self.options.horizon, float)
        )
        if isinstance(law, Categories | OrdinalPair):
            if not as_is:
                raise ValueError("categories have no scale, so leave out transform= and horizon=.")
            picks = self.posterior.spread_out(4)
            loss = one_hot_loss(
                law, endpoint.n_rows, measure, lambda x: self.posterior.evaluate([x], picks)[0]
            )
            return ScaledEndpoint(endpoint, law, IDENTITY, "categorical", False, loss)
        if (
            as_is
            and endpoint.outcome.exact.all()
            and (binary := binary_loss(endpoint.latent, endpoint.shape, measure))
        ):
            return ScaledEndpoint(
                endpoint, flattened(binary[0], endpoint.shape), IDENTITY, "count", False, binary[1]
            )
        if not measure.is_plain:
            raise ValueError(
                'weight= and loss="deviance" need a Bernoulli, binomial or categorical response on '
                "its own scale. Leave them out, or choose such a variable with var_names=."
            )
        if transform is None:
            transform = LOG if endpoint.timed and self._is_positive(law) else IDENTITY
        transform.of_outcome(endpoint.outcome)
        kind = "count" if law.discrete else "continuous"
        return ScaledEndpoint(endpoint, law, transform, kind, takes_horizon)

    def _is_positive(self, law: Law) -> bool:
        if law.positive:
            return True
        kernel = LawsByDraw(self.posterior.graph, [law])
        picks = self.posterior.spread_out(4)
        [numeric], _ = kernel({name: x[picks] for name, x in self.posterior.draws.items()})
        with np.errstate(all="ignore"):
            return bool(np.all(numeric.support()[0] >= 0)) and not _has_atom(law)


@untraced()
def read_analysis(
    idata: Fit, model: pm.Model, options: ScoringOptions, is_checked: bool = False
) -> Analysis:
    posterior = read_posterior(idata, model, is_checked)
    if options.weight_labels is not None:
        weight = pd.Series(options.weight, options.weight_labels)
        options = replace(
            options, weight=in_fitted_order(weight, "weight", idata, model).to_numpy()
        )
    terms = Terms(posterior.graph, options.prior_potentials)
    endpoints = terms.scored(options.var_names, options.response)
    terms.check_sharing()
    for name in posterior.graph.used_by(endpoint.latent for endpoint in endpoints):
        posterior.values(name)
    stored = [rv.name for rv in model.free_RVs if rv.name in posterior.draws]
    doubts = _likelihood_doubts(posterior, terms, endpoints)
    doubts += history_doubts(posterior, terms.histories)
    drawn = [x for x in model.free_RVs if x.name in options.marginalize]
    used = behind(model, terms.standing_for(endpoints)) if drawn else []
    if idle := [x.name for x in drawn if x not in used]:
        doubts.append(f"marginalize names {quoted(idle)}, on which nothing that is read depends.")
    for endpoint in endpoints:
        doubts += [x for x in endpoint.doubts(posterior, options.marginalize) if x not in doubts]
    return Analysis(posterior, terms, options, endpoints, sampling_doubts(idata, stored), doubts)


def _has_atom(law: Law) -> bool:
    return isinstance(law, Atom) or any(map(_has_atom, law.parts))


def _likelihood_doubts(posterior: Posterior, terms: Terms, endpoints: list[Endpoint]) -> list[str]:
    if endpoints[0].value is None:
        return response_doubts(posterior, terms, endpoints[0])
    doubts = []
    if unknown := terms.potentials:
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
    timed = [endpoint for endpoint in endpoints if endpoint.timed]
    if timed and all(x.outcome.right_censored.all() for x in endpoints) and not (unknown or latent):
        doubts.append(NO_EVENTS)
    for endpoint in endpoints:
        if endpoint.subjects is None and looks_like_start_stop(endpoint.outcome):
            doubts.append(
                f"rows of {endpoint.name!r} start where others stop, and each is taken as a "
                "lifetime of its own. If they are one subject's, pass subject= with the outcome."
            )
        values = endpoint.outcome.left
        is_poisson = family_of(endpoint.latent) == "PoissonRV"
        if is_poisson and len(values) >= 30 and values.max() == 1:
            doubts.append(
                f"{endpoint.name!r} is Poisson but holds only 0 and 1. If this is the Poisson "
                "trick, its cells were scored and not the event times: pass response=lm.Response("
                "lm.PiecewiseExponential.dist(hazards, cuts), time=, event=)."
            )
    return doubts


def response_doubts(posterior: Posterior, terms: Terms, endpoint: Endpoint) -> list[str]:
    """A Response's likelihood must be proportional to the model's."""
    own = endpoint.observed_log_likelihood()
    if imputed_censored(terms.model) and endpoint.clusters is None:
        own = own[endpoint.outcome.exact]  # the model has no such terms for the others
    difference = own.sum() - sum(x.log_density.sum() for x in terms.standing_for([endpoint]))
    if (gap := np.ptp(posterior.evaluate([difference], posterior.spread_out(12))[0])) < 1e-3:
        return []
    return [
        f"the Response's log-likelihood departs from the model's by {gap:.3g} across draws, so it "
        "describes another model than was fitted. Check its parameters and outcome, and name any "
        "Potential that is a prior in prior_potentials=."
    ]
