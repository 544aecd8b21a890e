"""A design's power and type I error, against drift and the weight of the history."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from pymc_lmeasure._messages import check_choice, quoted
from pymc_lmeasure.plots.common import line_style, marker, side_legend, wrapped
from pymc_lmeasure.trials.result import Trials

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATISTICS = (
    *("success", "early_success", "futility", "bias", "rmse", "coverage"),
    *("size", "events", "duration"),
)
_MEANINGS = ("type I error", "power", "assurance", "success")


def plot_trials(
    trials: Trials,
    x: str | None = None,
    by: str | Sequence[str] | None = None,
    *,
    statistic: str = "success",
    ax: Sequence[Axes] | Axes | None = None,
) -> np.ndarray:
    """The type I error and the power, side by side, each with its 95% Monte Carlo interval.

    Parameters
    ----------
    trials : Trials
        The result of :func:`simulate_trials`.
    x : str, optional
        A column of ``truth`` or a level of its index, such as the drift. By default the first
        that varies within a panel.
    by : str or list of str, optional
        What has a line of its own, such as ``"a0"``. By default, whatever else is needed to tell
        the scenarios apart.
    statistic : str, default "success"
        A column of :meth:`Trials.summary`, from ``success`` to ``duration``.
    ax : matplotlib.axes.Axes or list of them, optional
        One for each meaning in :attr:`Trials.scenarios`.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas as pd
    >>> with pm.Model() as model:
    ...     _ = pm.Binomial("responders", 30, pm.Beta("p", 1, 1), observed=0)
    >>> truth, rule = pd.DataFrame({"p": [0.2, 0.3, 0.5, 0.6]}), lm.Success("p", above=0.3)
    >>> trials = lm.simulate_trials(model, truth=truth, success=rule, progressbar=False)
    >>> [ax.get_title() for ax in lm.plot_trials(trials)]
    ['type I error', 'power']
    """
    import matplotlib.pyplot as plt  # slow to import, and only plots need it

    if not isinstance(trials, Trials):
        raise TypeError("pass the result of lm.simulate_trials.")
    check_choice("statistic", statistic, _STATISTICS)
    table, meaning, summary = *_columns(trials), trials.summary()
    x, lines = _roles(table, meaning, x, by)
    values = summary[statistic].to_numpy()
    if statistic == "success":
        errors = _wilson_errors(values, trials.replicates.sizes["trial"])
    else:
        errors = 2 * summary[[f"mcse_{statistic}"] * 2].to_numpy().T
    panels = [name for name in _MEANINGS if name in meaning]
    if ax is None:
        size = 3 + 3.2 * len(panels), 4
        ax = plt.subplots(1, len(panels), figsize=size, layout="constrained")[1]
    if len(axes := np.atleast_1d(np.array(ax))) != len(panels):
        raise ValueError(f"ax must hold {len(panels)} axes, for {quoted(panels)}.")
    labels = np.array(
        [", ".join(f"{n} = {_text(row[n])}" for n in lines) for _, row in table.iterrows()]
    )
    is_numeric, handles = pd.api.types.is_numeric_dtype(table[x]), {}
    earlier = max(len(own.containers) for own in axes)  # another design's curves
    for own, panel in zip(axes, panels):
        for i, label in enumerate(dict.fromkeys(labels), earlier):
            if len(rows := np.flatnonzero((meaning == panel) & (labels == label))):
                rows = rows[np.argsort(table[x].to_numpy()[rows])] if is_numeric else rows
                at = (
                    table[x].iloc[rows]
                    if is_numeric
                    else [wrapped(v, 14) for v in table[x].iloc[rows]]
                )
                style = line_style(i) | ({} if is_numeric else {"linestyle": "none"})
                handles[label] = own.errorbar(
                    at, values[rows], errors[:, rows], marker=marker(i), markersize=4, **style
                )
        is_rate = statistic == "success"
        title = panel if is_rate else f"scenarios of {panel}"
        own.set(title=title, xlabel=wrapped(x, 40), ylabel=_axis_label(trials, statistic))
        own.autoscale(axis="y")
        own.set_ylim(0 if is_rate else None, 1.02 if is_rate and panel != _MEANINGS[0] else None)
    if lines:
        names = list(dict.fromkeys(labels))
        side_legend(axes[-1], handles=[handles[n] for n in names], labels=list(map(wrapped, names)))
    return axes


def _wilson_errors(rates: np.ndarray, count: int) -> np.ndarray:
    """Below and above. Twice the error is too short above a rate that is low by chance."""
    ends = [stats.binomtest(round(x * count), count).proportion_ci(method="wilson") for x in rates]
    return np.abs(np.transpose(ends) - rates)


def _columns(trials: Trials) -> tuple[pd.DataFrame, np.ndarray]:
    """What describes the scenarios, the index's named levels first; and their meanings."""
    scenarios = trials.scenarios
    levels = scenarios.index.to_frame(index=False)[[x for x in scenarios.index.names if x]]
    table = pd.concat([levels, scenarios.iloc[:, :-1].reset_index(drop=True)], axis=1)
    table = table.loc[:, ~table.columns.duplicated()]
    if "scenario" not in table:
        table["scenario"] = list(map(str, scenarios.index))
    return table, scenarios.iloc[:, -1].to_numpy()


def _roles(table: pd.DataFrame, meaning: np.ndarray, x: Any, by: Any) -> tuple[str, list[str]]:
    lines = [] if by is None else [by] if isinstance(by, str) else list(by)
    if unknown := [name for name in (x, *lines) if name is not None and name not in table]:
        raise ValueError(f"the scenarios have no {quoted(unknown)}, but {quoted(table.columns)}.")

    def count(names: list[str]) -> int:
        return table.groupby([meaning, *names], dropna=False).ngroups

    if x is None:
        varying = [name for name in table if name not in lines and count([name]) > count([])]
        x = min(varying or ["scenario"], key=lambda name: (name == "scenario", name == "a0"))
    for name in sorted(table, key=lambda name: name != "a0"):
        if count([x, *lines, name]) > count([x, *lines]):  # else a line would join unlike scenarios
            lines.append(name)
    return x, lines


def _axis_label(trials: Trials, statistic: str) -> str:
    if statistic in ("bias", "rmse", "coverage"):
        return f"{statistic} of {wrapped(trials.replicates.attrs['variable'])}"
    shares = {"success": "succeed", "early_success": "succeed early", "futility": "stop as futile"}
    return (
        f"share of trials that {shares[statistic]}" if statistic in shares else f"mean {statistic}"
    )


def _text(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)
