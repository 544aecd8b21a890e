"""Closed forms for the normal linear model, with no sampling."""

from pymc_lmeasure.linear.criteria import PredictivePrior
from pymc_lmeasure.linear.forms import Selection, select_transformation, select_variance_function
from pymc_lmeasure.linear.known_variance import KnownVariance, safe_nu
from pymc_lmeasure.linear.quadratic_form import ExactLaw
from pymc_lmeasure.linear.subsets import compare_designs, compare_subsets

__all__ = [
    "ExactLaw",
    "KnownVariance",
    "PredictivePrior",
    "Selection",
    "compare_designs",
    "compare_subsets",
    "safe_nu",
    "select_transformation",
    "select_variance_function",
]
