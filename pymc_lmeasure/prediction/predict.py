"""Predictions and contrasts, for the report."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._keywords import Reading, with_keywords
from pymc_lmeasure.prediction.cohort import Cohort
from pymc_lmeasure.prediction.lifetimes import read_lifetimes
from pymc_lmeasure.prediction.quantity import Quantity
from pymc_lmeasure.prediction.several import for_each_fit
from pymc_lmeasure.prediction.visits import by_subject_label, predict_from_visits, unseen_cohort
from pymc_lmeasure.prediction.waning import WaningCohort, read_waning


@with_keywords(Reading)
def predict(
    idata: Fit | Mapping[Any, Fit],
    kind: str,
    *,
    model: Any = None,
    models: Mapping[Any, Any] | None = None,
    weights: Any = None,
    data: Any = None,
    times: Any = None,
    q: Any = 0.5,
    given: Any = None,
    visits: Any = None,
    average: bool = False,
    discount: float = 0.0,
    net: bool = False,
    **reading: Unpack[Reading],
) -> xr.DataArray:
    """Survival and what follows from it, for each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree, or a dict of them
        The fit. Neither it nor the model is changed. A dict gives a ``model`` dimension, in which
        a fit with fewer draws is padded with NaN.
    kind : str
        - "survival", "hazard", "cumulative_hazard": at ``times``.
        - "rmst": the mean time lived up to ``times``. At ``np.inf`` it is the mean.
        - "incidence": the probability of the event by ``times``. Where causes compete, as
          variables with the same times, in :class:`CompetingRisks` or in :class:`ExcessHazard`, it
          has a ``cause``.
        - "quantile": the time by which a share ``q`` has had the event; inf if it never has.
        - "cure": the probability of never having it.
        - "time": one random time for each draw and subject, independently; inf for the cured.
    model : pymc.Model or bambi.Model, optional
        By default that of the enclosing ``with`` block.
    models : dict, optional
        For a dict of fits, their models under the same names.
    weights : dict or Series, optional
        Mix the fits' draws in these shares, such as the ``weight`` of :func:`compare`. There are
        then as many as the shortest fit has, and the coordinate ``model`` says whose each is.
        Weights from the data judge only the follow-up, and not what comes after it.
    data : dict or data frame, optional
        New subjects: values of any one length for every ``pm.Data`` that is a covariate, or for
        Bambi a data frame. By default the fitted subjects, counted from time 0. Under an
        integrated frailty, add their clusters as "cluster", or under the name of the ``pm.Data``
        that held them. A known cluster's frailty is conditioned on, any other is integrated out.
    times : array-like, optional
        Counted from 0. By default 50 of them, up to the last follow-up.
    q : float or array-like, default 0.5
        For "quantile".
    given : float or array-like, optional
        A time already survived, for all or by subject. Times and quantiles still count from 0,
        but "rmst" is the time lived after ``given``. A :class:`JointModel` also uses each
        subject's visits up to that time, by default 0, and no later ones.
    visits : data frame or dict, optional
        Under a :class:`JointModel`, the visits of new subjects, whose labels are the index of
        ``data``. Then ``given`` is by default the time of each one's last visit.
    average : bool
        Standardize: predict, within each draw, for one of the subjects taken at random. The
        hazard and the quantiles are those of their mean survival curve.
    discount : float
        For "rmst", a rate for each unit of time: the moment t counts ``(1 + discount) ** -t``,
        even with ``given``. For 3.5% a year and times in days, it is ``1.035 ** (1 / 365.25) - 1``.
    net : bool
        Under :class:`ExcessHazard`, predict as if nobody died of the general population's causes.
        The attribute ``mortality`` says "net" or "all-cause". A "cure" is always net.
    marginalize : str or list of str, optional
        Random effects to draw anew, as for a new cluster. "frailty" names an integrated one.
    **reading
        What is read, and on how many cores; see :func:`compute_predictive`.

    Returns
    -------
    xarray.DataArray
        By ``chain``, ``draw``, ``subject`` unless averaged, and ``time`` or several ``q``. The
        coordinate ``extrapolated`` marks what lies past the last follow-up: a time, a quantile
        whose 95% interval reaches there, and any cure. Under a :class:`JointModel`, ``given``,
        ``visits`` and ``at_risk`` say from when, on how many visits, and whether the subject was
        still followed then.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> survival = lm.predict(idata, "survival", model=model, data={"score": [1]}, times=365)
    >>> round(float(survival.mean()), 1)
    0.2
    """

    def of_fit(fit: Fit, model: Any, reading: dict[str, Any]) -> xr.DataArray:
        rivals = "add" if kind == "incidence" else "warn"
        lifetimes = read_lifetimes(fit, model, "predict", rivals, **reading)
        has_visits = lifetimes.endpoints[0].visits is not None
        rows = by_subject_label(lifetimes, data, visits) if has_visits else data
        since = lifetimes.in_order(given, "given", rows)
        quantity = Quantity.read(lifetimes, kind, times, q, since, average, discount, net)
        if has_visits:
            return predict_from_visits(quantity, rows, visits)
        if visits is not None:
            raise ValueError("visits= is for a JointModel, and this model has none.")
        return quantity(Cohort(lifetimes, rows))

    return for_each_fit(of_fit, idata, model, models, weights, reading)


@with_keywords(Reading)
def contrast(
    idata: Fit | Mapping[Any, Fit],
    kind: str,
    *,
    model: Any = None,
    models: Mapping[Any, Any] | None = None,
    weights: Any = None,
    treated: Mapping[str, Any],
    control: Mapping[str, Any],
    times: Any = None,
    data: Any = None,
    q: Any = 0.5,
    given: Any = None,
    discount: float = 0.0,
    net: bool = False,
    waning: tuple[float, float] | None = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """What would differ if everyone were treated, and if nobody were.

    Both are standardized over the same subjects within each draw. So the ratio for "hazard" is
    the marginal hazard ratio, which changes with time even under proportional hazards. Under a
    :class:`JointModel` no visit is used, since the treatment might have changed it.

    Parameters
    ----------
    idata, kind, model, models, weights, times, q, given, discount, net
        See :func:`predict`. "time" has no contrast.
    treated, control : dict
        Values that everyone gets, by the name of a ``pm.Data`` or a Bambi model's column, as in
        ``{"arm": 1}``. For one column of a matrix, ``{"x": {"arm": 1}}`` by its label or position.
        Set any interaction that is a column of its own, too.
    data : dict or data frame, optional
        The subjects to standardize over, as for :func:`predict`. By default the fitted ones.
    waning : pair of float, optional
        Between these times, each subject's log hazard ratio goes on a straight line from its value
        at the first to 0. After them the treated have the controls' hazard. Under
        :class:`ExcessHazard` it is the ratio of the excess hazards.
    **reading
        See :func:`predict`.

    Returns
    -------
    xarray.Dataset
        ``treated``, ``control``, their ``difference`` and their ``ratio``, by ``chain``, ``draw``
        and ``time``. The last two are NaN where both are infinite.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> arms = {"treated": {"score": 1}, "control": {"score": 0}}
    >>> gain = lm.contrast(idata, "rmst", model=model, times=365, **arms)["difference"]
    >>> bool(gain.quantile(0.025) > 0)
    True
    """

    def of_fit(fit: Fit, model: Any, reading: dict[str, Any]) -> xr.Dataset:
        if kind == "time":
            raise ValueError('random times have no contrast. Use "quantile" or "rmst".')
        if not all(isinstance(x, Mapping) and x for x in (treated, control)):
            raise TypeError('treated and control are dicts, such as {"arm": 1} and {"arm": 0}.')
        rivals = "add" if kind == "incidence" else "warn"
        lifetimes = read_lifetimes(fit, model, "contrast", rivals, **reading)
        since = lifetimes.in_order(given, "given", data)
        quantity = Quantity.read(lifetimes, kind, times, q, since, True, discount, net)
        has_visits = lifetimes.endpoints[0].visits is not None
        cohorts: list[Any] = [
            unseen_cohort(quantity, data, settings)
            if has_visits
            else Cohort(lifetimes, data, settings)
            for settings in (treated, control)
        ]
        if waning is None:
            return _contrasted(*map(quantity, cohorts))
        start, end = read_waning(waning, lifetimes.outcome.last_follow_up)
        cohorts[0] = WaningCohort(cohorts[0], cohorts[1], (start, end))
        found = _contrasted(*map(quantity, cohorts))
        name = f"{found.attrs['long_name']}, the effect waning from {start:g} to {end:g}"
        return found.assign_attrs(long_name=name, waning=[start, end])

    return for_each_fit(of_fit, idata, model, models, weights, reading)


def _contrasted(first: xr.DataArray, second: xr.DataArray) -> xr.Dataset:
    extrapolated = first["extrapolated"].variable | second["extrapolated"].variable
    arms = [x.assign_coords(extrapolated=extrapolated).drop_attrs() for x in (first, second)]
    with np.errstate(all="ignore"):
        changes = {"difference": arms[0] - arms[1], "ratio": arms[0] / arms[1]}
    return xr.Dataset({"treated": arms[0], "control": arms[1], **changes}, attrs=first.attrs)
