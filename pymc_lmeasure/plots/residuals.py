"""Residuals and forecasts, beside what a model that is right would give."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pymc_lmeasure._messages import check_prob, some_rows, warn
from pymc_lmeasure.data.columns import read_finite, read_labels
from pymc_lmeasure.data.labels import in_order_of
from pymc_lmeasure.plots.common import (
    color,
    new_axes,
    p_text,
    set_title,
    side_legend,
    time_label,
    wrapped,
)
from pymc_lmeasure.prediction.residuals import LONG_NAMES
from pymc_lmeasure.reading.posterior import stacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = 20  # enough to show the posterior's spread, and few enough to tell apart
_BINS = 8
_BAND: dict[str, Any] = {"color": "0.5", "alpha": 0.25, "linewidth": 0}


def plot_residuals(
    residuals: xr.DataArray, against: Any = None, *, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Residuals against their reference law, or against a covariate.

    Cox-Snell residuals are shown by their cumulative hazard, and normal and latent ones by their
    quantiles, for each of some draws. The grey band is where one such curve lies at each point if
    the model is right. The other kinds, and any kind ``against`` a covariate, are shown as
    posterior means, with their averages in bins. Schoenfeld residuals are shown against time, and
    scaled so that an average is how far the log hazard ratio then is from the model's.

    Parameters
    ----------
    residuals : xarray.DataArray
        The result of :func:`residuals`.
    against : array-like, optional
        A number or a label for each subject. A trend shows that the model misses its effect.
    prob : float, default 0.95
        Probability of the band, or of the averages' intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> ax = lm.plot_residuals(lm.residuals(idata, "cox_snell", model=model))
    >>> cell = lm.datasets.load("veteran")["celltype"]
    >>> ax = lm.plot_residuals(lm.residuals(idata, "martingale", model=model), cell)
    """
    is_ours = isinstance(residuals, xr.DataArray) and residuals.name in LONG_NAMES
    if not is_ours or set(residuals.dims) - {"subject", "event"} != {"chain", "draw"}:
        raise TypeError("pass what lm.residuals returned, with its chains and draws.")
    check_prob(prob)
    if residuals.name == "schoenfeld":
        if against is not None:
            raise ValueError("Schoenfeld residuals are drawn against time. Leave out against=.")
        return _over_time(new_axes(ax), residuals, prob)
    kind, values, event = str(residuals.name), stacked(residuals), residuals["event"].to_numpy()
    if against is not None and kind == "cox_snell":
        raise ValueError('censoring distorts a trend in Cox-Snell residuals. Use "martingale".')
    if against is not None and len(against) != len(event):
        raise ValueError(f"against has {len(against)} values for {len(event)} subjects.")
    index = pd.Index(residuals["row"].to_numpy()) if "row" in residuals.coords else None
    against = in_order_of(against, "against", index, residuals["subject"].to_numpy())
    ax = new_axes(ax)
    if against is not None or kind in ("martingale", "deviance"):
        against = pd.Series(np.arange(len(event)), name="position") if against is None else against
        _against(ax, values.mean(axis=0), event, against, prob)
        ax.axhline(0.5 * (kind == "latent"), color="0.3", linewidth=1)
        ax.set_ylabel(f"{LONG_NAMES[kind]}, posterior mean")
    else:
        some = values[np.unique(np.linspace(0, len(values) - 1, _CURVES).astype(int))]
        if kind == "cox_snell":
            x, *band = _cumulative_hazards(ax, some, event, prob)
        else:
            x, *band = _quantiles(ax, some, kind, prob)
        ax.plot([], [], color=color(0), linewidth=0.8, label="posterior draws")
        ax.plot(x, x, color="0.2", linewidth=1)
        ax.fill_between(x, *band, label=f"{prob:.0%} under a\nright model", **_BAND)
    side_legend(ax)
    return ax


def _over_time(ax: Axes, residuals: xr.DataArray, prob: float) -> Axes:
    attrs, means = residuals.attrs, stacked(residuals).mean(axis=0)
    scaled = means / float(residuals["variance"].mean())
    _against(ax, scaled, np.ones(len(means), bool), residuals["time"].to_numpy(), prob)
    ax.axhline(0, color="0.3", linewidth=1)
    about = f"log hazard ratio of {wrapped(attrs['covariate'])},\nless the model's"
    ax.set(xlabel=time_label(attrs), ylabel=about)
    set_title(ax, f"scaled Schoenfeld residuals; test of a trend: {p_text(attrs['p_value'])}")
    side_legend(ax)
    return ax


