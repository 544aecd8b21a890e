"""Timing and reporting that the benchmarks share."""

import logging
import os
import platform
import time
import warnings

import numpy as np
import pymc as pm

logging.getLogger("pymc").setLevel(logging.ERROR)
warnings.simplefilter("ignore")


def timed(function, *arguments, **keywords):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - start, result


def heading(title):
    machine = f"{os.cpu_count()} cores, Python {platform.python_version()}, PyMC {pm.__version__}"
    print(f"\n## {title} ({machine})", flush=True)


def report(label, value, at_most=None, at_least=None):
    verdict = ""
    if at_most is not None:
        verdict = f"  [target <= {at_most}: {'met' if value <= at_most else 'MISSED'}]"
    if at_least is not None:
        verdict = f"  [target >= {at_least}: {'met' if value >= at_least else 'MISSED'}]"
    print(f"{label}: {value:.3g}{verdict}", flush=True)


def weibull_study(n, seed=0):
    """A binary covariate, shape 2, and about a quarter of the rows censored."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=n) - 0.5
    times, limits = rng.weibull(2, n) * np.exp(0.5 * x), rng.uniform(0.3, 2.8, n)
    return x, np.minimum(times, limits), times <= limits
