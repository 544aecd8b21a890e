"""Reasons to doubt an L that was computed rightly."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pymc_lmeasure.criteria.labels import row_names
from pymc_lmeasure.summary.stored import Summary
from pymc_lmeasure.summary.whole_outcome import last_follow_up

# A row stands out at this many times the median row's L. Under a true Weibull, whose log has the
# longest tail of the usual families, one row in 3,000 does.
_STANDS_OUT = 15
_SHARE_OF_L = 0.2  # such a row also inflates the fitted variance, so its whole effect is larger
_LEAST_ROWS = 20  # among fewer, any row may carry a large share by chance
_LOOK = (
    "Check those rows. If a time of 0 was replaced by a tiny number, that choice decides the "
    'result: use transform="log1p" or "sqrt", or give them as left-censored.'
)


def extrapolation(summary: Summary, horizons: list[float], nu: float) -> list[str]:
    timed = [s for s, h in zip(summary.variables, horizons) if s.timed and h == np.inf]
    totals = np.zeros((2, 2))  # up to the last follow-up, and in all
    for scored in timed:
        places = [scored.index_of(x) for x in (last_follow_up(summary, scored), np.inf)]
        if None in places:
            return []
        totals += scored.parts[np.array(places)].sum(axis=2)
    if not any(s.outcome.right_censored.any() for s in timed):
        return []
    within, whole = totals @ [1.0, nu]
    if (share := 1 - within / whole) <= 0.5:
        return []
    last = max(last_follow_up(summary, s) for s in timed)
    return [
        f"{share:.0%} of L comes from extrapolation past the last follow-up, where no data can "
        f"check the model. Pass horizon={last:.10g} to score only what was seen."
    ]


def standing_out(summary: Summary, parts: list[np.ndarray], nu: float) -> np.ndarray:
    """A few rows that are missed by far. A rare category or a wide prediction is not that."""
    marks = []
    for scored, (variance, bias) in zip(summary.variables, parts):
        far = (nu * bias > _STANDS_OUT * np.median(variance + nu * bias)) & (bias > 9 * variance)
        # A long tail thins out by degrees. These rows lie beyond a gap, twice as far as the next.
        ranked = np.sort(np.r_[np.max(bias[~far], initial=0), bias[far]])
        edge = np.min(ranked[1:][ranked[1:] > 4 * ranked[:-1]], initial=np.inf)
        marks.append(far & (bias >= edge) & (scored.kind == "continuous"))
    rows = np.concatenate(marks)
    return rows & (len(rows) >= _LEAST_ROWS) & (rows.sum() <= max(3, len(rows) / 10))


def dominant_rows(
    summary: Summary, parts: list[np.ndarray], nu: float, pointwise: xr.DataArray
) -> list[str]:
    rows, values = standing_out(summary, parts, nu), pointwise.to_numpy().ravel()
    if not rows.any() or (share := values[rows].sum() / values.sum()) < _SHARE_OF_L:
        return []
    return [f"{share:.0%} of L comes from {row_names(pointwise, rows)}. {_LOOK}"]


def decisive_rows(
    differences: np.ndarray, rows: np.ndarray, pointwise: xr.DataArray, best: object
) -> list[str]:
    """Rows that stand out under either model, and make up most of the difference between them."""
    total = differences.sum()
    if not total > 0 or (share := differences[rows].sum() / total) <= 0.5:
        return []
    size = "all" if share >= 1 else f"{share:.0%}"
    return [f"{size} of its l_diff from {best!r} comes from {row_names(pointwise, rows)}. {_LOOK}"]
