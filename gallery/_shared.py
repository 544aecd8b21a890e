"""What the entries share: public tables, a quick sampler, and a table of checks and scores."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.figures.reference import Study, Table
from benchmarks.fits import sample


def load(name):
    """A table in ``gallery/data``, whose ``index.json`` holds the credits."""
    return pd.read_csv(Path(__file__).parent / "data" / f"{name}.csv")


def fit(model, draws=1000, **options):
    """Two chains on one core: by nutpie, unless ``step=`` names other methods."""
    sampler = "pymc" if "step" in options else "nutpie"
    return sample(model, draws, **{"nuts_sampler": sampler, "tune": 500} | options)


def draws_of(idata, name):
    """With the chains end to end."""
    values = idata["posterior"][name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def mean_and_interval(draws):
    return np.array([draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)])


def simulated(dist, limit, rng):
    """Times drawn from ``dist`` and censored at ``limit``, as the keywords of an outcome."""
    time = pm.draw(dist, random_seed=rng, mode="FAST_COMPILE")
    return {"time": np.minimum(time, limit), "event": time <= limit}


class Checks(Table):
    """A row with no tolerance is shown and not tested."""

    def __init__(self):
        super().__init__()
        self.comparisons = []

    def recovered(self, name, truth, draws):
        """The posterior mean should lie within three posterior sds of the true value."""
        truth = np.ravel(truth)
        for i, column in enumerate(np.reshape(np.asarray(draws), (-1, len(truth))).T):
            self._rows[name, i] = truth[i], column.mean(), 3 * column.std()

    def agrees(self, name, reference, draws):
        """With draws of the same posterior by another route."""
        reference = np.reshape(reference, (len(reference), -1))
        moments = np.column_stack([reference.mean(axis=0), reference.std(axis=0)])
        self.posterior(name, " ".join(map(str, moments.ravel())), draws)

    def missed(self, name, printed, ours):
        """A published figure that we do not reproduce."""
        self.exact(f"MISSED {name}", printed, ours, np.nan)

    def compare(self, fits, models, **options):
        """``lm.compare``, with its table and its doubts kept to be printed."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lm.LMeasureWarning)
            table = lm.compare(fits, models=models, progressbar=False, **options)
        self.comparisons.append(table)
        return table

    def beside_weibull(self, name, model, idata, x, outcome, **options):
        rival, its_fit = weibull_regression(x, **outcome)
        fits, models = {name: idata, "Weibull": its_fit}, {name: model, "Weibull": rival}
        return self.compare(fits, models, **options)


def weibull_regression(x, **outcome):
    """A plain rival for an entry: its model, and its fit by importance sampling."""
    x = np.column_stack([x]).astype(float)
    x = (x - x.mean(axis=0)) / x.std(axis=0)

    def build(b):
        dist = pm.Weibull.dist(pm.math.exp(b[0]), pm.math.exp(b[1] + x @ b[2:]))
        lm.TimeToEvent("t", dist, **outcome)

    study = Study(build, np.zeros(x.shape[1] + 2))
    return study.model, study.posterior


def report(table):
    """The figures, then each comparison with its doubts."""
    parts = [table.frame().to_string(float_format="{:.4g}".format)]
    for scores in getattr(table, "comparisons", ()):
        columns = ["l", "l_diff", "dse", "lpml", "lpml_diff", "lpml_dse"]
        parts.append(scores[columns].to_string(float_format="{:.2f}".format))
        parts += [f"{k}: {doubt}" for k, own in scores.attrs["warnings"].items() for doubt in own]
    return "\n\n".join(parts)
