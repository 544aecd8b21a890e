"""Predictions and contrasts, for the report."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._keywords import Reading, with_keywords
from pymc_lmeasure._messages import naming
from pymc_lmeasure.prediction.cohort import Cohort
from pymc_lmeasure.prediction.lifetimes import read_lifetimes
from pymc_lmeasure.prediction.quantity import Quantity
from pymc_lmeasure.prediction.visits import by_subject_label, predict_from_visits, unseen_cohort


@with_keywords(Reading)
def predict(
    idata: Fit,
    kind: str,
    *,
    model: Any = None,
    data: Any = None,
    times: Any = None,
    q: Any = 0.5,
    given: Any = None,
    visits: Any = None,
    average: bool = False,
    **reading: Unpack[Reading],
) -> xr.DataArray:
    """Survival and what follows from it, for each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit. Neither it nor the model is changed.
    kind : str
        - "survival", "hazard", "cumulative_hazard": at ``times``.
        - "rmst": the mean time lived up to ``times``. At ``np.inf`` it is the mean.
        - "incidence": the probability of the event by ``times``. Where causes compete, as
          variables with the same times or in :class:`CompetingRisks`, it has a ``cause``.
        - "quantile": the time by which a share ``q`` has had the event; inf if it never has.
        - "cure": the probability of never having it.
        - "time": one random time for each draw and subject, independently; inf for the cured.
    model : pymc.Model or bambi.Model, optional
        By default that of the enclosing ``with`` block.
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
    with naming(getattr(model, "name", None)):
        lifetimes = read_lifetimes(
            idata, model, "predict", "add" if kind == "incidence" else "warn", **reading
        )
        has_visits = lifetimes.endpoints[0].visits is not None
        data = by_subject_label(lifetimes, data, visits) if has_visits else data
        given = lifetimes.in_order(given, "given", data)
        quantity = Quantity.read(lifetimes, kind, times, q, given, average)
        if has_visits:
            return predict_from_visits(quantity, data, visits)
        if visits is not None:
            raise ValueError("visits= is for a JointModel, and this model has none.")
        return quantity(Cohort(lifetimes, data))


@with_keywords(Reading)
def contrast(
    idata: Fit,
    kind: str,
    *,
    model: Any = None,
    treated: Mapping[str, Any],
    control: Mapping[str, Any],
    times: Any = None,
    data: Any = None,
    q: Any = 0.5,
    given: Any = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """What would differ if everyone were treated, and if nobody were.

    Both are standardized over the same subjects within each draw. So the ratio for "hazard" is
    the marginal hazard ratio, which changes with time even under proportional hazards. Under a
    :class:`JointModel` no visit is used, since the treatment might have changed it.

    Parameters
    ----------
    idata, kind, model, times, q, given
        See :func:`predict`. "time" has no contrast.
    treated, control : dict
        Values that everyone gets, by the name of a ``pm.Data`` or a Bambi model's column, as in
        ``{"arm": 1}``. For one column of a matrix, ``{"x": {"arm": 1}}`` by its label or position.
        Set any interaction that is a column of its own, too.
    data : dict or data frame, optional
        The subjects to standardize over, as for :func:`predict`. By default the fitted ones.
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
    with naming(getattr(model, "name", None)):
        if kind == "time":
            raise ValueError('random times have no contrast. Use "quantile" or "rmst".')
        if not all(isinstance(x, Mapping) and x for x in (treated, control)):
            raise TypeError('treated and control are dicts, such as {"arm": 1} and {"arm": 0}.')
        lifetimes = read_lifetimes(
            idata, model, "contrast", "add" if kind == "incidence" else "warn", **reading
        )
        given = lifetimes.in_order(given, "given", data)
        quantity = Quantity.read(lifetimes, kind, times, q, given, average=True)
        has_visits = lifetimes.endpoints[0].visits is not None
        cohorts = [
            unseen_cohort(quantity, data, settings)
            if has_visits
            else Cohort(lifetimes, data, settings)
            for settings in (treated, control)
        ]
        first, second = map(quantity, cohorts)
    extrapolated = first["extrapolated"].variable | second["extrapolated"].variable
    arms = [x.assign_coords(extrapolated=extrapolated).drop_attrs() for x in (first, second)]
    with np.errstate(all="ignore"):
        changes = {"difference": arms[0] - arms[1], "ratio": arms[0] / arms[1]}
    return xr.Dataset({"treated": arms[0], "control": arms[1], **changes}, attrs=first.attrs)
