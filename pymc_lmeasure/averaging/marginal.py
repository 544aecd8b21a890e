"""The marginal likelihood of a fit: its posterior's integral over its prior's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import as_names, quoted, warn
from pymc_lmeasure.distributions.as_law import family_of
from pymc_lmeasure.reading.posterior import (
    Posterior,
    read_posterior,
    require_model,
    sampling_doubts,
)
from pymc_lmeasure.reading.priors import advice_on_effects, improper, is_custom, reshaped
from pymc_lmeasure.refit.bridge import bridge, log_integral
from pymc_lmeasure.refit.prior import TiedPrior
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import PartialLikelihood, Term, log_densities

_PRIOR_ESS = 2000  # a Monte Carlo error of about 1 / sqrt(2000) = 0.02 in the log
_WITHOUT_CONSTANTS = ("LKJ", "CAR", "Wishart")  # in the names of families, as PyMC writes them


@dataclass(frozen=True)
class MarginalLikelihood:
    """The log probability of the current data under a model and its whole prior.

    Attributes
    ----------
    log_value, mcse : float
        The estimate and its Monte Carlo error.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> lm.marginal_likelihood(idata, model=model).mcse < 0.01
    True
    """

    log_value: float
    mcse: float


def marginal_likelihood(
    idata: Fit, *, model: Any = None, prior_potentials: Any = None, random_seed: Any = 0
) -> MarginalLikelihood:
    """The marginal likelihood of all the observed variables, by bridge sampling.

    A power prior counts as prior, with its own normalizing constant. Unlike L and LPML, the
    result depends strongly on how wide the priors are.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit, with all of its free variables, which must be continuous.
    model : pymc.Model, optional
        By default that of the enclosing ``with`` block.
    prior_potentials : list of str, optional
        Potentials that are part of the prior. The others count as likelihood.
    random_seed : int or Generator, default 0
        Fixes the draws that the estimate adds.

    Returns
    -------
    MarginalLikelihood

    References
    ----------
    Meng and Wong (1996). Simulating ratios of normalizing constants via a simple identity.
    Statistica Sinica 6, 831-860.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> lm.marginal_likelihood(idata, model=model)
    MarginalLikelihood(log_value=-73..., mcse=0.00...)
    """
    evidence = Evidence(idata, require_model(model, "marginal_likelihood"), prior_potentials)
    return evidence.of_current_data(seed_from(random_seed))


class Evidence:
    """The integrals of a fit's posterior and of its prior."""

    def __init__(self, idata: Fit, model: Any, prior_potentials: Any, name: object = None) -> None:
        self.posterior: Posterior = read_posterior(idata, model)
        self.terms, self.name = Terms(self.posterior.graph, as_names(prior_potentials)), name
        self.model, self.graph = model, self.posterior.graph
        if not self.terms.data:
            raise ValueError("the model observes no data, so it has no marginal likelihood.")
        self.potentials = [x.name for x in self.terms.potentials if x.is_bare]
        if self.potentials and prior_potentials is None:
            warn(
                f"the Potential {quoted(self.potentials)} is counted as likelihood, with whatever "
                "constants it has. If it is a prior, name it in prior_potentials=; if not, "
                "pass [].",
                name,
            )
        for doubt in sampling_doubts(idata, list(self.posterior.draws)):
            warn(doubt, name)

    @property
    def is_partial(self) -> bool:
        return any(isinstance(term, PartialLikelihood) for term in self.terms.data)

    @property
    def historical_rows(self) -> float:
        """0 for histories that were given as a summed log-likelihood."""
        return float(np.nansum([x.settings[2] for x in self.terms.histories]))

    @property
    def prior_terms(self) -> list[Term]:
        return [*self.terms.initial, *self.terms.histories, *self.terms.normalizers]

    @property
    def pooled_history_terms(self) -> list[Term]:
        if not self.terms.histories:
            raise ValueError("a prior from the history needs an lm.PowerPrior in the model.")
        return self.terms.pooled_prior

    def of_current_data(self, seed: int) -> MarginalLikelihood:
        below = self._known_prior_integral() or self._log_integral(self.prior_terms, seed)
        density, chains = self.posterior_points()
        with np.errstate(all="ignore"):
            above = bridge(density, (), chains, np.random.default_rng(seed))
        return self._ratio(above, below)

    def of_history(self, seed: int) -> MarginalLikelihood:
        terms, below = self.pooled_history_terms, self._log_integral(self.terms.initial, seed)
        return self._ratio(self._log_integral(terms, seed), below)

    def posterior_points(self) -> tuple[Density, np.ndarray]:
        """The posterior's density, and the fit as (chain, draw, unconstrained parameter)."""
        terms = log_densities([*self.prior_terms, *self.terms.data])
        density = Density(self.graph, self.model.free_RVs, terms)
        points = density.unconstrain({n: self.posterior.values(n) for n in density.names})
        if not np.isfinite(points).all():
            raise ValueError("some draws lie exactly on a bound. Reparameterize, and sample again.")
        return density, points.reshape(*self.posterior.shape, -1)

    def sample(
        self, terms: Sequence[Term], also: Sequence[Variable], seed: int
    ) -> tuple[Density, Refit] | None:
        """Draws of the variables that some terms tie together; None if they tie none."""
        prior = TiedPrior(self.graph, terms, also)
        if prior.density is None:
            return None
        names = prior.density.names
        start = {name: self.posterior.values(name)[-1:] for name in names}
        refit = prior.solve(start, seed, _PRIOR_ESS)
        if refit.doubtful:
            warn(
                f"the prior of {quoted(names)} was hard to sample, so its constant may be off by "
                "more than the stated error. Use less vague initial priors, or fix a0.",
                self.name,
            )
        return prior.density, refit

    @property
    def unsure(self) -> list[Variable]:
        """Variables whose log density need not integrate to one."""
        return [
            rv
            for rv in self.model.free_RVs
            if is_custom(rv) or any(part in family_of(rv) for part in _WITHOUT_CONSTANTS)
        ]

    def _known_prior_integral(self) -> tuple[float, float] | None:
        """A normalized power prior integrates as the initial one does, as nearly as C is known."""
        if not self.terms.normalizers:
            return None
        marks, model = [x.variable.owner.op for x in self.terms.normalizers], self.model
        mark = max(marks, key=lambda x: len(x.probe.values))  # a copy lists them in any order
        odd = [*self.unsure, *reshaped(model, model.free_RVs), *improper(model.free_RVs)]
        return None if odd or mark.covers != {x.name for x in self.terms.initial} else mark.mass

    def _log_integral(self, terms: Sequence[Term], seed: int) -> tuple[float, float]:
        found = self.sample(terms, self.unsure, seed)
        with np.errstate(all="ignore"):
            return (0.0, 0.0) if found is None else log_integral(found[0], (), found[1], seed)

    def _ratio(self, above: tuple[float, float], below: tuple[float, float]) -> MarginalLikelihood:
        result = MarginalLikelihood(float(above[0] - below[0]), float(np.hypot(above[1], below[1])))
        if not result.mcse < 0.2:
            warn(
                f"the log marginal likelihood is uncertain by {result.mcse:.2g} or more. "
                + advice_on_effects(self.model, "Take more draws."),
                self.name,
            )
        return result
