"""One prediction under several models: side by side, or with their draws mixed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure._compat import Fit, is_fit
from pymc_lmeasure._messages import gathered, is_number, naming
from pymc_lmeasure.data.times import same
from pymc_lmeasure.reading.posterior import check_names
from pymc_lmeasure.summary.options import keywords_by_model
from pymc_lmeasure.summary.predictive import seed_from

_DRAWS = "chain", "draw"


def for_each_fit(
    call: Callable[..., Any], fits: Any, model: Any, models: Any, weights: Any, reading: Any
) -> Any:
    """``call`` takes a fit, its model, and the keywords for reading it."""
    if is_fit(fits) or not isinstance(fits, Mapping):
        if models is not None or weights is not None:
            raise TypeError("models= and weights= go with a dict of fits. For one, pass model=.")
        with naming(getattr(model, "name", None)):
            return call(fits, model, reading)
    if model is not None or models is None:
        raise TypeError("a dict of fits takes models=, a dict with the same names.")
    check_names(fits, models, need_models=True)
    shares = None if weights is None else _read_weights(weights, fits)
    keywords, results = keywords_by_model(list(fits), **reading), {}
    with gathered():
        for name in fits if shares is None else shares:
            with naming(name):
                results[name] = call(fits[name], models[name], keywords[name])
    stacked = _side_by_side(results)
    if shares is None:
        return stacked
    seed = reading.get("random_seed", 0)
    return _mixed(stacked, results, shares, seed_from(0 if isinstance(seed, dict) else seed))


def _read_weights(weights: Any, fits: Mapping[Any, Fit]) -> dict[Any, float]:
    """Those above 0, in the order of the fits."""
    if not hasattr(weights, "keys") or set(weights.keys()) != set(fits):
        raise ValueError(
            f"weights must be a dict or Series with the names {list(fits)}, such as "
            'lm.compare(...)["weight"].'
        )
    values = [weights[name] for name in fits]
    if not all(is_number(x) and x >= 0 for x in values) or abs(sum(values) - 1) > 0.011:
        raise ValueError(f"weights must be shares from 0 to 1 that add up to 1, not {values}.")
    return {name: x / sum(values) for name, x in zip(fits, values) if x > 0}


def _side_by_side(results: dict[Any, Any]) -> Any:
    """Fits with fewer draws are padded with NaN."""
    (first, known), *others = results.items()
    for name, own in others:
        for dim in set(known.dims).union(own.dims).difference(_DRAWS):
            if (
                dim not in own.dims
                or dim not in known.dims
                or not _same_labels(known[dim], own[dim])
            ):
                raise ValueError(
                    f"{name!r} and {first!r} predict for different values of {dim!r}. Fit them to "
                    "the same rows, or give data= and times=."
                )
    shared = {dim: known[dim].to_numpy() for dim in known.dims if dim not in _DRAWS}
    numbered = [
        x.assign_coords(shared | {dim: np.arange(x.sizes[dim]) for dim in _DRAWS})
        for x in results.values()
    ]
    options: Any = {"coords": "different", "compat": "equals", "join": "outer"}
    stacked = xr.concat(numbered, "model", **options).assign_coords(model=list(results))
    return stacked.assign_attrs(next((x.attrs for x in numbered if "mortality" in x.attrs), {}))


def _same_labels(first: xr.DataArray, second: xr.DataArray) -> bool:
    if first.shape == second.shape and first.dtype.kind == second.dtype.kind == "f":
        return bool(
            same(first.to_numpy(), second.to_numpy()).all() or (first == second.values).all()
        )
    return np.array_equal(first, second)


def _mixed(stacked: Any, results: dict[Any, Any], shares: dict[Any, float], seed: int) -> Any:
    """Each place holds one model's own draw of that place, so predictions stay paired."""
    shape = [min(x.sizes[dim] for x in results.values()) for dim in _DRAWS]
    count, stacked = shape[0] * shape[1], stacked.isel(chain=slice(shape[0]), draw=slice(shape[1]))
    picks = np.searchsorted(np.cumsum(list(shares.values())), (np.arange(count) + 0.5) / count)
    picks = np.random.default_rng(seed).permutation(picks).reshape(shape)
    flags = stacked["extrapolated"]
    if "model" in flags.dims and "draw" not in flags.dims:
        stacked = stacked.assign_coords(extrapolated=flags.any("model").variable)
    return stacked.isel(model=xr.DataArray(picks, dims=_DRAWS)).transpose(*_DRAWS, ...)
