"""Summaries of several fits that agree in data, scale and horizon."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pymc as pm

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import naming
from pymc_lmeasure.criteria.agreement import Pairing, aligned, check_agreement, paired
from pymc_lmeasure.criteria.exact import with_exact_cpo
from pymc_lmeasure.criteria.l_measure import effective_horizon, has_cure, horizons_of
from pymc_lmeasure.reading.bambi_fits import pymc_model_of
from pymc_lmeasure.summary.compute import renewed, summary_for
from pymc_lmeasure.summary.options import ScoringOptions
from pymc_lmeasure.summary.reporter import Reporter
from pymc_lmeasure.summary.stored import Summary


@dataclass(frozen=True)
class Comparable:
    """Summaries that agree in data and scale, with the horizon that each is read at."""

    summaries: dict[Any, Summary]
    horizons: dict[Any, float | str | None]
    pairings: dict[Any, Pairing]
    reporters: dict[Any, Reporter]  # they know which doubts were told before the scoring
    is_refitted: bool = False


def make_comparable(
    fits: Mapping[Any, Fit],
    models: Any,
    options: Mapping[Any, ScoringOptions],
    progressbar: bool | None,
    refit: bool = False,
) -> Comparable:
    reporters = {name: Reporter(name, progressbar) for name in fits}

    def model_of(name: Any) -> pm.Model | None:
        model = (models or {}).get(name)
        return None if model is None else pymc_model_of(model)

    def summary_of(name: Any, wanted: ScoringOptions) -> Summary:
        with naming(name):
            fit, model, reporter = fits[name], model_of(name), reporters[name]
            summary = summary_for(fit, model, wanted, reporter)
            return summary if model is None else renewed(fit, model, wanted, summary, reporter)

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
    for name, summary in summaries.items() if refit else ():
        with naming(name):
            own = fits[name], model_of(name), options[name]
            summaries[name] = with_exact_cpo(*own, summary, progressbar)
    return Comparable(summaries, horizons, pairings, reporters, refit)
