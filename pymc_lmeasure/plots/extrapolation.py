"""Survival and hazard up to the horizon, against the data and the general population."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_lmeasure.data.nonparametric import smoothed_hazard, survival_steps
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.plots.common import (
    line_style,
    log_scale,
    rate_label,
    set_title,
    shade_extrapolation,
    time_label,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST = 1e4
_DATA = {"color": "black", "linewidth": 2.2, "zorder": 3}
_POPULATION = {"color": "0.5", "linewidth": 2.2, "linestyle": ":"}


def plot_extrapolation(table: pd.DataFrame, *, axes: Any = None) -> np.ndarray:
    """Each model's median survival and hazard, in a column for each arm.

    The curves are standardized over all the patients, and the data are those of the arm alone. So
    they can differ by an imbalance between the arms, as well as by a poor fit.

    Parameters
    ----------
    table : pandas.DataFrame
        From :func:`compare_extrapolations`, or some of its rows.
    axes : array of Axes, optional
        Two rows, and a column for each arm.

    Returns
    -------
    numpy.ndarray of Axes

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> table = lm.compare_extrapolations({"a": idata}, models={"a": model}, horizon=2000)
    >>> lm.plot_extrapolation(table).shape
    (2, 1)
    """
    import matplotlib.pyplot as plt

    if not isinstance(table, pd.DataFrame) or "curves" not in table.attrs:
        raise TypeError("pass the table that lm.compare_extrapolations returned.")
    curves = table.attrs["curves"]
    times, arms, population = curves["times"], curves["seen"], curves["population"]
    if axes is None:
        options: Any = {"sharex": True, "sharey": "row", "layout": "constrained"}
        axes = plt.subplots(2, len(arms), figsize=(3.5 + 4 * len(arms), 6.5), **options)[1]
    if np.size(axes) != 2 * len(arms):
        raise ValueError(f"axes must have 2 rows and {len(arms)} columns.")
    axes = np.reshape(axes, (2, -1))
    for (top, bottom), (arm, seen) in zip(axes.T, arms.items()):
        lines = [
            (wrapped(x), curves["models"][x][arm], line_style(i)) for i, x in enumerate(table.index)
        ]
        lines += [("general population", population, _POPULATION)] if population else []
        for label, course, style in lines:
            top.plot(np.r_[0, times], np.r_[1, course.survival], label=label, **style)
            bottom.plot(times, course.hazard, **style)
        if len(seen):
            _draw_data(top, bottom, seen)
        for ax in (top, bottom):
            shade_extrapolation(ax, table.attrs["last_follow_up"], times[-1])
        set_title(top, "" if arm == "rmst" else arm)
        top.set(ylim=(0, 1.02), xlim=(0, times[-1]))
        bottom.set_xlabel(time_label(table.attrs))
    for bottom in axes[1]:
        bottom.set_yscale("log")
        low, high = (
            bottom.get_ylim()
        )  # a cured hazard falls without end, and would flatten the rest
        if low < (peak := max(x.dataLim.y1 for x in axes[1])) / _WIDEST:
            bottom.set_ylim(peak / _WIDEST, min(high, 2 * peak))
        log_scale(bottom)
    axes[0, 0].set_ylabel("survival")
    axes[1, 0].set_ylabel(rate_label(table.attrs, "hazard"))
    keys = {y: x for ax in axes[0] for x, y in zip(*ax.get_legend_handles_labels())}
    axes[0, 0].figure.legend(
        keys.values(), keys, loc="outside right upper", frameon=False, fontsize="small"
    )
    return axes


def _draw_data(top: Axes, bottom: Axes, seen: Outcome) -> None:
    drops, steps = survival_steps(seen)
    times, heights = np.r_[0, drops, seen.last_follow_up], np.r_[1, steps, np.r_[1, steps][-1]]
    name = "Turnbull" if seen.in_known_order().bracketed.any() else "Kaplan–Meier"
    top.step(times, heights, where="post", label=f"{name}; smoothed hazard", **_DATA)
    bottom.plot(*smoothed_hazard(seen), **_DATA)
