"""Standard errors of differences between models, from one study to the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_lmeasure.data.columns import read_labels
from pymc_lmeasure.reading.sampled_clusters import LEAST_CLUSTERS
from pymc_lmeasure.summary.shifts import end_to_end, joined
from pymc_lmeasure.summary.stored import Summary

HELD_FIXED = (
    "it has an older summary, or neither a model nor a log_likelihood, so dse holds the fits "
    "fixed. That can be a tenth of the standard error between studies: do not judge l_diff by it. "
    "Pass the model in models=, or run lm.compute_predictive again."
)

# Below this standard error of the gap in LPML, the interval covered 72% in benchmarks/coverage.py.
_ALIKE = 1.5
_ANOTHER_PARAMETER = 0.5  # effective ones; another prior on the same ones seldom adds as much


def standard_error(differences: np.ndarray, units: np.ndarray | None = None) -> Any:
    """Of the sum over the last axis, where the rows of each unit go together."""
    if units is not None and units.max() + 1 < len(units):
        differences = np.apply_along_axis(lambda x: np.bincount(units, x), -1, differences)
    return np.sqrt(differences.shape[-1] * differences.var(axis=-1))


def error_without_noise(copies: np.ndarray, units: np.ndarray) -> np.ndarray:
    """From (..., copy, row): differences, then copies of their Monte Carlo noise.

    Where the noise is all that shows, a third of it stays, since less cannot be resolved.
    """
    squares = standard_error(copies, units) ** 2
    whole, noise = squares[..., 0], squares[..., 1:].sum(axis=-1)
    return np.sqrt(np.maximum(whole - noise, np.minimum(whole, noise) / 9))


def unresolved(gap: float, error: float, copies: np.ndarray, units: np.ndarray) -> list[str]:
    """Whether the gap is clear only because much noise was taken out of its error."""
    if not 2 * error < gap < 2 * (most := standard_error(copies[0], units)) or most < 2 * error:
        return []
    return [
        f"with so few draws its dse is rough, and could be as large as {most:.2g}. Sample four "
        "times as many before reading l_diff as clear."
    ]


def independent_units(ordered: Sequence[tuple[Summary, Any]], groups: Any) -> np.ndarray:
    """Rows that are dependent under any of the models, or by the user's word, are one unit."""
    partitions = [_clusters(summary)[order] for summary, order in ordered]
    if groups is not None:
        partitions.append(np.concatenate(codes_by_variable(groups, ordered[0][0].variables)[0]))
    return joined(partitions)


def codes_by_variable(groups: Any, variables: Sequence[Any]) -> tuple[list[np.ndarray], np.ndarray]:
    """The codes of ``groups`` by variable and row, and the labels. Visits take their subject's."""
    sizes = [len(x.unit_of_row) for x in variables]
    (codes, labels), ends = read_labels(groups, "groups"), np.cumsum(sizes)
    n_subjects = max((x.unit_of_row.max() + 1 for x in variables if x.is_by_subject), default=-1)
    by_variable = np.split(codes, ends[:-1])
    if len(codes) != ends[-1]:
        is_alike = len(codes) == n_subjects
        by_variable = [
            codes[x.unit_of_row] if x.is_by_subject and is_alike else codes for x in variables
        ]
    if list(map(len, by_variable)) != sizes:
        raise ValueError(
            f"groups has {len(codes)} labels but {ends[-1]} rows are scored. Give one label per "
            "row, with several variables end to end, or one per subject of a JointModel. For a "
            "shared frailty, pass the model too."
        )
    return by_variable, labels


def few_units(units: np.ndarray, errors: str, advice: str) -> list[str]:
    count = units.max() + 1
    if count == len(units) or count >= LEAST_CLUSTERS:
        return []
    return [
        f"{errors} rest on only {count} independent clusters, so they are rough, and "
        f"usually too small. {advice}"
    ]


def nearly_alike(
    pair: Sequence[Summary], gains: np.ndarray, units: np.ndarray, best: Any
) -> list[str]:
    """A parameter that adds little moves L by about its square. ``gains`` are rows' log CPOs."""
    sizes = [sum(-x.mean_deviance - 2 * x.log_cpo.sum() for x in own.variables) for own in pair]
    is_alike = standard_error(gains, units) < _ALIKE and abs(gains.sum()) < 4
    if not (is_alike and np.ptp(sizes) > _ANOTHER_PARAMETER):
        return []
    return [
        f"it and {best!r} differ in size but predict so nearly alike that l_diff ± 2 dse often "
        "leaves out a larger gap. Read it as undecided, not as equal. lm.selection_rates shows "
        "whether a study like this can tell them apart."
    ]


def _clusters(summary: Summary) -> np.ndarray:
    known = [x.cluster_of_row for x in summary.variables if x.cluster_of_row is not None]
    return (
        np.concatenate(known) if known else end_to_end([x.unit_of_row for x in summary.variables])
    )


def doubtful_pairs(own: np.ndarray, best: np.ndarray, ties: list[np.ndarray]) -> list[str]:
    """How much larger dse could be, if tied rows of several variables were paired otherwise."""
    sets = np.max([x for x in ties if len(x)] or [np.full(len(own), -1)], axis=0)
    tied, crossed = np.flatnonzero(sets >= 0), own.copy()
    crossed[tied[np.lexsort([best[tied], sets[tied]])]] = own[
        tied[np.lexsort([-own[tied], sets[tied]])]
    ]
    stated, worst = standard_error(own - best), standard_error(crossed - best)
    if worst <= 1.1 * stated + 1e-9 * np.abs(own).sum():
        return []
    return [
        f"{len(tied)} rows have tied outcomes in different variables, so their pairing between "
        f"the models is doubtful, and dse could be as large as {worst:.3g}. L, l_diff and LPML "
        "are not affected. To be sure, split the rows alike in every model."
    ]
