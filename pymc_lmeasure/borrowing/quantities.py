"""A user's function of a fit, at draws that no sampler made."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure._compat import Fit, get_group, make_fit
from pymc_lmeasure._messages import LMeasureWarning, naming
from pymc_lmeasure.reading.posterior import Posterior, posterior_group

MOST_VALUES, _DRAWS = 200, 4000


class Quantities:
    """``labels`` are by function, with one for each value that it gives."""

    def __init__(self, functions: Any, idata: Fit, posterior: Posterior) -> None:
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise TypeError('quantities is a dict of functions of a fit, as in {"gain": gain}.')
        self._functions: Mapping[str, Callable[[Fit], Any]] = functions
        self._idata, self._posterior = idata, posterior
        self.labels = {name: _labels(name, self._call(name, idata)) for name in functions}

    def __call__(
        self, draws: Mapping[str, np.ndarray], weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As (draw, value), with their weights. Draws are picked, so that none is far-flung."""
        levels = (np.arange(_DRAWS) + 0.5) / _DRAWS * weights.sum()
        picks, counts = np.unique(np.searchsorted(weights.cumsum(), levels), return_counts=True)
        fit = self._fit_of({name: x[picks] for name, x in draws.items()}, len(picks))
        with warnings.catch_warnings():  # the fit itself has had them
            warnings.simplefilter("ignore", LMeasureWarning)
            found = [
                self._call(name, fit).to_numpy().reshape(len(picks), -1) for name in self.labels
            ]
        return np.hstack(found), counts / _DRAWS

    def _call(self, name: str, fit: Fit) -> xr.DataArray:
        with naming(name, "Quantity"):
            found = self._functions[name](fit)
            if not isinstance(found, xr.DataArray) or not {"chain", "draw"} <= set(found.dims):
                raise TypeError(
                    "it must give a DataArray by chain and draw, such as "
                    'lm.contrast(fit, ...)["difference"].'
                )
            if not np.isfinite(found).all() or found[{"chain": 0, "draw": 0}].size > MOST_VALUES:
                raise ValueError(f"it must give at most {MOST_VALUES} values a draw, all finite.")
        return found.transpose("chain", "draw", ...)

    def _fit_of(self, draws: dict[str, np.ndarray], count: int) -> Fit:
        """One chain. What the current data do not involve keeps the fit's own draws."""
        graph, old = self._posterior.graph, posterior_group(self._idata)
        again = np.arange(count) % self._posterior.n_draws
        values = {name: x[again] for name, x in self._posterior.draws.items()} | draws
        derived = [x for x in graph.model.deterministics if x.name in old]
        found = (
            Posterior(graph, values, (1, count)).evaluate(graph.detach(derived)) if derived else []
        )
        values |= {
            x.name: np.broadcast_to(y, (count, *y.shape[1:])) for x, y in zip(derived, found)
        }
        own = {
            name: (
                ("chain", "draw", *(x for x in old[name].dims if x not in ("chain", "draw"))),
                x[None],
            )
            for name, x in values.items()
            if name in old
        }
        coords = dict(old.drop_dims(["chain", "draw"]).coords) | {
            "chain": [0],
            "draw": range(count),
        }
        for name, dims in graph.model.named_vars_to_dims.items():  # the draws are in its order
            if name in own and len(dims) == len(own[name][0]) - 2 and None not in dims:
                own[name] = ("chain", "draw", *dims), own[name][1]
                coords |= {
                    x: list(graph.model.coords[x]) for x in dims if graph.model.coords.get(x)
                }
        groups = {x: get_group(self._idata, x) for x in ("observed_data", "constant_data")}
        kept = {name: x for name, x in groups.items() if x is not None}
        return make_fit(posterior=xr.Dataset(own, coords, old.attrs), **kept)


def _labels(name: str, found: xr.DataArray) -> list[str]:
    ticks = [found[x].to_numpy().tolist() for x in found.dims[2:] if found.sizes[x] > 1]
    texts = ([f"{x:g}" if isinstance(x, float) else str(x) for x in at] for at in product(*ticks))
    return [f"{name}[{', '.join(at)}]" if at else name for at in texts]
