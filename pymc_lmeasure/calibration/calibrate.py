"""Say whether a difference in L matters."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich.progress import MofNCompleteColumn, Progress

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import check_choice, check_count, check_nu, read_path, warn
from pymc_lmeasure.calibration.checkpoint import State
from pymc_lmeasure.calibration.refitter import COLUMNS, ROUTES
from pymc_lmeasure.calibration.result import FORMAT_VERSION, Calibration
from pymc_lmeasure.calibration.study import Study
from pymc_lmeasure.criteria.comparable import make_comparable
from pymc_lmeasure.criteria.table import tabulate
from pymc_lmeasure.reading.posterior import check_names
from pymc_lmeasure.refit.scheduling import check_executor, run
from pymc_lmeasure.summary.options import options_by_model
from pymc_lmeasure.summary.predictive import seed_from

_SECONDS_BETWEEN_SAVES = 2.0  # the most work that a crash can lose, beyond a batch
_LESS_VAGUE = (
    "Make the reference model's prior less vague, best with lm.PowerPrior on earlier data."
)


def calibrate(
    idata_dict: Mapping[Any, Fit],
    *,
    models: Mapping[Any, Any],
    replicates: int = 1000,
    reference: Any = None,
    censoring: str = "resample",
    method: str = "auto",
    executor: Any = None,
    cores: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    nu: float = 0.5,
    var_names: Any = None,
    transform: Any = "auto",
    horizon: Any = "auto",
    marginalize: Any = None,
    response: Any = None,
    loss: str = "quadratic",
    weight: Any = None,
    link: Any = None,
    weight_by_draw: bool = False,
    variance_floor: float = 0.0,
    prior_potentials: Any = None,
    random_seed: Any = 0,
    progressbar: bool = True,
) -> Calibration:
    """How large a difference in L would be if the reference model were true.

    Data sets are drawn from the reference model's whole prior, power prior included, and every
    model is refitted to each. D is a model's L less the reference model's. If most of its
    distribution lies above 0, the model is really worse; if it straddles 0, data like these
    cannot tell the two apart. The prior must make realistic data.

    Parameters
    ----------
    idata_dict, models : dict
        Fits of the same data and their models, by the same names.
    replicates : int, default 1000
        Number of simulated data sets, at most a million.
    reference : optional
        Name of the model taken as true; by default that with the smallest L.
    censoring : {"resample", "none", "impute"}
        Censor a replicate as the study was; observe it fully, up to any horizon; or draw each
        censored time inside its observed interval and treat it as exact.
    method : {"auto", "nuts"}
        "auto" uses importance sampling where its diagnostics pass, and NUTS elsewhere.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run. The result does not depend on it.
    cores : int, optional
        Cores to use if there is no executor; by default all.
    checkpoint : path, optional
        A netCDF file that keeps the progress. The same call then resumes from it.
    nu, var_names, transform, horizon, marginalize, response, prior_potentials
        See :func:`compare`. Observed variables that are not scored stay as they are.
    loss, weight, link, weight_by_draw, variance_floor
        See :func:`compute_predictive`.
    random_seed : int or Generator, default 0
        Fixes the replicates.
    progressbar : bool, default True
        Show progress and the time left.

    Returns
    -------
    Calibration

    Examples
    --------
    >>> models, fits = {}, {}
    >>> for name in ("weibull", "lognormal"):
    ...     models[name], fits[name] = lm.example_fit(name)
    >>> result = lm.calibrate(fits, models=models, replicates=50, progressbar=False)
    >>> bool(result.summary().loc["weibull", "hdi_50_lower"] > 0)
    True
    """
    nu = check_nu(nu)
    check_names(idata_dict, models, need_models=True)
    check_choice("censoring", censoring, ("resample", "none", "impute"))
    check_choice("method", method, ("auto", "nuts"))
    check_executor(executor)
    replicates = check_count("replicates", replicates, least=2, most=1_000_000)
    cores = None if cores is None else check_count("cores", cores)
    if reference is not None and reference not in idata_dict:
        raise ValueError(f"reference is {reference!r}, but the models are {list(idata_dict)}.")
    path = None if checkpoint is None else read_path(checkpoint)
    if path is not None and not path.parent.is_dir():
        raise ValueError(f"the checkpoint's folder {path.parent} does not exist. Create it first.")
    state = State.load(path) if path is not None and path.exists() else None
    seed = seed_from(random_seed)

    options = options_by_model(
        list(idata_dict),
        var_names=var_names,
        transform=transform,
        horizon=horizon,
        marginalize=marginalize,
        response=response,
        loss=loss,
        weight=weight,
        link=link,
        weight_by_draw=weight_by_draw,
        variance_floor=variance_floor,
        prior_potentials=prior_potentials,
        random_seed=seed,
    )
    comparable = make_comparable(idata_dict, models, options, progressbar=False)
    table = tabulate(idata_dict, comparable, nu, dic=False)
    if reference is None:
        stored = [name for name in idata_dict if state and str(name) == state.settings["reference"]]
        reference = [*stored, table.index[0]][0]
    study = Study(idata_dict, models, options, comparable, reference, censoring, nu)
    for name, summary in comparable.summaries.items():
        for doubt in summary.doubts:
            warn(doubt, name)
    if path is not None and state is not None:
        study.check_resumable(
            state, path, replicates, method, None if random_seed is None else seed
        )
    else:
        state = study.begin(table, replicates, method, seed)
    _finish(study, state, path, executor, cores, progressbar)
    result = Calibration(_dataset(study, state, table))
    _announce(result)
    return result


def _finish(
    study: Study, state: State, path: Path | None, executor: Any, cores: int | None, shown: bool
) -> None:
    job, batches = study.work(state)
    saved = -np.inf
    bar = Progress(*Progress.get_default_columns(), MofNCompleteColumn(), disable=not shown)
    try:
        with bar, closing(run(job, batches, executor, cores)) as finished:
            task = bar.add_task("Calibrating", total=len(state.done), completed=state.done.sum())
            for numbers, results, degenerate in finished:
                bar.advance(task, state.fill(numbers, results, degenerate))
                if path is not None and time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                    state.save(path)
                    saved = time.monotonic()
    finally:
        if path is not None and batches:
            state.save(path)


def _dataset(study: Study, state: State, table: pd.DataFrame) -> xr.Dataset:
    numbered = all(type(name) is int for name in study.names)
    labels = [name if numbered else str(name) for name in study.names]
    index = study.names.index(study.reference)
    columns = dict(zip(COLUMNS, np.moveaxis(state.results, 2, 0)))
    columns["route"] = np.array(ROUTES)[columns["route"].astype(int)]
    columns["doubtful"] = columns["doubtful"] > 0
    columns["difference"] = columns["l"] - columns["l"][index]
    horizon = table.attrs["horizon"]
    return xr.Dataset(
        {
            **{name: (("model", "replicate"), values) for name, values in columns.items()},
            "observed_l": ("model", [table["l"][name] for name in study.names]),
            "degenerate": ("replicate", state.degenerate),
        },
        {"model": labels, "replicate": np.arange(len(state.degenerate))},
        {
            "format_version": FORMAT_VERSION,
            "kind": "result",
            "reference": labels[index],
            **{key: state.settings[key] for key in ("nu", "censoring", "method")},
            "transform": table.attrs["transform"],
            "horizon": horizon
            if isinstance(horizon, float)
            else np.inf
            if horizon is None
            else str(horizon),
        },
    )


def _announce(result: Calibration) -> None:
    data = result.replicates
    count, own = data.sizes["replicate"], data.sel(model=result.reference)
    ratio = own["l"] / own["observed_l"]
    absurd = int((data["degenerate"] | (ratio > 30) | (ratio < 1 / 30)).sum())
    if absurd > 0.1 * count:
        warn(
            f"{absurd} of {count} replicates are nothing like the data (no events, one value "
            f"throughout, overflow, or an L 30 times larger or smaller). {_LESS_VAGUE}",
            result.reference,
        )
    for name, failed in result.routes["failed"].items():
        if failed:
            warn(
                f"{failed} of {count} refits failed, because the replicate overflowed or the "
                f"model cannot describe it. The summary leaves them out. {_LESS_VAGUE}",
                name,
            )
        if (poor := int(data["doubtful"].sel(model=name).sum())) > 0.02 * count:
            warn(
                f"NUTS diverged or mixed poorly in {poor} of {count} refits, marked in "
                ".replicates['doubtful']. Reparameterize the model, or use less vague priors.",
                name,
            )
