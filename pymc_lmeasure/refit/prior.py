"""The part of a prior that cannot be simulated forward."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.reading.model_graph import ModelGraph, free_ancestors
from pymc_lmeasure.reading.priors import improper, is_custom, reshaped
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.mode import falls_off, find_modes
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.history import History
from pymc_lmeasure.terms.term import Term, behind, log_densities


class TiedPrior:
    """The variables behind some terms, such as a power prior, and those that a transform cuts.

    ``density`` is None if there are none. The other variables must have proper priors. ``also``
    names more variables to include, whose priors may lack their constants.
    """

    def __init__(
        self, graph: ModelGraph, terms: Sequence[Term], also: Sequence[Variable] = ()
    ) -> None:
        model = graph.model
        terms = [x for x in terms if not (isinstance(x, History) and x.is_idle)]
        informed = behind(model, terms)
        tied = free_ancestors(model, [*informed, *also, *reshaped(model, model.free_RVs)])
        if flat := improper(rv for rv in model.free_RVs if rv not in informed):
            raise ValueError(_IMPROPER.format(names=quoted(flat)))
        self._flat = improper(tied)
        self._custom = [rv.name for rv in also if is_custom(rv)]
        self.density = Density(graph, tied, log_densities(terms)) if tied else None

    def solve(self, start: Mapping[str, np.ndarray], seed: int, least_ess: int) -> Refit:
        """``start`` holds one draw of each variable, with its axis."""
        assert self.density is not None
        point = self.density.unconstrain(start)
        # A Cauchy prior falls by only 8 at that distance, and 1 / x by less than 6.
        for names, drop in ((self._flat, 15.0), (self._custom, 7.0)):
            if names and not self._falls_off(point, drop):
                raise ValueError(_IMPROPER.format(names=quoted(names)))
        [refit] = Engine(self.density).solve(point[0], (), [(seed, 1)], least_ess)
        if refit is None:
            raise ValueError(f"the prior of {quoted(self.density.names)} could not be sampled.")
        return refit

    def _falls_off(self, point: np.ndarray, drop: float) -> bool:
        assert self.density is not None
        with np.errstate(all="ignore"):
            [mode], [covariance], [is_found] = find_modes(self.density, point, ())
        return bool(is_found) and falls_off(self.density, mode, covariance, (), drop)


_IMPROPER = (
    "the prior of {names} is improper, so it has no prior predictive distribution and no "
    "marginal likelihood. Give it a proper prior, or one from earlier data with lm.PowerPrior."
)
