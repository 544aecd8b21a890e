"""A model's prior and posterior as functions of the weights of its historical studies."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.borrowing.record import NO_POWER_PRIOR
from pymc_lmeasure.reading.model_graph import ModelGraph, reshaped
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.refit.bridge import log_integral
from pymc_lmeasure.refit.density import Density
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.refit.terms import (
    Terms,
    behind,
    by_density_only,
    detached,
    histories,
    improper,
    weighted_history,
)

LEAST_ESS = 800  # twice the 400 that ArviZ asks of a fit


class Tempered:
    """One density, with the studies' weights as its input, and a start taken from the fit."""

    def __init__(
        self,
        posterior: Posterior,
        variables: Sequence[Variable],
        logs: Sequence[Variable],
        terms: Sequence[Variable],
    ) -> None:
        graph: ModelGraph = posterior.graph
        weights, history = weighted_history(graph, logs)
        self.density = Density(graph, variables, [history, *detached(graph, terms)], [weights])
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


class Family:
    def __init__(
        self, posterior: Posterior, names: Sequence[str], prior_potentials: Sequence[str]
    ) -> None:
        model, self._fit = posterior.graph.model, posterior
        found = histories(model)
        if set(found) != set(names):
            raise ValueError(
                f"{NO_POWER_PRIOR} The model has {list(found)}, the fit {list(names)}."
            )
        self._logs = [found[name][1] for name in names]
        self._terms = terms = Terms.of(model, prior_potentials)
        self.historical = behind(model, [*self._logs, *terms.prior])
        self.current = behind(model, [*terms.data, *terms.prior])
        weights = set(behind(model, [a0 for a0, _ in found.values()]))
        if clash := weights & set(self.current):
            raise ValueError(f"{quoted(x.name for x in clash)} is in both a0 and the current data.")
        self.variables = [rv for rv in model.free_RVs if rv in {*self.historical, *self.current}]
        self._unsure = [*reshaped(model, self.variables), *by_density_only(self.variables)]

    @cached_property
    def posterior(self) -> Tempered:
        return Tempered(
            self._fit, self.variables, self._logs, [*self._terms.prior, *self._terms.data]
        )

    @cached_property
    def prior(self) -> Tempered:
        """Of the variables whose prior is not known to integrate to one."""
        model = self._fit.graph.model
        variables = behind(model, [*self.historical, *self._unsure])
        return Tempered(self._fit, variables, self._logs, self._terms.prior)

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
            is_plain = not self._terms.prior and not self._unsure
            result[~wanted], wanted = 0.0, wanted | (not is_plain)
        for i, refit in zip(np.flatnonzero(wanted), self.prior.solve(a0[wanted], seed)):
            result[i] = self.prior.log_integral(a0[i], refit, seed)
        return result
