"""At an interim look, the chance that the finished trial succeeds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure._keywords import Simulating, with_keywords
from pymc_lmeasure._messages import as_names, naming, quoted, some_rows
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.row_labels import in_fitted_order
from pymc_lmeasure.simulation.patients import InterimData, Values, binomial_of, patients_of
from pymc_lmeasure.terms.endpoint import Endpoint, event_among
from pymc_lmeasure.terms.term import behind
from pymc_lmeasure.trials.roles import analysis_terms, check_simulable, trial_rows
from pymc_lmeasure.trials.rules import Success
from pymc_lmeasure.trials.scenarios import read_scenarios
from pymc_lmeasure.trials.schedule import Schedule
from pymc_lmeasure.trials.simulate import run_trials

_RUNS = 20  # of consecutive draws: they give the Monte Carlo error to about a sixth


@with_keywords(Simulating)
def predictive_success(
    idata: Fit,
    *,
    model: Any,
    success: Success | Sequence[Success],
    final: Any = None,
    schedule: Schedule | None = None,
    dropped: Any = None,
    futility: Success | Sequence[Success] | None = None,
    replicates: int = 10_000,
    **keywords: Unpack[Simulating],
) -> pd.Series:
    """The predictive probability that a trial under way will end in success.

    What has been seen stays. The rest is drawn from the fit, and the final analysis is run on
    both. A censored patient is followed on from the time of censoring.

    Parameters
    ----------
    idata : InferenceData, DataTree or dict
        The interim fit. It may have another prior than the analysis has. A dict of true values
        gives the conditional power at them.
    model : pymc.Model
        The model that holds the interim data.
    success : Success or list of Success
        The final rule.
    final : pymc.Model, optional
        The same model for the finished trial: the interim rows first and in their order, then
        those to come; or binomial rows with their final sizes. Its observed values only give the
        shape. By default no more patients enter.
    schedule : Schedule, optional
        ``accrual``, ``duration`` and looks in time count from **now**. Events and patients count
        from the trial's start. With no schedule, everyone is followed until the event.
    dropped : array-like of bool, or dict of them by variable, optional
        For each interim row, whether the patient is lost to follow-up. By default none is.
    futility, replicates, var_names, marginalize, prior_potentials
        See :func:`simulate_trials`.
    method, executor, cores, checkpoint, random_seed, progressbar
        See :func:`calibrate`.

    Returns
    -------
    pandas.Series
        ``success``; its ``mcse``, which covers the fit's draws too; the mean final ``size``,
        ``events`` and further ``duration``; and the number of refits that ``failed``.

    Examples
    --------
    >>> def trial(n, responders):
    ...     with pm.Model() as model:
    ...         pm.Binomial("y", n, pm.Beta("p", 0.6, 0.4), observed=responders)
    ...     return model
    >>> draws = {"p": np.random.default_rng(0).beta(0.6 + 16, 0.4 + 7, 4000)}  # or the fit
    >>> rule = lm.Success("p", above=0.6, probability=0.9)
    >>> chance = lm.predictive_success(
    ...     draws, model=trial(23, 16), final=trial(40, 0), success=rule, progressbar=False
    ... )
    >>> round(float(chance["success"]), 1)
    0.6
    """
    names, priors = as_names(keywords["var_names"]), as_names(keywords["prior_potentials"])
    terms = analysis_terms(model, priors)
    final = terms if final is None else analysis_terms(final, priors)
    informed = behind(terms.model, terms.observed)
    if known := [x.name for x in informed if x.name in as_names(keywords["marginalize"])]:
        raise ValueError(
            f"the interim data inform {quoted(known)}, so drawing it anew would forget them. Leave "
            "it out of marginalize=, and give the clusters to come a variable of their own."
        )
    scenarios = read_scenarios(idata, final)[0]
    if len(scenarios) > 1 or scenarios[0].drifts:
        raise ValueError("give one fit, or one dict of true values.")
    earlier, later = trial_rows(terms, names), trial_rows(final, names)
    if {x.name for x in earlier} != {x.name for x in later}:
        raise ValueError("model and final must have the same observed variables.")
    if dropped is not None and not isinstance(dropped, Mapping):
        if len(earlier) > 1:
            raise ValueError("there are several outcomes, so give dropped= as a dict by variable.")
        dropped = {earlier[0].name: dropped}
    if unknown := set(dropped or {}) - {x.name for x in earlier}:
        raise ValueError(f"dropped names {sorted(unknown)}, which the trial does not observe.")
    interim, finished = {}, {x.name: x for x in later}
    for seen, whole in ((x, finished[x.name]) for x in earlier):
        with naming(seen.name, "variable"):
            _check_fit(idata, seen)
            lost = in_fitted_order((dropped or {}).get(seen.name), "dropped", None, terms.model)
            interim[seen.name] = _interim(seen, whole, lost)
            _check_same_rows(seen, whole, scenarios[0].values)
    plan = success, futility, schedule
    subjects = (event := event_among(earlier)) and event.follow_up.subjects
    trials, study = run_trials(final, idata, plan, replicates, keywords, interim, subjects=subjects)
    row = trials.summary().iloc[0][["success", "mcse", "size", "events", "duration", "failed"]]
    runs = study.draws(0)[:replicates] * _RUNS // scenarios[0].n_draws
    shares = pd.Series(trials.replicates["success"].to_numpy()[0]).groupby(runs).mean()
    row["mcse"] = np.fmax(row["mcse"], shares.sem())
    return row.rename(None)


def _check_fit(idata: Any, seen: Endpoint) -> None:
    if isinstance(idata, Mapping | xr.Dataset | pd.DataFrame) and not hasattr(idata, "posterior"):
        return
    observed = get_group(idata, "observed_data")
    if observed is not None and seen.name in observed:
        values = observed[seen.name].to_numpy().ravel()
        if values.shape != seen.outcome.left.shape or not np.allclose(values, seen.outcome.left):
            raise ValueError(
                "the fit is of other data than model= holds. Pass the interim model as model=, "
                "and the finished trial's as final=."
            )


def _interim(seen: Endpoint, whole: Endpoint, dropped: Any) -> InterimData:
    check_simulable(seen)
    if (is_early := seen.outcome.bracketed).any():
        raise ValueError(
            f"a trial under way cannot carry on the left-censored event in {some_rows(is_early)}. "
            "Here, give it as exact at half its bound."
        )
    outcome, extra = seen.outcome, len(whole.outcome) - len(seen.outcome)
    patients = patients_of(seen)
    if extra < 0 or (patients > patients_of(whole)[: len(outcome)]).any():
        raise ValueError("final= has fewer patients than have been seen. It needs those too.")
    has_left = np.zeros(len(outcome), bool) if dropped is None else np.asarray(dropped)
    if has_left.shape != (len(outcome),) or not np.isin(has_left, (0, 1)).all():
        raise ValueError(f"dropped must be True or False for each of {len(outcome)} interim rows.")
    if (both := (has_left := has_left.astype(bool)) & outcome.exact).any():
        raise ValueError(f"dropped marks {some_rows(both)} whose outcome is known.")
    return InterimData(
        *(np.pad(x, (0, extra)) for x in (outcome.left, outcome.exact, has_left, patients))
    )


def _check_same_rows(seen: Endpoint, whole: Endpoint, values: Values) -> None:
    """At one draw, each interim row must have the same distribution in both models."""
    found, draw = [], {name: x[:1] for name, x in values.items()}
    for endpoint, graph in ((x, x.graph) for x in (seen, whole)):
        if endpoint.law is None:
            return
        binary = binomial_of(endpoint)
        by_draw = LawsByDraw(graph, *(([], [binary[0]]) if binary else ([endpoint.law], [])))
        shapes = {name: (1, *graph.inputs[name].type.shape) for name in by_draw.names}
        if any(name not in draw or draw[name].shape != shape for name, shape in shapes.items()):
            return  # the fit lacks a variable, which is refused or drawn anew later
        laws, probabilities = by_draw({"": np.empty(1)} | draw)
        with np.errstate(all="ignore"):
            times = np.resize(seen.outcome.left, (1, len(endpoint.outcome)))
            if endpoint.part:  # its curves are only as alike as their quadrature
                own = sum(x.reshape(*x.shape[:2], -1).sum(axis=2) for x in laws[0].parameters)
            else:
                own = probabilities[0] if binary else laws[0].logpdf(times)
        found.append(np.broadcast_to(own, times.shape)[0, : len(seen.outcome)])
    if (differs := ~np.isclose(found[0], found[1], rtol=1e-5, equal_nan=True)).any():
        raise ValueError(
            f"final= gives {some_rows(differs)} another distribution than model= does. Put the "
            "interim patients first, in the same order, and scale covariates alike in both."
        )
