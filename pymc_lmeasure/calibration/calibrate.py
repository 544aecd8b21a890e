"""Say whether a difference in L matters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._keywords import Calibrating, with_keywords
from pymc_lmeasure._messages import warn
from pymc_lmeasure.calibration.result import Calibration, verdicts
from pymc_lmeasure.calibration.running import announce_failures, simulate
from pymc_lmeasure.calibration.study import Design


@with_keywords(Calibrating)
def calibrate(
    idata_dict: Mapping[Any, Fit],
    *,
    models: Mapping[Any, Any],
    replicates: int = 1000,
    reference: Any = None,
    draw_from: str = "prior",
    censoring: str = "resample",
    nu: float = 0.5,
    **keywords: Unpack[Calibrating],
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
    nu
        See :func:`compare`. Observed variables that are not scored stay as they are.
    random_seed : int or Generator, default 0
        Fixes the replicates.
    progressbar : bool, default True
        Show progress and the time left.
    **keywords
        See :func:`compare`. Observed variables that are not scored stay as they are.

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
    design = Design("calibrate", replicates, draw_from, censoring, keywords.pop("method"), nu)
    found = simulate(idata_dict, models, keywords, design, reference)
    label, data = found["true"].item(), found.squeeze("true", drop=True)
    data = data.drop_vars(["lpml", "lpml_pareto_k", "observed_lpml"])
    data["difference"] = data["l"] - data["l"].sel(model=label, drop=True)
    result = Calibration._of(data, reference=label)
    announce_failures(found)
    for name, verdict in verdicts(result).items():
        if verdict.is_surprising:
            warn(verdict.sentence, name)
    return result
