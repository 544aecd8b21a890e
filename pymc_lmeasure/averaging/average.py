"""Bayesian model averaging for Cox and exponential regression."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_lmeasure._messages import check_choice, check_count, quoted, warn
from pymc_lmeasure.averaging.design import Coding, Columns, read_terms
from pymc_lmeasure.averaging.problem import Problem, Recipe
from pymc_lmeasure.averaging.result import ModelAverage, assemble
from pymc_lmeasure.averaging.search import LIMITS, Search
from pymc_lmeasure.averaging.terms import read_prior_inclusion
from pymc_lmeasure.data.frames import read_frame


def average_models(
    data: Any,
    *,
    time: str,
    event: str,
    terms: Any,
    entry: str | None = None,
    strata: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    family: str = "cox",
    ties: str = "efron",
    window: str | None = "symmetric",
    window_ratio: float = 20.0,
    prior_inclusion: Any = 0.5,
    sample_size: str = "events",
    search: str = "auto",
    iterations: int = 20_000,
    dropna: bool = False,
    random_seed: Any = 0,
    progressbar: bool | None = None,
) -> ModelAverage:
    """Average survival regressions over subsets of terms, with BIC for their evidence.

    Every model in the result is fitted exactly, whichever search found it.

    Parameters
    ----------
    data : data frame
        From pandas or Polars. It is not changed.
    time, event : str
        Columns with the follow-up time, and with 1 for an event and 0 for censoring.
    terms : list of str, or dict
        Columns to choose among. Strings and categoricals are factors, and enter whole. A dict
        from names to lists of columns makes each list one term, as for a spline.
    entry, strata : str, optional
        Columns with the time of delayed entry, and with labels that each get a baseline.
    weights : str, optional
        Column of case weights. A row counts as that many subjects, in BIC and the errors too.
    offset : str, optional
        Column that is added to the log hazard as it is.
    family : {"cox", "exponential"}
        Either way the coefficients are log hazard ratios.
    ties : {"efron", "breslow"}
        How a Cox model treats tied events.
    window : {"symmetric", "parsimonious", None}
        Occam's window. "symmetric" keeps the models within ``window_ratio`` of the best;
        "parsimonious" also drops those with a more probable submodel. None keeps all.
    window_ratio : float, default 20
        The largest ratio of posterior probabilities in the window.
    prior_inclusion : float or dict, default 0.5
        Prior probability of each term. 1 forces it in; terms that a dict omits get 0.5.
    sample_size : {"events", "rows"}
        What BIC counts.
    search : {"auto", "enumerate", "leaps", "mc3"}
        Enumeration takes up to 20 free terms, leaps and bounds 40, and MC3 any number. "auto"
        enumerates if that is about as quick or there is no window, and else uses leaps and bounds.
    iterations : int, default 20000
        Steps of MC3, at most ten million.
    dropna : bool
        Drop rows with a missing value, once for all models, and say how many.
    random_seed : int or Generator, default 0
        Fixes MC3.
    progressbar : bool, optional
        Show progress. By default, once a search has taken a few seconds.

    Returns
    -------
    ModelAverage

    References
    ----------
    Raftery, Madigan and Volinsky (1995). Accounting for model uncertainty in survival analysis
    improves predictive performance. Bayesian Statistics 5.

    Examples
    --------
    >>> lung, terms = lm.datasets.load("veteran"), ["celltype", "trt", "karno", "age", "prior"]
    >>> result = lm.average_models(lung, time="time", event="status", terms=terms)
    >>> result.models.index[0]
    'celltype + karno'
    """
    check_choice("family", family, ("cox", "exponential"))
    check_choice("ties", ties, ("efron", "breslow"))
    check_choice("window", window, ("symmetric", "parsimonious", None))
    check_choice("sample_size", sample_size, ("events", "rows"))
    check_choice("search", search, ("auto", *LIMITS))
    if not 1 <= window_ratio < np.inf:
        raise ValueError(f"window_ratio must be finite and at least 1, not {window_ratio}.")
    grouped, columns = read_terms(terms), Columns(time, event, entry, strata, weights, offset)
    prior = read_prior_inclusion(prior_inclusion, list(grouped))
    searcher = Search(
        search, window, window_ratio, check_count("iterations", iterations, most=10_000_000)
    )
    searcher.resolved(int(((prior > 0) & (prior < 1)).sum()))
    covariates = [name for names in grouped.values() for name in names]
    frame = read_frame(data, [*columns.names, *covariates], bool(dropna))
    if both := {time, event} & set(covariates):
        raise ValueError(f"{quoted(both)} is the outcome. Leave it out of terms.")
    if (columns.weights_of(frame) % 1).any():
        warn(
            f"{weights!r} holds fractions, and is taken as numbers of subjects. If these are "
            "sampling or propensity weights, the estimates are right, but the probabilities and "
            "standard errors are not: scale the weights to the effective sample size."
        )
    coding = Coding.learn(frame, grouped)
    problem = Problem(frame, Recipe(columns, coding, family, ties, sample_size, prior, searcher))
    return assemble(
        problem, searcher(problem.space, np.random.default_rng(random_seed), progressbar)
    )
