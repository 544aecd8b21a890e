"""Criteria and parameters along the whole range of a0, from one fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import pymc as pm
import xarray as xr

from pymc_lmeasure._compat import Fit, effective_size
from pymc_lmeasure._keywords import Scoring, with_keywords
from pymc_lmeasure._messages import as_names, check_nu, naming, warn
from pymc_lmeasure._progress import progress
from pymc_lmeasure.borrowing.family import (
    LEAST_ESS,
    MixtureFamily,
    PowerFamily,
    Tempered,
    robust_variable,
)
from pymc_lmeasure.borrowing.parameters import STATISTICS, ParameterTable
from pymc_lmeasure.borrowing.quantities import Quantities
from pymc_lmeasure.borrowing.record import check_a0, read_studies
from pymc_lmeasure.borrowing.weights import reweigh, weights_for
from pymc_lmeasure.criteria.between_studies import error_without_noise
from pymc_lmeasure.reading.posterior import require_model
from pymc_lmeasure.reading.prior_marks import marked_priors
from pymc_lmeasure.reading.priors import advice_on_effects
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.summary.analysis import read_analysis
from pymc_lmeasure.summary.compute import completed
from pymc_lmeasure.summary.options import read_options
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.summary.reweighted import Reweighted, summarize_reweighted
from pymc_lmeasure.summary.route import NO_MOMENTS, Scorer
from pymc_lmeasure.summary.shifts import Dependence
from pymc_lmeasure.summary.stored import load

FORMAT_VERSION = 3
_MAX_REWEIGHTING_K = 0.5  # refitting is cheap, so ask for a finite variance
_MOST_WEIGHTS = 1001  # steps of 0.001, finer than a plot can show
_PARAMETER_ESS = 6400  # quasi-random draws then put an interval's end within 0.02 sd
Family = PowerFamily | MixtureFamily
_CRITERIA = {"l": 1, "lpml": -1, "log_evidence": -1}


@with_keywords(Scoring)
def power_curve(
    idata: Fit,
    *,
    model: pm.Model | None = None,
    a0: Any = None,
    study: str | None = None,
    parameters: str | list[str] | None = None,
    quantities: Mapping[str, Callable[[Fit], xr.DataArray]] | None = None,
    prob: float = 0.95,
    value: float | Mapping[str, float] = 0.0,
    refit: bool = False,
    nu: float = 0.5,
    progressbar: bool = False,
    **scoring: Unpack[Scoring],
) -> xr.Dataset:
    """How the criteria and the parameters depend on how much is borrowed.

    Near the fitted ``a0`` the draws are reweighted. Further away the model is refitted, by
    checked importance sampling or else by NUTS.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit of a model with a :class:`PowerPrior`, whose ``a0`` may be fixed or random, or with a
        robust :class:`MixturePrior`. For that, ``a0`` is the weight of its informative part.
    model : pymc.Model, optional
        Its model. By default that of the enclosing ``with`` block.
    a0 : array-like, optional
        The weights to visit; by default 21 from 0 to 1. They multiply any weights by row.
    study : str, optional
        The one study whose weight varies. By default all of them get each ``a0``. Or the variable
        that has the mixture.
    parameters : str or list of str, optional
        Variables or Deterministics to summarize; by default those with up to 20 elements.
    quantities : dict, optional
        Functions from a fit to a DataArray by chain and draw, such as a :func:`contrast`. Each is
        summarized as a parameter is.
    prob : float, default 0.95
        Probability of the central intervals.
    value : float or dict, default 0
        The value of no effect, for ``prob_below`` and ``prob_above``; or values by parameter.
    refit : bool
        Refit at every ``a0``. For a small model that is as quick, and gives a smoother curve.
    nu
        See :func:`l_measure`.
    progressbar
        See :func:`compute_predictive`.
    **scoring
        What is scored and how, and on how many cores; see :func:`compute_predictive`.

    Returns
    -------
    xarray.Dataset
        - Along ``a0``: ``l``, ``lpml`` and ``log_evidence``, each with its Monte Carlo error, as
          in ``l_mcse``. The evidence is the density of the current data given the history, and
          NaN under an improper prior. All judge fit to the current study alone.
        - ``l_diff`` and ``lpml_diff``: distance from the best ``a0``, with ``dse`` and
          ``lpml_dse``, the standard errors between studies, as in :func:`compare`.
        - Along ``a0`` and ``parameter``: ``mean``, ``sd``, ``lower``, ``upper``, ``prob_below``
          and ``prob_above``, with ``lower_mcse``, ``upper_mcse`` and ``prob_mcse``.
        - ``borrowed``: the historical rows times their weight. ``effective_borrowed``, by
          parameter: how many more current rows would have gained as much precision, which is
          their number times (variance with no history / variance - 1). They are rows of all the
          arms together; :func:`borrowed_size` counts those that the history is about.
        - Diagnostics along ``a0``: ``route``, ``ess``, ``pareto_k`` and ``lpml_pareto_k``.
        - ``best_a0`` by ``criterion``.

    Examples
    --------
    >>> model, idata = lm.example_fit("borrowing")
    >>> curve = lm.power_curve(idata, model=model, a0=[0, 0.5, 1])
    >>> curve["route"].values.tolist()
    ['importance', 'reweighted', ...]
    """
    options = read_options(**scoring)
    nu = check_nu(nu)
    resolved, seed = require_model(model, "power_curve"), seed_from(options.random_seed)
    with naming(resolved.name):
        grid = np.unique(check_a0(np.linspace(0, 1, 21) if a0 is None else a0))
        if not 0 < len(grid) <= _MOST_WEIGHTS or not 0 < prob < 1:
            raise ValueError(
                f"a0 needs 1 to {_MOST_WEIGHTS} values, and prob must be between 0 and 1."
            )
        if not marked_priors(resolved):
            read_studies(idata)  # which refuses a fit that borrows nothing, before it is scored
        stored = load(idata)
        analysis = read_analysis(
            idata, resolved, options if stored is None else completed(options, stored)
        )
        family: Family
        if mixed := robust_variable(analysis.terms, study):
            family, targets = (
                MixtureFamily(analysis.posterior, analysis.terms, mixed),
                grid[:, None],
            )
            rows_of, series = (
                np.full(1, np.nan),
                family.posterior.fitted[:, family.posterior.density.slices[mixed].start],
            )
            reweighed = family.reweigh
        else:
            studies = read_studies(idata)
            targets = np.array([weights_for(studies, {study: x} if study else x) for x in grid])
            family = PowerFamily(analysis.posterior, analysis.terms, list(studies))
            rows_of = np.array([x.rows for x in studies.values()])
            series, reweighed = (
                np.sum([x.log_likelihood for x in studies.values()], 0),
                partial(reweigh, studies),
            )
        horizons = [(scaled.horizon(analysis.horizon),) for scaled in analysis.scaled_endpoints]
        scorer = Scorer.of(analysis, horizons)
        dependence = Dependence(analysis.posterior, analysis.endpoints, scorer.predictive)
        score = partial(summarize_reweighted, scorer, dependence, nu=nu, seed=seed)
        scale = ", ".join(dict.fromkeys(s.transform.name for s in analysis.scaled_endpoints))
        more = None if quantities is None else Quantities(quantities, idata, analysis.posterior)
        table = ParameterTable(
            analysis.posterior.graph, family.variables, as_names(parameters), prob, value, more
        )
        chains = np.reshape(series, analysis.posterior.shape)
        ready = {} if refit else _reweighted(family, reweighed(targets), targets, chains)
        ready |= _sharper(family, ready, targets, seed)
        near = {i: x for i, x in ready.items() if x.route == "reweighted"}
        log_weights = np.array([x.log_weights for x in near.values()])
        scores = dict(zip(near, score(analysis.posterior.draws, log_weights) if near else ()))
        rows = []
        for i in progress(range(len(grid)), "Power curve", bool(progressbar)):
            source, weights = family.posterior_at(targets[i])
            found = ready.get(i) or source.solve(weights[None], seed)[0]
            if found is None:
                raise ValueError(f"the model could not be sampled at a0={grid[i]:g}. Leave it out.")
            draws = source.density.constrain(found.points)
            own = scores.get(i) or score(draws, found.log_weights[None])[0]
            if not np.isfinite(own.l):
                raise ValueError(NO_MOMENTS.format(scale=scale))
            if found.route == "importance":  # batches would overstate quasi-random points' noise
                own.l_by_row[1:] = 0
            summary = _parameters(table, source, weights, found, seed)
            rows.append((found, own, summary, source.log_integral(weights, found, seed)))
        made, scored, summaries, integrals = zip(*rows)
        prior = family.log_prior_integrals(targets, seed)
        alone = _without_history(table, family, targets, summaries, seed)

    posterior, units = np.array(integrals), dependence.cluster_of_row
    columns = _criteria(scored, units)
    columns["log_evidence"] = posterior[:, 0] - prior[:, 0]
    columns["log_evidence_mcse"] = np.hypot(posterior[:, 1], prior[:, 1])
    columns["borrowed"] = targets @ rows_of
    columns |= {name: [getattr(x, name) for x in made] for name in ("route", "ess", "pareto_k")}
    curve = xr.Dataset({name: ("a0", x) for name, x in columns.items()}, {"a0": grid})
    for index, name in enumerate(STATISTICS):
        curve[name] = ("a0", "parameter"), np.array(summaries)[:, index]
    curve["effective_borrowed"] = len(units) * (
        (alone / curve["sd"].where(curve["sd"] > 0)) ** 2 - 1
    )
    curve["value"] = "parameter", table.values
    curve["best_a0"] = (
        "criterion",
        [float((sign * curve[x]).idxmin()) for x, sign in _CRITERIA.items()],
    )
    curve = curve.assign_coords(parameter=table.labels, criterion=list(_CRITERIA))
    curve.attrs = {
        "format_version": FORMAT_VERSION,
        "nu": nu,
        "prob": prob,
        "transform": scale,
        "horizon": min(horizons)[0],
        "mixture": mixed or "",
    }
    for doubt in [*analysis.doubts, *_doubts(curve, made, resolved)]:
        warn(doubt, resolved.name)
    return curve


def _criteria(scored: Sequence[Reweighted], units: np.ndarray) -> dict[str, Any]:
    columns = dict(zip(Reweighted._fields, map(np.array, zip(*scored))))
    for name, error in (("l", "dse"), ("lpml", "lpml_dse")):
        losses, by_row = _CRITERIA[name] * columns[name], columns.pop(f"{name}_by_row")
        best = np.argmin(np.nan_to_num(losses, nan=np.inf))
        columns[f"{name}_diff"] = losses - losses[best]
        gaps = (by_row - by_row[best]).reshape(len(by_row), -1, len(units))
        columns[error] = error_without_noise(gaps, units)
    return columns


def _parameters(
    table: ParameterTable, source: Tempered, a0: np.ndarray, found: Refit, seed: int
) -> np.ndarray:
    """An interval's ends need more draws than L does, and the fast route makes them cheaply."""
    if table.labels and found.route != "nuts":
        [many] = source.solve(a0[None], seed, _PARAMETER_ESS, "importance")
        mean, covariance = found.moments()
        margin = 6 * np.sqrt(np.diag(covariance) / found.ess)  # it could have missed a mode
        if many is not None and (np.abs(many.moments()[0] - mean) < margin).all():
            found = many
    return table(source.density.constrain(found.points), found.weights)


