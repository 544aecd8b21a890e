"""Plots of the table that ``compare`` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_lmeasure.criteria.labels import axis_of, by_position, censoring_flags
from pymc_lmeasure.plots.common import (
    color,
    comparison_table,
    label_panels,
    line_style,
    marker,
    name_reference,
    new_axes,
    panel_for_each,
    scale_label,
    side_legend,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BETWEEN_STUDIES = "± se of the difference\nbetween studies"
_IN_A_BAR: dict[str, Any] = {"va": "center", "color": "white", "fontsize": "small"}
_MOST_OVERLAID = 3  # more models get a panel each
_CENSORED: dict[str, Any] = {"s": 24, "marker": "^", "facecolors": "none"}


def plot_compare(comparison: Any, *, ax: Axes | None = None) -> Axes:
    """Each model's L as variance plus weighted bias, with the error of its distance from the best.

    A table that is ranked by LPML shows each model's distance from the best LPML.

    Parameters
    ----------
    comparison : pandas.DataFrame or dict
        The result of :func:`compare`, or fits that hold their summaries.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fits = {name: lm.example_fit(name)[1] for name in ("weibull", "lognormal")}
    >>> ax = lm.plot_compare(lm.compare(fits))
    """
    table = comparison_table(comparison)
    ax, rows = new_axes(ax, len(table)), np.arange(len(table))
    (_lpml_gaps if table.attrs.get("rank_by") == "lpml" else _l_in_parts)(ax, table, rows)
    flags = np.where(table["warning"], " (!)", "")
    ax.set_yticks(rows, [wrapped(name) + flag for name, flag in zip(table.index, flags)])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_ylabel("model; (!) has a warning" if table["warning"].any() else "model")
    side_legend(ax)
    return ax


def _l_in_parts(ax: Axes, table: pd.DataFrame, rows: np.ndarray) -> None:
    nu, label = table.attrs["nu"], _BETWEEN_STUDIES
    ax.barh(rows, table["variance"], 0.6, color=color(0), label="variance")
    ax.barh(
        rows, nu * table["bias"], 0.6, table["variance"], color=color(1), label=f"{nu:g} × bias²"
    )
    ax.axvline(table["l"].min(), color="0.3", linestyle="--", linewidth=1, label="best L")
    if table.attrs["details"].get("is_held_fixed"):
        label = "± dse, with the fits held\nfixed: far too small"
    _errors(ax, table, rows, "l", "dse", label)
    for row, gap in zip(rows, table.get("lpml_diff", ()) if len(table) > 1 else ()):
        text = "" if np.isnan(gap) else f"LPML {gap:.1f} behind" if gap else "best LPML"
        ax.annotate(text, (0, row), (4, 0), textcoords="offset points", **_IN_A_BAR)
    ax.set_xlabel(f"L ({scale_label(table.attrs)}); smaller is better")


def _lpml_gaps(ax: Axes, table: pd.DataFrame, rows: np.ndarray) -> None:
    ax.axvline(table["lpml"].max(), color="0.3", linestyle="--", linewidth=1, label="best LPML")
    _errors(ax, table, rows, "lpml", "lpml_dse", _BETWEEN_STUDIES)
    ax.plot(table["lpml"], rows, "o", color=color(0), markersize=7)
    ax.set_xlabel("LPML; larger is better")


def _errors(
    ax: Axes, table: pd.DataFrame, rows: np.ndarray, value: str, error: str, label: str
) -> None:
    if (others := (table["rank"] > 0).to_numpy()).any():
        style: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 4, "capsize": 3}
        ax.errorbar(
            table[value][others], rows[others], xerr=table[error][others], label=label, **style
        )


def plot_nu(comparison: Any, *, ax: Axes | None = None) -> Axes:
    """Each model's distance from the best L as ``nu`` runs from 0 to 1.

    Lines that cross mean that the ranking depends on ``nu``.

    Parameters
    ----------
    comparison : pandas.DataFrame or dict
        The result of :func:`compare`, or fits that hold their summaries.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fits = {name: lm.example_fit(name)[1] for name in ("weibull", "lognormal")}
    >>> ax = lm.plot_nu(lm.compare(fits))
    """
    table = comparison_table(comparison)
    ax, curves = new_axes(ax, legend=table.index), _detail(table, "l_by_nu")
    grid = np.linspace(0, 1, curves.shape[1])
    for index, (name, curve) in enumerate(zip(table.index, curves)):
        ax.plot(grid, curve - curves[0], label=wrapped(name), **line_style(index))
    ax.axvline(table.attrs["nu"], color="0.5", linewidth=1, linestyle=":")
    ax.set(xlabel="ν, the weight of the squared bias", xlim=(0, 1))
    ax.set_ylabel("L − L of the reference\n(lowest line is best)")
    name_reference(ax, table.index[0])
    side_legend(ax)
    return ax


def plot_pointwise(comparison: Any, *, ax: Axes | None = None) -> Axes:
    """Each row's share of L, relative to the best model. Censored rows are open triangles.

    Parameters
    ----------
    comparison : pandas.DataFrame, dict or LMeasure
        The result of :func:`compare`, fits that hold their summaries, or one :class:`LMeasure`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fits = {name: lm.example_fit(name)[1] for name in ("weibull", "lognormal")}
    >>> ax = lm.plot_pointwise(lm.compare(fits))
    """
    return _by_row(comparison, "l", "L", "L − L of the reference\n(above 0 favours it)", 1, ax)


def plot_cpo(comparison: Any, *, ax: Axes | None = None) -> Axes:
    """Log ratios of the best model's CPO to each other's. Censored rows are open triangles.

    Parameters
    ----------
    comparison : pandas.DataFrame, dict or CPO
        The result of :func:`compare`, fits that hold their summaries, or one :class:`CPO`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fits = {name: lm.example_fit(name)[1] for name in ("weibull", "lognormal")}
    >>> ax = lm.plot_cpo(lm.compare(fits))
    """
    label = "log CPO ratio of the reference\n(above 0 favours it)"
    return _by_row(comparison, "log_cpo", "log CPO", label, -1, ax)


def _detail(table: pd.DataFrame, key: str) -> np.ndarray:
    """Values by model, in the order of a table that the user may have sorted or cut."""
    details = table.attrs["details"]
    return np.array([details[key][details["names"].index(name)] for name in table.index])


def _by_row(
    comparison: Any, key: str, alone: str, relative: str, sign: int, ax: Axes | None
) -> Axes:
    if hasattr(comparison, "pointwise"):
        pointwise, unit = comparison.pointwise, getattr(comparison, "unit", "row")
        names, values, label = [alone], pointwise.to_numpy().reshape(1, -1), alone
        axis, ticks = axis_of(pointwise, unit)
        censored = censoring_flags(pointwise) if unit == "row" else np.zeros(len(ticks), bool)
    else:
        table = comparison_table(comparison)
        names, values, label = list(table.index), _detail(table, key), alone
        unit = "row" if key == "l" else table.attrs["details"]["unit"]
        positions = by_position(unit, values.shape[1])  # for a table that an older release made
        axis, ticks = table.attrs["details"].get("axes", {}).get(key, positions)
        censored = np.array(table.attrs["details"]["censored"] if unit == "row" else False)
        censored = np.broadcast_to(censored, values.shape[1])
        if np.isnan(values).any():
            raise ValueError("some fits have no CPO. Give them a log_likelihood, or pass models=.")
        if len(names) > 1:
            label, reference = relative, names[0]
            names, values = names[1:], sign * (values[1:] - values[0])
    if ax is None and len(names) > _MOST_OVERLAID:
        axes, parts = panel_for_each(names), values[:, None]
        axes[0].figure.suptitle(f"reference: {wrapped(reference, 40)}", size="medium")
    else:
        axes, parts = [new_axes(ax, legend=names)], values[None]
        if label != alone:
            name_reference(axes[0], reference)
    for own, part in zip(axes, parts):
        rows = _places(own, pd.Index(ticks), part)
        for index, (name, row) in enumerate(zip(names, part), start=label != alone):
            text = wrapped(name) if len(axes) == 1 else "uncensored"
            style = {
                "color": color(index),
                "marker": marker(index - (label != alone)),
                "label": text,
            }
            own.scatter(rows[~censored], row[~censored], 14, **style)
            own.scatter(rows[censored], row[censored], edgecolors=color(index), **_CENSORED)
        if label != alone:
            own.axhline(0, color="0.3", linewidth=1)
    if censored.any():
        axes[0].scatter([], [], edgecolors="black", label="censored", **_CENSORED)
    label_panels(axes, wrapped(axis, 60), label, axes[0].get_legend_handles_labels()[0])
    return axes[0]


def _places(ax: Axes, labels: pd.Index, values: np.ndarray) -> np.ndarray:
    """Where each unit goes. Ticks show only some labels, so the furthest points get theirs."""
    from matplotlib.ticker import MaxNLocator

    is_numeric, distances = pd.api.types.is_numeric_dtype(labels), abs(values - np.median(values))
    places = labels.to_numpy(float) if is_numeric else np.arange(len(labels))
    if not is_numeric:
        count = 12 if labels.str.len().max() <= 16 else 6  # longer ones take two lines
        ticks = np.unique(np.linspace(0, len(labels) - 1, count).round().astype(int))
        texts = [wrapped(x, 16) for x in labels[ticks]]
        ax.set_xticks(ticks, texts, rotation=45, ha="right", fontsize="small")
    elif pd.api.types.is_integer_dtype(labels):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    named, room = list[Any](), np.array([np.ptp(places) / 2, np.ptp(values) / 8])
    for unit in np.argsort(-distances.max(axis=0))[:3]:
        point = places[unit], values[distances[:, unit].argmax(), unit]
        if any((abs(np.subtract(point, other)) < room).all() for other in named):
            continue
        named.append(point)
        text = f"{labels[unit]:.4g}" if isinstance(labels[unit], float) else wrapped(labels[unit])
        is_left = places[unit] < (places.min() + places.max()) / 2
        style = {"ha": "left" if is_left else "right", "va": "center", "fontsize": "x-small"}
        ax.annotate(text, point, (5 if is_left else -5, 0), textcoords="offset points", **style)
    return places
