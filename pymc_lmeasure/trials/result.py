"""The operating characteristics of a design."""

from __future__ import annotations

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_lmeasure._printing import Parts
from pymc_lmeasure.simulation.files import Simulated

_COUNTS = ("no_events", "failed", "doubtful", "borderline")


@dataclass(frozen=True, eq=False, repr=False)
class Trials(Simulated):
    """The result of :func:`simulate_trials`.

    Attributes
    ----------
    replicates : xarray.Dataset
        By scenario and trial, at the analysis that ended it: ``success``, ``futile``, ``look``
        (from 0), ``size``, ``events`` and ``duration``; the ``true`` value, posterior mean
        (``estimate``), ``sd`` and central 95% interval (``lower``, ``upper``) of the first rule's
        variable; and the refit's ``route`` and ``ess``. ``probability`` is by look and rule too.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     _ = pm.Binomial("responders", 40, pm.Beta("p", 1, 1), observed=0)
    >>> trials = lm.simulate_trials(
    ...     model, truth={"p": 0.5}, success=lm.Success("p", above=0.3), progressbar=False
    ... )
    >>> round(float(trials.replicates["estimate"].mean()), 2)
    0.5
    """

    _FORMAT = "trials", 1, "lm.simulate_trials", ("success", "probability", "estimate", "route")
    _FLOATS = "{:.3g}"

    @property
    def scenarios(self) -> pd.DataFrame:
        """The columns of ``truth`` that hold one number, and the ``meaning`` of each success rate.

        That is "type I error" if success is a false claim in every trial, "power" if it is in
        none, "assurance" if it is in some, and "success" if the truth does not say.
        """
        data, stored = self.replicates, json.loads(self.replicates.attrs["index"])
        labels, names = stored["labels"], stored["names"]
        index = pd.MultiIndex.from_tuples(list(map(tuple, labels)), names=names)
        index = index if len(names) > 1 else index.get_level_values(0)
        table = pd.DataFrame(data["setting"].to_numpy(), index, data["column"].to_numpy().tolist())
        null = data["null"].to_numpy().mean(axis=1)
        kinds = [null == 1, null == 0, null > 0], ["type I error", "power", "assurance"]
        table.insert(table.shape[1], "meaning", np.select(*kinds, "success"), allow_duplicates=True)
        return table

    def summary(self) -> pd.DataFrame:
        """Average over the trials of each scenario.

        Returns
        -------
        pandas.DataFrame
            With the index of ``truth``, and these columns:

            - ``success``, ``mcse``: the share of trials that succeed, and its Monte Carlo error.
            - ``early_success``, ``futility``: the shares that stop at an interim look.
            - ``bias``, ``rmse``: of the posterior mean of the first rule's variable.
            - ``coverage``: how often its central 95% interval holds the true value.
            - ``size``, ``events``, ``duration``: the means at the analysis that ends a trial.
            - ``mcse_early_success`` to ``mcse_duration``: their Monte Carlo errors.
            - ``no_events``: trials in which an arm, or a level of a covariate, had none.
            - ``failed``: trials whose last refit failed. They count as not succeeding, and have
              no estimate.
            - ``doubtful``: trials in which NUTS mixed poorly.
            - ``borderline``: trials within a refit's own error of a threshold.
        """
        data = {str(name): x.to_numpy() for name, x in self.replicates.data_vars.items()}
        errors, is_early = data["estimate"] - data["true"], data["look"] < self._n_looks - 1
        is_covered = (data["lower"] <= data["true"]) & (data["true"] <= data["upper"])
        with np.errstate(all="ignore"):
            found = {
                "success": _mean(data["success"]),
                "early_success": _mean(data["success"] & is_early),
                "futility": _mean(data["futile"]),
                "bias": _mean(errors),
                "rmse": _root(*_mean(errors**2)),
                "coverage": _mean(np.where(np.isnan(errors), np.nan, is_covered)),
                **{name: _mean(data[name]) for name in ("size", "events", "duration")},
            }
        success, count = found.pop("success")[0], self.replicates.sizes["trial"]
        inner = success.clip(1 / count, 1 - 1 / count)  # none in 1,000 is no proof of a rate of 0
        mcse = np.sqrt(inner * (1 - inner) / count)
        data["failed"] = data["route"] == "failed"
        columns = {
            "success": success,
            "mcse": mcse,
            **{name: value for name, (value, _) in found.items()},
            **{f"mcse_{name}": error for name, (_, error) in found.items()},
            **{name: data[name].sum(axis=1) for name in _COUNTS},
        }
        return pd.DataFrame(columns, self.scenarios.index)

    @property
    def _n_looks(self) -> int:
        return self.replicates.sizes["analysis"]

    def _parts(self) -> Parts:
        summary, attrs = self.summary(), self.replicates.attrs
        shown = ["success", "mcse", *["early_success", "futility"] * (self._n_looks > 1)]
        shown += ["bias", "rmse", "coverage", "size", "duration"]
        shown += [name for name in _COUNTS[:3] if summary[name].any()]
        scenarios = self.scenarios
        varies = (scenarios.nunique(dropna=False) > 1).to_numpy()
        varies = varies & ~scenarios.columns.isin(scenarios.index.names)
        varies[-1] = True
        parts = [scenarios.loc[:, varies], summary[shown].dropna(axis=1, how="all")]
        table = pd.concat([x.reset_index(drop=True) for x in parts], axis=1).set_axis(summary.index)
        title = f"{self.replicates.sizes['trial']:,} trials in each scenario. {attrs['design']}"
        return [title, table]


def _mean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By row, of the values that are not NaN, with its standard error."""
    known = ~np.isnan(values)
    count = known.sum(axis=1)
    mean = np.where(known, values, 0.0).sum(axis=1) / count
    squares = np.where(known, (values - mean[:, None]) ** 2, 0.0).sum(axis=1)
    return mean, np.sqrt(squares / (count - 1) / count)


def _root(mean: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.sqrt(mean), error / (2 * np.sqrt(mean))
