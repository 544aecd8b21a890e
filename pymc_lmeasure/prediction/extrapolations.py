"""What several models say about the years after follow-up, beside how well they fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._keywords import Reading, with_keywords
from pymc_lmeasure._messages import check_prob, gathered, is_number, naming, warn
from pymc_lmeasure.criteria.compare import compare
from pymc_lmeasure.criteria.table import Details
from pymc_lmeasure.data.life_table import LifeTable, check_attained, check_per_year
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import latest
from pymc_lmeasure.laws.excess import GeneralPopulation, only
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.prediction.cohort import Cohort
from pymc_lmeasure.prediction.lifetimes import Lifetimes, read_lifetimes
from pymc_lmeasure.prediction.population import Population
from pymc_lmeasure.prediction.quantity import Quantity
from pymc_lmeasure.prediction.waning import WaningCohort, read_waning
from pymc_lmeasure.reading.posterior import check_names
from pymc_lmeasure.summary.options import keywords_by_model

_TIMES, _CURVE_DRAWS = 120, 200
_NEARLY = 0.9  # the cured of an ExcessHazard are a slightly different mix of ages
_CLEAR_LPML = 4.0  # a smaller gap tells no models apart, whatever its standard error


class Course(NamedTuple):
    """At the times of the plot: standardized, and the posterior's median."""

    survival: np.ndarray
    hazard: np.ndarray


@dataclass(frozen=True)
class _Arm:
    means: np.ndarray  # (draw, 2): restricted to the last follow-up, and to the horizon
    course: Course
    rows: Outcome  # of those who were in this arm


