"""Left-out predictions beside what happened."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import stats

from pymc_lmeasure._messages import check_choice, check_count, check_prob, warn
from pymc_lmeasure.data.nonparametric import number_at_risk, survival_at
from pymc_lmeasure.data.outcomes import Outcome, read_outcome
from pymc_lmeasure.plots.common import (
    line_style,
    marker,
    new_axes,
    side_legend,
    time_label,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_prediction_error(
    error: xr.Dataset,
    show: str = "risk",
    *,
    bins: int = 5,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Observed against predicted risk at the last time, or a score over time.

    Parameters
    ----------
    error : xarray.Dataset
        The result of :func:`prediction_error`.
    show : {"risk", "brier", "auc"}
        For "risk", subjects are grouped by predicted risk, and each group's Kaplan-Meier estimate
        should lie on the diagonal. With several landmarks, a score is drawn against those.
    bins : int, default 5
        The most groups. Subjects with the same prediction stay together.
    prob : float, default 0.95
        Confidence level of the Kaplan-Meier intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> error = lm.prediction_error({"weibull": idata}, models={"weibull": model}, times=[30, 90])
    >>> ax = lm.plot_prediction_error(error)
    """
    if not isinstance(error, xr.Dataset) or "brier" not in error:
        raise TypeError("pass the Dataset that lm.prediction_error returned.")
    check_choice("show", show, ("risk", "brier", *["auc"] * ("auc" in error)))
    bins = check_count("bins", bins, most=1000)
    check_prob(prob)
    error, along = _along(error, show)
    names, at = error["model"].to_numpy().tolist(), error[along].to_numpy()
    ax = new_axes(ax, legend=names)
    for index, name in enumerate(names):
        own = error.isel(model=index)
        style = {"label": wrapped(name), "marker": marker(index), **line_style(index)}
        if show == "risk":
            predicted, observed, *ends = _by_risk(own, bins, prob, name)
            ax.errorbar(predicted, observed, np.abs(ends - observed), linewidth=1, **style)
        else:
            ax.plot(at, own[show], markersize=3, **style)
    since = (
        f", from {float(error['landmark']):.4g}" if "landmark" in error and along == "time" else ""
    )
    if along == "landmark":
        ahead = "window" in error.coords
        since = f", {'within' if ahead else 'by'} {float(error['window' if ahead else 'time']):.4g}"
    if show == "risk":
        ax.axline((0.5, 0.5), slope=1, color="0.3", linewidth=1)
        ax.set_xlabel(
            time_label(error.attrs, f"left-out prediction of the risk by {at[-1]:.4g}{since}")
        )
        ax.set_ylabel(f"Kaplan–Meier risk, with {prob:.0%} interval")
    else:
        plain = error["brier_kaplan_meier"] if show == "brier" else np.full(len(at), 0.5)
        ax.plot(at, plain, color="0.3", linewidth=1, label="no covariate")
        score = "Brier score (smaller is better)" if show == "brier" else "AUC"
        ax.set(xlabel=time_label(error.attrs, along), ylabel=f"left-out {score}{since}")
    side_legend(ax)
    return ax


def _along(error: xr.Dataset, show: str) -> tuple[xr.Dataset, str]:
    """With one axis of time left, and its name."""
    ahead = "window" if "window" in error.coords else "time"
    if error.sizes.get("landmark", 1) > 1:
        if show == "risk" or error.sizes.get(ahead, 1) > 1:
            raise ValueError("it holds several landmarks. Pick one, as in error.sel(landmark=2).")
        return error.isel({ahead: 0}, missing_dims="ignore"), "landmark"
    error = error.isel(landmark=0, missing_dims="ignore")
    if ahead not in error.dims:
        raise ValueError(f"keep its axis of {ahead}s, as in error.sel({ahead}=[5]).")
    error = error.swap_dims(window="time") if ahead == "window" else error
    return error.isel(subject=error["risk_rank"][0].notnull().to_numpy()), "time"


def _by_risk(own: xr.Dataset, bins: int, prob: float, name: object) -> np.ndarray:
    seen, t = read_outcome(time=own["follow_up"], event=own["event"]), float(own["time"][-1])
    ranks, risks = own["risk_rank"].to_numpy(), own["risk"][:, -1].to_numpy()
    codes = np.minimum((ranks * bins).astype(int), bins - 1)
    groups = [codes == code for code in np.unique(codes)]
    found = np.array([[risks[rows].mean(), *_risk(seen[rows], t, prob)] for rows in groups])
    if np.isnan(found).any():
        warn(f"a risk group is not followed up to {t:g}, so it is not drawn. Go earlier.", name)
    return found.T


def _risk(seen: Outcome, t: float, prob: float) -> np.ndarray:
    """With an exact binomial interval at Greenwood's effective size, which holds at 0 and 1 too."""
    survival, [left] = float(survival_at(seen, np.array(t))), number_at_risk(seen, np.array([t]))
    if survival > 0 and not left:
        return np.full(3, np.nan)
    times, deaths = np.unique(seen.right[seen.right <= t], return_counts=True)
    if 0 < survival < 1:
        at_risk = number_at_risk(seen, times)
        size = (1 - survival) / survival / (deaths / at_risk / (at_risk - deaths)).sum()
    else:
        size = left if survival else deaths.sum()
    dead, alive = size * (1 - survival), size * survival
    low, high = stats.beta.ppf(
        [0.5 - prob / 2, 0.5 + prob / 2], [dead, dead + 1], [alive + 1, alive]
    )
    return np.array([1 - survival, low if dead else 0.0, high if alive else 1.0])
