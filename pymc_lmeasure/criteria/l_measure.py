"""The L measure of one fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pymc as pm
import xarray as xr

from pymc_lmeasure._compat import Fit, effective_size
from pymc_lmeasure._keywords import Scoring, with_keywords
from pymc_lmeasure._messages import check_nu, naming
from pymc_lmeasure.criteria.doubts import dominant_rows, extrapolation
from pymc_lmeasure.criteria.labels import labelled
from pymc_lmeasure.reading.posterior import resolve_model
from pymc_lmeasure.summary.categorical.binary import deviance_parts
from pymc_lmeasure.summary.compute import summary_for
from pymc_lmeasure.summary.options import read_options
from pymc_lmeasure.summary.reporter import Reporter
from pymc_lmeasure.summary.shifts import NOISE_BATCHES
from pymc_lmeasure.summary.stored import EndpointSummary, Summary, at_nu
from pymc_lmeasure.summary.whole_outcome import last_follow_up


@dataclass(frozen=True, eq=False, repr=False)
class LMeasure:
    """The result of :func:`l_measure`. Smaller is better.

    Attributes
    ----------
    value : float
        ``variance + nu * bias``.
    variance, bias : float
        Predictive variance and squared bias, summed over the rows.
    mcse : float
        Monte Carlo standard error of ``value``.
    pointwise : xarray.DataArray
        Each row's share of ``value``, with a coordinate that marks censored rows.
    nu : float
        Weight of the squared bias.
    transform : str
        Name of the scale.
    horizon : float, dict or None
        The horizon used; a dict by variable if they differ.
    notes, warnings : tuple of str
        How to read the result, and reasons to doubt it.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> result = lm.l_measure(idata, model=model)
    >>> bool(np.isclose(result.pointwise.sum(), result.value))
    True
    """

    value: float
    variance: float
    bias: float
    mcse: float
    pointwise: xr.DataArray
    nu: float
    transform: str
    horizon: float | dict[str, float] | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        limit = "" if self.horizon is None else f", horizon {self.horizon}"
        lines = [
            f"L measure of {self.pointwise.size} rows ({self.transform} scale{limit})",
            f"  L         {self.value:.6g} (mcse {self.mcse:.2g})",
            f"  variance  {self.variance:.6g}",
            f"  bias      {self.bias:.6g} (nu = {self.nu:g})",
        ]
        return "\n".join([*lines, *self.notes, *(f"Warning: {w}" for w in self.warnings)])


@with_keywords(Scoring)
def l_measure(
    idata: Fit,
    *,
    model: pm.Model | None = None,
    nu: float = 0.5,
    progressbar: bool | None = None,
    **scoring: Unpack[Scoring],
) -> LMeasure:
    """Predictive variance plus ``nu`` times squared bias, right under censoring.

    It uses the summary that :func:`compute_predictive` stored, else the model, else the
    fit's ``posterior_predictive`` draws. For censored rows those must be uncensored, with the
    event flag in ``constant_data`` under the variable's name, and a pointwise ``log_likelihood``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit. It is not changed.
    model : pymc.Model, optional
        Its model. By default that of the enclosing ``with`` block, if there is one.
    nu : float, default 0.5
        Weight of the squared bias, from 0 to 1.
    progressbar
        See :func:`compute_predictive`.
    **scoring
        What is scored and how, and on how many cores; see :func:`compute_predictive`.

    Returns
    -------
    LMeasure

    References
    ----------
    Ibrahim, Chen and Sinha (2001). Criterion-based methods for Bayesian model assessment.
    Statistica Sinica 11, 419-443.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> lm.l_measure(idata, model=model)
    L measure of 137 rows (log scale)
    ...
    """
    options = read_options(**scoring)
    nu = check_nu(nu)
    resolved = resolve_model(model)
    name = None if resolved is None else resolved.name
    reporter = Reporter(name, progressbar)
    with naming(name):
        summary = summary_for(idata, resolved, options, reporter)
        chosen = effective_horizon(summary, options.horizon, has_cure(summary))
        result = measure(idata, summary, nu, horizons_of(summary, chosen))
    reporter.warn(result.warnings)
    return result


def has_cure(summary: Summary) -> bool:
    return any(scored.cure for scored in summary.variables)


def effective_horizon(
    summary: Summary, asked: float | str | None, cure: bool
) -> float | str | None:
    """A time, None, or "auto" for the last follow-up."""
    if asked != "auto":
        return asked
    return summary.horizon if summary.horizon is not None else "auto" if cure else None


def horizons_of(summary: Summary, chosen: float | str | None) -> list[float]:
    """Each variable's horizon, where inf stands for none."""
    any_timed = any(scored.timed for scored in summary.variables)
    return [
        np.inf
        if chosen is None or (any_timed and not scored.timed)
        else last_follow_up(summary, scored)
        if isinstance(chosen, str)
        else chosen
        for scored in summary.variables
    ]


def parts_at(summary: Summary, horizons: list[float], nu: float) -> list[np.ndarray]:
    """For each variable, the rows' variance and squared bias."""
    return [
        deviance_parts(s.binary[0], s.binary[1], s.left, nu)
        if s.binary.size
        else s.parts[_index(s, horizon)]
        for s, horizon in zip(summary.variables, horizons)
    ]


def shifts_at(summary: Summary, horizons: list[float], nu: float) -> np.ndarray | None:
    """How far each row moves L by moving the posterior, then copies of the noise in that."""
    total: Any = 0.0
    for scored, horizon in zip(summary.variables, horizons):
        if scored.shifts is None:
            return None
        none = np.zeros((NOISE_BATCHES, *scored.shifts.shape))
        copies = np.vstack(
            [[scored.shifts], none if scored.shift_noise is None else scored.shift_noise]
        )
        total = total + at_nu(copies[:, _index(scored, horizon)].swapaxes(0, 1), nu)
    return np.hstack([total[:, s.first_row :][:, : len(s.unit_of_row)] for s in summary.variables])


def measure(idata: Fit, summary: Summary, nu: float, horizons: list[float]) -> LMeasure:
    variables, parts = summary.variables, parts_at(summary, horizons, nu)
    variance, bias = (float(sum(part[i].sum() for part in parts)) for i in range(2))
    series = np.sum(
        [at_nu(s.influence[_index(s, h)], nu) for s, h in zip(variables, horizons)], axis=0
    )
    censored = [~s.outcome.exact if len(s.left) == s.parts.shape[2] else None for s in variables]
    names = [scored.name for scored in variables]
    limits = {name: float(h) for name, h in zip(names, horizons) if h < np.inf}
    pointwise = labelled(idata, names, [part[0] + nu * part[1] for part in parts], censored, "l")
    doubts = extrapolation(summary, horizons, nu) + dominant_rows(summary, parts, nu, pointwise)
    return LMeasure(
        value=variance + nu * bias,
        variance=variance,
        bias=bias,
        mcse=float(series.std() / np.sqrt(effective_size(series))),
        pointwise=pointwise,
        nu=nu,
        transform=", ".join(dict.fromkeys(scored.transform for scored in variables)),
        horizon=limits if len(set(limits.values())) > 1 else next(iter(limits.values()), None),
        notes=tuple(summary.notes),
        warnings=(*summary.doubts, *doubts),
    )


def _index(scored: EndpointSummary, horizon: float) -> int:
    index = scored.index_of(horizon)
    if index is None:
        raise ValueError(
            f"the summary has no L for the horizon {horizon:g}. Pass the model, or give every "
            "model's lm.compute_predictive the same horizon=."
        )
    return index