def _without_history(
    table: ParameterTable,
    family: Family,
    targets: np.ndarray,
    summaries: Sequence[np.ndarray],
    seed: int,
) -> np.ndarray:
    """The posterior sd of each parameter that the current study informs by itself."""
    summary = summaries[0]
    if targets[0].any() and table.labels:
        source, none = family.posterior_at(0 * targets[0])
        [found] = source.solve(none[None], seed, _PARAMETER_ESS // 4)
        is_sound = found is not None and not found.doubtful
        summary = _parameters(table, source, none, found, seed) if is_sound else summary * np.nan  # type: ignore[arg-type]
    return np.where(table.depends_only_on(family.current), summary[STATISTICS.index("sd")], np.nan)


def _reweighted(
    family: Family, weights: tuple[np.ndarray, ...], targets: np.ndarray, series: np.ndarray
) -> dict[int, Refit]:
    """The fit's own draws, where their weights, which go with ``series``, are good enough."""
    source = family.posterior
    mixing = min(1.0, effective_size(series.clip(-1e100)) / len(source.fitted))
    enough = min(LEAST_ESS, len(source.fitted) / 2)
    return {
        i: Refit("reweighted", source.fitted, log_weights, ess * mixing, k)
        for i, (log_weights, k, ess) in enumerate(zip(*weights))
        if k < _MAX_REWEIGHTING_K
        and ess >= enough
        and ess * mixing >= 100
        and family.posterior_at(targets[i])[0] is source
    }


def _sharper(
    family: Family, reweighted: dict[int, Refit], targets: np.ndarray, seed: int
) -> dict[int, Refit]:
    """Uneven weights make LPML noisy, so where they lose half the draws try the fast route.

    Under a mixture it is always tried, since the fit may have missed a mode.
    """
    most = 0 if isinstance(family, MixtureFamily) else 2
    uneven = [i for i, x in reweighted.items() if len(x.points) * (x.weights**2).sum() > most]
    refits = family.posterior.solve(targets[uneven], seed, method="importance") if uneven else []
    return {i: refit for i, refit in zip(uneven, refits) if refit is not None}


def _doubts(curve: xr.Dataset, refits: tuple[Refit, ...], model: pm.Model) -> list[str]:
    doubts, a0 = [], curve["a0"].to_numpy().round(4)
    if len(poor := a0[[refit.doubtful for refit in refits]]):
        doubts.append(
            f"NUTS diverged or mixed poorly at a0 = {poor.tolist()}. Reparameterize the model or "
            "use less vague priors, and check those points with pm.sample."
        )
    if len(heavy := a0[curve["lpml_pareto_k"].to_numpy() > 0.7]):
        doubts.append(
            f"Pareto k is above 0.7 for some rows at a0 = {heavy.tolist()}, so LPML is unreliable "
            "there (L is not affected). "
            + advice_on_effects(model, "Judge those points by L or the evidence.")
        )
    return doubts
