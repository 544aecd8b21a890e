"""Accuracy among those still at risk at a landmark, from what is known by then."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure._messages import naming
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.nonparametric import survival_at
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import distinct, latest
from pymc_lmeasure.prediction.accuracy import (
    CensoringWeights,
    Estimate,
    beside_the_best,
    brier_scores,
)
from pymc_lmeasure.prediction.concordance import concordance
from pymc_lmeasure.prediction.left_out import LeftOutSubjects


def read_landmarks(
    landmark: Any, window: Any, times: Any, seen: Outcome
) -> dict[float, np.ndarray]:
    """Each with its times, of which the ones after it are scored."""
    starts = distinct(read_finite(landmark, "landmark", "Give times within the follow-up."))
    if window is not None:
        times = distinct(read_finite(window, "window", "Give how far ahead to predict."))
    if starts[0] < 0 or (window is not None and times[0] <= 0):
        raise ValueError("landmark must not be negative, and window must be above 0.")
    found = {float(x): times + x * (window is not None) for x in starts}
    for start, own in found.items():
        if own[-1] > latest(seen.last_follow_up):
            raise ValueError(
                f"nobody is followed past {seen.last_follow_up:g}, so a prediction for {own[-1]:g} "
                "cannot be checked. Give earlier landmarks, or a shorter window."
            )
        if not (seen.exact & (seen.left > latest(start)) & (seen.left <= latest(own[-1]))).any():
            raise ValueError(
                f"there is no event from the landmark {start:g} to {own[-1]:g}. times= count from "
                "time 0; for a span after each landmark, pass window=."
            )
    return found


def at_landmark(
    models: Mapping[Any, LeftOutSubjects],
    seen: Outcome,
    units: np.ndarray,
    landmark: float,
    times: np.ndarray,
) -> xr.Dataset:
    """On all of the subjects and times, with NaN where they do not come after the landmark."""
    rows, later = np.flatnonzero(seen.left > latest(landmark)), times[times > latest(landmark)]
    follow_up, units = CensoringWeights(seen[rows]), np.unique(units[rows], return_inverse=True)[1]
    risks, ranks, by_model = [], [], list[list[tuple[Estimate, Estimate]]]()
    for name, left_out in models.items():
        with naming(name):
            own = left_out(later, rows, landmark)
        by_model.append([])
        for i, t in enumerate(later):
            brier = brier_scores(follow_up, own.survival[:, [i]], later[[i]], units)[2]
            with np.errstate(invalid="ignore"):  # before the first event there is no AUC
                pairs = own.draws[i], own.weights, left_out.units[rows]
                auc, rank = concordance(follow_up, *pairs, t, of_states=True)
            by_model[-1].append((brier, auc))
        follow_up.check_trend(rank, later[-1], name)
        risks.append(1 - own.survival)
        ranks.append(rank)
    by_time = [_columns(x, units) for x in zip(*by_model)]
    curve = survival_at(seen[rows], later)
    columns = {
        name: (("model", "time"), np.transpose([x[name] for x in by_time])) for name in by_time[0]
    }
    result = xr.Dataset(
        columns
        | {
            "brier_kaplan_meier": ("time", curve * (1 - curve)),
            "at_risk": ((), len(rows)),
            "events": ("time", (seen.right[rows, None] <= latest(later)).sum(axis=0)),
            "risk": (("model", "subject", "time"), risks),
            "risk_rank": (("model", "subject"), ranks),
        },
        {"model": list(models), "time": later, "subject": rows, "landmark": landmark},
    )
    return result.reindex(time=times, subject=np.arange(len(seen)))


def _columns(by_model: Any, units: np.ndarray) -> dict[str, np.ndarray]:
    brier, auc = zip(*by_model)
    return beside_the_best("brier", brier, units, 1) | beside_the_best("auc", auc, units, -1)
