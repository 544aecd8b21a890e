"""Simulate studies with some models true, refit every model to each, and gather the results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import gathered, warn
from pymc_lmeasure.calibration.refitter import COLUMNS
from pymc_lmeasure.calibration.study import CalibrationStudy, Design
from pymc_lmeasure.criteria.comparable import make_comparable
from pymc_lmeasure.criteria.table import tabulate
from pymc_lmeasure.reading.posterior import check_names
from pymc_lmeasure.refit.result import ROUTES
from pymc_lmeasure.simulation.runner import Runner
from pymc_lmeasure.summary.options import options_by_model

_REMEDIES = {
    "prior": "Make the true model's prior less vague, best with lm.PowerPrior on earlier data, or "
    'pass draw_from="posterior".',
    "posterior": "Check that the true model fits the data, with lm.plot_survival.",
}


def simulate(
    fits: Mapping[Any, Fit],
    models: Mapping[Any, Any],
    keywords: Any,
    design: Design,
    reference: Any = None,
) -> xr.Dataset:
    """Results by true model, model and replicate. A calibration has one true model."""
    runner = Runner.taken_from(keywords)
    check_names(fits, models, need_models=True)
    if reference is not None and reference not in fits:
        raise ValueError(f"reference is {reference!r}, but the models are {list(fits)}.")
    seed, stored = runner.seed, runner.stored
    options = options_by_model(list(fits), **keywords | {"random_seed": seed})
    with gathered():
        comparable = make_comparable(fits, models, options, progressbar=False)
    table = tabulate(fits, comparable, design.nu, dic=False)
    if reference is None:
        earlier = [x for x in fits if stored and str(x) == stored.settings.get("reference")]
        reference = [*earlier, table.index[0]][0]
    truths = [reference] if design.task == "calibrate" else list(fits)
    study = CalibrationStudy(fits, models, options, comparable, truths, design, table, seed)
    with gathered():
        for name, summary in comparable.summaries.items():
            comparable.reporters[name].warn(summary.doubts)
    return _dataset(study, runner(study)[:, 0], table)


def _dataset(study: CalibrationStudy, rows: np.ndarray, table: pd.DataFrame) -> xr.Dataset:
    numbered = all(type(name) is int for name in study.names)
    labels = {name: name if numbered else str(name) for name in study.names}
    shape = len(study.truths), study.design.replicates
    results = rows[:, :-1].reshape(*shape, len(labels), len(COLUMNS)).transpose(3, 0, 2, 1)
    columns = dict(zip(COLUMNS, results))
    columns["route"] = np.array(ROUTES)[columns["route"].astype(int)]
    columns["doubtful"] = columns["doubtful"] > 0
    horizon = table.attrs["horizon"]
    horizon = np.inf if horizon is None else horizon if isinstance(horizon, float) else str(horizon)
    return xr.Dataset(
        {
            **{name: (("true", "model", "replicate"), values) for name, values in columns.items()},
            **{
                f"observed_{x}": ("model", [table[x][name] for name in labels])
                for x in ("l", "mcse", "lpml")
            },
            "degenerate": (("true", "replicate"), rows[:, -1].reshape(shape) > 0),
        },
        {
            "true": [labels[name] for name in study.truths],
            "model": list(labels.values()),
            "replicate": np.arange(shape[1]),
        },
        {
            **{key: study.settings[key] for key in ("nu", "censoring", "method", "draw_from")},
            "transform": table.attrs["transform"],
            "horizon": horizon,
        },
    )


def announce_failures(data: xr.Dataset) -> None:
    remedy, count = _REMEDIES[data.attrs["draw_from"]], data.sizes["replicate"]
    for truth in data["true"].to_numpy().tolist():
        own = data.sel(true=truth, model=truth)
        ratio = own["l"] / own["observed_l"]
        absurd = int((own["degenerate"] | (ratio > 30) | (ratio < 1 / 30)).sum())
        if absurd > 0.1 * count:
            warn(
                f"{absurd} of {count} replicates are nothing like the data (no events, one value "
                f"throughout, overflow, or an L 30 times larger or smaller). {remedy}",
                truth,
            )
    count *= data.sizes["true"]
    for name in data["model"].to_numpy().tolist():
        own = data.sel(model=name)
        if failed := int((own["route"] == "failed").sum()):
            warn(
                f"{failed} of {count} refits failed, because the replicate overflowed or the "
                f"model cannot describe it. The summary leaves them out. {remedy}",
                name,
            )
        if (poor := int(own["doubtful"].sum())) > 0.02 * count:
            warn(
                f"NUTS diverged or mixed poorly in {poor} of {count} refits, marked in "
                ".replicates['doubtful']. Reparameterize the model, or use less vague priors.",
                name,
            )
