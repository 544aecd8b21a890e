"""Posterior survival curves over the nonparametric estimate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pymc_lmeasure._compat import is_fit
from pymc_lmeasure._keywords import Reading, with_keywords
from pymc_lmeasure._messages import check_prob, naming
from pymc_lmeasure.data.nonparametric import number_at_risk, survival_at, survival_steps
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import same
from pymc_lmeasure.plots.common import (
    color,
    dashes,
    label_panels,
    line_style,
    new_axes,
    panel_for_each,
    time_label,
    wrapped,
)
from pymc_lmeasure.prediction.curves import Curves, survival_curves
from pymc_lmeasure.prediction.lifetimes import read_lifetimes
from pymc_lmeasure.reading.posterior import check_names
from pymc_lmeasure.summary.options import keywords_by_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 3


@with_keywords(Reading)
def plot_survival(
    fits: Any,
    *,
    model: Any = None,
    models: Mapping[Any, Any] | None = None,
    groups: Any = None,
    prob: float = 0.95,
    at_risk: bool = True,
    ax: Axes | None = None,
    **reading: Unpack[Reading],
) -> Axes:
    """Posterior survival curves with bands, over Kaplan-Meier (Turnbull for intervals).

    A group's curve is the average of its rows' curves, so it estimates what Kaplan-Meier does.
    Ticks mark where subjects were censored. With over three curves, each model has a panel.

    Parameters
    ----------
    fits : InferenceData, DataTree or dict
        One fit, with ``model``; or fits of the same data by name, with ``models``.
    model, models
        The model, by default that of the enclosing ``with`` block; or the models by name.
    groups : array-like or str, optional
        One label per row, such as the treatment arm, or the name of such a ``pm.Data``.
    prob : float, default 0.95
        Probability of the pointwise central bands.
    at_risk : bool, default True
        Print the numbers at risk under the axis. With interval censoring they are unknown.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    **reading
        See :func:`predict`. Each may be a dict by model.

    Returns
    -------
    matplotlib.axes.Axes
        The first, if there are panels.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> frail = lm.datasets.load("veteran")["karno"] < 60
    >>> ax = lm.plot_survival(idata, model=model, groups=frail.map({True: "frail", False: "fit"}))
    """
    check_prob(prob)
    if is_fit(fits):
        fits, models = {"": fits}, {"": model}
        if reading.get("response") is not None:
            reading["response"] = {"": reading["response"]}
    check_names(fits, models, need_models=True)
    keywords = keywords_by_model(list(fits), **reading)
    curves: dict[Any, Curves] = {}
    for name, fit in fits.items():
        with naming(name):
            own = read_lifetimes(
                fit, (models or {})[name], "plot_survival", "ignore", **keywords[name]
            )
            if not curves:
                outcome = own.outcome
                one_group = np.zeros(len(outcome), int), np.array([""])
                codes, labels = one_group if groups is None else own.codes_of(groups)
            ends = [np.array([x.left, x.right]) for x in (own.outcome, outcome)]
            if len(own.outcome) != len(outcome) or not same(*ends).all():
                raise ValueError("it was fitted to other data than the first. Plot it alone.")
            curves[name] = survival_curves(own, codes)

    outcome = outcome.in_known_order()
    arms = [outcome[codes == code] for code in range(len(labels))]
    if ax is None and len(curves) > 1 and len(curves) * len(labels) > _MOST_CURVES:
        axes, parts = panel_for_each(list(curves)), [{"": x} for x in curves.values()]
    else:
        axes, parts = [new_axes(ax, legend=[*curves, *labels])], [curves]
    colors = [color(group) if len(labels) > 1 else "black" for group in range(len(labels))]
    for panel, part in zip(axes, parts):
        for group, (seen, shade) in enumerate(zip(arms, colors)):
            _draw_estimate(panel, seen, shade)
            _draw_curves(panel, part, labels, group, prob)
    estimate = "Turnbull" if outcome.bracketed.any() else "Kaplan–Meier"
    axes[0].plot([], [], color="black", linewidth=0.9, label=estimate)
    axes[0].set_ylim(0, 1.02)
    keys = axes[0].get_legend_handles_labels()[0]
    if len(labels) > 1 and len(parts[0]) > 1:  # a key for each pair would outgrow the figure
        keys = [*_keys(labels, colors, list(curves)), keys[-1]]
    x = time_label({"time_unit": own.time_unit})
    label_panels(axes, x, f"survival, with {prob:.0%} bands", keys)
    if at_risk and not outcome.bracketed.any():
        lowest = [x for x in axes if len(axes) == 1 or x.get_subplotspec().is_first_col()][-1]  # type: ignore[union-attr]
        _print_at_risk(lowest, arms, labels, colors)
        if ax is None:
            lowest.figure.set_figheight(lowest.figure.get_figheight() + 0.2 * len(arms))
    return axes[0]


def _draw_curves(
    ax: Axes, curves: Mapping[Any, Curves], labels: np.ndarray, group: int, prob: float
) -> None:
    for index, (name, curve) in enumerate(curves.items()):
        style = line_style(group if len(curves) == 1 else index)
        style |= {"color": color(group)} if len(labels) > 1 else {}
        draws = curve.survival[:, group]
        text = ", ".join(wrapped(x) for x in (labels[group], name) if str(x)) or "posterior mean"
        ax.plot(curve.times, draws.mean(axis=0), label=text, linewidth=2, **style)
        band = np.quantile(draws, [0.5 - prob / 2, 0.5 + prob / 2], axis=0)
        alpha = 0.2 / len(curves) ** 0.75
        ax.fill_between(curve.times, *band, color=style["color"], alpha=alpha, linewidth=0)


def _keys(groups: np.ndarray, colors: list[Any], models: list[Any]) -> list[Any]:
    """A colour for each group, and dashes for each model."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    return [
        *(Patch(color=shade, label=wrapped(group)) for group, shade in zip(groups, colors)),
        *(
            Line2D([], [], color="0.3", linewidth=2, linestyle=dashes(i), label=wrapped(model))
            for i, model in enumerate(models)
        ),
    ]


