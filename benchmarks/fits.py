"""Trial data and fits that the benchmarks, the published figures and the tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_lmeasure._compat import make_fit

TRIAL_DATA = Path(__file__).parents[2] / "shared" / "data"


class MissingData(Exception):
    """Tests and figures skip on this."""


def trial_data(name):
    path = TRIAL_DATA / f"{name}.csv"
    if not path.exists():
        raise MissingData(f"needs ../shared/data/{name}.csv, which may not be redistributed")
    return pd.read_csv(path)


def draws_dataset(chains=1, **draws):
    variables = {}
    for name, values in draws.items():
        values = np.asarray(values)
        dims = ["chain", "draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 1))]
        variables[name] = (dims, values.reshape(chains, -1, *values.shape[1:]))
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def fit_from(chains=1, **draws):
    return make_fit(posterior=draws_dataset(chains, **draws))


def sample(model, draws=1000, **options):
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False} | options
    return pm.sample(draws, model=model, compute_convergence_checks=False, **options)
