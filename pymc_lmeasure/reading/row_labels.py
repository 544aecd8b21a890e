"""Put a user's column in the order of the rows that were fitted."""

from __future__ import annotations

from typing import Any

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure.data.labels import in_order_of, labels_of
from pymc_lmeasure.reading.bambi_fits import (
    bambi_model_of,
    fitted_rows,
    is_from_bambi,
    pymc_model_of,
)


def row_index(idata: Fit, model: Any, count: int) -> Any:
    """The pandas index that an outcome of so many rows came with, if it had one."""
    if model is None:
        return None
    if idata is not None and is_from_bambi(idata):
        found = [fitted_rows(bambi_model_of(pymc_model_of(model))).index]
    else:
        details = (getattr(x.owner.op, "details", None) for x in pymc_model_of(model).observed_RVs)
        found = [getattr(x, "row_index", None) for x in details]
    return next((x for x in found if x is not None and len(x) == count), None)


def in_fitted_order(values: Any, name: str, idata: Fit, model: Any) -> Any:
    if (own := labels_of(values)) is None:
        return values
    observed = None if idata is None else get_group(idata, "observed_data")
    coords = [] if observed is None else list(observed.indexes.values())
    if model is not None:
        plain = pymc_model_of(model)
        dims = (x for rv in plain.observed_RVs for x in plain.named_vars_to_dims.get(rv.name, ()))
        coords += [list(plain.coords[x]) for x in dims if plain.coords.get(x) is not None]
    return in_order_of(values, name, row_index(idata, model, len(own)), *coords)