@with_keywords(Reading)
def compare_extrapolations(
    idata_dict: Mapping[Any, Fit],
    *,
    models: Mapping[Any, Any],
    horizon: float,
    treated: Mapping[str, Any] | None = None,
    control: Mapping[str, Any] | None = None,
    discount: float = 0.0,
    waning: tuple[float, float] | None = None,
    life_table: LifeTable | None = None,
    age: Any = None,
    group: Any = None,
    per_year: float = 1.0,
    prob: float = 0.95,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """For each model, how well it fits the follow-up and what it predicts up to a horizon.

    It warns where patients would die more slowly than the general population, and where models
    that LPML cannot tell apart differ by more than the best one's posterior sd.

    Parameters
    ----------
    idata_dict, models : dict
        Fits of the same rows, and their models.
    horizon : float
        A time after the last follow-up.
    treated, control, discount, waning
        As for :func:`contrast`. With no arms, the patients are taken as they are.
    life_table : LifeTable, optional
        The general population, as a check and for the plot. It changes no prediction. By default
        that of the first model with an :class:`ExcessHazard`.
    age, group : array-like, optional
        For the life table: each patient's age in years at time 0, and label.
    per_year : float
        Units of time in a year: 365.25 for days.
    prob : float
        Of the interval, which has equal tails.
    **reading
        See :func:`predict`. Each may be a dict by model.

    Returns
    -------
    pandas.DataFrame
        By model, the best LPML first. ``l``, ``lpml``, ``lpml_diff`` and ``lpml_dse`` judge the
        follow-up alone. Then come posterior means of the standardized restricted mean, as
        ``control_follow_up``, ``control_horizon`` and the same for ``treated``; the ``gain`` at the
        horizon with ``gain_low`` and ``gain_high``; and ``past_data``, the share of it that arises
        after the last follow-up. With no arms, ``rmst`` stands for the arm and for the gain.
        ``below_population`` is the first time past the data at which an arm's hazard is under the
        population's, or NaN. :func:`plot_extrapolation` draws the table.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> table = lm.compare_extrapolations({"a": idata}, models={"a": model}, horizon=2000)
    >>> bool(table.loc["a", "past_data"] < 0.05)
    True
    """
    check_names(idata_dict, models, need_models=True)
    check_prob(prob)
    arms: dict[str, Any] = {"control": control, "treated": treated}
    if treated is None and control is None and waning is None:
        arms = {"rmst": None}
    elif not all(isinstance(x, Mapping) and x for x in arms.values()):
        raise TypeError('give both treated and control, such as {"arm": 1} and {"arm": 0}.')
    keywords, found = keywords_by_model(list(idata_dict), **reading), dict[Any, dict[str, _Arm]]()
    with gathered():
        for name, fit in idata_dict.items():
            with naming(name):
                own = read_lifetimes(fit, models[name], "compare_extrapolations", **keywords[name])
            if not found:
                last = own.outcome.last_follow_up
                if not (is_number(horizon) and horizon > latest(last)):
                    raise ValueError(
                        f"horizon must be a finite time after the last follow-up, {last:.4g}, not "
                        f"{horizon!r}."
                    )
                times = np.linspace(0, horizon, _TIMES + 1)[1:]
                population = _population(own, times, life_table, age, group, per_year)
            with naming(name):
                found[name] = _arms(own, arms, times, discount, waning)
                population = population or _own_population(own, times)
        fit_of = compare(idata_dict, models=models, horizon=last, **reading)  # type: ignore[misc]
        table = fit_of[["l", "lpml", "lpml_diff", "lpml_dse"]].sort_values("lpml_diff")
        rows = {name: _row(found[name], prob) for name in table.index}
        table = table.join(pd.DataFrame.from_dict(rows, "index"))
        if population is not None:
            table["below_population"] = [
                _crossing(name, found[name], population, times, last) for name in table.index
            ]
    _warn_if_undecided(table, "gain" if len(arms) > 1 else "rmst_horizon", found)
    courses = {name: {arm: x.course for arm, x in found[name].items()} for name in table.index}
    seen = {arm: x.rows for arm, x in found[table.index[0]].items()}
    table.attrs = {
        "horizon": horizon,
        "last_follow_up": last,
        "discount": discount,
        "waning": waning,
        "time_unit": own.time_unit,
    }
    table.attrs["curves"] = Details(times=times, models=courses, seen=seen, population=population)
    return table


def _arms(
    lifetimes: Lifetimes, arms: dict[str, Any], times: np.ndarray, discount: float, waning: Any
) -> dict[str, _Arm]:
    if lifetimes.endpoints[0].visits is not None:
        raise ValueError("a JointModel knows nothing of its marker after follow-up. Leave it out.")
    seen, posterior = lifetimes.outcome, lifetimes.analysis.posterior
    cohorts: dict[str, Any] = {arm: Cohort(lifetimes, None, x) for arm, x in arms.items()}
    some, at = posterior.spread_out(3), lifetimes.typical_time * np.array([0.5, 2.0])[:, None, None]
    # A patient was in an arm if being put there changes nothing.
    own = Cohort(lifetimes)(some).cumhaz(at) + np.zeros(len(seen))
    members = {
        arm: np.isclose(x(some).cumhaz(at), own, 1e-9, 0).all((0, 1)) for arm, x in cohorts.items()
    }
    if waning is not None:
        period = read_waning(waning, seen.last_follow_up)
        cohorts["treated"] = WaningCohort(cohorts["treated"], cohorts["control"], period)
    mean = Quantity.read(
        lifetimes, "rmst", [seen.last_follow_up, times[-1]], 0.5, None, True, discount
    )
    curves, picks = (
        [replace(mean, kind=x, at=times) for x in Course._fields],
        posterior.spread_out(_CURVE_DRAWS),
    )
    return {
        arm: _Arm(
            mean(cohort).to_numpy().reshape(-1, 2),
            Course(*(np.median(x.values(cohort, picks)[:, 0], axis=0) for x in curves)),
            seen[members[arm]],
        )
        for arm, cohort in cohorts.items()
    }


def _of_interest(arms: dict[str, _Arm]) -> np.ndarray:
    return arms["rmst"].means if "rmst" in arms else arms["treated"].means - arms["control"].means


def _row(arms: dict[str, _Arm], prob: float) -> dict[str, float]:
    row = {
        f"{arm}_{end}": value
        for arm, x in arms.items()
        for end, value in zip(("follow_up", "horizon"), x.means.mean(axis=0))
    }
    (within, whole), name = _of_interest(arms).T, "rmst" if "rmst" in arms else "gain"
    low, high = np.quantile(whole, [0.5 - prob / 2, 0.5 + prob / 2])
    row |= {"gain": whole.mean()} if name == "gain" else {}
    share = 1 - within.mean() / whole.mean() if whole.mean() else np.nan
    return row | {f"{name}_low": low, f"{name}_high": high, "past_data": share}


def _population(
    lifetimes: Lifetimes, times: np.ndarray, table: Any, age: Any, group: Any, per_year: float
) -> Course | None:
    """People of the patients' ages and groups."""
    if table is None and age is None and group is None:
        return None
    if not isinstance(table, LifeTable) or age is None:
        raise TypeError("the general population takes life_table=lm.LifeTable(...) and age=.")
    per_year = check_per_year(per_year)
    people = {key: lifetimes.in_order(x, key) for key, x in (("age", age), ("group", group))}
    survival, seen = table.survival(times / per_year, **people), lifetimes.outcome
    if survival.shape[1] not in (1, len(seen)):
        raise ValueError(f"age has {survival.shape[1]} values for {len(seen)} patients.")
    check_attained(np.asarray(people["age"], float) + seen.last_seen / per_year)
    weights = np.maximum(survival, 1e-300)
    hazard = np.average(table.hazard(times / per_year, **people), axis=1, weights=weights)
    return Course(survival.mean(axis=1), hazard / per_year)


def _own_population(lifetimes: Lifetimes, times: np.ndarray) -> Course | None:
    """That of a model's ExcessHazard, whatever its ratio."""
    if not lifetimes.has_population or lifetimes.are_causes:
        return None
    law = only(Cohort(lifetimes)(np.arange(1)), "population")
    shape = 1, len(lifetimes.outcome), 1
    rows = Population(_as_published(law), *shape, None, True, lifetimes.typical_time)
    return Course(*(rows(kind, times).ravel() for kind in Course._fields))


def _as_published(law: Law) -> Law:
    if isinstance(law, GeneralPopulation):
        return replace(law, ratio=np.ones_like(law.ratio[:1]))
    return law._rebuilt(_as_published, lambda value, _: value[:1])


def _crossing(
    name: Any, arms: dict[str, _Arm], population: Course, times: np.ndarray, last: float
) -> float:
    lowest = np.min([x.course.hazard for x in arms.values()], axis=0)
    if not (is_below := (lowest < _NEARLY * population.hazard) & (times > last)).any():
        return np.nan
    first = times[is_below.argmax()]
    warn(
        f"from time {first:.3g} its patients die more slowly than the general population, and so "
        "would outlive it. Its result at the horizon is too favourable: end there, or add the "
        "population's deaths with lm.ExcessHazard.",
        name,
    )
    return float(first)


def _warn_if_undecided(table: pd.DataFrame, column: str, found: dict[Any, dict[str, _Arm]]) -> None:
    alike = table[column][table["lpml_diff"] <= np.maximum(_CLEAR_LPML, 2 * table["lpml_dse"])]
    spread = _of_interest(found[table.index[0]])[:, 1].std()
    if alike.max() - alike.min() > spread:
        warn(
            f"LPML cannot tell {alike.idxmin()!r} or {alike.idxmax()!r} from the best model, but "
            f"their {column} is {alike.min():.3g} and {alike.max():.3g}, where the best one's sd "
            f"is {spread:.2g}. No one model's interval shows this doubt: report both."
        )
