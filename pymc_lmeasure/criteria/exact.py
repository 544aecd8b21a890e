"""Find the units whose importance-sampled CPO cannot be trusted, and replace it by refitting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import quoted
from pymc_lmeasure.refit.left_out import LeftOutRefits
from pymc_lmeasure.summary.analysis import Analysis, read_analysis
from pymc_lmeasure.summary.leave_one_out import LeftOut
from pymc_lmeasure.summary.options import ScoringOptions
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.summary.stored import Summary

NEEDS_MODEL_TO_REFIT = "refit=True needs the model. Pass it as model=, or in models= to compare."
_MOST_ERROR = 0.3  # in a log CPO; a refit that is noisier than this has not mended it


def pareto_limit(n_draws: int) -> float:
    return min(0.7, 1 - 1 / np.log10(max(n_draws, 11)))


def pareto_doubts(pareto_k: np.ndarray, n_draws: int, unit: str, is_refitted: bool) -> list[str]:
    count = int((pareto_k > (limit := pareto_limit(n_draws))).sum())
    if not count:
        return []
    advice = (
        "Refitting without them failed or mixed poorly: the other rows leave some parameter loose. "
        "Give it a less vague prior."
        if is_refitted
        else "With the model at hand, refit=True leaves them out exactly."
    )
    return [
        f"Pareto k is above {limit:.2f} for {count} of {pareto_k.size} {unit}s, so LPML is "
        f"unreliable and probably too high (L is not affected). {advice} They are in "
        "lm.cpo(...).pareto_k."
    ]


def mended(
    left_out: Sequence[LeftOut],
    analysis: Analysis,
    unit_of_term: np.ndarray | None = None,
    shown: bool | None = None,
) -> list[LeftOut]:
    """A refitted unit gets a Pareto k of 0, as in ArviZ. By default each term is a unit."""
    if unit_of_term is None and any(x.dependents for x in analysis.endpoints):
        return _mended_subjects(left_out, analysis, shown)
    psis, harmonic, pareto_k = map(np.concatenate, zip(*left_out))
    units = np.flatnonzero(pareto_k > pareto_limit(analysis.posterior.n_draws))
    if len(units):
        unit_of_term = np.arange(len(psis)) if unit_of_term is None else unit_of_term
        refits = LeftOutRefits(analysis, unit_of_term, seed_from(analysis.options.random_seed))
        values, errors = refits(units, shown)
        good = units[errors < _MOST_ERROR]
        psis[good] = harmonic[good] = values[errors < _MOST_ERROR]
        pareto_k[good] = 0.0
    ends = np.cumsum([len(x.psis) for x in left_out])[:-1]
    return [LeftOut(*x) for x in zip(*(np.split(x, ends) for x in (psis, harmonic, pareto_k)))]


def _mended_subjects(
    left_out: Sequence[LeftOut], analysis: Analysis, shown: bool | None
) -> list[LeftOut]:
    """A variable with dependents needs two refits: without the subject, and without those."""
    parts, limit = analysis.endpoints, pareto_limit(analysis.posterior.n_draws)
    found = [LeftOut(*np.array(x)) for x in left_out]
    if not len(
        units := np.unique(np.concatenate([np.flatnonzero(x.pareto_k > limit) for x in found]))
    ):
        return found
    if others := [x.name for x in parts if x.part is None]:
        raise ValueError(f"refit=True takes these subjects apart from {quoted(others)}.")
    first, seed = next(x for x in parts if x.dependents), seed_from(analysis.options.random_seed)
    both = [first, *first.dependents]
    subjects = [np.arange(x.unit_of_row(x.n_rows).max() + 1) for x in both]
    (whole, one), (event, other) = (
        LeftOutRefits(replace(analysis, endpoints=both[i:]), np.concatenate(subjects[i:]), seed)(
            units, shown
        )
        for i in (0, 1)
    )
    for part, own in zip(parts, found):
        good = (np.hypot(one, other) < _MOST_ERROR) & (units < len(own.psis))
        values = whole - event if part.dependents else event
        own.psis[units[good]] = own.harmonic[units[good]] = values[good]
        own.pareto_k[units[good]] = 0.0
    return found


def with_exact_cpo(
    idata: Fit, model: pm.Model | None, options: ScoringOptions, summary: Summary, shown: Any
) -> Summary:
    variables = summary.variables
    if all(not (x.pareto_k > pareto_limit(x.influence[0, 0].size)).any() for x in variables):
        return summary
    if model is None:
        raise ValueError(NEEDS_MODEL_TO_REFIT)
    names = () if options.response else tuple(x.name for x in variables)
    if names == ("response",) and "response" not in model.named_vars:
        raise ValueError("the stored summary used a Response; pass response= again.")
    analysis = read_analysis(idata, model, replace(options, var_names=names))
    found = mended(
        [LeftOut(x.log_cpo, x.log_cpo_harmonic, x.pareto_k) for x in variables],
        analysis,
        None,
        shown,
    )
    variables = tuple(
        replace(x, log_cpo=own.psis, log_cpo_harmonic=own.harmonic, pareto_k=own.pareto_k)
        for x, own in zip(variables, found)
    )
    return replace(summary, variables=variables)
