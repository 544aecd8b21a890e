"""Standardized survival and restricted means, against the NumPy that a user would write."""

import tracemalloc

import numpy as np

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed
from benchmarks.fits import fit_from
from benchmarks.lung import model_of, study

ROUNDS, TIMES = 5, np.linspace(0.015, 1.5, 100)


def posterior(n_draws):
    noise = np.random.default_rng(0).normal(size=(n_draws, 4)) / np.sqrt(700)
    return {"shape": 0.95 + noise[:, 0], "log_scale": noise[:, 1] - 1, "b": noise[:, 2:] - [0.6, 0]}


def by_numpy(x, draws):
    """One time after another, since the whole array would take 2.2 GB and be slower."""
    scale, shape = np.exp(draws["log_scale"][:, None] - draws["b"] @ x.T), draws["shape"][:, None]
    return np.column_stack([np.exp(-((t / scale) ** shape)).mean(axis=1) for t in TIMES])


def ours(kind, model, draws):
    return lm.predict(fit_from(**draws), kind, model=model, times=TIMES, average=True)[0]


def megabytes(n, n_draws):
    """The most that is held at once, besides the result."""
    model, draws = model_of("weibull", n), posterior(n_draws)
    tracemalloc.start()
    result = ours("survival", model, draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - result.nbytes) / 1e6


def errors():
    """How ``prediction_error`` grows, with 1,000 draws."""
    fit, seconds = fit_from(2, **posterior(1000)), {}
    for rows, count in (500, 365), (500, 1460), (5000, 20), (20_000, 20):
        options = {"models": {"m": model_of("weibull", rows)}, "times": np.linspace(0.01, 1, count)}
        tracemalloc.start()
        size = lm.prediction_error({"m": fit}, **options).nbytes
        extra = (tracemalloc.get_traced_memory()[1] - size) / 1e6
        tracemalloc.stop()
        seconds[rows, count] = timed(lm.prediction_error, {"m": fit}, **options)[0]
        label = f"prediction_error, {rows:,} rows, {count:,} times ({seconds[rows, count]:.1f} s)"
        report(f"{label}: MB besides the result", extra)
    report("time at 4 times the rows", seconds[20_000, 20] / seconds[5000, 20], at_most=4.6)
    report("time at 4 times the times", seconds[500, 1460] / seconds[500, 365], at_most=4.4)


def main():
    heading(f"A Weibull of 700 patients, 4,000 draws and 100 times; the median of {ROUNDS} rounds")
    model, x, draws = model_of("weibull", 700), study(700)[0], posterior(4000)
    report(
        "largest difference",
        np.abs(ours("survival", model, draws) - by_numpy(x, draws)).max().item(),
    )
    rounds = [
        [
            timed(by_numpy, x, draws)[0],
            *(timed(ours, k, model, draws)[0] for k in ("survival", "rmst")),
        ]
        for _ in range(ROUNDS)
    ]
    plain, survival, mean = np.median(rounds, axis=0)
    report(f"NumPy ({plain:.2f} s) over ours ({survival:.2f} s)", plain / survival, at_least=5)
    report(f"the restricted mean ({mean:.2f} s) over survival", mean / survival, at_most=3)
    for size in (700, 4000), (7000, 4000), (7000, 16000):
        report("{:,} patients and {:,} draws: MB".format(*size), megabytes(*size))
    errors()


if __name__ == "__main__":
    main()
