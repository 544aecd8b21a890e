"""Take the noise of the draws' own covariance out of how far each row moves L.

That noise grows with the number of parameters. It shows in the draws' covariance with the slope of
the log posterior, which should be minus the identity (Stein), and so it can be subtracted.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_lmeasure.summary.analysis import Analysis
from pymc_lmeasure.summary.shifts import covariances
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.term import log_densities

# With fewer parameters, or more draws to each, the noise is small. With fewer draws, too large.
_LEAST_PARAMETERS, _DRAWS_TO_EACH = 8, range(15, 250)
_SLACK = 10.0  # over the root of the number of draws: about four errors of a variance


class SteinControl(NamedTuple):
    """As (draw, parameter), on the sampler's scale and standardized."""

    points: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, analysis: Analysis) -> SteinControl | None:
        """None where they are not needed, or the identity fails, as at a wall in the prior."""
        posterior, model = analysis.posterior, analysis.terms.model
        size = sum(x[0].size for x in posterior.draws.values())
        if size < _LEAST_PARAMETERS or posterior.n_draws // size not in _DRAWS_TO_EACH:
            return None
        with suppress(ValueError, NotImplementedError), np.errstate(all="ignore"):
            density = Density(posterior.graph, model.free_RVs, log_densities(analysis.terms.all))
            points = density.unconstrain({x: posterior.values(x) for x in density.names})
            slopes, sds = density.gradient(points[None], ())[0], points.std(axis=0)
            found = cls((points - points.mean(axis=0)) / sds, slopes * sds)
            factor = np.linalg.cholesky(np.cov(found.points.T))
            own = np.linalg.solve(factor, found.points.T) * (found.slopes @ factor).T
            if (np.abs(own.mean(axis=1) + 1) < _SLACK / np.sqrt(len(points))).all():
                return found
        return None

    def correction(self, influence: np.ndarray, with_points: np.ndarray) -> np.ndarray:
        """From (effect, draw) influences, and the points' covariances with the units' terms."""
        count = len(self.points)
        linear = np.linalg.solve(self.points.T @ self.points, self.points.T @ influence.T).T
        gaps = covariances(linear @ self.points.T, self.slopes, np.full(count, 1 / count))
        gaps[0] += linear
        return gaps @ with_points
