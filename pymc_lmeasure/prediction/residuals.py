"""Residuals, from each subject's cumulative hazard at the two ends of its outcome."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import ndtri_exp

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._graph import evaluate
from pymc_lmeasure._keywords import Reading, with_keywords
from pymc_lmeasure._messages import check_choice, naming, some_rows, warn
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import unit_of
from pymc_lmeasure.laws.frailty import Clustered, IntegratedFrailty
from pymc_lmeasure.prediction.by_draw import by_chain_and_draw, check_memory, over_draws
from pymc_lmeasure.prediction.cohort import Cohort
from pymc_lmeasure.prediction.frailties import draw_frailties
from pymc_lmeasure.prediction.lifetimes import Lifetimes, read_lifetimes
from pymc_lmeasure.prediction.population import Population
from pymc_lmeasure.prediction.schoenfeld import (
    AtRisk,
    in_proportion,
    read_covariate,
    trend,
    under_any_law,
)
from pymc_lmeasure.prediction.visits import fitted_cohort
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.new_values import column_named
from pymc_lmeasure.reading.posterior import (
    Posterior,
    read_posterior,
    require_model,
    sampling_doubts,
)
from pymc_lmeasure.reading.row_labels import in_fitted_order, row_index
from pymc_lmeasure.summary.options import read_options
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import PartialLikelihood

LONG_NAMES = {
    "martingale": "martingale residual",
    "deviance": "deviance residual",
    "cox_snell": "Cox–Snell residual",
    "normal": "normal residual",
    "latent": "latent residual",
    "schoenfeld": "Schoenfeld residual",
}


class _Hazards(NamedTuple):
    posterior: Posterior
    outcome: Outcome
    labels: np.ndarray
    at_ends: Callable[[np.ndarray], np.ndarray]  # since entry, from positions to (end, draw, row)
    at_risk: Callable[[], AtRisk]
    time_unit: str
    repeats: int = 1


@with_keywords(Reading)
def residuals(
    idata: Fit, kind: str, *, model: Any = None, covariate: Any = None, **reading: Unpack[Reading]
) -> xr.DataArray:
    """Each subject's residual under each posterior draw.

    Under a model that is right, the residuals of any *one* draw follow the law named below. Their
    means over draws do not, since those shrink; :func:`plot_residuals` takes care of that.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    kind : str
        - "cox_snell": the cumulative hazard H from entry to the last time seen. These are censored
          standard exponentials. Not for left or interval censoring.
        - "martingale": the event flag less H, with mean 0. Positive for an early event.
        - "deviance": the same made more symmetric, with the same sign.
        - "normal": the normal quantile of the survival probability at the event, which is drawn
          at random where censored. Standard normal under any censoring; positive for an early
          event.
        - "latent": that probability itself, which is uniform. Only this kind is conditional on a
          draw of a :class:`GammaFrailty` or :class:`LogNormalFrailty`.
        - "schoenfeld": for each event, its ``covariate`` less the mean among those at risk,
          weighted by their hazards. A trend in time shows that the covariate's effect changes in
          a way that the model lacks. Not for left or interval censoring.
    covariate : str or array-like, optional
        For "schoenfeld": the name of a ``pm.Data``, or a number or one of two labels by subject.
    model : pymc.Model or bambi.Model, optional
        By default that of the enclosing ``with`` block. It may hold a
        :class:`CoxPartialLikelihood`, whose baseline is estimated as in R's ``coxph``.
    **reading
        See :func:`predict`. Where causes compete, ``var_names`` picks one cause's residuals.

    Returns
    -------
    xarray.DataArray
        By ``chain``, ``draw`` and ``subject``, with the coordinate ``event``. Schoenfeld's are by
        ``event``, with its ``time``, ``subject`` and the ``variance`` among those at risk, and
        ``attrs["p_value"]`` tests the trend as R's ``cox.zph`` does.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> normal = lm.residuals(idata, "normal", model=model)
    >>> round(float(normal.std("subject").mean()))
    1
    """
    check_choice("kind", kind, tuple(LONG_NAMES))
    if (kind == "schoenfeld") == (covariate is None):
        raise ValueError('covariate= goes with "schoenfeld", which needs it.')
    model, options = require_model(model, "residuals"), read_options(**reading)
    seed = reading["random_seed"] = seed_from(options.random_seed)
    with naming(model.name):
        terms, names = Terms(ModelGraph(model)), options.var_names
        cox = [x.name for x in terms.potentials if isinstance(x, PartialLikelihood)]
        if cox := [x for x in cox if not options.response and (x in names or not names)]:
            if len(cox) > 1 or options.marginalize:
                raise ValueError("name one partial likelihood in var_names=, with no marginalize=.")
            hazards = _of_partial_likelihood(idata, model, cox[0])
        else:
            lifetimes = read_lifetimes(idata, model, "residuals", "ignore", **reading)
            hazards = _of_lifetimes(lifetimes, kind == "latent" and not lifetimes.is_marginal, seed)
        if kind == "schoenfeld":
            return _schoenfeld(idata, model, hazards, covariate)
        values = _values(hazards, kind, seed)
    if (is_infinite := ~np.isfinite(values).all(axis=0)).any():
        warn(
            f"the residual is not finite in {some_rows(is_infinite)}, as for an event at the very "
            "start. If that time was rounded, give it as an interval with left= and right=.",
            model.name,
        )
    result = by_chain_and_draw(idata, values, {"subject": hazards.labels}, kind)
    result.coords["event"] = "subject", ~hazards.outcome.right_censored
    if (
        index := row_index(idata, model, result.sizes["subject"])
    ) is not None and index.nlevels == 1:
        result.coords["row"] = "subject", index.to_numpy()
    return result.assign_attrs(long_name=LONG_NAMES[kind])


def _schoenfeld(idata: Fit, model: pm.Model, hazards: _Hazards, given: Any) -> xr.DataArray:
    name, seen = given if isinstance(given, str) else getattr(given, "name", None), hazards.outcome
    given = column_named(model, given) if isinstance(given, str) else evaluate(given)
    x = read_covariate(in_fitted_order(given, "covariate", idata, model), len(seen))
    (events, means), spread, x = hazards.at_risk(), x.std(), (x - x.mean()) / x.std()
    first, second = over_draws(
        lambda some: means(some, np.array([x, x**2])).transpose(1, 0, 2),
        np.arange(hazards.posterior.n_draws),
        len(seen) * hazards.repeats,
    ).transpose(1, 0, 2)[..., order := np.lexsort([events, seen.left[events]])]
    events, variances = events[order], spread**2 * (second - first**2).mean(axis=0).clip(0)
    values, times = spread * (x[events] - first), seen.left[events]
    result = by_chain_and_draw(idata, values, {"event": np.arange(len(events))}, "schoenfeld")
    coords = {"time": times, "subject": hazards.labels[events], "variance": variances}
    return result.assign_coords({key: ("event", own) for key, own in coords.items()}).assign_attrs(
        long_name=LONG_NAMES["schoenfeld"],
        covariate=str(name or "the covariate"),
        p_value=trend(seen, times, values.mean(axis=0), variances),
        time_unit=hazards.time_unit,
    )


def _of_lifetimes(lifetimes: Lifetimes, draws_frailties: bool, seed: int) -> _Hazards:
    posterior, seen = lifetimes.analysis.posterior, lifetimes.outcome
    check_memory(posterior.n_draws * len(seen), "Check a sample of the rows")
    frailties = None
    if draws_frailties and (
        shared := [x.law for x in lifetimes.endpoints if isinstance(x.law, Clustered)]
    ):
        if len(lifetimes.endpoints) > 1 or not isinstance(shared[0].frailty, IntegratedFrailty):
            raise ValueError(
                "latent residuals draw the frailties of one GammaFrailty or LogNormalFrailty. "
                'Use "normal" here.'
            )
        frailties = draw_frailties(posterior, shared[0], seen, (seed, 2))[:, shared[0].codes]
    cohort = fitted_cohort(lifetimes) if frailties is None else Cohort(lifetimes, laws=shared[:1])
    ends = np.array([seen.left, seen.last_seen][: 1 + seen.bracketed.any()])[:, None]

    def at_ends(some: np.ndarray) -> np.ndarray:
        shape, law = (len(some), len(seen), cohort.repeats), cohort(some)
        if frailties is not None and isinstance(law, Clustered):
            law = law.at_frailty(frailties[some].repeat(cohort.repeats, axis=0))
        rows = Population(law, *shape, seen.entry, False, lifetimes.typical_time)
        return rows("cumulative_hazard", ends)

    return _Hazards(
        posterior,
        seen,
        cohort.labels,
        at_ends,
        partial(under_any_law, lifetimes),
        lifetimes.time_unit,
        cohort.repeats,
    )


def _of_partial_likelihood(idata: Fit, model: pm.Model, name: str) -> _Hazards:
    posterior = read_posterior(idata, model)
    term: Any = Terms(posterior.graph)[name]
    seen, sets = term.variable.owner.op.outcome, term.variable.owner.op.sets
    check_memory(posterior.n_draws * len(seen), "Check a sample of the rows")
    by_draw = LawsByDraw(posterior.graph, [], [term.log_ratios])
    for doubt in sampling_doubts(idata, list(by_draw.names)):
        warn(doubt, model.name)

    def log_ratios(some: np.ndarray) -> np.ndarray:
        return by_draw({name: posterior.values(name)[some] for name in by_draw.names})[1][0]

    def at_ends(some: np.ndarray) -> np.ndarray:
        return sets.expected_events(log_ratios(some).T).T[None]

    at_risk = partial(in_proportion, sets, log_ratios)
    return _Hazards(posterior, seen, np.arange(len(seen)), at_ends, at_risk, unit_of(name))


def _values(hazards: _Hazards, kind: str, seed: int) -> np.ndarray:
    seen = hazards.outcome
    if kind == "cox_snell" and (is_vague := seen.in_known_order().bracketed).any():
        raise ValueError(
            f"the time is known only to an interval in {some_rows(is_vague)}, which have no "
            'Cox-Snell residual. Use "normal", which is right under any censoring.'
        )

    def of_draws(some: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            ends = hazards.at_ends(some)
            low, width = ends[0], np.where(seen.right_censored, np.inf, ends[-1] - ends[0])
            if kind in ("normal", "latent"):
                levels = [np.random.default_rng((seed, 3, i)).random(len(seen)) for i in some]
                log_survival = np.log1p(np.expm1(-width) * levels) - low
                return ndtri_exp(log_survival) if kind == "normal" else np.exp(log_survival)
            if kind == "cox_snell":
                return np.where(seen.bracketed, low + width / 2, low)
            share = np.where(width > 0, np.nan_to_num(width / np.expm1(width)), 1.0)
            martingale = share - low  # 1 less the mean of H, given what was seen
            if kind == "martingale":
                return martingale
            return np.sign(martingale) * np.sqrt(2 * _shortfall(low, width).clip(0))

    positions = np.arange(hazards.posterior.n_draws)
    return over_draws(of_draws, positions, len(seen) * hazards.repeats)


def _shortfall(low: np.ndarray, width: np.ndarray) -> np.ndarray:
    """How much the log-likelihood could gain if this subject's hazard had a factor of its own."""
    factor = np.log1p(width / low) / width
    best = np.where(low > 0, np.log(-np.expm1(-factor * width)) - factor * low, 0.0)
    in_interval = best + low - np.log(-np.expm1(-width))
    return np.where(width == np.inf, low, np.where(width > 0, in_interval, low - 1 - np.log(low)))