def _draw_estimate(ax: Axes, seen: Outcome, shade: Any) -> None:
    times = np.r_[min(0.0, seen.last_seen.min()), survival_steps(seen)[0], seen.last_follow_up]
    lost = np.unique(seen.left[seen.right_censored & np.isfinite(seen.left)])
    steps, marks = np.split(survival_at(seen, np.r_[times, lost]), [len(times)])
    ax.step(np.r_[times[0], times], np.r_[1.0, steps], where="post", color=shade, linewidth=0.9)
    ax.scatter(lost, marks, marker="|", color=shade, s=25, linewidth=0.7)


def _print_at_risk(ax: Axes, arms: list[Outcome], labels: np.ndarray, colors: list[Any]) -> None:
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)  # so that a new layout cannot move them from their numbers

    def write(text: str, x: float, line: int, system: Any, shift: float = 0, **style: Any) -> None:
        place = {"xycoords": (system, ax.xaxis.label), "textcoords": "offset fontsize"}
        style |= {"va": "top", "fontsize": "small", "annotation_clip": False}
        ax.annotate(text, (x, 0), (shift, -0.4 - 1.4 * line), **place, **style)

    write("at risk", 0, 0, ax.transAxes, -1, ha="right")
    for line, (seen, label, shade) in enumerate(zip(arms, labels, colors), len(arms) > 1):
        counts = number_at_risk(seen, np.where(ticks == 0, 1e-300, ticks))
        counts[ticks == 0] += (seen.left == 0).sum()
        if len(arms) > 1:
            name = wrapped(label, 12).replace("\n", " ")
            write(name, 0, line, ax.transAxes, -1, ha="right", color=shade)
        for tick, count in zip(ticks, counts):
            write(str(count), tick, line, ax.transData, ha="center", color=shade)
