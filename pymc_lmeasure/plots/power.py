"""Results along the weight of the history."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from pymc_lmeasure.borrowing.tipping import TippingPoint, select_parameter, tipping_point
from pymc_lmeasure.plots.common import color, new_axes, side_legend, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "l": "L (smaller is better)",
    "lpml": "LPML (larger is better)",
    "log_evidence": "log evidence (larger is better)",
    "borrowed": "borrowed rows",
    "l_diff": "L less its best",
    "lpml_diff": "best LPML less LPML",
}
_BETWEEN_STUDIES = {"l_diff": "dse", "lpml_diff": "lpml_dse"}


def plot_power_curve(
    curve: xr.Dataset, show: str = "l", *, value: float | None = None, ax: Axes | None = None
) -> Axes:
    """A criterion with its best ``a0``, or a parameter with its interval, along ``a0``.

    Parameters
    ----------
    curve : xarray.Dataset
        The result of :func:`power_curve`.
    show : str, default "l"
        "l", "lpml", "log_evidence", "borrowed", or one of ``curve["parameter"]``. To see whether
        the best ``a0`` is better by more than chance, "l_diff" or "lpml_diff".
    value : float, optional
        For a parameter: its value of no effect, which is drawn with the tipping point.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model, idata = lm.example_fit("borrowing")
    >>> curve = lm.power_curve(idata, model=model, a0=[0, 0.5, 1])
    >>> ax = lm.plot_power_curve(curve, "hormones", value=0)
    """
    if not isinstance(curve, xr.Dataset) or "best_a0" not in curve:
        raise TypeError("pass the Dataset that lm.power_curve returned.")
    if show in _LABELS:
        if show not in curve or curve[show].isnull().all():
            raise ValueError(f"the curve has no {show}: see its entry in lm.power_curve.")
        middle, label = curve[show], _LABELS[show]
        error = curve.get(_BETWEEN_STUDIES.get(show, f"{show}_mcse"))
        band = f"± 2 {'standard' if show in _BETWEEN_STUDIES else 'Monte Carlo'} errors"
        ends = None if error is None else (middle - 2 * error, middle + 2 * error)
        criterion = show.removesuffix("_diff")
        mark = float(curve["best_a0"].sel(criterion=criterion)) if show != "borrowed" else None
    else:
        own = select_parameter(curve, show)
        middle, label, band = own["mean"], wrapped(show, 44), f"{curve.attrs['prob']:.0%} interval"
        ends = own["lower"], own["upper"]
        mark = None if value is None else tipping_point(curve, show, value)
    ax, is_parameter = new_axes(ax), show not in _LABELS
    name = "posterior mean" if is_parameter else label.partition(" (")[0]
    ax.plot(curve["a0"], middle, color=color(0), marker="o", markersize=3, label=name)
    if ends is not None:
        ax.fill_between(curve["a0"], *ends, color=color(0), alpha=0.2, linewidth=0, label=band)
    if is_parameter and value is not None:
        ax.axhline(value, color="0.3", linewidth=1)
    if mark is not None:
        text = _about(mark) if isinstance(mark, TippingPoint) else f"best fit at a0 = {mark:.2f}"
        ax.axvline(mark, color=color(1), linestyle="--", label=text)
    mixed = curve.attrs.get("mixture")
    weight = f"weight of the informative part in the prior of {wrapped(mixed)}" if mixed else ""
    ax.set(xlabel=weight or "a0, the weight of the history", ylabel=label)
    side_legend(ax)
    return ax


def _about(point: TippingPoint) -> str:
    if point.status == "tips":
        return f"tipping point {point:.2f}"
    return f"tips at or below {point:.2f}" if point.status == "at or below" else point.status
