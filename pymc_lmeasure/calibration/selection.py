"""How often each criterion picks each model, with each taken as true in turn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import pandas as pd
import xarray as xr

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._keywords import Calibrating, with_keywords
from pymc_lmeasure._messages import check_choice, warn
from pymc_lmeasure._printing import Parts
from pymc_lmeasure.calibration.running import announce_failures, simulate
from pymc_lmeasure.calibration.study import Design
from pymc_lmeasure.reading.bambi_fits import pymc_model_of
from pymc_lmeasure.reading.priors import advice_on_effects
from pymc_lmeasure.simulation.files import Simulated

CRITERIA = {"l": "L", "lpml": "LPML"}


@dataclass(frozen=True, eq=False, repr=False)
class SelectionRates(Simulated):
    """The result of :func:`selection_rates`.

    Attributes
    ----------
    replicates : xarray.Dataset
        By ``true`` model, ``model`` and ``replicate``: ``l``, ``lpml`` (on the scored scale) with
        the largest ``lpml_pareto_k`` of the rows that need smoothing, and the refit's ``route``,
        ``ess``, ``pareto_k`` and ``doubtful``. A failed refit is NaN. Also ``observed_l``,
        ``observed_mcse`` and ``observed_lpml`` by model, ``degenerate``, and the settings in
        ``attrs``.

    Examples
    --------
    >>> models, fits = zip(*map(lm.example_fit, ["weibull", "lognormal"]))
    >>> rates = lm.selection_rates(
    ...     dict(zip("ab", fits)), models=dict(zip("ab", models)), replicates=10, progressbar=False
    ... )
    >>> rates.summary("lpml").sum(axis=1).tolist()
    [1.0, 1.0]
    """

    _FORMAT = "selection", 1, "lm.selection_rates", ("l", "lpml", "route")

    def __post_init__(self) -> None:
        for variable in self.replicates.data_vars.values():
            variable.to_numpy().flags.writeable = False

    def summary(self, criterion: str = "l") -> pd.DataFrame:
        """How often each model (column) is chosen when each (row) is true.

        Parameters
        ----------
        criterion : {"l", "lpml"}
            What chooses. Models that tie share a replicate.

        Returns
        -------
        pandas.DataFrame
            Each row sums to 1, over the replicates in which no refit failed.
        """
        return _as_table(self._chosen(criterion).mean("replicate"))

    def mcse(self, criterion: str = "l") -> pd.DataFrame:
        """The Monte Carlo errors of :meth:`summary`. A rate of 0 or 1 has one too."""
        chosen = self._chosen(criterion)
        count = chosen.count("replicate")
        rate = (chosen.sum("replicate") + 1) / (count + 2)
        return _as_table((rate * (1 - rate) / count.where(count > 0)) ** 0.5)

    @property
    def failed(self) -> pd.Series:
        """For each true model, the replicates that are left out because a refit failed."""
        return self.replicates["l"].isnull().any("model").sum("replicate").to_series()

    def _chosen(self, criterion: str) -> xr.DataArray:
        check_choice("criterion", criterion, tuple(CRITERIA))
        values = self.replicates[criterion] * (1 if criterion == "l" else -1)
        is_best = values == values.min("model")
        return is_best / is_best.sum("model").where(values.notnull().all("model"))

    def _parts(self) -> Parts:
        count, source = self.replicates.sizes["replicate"], self.replicates.attrs["draw_from"]
        lines: Parts = [
            f"Percent chosen (and mcse), in {count} replicates from each model's {source}"
        ]
        for criterion, label in CRITERIA.items():
            rates, errors = (100 * x(criterion) for x in (self.summary, self.mcse))
            cells = rates.map("{:.0f}".format) + errors.map(" ({:.1f})".format)
            lines.append(cells.rename_axis(columns=f"by {label}"))
        if self.failed.any():
            lines.append(f"Left out, since a refit failed: {self.failed.to_dict()}")
        lines.append("A win says little if the model wins nearly as often when another is true.")
        return lines


def _as_table(values: xr.DataArray) -> pd.DataFrame:
    return values.transpose("true", "model").to_pandas().rename_axis(columns="chosen")


@with_keywords(Calibrating)
def selection_rates(
    idata_dict: Mapping[Any, Fit],
    *,
    models: Mapping[Any, Any],
    replicates: int = 500,
    draw_from: str = "posterior",
    censoring: str = "resample",
    nu: float = 0.5,
    **keywords: Unpack[Calibrating],
) -> SelectionRates:
    """Whether L and LPML can tell these models apart, in a study like this one.

    Each model is taken as true in turn. Studies are drawn from it, every model is refitted to
    each, and each criterion picks one. A criterion that picks the same model whichever is true
    says nothing by picking it for your data.

    Parameters
    ----------
    idata_dict, models : dict
        Two or more fits of the same data and their models, by the same names.
    replicates : int, default 500
        Number of simulated data sets for each true model.
    draw_from : {"posterior", "prior"}
        Where the true model's parameters come from; see :func:`calibrate`.
    censoring, method, executor, checkpoint, progressbar
        See :func:`calibrate`.
    nu
        See :func:`compare`.
    **keywords
        See :func:`calibrate`.

    Returns
    -------
    SelectionRates

    Examples
    --------
    >>> models, fits = {}, {}
    >>> for name in ("weibull", "lognormal"):
    ...     models[name], fits[name] = lm.example_fit(name)
    >>> rates = lm.selection_rates(fits, models=models, replicates=20, progressbar=False)
    >>> bool(rates.summary("lpml").loc["weibull", "weibull"] > 0.5)
    True
    """
    if isinstance(idata_dict, dict) and len(idata_dict) == 1:
        raise ValueError("there is only one model, so nothing to select. Pass two or more.")
    design = Design("selection_rates", replicates, draw_from, censoring, keywords.pop("method"), nu)
    data = simulate(idata_dict, models, keywords, design)
    announce_failures(data)
    # One k above 0.7 among hundreds of rows is common with so few draws, and moves LPML little.
    shares = (data["lpml_pareto_k"] > 1).mean(["true", "replicate"])
    for name, share in shares.to_series().items():
        if share > 0.25:
            warn(
                f"some Pareto k is above 1 in {share:.0%} of its refits, so its LPML is too high "
                "there and it is chosen by LPML too often. "
                + advice_on_effects(pymc_model_of(models[name]), "Use less vague priors."),
                name,
            )
    return SelectionRates._of(data)
