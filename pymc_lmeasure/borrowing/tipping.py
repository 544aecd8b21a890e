"""How much must be borrowed for a conclusion to hold."""

from __future__ import annotations

import numpy as np
import xarray as xr


class TippingPoint(float):
    """The result of :func:`tipping_point`: a float that knows its error and what it means.

    Attributes
    ----------
    mcse : float
        Its Monte Carlo error. NaN if it does not tip within the curve, or the curve is older.
    between : tuple of float
        The values of ``a0`` between which it was interpolated.
    status : str
        - "tips": the interval holds the value below this ``a0``, and excludes it just above.
        - "no borrowing needed": it excludes the value at ``a0 = 0``, and the float is 0.
        - "borderline at 0": at ``a0 = 0`` its end is within two Monte Carlo errors of the value.
        - "at or below": it excludes the value at the least ``a0`` that the curve has for it.

    Examples
    --------
    >>> model, idata = lm.example_fit("borrowing")
    >>> lm.tipping_point(lm.power_curve(idata, model=model, a0=[0, 0.5]), "nodes").status
    'no borrowing needed'
    """

    mcse: float
    between: tuple[float, float]
    status: str

    __str__ = float.__repr__

    def __repr__(self) -> str:
        detail = self.status
        if self.status == "tips":
            error = f"mcse {self.mcse:.2g}, " if np.isfinite(self.mcse) else ""
            detail = error + "interpolated from a0 = {:.3g} and {:.3g}".format(*self.between)
        return f"{self:.3g} ({detail})"


def tipping_point(
    curve: xr.Dataset, parameter: str, value: float | None = None
) -> TippingPoint | None:
    """The least ``a0`` at which a parameter's interval excludes a value.

    Parameters
    ----------
    curve : xarray.Dataset
        The result of :func:`power_curve`. The point is interpolated between its values of ``a0``.
    parameter : str
        One of ``curve["parameter"]``.
    value : float, optional
        The value of no effect. By default the one given to :func:`power_curve`, which is 0 by
        default.

    Returns
    -------
    TippingPoint or None
        A float with ``.mcse`` and ``.status``, or None if every interval holds the value.

    Examples
    --------
    >>> model, idata = lm.example_fit("borrowing")
    >>> curve = lm.power_curve(idata, model=model, a0=[0.4, 0.5])
    >>> lm.tipping_point(curve, "nodes", value=0)
    0.4 (at or below)
    """
    own, a0 = select_parameter(curve, parameter), curve["a0"].to_numpy()
    value = float(own.get("value", 0.0)) if value is None else value  # format 1 has none
    margins = np.array([own["lower"] - value, value - own["upper"]])
    if not (margins > 0).any():
        return None
    first = int(np.argmax((margins > 0).any(axis=0)))
    side = int(margins[1, first] > 0)
    margin, name = margins[side], ("lower_mcse", "upper_mcse")[side]
    errors = own[name].to_numpy() if name in own else np.full(len(a0), np.nan)
    if first == 0 or np.isnan(margin[first - 1]):
        point, mcse, between = a0[first], np.nan, (0.0, a0[first])
        status = "at or below" if point > 0 else "no borrowing needed"
    else:
        pair, between = slice(first - 1, first + 1), (a0[first - 1], a0[first])
        point, status = np.interp(0, margin[pair], a0[pair]), "tips"
        # On a fine grid the rise between two neighbours is mostly noise, so look further.
        near = np.abs(a0 - point) <= max(0.1, np.ptp(a0[pair]))
        near &= np.isfinite(margin)
        slope = np.polyfit(a0[near], margin[near], 1)[0]
        mcse = np.interp(point, a0[pair], errors[pair]) / abs(slope)
    if first <= 1 and a0[0] == 0 and abs(margin[0]) < 2 * errors[0]:
        status = "borderline at 0"
    result = TippingPoint(point)
    result.mcse, result.status = float(mcse), status
    result.between = float(between[0]), float(between[1])
    return result


def select_parameter(curve: xr.Dataset, parameter: str) -> xr.Dataset:
    if not isinstance(curve, xr.Dataset) or "best_a0" not in curve:
        raise TypeError("pass the Dataset that lm.power_curve returned.")
    labels = curve["parameter"].to_numpy().tolist()
    if parameter not in labels:
        raise ValueError(f"the curve has the parameters {labels}, not {parameter!r}.")
    return curve.sel(parameter=parameter)
