"""What the plots share."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lmeasure.criteria.compare import compare
from pymc_lmeasure.data.times import latest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
_SAFE_COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
_DASHES = (
    *("-", "--", ":", "-.", (0, (9, 2))),
    *((0, (5, 1, 1, 1, 1, 1)), (0, (2, 4)), (0, (7, 1.5, 2.5, 1.5))),
)
_MARKERS = ("o", "s", "D", "v", "P", "*", "X")


def new_axes(ax: Axes | None, n_rows: float = 0, legend: Iterable[object] = ()) -> Axes:
    """The given axes, or a new figure tall enough for some labelled rows or a legend."""
    import matplotlib.pyplot as plt  # slow to import, and only plots need it

    if ax is not None:
        return ax
    height = max(2.8, 1.5 + 0.4 * n_rows) if n_rows else 4.5
    lines = sum(wrapped(name).count("\n") + 1.5 for name in legend)
    height = max(height, 1.5 + lines * plt.rcParams["font.size"] / 70)
    return plt.subplots(figsize=(8, height), layout="constrained")[1]


def panels(n_rows: int, n_columns: int, sharey: Any = True) -> np.ndarray:
    """A new figure's axes, as (row, column)."""
    import matplotlib.pyplot as plt

    size = max(8, 2.7 * n_columns), 1.5 + 2.3 * n_rows
    options = {"sharex": True, "sharey": sharey, "squeeze": False, "layout": "constrained"}
    return plt.subplots(n_rows, n_columns, figsize=size, **options)[1]  # type: ignore[call-overload]


def panel_for_each(names: Sequence[Any]) -> list[Axes]:
    """Titled, in up to three columns."""
    width = 2 if len(names) in (2, 4) else min(len(names), 3)
    grid = panels(-(-len(names) // width), width)
    grid[0, 0].figure.set_figwidth(2 + 3.1 * width)
    axes = grid.ravel().tolist()
    for index in range(len(names), len(axes)):
        axes[index].remove()
        axes[index - width].xaxis.set_tick_params(labelbottom=True)
    for ax, name in zip(axes, names):
        set_title(ax, wrapped(name))
    return axes[: len(names)]


def label_panels(axes: Sequence[Axes], x: str, y: str, keys: Sequence[Any]) -> None:
    """One axes, or those of ``panel_for_each``."""
    if len(axes) == 1:
        axes[0].set(xlabel=x, ylabel=y)
        side_legend(axes[0], handles=keys)
        return
    figure: Any = axes[0].figure
    for ax in axes[-axes[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
        ax.set_xlabel(x)
    figure.supylabel(y, fontsize="medium")
    figure.legend(handles=keys, loc="outside right upper", frameon=False, fontsize="small")


def set_title(ax: Axes, text: str) -> None:
    ax.set_title(text, fontsize="medium", fontweight="normal")


def time_label(attrs: Mapping[Any, Any], name: str = "time") -> str:
    """Results of older releases have no unit."""
    return f"{name} ({attrs['time_unit']})" if "time_unit" in attrs else name


def rate_label(attrs: Mapping[Any, Any], name: str) -> str:
    unit = attrs.get("time_unit", "units of time")
    return f"{name} (per {re.sub(r's(?= of|$)', '', unit, count=1)})"


def p_text(p: float) -> str:
    return "p < 0.001" if p < 1e-3 else "p > 0.9" if p > 0.9 else f"p = {p:.2g}"


def log_scale(ax: Axes, which: str = "y") -> None:
    """With plain numbers for ticks, however narrow the range is."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.3 else (1, 2, 5) if decades < 3 else (1,)
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10]) if decades < 0.7 else LogLocator(subs=steps)
    axis.set(major_locator=ticks, minor_locator=NullLocator())
    axis.set_major_formatter("{x:g}")


def band(ax: Axes, times: Any, draws: xr.DataArray, prob: float, **style: Any) -> None:
    """The median over draws, within a central interval at each time."""
    with np.errstate(invalid="ignore"):
        levels = [0.5 - prob / 2, 0.5, 0.5 + prob / 2]
        low, middle, high = draws.quantile(levels, ["chain", "draw"], skipna=False)
    ax.plot(times, middle, **style)
    ax.fill_between(times, low, high, color=style["color"], alpha=0.2, linewidth=0)


def shade_extrapolation(ax: Axes, last_follow_up: float, end: float) -> None:
    if end > latest(last_follow_up):
        ax.axvspan(
            last_follow_up, end, color="0.5", alpha=0.15, linewidth=0, label="past follow-up"
        )


def palette() -> list[Any]:
    """The active style's colours, unless they are Matplotlib's defaults."""
    import matplotlib as mpl

    cycle = mpl.rcParams["axes.prop_cycle"]
    unstyled = cycle == mpl.rcParamsDefault["axes.prop_cycle"]
    return list(_SAFE_COLORS if unstyled else cycle.by_key().get("color", _SAFE_COLORS))


def color(index: int) -> Any:
    colors = palette()
    return colors[index % len(colors)]


def line_style(index: int) -> dict[str, Any]:
    """Colour and dashes both change, so that lines stay distinct in grey too."""
    return {"color": color(index), "linestyle": dashes(index)}


def dashes(index: int) -> Any:
    return _DASHES[index % len(_DASHES)]


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def wrapped(name: object, width: int = 28) -> str:
    """At most two lines. Long names mostly differ at their ends, so the middle is cut."""
    lines = textwrap.wrap(str(name), width)
    text = "\n".join(lines if len(lines) < 3 else [lines[0], "…" + str(name)[1 - width :]])
    text = text.replace("$", r"\$")  # Matplotlib would read mathematics between two of them
    return "\u200b" + text if text.startswith("_") else text  # and leave this out of a legend


def name_reference(ax: Axes, name: object) -> None:
    set_title(ax, f"reference: {wrapped(name, 40)}")


def side_legend(ax: Axes, **options: Any) -> None:
    ax.legend(
        loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small", **options
    )


def comparison_table(comparison: Any) -> pd.DataFrame:
    """The table of ``compare``, computed here if given fits that can be compared as they are."""
    if isinstance(comparison, Mapping):
        return compare(comparison)
    if not isinstance(comparison, pd.DataFrame) or "details" not in comparison.attrs:
        raise TypeError("pass the table that lm.compare returned, or a dict of fits.")
    return comparison


def scale_label(attrs: Mapping[Any, Any]) -> str:
    if attrs.get("loss") == "deviance":
        return "deviance loss"
    if attrs.get("weight") is not None:
        return f"weight {attrs['weight']}"
    horizon = attrs.get("horizon")
    limit = f", horizon {horizon:.4g}" if isinstance(horizon, float) else ""
    return f"outcome on the {attrs['transform']} scale{limit}"
