"""What the plots share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping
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
_DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (3, 4)))
_MARKERS = ("o", "s", "D", "P")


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
    """Colour first, then dashes, so that many lines stay distinct."""
    return {"color": color(index), "linestyle": dashes(index // len(palette()))}


def dashes(index: int) -> Any:
    return _DASHES[index % len(_DASHES)]


def marker(index: int) -> str:
    return _MARKERS[index // len(palette()) % len(_MARKERS)]


def wrapped(name: object, width: int = 28) -> str:
    """At most two lines. Long names mostly differ at their ends, so the middle is cut."""
    lines = textwrap.wrap(str(name), width)
    text = "\n".join(lines if len(lines) < 3 else [lines[0], "…" + str(name)[1 - width :]])
    text = text.replace("$", r"\$")  # Matplotlib would read mathematics between two of them
    return "\u200b" + text if text.startswith("_") else text  # and leave this out of a legend


def name_reference(ax: Axes, name: object) -> None:
    ax.set_title(f"reference: {wrapped(name, 40)}", fontsize="medium", fontweight="normal")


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
