"""All that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import wraps
from importlib.metadata import version
from os import PathLike
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

ARVIZ_0 = version("arviz").startswith("0.")

ANY_MODEL = getattr(pm.model.core, "BaseModel", pm.Model)  # PyMC 6 has frozen ones too

Fit = Any  # an InferenceData or a DataTree


def _arviz() -> Any:
    import arviz  # takes seconds, and PyMC 6 does not import it

    return arviz


def is_fit(candidate: object) -> bool:
    return isinstance(candidate, xr.DataTree) or type(candidate).__name__ == "InferenceData"


def get_group(idata: Fit, name: str) -> xr.Dataset | None:
    if not is_fit(idata):
        raise TypeError(
            f"expected a fit (InferenceData or DataTree), not {type(idata).__name__}. "
            "Pass what pm.sample returned."
        )
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return idata[name] if name in idata.groups() else None


def set_group(idata: Fit, name: str, dataset: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
        return
    if name in idata.groups():
        delattr(idata, name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
        idata.add_groups({name: dataset})


def make_fit(**groups: xr.Dataset) -> Fit:
    return _arviz().InferenceData(**groups) if ARVIZ_0 else xr.DataTree.from_dict(groups)


def read_fit(path: str | PathLike[str]) -> Fit:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return tree.load()


_SOURCES: list[Callable[[pm.Model], dict]] = []


def extend_constant_data(source: Callable[[pm.Model], dict]) -> Callable[[pm.Model], dict]:
    """Make PyMC add ``source(model)`` to ``constant_data``, for which it offers no hook."""
    original = pm.backends.arviz.find_constants

    @wraps(original)
    def find_constants(model: pm.Model) -> dict:
        return original(model) | source(model)

    for name, module in list(sys.modules.items()):
        if name.startswith("pymc.") and vars(module).get("find_constants") is original:
            vars(module)["find_constants"] = find_constants
    _SOURCES.append(source)
    return source


def added_constant_data(model: pm.Model) -> dict:
    return {name: x for source in _SOURCES for name, x in source(model).items()}


def logcdf(rv: Any, value: Any, **options: Any) -> Any:
    try:
        return pm.logcdf(rv, value, **options)
    except TypeError:  # PyMC 5 hands name= to the function of a CustomDist
        return pm.logprob.abstract._logcdf(rv.owner.op, value, *rv.owner.inputs)


def tail_length(n_draws: int) -> int:
    """How many draws ArviZ's Pareto smoothing treats as the tail."""
    return int((np.ceil if ARVIZ_0 else np.floor)(min(n_draws / 5, 3 * np.sqrt(n_draws))))


def hdi(values: np.ndarray, probability: float) -> np.ndarray:
    return np.asarray(_arviz().hdi(values, **{"hdi_prob" if ARVIZ_0 else "prob": probability}))


def some_draws(idata: Fit, group: str, count: int, seed: int) -> xr.Dataset:
    """Draws picked at random, along a dimension called sample."""
    options = {"rng" if ARVIZ_0 else "random_seed": seed}
    found = _arviz().extract(idata, group=group, num_samples=count, keep_dataset=True, **options)
    return found.drop_vars(["sample", "chain", "draw"])


def density_curve(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and ArviZ's kernel density estimate on it."""
    if ARVIZ_0:
        return _arviz().kde(values, bw="silverman")
    from arviz_stats.base import array_stats

    return array_stats.kde(values, bw="silverman")[:2]


def r_hat(series: np.ndarray) -> float:
    return float(_arviz().rhat(series))


def effective_size(series: np.ndarray) -> float:
    """Effective sample size of the mean of a (chain, draw) series."""
    if series.shape[1] < 4 or np.ptp(series) == 0:
        return float(series.size)
    return float(_arviz().ess((series - series.mean()) / series.std(), method="mean"))
