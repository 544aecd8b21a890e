"""How well each model predicts the subjects that it has not seen."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from pymc_lmeasure._compat import is_fit
from pymc_lmeasure._keywords import Reading, with_keywords
from pymc_lmeasure._messages import naming, warn
from pymc_lmeasure.criteria.agreement import paired_by_value
from pymc_lmeasure.criteria.between_studies import few_units
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.nonparametric import survival_at
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import distinct, latest
from pymc_lmeasure.prediction.accuracy import CensoringWeights, beside_the_best, brier_scores
from pymc_lmeasure.prediction.by_draw import check_memory
from pymc_lmeasure.prediction.concordance import concordance
from pymc_lmeasure.prediction.landmarks import at_landmark, read_landmarks
from pymc_lmeasure.prediction.left_out import LeftOutSubjects
from pymc_lmeasure.prediction.lifetimes import Lifetimes, read_lifetimes
from pymc_lmeasure.reading.posterior import check_names
from pymc_lmeasure.summary.options import keywords_by_model
from pymc_lmeasure.summary.shifts import joined

_DEFAULT_TIMES = 20


@with_keywords(Reading)
def prediction_error(
    idata_dict: Any,
    *,
    model: Any = None,
    models: Any = None,
    times: Any = None,
    landmark: Any = None,
    window: Any = None,
    groups: Any = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Leave-one-out Brier score and concordance or AUC, weighted for censoring.

    Subjects are left out by Pareto-smoothed importance sampling, and whole clusters under an
    integrated frailty. The weights assume that censoring does not depend on the covariates; you
    are warned if it goes with the predicted risk.

    Parameters
    ----------
    idata_dict, models : dict
        Fits to the same right-censored times, and their models, by name.
    model : pymc.Model, optional
        In place of ``models``, for one fit.
    times : array-like, optional
        By default 20 even steps, up to when a tenth of the subjects are still followed.
    landmark : float or array-like, optional
        Judge only those still at risk at this time, predicted from what was known by then: their
        survival so far, and in a joint model their visits.
    window : float or array-like, optional
        In place of ``times``: how long after each landmark.
    groups : array-like, optional
        One label per subject. A group is left out whole, and is one unit for the errors.
    **reading
        See :func:`compare`.

    Returns
    -------
    xarray.Dataset
        By ``model``, each with a standard error between studies in ``<name>_se``:

        - ``brier``, by ``time``. Smaller is better. ``brier_kaplan_meier`` is what a forecast
          with no covariate scores, in sample.
        - ``integrated_brier``: its mean from the first time to the last, by the trapezoid rule.
        - ``concordance``: Uno's, for the risk by the last time. One half is chance.

        To judge a gap, use ``integrated_brier_diff`` and ``concordance_diff``, which are distances
        from the best model, with their own errors in ``<name>_dse``. By ``subject`` there are the
        left-out ``risk`` at each time, ``risk_rank`` at the last, and ``pareto_k``.

        With a ``landmark`` there are ``brier`` and ``auc``, each with ``_se``, ``_diff`` and
        ``_dse``, by ``time`` or ``window``; and the numbers ``at_risk`` and of ``events``.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> error = lm.prediction_error({"weibull": idata}, models={"weibull": model}, times=[30, 90])
    >>> round(error["concordance"].item(), 1)
    0.8
    """
    if is_fit(idata_dict):
        idata_dict, models = {"model": idata_dict}, {"model": model}
        if reading.get("response") is not None:
            reading["response"] = {"model": reading["response"]}
    check_names(idata_dict, models, need_models=True)
    keywords = keywords_by_model(list(idata_dict), **reading)
    read = {}
    for name, idata in idata_dict.items():
        with naming(name):
            read[name] = read_lifetimes(idata, models[name], "prediction_error", **keywords[name])
            _check_outcome(read[name])
    first = next(iter(read.values()))
    seen = first.outcome.in_known_order()
    if window is not None and (landmark is None or times is not None):
        raise ValueError("window= counts from a landmark=, and takes the place of times=.")
    times = _read_times(times, first.outcome) if window is None else None
    plan = {} if landmark is None else read_landmarks(landmark, window, times, seen)
    size = sum(map(len, plan.values())) or len(times)
    check_memory(3 * len(read) * len(seen) * size, "Give fewer times")
    codes = np.arange(len(seen)) if groups is None else first.codes_of(groups)[0]
    found = {}
    for name, lifetimes in read.items():
        with naming(name):
            order = _pairing(lifetimes.outcome, first.outcome, name)
            found[name] = LeftOutSubjects(lifetimes, order, codes)
        found[name].doubt(name)
    if {x.knows_cluster for x in found.values()} >= {True, False}:
        warn(
            "some models predict from the subject's own cluster and some for a new one, which is "
            "harder. To compare like with like, pass marginalize= for the sampled effects."
        )
    units = joined([x.clusters for x in found.values()])
    for doubt in few_units(units, "the standard errors", "Do not read much into a small gap."):
        warn(doubt)
    if landmark is None:
        result = _from_the_start(found, seen, units, times)
    else:
        each = [at_landmark(found, seen, units, *x) for x in plan.items()]
        if window is not None:
            spans = distinct(np.ravel(window).astype(float))
            each = [x.assign_coords(window=("time", spans)).swap_dims(time="window") for x in each]
        result = xr.concat(each, "landmark", coords="different", compat="equals", join="exact")
        result = result.transpose("model", ...) if np.ndim(landmark) else each[0]
    result["pareto_k"] = ("model", "subject"), [x.pareto_k for x in found.values()]
    outcome = {"follow_up": ("subject", seen.left), "event": ("subject", seen.exact)}
    return result.assign_coords(subject=first.labels, **outcome).assign_attrs(
        time_unit=first.time_unit
    )


