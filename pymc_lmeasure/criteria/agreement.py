"""Check that models were scored on the same data and the same scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_lmeasure.criteria.l_measure import horizons_of
from pymc_lmeasure.summary.stored import EndpointSummary, Summary

OTHER_CAUSES = (
    "do not tell the same causes of the event apart, so their likelihoods are of different data. "
    "Give both the same causes, or judge the time to the first event by lm.prediction_error."
)


def same_causes(first: Sequence[Any], other: Sequence[Any]) -> bool:
    """Of two models' variables."""
    own, theirs = (
        [x.cause_of_row for x in y if x.cause_of_row is not None] for y in (first, other)
    )
    return np.array_equal(own, theirs)


def aligned(summary: Summary, reference: Summary) -> Summary:
    """The summary with its variables in the reference's order, if they have the same names."""
    by_name = {scored.name: scored for scored in summary.variables}
    if set(by_name) != {scored.name for scored in reference.variables}:
        return summary
    variables = tuple(by_name[scored.name] for scored in reference.variables)
    return replace(summary, variables=variables)


@dataclass(frozen=True)
class Pairing:
    """Which of a model's values stands for each of the first model's."""

    order: np.ndarray | slice = field(default_factory=lambda: slice(None))
    # In that order: a number for each set of tied rows that could be paired otherwise, else -1.
    ties: np.ndarray = field(default_factory=lambda: np.empty(0, int))


def paired(summary: Summary, first: Summary) -> Pairing:
    """Splitting an outcome over variables reorders its rows, so find them by their values."""
    both = summary, first
    by_row = all(len(s.left) == s.parts.shape[2] for x in both for s in x.variables)
    if not by_row or max(len(x.variables) for x in both) == 1:
        return Pairing()
    sources = [np.repeat(range(len(x.variables)), [len(s.left) for s in x.variables]) for x in both]
    scores = [np.concatenate([s.parts[0].sum(axis=0) for s in x.variables]) for x in both]
    for prefix in ("scaled_", ""):
        if found := paired_by_value([_values(x, prefix) for x in both], sources, scores):
            return found
    return Pairing()


def paired_by_value(
    values: Sequence[np.ndarray], sources: Sequence[np.ndarray], scores: Sequence[np.ndarray]
) -> Pairing | None:
    """Each argument holds a model's, then the first model's. None if their rows are not the same.

    Tied rows keep their order within a source. Across sources, those that score alike are paired.
    """
    if _close(*values):
        return Pairing()
    if not _close(*map(_sorted, values)):
        return None
    orders = [np.lexsort(x.T) for x in values]
    ordered = values[1][orders[1]]
    tie = np.r_[0, (ordered[1:] != ordered[:-1]).any(axis=1).cumsum()]
    moves = sum(np.diff(source[order]) != 0 for source, order in zip(sources, orders))
    doubtful = np.isin(tie, tie[1:][(np.diff(tie) == 0) & (moves > 0)])
    own, theirs = (x[np.lexsort([s[x] * doubtful, tie])] for x, s in zip(orders, scores))
    back = np.argsort(theirs)
    return Pairing(own[back], np.where(doubtful, tie, -1)[back])


def check_agreement(
    summaries: Mapping[Any, Summary], horizons: Mapping[Any, Any], pairings: Mapping[Any, Pairing]
) -> None:
    (first_name, first), *others = summaries.items()
    for name, other in others:
        order = pairings[name].order
        problem = _data_problem(first, other, order) or _measure_problem(first, other)
        if problem is None:
            limits = _scaled_horizons(other, horizons[name])[order]
            if not _close(_scaled_horizons(first, horizons[first_name]), limits):
                problem = (
                    "have different horizons. Give them one horizon=; a model of log time takes "
                    "its log, in a dict by model."
                )
        if problem:
            raise ValueError(f"Models {first_name!r} and {name!r} {problem}")


def jacobian_corrections(
    summaries: Mapping[Any, Summary], pairings: Mapping[Any, Pairing]
) -> dict[Any, np.ndarray]:
    """Per paired value, what moves each model's log density to one scale of the raw response.

    That scale is the one furthest from the scored scale, so a model of log t moves to t.
    """
    slopes = {n: _joined(x, "log_jacobian")[pairings[n].order] for n, x in summaries.items()}
    common = max(slopes.values(), key=lambda slope: np.abs(slope).sum())
    return {name: common - slope for name, slope in slopes.items()}


def _joined(summary: Summary, name: str) -> np.ndarray:
    return np.concatenate([getattr(scored, name) for scored in summary.variables])


def _values(summary: Summary, prefix: str) -> np.ndarray:
    """As (row, left or right or entry)."""

    def columns(scored: EndpointSummary) -> np.ndarray:
        left, right, entry = (getattr(scored, prefix + end) for end in ("left", "right", "entry"))
        from_origin = not len(entry) or (scored.transform != "identity" and not scored.entry.any())
        return np.column_stack([left, right, np.full(len(left), -np.inf) if from_origin else entry])

    return np.concatenate([columns(scored) for scored in summary.variables])


def _close(first: np.ndarray, second: np.ndarray) -> bool:
    size = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    return first.shape == second.shape and np.allclose(first, second, 1e-6, 1e-9 * size)


def _sorted(values: np.ndarray) -> np.ndarray:
    return values[np.lexsort(values.T)]


def _scales(summary: Summary) -> str:
    return ", ".join(dict.fromkeys(scored.transform for scored in summary.variables))


def _data_problem(first: Summary, other: Summary, order: np.ndarray | slice) -> str | None:
    one_hot = [any(s.kind == "categorical" for s in x.variables) for x in (first, other)]
    if one_hot[0] != one_hot[1]:
        return "score one response as categories and as numbers. Give both one kind of likelihood."
    scaled, raw = ([_values(first, x), _values(other, x)[order]] for x in ("scaled_", ""))
    if len(raw[0]) != len(raw[1]):
        return (
            f"were fitted to different data: {len(raw[0])} and {len(raw[1])} values are scored. "
            "Fit both to the same rows, choose with var_names=, or describe rows that sit in a "
            "Potential with response=."
        )
    if _close(*scaled):
        return None
    if _close(*raw):
        return (
            f"are scored on different scales ({_scales(first)}; {_scales(other)}). Give both the "
            "same transform=, here or in lm.compute_predictive."
        )
    if _close(*map(_sorted, raw)):
        return "have their rows in a different order. Sort the data alike and fit again."
    with np.errstate(all="ignore"):
        if any(_close(np.log(a[:, 1]), b[:, 1]) for a, b in (raw, raw[::-1])):
            return (
                "are of t and of log t. Score both on the log scale with transform={name of the "
                "model of t: 'log', name of the model of log t: 'identity'}."
            )
    return (
        "were fitted to different data: their values, censoring or entry times differ. Fit both "
        "to the same outcome in the same unit."
    )


def _measure_problem(first: Summary, other: Summary) -> str | None:
    if not same_causes(first.variables, other.variables):
        return OTHER_CAUSES
    for key in ("loss", "weight", "weight_by_draw", "variance_floor"):
        if first.measure[key] != other.measure[key]:
            return f"were summarized with a different {key}. Give both the same {key}=."
    return None


def _scaled_horizons(summary: Summary, chosen: Any) -> np.ndarray:
    limits = []
    for scored, horizon in zip(summary.variables, horizons_of(summary, chosen)):
        index = scored.index_of(horizon)
        limits += [np.nan if index is None else scored.scaled_horizons[index]] * len(scored.left)
    return np.array(limits)
