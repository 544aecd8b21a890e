"""Reproduce every published figure: python -m benchmarks.figures [module ...]"""

import importlib
import sys

from benchmarks.common import heading
from benchmarks.fits import MissingData

MODULES = ["cure_and_frailty", "actg", "weibull_example", "linear_models", "averaging"]
MODULES += ["predictions", "time_varying", "priors", "closed_forms", "trials"]
MODULES += ["nonparametric", "joint", "gallery"]

for name in sys.argv[1:] or MODULES:
    for figure in importlib.import_module(f"benchmarks.figures.{name}").FIGURES:
        heading(figure.__doc__)
        try:
            print(figure().to_string(float_format="{:.6g}".format), flush=True)
        except MissingData as reason:
            print(f"skipped: {reason}")
