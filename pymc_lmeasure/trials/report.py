"""From a study's arrays to its result, with a warning wherever that may mislead."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lmeasure._messages import quoted, warn
from pymc_lmeasure.refit.result import ROUTES
from pymc_lmeasure.trials.posteriors import COLUMNS, STRICT
from pymc_lmeasure.trials.result import Trials
from pymc_lmeasure.trials.study import FACTS, TrialStudy

_MOST_SHORT = 0.05  # of trials that miss their number of events, before the design is another


def as_result(study: TrialStudy, results: np.ndarray, index: pd.Index) -> Trials:
    shape = len(index), study.replicates
    last = results[np.arange(len(results)), study.last_look]
    columns: dict[str, Any] = {"success": study.succeeds, "futile": study.is_futile}
    columns |= {"look": study.last_look, **dict(zip(FACTS, study.facts.T))}
    columns |= {"true": study.true[:, 0], "null": study.rules.is_null(study.true)}
    columns |= dict(zip(COLUMNS, last.T))
    columns["route"] = np.array(ROUTES)[columns["route"].astype(int)]
    columns["no_events"] = columns["no_events"] > 0
    for name in ("doubtful", "borderline"):
        columns[name] = results[..., COLUMNS.index(name)].any(axis=1)
    # A refit that fails at a look lets the trial go on, which it might not have.
    columns["doubtful"] |= (results[:, :-1, 0] == ROUTES.index("failed")).any(axis=1)
    probability = np.where(results[..., :1] > 0, results[..., len(COLUMNS) :], np.nan)
    shown = pd.DataFrame([x.shown for x in study.scenarios], dtype=float)
    labels = [list(map(_plain, x if index.nlevels > 1 else [x])) for x in index]
    data = xr.Dataset(
        {
            **{name: (("scenario", "trial"), x.reshape(shape)) for name, x in columns.items()},
            "probability": (
                ("scenario", "trial", "analysis", "rule"),
                probability.reshape(*shape, *probability.shape[1:]),
            ),
            "setting": (("scenario", "column"), shown.to_numpy().reshape(len(index), -1)),
        },
        {
            "scenario": [x[0] for x in labels] if _is_simple(labels) else np.arange(len(index)),
            "trial": np.arange(shape[1]),
            "rule": [repr(rule) for rule in study.rules.every],
            "column": np.array(shown.columns, str),
        },
        {
            "index": json.dumps({"labels": labels, "names": list(map(_plain, index.names))}),
            "design": _in_words(study),
            "variable": study.rules.every[0].var_name,
        },
    )
    return replace(Trials._of(data), _study=study)


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)


def _is_simple(labels: list[list[Any]]) -> bool:
    kinds = {tuple(map(type, x)) for x in labels}
    return kinds in ({(str,)}, {(int,)}, {(float,)})


def _in_words(study: TrialStudy) -> str:
    rules = study.rules
    schedule = study.protocol.schedule
    generators = [x.generator for x in study.setups]
    words = [f"Success: {' and '.join(map(repr, rules.success))}."]
    words += [f"Futility: {' and '.join(map(repr, rules.futility))}."] * bool(rules.futility)
    if schedule.is_timed or schedule.looks:
        words.append(f"{schedule}.")
    elif generators[0].is_timed:
        words.append("There is no schedule, so every event is seen.")
    drawn = [x.name for generator in generators for x in generator.endpoints]
    drawn += [name for scenario in study.scenarios for name in scenario.drifts]
    source = ", from another model" * (study.protocol.source is not None)
    words.append(f"Drawn in each trial{source}: {quoted(dict.fromkeys(drawn))}.")
    words += [str(generators[0].resampler)] * (generators[0].resampler is not None)
    if kept := [name for x in study.setups for name in x.analysis.kept]:
        words.append(f"Kept as observed: {quoted(dict.fromkeys(kept))}.")
    return " ".join(words)


def announce(study: TrialStudy, trials: Trials) -> None:
    data, count, wanted = trials.replicates, study.replicates, study.protocol.schedule.events
    summary = trials.summary()

    def tell(counts: Any, least: Any, what: str) -> None:
        counts = np.asarray(counts)
        if len(worst := np.flatnonzero(counts > np.asarray(least))):
            at = worst[counts[worst].argmax()]
            where = f" of scenario {study.scenarios[at].label!r}" * (len(counts) > 1)
            more = f" (and some of {len(worst) - 1} more)" * (len(worst) > 1)
            warn(f"in {counts[at]} of {count} trials{where}{more}, {what}")

    tell(
        summary["failed"],
        0,
        "the refit failed. They count as not succeeding, so the rate may be too low by as much. "
        "Check that the priors allow the true values, and that they are proper.",
    )
    tell(
        summary["doubtful"],
        0,
        "NUTS mixed poorly or a look's refit failed, as under a flat or very vague prior with no "
        "events to inform it. They are counted as they came out, and can distort bias and rmse. "
        "Use weakly informative priors; .replicates['doubtful'] marks the trials.",
    )
    levels = study.rules.thresholds[study.rules.thresholds < 1]
    is_discrete = any(x.analysis.is_discrete for x in study.setups)
    if len(strict := levels[np.minimum(levels, 1 - levels) < STRICT]):
        # Where no data set repeats, errors to either side cancel until they are large.
        tell(
            summary["borderline"],
            np.maximum(2 * count * summary["mcse"], (0.01 if is_discrete else 0.05) * count),
            f"the draws cannot tell on which side of the threshold {strict[0]:.10g} the posterior "
            "probability is, so the rate may be off by as many. Use a less extreme one, or a model "
            "that needs no NUTS.",
        )
    elif is_discrete:
        tell(
            summary["borderline"],
            np.maximum(count * summary["mcse"], 0.002 * count),
            "the posterior probability is too near a threshold to say on which side. The outcome "
            "is discrete, so they share a few data sets, and the rate may be off by as many. Move "
            "the threshold a little, so that a real analysis would not hang on its seed.",
        )
    if wanted is not None:
        is_short = (data["events"] < wanted) & (data["look"] == data.sizes["analysis"] - 1)
        if study.protocol.schedule.duration is None:
            limit, cause = _MOST_SHORT * count, "follow-up ran out"
        else:
            limit, cause = count - 1, "the duration was over"
        tell(
            is_short.sum("trial"),
            limit,
            f"{cause} before event {wanted}, and the final analysis was then. Ask for fewer "
            "events, or give the trial more patients or more time.",
        )
