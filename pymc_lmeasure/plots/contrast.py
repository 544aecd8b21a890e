"""A contrast over time, or as intervals."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_lmeasure._messages import check_choice, check_prob
from pymc_lmeasure.plots.common import (
    band,
    color,
    label_panels,
    line_style,
    log_scale,
    marker,
    new_axes,
    panel_for_each,
    rate_label,
    shade_extrapolation,
    side_legend,
    time_label,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ABOUT = {"difference": ", treated less control", "ratio": ", treated over control", "arms": ""}
_NAMES = {"time": "at {:g}", "q": "quantile {:g}", "quantile": "quantile {:g}"}


def plot_contrast(
    contrast: xr.Dataset, show: str = "difference", *, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The posterior median of a contrast, with a central interval.

    Over time it is a curve, in a panel for each model, and times past the last follow-up are
    shaded. With no course in time, as for the cured share, each model or arm has a row.

    Parameters
    ----------
    contrast : xarray.Dataset
        The result of :func:`contrast`.
    show : {"difference", "ratio", "arms"}
        "arms" draws the treated and the control arms themselves.
    prob : float, default 0.95
        Probability of the central interval at each time.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The first, if there are panels.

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
    arms = contrast[["treated", "control"] if show == "arms" else [show]]
    draws = arms.to_dataarray("arm").assign_attrs(contrast.attrs)
    label = textwrap.fill(f"standardized {_quantity(contrast.attrs, show)}{_ABOUT[show]}", 44)
    if "time" not in draws.dims or np.isfinite(draws["time"]).sum() < 2:
        return _as_intervals(draws, show, prob, label, ax)
    draws = draws.sortby("time")
    if draws.sizes.get("model", 1) > 1 and ax is None:
        axes, parts = panel_for_each(draws["model"].to_numpy()), list(draws.transpose("model", ...))
    else:
        axes, parts = [new_axes(ax)], [draws]
    for own, part in zip(axes, parts):
        for index, (name, curve) in enumerate(_series(part, ["time"])):
            band(
                own,
                curve["time"],
                curve,
                prob,
                label=wrapped(name or "median"),
                **line_style(index),
            )
        own.fill_between([], [], color="0.5", alpha=0.4, linewidth=0, label=f"{prob:.0%} interval")
        times = part["time"][np.isfinite(part["time"])]
        shade_extrapolation(own, draws.attrs.get("last_follow_up", np.inf), float(times[-1]))
        if show != "arms":
            own.axhline(float(show == "ratio"), color="0.3", linewidth=1)
    for own in axes if show == "ratio" else ():
        log_scale(own)
    label_panels(axes, time_label(draws.attrs), label, axes[0].get_legend_handles_labels()[0])
    return axes[0]


def _quantity(attrs: dict[str, Any], show: str) -> str:
    name, kind = attrs.get("long_name", "contrast"), attrs.get("kind") if show != "ratio" else None
    if kind == "hazard":
        return rate_label(attrs, name)
    return time_label(attrs, name) if kind in ("rmst", "quantile") else name


def _series(draws: xr.DataArray, kept: list[str]) -> list[tuple[str, xr.DataArray]]:
    """One for each place on its other axes, named by those that have several."""
    dims = sorted(
        set(map(str, draws.dims)) - {"chain", "draw", *kept}, key=lambda x: (x != "model", x)
    )
    found = []
    for place in np.ndindex(*(draws.sizes[x] for x in dims)):
        own = draws.isel(dict(zip(dims, place)))
        own = own.dropna("chain", how="all").dropna("draw", how="all")  # a shorter fit's padding
        names = (_NAMES.get(x, "{}").format(own[x].item()) for x in dims if draws.sizes[x] > 1)
        found.append((", ".join(names), own))
    return found


def _as_intervals(draws: xr.DataArray, show: str, prob: float, label: str, ax: Axes | None) -> Axes:
    rows = _series(draws, ["arm"])
    ax, count = new_axes(ax, len(rows) * draws.sizes["arm"] ** 0.5), draws.sizes["arm"]
    levels = [0.5 - prob / 2, 0.5, 0.5 + prob / 2]
    for index, arm in enumerate(draws["arm"].to_numpy()):
        values = [x.sel(arm=arm).to_numpy().ravel() for _, x in rows]
        low, middle, high = np.transpose(
            [np.nanquantile(x, levels, method="inverted_cdf") for x in values]
        )
        if not np.isfinite([low, high]).all():
            raise ValueError("some intervals have no end. Report them with lm.summarize.")
        places = np.arange(len(rows)) + 0.3 * (index - (count - 1) / 2)
        style = {"color": color(index), "fmt": marker(index), "capsize": 3, "label": arm}
        ax.errorbar(middle, places, xerr=[middle - low, high - middle], **style)
    named = rows if len(rows) > 1 else []
    ax.set_yticks(range(len(named)), [wrapped(name) for name, _ in named])
    if draws.coords.get("time", np.empty(0)).size == 1:
        label += f", at {draws['time'].item():g}"
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=label)
    if show != "arms":
        ax.axvline(float(show == "ratio"), color="0.3", linewidth=1)
    elif draws.attrs.get("kind") in ("cure", "survival", "incidence"):
        ax.set_xlim(0, 1)
    if show == "ratio":
        log_scale(ax, "x")
    side_legend(ax, title=f"median and\n{prob:.0%} interval", title_fontsize="small")
    return ax
