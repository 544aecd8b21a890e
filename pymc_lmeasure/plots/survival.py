"""Posterior survival curves over the nonparametric estimate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lmeasure._compat import is_fit
from pymc_lmeasure._messages import naming
from pymc_lmeasure.data.columns import read_labels
from pymc_lmeasure.data.nonparametric import survival_steps
from pymc_lmeasure.plots.common import color, dashes, line_style, new_axes, side_legend, wrapped
from pymc_lmeasure.prediction.curves import survival_curves
from pymc_lmeasure.reading.posterior import check_names, require_model
from pymc_lmeasure.summary.analysis import read_analysis
from pymc_lmeasure.summary.options import options_by_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_survival(
    fits: Any,
    *,
    model: Any = None,
    models: Mapping[Any, Any] | None = None,
    groups: Any = None,
    prob: float = 0.9,
    var_names: Any = None,
    marginalize: Any = None,
    response: Any = None,
    random_seed: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Posterior survival curves with bands, over Kaplan-Meier (Turnbull for intervals).

    A group's curve is the average of its rows' curves, so it estimates what Kaplan-Meier does.

    Parameters
    ----------
    fits : InferenceData, DataTree or dict
        One fit, with ``model``; or fits of the same data by name, with ``models``.
    model, models
        The model, by default that of the enclosing ``with`` block; or the models by name.
    groups : array-like, optional
        One label per row, such as the treatment arm.
    prob : float, default 0.9
        Probability of the pointwise central bands.
    var_names, marginalize, response, random_seed
        See :func:`compute_predictive`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> frail = lm.datasets.load("veteran")["karno"] < 60
    >>> ax = lm.plot_survival(idata, model=model, groups=frail.map({True: "frail", False: "fit"}))
    """
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, not {prob}.")
    if is_fit(fits):
        fits, models = {"": fits}, {"": model}
        response = None if response is None else {"": response}
    check_names(fits, models, need_models=True)
    options = options_by_model(
        list(fits),
        var_names=var_names,
        marginalize=marginalize,
        response=response,
        random_seed=random_seed,
    )
    codes, labels = (None, np.array([""])) if groups is None else read_labels(groups, "groups")
    curves = {}
    for name, fit in fits.items():
        with naming(name):
            resolved = require_model((models or {})[name], "plot_survival")
            curves[name] = survival_curves(read_analysis(fit, resolved, options[name]), codes)
            outcome, own = next(iter(curves.values())).outcome, curves[name].outcome
            if not np.array_equal([own.left, own.right], [outcome.left, outcome.right]):
                raise ValueError("it was fitted to other data than the first. Plot it alone.")

    ax, by_group = new_axes(ax, legend=list(curves) * len(labels)), len(labels) > 1
    for group, label in enumerate(labels):
        rows = outcome if codes is None else outcome[codes == group]
        times, steps = survival_steps(rows)
        start = min(0.0, rows.last_seen.min())
        steps = np.r_[1.0, steps]
        ax.step(
            np.r_[start, times, rows.last_follow_up],
            np.r_[steps, steps[-1]],
            where="post",
            color="black",
            linewidth=0.8,
            zorder=3,
        )
        for index, (name, curve) in enumerate(curves.items()):
            by_dashes = {"color": color(group), "linestyle": dashes(index)}
            style = (
                by_dashes
                if by_group and len(curves) <= 4
                else line_style(group * len(curves) + index)
            )
            draws = curve.survival[:, group]
            text = ", ".join(wrapped(x) for x in (label, name) if str(x)) or "posterior mean"
            ax.plot(curve.times, draws.mean(axis=0), label=text, **style)
            band = np.quantile(draws, [0.5 - prob / 2, 0.5 + prob / 2], axis=0)
            ax.fill_between(
                curve.times,
                *band,
                color=style["color"],
                alpha=0.2 / len(curves) ** 0.5,
                linewidth=0,
            )
    estimate = "Turnbull" if outcome.bracketed.any() else "Kaplan–Meier"
    ax.plot([], [], color="black", linewidth=0.8, label=estimate)
    ax.set(xlabel="time", ylabel=f"survival, with {prob:.0%} bands", ylim=(0, 1.02))
    side_legend(ax)
    return ax
