"""All subsets of a linear model, against a loop of statsmodels fits."""

from itertools import product

import numpy as np
import statsmodels.api as sm

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed


def loop(x, y):
    design = sm.add_constant(x.to_numpy(float))
    return [
        sm.OLS(y, design[:, np.array([True, *kept])]).fit().aic
        for kept in product([False, True], repeat=15)
    ]


def main():
    heading("All 32,768 subsets of the US crime data")
    crime = lm.datasets.load("uscrime")
    x, y = crime.drop(columns="y"), crime["y"].to_numpy(float)
    ours, peer = timed(lm.linear.compare_subsets, x, y)[0], timed(loop, x, y)[0]
    report(f"statsmodels ({peer:.1f} s) over ours ({ours:.3f} s)", peer / ours, at_least=50)
    large = np.random.default_rng(0).normal(size=(100_000, 16))
    report("seconds at n = 100,000", timed(lm.linear.compare_subsets, large[:, 1:], large[:, 0])[0])


if __name__ == "__main__":
    main()