def _check_outcome(lifetimes: Lifetimes) -> None:
    seen = lifetimes.outcome
    is_late = seen.entry is not None and (seen.entry > min(0.0, seen.left.min())).any()
    is_moving = any(
        x.subjects is not None and x.subjects.rows.shape[1] > 1 for x in lifetimes.endpoints
    )
    if seen.in_known_order().bracketed.any() or is_late or is_moving:
        raise ValueError(
            "weights for censoring need right-censored times, followed from 0 with covariates that "
            "were known then. For intervals, delayed entry or start-stop rows use LPML, from "
            "lm.compare, which is also proper and leaves each subject out."
        )


def _read_times(times: Any, seen: Outcome) -> np.ndarray:
    if times is None:
        ends = min(0.0, seen.left.min()), np.quantile(seen.left, 0.9)
        times = np.linspace(*ends, _DEFAULT_TIMES + 1)[1:]
    times = distinct(read_finite(times, "times", "Give times within the follow-up."))
    if times[0] < 0 <= seen.left.min():
        raise ValueError(f"times must not be negative, and one is {times[0]:g}.")
    if latest(times[0]) < (first := seen.right[seen.comes_first].max(initial=-np.inf)):
        raise ValueError(f"some events are only known to come by {first:g}. Give later times.")
    if times[-1] > latest(seen.last_follow_up):
        raise ValueError(
            f"nobody is followed past {seen.last_follow_up:g}, so a prediction for {times[-1]:g} "
            "cannot be checked. Give earlier times."
        )
    earliest = seen.right.min()
    if earliest > latest(times[-1]) or not (seen.right[seen.left >= earliest] > earliest).any():
        raise ValueError(f"by {times[-1]:g} there is no event that anyone outlasts. Go later.")
    return times


def _pairing(own: Outcome, first: Outcome, name: Any) -> np.ndarray:
    """The model's row for each of the first model's."""
    ends = [np.column_stack([x.right, x.left]) for x in (own, first)]
    rows = np.arange(len(own))
    # Each row is a source of its own, since nothing says that tied rows kept their order.
    pairing = paired_by_value(ends, [rows, rows], [0 * rows, 0 * rows])
    if pairing is None:
        raise ValueError(
            "its times or events are not the first model's. Fit both to the same rows."
        )
    if (pairing.ties >= 0).any():
        warn(
            "its rows are in another order than the first model's, and some times are tied, so "
            "the errors of differences are doubtful. Order the rows alike.",
            name,
        )
    return rows[pairing.order]


def _from_the_start(
    found: Mapping[Any, LeftOutSubjects], seen: Outcome, units: np.ndarray, times: np.ndarray
) -> xr.Dataset:
    follow_up, curves, rankings = CensoringWeights(seen), [], []
    for name, left_out in found.items():
        with naming(name):
            survival, [last], weights = left_out(times, np.arange(len(seen)))
        curves.append(survival)
        rankings.append(concordance(follow_up, last, weights, left_out.units, times[-1]))
        follow_up.check_trend(rankings[-1][1], times[-1], name)
    brier, errors, overall = zip(*(brier_scores(follow_up, x, times, units) for x in curves))
    (orders, ranks), curve = zip(*rankings), survival_at(seen, times)
    totals = beside_the_best("integrated_brier", overall, units, 1)
    totals |= beside_the_best("concordance", orders, units, -1)
    columns = {
        "brier": (("model", "time"), np.array(brier)),
        "brier_se": (("model", "time"), np.array(errors)),
        **{name: ("model", x) for name, x in totals.items()},
        "brier_kaplan_meier": ("time", curve * (1 - curve)),
        "risk": (("model", "subject", "time"), 1 - np.array(curves)),
        "risk_rank": (("model", "subject"), np.array(ranks)),
    }
    return xr.Dataset(columns, {"model": list(found), "time": times})
