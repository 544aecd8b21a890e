"""Cut points and knots, and priors for piecewise and spline hazards.

Each prior is called inside ``with pm.Model()``. Those with ``cuts`` return ``len(cuts) + 1``
hazards, for a :class:`~pymc_lmeasure.PiecewiseExponential`.
"""

from pymc_lmeasure.hazards.correlated import correlated_gamma_process
from pymc_lmeasure.hazards.dirichlet import dirichlet_process, dirichlet_survival
from pymc_lmeasure.hazards.piecewise import (
    beta_process,
    event_cuts,
    gamma_chain,
    gamma_process,
    log_random_walk,
    monotone,
    tail_smoothing,
)
from pymc_lmeasure.hazards.splines import spline_coefficients, spline_knots, spline_weights

__all__ = [
    "beta_process",
    "correlated_gamma_process",
    "dirichlet_process",
    "dirichlet_survival",
    "event_cuts",
    "gamma_chain",
    "gamma_process",
    "log_random_walk",
    "monotone",
    "spline_coefficients",
    "spline_knots",
    "spline_weights",
    "tail_smoothing",
]
