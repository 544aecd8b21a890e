# The public names. __init__.py reads this file, and loads each on first use.

from . import datasets, design, hazards, linear
from ._messages import LMeasureWarning
from .averaging.average import average_models
from .averaging.marginal import MarginalLikelihood, marginal_likelihood
from .averaging.probabilities import average_predictive, model_probabilities
from .averaging.result import ModelAverage
from .averaging.subsets import subset_probabilities
from .averaging.terms import SubsetProbabilities
from .borrowing.commensurate import CommensuratePrior
from .borrowing.conflict import power_conflict
from .borrowing.curve import power_curve
from .borrowing.meta_analytic import map_prior
from .borrowing.mixture import MixturePrior
from .borrowing.prior import PowerPrior
from .borrowing.survivors import SurvivorCounts
from .borrowing.tipping import TippingPoint, tipping_point
from .borrowing.weights import PowerWeights, power_weights
from .calibration.calibrate import calibrate
from .calibration.result import Calibration
from .calibration.selection import SelectionRates, selection_rates
from .criteria.compare import compare
from .criteria.cpo import CPO, cpo
from .criteria.l_measure import LMeasure, l_measure
from .data.life_table import LifeTable
from .distributions.bivariate_probit import BivariateOrderedProbit
from .distributions.cox import CoxPartialLikelihood
from .distributions.cure import MixtureCure, PromotionTimeCure
from .distributions.custom_hazard import CustomHazard
from .distributions.excess_hazard import ExcessHazard
from .distributions.frailty import GammaFrailty, LogNormalFrailty, StableFrailty
from .distributions.generalized_gamma import GeneralizedGamma
from .distributions.gompertz import Gompertz
from .distributions.hazard_operations import CompetingRisks, ProportionalHazards
from .distributions.joint import JointModel
from .distributions.log_logistic import LogLogistic
from .distributions.piecewise import PiecewiseExponential
from .distributions.splines import MSplineHazard, RoystonParmar
from .distributions.time_to_event import TimeToEvent
from .examples import example_fit
from .fitting.fit import fit
from .fitting.standard import standard_models
from .plots.calibration import plot_calibration
from .plots.comparison import plot_compare, plot_cpo, plot_nu, plot_pointwise
from .plots.contrast import plot_contrast
from .plots.extrapolation import plot_extrapolation
from .plots.inclusion import plot_inclusion
from .plots.power import plot_power_curve
from .plots.prediction_error import plot_prediction_error
from .plots.residuals import plot_prequential, plot_residuals
from .plots.selection import plot_selection
from .plots.survival import plot_survival
from .plots.trials import plot_trials
from .prediction.dependence import cross_ratio, kendall_tau
from .prediction.extrapolations import compare_extrapolations
from .prediction.frailties import posterior_frailty
from .prediction.predict import contrast, predict
from .prediction.prediction_error import prediction_error
from .prediction.prequential import prequential
from .prediction.residuals import residuals
from .summary.compute import compute_predictive
from .terms.response import Response
from .trials.interim import predictive_success
from .trials.result import Trials
from .trials.rules import Success
from .trials.sample_size import SampleSize, sample_size
from .trials.schedule import Schedule
from .trials.simulate import simulate_trials

__version__: str
from .borrowing.propensity import PropensityWeights, propensity_weights
from .borrowing.size import BorrowedSize, borrowed_size
from .borrowing.vector_mixture import VectorMixturePrior
from .data.reconstruct import reconstruct
from .plots.balance import plot_balance
from .plots.patient import plot_patient
from .plots.trials import plot_sample_size
from .prediction.summarize import summarize
from .trials.threshold import Threshold

__all__ = [
    "plot_patient",
    "plot_sample_size",
    "Threshold",
    "VectorMixturePrior",
    "BorrowedSize",
    "borrowed_size",
    "plot_balance",
    "PropensityWeights",
    "propensity_weights",
    "reconstruct",
    "summarize",
    "BivariateOrderedProbit",
    "CPO",
    "Calibration",
    "CommensuratePrior",
    "CompetingRisks",
    "CoxPartialLikelihood",
    "CustomHazard",
    "ExcessHazard",
    "GammaFrailty",
    "JointModel",
    "LMeasure",
    "LMeasureWarning",
    "GeneralizedGamma",
    "Gompertz",
    "LogLogistic",
    "fit",
    "standard_models",
    "LogNormalFrailty",
    "MSplineHazard",
    "MarginalLikelihood",
    "MixtureCure",
    "MixturePrior",
    "ModelAverage",
    "PiecewiseExponential",
    "PowerPrior",
    "PowerWeights",
    "PromotionTimeCure",
    "ProportionalHazards",
    "Response",
    "RoystonParmar",
    "SampleSize",
    "Schedule",
    "SelectionRates",
    "StableFrailty",
    "SubsetProbabilities",
    "Success",
    "TimeToEvent",
    "TippingPoint",
    "Trials",
    "average_models",
    "average_predictive",
    "calibrate",
    "compare",
    "compute_predictive",
    "contrast",
    "cpo",
    "cross_ratio",
    "datasets",
    "design",
    "example_fit",
    "hazards",
    "kendall_tau",
    "l_measure",
    "linear",
    "map_prior",
    "marginal_likelihood",
    "model_probabilities",
    "plot_calibration",
    "plot_compare",
    "plot_contrast",
    "plot_extrapolation",
    "compare_extrapolations",
    "LifeTable",
    "SurvivorCounts",
    "plot_cpo",
    "plot_inclusion",
    "plot_nu",
    "plot_pointwise",
    "plot_power_curve",
    "plot_prediction_error",
    "plot_prequential",
    "plot_residuals",
    "plot_selection",
    "plot_survival",
    "plot_trials",
    "posterior_frailty",
    "power_conflict",
    "power_curve",
    "power_weights",
    "predict",
    "prediction_error",
    "predictive_success",
    "prequential",
    "residuals",
    "sample_size",
    "selection_rates",
    "simulate_trials",
    "subset_probabilities",
    "tipping_point",
]
