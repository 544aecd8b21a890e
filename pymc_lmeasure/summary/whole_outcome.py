"""What must be alike across the variables of a summary before they are added up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pymc_lmeasure.summary.options import ScoringOptions
from pymc_lmeasure.summary.stored import EndpointSummary, Summary

SCALES_CHOSEN = "Variables on different scales are added up, as var_names asked."


def last_follow_up(summary: Summary, scored: EndpointSummary) -> float:
    """The whole outcome's. A summary that lacks it gives the one that it was made with."""
    last = common_follow_up(summary.variables)
    own = scored.horizons[scored.horizons < float("inf")]
    return (
        float(own[0])
        if summary.horizon is None and scored.index_of(last) is None and len(own)
        else last
    )


def is_piecemeal(summary: Summary) -> bool:
    """Whether its model might decide scale or horizon otherwise, for these variables together."""
    own = (last_follow_up(summary, x) for x in summary.variables if x.timed)
    return _mixes_scales(summary) or any(x != common_follow_up(summary.variables) for x in own)


def with_doubts_of_the_whole(summary: Summary, options: ScoringOptions) -> Summary:
    doubts, timed = [], [x for x in summary.variables if x.timed]
    if _mixes_scales(summary) and not options.var_names:
        scales = ", ".join(f"{x.name!r} ({x.transform})" for x in summary.variables)
        doubts.append(
            f"L adds up variables on different scales: {scales}. The largest will swamp the "
            "others. If they are one outcome, give them one transform=. If not, score each alone "
            "with var_names=, or name them all there to have this sum."
        )
    limited = options.horizon == "auto" and any(x.cure for x in timed)
    if limited and len({last_follow_up(summary, x) for x in timed}) > 1:
        doubts.append(
            "the stored summary gives each variable its own last follow-up as its horizon. Pass "
            "the model, or run lm.compute_predictive again, to have one for all."
        )
    return replace(summary, doubts=summary.doubts + doubts)


def common_follow_up(variables: Sequence[Any]) -> float:
    """The last of the variables that are times, or of all if none is."""
    timed = [x for x in variables if x.timed]
    return max(x.outcome.last_follow_up for x in timed or variables)


def _mixes_scales(summary: Summary) -> bool:
    return len({x.transform for x in summary.variables}) > 1 and SCALES_CHOSEN not in summary.notes
