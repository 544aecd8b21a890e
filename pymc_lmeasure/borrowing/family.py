"""A model's prior and posterior as functions of the weights of its historical studies."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.borrowing.record import NO_POWER_PRIOR
from pymc_lmeasure.laws.backend import SYMBOLIC, as_float
from pymc_lmeasure.moments.compiled.pareto import smooth_log_weights
from pymc_lmeasure.reading.model_graph import free_ancestors
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.reading.prior_marks import marked_priors
from pymc_lmeasure.reading.priors import by_density_only, improper, reshaped
from pymc_lmeasure.refit.bridge import log_integral
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.history import at_any_weights
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import Term, behind, log_densities

LEAST_ESS = 800  # twice the 400 that ArviZ asks of a fit


class Tempered:
    """One density, with the studies' weights as its input, and a start taken from the fit."""

    def __init__(
        self,
        posterior: Posterior,
        variables: Sequence[Variable],
        weighted: tuple[Variable, Variable],
        terms: Sequence[Term],
    ) -> None:
        """``weighted`` is that input, and the factor that depends on it."""
        a0, history = weighted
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
        self._weighted = at_any_weights([found[name] for name in names])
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
            self._fit, self.variables, self._weighted, [*self._terms.initial, *self._terms.data]
        )

    @cached_property
    def prior(self) -> Tempered:
        """Of the variables whose prior is not known to integrate to one."""
        model = self._fit.graph.model
        variables = free_ancestors(model, [*self.historical, *self._unsure])
        return Tempered(self._fit, variables, self._weighted, self._terms.initial)

    def posterior_at(self, a0: np.ndarray) -> tuple[Tempered, np.ndarray]:
        """And its input. With no weight, flat priors that only the history informs must go."""
        unused = [rv for rv in self.variables if rv not in self.current]
        if not a0.any() and improper(unused):
            return self._without_history, a0[:0]
        return self.posterior, a0

    @cached_property
    def _without_history(self) -> Tempered:
        return Tempered(
            self._fit, self.current, at_any_weights([]), [*self._terms.prior, *self._terms.data]
        )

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


class MixtureFamily:
    """The same for the weight of a robust mixture's informative part. All else is as fitted."""

    def __init__(self, posterior: Posterior, terms: Terms, name: str) -> None:
        graph, mark = posterior.graph, marked_priors(terms.model)[name].owner.op
        self.variables = self.current = list(terms.model.free_RVs)
        self._fit, self._terms, self.fitted_weight = posterior, terms, mark.weight
        logs = [pm.logp(x.dist(), graph.inputs[name]) for x in (mark.informative, mark.vague)]
        first, second = graph.detach(logs)
        weight = pt.tensor("weights", dtype="float64", shape=(1,))

        def mixed(w: Any) -> Variable:
            parts = [
                pt.where(x > 0, pt.log(x) + y, -1e30) for x, y in ((w, first), (1 - w, second))
            ]
            return SYMBOLIC.logaddexp(*parts).sum()

        self._weighted = weight, mixed(weight[0]) - mixed(as_float(mark.weight))
        self.posterior = Tempered(posterior, self.variables, self._weighted, terms.all)

    def posterior_at(self, a0: np.ndarray) -> tuple[Tempered, np.ndarray]:
        return self.posterior, a0

    def reweigh(self, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        fit, weights = self.posterior, np.append(targets, [[self.fitted_weight]], axis=0)
        logs = fit.density.log(
            np.broadcast_to(fit.fitted, (len(weights), *fit.fitted.shape)), (weights,)
        )
        smoothed, pareto_k = smooth_log_weights(logs[:-1] - logs[-1])
        return smoothed, pareto_k, 1 / np.exp(2 * smoothed).sum(axis=1)

    def log_prior_integrals(self, a0: np.ndarray, seed: int) -> np.ndarray:
        others = [x for x in self._terms.all if x not in self._terms.data]
        if improper(self.variables):
            return np.full((len(a0), 2), np.nan)
        if not (
            others or reshaped(self._terms.model, self.variables) or by_density_only(self.variables)
        ):
            return np.zeros((len(a0), 2))
        prior = Tempered(self._fit, self.variables, self._weighted, others)
        return np.array([prior.log_integral(*x, seed) for x in zip(a0, prior.solve(a0, seed))])


def robust_variable(terms: Terms, study: str | None) -> str | None:
    """The variable whose mixture is meant, or None for the power priors."""
    marks = {name: x.owner.op for name, x in marked_priors(terms.model).items()}
    robust = [n for n, x in marks.items() if getattr(x, "vague", None) and x.informative]
    if study in robust or (study is None and not terms.histories and len(robust) == 1):
        return study or robust[0]
    if study in marks or (marks and not terms.histories):
        raise ValueError(
            f"name a power prior or a variable with a robust mixture as study=; those are "
            f"{[*(x.name for x in terms.histories), *robust]}. Only .robust(weight), with a weight "
            "between 0 and 1, gives a prior a weight to vary."
        )
    return None
