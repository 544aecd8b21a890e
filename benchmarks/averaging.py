"""Cox fits against lifelines and R, and the growth of a search and of one fit."""

import shutil
import subprocess
import tempfile
from contextlib import suppress

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter
from lifelines.exceptions import ConvergenceError

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed
from benchmarks.figures.averaging import FOURTEEN, liver, liver_data

R_LOOP = """
d <- as.matrix(read.csv(commandArgs(TRUE)[1])); x <- d[, -(1:2)]
y <- survival::Surv(d[, 1], d[, 2]); control <- survival::coxph.control()
cat(system.time(for (m in 1:16383) survival::coxph.fit(
  x[, bitwAnd(m, 2^(0:13)) > 0, drop = FALSE], y, NULL, NULL, NULL, control, NULL, "efron", NULL,
  resid = FALSE))[["elapsed"]] / 16383)
"""


def simulated(n, n_terms, effect):
    """Neighbouring terms have correlation 0.5, and every third has an effect."""
    rng, lags = np.random.default_rng(0), np.arange(n_terms)
    x = rng.multivariate_normal(0 * lags, 0.5 ** abs(lags - lags[:, None]), n)
    times, limits = rng.exponential(np.exp(-effect * x[:, ::3].sum(axis=1))), rng.exponential(2, n)
    data = pd.DataFrame(x).add_prefix("x")
    return data.assign(t=np.minimum(times, limits), d=times <= limits), list(data.columns)


def searched(n, n_terms, effect=0.2, **options):
    data, terms = simulated(n, n_terms, effect)
    return timed(lm.average_models, data, time="t", event="d", terms=terms, **options)


def main():
    heading("All 16,384 Cox models of 14 PBC terms; lifelines is timed on 100 of them")
    seconds, result = timed(liver, FOURTEEN, ties="efron", window=None)
    data, ours = liver_data(), seconds / 2**14
    data = data.assign(sex=data["sex"] == "m")[["time", "died", *FOURTEEN]].astype(float)
    times = []
    for _, row in result.included.sample(100, random_state=0).iterrows():
        with suppress(ConvergenceError):
            own = data[["time", "died", *row.index[row]]]
            times.append(timed(CoxPHFitter().fit, own, "time", "died")[0])
    print(f"lifelines converged for {len(times)} of them, and only those are timed")
    peer = np.mean(times)
    report(
        f"lifelines ({peer * 1e3:.0f} ms) over ours ({ours * 1e3:.2f} ms)",
        peer / ours,
        at_least=100,
    )
    if shutil.which("Rscript"):
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name, index=False)
            peer = float(subprocess.check_output(["Rscript", "-e", R_LOOP, file.name]))
        report(f"R's coxph.fit ({peer * 1e3:.2f} ms) over ours", peer / ours)
    else:
        print("R's coxph.fit: skipped; install r-cran-survival")
    for effect in (0.2, 0.05):
        seconds, result = searched(5000, 30, effect)
        label = f"30 terms, n = 5,000, effects of {effect}, {len(result.models)} models: seconds"
        report(label, seconds, at_most=60)
    small, large = (searched(n, 10, prior_inclusion=1)[0] for n in (100_000, 1_000_000))
    report(f"one fit at 10 times 100,000 rows ({large:.1f} s)", large / small, at_most=12)


if __name__ == "__main__":
    main()
