"""Set up a simulation from fits and models, anew or from a checkpoint."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import naming, warn
from pymc_lmeasure.calibration.checkpoint import State
from pymc_lmeasure.calibration.job import Batch, Job, Jobs
from pymc_lmeasure.calibration.pilot import BASE_EFFORT, PILOT, needed_effort
from pymc_lmeasure.calibration.refitter import COLUMNS, Effort, Refitter
from pymc_lmeasure.calibration.simulation import Replicator, draw_parameters, fitted_parameters
from pymc_lmeasure.criteria.comparable import Comparable
from pymc_lmeasure.reading.bambi_fits import pymc_model_of
from pymc_lmeasure.refit.files import refuse_changes
from pymc_lmeasure.summary.analysis import Analysis, read_analysis
from pymc_lmeasure.summary.options import ScoringOptions, inherited
from pymc_lmeasure.summary.stored import load
from pymc_lmeasure.terms.custom_hazards import check_simulated, has_custom_hazard

_LEAST_ESS_FOR_LPML = 400  # what ArviZ asks of a fit; leaving a row out needs the tails


@dataclass(frozen=True)
class Design:
    """The settings that decide a simulation's result, besides its models and seed."""

    task: str  # "calibrate" or "selection_rates"
    replicates: int  # for each true model
    draw_from: str
    censoring: str
    method: str
    nu: float


class Study:
    def __init__(
        self,
        fits: Mapping[Any, Fit],
        models: Mapping[Any, Any],
        options: Mapping[Any, ScoringOptions],
        comparable: Comparable,
        truths: Sequence[Any],
        design: Design,
    ) -> None:
        self.names, self.truths, self.design = list(fits), list(truths), design
        self._analyses: dict[Any, Analysis] = {}
        for name, summary in comparable.summaries.items():
            with naming(name):
                fit, model = fits[name], pymc_model_of(models[name])
                own, was_scored = inherited(options[name], summary), load(fit) is None
                analysis = read_analysis(fit, model, own, is_checked=was_scored)
                analysis.terms.check_replaceable(analysis.endpoints, "describe them with response=")
                if own.response is not None and analysis.likelihood_doubts:
                    raise ValueError(analysis.likelihood_doubts[0])
                order = [scored.name for scored in summary.variables]
                self._analyses[name] = replace(
                    analysis,
                    endpoints=sorted(analysis.endpoints, key=lambda t: order.index(t.name)),
                )
        self._by_truth = [self._with_truth(truth, comparable) for truth in truths]
        self._refitters, source = self._by_truth[0][1], self._analyses[truths[0]]
        ends = np.concatenate([[t.outcome.left, t.outcome.right] for t in source.endpoints], axis=1)
        self.settings = {
            "models": [str(name) for name in self.names],
            "reference": ", ".join(map(str, truths)),
            **asdict(design),
            "data": hashlib.sha256(ends.astype("<f4").tobytes()).hexdigest(),
        }

    def _with_truth(self, truth: Any, comparable: Comparable) -> tuple[Replicator, list[Refitter]]:
        source, design, refitters = self._analyses[truth], self.design, []
        with naming(truth):
            replicator = Replicator(source, comparable.horizons[truth], design.censoring)
        for name, analysis in self._analyses.items():
            with naming(name):
                places, horizon = _places(comparable, name, truth), comparable.horizons[name]
                own = analysis, horizon, design.nu, source, replicator, places
                refitters.append(Refitter(*own, with_lpml=design.task == "selection_rates"))
        return replicator, refitters

    def begin(self, table: pd.DataFrame, seed: int) -> State:
        starts, methods, method = [], [], self.design.method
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
        count = self.design.replicates * len(self.truths)
        results, probes = np.zeros((len(starts), count, len(COLUMNS))), self._probes(starts)
        return State(self.settings, seed, methods, starts, probes, results, np.zeros(count, bool))

    def check_resumable(self, state: State, path: Path, seed: int | None) -> None:
        changed = [key for key, value in self.settings.items() if state.settings.get(key) != value]
        changed += ["random_seed"] * (seed not in (None, state.seed))
        if not changed:
            sizes = [refitter.density.size for refitter in self._refitters]
            same_sizes = [len(start) for start in state.starts] == sizes
            if not (same_sizes and _alike(self._probes(state.starts), state.probes)):
                changed = ["models, covariates or scale"]
        refuse_changes(path, changed)

    def work(self, state: State) -> tuple[Jobs, list[Batch]]:
        """The batches that are left. Their bounds depend on the settings only."""
        count, done = self.design.replicates, state.done
        size = 2 if "nuts" in state.methods else int(np.clip(count // 16, 4, 64))
        jobs, batches, efforts = [], [], []
        for truth in range(len(self.truths)):
            job, whole = self._job(truth, state)
            self._check_custom_hazards(job, whole[:PILOT])
            efforts.append(needed_effort(job, whole[:PILOT]))
            parts = (whole[start : start + size] for start in range(0, count, size))
            batches += [batch for batch in parts if not done[batch.numbers].all()]
            jobs.append(job)
        least_ess, finer = map(max, zip(*efforts))
        if self.design.task == "selection_rates":
            least_ess = max(least_ess, _LEAST_ESS_FOR_LPML)
        state.least_ess = state.least_ess or least_ess
        return Jobs([replace(x, effort=Effort(state.least_ess, finer)) for x in jobs]), batches

    def _job(self, truth: int, state: State) -> tuple[Job, Batch]:
        """The work with one model true, and all of its replicates."""
        name, (replicator, refitters) = self.truths[truth], self._by_truth[truth]
        index, count, analysis = (
            self.names.index(name),
            self.design.replicates,
            self._analyses[name],
        )
        with naming(name):
            start = refitters[index].density.constrain(state.starts[index][None])
            replicator.check({key: values[0] for key, values in start.items()})
            if self.design.draw_from == "prior":
                parameters = draw_parameters(analysis, start, count, state.seed, name)
            else:
                parameters = fitted_parameters(analysis, count, state.seed)
        job = Job(
            replicator, refitters, state.starts, state.methods, index, state.seed, BASE_EFFORT
        )
        numbers = range(truth * count, (truth + 1) * count)
        return job, Batch(truth, numbers, parameters, refitters[index].starts_at(parameters))

    def _check_custom_hazards(self, job: Job, pilot: Batch) -> None:
        for model, (name, analysis) in enumerate(self._analyses.items()):
            if not any(map(has_custom_hazard, analysis.endpoints)):
                continue
            made = {i: x for i, x in enumerate(job.replicates(pilot)) if x is not None}
            refitter, starts = job.refitters[model], job.starts_of(model, pilot, list(made))
            draws = refitter.density.constrain(starts + np.zeros((len(made), 1)))
            by_variable = zip(*refitter.outcomes_in(list(made.values())))
            with naming(name):
                for endpoint, outcomes in zip(analysis.endpoints, by_variable):
                    check_simulated(endpoint, draws, outcomes)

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
