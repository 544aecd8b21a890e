"""How often each model is chosen when each is true."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_lmeasure._messages import check_choice
from pymc_lmeasure.calibration.selection import CRITERIA, SelectionRates
from pymc_lmeasure.plots.common import color, new_axes, side_legend, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HATCHES = "", "///", "...", "\\\\\\", "xx", "||", "--"  # so that grey tells them apart


def plot_selection(
    rates: SelectionRates, criterion: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """For each true model and criterion, a bar divided among the models that are chosen.

    The true model's share is outlined, and labelled with twice its Monte Carlo error.

    Parameters
    ----------
    rates : SelectionRates
        The result of :func:`selection_rates`.
    criterion : {"l", "lpml"}, optional
        By default both.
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
    >>> rates = lm.selection_rates(fits, models=models, replicates=10, progressbar=False)
    >>> ax = lm.plot_selection(rates)
    """
    if not isinstance(rates, SelectionRates):
        raise TypeError("pass the result of lm.selection_rates.")
    check_choice("criterion", criterion, (None, *CRITERIA))
    criteria, names = [criterion] if criterion else list(CRITERIA), rates.summary().index
    ax, groups = new_axes(ax, 1.1 * len(names) * len(criteria)), np.arange(len(names))
    for place, key in enumerate(criteria):
        shares, errors = (100 * x(key).to_numpy() for x in (rates.summary, rates.mcse))
        rows, starts = groups + 0.4 * (place - (len(criteria) - 1) / 2), shares.cumsum(1) - shares
        for i, name in enumerate(names):
            style = {"color": color(i), "hatch": _HATCHES[i % len(_HATCHES)], "edgecolor": "white"}
            label = None if place else wrapped(name)
            ax.barh(rows, shares[:, i], 0.36, starts[:, i], linewidth=0, label=label, **style)
        ax.barh(
            rows,
            shares.diagonal(),
            0.36,
            starts.diagonal(),
            fill=False,
            edgecolor="black",
            linewidth=1.5,
        )
        for row, share, error in zip(rows, shares.diagonal(), errors.diagonal()):
            text = f"{CRITERIA[key]}: {share:.0f} ± {2 * error:.0f}% right"
            ax.text(102, row, text, va="center", fontsize="small")
    ax.set_yticks(groups, [wrapped(name) for name in names])
    ax.set_xticks(range(0, 101, 25))
    ax.set(xlim=(0, 165), ylim=(len(names) - 0.5, -0.5), ylabel="true model")
    ax.set_xlabel("% of studies in which a model is chosen\n(± 2 Monte Carlo errors)", x=0.3)
    ax.grid(False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines["bottom"].set_bounds(0, 100)
    side_legend(ax, title="chosen")
    return ax
