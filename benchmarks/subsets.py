"""All subsets of a linear model, against a loop of statsmodels fits."""

from itertools import product

import numpy as np
import statsmodels.api as sm

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed

ROUNDS = 5


def loop(x, y):
    design = sm.add_constant(x.to_numpy(float))
    return [
        sm.OLS(y, design[:, np.array([True, *kept])]).fit().aic
        for kept in product([False, True], repeat=15)
    ]


def main():
    heading(f"All 32,768 subsets of the US crime data; the median of {ROUNDS} rounds")
    crime = lm.datasets.load("uscrime")
    x, y = crime.drop(columns="y"), crime["y"].to_numpy(float)
    routes = lm.linear.compare_subsets, loop
    ours, peer = np.median([[timed(f, x, y)[0] for f in routes] for _ in range(ROUNDS)], axis=0)
    report(f"statsmodels ({peer:.1f} s) over ours ({ours:.3f} s)", peer / ours, at_least=50)
    large = np.random.default_rng(0).normal(size=(100_000, 16))
    report("seconds at n = 100,000", timed(lm.linear.compare_subsets, large[:, 1:], large[:, 0])[0])


if __name__ == "__main__":
    main()
