"""Set up a calibration from fits and models, anew or from a checkpoint."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import naming, warn
from pymc_lmeasure.calibration.checkpoint import State
from pymc_lmeasure.calibration.job import Batch, Job
from pymc_lmeasure.calibration.pilot import BASE_EFFORT, PILOT, needed_effort
from pymc_lmeasure.calibration.refitter import COLUMNS, Refitter
from pymc_lmeasure.calibration.roles import kept_terms
from pymc_lmeasure.calibration.simulation import Replicator, draw_parameters
from pymc_lmeasure.criteria.comparable import Comparable
from pymc_lmeasure.reading.bambi_fits import pymc_model_of
from pymc_lmeasure.summary.analysis import Analysis, read_analysis
from pymc_lmeasure.summary.options import ScoringOptions, inherited
from pymc_lmeasure.summary.stored import load


class Study:
    def __init__(
        self,
        fits: Mapping[Any, Fit],
        models: Mapping[Any, Any],
        options: Mapping[Any, ScoringOptions],
        comparable: Comparable,
        reference: Any,
        censoring: str,
        nu: float,
    ) -> None:
        self.names, self.reference = list(fits), reference
        self._analyses: dict[Any, Analysis] = {}
        for name, summary in comparable.summaries.items():
            with naming(name):
                fit, model = fits[name], pymc_model_of(models[name])
                own, was_scored = inherited(options[name], summary), load(fit) is None
                analysis = read_analysis(fit, model, own, is_checked=was_scored)
                kept_terms(analysis)
                order = [scored.name for scored in summary.variables]
                self._analyses[name] = replace(
                    analysis,
                    endpoints=sorted(analysis.endpoints, key=lambda t: order.index(t.name)),
                )
        source = self._analyses[reference]
        with naming(reference):
            self._replicator = Replicator(source, comparable.horizons[reference], censoring)
        self._refitters = []
        for name, analysis in self._analyses.items():
            with naming(name):
                places, horizon = _places(comparable, name, reference), comparable.horizons[name]
                self._refitters.append(
                    Refitter(analysis, horizon, nu, source, self._replicator, places)
                )
        ends = np.concatenate([[t.outcome.left, t.outcome.right] for t in source.endpoints], axis=1)
        self.settings = {
            "models": [str(name) for name in self.names],
            "reference": str(reference),
            "censoring": censoring,
            "nu": nu,
            "data": hashlib.sha256(ends.astype("<f4").tobytes()).hexdigest(),
        }

    def begin(self, table: pd.DataFrame, replicates: int, method: str, seed: int) -> State:
        starts, methods = [], []
        for (name, analysis), refitter in zip(self._analyses.items(), self._refitters):
            with naming(name):
                picks = analysis.posterior.spread_out(200)
                draws = {x: analysis.posterior.values(x)[picks] for x in refitter.density.names}
            starts.append(np.median(refitter.starts_at(draws), axis=0))
            methods.append(method)
            # Diagnostics cannot see a second mode, but the user's own fit can.
            fast = refitter.fast_l_of_observed(starts[-1], seed) if method == "auto" else np.nan
            observed, error = table.loc[name, ["l", "mcse"]]
            if abs(fast - observed) > 6 * error + 1e-3 * observed:
                methods[-1] = "nuts"
                warn(
                    f"the fast route gives L = {fast:.6g} on the observed data and the fit "
                    f"{observed:.6g}, so every refit uses NUTS. Check the fit for several modes.",
                    name,
                )
        settings = self.settings | {"replicates": replicates, "method": method}
        results = np.zeros((len(starts), replicates, len(COLUMNS)))
        return State(
            settings,
            seed,
            methods,
            starts,
            self._probes(starts),
            results,
            np.zeros(replicates, bool),
        )

    def check_resumable(
        self, state: State, path: Path, replicates: int, method: str, seed: int | None
    ) -> None:
        wanted = self.settings | {"replicates": replicates, "method": method}
        changed = [key for key, value in wanted.items() if state.settings.get(key) != value]
        changed += ["random_seed"] * (seed not in (None, state.seed))
        if not changed:
            sizes = [refitter.density.size for refitter in self._refitters]
            same_sizes = [len(start) for start in state.starts] == sizes
            if not (same_sizes and _alike(self._probes(state.starts), state.probes)):
                changed = ["models, covariates or scale"]
        if changed:
            raise ValueError(
                f"the checkpoint {path} was made with other {' and '.join(changed)}. It is left "
                "as it is; give another path, or delete it to start again."
            )

    def work(self, state: State) -> tuple[Job, list[Batch]]:
        """The batches that are left. Their bounds depend on the settings only."""
        index, count = self.names.index(self.reference), len(state.degenerate)
        refitter = self._refitters[index]
        with naming(self.reference):
            start = refitter.density.constrain(state.starts[index][None])
            self._replicator.check({name: values[0] for name, values in start.items()})
            parameters = draw_parameters(
                self._analyses[self.reference], start, count, state.seed, self.reference
            )
        points = refitter.starts_at(parameters)

        def batch(rows: slice) -> Batch:
            return Batch(
                range(count)[rows], {n: x[rows] for n, x in parameters.items()}, points[rows]
            )

        job = Job(
            self._replicator,
            self._refitters,
            state.starts,
            state.methods,
            index,
            state.seed,
            BASE_EFFORT,
        )
        effort = needed_effort(job, batch(slice(PILOT)))
        state.least_ess = state.least_ess or effort.least_ess
        size = 2 if "nuts" in state.methods else int(np.clip(count // 16, 4, 64))
        runs, done = [slice(i, i + size) for i in range(0, count, size)], state.done
        batches = [batch(rows) for rows in runs if not done[rows].all()]
        return replace(job, effort=effort._replace(least_ess=state.least_ess)), batches

    def _probes(self, starts: list[np.ndarray]) -> np.ndarray:
        return np.array([refitter.probe(start) for refitter, start in zip(self._refitters, starts)])


def _places(comparable: Comparable, name: Any, reference: Any) -> np.ndarray:
    """Where each of a model's values is among the reference model's."""
    own, theirs = comparable.pairings[name], comparable.pairings[reference]
    places = np.arange(sum(len(x.left) for x in comparable.summaries[name].variables))
    if name != reference and any((x.ties >= 0).any() for x in (own, theirs)):
        raise ValueError(
            "its rows are split over variables otherwise than another model's, and tied outcomes "
            "hide which row is which. A replicate must reach the right rows, so split them alike "
            "in every model."
        )
    places[own.order] = places[theirs.order].copy()
    return places


def _alike(probes: np.ndarray, stored: np.ndarray) -> bool:
    """Densities up to a constant, then L. PyMC 5 rounds some constants to single precision."""
    now, then = (np.column_stack([np.diff(x[:, :-1]), x[:, -1]]) for x in (probes, stored))
    return np.allclose(now, then, 1e-6, 1e-6, equal_nan=True)
