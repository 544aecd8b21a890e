"""The L measure, power priors and calibrated model comparison for PyMC."""

from pymc_lmeasure import datasets
from pymc_lmeasure._messages import LMeasureWarning
from pymc_lmeasure.criteria.compare import compare
from pymc_lmeasure.criteria.cpo import CPO, cpo
from pymc_lmeasure.criteria.l_measure import LMeasure, l_measure
from pymc_lmeasure.distributions.time_to_event import TimeToEvent
from pymc_lmeasure.examples import example_fit
from pymc_lmeasure.plots.comparison import plot_compare, plot_cpo, plot_nu, plot_pointwise
from pymc_lmeasure.predictive.compute import compute_predictive
from pymc_lmeasure.predictive.response import Response

__version__ = "0.1.0"

__all__ = [
    "CPO",
    "LMeasure",
    "LMeasureWarning",
    "Response",
    "TimeToEvent",
    "compare",
    "compute_predictive",
    "cpo",
    "datasets",
    "example_fit",
    "l_measure",
    "plot_compare",
    "plot_cpo",
    "plot_nu",
    "plot_pointwise",
]
