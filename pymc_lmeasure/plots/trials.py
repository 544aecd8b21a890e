"""A design's power and type I error, against drift and the weight of the history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from pymc_lmeasure._messages import check_choice, quoted
from pymc_lmeasure.plots.common import color, line_style, marker, side_legend, wrapped
from pymc_lmeasure.trials.result import Trials
from pymc_lmeasure.trials.sample_size import SampleSize

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATISTICS = (
    *("success", "early_success", "futility", "bias", "rmse", "coverage"),
    *("size", "events", "duration"),
)
_MEANINGS = ("type I error", "power", "assurance", "success")


def plot_trials(
    trials: Trials | Mapping[Any, Trials],
    x: str | None = None,
    by: str | Sequence[str] | None = None,
    *,
    statistic: str = "success",
    alpha: float | None = None,
    power: float | None = None,
    ax: Sequence[Axes] | Axes | None = None,
) -> np.ndarray:
    """The type I error and the power, side by side, each with its 95% Monte Carlo interval.

    Parameters
    ----------
    trials : Trials or dict of Trials
        The result of :func:`simulate_trials`, or several designs by name.
    x : str, optional
        A column of ``truth`` or a level of its index, such as the drift. By default the first
        that varies within a panel.
    by : str or list of str, optional
        What has a line of its own, such as ``"a0"``. By default, whatever else is needed to tell
        the scenarios apart.
    statistic : str, default "success"
        A column of :meth:`Trials.summary`, from ``success`` to ``duration``.
    alpha, power : float, optional
        The targets, drawn as lines.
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

    designs = trials if isinstance(trials, Mapping) else {None: trials}
    if not designs or not all(isinstance(own, Trials) for own in designs.values()):
        raise TypeError("pass the result of lm.simulate_trials, or a dict of them.")
    check_choice("statistic", statistic, _STATISTICS)
    parts = [(*_columns(own), *_rates(own, statistic)) for own in designs.values()]
    table = pd.concat(
        [own[0].assign(design=str(name)) for name, own in zip(designs, parts)], ignore_index=True
    )
    meaning, values, errors = (np.hstack([own[i] for own in parts]) for i in (1, 2, 3))
    x, lines = _roles(table, meaning, x, by, len(designs) > 1)
    trials = next(iter(designs.values()))
    panels = [name for name in _MEANINGS if name in meaning]
    if ax is None:
        size = 3 + 3.2 * len(panels), 4
        ax = plt.subplots(1, len(panels), figsize=size, layout="constrained")[1]
    if len(axes := np.atleast_1d(np.array(ax))) != len(panels):
        raise ValueError(f"ax must hold {len(panels)} axes, for {quoted(panels)}.")
    labels = np.array(
        [
            ", ".join(f"{n} = " * (n != "design") + _text(row[n]) for n in lines)
            for _, row in table.iterrows()
        ]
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
        if is_rate and (target := {"type I error": alpha, "power": power}.get(panel)) is not None:
            _mark_target(own, target)
        own.autoscale(axis="y")
        own.set_ylim(0 if is_rate else None, 1.02 if is_rate and panel != _MEANINGS[0] else None)
    if lines:
        names = list(dict.fromkeys(labels))
        side_legend(axes[-1], handles=[handles[n] for n in names], labels=list(map(wrapped, names)))
    return axes


def plot_sample_size(found: SampleSize, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """The highest type I error and the lowest power at each size, with the targets.

    Parameters
    ----------
    found : SampleSize
        The result of :func:`sample_size`.
    ax : pair of matplotlib.axes.Axes, optional

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> def build(n):
    ...     with pm.Model() as model:
    ...         pm.Binomial("y", n, pm.Beta("p", 1, 1), observed=0)
    ...     return model
    >>> truth, rule = {"null": {"p": 0.2}, "hoped": {"p": 0.5}}, lm.Success("p", above=0.2)
    >>> found = lm.sample_size(build, [10], truth=truth, success=rule, progressbar=False)
    >>> lm.plot_sample_size(found)[1].get_ylabel()
    'lowest power'
    """
    import matplotlib.pyplot as plt

    if not isinstance(found, SampleSize):
        raise TypeError("pass the result of lm.sample_size.")
    ax = plt.subplots(1, 2, figsize=(9.4, 4), layout="constrained")[1] if ax is None else ax
    if len(axes := np.ravel(np.array(ax))) != 2:
        raise ValueError("ax must hold two axes.")
    panels = (
        ("type_i_error", "highest type I error", found.alpha),
        ("power", "lowest power", found.power),
    )
    for own, (name, label, target) in zip(axes, panels):
        bars = found.table[name], 2 * found.table[f"mcse_{name}"]
        own.errorbar(
            found.table.index, *bars, marker="o", label="± 2 Monte Carlo errors", **line_style(0)
        )
        _mark_target(own, target)
        if found.size is not None:
            own.axvline(found.size, color=color(1), linestyle="--", label=f"size {found.size:g}")
        own.set(xlabel="size", ylabel=label)
    axes[0].set_ylim(0, 1.2 * axes[0].get_ylim()[1])
    side_legend(axes[1])
    return axes


def _mark_target(ax: Axes, target: float) -> None:
    ax.axhline(target, color="0.4", linewidth=1, linestyle=":", zorder=0)
    place = {
        "xycoords": ("axes fraction", "data"),
        "textcoords": "offset points",
        "xytext": (0, 2),
    }
    ax.annotate(
        f"target {target:g}", (0.3, target), ha="center", fontsize="small", color="0.3", **place
    )


def _rates(trials: Trials, statistic: str) -> tuple[np.ndarray, np.ndarray]:
    summary = trials.summary()
    values = summary[statistic].to_numpy()
    if statistic == "success":
        return values, _wilson_errors(values, trials.replicates.sizes["trial"])
    return values, 2 * summary[[f"mcse_{statistic}"] * 2].to_numpy().T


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


def _roles(
    table: pd.DataFrame, meaning: np.ndarray, x: Any, by: Any, are_several: bool
) -> tuple[str, list[str]]:
    lines = [] if by is None else [by] if isinstance(by, str) else list(by)
    if unknown := [name for name in (x, *lines) if name is not None and name not in table]:
        raise ValueError(f"the scenarios have no {quoted(unknown)}, but {quoted(table.columns)}.")

    lines = ["design"] * (are_several and "design" not in (x, *lines)) + lines

    def count(names: list[str]) -> int:
        return table.groupby([meaning, *names], dropna=False).ngroups

    if x is None:
        varying = [
            name for name in table if name not in lines and count([*lines, name]) > count(lines)
        ]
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
