"""How alike two studies are, before and after weighting."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pymc_lmeasure.borrowing.propensity import IMBALANCE, PropensityWeights
from pymc_lmeasure.plots.common import color, side_legend, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_balance(weights: PropensityWeights, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """Each covariate's standardized difference, and the overlap of the propensity scores.

    Parameters
    ----------
    weights : PropensityWeights
        The result of :func:`propensity_weights`.
    ax : pair of matplotlib.axes.Axes, optional

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> found = lm.propensity_weights({"old": [0, 1, 1, 1]}, {"old": [0, 0, 1, 1]}, ["old"])
    >>> lm.plot_balance(found)[1].get_xlabel()
    'propensity score'
    """
    import matplotlib.pyplot as plt  # slow to import, and only plots need it

    if not isinstance(weights, PropensityWeights):
        raise TypeError("pass the result of lm.propensity_weights.")
    table = weights.balance.iloc[weights.balance["before"].abs().argsort()]
    if ax is None:
        ax = plt.subplots(1, 2, figsize=(10, max(3.5, 1 + 0.3 * len(table))), layout="constrained")[
            1
        ]
    if len(axes := np.ravel(np.array(ax))) != 2:
        raise ValueError("ax must hold two axes.")
    places, (left, right) = np.arange(len(table)), axes
    left.axvspan(-IMBALANCE, IMBALANCE, color="0.92")
    left.hlines(places, table["before"], table["after"], color="0.6", linewidth=1)
    left.plot(table["before"], places, "o", color=color(1), fillstyle="none", label="external")
    left.plot(table["after"], places, "o", color=color(0), label="external, weighted")
    left.set_yticks(places, list(map(wrapped, table.index)))
    left.set(xlabel="standardized difference, current less external", ylim=(-0.5, len(table) - 0.5))
    now, then = weights.scores.values()
    bins = np.histogram_bin_edges(np.r_[now, then], 15)
    right.hist(now, bins, color="0.8", label="current")
    right.hist(then, bins, histtype="step", color=color(1), linestyle="--", linewidth=1.5)
    right.hist(then, bins, weights=weights.weights, histtype="step", color=color(0), linewidth=1.5)
    right.set(xlabel="propensity score", ylabel="patients")
    side_legend(right, handles=[*right.get_legend_handles_labels()[0], *left.lines])
    return axes
