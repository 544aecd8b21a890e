"""Bayesian model averaging for Cox and exponential regression."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_lmeasure._messages import check_choice, check_count, quoted
from pymc_lmeasure.averaging.design import Coding, Columns, read_frame, read_terms
from pymc_lmeasure.averaging.problem import Problem, Recipe
from pymc_lmeasure.averaging.result import ModelAverage, assemble
from pymc_lmeasure.averaging.search import LIMITS, Search
from pymc_lmeasure.averaging.terms import read_prior_inclusion


def average_models(
    data: Any,
    *,
    time: str,
    event: str,
    terms: Any,
    entry: str | None = None,
    strata: str | None = None,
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
    progressbar: bool = False,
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
        enumerates up to 10 terms, or if there is no window, and else uses leaps and bounds.
    iterations : int, default 20000
        Steps of MC3.
    dropna : bool
        Drop rows with a missing value, once for all models, and say how many.
    random_seed : int or Generator, default 0
        Fixes MC3.
    progressbar : bool
        Show progress.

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
    grouped, columns = read_terms(terms), Columns(time, event, entry, strata)
    prior = read_prior_inclusion(prior_inclusion, list(grouped))
    searcher = Search(search, window, window_ratio, check_count("iterations", iterations))
    searcher.resolved(int(((prior > 0) & (prior < 1)).sum()))
    covariates = [name for names in grouped.values() for name in names]
    frame = read_frame(data, [*columns.names, *covariates], bool(dropna))
    if both := {time, event} & set(covariates):
        raise ValueError(f"{quoted(both)} is the outcome. Leave it out of terms.")
    coding = Coding.learn(frame, grouped)
    problem = Problem(frame, Recipe(columns, coding, family, ties, sample_size, prior, searcher))
    return assemble(
        problem, searcher(problem.space, np.random.default_rng(random_seed), progressbar)
    )
