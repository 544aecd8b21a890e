"""The L measure, power priors and calibrated model comparison for PyMC."""

from pymc_lmeasure import datasets, hazards, linear
from pymc_lmeasure._messages import LMeasureWarning
from pymc_lmeasure.averaging.average import average_models
from pymc_lmeasure.averaging.probabilities import average_predictive, model_probabilities
from pymc_lmeasure.averaging.result import ModelAverage
from pymc_lmeasure.averaging.subsets import subset_probabilities
from pymc_lmeasure.averaging.terms import SubsetProbabilities
from pymc_lmeasure.calibration.calibrate import calibrate
from pymc_lmeasure.calibration.result import Calibration
from pymc_lmeasure.criteria.compare import compare
from pymc_lmeasure.criteria.cpo import CPO, cpo
from pymc_lmeasure.criteria.l_measure import LMeasure, l_measure
from pymc_lmeasure.distributions.bivariate_probit import BivariateOrderedProbit
from pymc_lmeasure.distributions.cox import CoxPartialLikelihood
from pymc_lmeasure.distributions.cure import MixtureCure, PromotionTimeCure
from pymc_lmeasure.distributions.frailty import GammaFrailty, StableFrailty
from pymc_lmeasure.distributions.hazard_operations import CompetingRisks, ProportionalHazards
from pymc_lmeasure.distributions.log_logistic import LogLogistic
from pymc_lmeasure.distributions.piecewise import PiecewiseExponential
from pymc_lmeasure.distributions.time_to_event import TimeToEvent
from pymc_lmeasure.examples import example_fit
from pymc_lmeasure.plots.calibration import plot_calibration
from pymc_lmeasure.plots.comparison import plot_compare, plot_cpo, plot_nu, plot_pointwise
from pymc_lmeasure.plots.inclusion import plot_inclusion
from pymc_lmeasure.plots.power import plot_power_curve
from pymc_lmeasure.plots.survival import plot_survival
from pymc_lmeasure.power.conflict import power_conflict
from pymc_lmeasure.power.curve import power_curve, tipping_point
from pymc_lmeasure.power.prior import PowerPrior
from pymc_lmeasure.power.weights import PowerWeights, power_weights
from pymc_lmeasure.predictive.compute import compute_predictive
from pymc_lmeasure.predictive.frailties import posterior_frailty
from pymc_lmeasure.predictive.response import Response
from pymc_lmeasure.refit.marginal import MarginalLikelihood, marginal_likelihood

__version__ = "0.1.0"

__all__ = [
    "BivariateOrderedProbit",
    "CPO",
    "Calibration",
    "CompetingRisks",
    "CoxPartialLikelihood",
    "GammaFrailty",
    "LMeasure",
    "LMeasureWarning",
    "LogLogistic",
    "MarginalLikelihood",
    "MixtureCure",
    "ModelAverage",
    "PiecewiseExponential",
    "PowerPrior",
    "PowerWeights",
    "PromotionTimeCure",
    "ProportionalHazards",
    "Response",
    "StableFrailty",
    "SubsetProbabilities",
    "TimeToEvent",
    "average_models",
    "average_predictive",
    "calibrate",
    "compare",
    "compute_predictive",
    "cpo",
    "datasets",
    "example_fit",
    "hazards",
    "l_measure",
    "linear",
    "marginal_likelihood",
    "model_probabilities",
    "plot_calibration",
    "plot_compare",
    "plot_cpo",
    "plot_inclusion",
    "plot_nu",
    "plot_pointwise",
    "plot_power_curve",
    "plot_survival",
    "posterior_frailty",
    "power_conflict",
    "power_curve",
    "power_weights",
    "subset_probabilities",
    "tipping_point",
]
