"""The table of a prediction or a contrast."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lmeasure._messages import check_prob, warn

_DRAWS = "chain", "draw"
_UNDEFINED = {
    "quantile": " There both arms never reach it. Prefer the restricted mean.",
    "cure": " There neither arm has any cured. Prefer the difference.",
}


def summarize(result: xr.DataArray | xr.Dataset, *, prob: float = 0.95) -> pd.DataFrame:
    """The median and interval over the draws, for each time, subject, model and so on.

    Parameters
    ----------
    result : xarray.DataArray or xarray.Dataset
        What :func:`predict` or :func:`contrast` returned, a part of it, or anything else by
        ``chain`` and ``draw``. The result of :func:`prediction_error` gives its scores as they are.
    prob : float
        Of the interval, which has equal tails.

    Returns
    -------
    pandas.DataFrame
        ``median``, ``lower`` and ``upper``, which may be infinite, and any flags of the result,
        such as ``extrapolated``. Where some draws have no value, ``undefined`` is their share,
        and the interval is wide enough to hold whatever they might be.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> survival = lm.predict(idata, "survival", model=model, times=[30, 365], average=True)
    >>> lm.summarize(survival)["median"].round(1).tolist()
    [0.7, 0.1]
    """
    check_prob(prob)
    if isinstance(result, xr.Dataset) and "brier" in result:
        return result.drop_dims("subject").to_dataframe(list(result["brier"].dims))
    if not isinstance(result, xr.DataArray | xr.Dataset) or "draw" not in result.dims:
        raise TypeError("summarize takes the draws that lm.predict or lm.contrast returned.")
    values = result.to_dataarray("quantity") if isinstance(result, xr.Dataset) else result
    if values.ndim == len(drawn := [x for x in _DRAWS if x in values.dims]):
        values = values.expand_dims(quantity=[values.name or "value"])
    # Fits of several models are padded to one length.
    is_drawn = values.notnull().any([x for x in values.dims if x not in (*drawn, "model")])
    count = is_drawn.sum(drawn) if "model" in values.dims else np.prod(is_drawn.shape)
    values = values.stack(sample=drawn, create_index=False).drop_vars(drawn, errors="ignore")
    template = values.isel(sample=0, drop=True)
    ordered = np.sort(values.to_numpy().astype(float), axis=-1)
    known, total = (~np.isnan(ordered)).sum(axis=-1), (template.notnull() * 0 + count).to_numpy()
    tail = (1 - prob) / 2 * (total - 1)
    places = {"median": (known - 1) / 2, "lower": tail - (total - known), "upper": total - 1 - tail}
    columns = {name: _at(ordered, at, known) for name, at in places.items()}
    if (known < total).any():
        columns["undefined"] = 1 - known / total
        cause = _UNDEFINED.get(result.attrs.get("kind", ""), "")
        if (share := columns["undefined"][known > 0].max(initial=0)) > 0:
            warn(
                f"up to {100 * share:.3g}% of the draws have no value, and the median leaves them "
                f"out.{cause}"
            )
    table = xr.Dataset({name: template.copy(data=x) for name, x in columns.items()})
    frame = table.to_dataframe(dim_order=template.dims)
    frame.attrs = {"prob": prob, **result.attrs}
    return frame[[*columns, *(x for x in frame if x not in columns)]]


def _at(ordered: np.ndarray, place: np.ndarray, known: np.ndarray) -> np.ndarray:
    """NumPy's linear quantile, which would give NaN between infinite values."""
    ends = (f(place).clip(0, (known - 1).clip(0)).astype(int) for f in (np.floor, np.ceil))
    low, high = (np.take_along_axis(ordered, x[..., None], -1)[..., 0] for x in ends)
    with np.errstate(invalid="ignore"):
        between = np.where(low == high, low, (1 - place % 1) * low + place % 1 * high)
    found = np.where(place < 0, -np.inf, np.where(place > known - 1, np.inf, between))
    return np.where(known > 0, found, np.nan)
