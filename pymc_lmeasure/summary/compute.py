"""Compute a fit's predictive summary, or find a stored one that will do."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

import numpy as np
import pymc as pm

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._keywords import Scoring, with_keywords
from pymc_lmeasure._messages import naming
from pymc_lmeasure.reading.posterior import fingerprint, require_model
from pymc_lmeasure.summary.analysis import CURE_NEEDS_HORIZON, read_analysis
from pymc_lmeasure.summary.from_draws import summarize_draws
from pymc_lmeasure.summary.of_fit import summarize_fit
from pymc_lmeasure.summary.options import ScoringOptions, inherited, read_options
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.summary.reporter import Reporter
from pymc_lmeasure.summary.route import Scorer
from pymc_lmeasure.summary.shifts import Dependence
from pymc_lmeasure.summary.steadying import SteinControl
from pymc_lmeasure.summary.stored import Summary, load, store
from pymc_lmeasure.summary.subjects import left_out_with_dependents
from pymc_lmeasure.summary.whole_outcome import (
    SCALES_CHOSEN,
    is_piecemeal,
    with_doubts_of_the_whole,
)
from pymc_lmeasure.terms.joint import refuse_without_model


@with_keywords(Scoring)
def compute_predictive(
    idata: Fit,
    *,
    model: pm.Model | None = None,
    progressbar: bool | None = None,
    **scoring: Unpack[Scoring],
) -> Fit:
    """Add to a fit all that ``l_measure``, ``cpo`` and ``compare`` need, so it needs no model.

    The new group, ``lmeasure``, grows with the number of rows only and survives netCDF. It
    serves any ``nu``. For event times it holds L both with and without a horizon, so that cure
    and ordinary models can be compared later. Later calls inherit the settings given here.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit, which is changed in place.
    model : pymc.Model, optional
        Its model, or a Bambi model. By default that of the enclosing ``with`` block.
    var_names : str or list of str, optional
        Observed variables to score. By default all but imputed covariates.
    transform : {"auto", "identity", "log", "log1p", "sqrt"} or callable
        Scale of the scores. "auto" is log for censored or time-to-event responses on positive
        values, and identity otherwise. A callable must be increasing and work on arrays.
    horizon : float, "auto" or None
        Score ``min(T, horizon)``. "auto" is None, unless there is a cure fraction or a
        :class:`JointModel`; then it is the last finite follow-up time.
    marginalize : str or list of str, optional
        Random effects to draw afresh from their prior, which scores a new cluster.
    response : Response, optional
        What to score in a model written with a ``Potential`` or the Poisson trick.
    loss : {"quadratic", "deviance"}
        The deviance is for binary responses.
    weight : float or array-like, optional
        From 0 to 1, one number or one per row: the weighted L measure for categorical data.
    link : {"logit", "probit", "cloglog", "softmax"}, optional
        The link for ``weight``, where it cannot be read from the model.
    weight_by_draw : bool
        Let the weight of a binary row vary with the draw, not rest on the posterior mean.
    variance_floor : float
        The least variance that a weight may divide by, such as 0.001.
    prior_potentials : str or list of str, optional
        Potentials that are part of the prior and hold no data.
    random_seed : int or Generator, default 0
        Used only by ``marginalize`` and by responses that must be simulated.
    cores : int, optional
        The most cores to use; by default all. The result does not depend on it.
    progressbar : bool, optional
        Show progress. By default it appears once scoring has taken a few seconds.

    Returns
    -------
    InferenceData or DataTree
        ``idata`` itself.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> idata = lm.compute_predictive(idata, model=model)
    >>> lm.l_measure(idata).transform
    'log'
    """
    options = read_options(**scoring)
    resolved = require_model(model, "compute_predictive")
    reporter = Reporter(resolved.name, progressbar)
    with naming(resolved.name):
        summary = summarize(idata, resolved, options, reporter)
    store(idata, summary)
    reporter.warn(with_doubts_of_the_whole(summary, options).doubts)
    return idata


def summarize(idata: Fit, model: pm.Model, options: ScoringOptions, reporter: Reporter) -> Summary:
    analysis = read_analysis(idata, model, options)
    scaled_endpoints = analysis.scaled_endpoints
    horizons = [scaled.horizons(options.horizon) for scaled in scaled_endpoints]
    scorer, posterior = Scorer.of(analysis, horizons), analysis.posterior
    draws, seed = posterior.draws, seed_from(options.random_seed)
    dependence = Dependence(posterior, analysis.endpoints, scorer.predictive)
    reporter.warn(analysis.chain_doubts, is_urgent=True)  # stuck chains can take minutes to score
    variables = summarize_fit(
        scorer,
        scaled_endpoints,
        horizons,
        draws,
        posterior.shape,
        seed,
        reporter,
        dependence,
        SteinControl.of(analysis),
    )
    if all(x.dtype.kind == "f" for x in draws.values()):  # a discrete parameter's mean is no value
        means = {name: values.mean(axis=0, keepdims=True) for name, values in draws.items()}
        terms = scorer.predictive(means, np.arange(1), 0, True)[1]
        variables = [
            replace(v, deviance_at_mean=-2 * float(x.sum())) for v, x in zip(variables, terms)
        ]
    notes = [f"{x.name!r}: {x.note}" for x in analysis.endpoints if x.note]
    for i, endpoint in enumerate(analysis.endpoints):
        if endpoint.dependents:
            psis, harmonic, k = left_out_with_dependents(posterior, endpoint)
            variables[i] = replace(
                variables[i], log_cpo=psis, log_cpo_harmonic=harmonic, pareto_k=k
            )
        if endpoint.law is None:
            notes.append(f"{endpoint.name!r} was scored by simulation, whose error is in mcse.")
    if options.marginalize:
        notes.append("L is for a new cluster; CPO leaves out one row and keeps its cluster.")
    if options.var_names and len({scored.transform for scored in variables}) > 1:
        notes.append(SCALES_CHOSEN)
    chosen = options.horizon if isinstance(options.horizon, float) else None
    if analysis.horizon == "auto" and not any(x.cure for x in variables):  # a cure that is net
        chosen = float(analysis.scaled_endpoints[0].last_follow_up)
    names = [rv.name for rv in model.free_RVs if fingerprint(idata, [rv.name])]
    return Summary(
        tuple(variables),
        options.measure,
        chosen,
        analysis.doubts,
        notes,
        names,
        fingerprint(idata, names),
    )


def summary_for(
    idata: Fit, model: pm.Model | None, options: ScoringOptions, reporter: Reporter
) -> Summary:
    """The stored summary if it meets the options, else a new one. The fit is not changed."""
    return with_doubts_of_the_whole(_stored_or_new(idata, model, options, reporter), options)


def _stored_or_new(
    idata: Fit, model: pm.Model | None, options: ScoringOptions, reporter: Reporter
) -> Summary:
    stored = load(idata)
    if stored is None and model is None:
        refuse_without_model(idata)
        return summarize_draws(idata, options)
    if stored is not None:
        problem = _unmet(stored, options)
        stale = is_stale(idata, stored)
        if model is None and problem:
            raise ValueError(
                f"the stored summary {problem}. Pass the model (model=, or models= in compare), "
                "or run lm.compute_predictive again with these settings."
            )
        if not problem:
            found = narrowed(stored, options.var_names, stale)
            if model is None or not (stale or options.response or is_piecemeal(found)):
                return found
        if stored.variables[0].name == "response" and options.response is None:
            raise ValueError("the stored summary used a Response; pass response= again.")
        return _summarize_again(idata, model, options, stored, reporter)
    return summarize(idata, model, options, reporter)


def _summarize_again(
    idata: Fit, model: pm.Model, options: ScoringOptions, stored: Summary, reporter: Reporter
) -> Summary:
    summary = summarize(idata, model, completed(options, stored), reporter)
    if options.var_names or SCALES_CHOSEN in stored.notes:
        return summary
    # The names were the stored summary's, and not the user's choice.
    return replace(summary, notes=[x for x in summary.notes if x != SCALES_CHOSEN])


def renewed(
    idata: Fit, model: pm.Model, options: ScoringOptions, summary: Summary, reporter: Reporter
) -> Summary:
    """A summary of format 1 made anew, if the draws and settings that it needs are at hand."""
    if summary.variables[0].shifts is not None:
        return summary
    try:
        again = _summarize_again(idata, model, options, summary, reporter)
    except ValueError:  # the old one still serves, with a warning
        return summary
    return with_doubts_of_the_whole(again, options)


def completed(options: ScoringOptions, stored: Summary) -> ScoringOptions:
    """The settings, with those of a stored summary that meets them in place of the defaults."""
    if options.response is not None or _unmet(stored, replace(options, horizon="auto")):
        return options
    keeps_horizon = options.horizon != "auto" or stored.horizon is None
    options = options if keeps_horizon else replace(options, horizon=stored.horizon)
    return inherited(options, narrowed(stored, options.var_names, False))


def is_stale(idata: Fit, summary: Summary) -> bool:
    return fingerprint(idata, summary.parameters) not in (None, summary.fingerprint)


def narrowed(summary: Summary, names: tuple[str, ...], stale: bool) -> Summary:
    by_name = {scored.name: scored for scored in summary.variables}
    variables = tuple(by_name[name] for name in dict.fromkeys(names)) or summary.variables
    changed = (
        "the draws were thinned or changed after lm.compute_predictive, and the result is that "
        "of the earlier draws. Run it again, or pass the model."
    )
    return replace(summary, variables=variables, doubts=summary.doubts + [changed] * stale)


def _unmet(summary: Summary, options: ScoringOptions) -> str | None:
    """Why a stored summary cannot serve. A keyword left at its default accepts what is stored."""
    names = [scored.name for scored in summary.variables]
    if not set(options.var_names) <= set(names):
        return f"covers only {names}"
    for key, default in ScoringOptions().measure.items():
        if options.measure[key] not in (default, summary.measure[key]):
            return f"was made with another {key}"
    variables = narrowed(summary, options.var_names, False).variables
    for scored in variables:
        if (wanted := options.transform) is not None:
            scaled = wanted.of_outcome(scored.outcome).left if wanted.name == "custom" else None
            same = scaled is None or np.allclose(scaled, scored.scaled_left, rtol=1e-9, atol=0)
            if wanted.name != scored.transform or not same:
                return f"is on the {scored.transform} scale, not the one asked for"
        if options.horizon is None and scored.cure:
            raise ValueError(CURE_NEEDS_HORIZON)
        limited = scored.timed or not any(other.timed for other in variables)
        horizon = np.inf if options.horizon is None else options.horizon
        if limited and not isinstance(horizon, str) and scored.index_of(horizon) is None:
            return f"has no L for horizon={options.horizon}"
    return None
