"""The operating characteristics of a design."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lmeasure._messages import check_count, is_number, some_labels, warn
from pymc_lmeasure._printing import Parts
from pymc_lmeasure.simulation.files import Simulated
from pymc_lmeasure.trials.revisit import refined, rows_of
from pymc_lmeasure.trials.study import TrialStudy
from pymc_lmeasure.trials.threshold import Threshold, decided, is_rough, smallest_threshold

_MOVED = " The final threshold was then set to "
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
    _study: TrialStudy | None = field(default=None, kw_only=True)  # a file has none
    _refined: dict[float, xr.Dataset] = field(default_factory=dict, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_study": None}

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

    def threshold(self, alpha: float = 0.025, *, null: Any = None) -> Threshold:
        """The smallest final threshold that holds the type I error in every null scenario.

        The interim looks stay as they are. Trials near the threshold are refitted with more draws.

        Parameters
        ----------
        alpha : float
            The most type I error.
        null : list, optional
            The labels of the scenarios in which to hold it. By default, all whose meaning is
            "type I error".
        """
        if not (is_number(alpha) and 0 < alpha < 1):
            raise ValueError(f"alpha must be between 0 and 1, not {alpha!r}.")
        meaning = self.scenarios.iloc[:, -1].to_numpy()
        if null is None:
            nulls = np.flatnonzero(meaning == "type I error")
        else:
            nulls = np.array(
                [self._position(x) for x in (null if isinstance(null, list) else [null])]
            )
        if not len(nulls) or (meaning[nulls] == "power").any():
            raise ValueError(
                "a threshold needs scenarios in which success would be false, and no others. Add "
                "one to truth, or name them in null=."
            )
        found = smallest_threshold(data := self.replicates, alpha, nulls)
        for _ in range(1 if self._study is None else 2):
            found = smallest_threshold(data := self._near(found), alpha, nulls)
        self._refined[float(found)] = data
        return found

    def with_threshold(self, threshold: float) -> Trials:
        """The same trials, had the final analysis asked for another posterior probability.

        Parameters
        ----------
        threshold : float
            For every rule of success.
        """
        if not (is_number(threshold) and 0 < threshold < 1):
            raise ValueError(f"threshold must be between 0 and 1, not {threshold!r}.")
        data = self._refined.get(threshold) or self._near(threshold)
        success = data["success"].copy(data=decided(data, threshold))
        words = data.attrs["design"].partition(_MOVED)[0] + f"{_MOVED}{threshold:.5g}."
        return Trials(data.assign(success=success).assign_attrs(design=words), _study=self._study)

    def data(self, scenario: Any, trial: int, *, look: int | None = None) -> pd.DataFrame:
        """One trial's rows, drawn again from the seed.

        Parameters
        ----------
        scenario
            Its label in ``truth``.
        trial : int
            From 0.
        look : int, optional
            The analysis, from 0. By default the one that ended the trial.

        Returns
        -------
        pandas.DataFrame
            The patients who had entered, then any history that is drawn or weighted anew: the
            ``variable``, the model's ``row`` that each is or was drawn from, ``time`` and ``event``
            or ``value``, any ``weight``, and each ``pm.Data`` that has a value by row. A
            joint model's visits follow its patients, and match them by ``subject``; a power
            prior's are named as in ``marker@earlier``.
        """
        if self._study is None:
            raise ValueError(
                "a saved result holds no rows. Run simulate_trials again with its seed, or with "
                "its checkpoint, which refits nothing."
            )
        at, sizes = self._position(scenario), self.replicates.sizes
        for name, x, count in ("trial", trial, sizes["trial"]), ("look", look or 0, self._n_looks):
            if check_count(name, x, least=0) >= count:
                raise ValueError(f"{name} runs from 0 to {count - 1}, not to {x}.")
        look = int(self.replicates["look"][at, int(trial)]) if look is None else int(look)
        return rows_of(self._study, at, int(trial), look)

    def _position(self, label: Any) -> int:
        labels = self.scenarios.index.tolist()
        if labels.count(label) != 1:
            raise ValueError(f"{label!r} is not the label of one scenario: {some_labels(labels)}.")
        return labels.index(label)

    def _near(self, threshold: float) -> xr.Dataset:
        if self._study is not None:
            return refined(self._study, self.replicates, float(threshold))
        if is_rough(self.replicates, threshold).mean(axis=1).max() > 0.002:
            warn(
                "a saved result cannot refit the trials near a new threshold, so their noise stays "
                "in the rates. Run simulate_trials again with its checkpoint, and use that result."
            )
        return self.replicates

    def summary(self, threshold: float | None = None) -> pd.DataFrame:
        """Average over the trials of each scenario.

        Parameters
        ----------
        threshold : float, optional
            Another one for the final analysis. If :meth:`threshold` gave it, its own error is part
            of the ``mcse`` of a power.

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
            - ``success_at_1``, ``futility_at_1`` and so on: with looks, the shares that stop at
              each analysis, counted from 1.
        """
        if threshold is not None:
            moved, error = self.with_threshold(threshold), getattr(threshold, "mcse", 0.0)
            low, high = (
                decided(moved.replicates, threshold + x).mean(axis=1) for x in (error, -error)
            )
            is_null, table = self.scenarios.iloc[:, -1] == "type I error", moved.summary()
            return table.assign(mcse=np.hypot(table["mcse"], np.where(is_null, 0, high - low) / 2))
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
        for look in range(self._n_looks if self._n_looks > 1 else 0):
            ends = {"success": "success", "futility": "futile"}
            for name in list(ends)[: 1 + (look < self._n_looks - 1)]:
                columns[f"{name}_at_{look + 1}"] = (data[ends[name]] & (data["look"] == look)).mean(
                    axis=1
                )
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
