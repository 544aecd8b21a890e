"""Calibration distributions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_lmeasure._compat import density_curve, hdi
from pymc_lmeasure.calibration.result import Calibration
from pymc_lmeasure.plots.common import color, name_reference, new_axes, side_legend, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(calibration: Calibration, *, ax: Axes | None = None) -> Axes:
    """For each model the density of D, with zero and the observed difference marked.

    Each density has its own height, and covers the densest 99% of the replicates.

    Parameters
    ----------
    calibration : Calibration
        The result of :func:`calibrate`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> models, fits = {}, {}
    >>> for name in ("weibull", "lognormal"):
    ...     models[name], fits[name] = lm.example_fit(name)
    >>> result = lm.calibrate(fits, models=models, replicates=50, progressbar=False)
    >>> ax = lm.plot_calibration(result)
    """
    if not isinstance(calibration, Calibration):
        raise TypeError("pass the result of lm.calibrate.")
    table = calibration.summary().drop(calibration.reference)
    if table.empty:
        raise ValueError("there is no model besides the reference, so no difference to plot.")
    ax, rows = new_axes(ax, 1.5 * len(table)), -np.arange(len(table))
    for row, name in zip(rows, table.index):
        values = calibration.replicates["difference"].sel(model=name).dropna("replicate").to_numpy()
        if len(values) > 2 and np.ptp(values) > 0:
            low, high = hdi(values, 0.99)
            grid, height = density_curve(values[(values >= low) & (values <= high)])
            label = "density of D" if row == 0 else None
            ax.fill_between(
                grid, row, row + 0.8 * height / height.max(), color=color(0), alpha=0.4, label=label
            )
    ax.hlines(
        rows, table["hdi_95_lower"], table["hdi_95_upper"], color(0), linewidth=3, label="95% HDI"
    )
    ax.plot(table["l_diff"], rows, "D", color=color(1), markeredgecolor="black", label="observed")
    ax.axvline(0, color="0.3", linestyle="--", linewidth=1, label="no difference")
    ax.set_yticks(rows, [wrapped(name) for name in table.index])
    ax.set(xlabel="D = L − L of the reference", ylabel="model")
    name_reference(ax, calibration.reference)
    side_legend(ax)
    return ax
