"""One subject's visits, and its survival curve as they come in."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._keywords import Reading, with_keywords
from pymc_lmeasure._messages import check_prob, some_labels
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.times import distinct, latest
from pymc_lmeasure.data.visits import read_visits
from pymc_lmeasure.plots.common import (
    band,
    color,
    panels,
    set_title,
    shade_extrapolation,
    time_label,
)
from pymc_lmeasure.prediction.lifetimes import read_lifetimes
from pymc_lmeasure.prediction.quantity import Quantity
from pymc_lmeasure.prediction.visits import MarkedCohort, by_subject_label, cohort_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS, _STEPS = 4, 40


@with_keywords(Reading)
def plot_patient(
    idata: Fit,
    subject: Any,
    *,
    model: Any = None,
    data: Any = None,
    visits: Any = None,
    landmarks: Any = None,
    until: float | None = None,
    prob: float = 0.95,
    **reading: Unpack[Reading],
) -> np.ndarray:
    """A joint model's prediction for one subject, updated with its visits.

    Each column is a landmark: the visits that were known by then, above the survival from then on.

    Parameters
    ----------
    idata, model
        The fit of a :class:`JointModel`, and its model.
    subject
        The label of a fitted subject, or of one in ``visits``.
    data, visits : data frame, optional
        New subjects' covariates and visits, as for :func:`predict`.
    landmarks : array-like, optional
        By default up to four of the subject's visits, from the first to the last.
    until : float, optional
        Where the curves end. By default the last follow-up in the data.
    prob : float, default 0.95
        Probability of the central band at each time.
    **reading
        See :func:`compare`.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The visits in the first row, and the curves in the second.

    Examples
    --------
    >>> visits = {"subject": ["a", "a", "b"], "time": [0, 1, 0], "level": [0.2, 0.9, -0.4]}
    >>> with pm.Model() as model:
    ...     death = lm.JointModel(
    ...         "death", pm.Exponential.dist(pm.LogNormal("rate", -2, 0.3)),
    ...         time=[1.5, 4.0], event=[1, 0], subject=["a", "b"], marker="level", visits=visits,
    ...         mean=[0.0], sd=[1.0], sigma=0.5, current_value=0.7,
    ...     )
    >>> axes = lm.plot_patient(lm.fit(model, random_seed=1), "a", model=model)
    """
    check_prob(prob)
    lifetimes = read_lifetimes(idata, model, "plot_patient", **reading)
    event: Any = lifetimes.endpoints[0]
    if event.visits is None:
        raise ValueError("it has no JointModel, so no visits. Use lm.predict with given=.")
    is_fitted = data is None and visits is None
    cohort = MarkedCohort(lifetimes, by_subject_label(lifetimes, data, visits))
    seen = event.visits if is_fitted else event.visits.only(np.arange(0))
    if visits is not None:
        seen = read_visits(visits, event.follow_up.marker_name, cohort.labels)
    if (row := pd.Index(cohort.labels.astype(object)).get_indexer([subject]))[0] < 0:
        raise ValueError(f"there is no subject {subject!r} among {some_labels(cohort.labels)}.")
    own, last = seen.only(seen.subjects == row), event.outcome.last_follow_up
    until = last if until is None else read_finite(until, "until", "Give a time.").item()
    starts = _landmarks(landmarks, own.time, until)
    if is_fitted and starts[-1] > latest(end := event.outcome.left[row].item()):
        raise ValueError(f"{subject!r} was followed only to {end:.4g}. Give earlier landmarks.")

    axes = panels(2, len(starts), sharey="row")
    for (above, below), start in zip(axes.T, starts):
        times = np.linspace(start, until, _STEPS)
        quantity = Quantity.read(lifetimes, "survival", times, 0.5, start, False)
        known = cohort_at(lifetimes, start, row, cohort, own)
        band(below, times, quantity(known).isel(subject=0), prob, color=color(0))
        _draw_visits(above, own.time, own.value, start)
        shade_extrapolation(below, last, until)
        for ax in above, below:
            ax.axvline(start, color="0.3", linewidth=1, linestyle=":")
        below.set(xlabel=time_label({"time_unit": lifetimes.time_unit}), ylim=(0, 1.03))
    axes[0, 0].set_ylabel(event.follow_up.marker_name)
    axes[1, 0].set_ylabel(f"{'event-free ' * bool(event.causes)}survival, with {prob:.0%} band")
    axes[0, 0].figure.suptitle(f"subject {subject}; open circles were not yet known", size="medium")
    return axes


def _landmarks(given: Any, times: np.ndarray, until: float) -> np.ndarray:
    if given is None:
        times = distinct(
            np.append(times[times < until].clip(0), [0.0] * (not (times < until).any()))
        )
        given = times[np.linspace(0, len(times) - 1, _PANELS).round().astype(int)]
    starts = distinct(read_finite(given, "landmarks", "Give times."))
    if not (0 <= starts[0] <= starts[-1] < until and len(starts) <= 2 * _PANELS):
        raise ValueError(
            f"landmarks takes up to {2 * _PANELS} times, from 0 to before {until:.4g}."
        )
    return starts


def _draw_visits(ax: Axes, times: np.ndarray, values: np.ndarray, start: float) -> None:
    is_known = times <= latest(start)
    ax.plot(times[is_known], values[is_known], "o", color=color(0))
    ax.plot(times[~is_known], values[~is_known], "o", color="0.5", fillstyle="none")
    title = f"at {start:.3g}: {is_known.sum()} visit{'s' * int(is_known.sum() != 1)}"
    set_title(ax, title)
