"""Which terms belong in the model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_lmeasure.averaging.terms import SubsetProbabilities
from pymc_lmeasure.plots.common import color, new_axes, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_inclusion(result: SubsetProbabilities, *, ax: Axes | None = None) -> Axes:
    """Each term's posterior inclusion probability, largest first.

    Parameters
    ----------
    result : ModelAverage or SubsetProbabilities
        From :func:`average_models` or :func:`subset_probabilities`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> lung = lm.datasets.load("veteran")
    >>> result = lm.average_models(lung, time="time", event="status", terms=["karno", "age"])
    >>> ax = lm.plot_inclusion(result)
    """
    if not isinstance(result, SubsetProbabilities):
        raise TypeError("pass the result of lm.average_models or lm.subset_probabilities.")
    shares = result.inclusion.sort_values(ascending=False, kind="stable")
    ax, rows = new_axes(ax, len(shares)), -np.arange(len(shares))
    ax.bar_label(ax.barh(rows, shares, 0.6, color=color(0)), fmt="%.2f", padding=3)
    ax.set_yticks(rows, [wrapped(name) for name in shares.index])
    ax.set(xlim=(0, 1.08), xlabel="posterior inclusion probability", ylabel="term")
    return ax
