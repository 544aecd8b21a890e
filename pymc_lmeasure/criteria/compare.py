"""Rank several fits by the L measure, with LPML beside it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure._messages import check_nu, naming, quoted, warn
from pymc_lmeasure.criteria.agreement import (
    Pairing,
    aligned,
    check_agreement,
    jacobian_corrections,
    paired,
)
from pymc_lmeasure.criteria.cpo import pareto_doubts
from pymc_lmeasure.criteria.doubts import decisive_rows, standing_out
from pymc_lmeasure.criteria.l_measure import (
    effective_horizon,
    has_cure,
    horizons_of,
    measure,
    parts_at,
)
from pymc_lmeasure.criteria.labels import censoring_flags
from pymc_lmeasure.reading.bambi_fits import pymc_model_of
from pymc_lmeasure.reading.posterior import check_names
from pymc_lmeasure.summary.compute import summary_for
from pymc_lmeasure.summary.options import ScoringOptions, options_by_model
from pymc_lmeasure.summary.stored import Summary

NU_GRID = np.linspace(0, 1, 101)


class Details(dict):
    """Plain lists for the plots. pandas copies ``attrs`` at every step, so this is not copied."""

    def __deepcopy__(self, memo: Any) -> Details:
        return self

    def __repr__(self) -> str:
        return f"<pointwise values: {', '.join(self)}>"


@dataclass(frozen=True)
class Comparable:
    """Summaries that agree in data and scale, with the horizon that each is read at."""

    summaries: dict[Any, Summary]
    horizons: dict[Any, float | str | None]
    pairings: dict[Any, Pairing]


def compare(
    idata_dict: Mapping[Any, Fit],
    *,
    models: Mapping[Any, Any] | None = None,
    nu: float = 0.5,
    var_names: Any = None,
    transform: Any = "auto",
    horizon: Any = "auto",
    marginalize: Any = None,
    response: Any = None,
    loss: str = "quadratic",
    weight: Any = None,
    link: Any = None,
    weight_by_draw: bool = False,
    variance_floor: float = 0.0,
    prior_potentials: Any = None,
    dic: bool = False,
    random_seed: Any = 0,
    progressbar: bool = False,
) -> pd.DataFrame:
    """Rank fits of the same data by the L measure, with LPML beside it.

    Parameters
    ----------
    idata_dict : dict
        Fits by name. They are not changed.
    models : dict, optional
        Models by the same names, for the fits that hold no suitable summary.
    nu : float, default 0.5
        Weight of the squared bias, from 0 to 1.
    var_names, transform, horizon, marginalize, response, prior_potentials
        See :func:`compute_predictive`. Each may be a dict by model; ``response`` must be. If
        any model has a cure fraction, ``horizon="auto"`` is the last follow-up for all.
    loss, weight, link, weight_by_draw, variance_floor
        Measures for categorical data; see :func:`compute_predictive`.
    dic : bool
        Add the columns ``dic`` and ``p_dic``, from the deviance at the posterior mean.
    random_seed, progressbar
        See :func:`compute_predictive`.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, best first, with the settings in ``.attrs`` and these columns:

        - ``rank``: from 0.
        - ``l``, ``variance``, ``bias``: L is ``variance + nu * bias``; smaller is better.
        - ``l_diff``, ``dse``: distance from the best, and its standard error over the rows. That
          holds the fits fixed; :func:`calibrate` gives the far larger spread between studies.
        - ``mcse``: Monte Carlo error of ``l``.
        - ``lpml``: log pseudo-marginal likelihood; larger is better.
        - ``warning``: whether ``.attrs["warnings"]`` holds a doubt about the model.

    Examples
    --------
    >>> fits = {name: lm.example_fit(name)[1] for name in ("weibull", "lognormal")}
    >>> list(lm.compare(fits).columns)
    ['rank', 'l', 'l_diff', 'dse', 'mcse', 'variance', 'bias', 'lpml', 'warning']
    """
    nu = check_nu(nu)
    check_names(idata_dict, models)
    options = options_by_model(
        list(idata_dict),
        var_names=var_names,
        transform=transform,
        horizon=horizon,
        marginalize=marginalize,
        response=response,
        loss=loss,
        weight=weight,
        link=link,
        weight_by_draw=weight_by_draw,
        variance_floor=variance_floor,
        prior_potentials=prior_potentials,
        random_seed=random_seed,
    )
    table = tabulate(idata_dict, make_comparable(idata_dict, models, options, progressbar), nu, dic)
    announce(table)
    return table


def announce(table: pd.DataFrame) -> None:
    for name, doubts in table.attrs["warnings"].items():
        for doubt in doubts:
            warn(doubt, name)


def make_comparable(
    fits: Mapping[Any, Fit], models: Any, options: Mapping[Any, ScoringOptions], progressbar: bool
) -> Comparable:
    def summary_of(name: Any, wanted: ScoringOptions) -> Summary:
        with naming(name):
            model = (models or {}).get(name)
            model = None if model is None else pymc_model_of(model)
            return summary_for(fits[name], model, wanted, progressbar)

    summaries = {name: summary_of(name, options[name]) for name in fits}
    cure = any(map(has_cure, summaries.values()))
    stored = {s.horizon for s in summaries.values() if s.horizon is not None}
    horizons = {}
    for name, summary in summaries.items():
        asked = options[name].horizon
        if asked == "auto" and summary.horizon is None and len(stored) == 1:
            asked = next(iter(stored))
        horizons[name] = chosen = effective_horizon(summary, asked, cure)
        limits = horizons_of(summary, chosen)
        if any(s.index_of(h) is None for s, h in zip(summary.variables, limits)):
            horizons[name] = min(limits)
            summaries[name] = summary_of(name, replace(options[name], horizon=min(limits)))
    first = next(iter(summaries.values()))
    summaries = {name: aligned(summary, first) for name, summary in summaries.items()}
    pairings = {name: paired(summary, first) for name, summary in summaries.items()}
    check_agreement(summaries, horizons, pairings)
    return Comparable(summaries, horizons, pairings)


def tabulate(fits: Mapping[Any, Fit], comparable: Comparable, nu: float, dic: bool) -> pd.DataFrame:
    summaries = comparable.summaries
    horizons = {name: horizons_of(s, comparable.horizons[name]) for name, s in summaries.items()}
    results = {name: measure(fits[name], s, nu, horizons[name]) for name, s in summaries.items()}
    names = sorted(results, key=lambda name: results[name].value)
    best = results[names[0]]
    orders = [comparable.pairings[name].order for name in names]
    pointwise = np.array(
        [results[n].pointwise.to_numpy().ravel()[o] for n, o in zip(names, orders)]
    )
    corrections = jacobian_corrections(summaries, comparable.pairings)
    log_cpo, units = _common_log_cpo(
        [(summaries[n], o, corrections[n]) for n, o in zip(names, orders)]
    )
    far = [standing_out(summaries[n], parts_at(summaries[n], horizons[n], nu), nu) for n in names]
    first = results[next(iter(summaries))].pointwise  # whose order all the rows now have

    doubts = {name: list(results[name].warnings) for name in names}
    for name in names:
        pareto_k = np.concatenate([scored.pareto_k for scored in summaries[name].variables])
        unit = "row" if len(pareto_k) == pointwise.shape[1] else "cluster"
        doubts[name] += pareto_doubts(
            pareto_k, summaries[name].variables[0].influence[0, 0].size, unit
        )
        if units == "cluster" and unit == "row":
            doubts[name] += _knows_its_cluster(fits[name], summaries[name], log_cpo.shape[1])
    for i, name in enumerate(names[1:], 1):
        rows = far[0][orders[0]] | far[i][orders[i]]
        doubts[name] += decisive_rows(pointwise[i] - pointwise[0], rows, first, names[0])
        ties = [comparable.pairings[n].ties for n in (name, names[0])]
        doubts[name] += _doubtful_pairs(pointwise[i], pointwise[0], ties)
    doubts[names[0]] += _disagreement(names, log_cpo)

    table = pd.DataFrame(
        {
            "rank": np.arange(len(names)),
            "l": [results[name].value for name in names],
            "l_diff": [results[name].value - best.value for name in names],
            "dse": _standard_error(pointwise - pointwise[0]),
            **{c: [getattr(results[n], c) for n in names] for c in ("mcse", "variance", "bias")},
            "lpml": log_cpo.sum(axis=1),
            "warning": [bool(doubts[name]) for name in names],
        },
        index=pd.Index(names, tupleize_cols=False),
    )
    if dic:
        mean, plug_in = (
            np.array([sum(getattr(s, field) for s in summaries[n].variables) for n in names])
            for field in ("mean_deviance", "deviance_at_mean")
        )
        shift = [-2 * corrections[name].sum() for name in names]
        table.insert(8, "dic", 2 * mean - plug_in + shift)
        table.insert(9, "p_dic", mean - plug_in)

    # A model of log t reports its own scale; the table reports that of t.
    shown = next((results[n] for n in names if results[n].transform != "identity"), best)
    curves = [
        [
            sum(p[0].sum() + x * p[1].sum() for p in parts_at(summaries[n], horizons[n], x))
            for x in NU_GRID
        ]
        for n in names
    ]
    table.attrs = {
        "nu": nu,
        "transform": shown.transform,
        "horizon": shown.horizon,
        "loss": summaries[names[0]].measure["loss"],
        "weight": _plain_weight(summaries[names[0]].measure["weight"]),
        "notes": _notes(summaries),
        "warnings": {name: found for name, found in doubts.items() if found},
        "details": Details(
            names=names,
            l=pointwise.tolist(),
            censored=censoring_flags(first).tolist(),
            log_cpo=log_cpo.tolist(),
            unit=units,
            l_by_nu=np.array(curves).tolist(),
        ),
    }
    return table


def _plain_weight(weight: list[float] | None) -> float | str | None:
    return None if weight is None else weight[0] if len(weight) == 1 else "by row"


def _standard_error(differences: np.ndarray) -> np.ndarray:
    return np.sqrt(differences.shape[-1] * differences.var(axis=-1))


def _doubtful_pairs(own: np.ndarray, best: np.ndarray, ties: list[np.ndarray]) -> list[str]:
    """How much larger dse could be, if tied rows of several variables were paired otherwise."""
    sets = np.max([x for x in ties if len(x)] or [np.full(len(own), -1)], axis=0)
    tied, crossed = np.flatnonzero(sets >= 0), own.copy()
    crossed[tied[np.lexsort([best[tied], sets[tied]])]] = own[
        tied[np.lexsort([-own[tied], sets[tied]])]
    ]
    stated, worst = _standard_error(own - best), _standard_error(crossed - best)
    if worst <= 1.1 * stated + 1e-9 * own.sum():
        return []
    return [
        f"{len(tied)} rows have tied outcomes in different variables, so their pairing between "
        f"the models is doubtful, and dse could be as large as {worst:.3g}. L, l_diff and LPML "
        "are not affected. To be sure, split the rows alike in every model."
    ]


def _common_log_cpo(models: list[tuple[Summary, Any, np.ndarray]]) -> tuple[np.ndarray, str]:
    """Log CPO as (model, unit), in the coarsest units that any model leaves out."""
    by_row, partitions = [], []
    for summary, order, correction in models:
        offsets = np.cumsum([0, *(len(scored.log_cpo) for scored in summary.variables)])
        units = np.concatenate([s.unit_of_row + o for s, o in zip(summary.variables, offsets)])
        log_cpo = np.concatenate([scored.log_cpo for scored in summary.variables])
        shares = (log_cpo / np.bincount(units))[units][order]
        by_row.append(shares + correction if correction.any() else shares)
        partitions.append(units[order])
    coarsest = min(partitions, key=np.max)
    if coarsest.max() + 1 == len(coarsest):
        return np.array(by_row), "row"
    return np.array([np.bincount(coarsest, shares) for shares in by_row]), "cluster"


def _knows_its_cluster(fit: Fit, summary: Summary, n_clusters: int) -> list[str]:
    """A model with a sampled effect per cluster, beside one that predicts for new clusters."""
    posterior = get_group(fit, "posterior") or {}
    effects = [
        name
        for name in summary.parameters
        if name in posterior and n_clusters in posterior[name].shape[2:]
    ]
    if not effects:
        return []
    marginal = bool(summary.measure["marginalize"])
    return [
        f"it samples {quoted(effects)} for each cluster, so its "
        f"{'LPML is' if marginal else 'L and LPML are'} for known clusters, which flatters it "
        f"beside an integrated frailty. {'' if marginal else 'Pass marginalize= for L. '}For LPML "
        "use lm.cpo(groups=, marginalize=)."
    ]


def _disagreement(names: list[Any], log_cpo: np.ndarray) -> list[str]:
    """L's winner loses on LPML by more than 4 and by more than two standard errors."""
    gains = log_cpo - log_cpo[0]
    clear = gains.sum(axis=1) > np.maximum(4, 2 * _standard_error(gains))
    if not clear.any():
        return []
    rival = int(np.argmax(np.where(clear, gains.sum(axis=1), -np.inf)))
    return [
        f"L and LPML disagree: it has the smallest L, but {names[rival]!r} is better by "
        f"{gains[rival].sum():.1f} in LPML. L can favour a model whose variance is too small, so "
        "check the fit with lm.plot_cpo and lm.plot_survival before choosing."
    ]


def _notes(summaries: Mapping[Any, Summary]) -> list[str]:
    notes = [f"{name}: {note}" for name, summary in summaries.items() for note in summary.notes]
    kinds = {tuple(sorted({s.kind for s in summary.variables})) for summary in summaries.values()}
    units = {sum(len(s.log_cpo) for s in summary.variables) for summary in summaries.values()}
    if len(units) > 1:
        notes.append("Models without an integrated frailty leave out single rows for their LPML.")
    if len(kinds) > 1:
        notes.append(
            "LPML sets probabilities of counts beside densities, which is only approximate."
        )
    return notes
