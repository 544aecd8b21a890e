"""Fits at the maximum of the likelihood or under a wide prior, and tables with tolerances."""

from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, stats

from benchmarks.fits import fit_from
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.mode import find_modes
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import log_densities


class Study:
    """``build`` adds a likelihood, given one vector of parameters with normal priors."""

    def __init__(self, build, start, sd=10.0):
        self._start, self._prior = np.array(start, float), stats.norm(0, sd)
        with pm.Model() as self.model:
            build(pm.Normal("b", 0, sd, shape=len(start)))
        graph = ModelGraph(self.model)
        self._density = Density(graph, self.model.free_RVs, log_densities(Terms(graph).all))

    def _log_likelihood(self, b):
        return self._density.log(b[None, None], ()).item() - self._prior.logpdf(b).sum()

    def _score(self, b):
        return self._density.gradient(b[None, None], ())[0, 0] + b / self._prior.var()

    @cached_property
    def estimate(self):
        near = find_modes(self._density, self._start[None], ()).points[0]
        return optimize.root(self._score, near, tol=1e-12).x

    @property
    def log_likelihood(self):
        return self._log_likelihood(self.estimate)

    @property
    def at_maximum(self):
        return fit_from(b=self.estimate[None])

    @cached_property
    def posterior(self):
        [refit] = Engine(self._density).solve(self.estimate, (), [(1,)], 4000, "importance")
        return fit_from(b=refit.resample(4000, np.random.default_rng(0)))


class Table:
    """Printed figures are given as text, so that their last digit sets the tolerance."""

    def __init__(self):
        self._rows = {}

    def exact(self, name, printed, ours, tolerance=None):
        for i, (text, value) in enumerate(zip(printed.split(), np.ravel(ours), strict=True)):
            allowed = tolerance or 2 * 10.0 ** -len(text.partition(".")[2])
            self._rows[name, i] = float(text), value, allowed

    def posterior(self, name, printed, draws):
        """``printed`` alternates means and standard deviations."""
        numbers, draws = np.array(printed.split(), float), np.asarray(draws)
        draws = draws.reshape(-1, len(numbers) // 2)
        for i, (mean, sd) in enumerate(numbers.reshape(-1, 2)):
            self._rows[f"{name}: mean", i] = mean, draws[:, i].mean(), 0.12 * sd
            self._rows[f"{name}: sd", i] = sd, draws[:, i].std(), 0.1 * sd

    def frame(self):
        return pd.DataFrame(self._rows, ["reference", "ours", "tolerance"]).T
