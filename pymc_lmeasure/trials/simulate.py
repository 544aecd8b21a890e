"""The power and type I error of a design, by refitting the analysis model to simulated trials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from pymc_lmeasure._keywords import Simulating, with_keywords
from pymc_lmeasure._messages import as_names, check_choice, check_count, naming
from pymc_lmeasure.borrowing.parameters import one_number
from pymc_lmeasure.data.visits import Subjects
from pymc_lmeasure.simulation.patients import InterimData
from pymc_lmeasure.simulation.runner import Runner
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.trials.generator import Protocol
from pymc_lmeasure.trials.report import announce, as_result
from pymc_lmeasure.trials.result import Trials
from pymc_lmeasure.trials.roles import analysis_terms, generating_terms
from pymc_lmeasure.trials.rules import Rules, Success
from pymc_lmeasure.trials.scenarios import read_scenarios
from pymc_lmeasure.trials.schedule import Schedule
from pymc_lmeasure.trials.study import TrialStudy

_MOST_ANALYSES = 20_000_000  # their results take 2 GB


@with_keywords(Simulating)
def simulate_trials(
    model: Any,
    *,
    truth: Any,
    success: Success | Sequence[Success],
    futility: Success | Sequence[Success] | None = None,
    schedule: Schedule | None = None,
    replicates: int = 10_000,
    generate: Any = None,
    resample: Any = False,
    **keywords: Unpack[Simulating],
) -> Trials:
    """How often a trial succeeds, and how well it estimates, under each of some truths.

    Trials are drawn at the true values, from the model's own likelihood or from ``generate``. The
    model, with its priors and its history, is refitted to each. Trials near a threshold get more
    draws.

    Parameters
    ----------
    model : pymc.Model
        The analysis model, with a row for each patient, or binomial rows for each arm. Its
        observed values only give the shape.
    truth : pandas.DataFrame, dict, xarray.Dataset or fit
        A data frame has one scenario in each row; labels go in its index. A dict is one scenario.
        A Dataset, a fit, or a value with one more axis than its variable holds draws to average
        over: a sampling prior. A dict of these holds several scenarios. Columns can name:

        - the free variables that the outcome depends on, their elements (``"beta[age]"``), or
          Deterministics in their place;
        - a ``pm.Data``, or ``"a0"`` for every power prior's fixed weight, to vary the analysis;
        - ``"rate@earlier"``, the true ``rate`` in the power prior or observed variable
          ``earlier``. That study is then drawn anew in each trial, and censored as it was.
          Otherwise a power prior's data stay as observed.
    success : Success or list of Success
        The trial succeeds at the first analysis where all of them hold.
    futility : Success or list of Success, optional
        The trial stops at an interim look where all of them hold. The rates take this as binding.
    schedule : Schedule, optional
        Accrual, dropout and the analyses. With none, every event is seen.
    replicates : int, default 10000
        Trials in each scenario.
    generate : pymc.Model, optional
        A model of the same rows, from which the outcomes come. ``truth`` then names its variables,
        and settings of the analysis. A rule's variable is true at the value of the one of its name
        there, or else at any that ``truth`` gives it. An observed variable with the name of one of
        the analysis's power priors draws that study anew.
    resample : bool, str or array-like, default False
        Draw each trial's patients from the rows, with replacement, and randomize them to arms of
        the same sizes. Propensity weights are found again. The arm is the covariate that the first
        rule's variable acts through; or give the name of its ``pm.Data``, or each row's arm.
    var_names : str or list of str, optional
        The observed variables that are the trial; by default all. The others stay as observed.
        Each row of each is a patient of its own.
    marginalize : str or list of str, optional
        Random effects to draw anew in each trial, from their prior given the true values.
    prior_potentials : list of str, optional
        Potentials that are part of the prior.
    method, executor, cores, checkpoint, random_seed, progressbar
        See :func:`calibrate`.

    Returns
    -------
    Trials

    Examples
    --------
    >>> import pandas as pd
    >>> with pm.Model() as model:
    ...     control, treated = pm.Beta("control", 1, 1), pm.Beta("treated", 1, 1)
    ...     _ = pm.Deterministic("gain", treated - control)
    ...     _ = pm.Binomial("responders", [20, 40], [control, treated], observed=[0, 0])
    ...     _ = lm.PowerPrior("earlier", pm.Binomial.dist(100, control), a0=0.5, observed=25)
    >>> truth = pd.DataFrame({"control": [0.25, 0.4, 0.25], "treated": [0.25, 0.4, 0.55]})
    >>> trials = lm.simulate_trials(
    ...     model, truth=truth, success=lm.Success("gain", above=0), progressbar=False
    ... )
    >>> trials.scenarios["meaning"].tolist(), trials.summary()["success"].round(1).tolist()
    (['type I error', 'type I error', 'power'], [0.0, 0.2, 0.9])
    """
    terms = analysis_terms(model, as_names(keywords["prior_potentials"]))
    with naming(None if generate is None else "generate", "Argument"):
        source = None if generate is None else generating_terms(generate)
    arms = bool(resample) if resample is None or isinstance(resample, np.bool_) else resample
    plan = success, futility, schedule
    return run_trials(terms, truth, plan, replicates, keywords, {}, source, arms)[0]


def run_trials(
    terms: Terms,
    truth: Any,
    plan: tuple[Any, Any, Schedule | None],
    replicates: int,
    keywords: Simulating,
    interim: Mapping[str, InterimData],
    source: Terms | None = None,
    resample: Any = False,
    subjects: Subjects | None = None,
) -> tuple[Trials, TrialStudy]:
    (success, futility, schedule), method = plan, keywords["method"]
    runner = Runner.taken_from(keywords)
    var_names, marginalize = as_names(keywords["var_names"]), as_names(keywords["marginalize"])
    if not isinstance(schedule := Schedule() if schedule is None else schedule, Schedule):
        raise TypeError(f"schedule must be an lm.Schedule, not {type(schedule).__name__}.")
    check_choice("method", method, ("auto", "nuts"))
    rules = Rules(success, futility, len(schedule.looks) + 1)
    judged = [one_number(terms.model, rule.var_name) for rule in rules.every]
    scenarios, index = read_scenarios(truth, terms, source)
    most = _MOST_ANALYSES // (len(scenarios) * len(rules.thresholds))
    replicates = check_count("replicates", replicates, least=2, most=most)
    labels = [rule.var_name for rule in rules.every]
    origin = source, resample, subjects
    protocol = Protocol(schedule, judged, var_names, marginalize, interim, labels, *origin)
    study = TrialStudy(terms, scenarios, protocol, rules, method, replicates, runner.seed)
    trials = as_result(study, runner(study), index)
    announce(study, trials)
    return trials, study