def _cumulative_hazards(ax: Axes, draws: np.ndarray, event: np.ndarray, prob: float) -> list[Any]:
    at_risk = np.arange(len(event), 0, -1)
    for own in draws:
        order = np.argsort(own)
        steps = np.r_[0, own[order]], np.r_[0, (event[order] / at_risk).cumsum()]
        ax.step(*steps, where="post", color=color(0), linewidth=0.8, alpha=0.4)
    x = np.r_[0, np.sort(draws, axis=1).mean(axis=0)]
    variance = np.r_[1e-300, (np.diff(x) / at_risk).cumsum() + 1e-300]
    spread = stats.norm.ppf(0.5 + prob / 2) * variance**0.5
    ax.set(xlabel=LONG_NAMES["cox_snell"], ylabel="cumulative hazard of the residuals")
    return [x, (x - spread).clip(0), x + spread]


def _quantiles(ax: Axes, draws: np.ndarray, kind: str, prob: float) -> list[Any]:
    law, name = (stats.norm, "normal") if kind == "normal" else (stats.uniform, "uniform")
    ranks = np.arange(1, draws.shape[1] + 1)
    levels = [[0.5], [0.5 - prob / 2], [0.5 + prob / 2]]
    x, low, high = law.ppf(stats.beta.ppf(levels, ranks, ranks[::-1]))
    ax.plot(x, np.sort(draws, axis=1).T, color=color(0), linewidth=0.8, alpha=0.4)
    ax.set(xlabel=f"{name} quantile", ylabel=LONG_NAMES[kind])
    return [x, low, high]


def _against(ax: Axes, means: np.ndarray, event: np.ndarray, against: Any, prob: float) -> None:
    column = pd.Series(against.to_list() if hasattr(against, "to_list") else np.asarray(against))
    ax.set_xlabel(wrapped(getattr(against, "name", None) or "covariate", 60))
    if (is_missing := column.isna().to_numpy()).any():
        warn(f"against is missing in {some_rows(is_missing)}, which are not drawn.")
        means, event, column = means[~is_missing], event[~is_missing], column[~is_missing]
    if column.infer_objects().dtype.kind in "iuf":
        x = places = read_finite(column, "against", "Correct those rows.")
        is_few = len(np.unique(x)) <= _BINS
        bins = x if is_few else pd.qcut(x, _BINS, labels=False, duplicates="drop")
    else:
        bins, labels = read_labels(column, "against")
        x, places = bins, bins + np.random.default_rng(0).uniform(-0.15, 0.15, len(bins))
        ax.set_xticks(
            range(len(labels)), [wrapped(label, 60 // len(labels) + 4) for label in labels]
        )
    for index, (name, rows) in enumerate({"event": event, "censored": ~event}.items()):
        style = {"color": color(index), "marker": "o+"[index], "s": 14, "alpha": 0.6}
        ax.scatter(places[rows], means[rows], label=name if rows.any() else None, **style)
    table = pd.DataFrame({"x": x, "y": means})[np.isfinite(means)].groupby(bins[np.isfinite(means)])
    errors = stats.t.ppf(0.5 + prob / 2, table.size() - 1) * table["y"].sem()
    label = f"average, with\n{prob:.0%} interval"
    ax.errorbar(table["x"].mean(), table["y"].mean(), errors, fmt="s", color="black", label=label)


def plot_prequential(check: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The events seen less those forecast, with the band that the whole path should stay in.

    Where the path rises, events come faster than the model expects.

    Parameters
    ----------
    check : xarray.Dataset
        The result of :func:`prequential`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model, idata = lm.example_fit("exponential")
    >>> ax = lm.plot_prequential(lm.prequential(idata, model=model, progressbar=False))
    """
    if not isinstance(check, xr.Dataset) or "expected" not in check:
        raise TypeError("pass the Dataset that lm.prequential returned.")
    ax, time = new_axes(ax), check["time"]
    path, *band = (check["events"] - check[name] for name in ("expected", "upper", "lower"))
    ax.plot(time, path, color=color(0), label="this study")
    set_title(ax, f"chance of straying as far: {p_text(float(check['p_value']))}")
    ax.fill_between(time, *band, label=f"{check.attrs['prob']:.0%} of whole paths", **_BAND)
    ax.axhline(0, color="0.3", linewidth=1)
    ax.set(xlabel=time_label(check.attrs), ylabel="events seen less events forecast")
    side_legend(ax)
    return ax
