"""The table that ``compare`` returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure._messages import quoted
from pymc_lmeasure.criteria.agreement import jacobian_corrections
from pymc_lmeasure.criteria.between_studies import (
    HELD_FIXED,
    doubtful_pairs,
    error_without_noise,
    few_units,
    independent_units,
    nearly_alike,
    standard_error,
    unresolved,
)
from pymc_lmeasure.criteria.comparable import Comparable
from pymc_lmeasure.criteria.doubts import decisive_rows, standing_out
from pymc_lmeasure.criteria.exact import pareto_doubts
from pymc_lmeasure.criteria.l_measure import horizons_of, measure, parts_at, shifts_at
from pymc_lmeasure.criteria.labels import axis_of, by_position, censoring_flags, joined_labels
from pymc_lmeasure.criteria.stacking import stacking_weights
from pymc_lmeasure.summary.shifts import NOISE_BATCHES, end_to_end, joined, shared_out
from pymc_lmeasure.summary.stored import Summary

NU_GRID = np.linspace(0, 1, 101)


class Details(dict):
    """Plain lists for the plots. pandas copies ``attrs`` at every step, so this is not copied."""

    def __deepcopy__(self, memo: Any) -> Details:
        return self

    def __repr__(self) -> str:
        return f"<pointwise values: {', '.join(self)}>"


def tabulate(
    fits: Mapping[Any, Fit],
    comparable: Comparable,
    nu: float,
    dic: bool,
    groups: Any = None,
    rank_by: str = "l",
) -> pd.DataFrame:
    summaries = comparable.summaries
    horizons = {name: horizons_of(s, comparable.horizons[name]) for name, s in summaries.items()}
    results = {name: measure(fits[name], s, nu, horizons[name]) for name, s in summaries.items()}
    names = sorted(results, key=lambda name: results[name].value)
    best = results[names[0]]
    orders = [comparable.pairings[name].order for name in names]
    pointwise = np.array(
        [results[n].pointwise.to_numpy().ravel()[o] for n, o in zip(names, orders)]
    )
    corrections = jacobian_corrections(summaries, comparable.pairings)
    cpo_by_row, log_cpo, clusters = _common_log_cpo(
        [(summaries[n], o, corrections[n]) for n, o in zip(names, orders)]
    )
    units = "row" if clusters is None else "cluster"
    together = independent_units(
        [(s, comparable.pairings[n].order) for n, s in summaries.items()], groups
    )
    shifts = [shifts_at(summaries[name], horizons[name], nu) for name in names]
    # A model that lacks them is set against the best one's own terms, as format 1 did.
    moves = np.array(
        [
            np.zeros((2, 1 + NOISE_BATCHES, len(together)))
            if x is None or shifts[0] is None
            else [x[:, o], shifts[0][:, orders[0]]]
            for x, o in zip(shifts, orders)
        ]
    )
    moves[:, :, 0] += [[own, pointwise[0]] for own in pointwise]
    effects, gaps = moves[:, :, 0], moves[:, 0] - moves[:, 1]
    dse = error_without_noise(gaps, together)
    far = [standing_out(summaries[n], parts_at(summaries[n], horizons[n], nu), nu) for n in names]
    first = results[next(iter(summaries))].pointwise  # whose order all the rows now have

    doubts = {name: list(results[name].warnings) for name in names}
    for name in names:
        unit, found = _pareto_doubts(summaries[name], pointwise.shape[1], comparable.is_refitted)
        doubts[name] += found
        if units == "cluster" and unit == "row":
            doubts[name] += _knows_its_cluster(fits[name], summaries[name], log_cpo.shape[1])
    for name, doubt in _sees_visits(summaries).items():
        doubts[name] += doubt
    for i, name in enumerate(names[1:], 1):
        rows = far[0][orders[0]] | far[i][orders[i]]
        doubts[name] += decisive_rows(pointwise[i] - pointwise[0], rows, first, names[0])
        ties = [comparable.pairings[n].ties for n in (name, names[0])]
        doubts[name] += doubtful_pairs(effects[i, 0], effects[i, 1], ties)
        least = max(dse[i], np.hypot(results[name].mcse, best.mcse))
        doubts[name] += unresolved(results[name].value - best.value, least, gaps[i], together)
        pair = summaries[name], summaries[names[0]]
        doubts[name] += nearly_alike(pair, cpo_by_row[i] - cpo_by_row[0], together, names[0])
    for name in (name for name, x in zip(names, shifts) if x is None and len(names) > 1):
        doubts[name] += [HELD_FIXED]
    doubts[names[0]] += _disagreement(names, cpo_by_row, together) if rank_by == "l" else []
    if len(names) > 1:
        advice = "Use lm.calibrate to judge the difference."
        doubts[names[0]] += few_units(together, "dse and lpml_dse", advice)
    lpml = log_cpo.sum(axis=1)
    top = int(np.argmax(np.nan_to_num(lpml, nan=-np.inf)))

    table = pd.DataFrame(
        {
            "rank": np.arange(len(names)),
            "l": [results[name].value for name in names],
            "l_diff": [results[name].value - best.value for name in names],
            "dse": dse,
            **{c: [getattr(results[n], c) for n in names] for c in ("mcse", "variance", "bias")},
            "lpml": lpml,
            "warning": [bool(doubts[name]) for name in names],
            "lpml_diff": lpml[top] - lpml,
            "lpml_dse": standard_error(cpo_by_row - cpo_by_row[top], together),
            "weight": stacking_weights(log_cpo),
        },
        index=pd.Index(names, tupleize_cols=False),
    )
    if dic:
        mean, plug_in = (
            np.array([sum(getattr(s, field) for s in summaries[n].variables) for n in names])
            for field in ("mean_deviance", "deviance_at_mean")
        )
        shift = [-2 * corrections[name].sum() for name in names]
        table.insert(8, "dic", 2 * mean - plug_in + shift)
        table.insert(9, "p_dic", mean - plug_in)

    # A model of log t reports its own scale; the table reports that of t.
    shown = next((results[n] for n in names if results[n].transform != "identity"), best)
    curves = [
        [
            sum(p[0].sum() + x * p[1].sum() for p in parts_at(summaries[n], horizons[n], x))
            for x in NU_GRID
        ]
        for n in names
    ]
    row_axis = axis_of(first)
    table.attrs = {
        "nu": nu,
        "transform": shown.transform,
        "horizon": shown.horizon,
        "loss": summaries[names[0]].measure["loss"],
        "weight": _plain_weight(summaries[names[0]].measure["weight"]),
        "notes": _notes(summaries, together),
        "warnings": {name: found for name, found in doubts.items() if found},
        "details": Details(
            names=names,
            l=pointwise.tolist(),
            censored=censoring_flags(first).tolist(),
            log_cpo=log_cpo.tolist(),
            unit=units,
            axes={"l": row_axis, "log_cpo": clusters or row_axis},
            is_held_fixed=any(x is None for x in shifts),
            l_by_nu=np.array(curves).tolist(),
        ),
    }
    return table


def _pareto_doubts(summary: Summary, n_rows: int, is_refitted: bool) -> tuple[str, list[str]]:
    """What a model leaves out, and the doubts about those units."""
    variables = summary.variables
    pareto_k = np.concatenate([scored.pareto_k for scored in variables])
    unit = "row" if len(pareto_k) == n_rows else "cluster"
    named = unit
    if all(scored.is_by_subject for scored in variables):  # as cpo counts them
        named, pareto_k = "subject", np.zeros(max(len(x.pareto_k) for x in variables))
        for own in (x.pareto_k for x in variables):
            pareto_k[: len(own)] = np.fmax(pareto_k[: len(own)], own)
    return unit, pareto_doubts(pareto_k, variables[0].influence[0, 0].size, named, is_refitted)


def _plain_weight(weight: list[float] | None) -> float | str | None:
    return None if weight is None else weight[0] if len(weight) == 1 else "by row"


def _common_log_cpo(
    models: list[tuple[Summary, Any, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, tuple[str, list[Any]] | None]:
    """Log CPO as (model, row), and by the coarsest units that any model leaves out.

    If those are clusters, their axis comes last.
    """
    shares, partitions = [], []
    for summary, order, correction in models:
        units = end_to_end([scored.unit_of_row for scored in summary.variables])
        has_parts = sum(x.is_by_subject for x in summary.variables) > 1
        own = shared_out(np.concatenate([x.log_cpo for x in summary.variables]), units)[order]
        shares.append(own + correction if correction.any() else own)
        partitions.append((_whole_subjects(summary) if has_parts else units)[order])
    by_row = np.array(shares)
    coarsest, (summary, *_) = min(zip(partitions, models), key=lambda pair: pair[0].max())
    if coarsest.max() + 1 == len(coarsest):
        return by_row, by_row, None
    by_cluster = np.array([np.bincount(coarsest, own) for own in by_row])
    labels = joined_labels(summary.variables)
    axis = ("cluster", labels) if labels else by_position("cluster", by_cluster.shape[1])
    return by_row, by_cluster, axis


def _whole_subjects(summary: Summary) -> np.ndarray:
    own = [x.unit_of_row for x in summary.variables]
    subjects = [
        x if s.is_by_subject else np.full(len(x), -1) for s, x in zip(summary.variables, own)
    ]
    return joined([end_to_end(own), np.concatenate(subjects)])


def _sees_visits(summaries: Mapping[Any, Summary]) -> dict[Any, list[str]]:
    """An event that is given its subjects' visits, beside a model that has none."""
    seeing = [
        name
        for name, summary in summaries.items()
        if any(x.is_by_subject and not x.has_dependents for x in summary.variables)
    ]
    doubt = (
        "its LPML is given all of a subject's visits and its L those up to time 0, which a model "
        "that is no JointModel may not see. A gain in LPML is that from following the marker, and "
        "not one in predicting from time 0."
    )
    return {name: [doubt] for name in seeing if len(seeing) < len(summaries)}


