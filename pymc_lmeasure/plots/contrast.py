"""A contrast over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_lmeasure._messages import check_choice, check_prob
from pymc_lmeasure.plots.common import (
    band,
    line_style,
    new_axes,
    shade_extrapolation,
    side_legend,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ABOUT = {"difference": ", treated less control", "ratio": ", treated over control", "arms": ""}


def plot_contrast(
    contrast: xr.Dataset, show: str = "difference", *, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The posterior median of a contrast over time, with a pointwise band.

    Times past the last follow-up are shaded.

    Parameters
    ----------
    contrast : xarray.Dataset
        The result of :func:`contrast`, for a kind that has times.
    show : {"difference", "ratio", "arms"}
        "arms" draws the treated and the control curves themselves.
    prob : float, default 0.95
        Probability of the central band at each time.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model, idata = lm.example_fit("lognormal")
    >>> arms = {"treated": {"score": 1}, "control": {"score": 0}}
    >>> ax = lm.plot_contrast(lm.contrast(idata, "hazard", model=model, **arms), "ratio")
    """
    if not isinstance(contrast, xr.Dataset) or "difference" not in contrast:
        raise TypeError("pass the Dataset that lm.contrast returned.")
    check_choice("show", show, tuple(_ABOUT))
    check_prob(prob)
    if "model" in contrast.dims:
        raise ValueError("it holds several models. Pick one, as in contrast.sel(model='weibull').")
    if "time" not in contrast.dims or np.isfinite(contrast["time"]).sum() < 2:
        raise ValueError(
            "this contrast has no course over time. Give lm.contrast several times=, or summarize "
            'it with contrast["difference"].quantile([0.025, 0.5, 0.975], ["chain", "draw"]).'
        )
    contrast, ax = contrast.sortby("time"), new_axes(ax)
    curves = {
        name: contrast[name] for name in (("treated", "control") if show == "arms" else [show])
    }
    if "cause" in contrast.dims:
        causes = contrast["cause"].to_numpy()
        curves = {f"{name}, {c}": x.sel(cause=c) for c in causes for name, x in curves.items()}
    for index, (name, draws) in enumerate(curves.items()):
        band(ax, draws["time"], draws, prob, label=wrapped(name), **line_style(index))
    if show != "arms":
        ax.axhline(float(show == "ratio"), color="0.3", linewidth=1)
    if show == "ratio":
        _log_scale(ax)
    times = contrast["time"][np.isfinite(contrast["time"])]
    shade_extrapolation(ax, contrast.attrs["last_follow_up"], float(times[-1]))
    ax.set(xlabel="time", ylabel=f"median and {prob:.0%} interval")
    title = f"standardized {contrast.attrs['long_name']}{_ABOUT[show]}"
    ax.set_title(title, fontsize="medium", fontweight="normal")
    side_legend(ax)
    return ax


def _log_scale(ax: Axes) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_yscale("log")
    decades = np.ptp(np.log10(ax.get_ylim()))
    steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.3 else (1, 2, 5) if decades < 3 else (1,)
    ax.yaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
    ax.yaxis.set_major_formatter("{x:g}")
