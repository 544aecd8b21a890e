"""The standard parametric families as ordinary models, with priors scaled to the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_lmeasure._graph.batching import untraced
from pymc_lmeasure._messages import as_names, check_choice, quoted
from pymc_lmeasure.distributions.cure import MixtureCure
from pymc_lmeasure.distributions.generalized_gamma import GeneralizedGamma
from pymc_lmeasure.distributions.gompertz import Gompertz
from pymc_lmeasure.distributions.log_logistic import LogLogistic
from pymc_lmeasure.distributions.time_to_event import TimeToEvent
from pymc_lmeasure.fitting.patient_rows import Covariate, PatientRows
from pymc_lmeasure.laws.backend import Array, as_float
from pymc_lmeasure.reading.new_values import LABELS

_LEVEL_SD, _CURE_SD, _EFFECT_SD, _SPREAD_SD, _SPREAD_EFFECT_SD = 1.0, 1.25, 1.5, 0.75, 0.5
_ROW = "row"
_RESERVED = _ROW, "chain", "draw", "baseline", "spread", "slope", "q", "cure", "cure_log_odds"


class _Family(NamedTuple):
    """``parameters`` takes a location and a spread, as ``_location_and_spread`` defines them."""

    dist: Callable[..., Any]
    names: tuple[str, ...]
    parameters: Callable[[Array, Array], tuple[Array, ...]]
    effect: str
    link: Callable[[float], float] | None = None  # from a cumulative hazard to the standard error


def _probit(cumhaz: float) -> float:
    return -special.ndtri_exp(-cumhaz)


def _shape_and_scale(location: Array, spread: Array) -> tuple[Array, Array]:
    return pt.exp(-spread), pt.exp(location)


def _mu_and_sigma(location: Array, spread: Array) -> tuple[Array, Array]:
    return location, pt.exp(spread)


_HAZARD, _TIME = "log_hazard_ratio", "log_time_ratio"
_FAMILIES = {
    "exponential": _Family(pm.Exponential.dist, ("rate",), lambda x, _: (pt.exp(x),), _HAZARD),
    "weibull": _Family(pm.Weibull.dist, ("shape", "scale"), _shape_and_scale, _TIME, np.log),
    "gompertz": _Family(Gompertz.dist, ("shape", "rate"), lambda x, s: (s, pt.exp(x)), _HAZARD),
    "gamma": _Family(
        pm.Gamma.dist,
        ("shape", "rate"),
        lambda x, s: (pt.exp(-2 * s), pt.exp(-2 * s - x)),
        _TIME,
        np.log,
    ),
    "lognormal": _Family(pm.LogNormal.dist, ("mu", "sigma"), _mu_and_sigma, _TIME, _probit),
    "loglogistic": _Family(
        LogLogistic.dist, ("shape", "scale"), _shape_and_scale, _TIME, lambda x: np.log(np.expm1(x))
    ),
    "generalized_gamma": _Family(
        GeneralizedGamma.dist, ("mu", "sigma"), _mu_and_sigma, _TIME, _probit
    ),
}


def standard_models(
    data: Any,
    *,
    time: str,
    event: str | Mapping[str, Any],
    covariates: str | Sequence[str] = (),
    families: str | Sequence[str] | None = None,
    entry: str | None = None,
    shape_by: str | Sequence[str] = (),
    cure: bool = False,
) -> dict[str, pm.Model]:
    """The parametric survival models that an appraisal starts from, as ordinary PyMC models.

    :doc:`/standard-models` states their variables and priors.

    Parameters
    ----------
    data : DataFrame or dict
        One row for each patient, with no missing value in the columns that are used.
    time : str
        The column of follow-up times. Timedeltas are read as days.
    event : str or dict
        A column of 1 and 0, booleans, or plain labels such as "dead" and "alive". For any other,
        name the label or labels that mark an event: ``{"CNSR": 0}``.
    covariates : str or list of str
        Columns of numbers, booleans or labels. A Categorical is a factor whose first level is the
        reference. :func:`predict` and :func:`contrast` take the same values and labels.
    families : list of str, optional
        Some of "exponential", "weibull", "gompertz", "gamma", "lognormal", "loglogistic" and
        "generalized_gamma". By default all. With "_cure" after it, a name is that mixture cure.
    entry : str, optional
        The column of delayed entry.
    shape_by : str or list of str
        Covariates that act on the shape too, so that each arm has its own.
    cure : bool
        Add each family's mixture cure, under a name like "weibull_cure". Covariates act both on
        the cured share and on the others' times.

    Returns
    -------
    dict of Model

    Examples
    --------
    >>> lung = lm.datasets.load("veteran")
    >>> models = lm.standard_models(lung, time="time", event="status", covariates=["karno"])
    >>> [x.name for x in models["weibull"].deterministics]
    ['karno_log_time_ratio', 'shape', 'scale']
    """
    chosen, shaping = (
        list(_FAMILIES) if families is None else as_names(families),
        as_names(shape_by),
    )
    for family in chosen or [""]:
        check_choice("each of families", str(family).removesuffix("_cure"), tuple(_FAMILIES))
    check_choice("cure", cure, (False, True))
    listed = [covariates] if isinstance(covariates, str) else list(covariates)
    names = list(dict.fromkeys([*listed, *shaping]))
    trial = PatientRows.read(data, time, event, entry, names)
    ours = {*_RESERVED, *(x for family in _FAMILIES.values() for x in family.names)}
    if taken := [x for x in (time, *names) if x in ours or not isinstance(x, str)]:
        raise ValueError(f"{quoted(taken)} cannot name a variable of these models. Rename it.")
    chosen = [*chosen, *(f"{x}_cure" for x in chosen if cure and x in _FAMILIES)]
    with untraced():
        return {
            x: _model(trial, time, x.removesuffix("_cure"), shaping, x not in _FAMILIES)
            for x in dict.fromkeys(chosen)
        }


def _model(
    trial: PatientRows, time: str, name: str, shaping: Sequence[str], cure: bool
) -> pm.Model:
    family, seen = _FAMILIES[name], trial.outcome
    with pm.Model(coords={_ROW: trial.rows}, model=None) as model:
        for x in trial.covariates:
            pm.Data(x.name, x.values, dims=_ROW)
            if x.levels:
                model.add_coord(
                    f"{x.name}_contrast", [f"{y} vs {x.levels[0]}" for y in x.levels[1:]]
                )
            if x.is_coded:
                model.add_coord(x.name + LABELS, x.levels)
        pairs = _location_and_spread(trial, name, shaping, cure)
        by_row, at_reference = (family.parameters(*pair) for pair in pairs)
        for label, value in zip(family.names, at_reference):
            pm.Deterministic(label, value)
        more = [pm.Normal("q", 0, 1)] if name == "generalized_gamma" else []
        dist = family.dist(*by_row, *more)
        if cure:
            shifts, gap = _effects(trial.covariates, "cure_log_odds_ratio", _EFFECT_SD, True)
            odds = pm.Normal("cure_log_odds", -gap, _CURE_SD)
            pm.Deterministic("cure", pt.sigmoid(odds + shifts[1]))
            dist = MixtureCure.dist(dist, pt.sigmoid(odds + shifts[0]))
        if seen.bracketed.any():
            TimeToEvent(time, dist, left=seen.left, right=seen.right, entry=seen.entry, dims=_ROW)
        else:
            TimeToEvent(time, dist, time=seen.left, event=seen.exact, entry=seen.entry, dims=_ROW)
    return model


def _location_and_spread(
    trial: PatientRows, name: str, shaping: Sequence[str], cure: bool
) -> list[tuple[Array, Array]]:
    """For the rows, and for the reference patient.

    They are the log hazard at 0 and its slope, or the location of the log time and the log of its
    scale. The free ``baseline`` is about the anchor, where the data say most whatever the spread.
    """
    family, anchor = _FAMILIES[name], trial.anchor
    shaped, cumhaz = [x for x in trial.covariates if x.name in shaping], trial.cumhaz_at_anchor
    shifts, gap = _effects(trial.covariates, family.effect, _EFFECT_SD, not shaped)
    # The uncured have a higher hazard than all together: at most, the anchor is their median.
    raised = max(np.log(2) / cumhaz, 1) ** 0.5 if cure else 1
    doubt = _CURE_SD if cure else _LEVEL_SD  # of the log of the hazard, or of the cumulative one
    if not family.link:
        level = pm.Normal("baseline", np.log(trial.crude_rate * raised * anchor) - gap, doubt)
        level = level - np.log(anchor)
    if name == "exponential":
        return [(level + x, None) for x in shifts]
    spread = pm.Normal("spread", 0, _SPREAD_SD) if family.link else pm.Normal("slope", 0, 1)
    kind = "spread_change" if family.link else "slope_change"
    spreads = [spread + x for x in _effects(shaped, kind, _SPREAD_EFFECT_SD, False)[0]]
    if family.link:
        low, centre, high = map(family.link, cumhaz * raised * np.exp([-doubt / 2, 0, doubt / 2]))
        level = pm.Normal("baseline", centre + gap * pt.exp(-spread), high - low)
        return [(np.log(anchor) - pt.exp(s) * level + x, s) for x, s in zip(shifts, spreads)]
    slopes = [s / trial.event_times.std() for s in spreads]
    return [(level - s * anchor + x, s) for x, s in zip(shifts, slopes)]


def _effects(
    covariates: Sequence[Covariate], kind: str, sd: float, from_controls: bool
) -> tuple[tuple[Array, Array], Array]:
    """Their sum by row, and at 0 or the first level; and that of the average patient.

    The last is 0, unless ``from_controls`` counts each factor from its first level. A history of
    controls then involves no effect, and a true effect does not move the controls.
    """
    model, zero = pm.modelcontext(None), as_float(0)
    by_row, centres = zero, {True: zero, False: zero}
    for x in covariates:
        name, column = f"{x.name}_{kind}", model[x.name]
        if x.levels is None:
            effect = pm.Deterministic(name, pm.Normal(f"{name}_scaled", 0, sd) / x.step)
            by_row, is_factor = by_row + effect * column, set(x.values) == {0, 1}
            centres[from_controls and is_factor] += effect * x.values.mean()
            continue
        effects = pm.Normal(name, 0, sd, dims=f"{x.name}_contrast")
        others = np.arange(1, len(x.levels)) if x.is_coded else np.array(x.levels[1:], float)
        by_row += as_float(pt.eq(column[:, None], others)) @ effects
        centres[from_controls] += (x.values[:, None] == others).mean(axis=0) @ effects
    return (by_row - centres[False], -centres[False]), centres[True]
