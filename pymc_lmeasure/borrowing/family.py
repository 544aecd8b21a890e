"""A model's prior and posterior as functions of the weights of its historical studies."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.borrowing.record import NO_POWER_PRIOR
from pymc_lmeasure.reading.model_graph import free_ancestors
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.reading.priors import by_density_only, improper, reshaped
from pymc_lmeasure.refit.bridge import log_integral
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.history import History, at_any_weights
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import Term, behind, log_densities

LEAST_ESS = 800  # twice the 400 that ArviZ asks of a fit


class Tempered:
    """One density, with the studies' weights as its input, and a start taken from the fit."""

    def __init__(
        self,
        posterior: Posterior,
        variables: Sequence[Variable],
        histories: Sequence[History],
        terms: Sequence[Term],
    ) -> None:
        a0, history = at_any_weights(histories)
        self.density = Density(posterior.graph, variables, [history, *log_densities(terms)], [a0])
        self.fitted = self.density.unconstrain({n: posterior.values(n) for n in self.density.names})
        self._engine = Engine(self.density)

    def solve(
        self, a0: np.ndarray, seed: int, least_ess: int = LEAST_ESS, method: str = "auto"
    ) -> list[Refit | None]:
        seeds = [(seed, *np.round(weights * 1e9).astype(int)) for weights in a0]
        return self._engine.solve(np.median(self.fitted, axis=0), (a0,), seeds, least_ess, method)

    def log_integral(self, a0: np.ndarray, refit: Refit | None, seed: int) -> tuple[float, float]:
        return (
            (np.nan, np.nan)
            if refit is None
            else log_integral(self.density, (a0[None],), refit, seed)
        )


class PowerFamily:
    def __init__(self, posterior: Posterior, terms: Terms, names: Sequence[str]) -> None:
        model, self._fit, self._terms = terms.model, posterior, terms
        found = {x.name: x for x in terms.histories}
        if set(found) != set(names):
            raise ValueError(
                f"{NO_POWER_PRIOR} The model has {list(found)}, the fit {list(names)}."
            )
        self._histories = [found[name] for name in names]
        self.historical = behind(model, terms.pooled_prior)
        self.current = behind(model, [*terms.data, *terms.prior])
        weights = set(free_ancestors(model, [x.a0 for x in terms.histories]))
        if clash := weights & set(self.current):
            raise ValueError(f"{quoted(x.name for x in clash)} is in both a0 and the current data.")
        self.variables = [rv for rv in model.free_RVs if rv in {*self.historical, *self.current}]
        self._unsure = [*reshaped(model, self.variables), *by_density_only(self.variables)]

    @cached_property
    def posterior(self) -> Tempered:
        return Tempered(
            self._fit, self.variables, self._histories, [*self._terms.initial, *self._terms.data]
        )

    @cached_property
    def prior(self) -> Tempered:
        """Of the variables whose prior is not known to integrate to one."""
        model = self._fit.graph.model
        variables = free_ancestors(model, [*self.historical, *self._unsure])
        return Tempered(self._fit, variables, self._histories, self._terms.initial)

    def posterior_at(self, a0: np.ndarray) -> tuple[Tempered, np.ndarray]:
        """And its input. With no weight, flat priors that only the history informs must go."""
        unused = [rv for rv in self.variables if rv not in self.current]
        if not a0.any() and improper(unused):
            return self._without_history, a0[:0]
        return self.posterior, a0

    @cached_property
    def _without_history(self) -> Tempered:
        return Tempered(self._fit, self.current, [], [*self._terms.prior, *self._terms.data])

    def log_prior_integrals(self, a0: np.ndarray, seed: int) -> np.ndarray:
        """As (weights, value or error). NaN where the prior is improper."""
        result = np.full((len(a0), 2), np.nan)
        if improper(rv for rv in self.variables if rv not in self.historical):
            return result
        wanted = a0.any(axis=1)
        if not improper(self.variables):
            is_plain = not self._terms.initial and not self._unsure
            result[~wanted], wanted = 0.0, wanted | (not is_plain)
        for i, refit in zip(np.flatnonzero(wanted), self.prior.solve(a0[wanted], seed)):
            result[i] = self.prior.log_integral(a0[i], refit, seed)
        return result