def _knows_its_cluster(fit: Fit, summary: Summary, n_clusters: int) -> list[str]:
    """A model with a sampled effect per cluster, beside one that predicts for new clusters."""
    posterior = get_group(fit, "posterior") or {}
    effects = [
        name
        for name in summary.parameters
        if name in posterior and n_clusters in posterior[name].shape[2:]
    ]
    if not effects:
        return []
    marginal = bool(summary.measure["marginalize"])
    return [
        f"it samples {quoted(effects)} for each cluster, so its "
        f"{'LPML is' if marginal else 'L and LPML are'} for known clusters, which flatters it "
        f"beside an integrated frailty. {'' if marginal else 'Pass marginalize= for L. '}For LPML "
        "use lm.cpo(groups=, marginalize=)."
    ]


def _disagreement(names: list[Any], log_cpo: np.ndarray, units: np.ndarray) -> list[str]:
    """L's winner loses on LPML by more than 4 and by more than two standard errors."""
    gains = log_cpo - log_cpo[0]
    clear = gains.sum(axis=1) > np.maximum(4, 2 * standard_error(gains, units))
    if not clear.any():
        return []
    rival = int(np.argmax(np.where(clear, gains.sum(axis=1), -np.inf)))
    return [
        f"L and LPML disagree: it has the smallest L, but {names[rival]!r} is better by "
        f"{gains[rival].sum():.1f} in LPML. L can favour a model whose variance is too small, so "
        "check the fit with lm.plot_cpo before choosing, or pass rank_by='lpml'."
    ]


def _notes(summaries: Mapping[Any, Summary], together: np.ndarray) -> list[str]:
    notes = [f"{name}: {note}" for name, summary in summaries.items() for note in summary.notes]
    kinds = {tuple(sorted({s.kind for s in summary.variables})) for summary in summaries.values()}
    units = {sum(len(s.log_cpo) for s in summary.variables) for summary in summaries.values()}
    if len(units) > 1:
        notes.append("Models without an integrated frailty leave out single rows for their LPML.")
    if together.max() + 1 < len(together):
        notes.append(f"dse and lpml_dse are taken over {together.max() + 1} independent clusters.")
    if len(kinds) > 1:
        notes.append(
            "LPML sets probabilities of counts beside densities, which is only approximate."
        )
    return notes
