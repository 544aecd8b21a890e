"""Go back to trials that have run: for their rows, or to refit some more precisely."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure.refit.result import ROUTES
from pymc_lmeasure.simulation.runner import Runner, Study
from pymc_lmeasure.trials.course import TrialData
from pymc_lmeasure.trials.generator import SimulatedTrials
from pymc_lmeasure.trials.posteriors import COLUMNS, Posteriors, TrialBatch
from pymc_lmeasure.trials.study import TrialStudy
from pymc_lmeasure.trials.threshold import is_near


class _Again(Study):
    """The final analysis of some trials, as precise as another threshold asks."""

    def __init__(self, study: TrialStudy, wanted: np.ndarray, threshold: float) -> None:
        self._study, self._wanted, self._threshold = study, wanted, threshold
        self.settings, self.shape = {}, (study.shape[0], 1, study.shape[2])
        self.twins = np.arange(study.shape[0])

    def probes(self, plan: dict[str, Any]) -> dict[str, np.ndarray]:
        return {}

    def jobs(self, plan: dict[str, Any]) -> list[Posteriors]:
        return [x.judging_at(self._threshold) for x in self._study.jobs(plan)]

    def batches(self, analysis: int) -> Iterator[TrialBatch]:
        return self._study.batches_of(self._study.shape[1] - 1, self._wanted, self.twins)


def refined(study: TrialStudy, data: xr.Dataset, threshold: float) -> xr.Dataset:
    """A copy in which the trials near a threshold have been refitted."""
    again, data = _Again(study, is_near(data, threshold).ravel(), threshold), data.copy(deep=True)
    rows = Runner(None, None, study.seed, False)(again)[again.twins, 0]
    is_new = np.isin(rows[:, 0], [ROUTES.index(x) for x in ("importance", "nuts")])
    at = np.unravel_index(np.flatnonzero(is_new), data["ess"].shape)
    data["borderline"].values[...] = False
    for name in ("ess", "borderline", "estimate", "sd", "lower", "upper"):
        data[name].values[at] = rows[is_new, COLUMNS.index(name)]
    data["probability"].values[*at, -1] = rows[is_new, len(COLUMNS) :]
    return data


def rows_of(study: TrialStudy, scenario: int, trial: int, look: int) -> pd.DataFrame:
    block, at = study.block_of(scenario, trial)
    generator, terms = study.generator_of(scenario), study.terms
    tables, resampler = [], generator.resampler
    for endpoint, rows in zip(generator.endpoints, generator.rows):
        seen = block.looks[look].seen.part(np.array([at]), rows)
        table = _table(endpoint.name, seen, generator.is_timed)
        if block.patients is not None:
            table["row"] = block.patients[at]
        for name, values in _data_by_row(study, scenario, len(table)).items():
            stays = (
                resampler is None or pd.Series(values).groupby(resampler.arms).nunique().max() == 1
            )
            table[name] = values if stays else values[table["row"]]
        visits = _visits(table, block, at, seen, generator.origins[endpoint.name])
        tables += [table[seen.patients[0] > 0], *visits]
    for term in terms.all:
        if term.name in block.histories or term.name in block.weights:
            drawn, old = block.histories.get(term.name), term.endpoint.outcome
            kept = TrialData(old.left[None], old.exact[None], np.ones((1, len(old)), int))
            seen = kept if drawn is None else drawn.part(np.array([at]))
            table = _table(term.name, seen, term.endpoint.timed)
            visits = _visits(table, block, at, seen, generator.origins.get(term.name))
            weights = (
                block.weights[term.name][at]
                if term.name in block.weights
                else term.endpoint.weights
            )
            tables += [table if weights is None else table.assign(weight=weights), *visits]
    return pd.concat(tables, ignore_index=True)


def _visits(
    table: pd.DataFrame, block: SimulatedTrials, at: int, seen: TrialData, source: Any
) -> list[pd.DataFrame]:
    """Those that were drawn, if any. It adds each row's subject and cause to the ``table``."""
    if (measured := block.markers.get(name := table["variable"].iloc[0])) is None:
        return []
    _, causes, made = measured.seen(at, *(x[0] for x in seen))
    if source.causes:
        table["cause"] = np.array([*source.causes, None])[causes]
    table["subject"] = np.arange(len(table))
    # A history's marker often has the name of the trial's.
    marker = next((x.name for x in source.companions), f"{source.follow_up.marker_name}@{name}")
    own = table.loc[made.subjects, ["row", "subject"]]
    own = own.assign(variable=marker, time=made.time, value=made.value)
    return [own.sort_values(["subject", "time"])]


def _table(name: str, seen: TrialData, is_timed: bool) -> pd.DataFrame:
    values, is_exact, patients = (x[0] for x in seen)
    own = {"time": values, "event": 1 * is_exact} if is_timed else {"value": values}
    more = {"patients": patients} if patients.max() > 1 else {}
    return pd.DataFrame({"variable": name, "row": np.arange(len(values)), **own, **more})


def _data_by_row(study: TrialStudy, scenario: int, count: int) -> dict[str, np.ndarray]:
    """The ``pm.Data`` of either model that have one value for each row, and are no outcome."""
    found = {}
    for terms in filter(None, (study.protocol.source, study.terms)):
        outcomes = [terms.model.rvs_to_values[x.variable] for x in terms.observed]
        for x in (x for x in terms.model.data_vars if x not in outcomes):
            values = study.scenarios[scenario].data.get(x.name, evaluate(x))
            if values.shape == (count,) and x.name not in ("time", "event", "value", "row"):
                found[x.name] = values
    return found
