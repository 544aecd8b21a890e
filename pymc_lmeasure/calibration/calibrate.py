"""Say whether a difference in L matters."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import warn
from pymc_lmeasure.calibration.result import FORMAT_VERSION, Calibration, verdicts
from pymc_lmeasure.calibration.running import announce_failures, simulate
from pymc_lmeasure.calibration.study import Design
from pymc_lmeasure.refit.running import Running


def calibrate(
    idata_dict: Mapping[Any, Fit],
    *,
    models: Mapping[Any, Any],
    replicates: int = 1000,
    reference: Any = None,
    draw_from: str = "prior",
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

    Data sets are drawn from the reference model, and every model is refitted to each. D is a
    model's L less the reference model's. This takes the reference as true, and says nothing of
    what L does if another model is: :func:`selection_rates` does. Printing the result says what
    may be concluded.

    Parameters
    ----------
    idata_dict, models : dict
        Fits of the same data and their models, by the same names.
    replicates : int, default 1000
        Number of simulated data sets, at most a million.
    reference : optional
        Name of the model taken as true; by default that with the smallest L.
    draw_from : {"prior", "posterior"}
        Where each replicate's parameters come from. The whole prior, power prior included, asks
        about all the studies that you held possible, and must make realistic data. The fit asks
        about repeats of this study, and serves under vague or improper priors too.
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
    scoring = {
        "var_names": var_names,
        "transform": transform,
        "horizon": horizon,
        "marginalize": marginalize,
        "response": response,
        "loss": loss,
        "weight": weight,
        "link": link,
        "weight_by_draw": weight_by_draw,
        "variance_floor": variance_floor,
        "prior_potentials": prior_potentials,
    }
    design = Design("calibrate", replicates, draw_from, censoring, method, nu)
    running = Running(executor, cores, checkpoint, random_seed, progressbar)
    found = simulate(idata_dict, models, scoring, design, running, reference)
    label, data = found["true"].item(), found.squeeze("true", drop=True)
    data = data.drop_vars(["lpml", "lpml_pareto_k", "observed_lpml"])
    data["difference"] = data["l"] - data["l"].sel(model=label, drop=True)
    data.attrs |= {"format_version": FORMAT_VERSION, "kind": "result", "reference": label}
    result = Calibration(data)
    announce_failures(found)
    for name, verdict in verdicts(result).items():
        if verdict.is_surprising:
            warn(verdict.sentence, name)
    return result
