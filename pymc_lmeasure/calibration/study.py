"""Replicates from some of the models, with every model refitted to each."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import check_choice, check_count, check_nu, naming, warn
from pymc_lmeasure.calibration.job import Replication, TrueValues
from pymc_lmeasure.calibration.markers import Markers
from pymc_lmeasure.calibration.pilot import BASE_EFFORT, PILOT, needed_effort
from pymc_lmeasure.calibration.refitter import COLUMNS, Effort, Refitter
from pymc_lmeasure.calibration.replicates import Replicator
from pymc_lmeasure.criteria.comparable import Comparable
from pymc_lmeasure.reading.bambi_fits import pymc_model_of
from pymc_lmeasure.simulation.parameters import draw_parameters, fitted_parameters
from pymc_lmeasure.simulation.runner import Study
from pymc_lmeasure.summary.analysis import Analysis, read_analysis
from pymc_lmeasure.summary.options import ScoringOptions, inherited
from pymc_lmeasure.summary.stored import load
from pymc_lmeasure.terms.custom_hazards import check_simulated, has_custom_hazard

_LEAST_ESS_FOR_LPML = 400  # what ArviZ asks of a fit; leaving a row out needs the tails


@dataclass
class Design:
    """The settings that decide a simulation's result, besides its models and seed."""

    task: str  # "calibrate" or "selection_rates"
    replicates: int  # for each true model
    draw_from: str
    censoring: str
    method: str
    nu: float

    def __post_init__(self) -> None:
        check_choice("draw_from", self.draw_from, ("prior", "posterior"))
        check_choice("censoring", self.censoring, ("resample", "none", "impute"))
        check_choice("method", self.method, ("auto", "nuts"))
        self.replicates = check_count("replicates", self.replicates, least=2, most=1_000_000)
        self.nu = check_nu(self.nu)


class CalibrationStudy(Study):
    def __init__(
        self,
        fits: Mapping[Any, Fit],
        models: Mapping[Any, Any],
        options: Mapping[Any, ScoringOptions],
        comparable: Comparable,
        truths: Sequence[Any],
        design: Design,
        table: pd.DataFrame,
        seed: int,
    ) -> None:
        self._table, self._seed, self._batches = table, seed, list[TrueValues]()
        self.shape = design.replicates * len(truths), 1, len(fits) * len(COLUMNS) + 1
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
        self._known: dict[Any, Refitter] = {}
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
        markers = Markers(self._analyses, truth)
        with naming(truth):
            replicator = Replicator(source, comparable.horizons[truth], design.censoring, markers)
        form = [  # of the replicates. True models that share it share the refitters.
            (rows.kinds, x.law.discrete, x.endpoint.outcome.right.tobytes())
            for rows, x in zip(replicator.sources, source.scaled_endpoints)
        ]
        for name, analysis in self._analyses.items():
            with naming(name):
                places, horizon = _places(comparable, name, truth), comparable.horizons[name]
                if (key := (name, places.tobytes(), *form)) not in self._known:
                    own = analysis, horizon, design.nu, source, replicator, places
                    self._known[key] = Refitter(*own, with_lpml=design.task == "selection_rates")
                refitters.append(self._known[key])
        return replicator, refitters

    def probes(self, plan: dict[str, Any]) -> dict[str, np.ndarray]:
        if not plan:
            plan["starts"], plan["methods"] = zip(*map(self._start_and_method, self.names))
        pairs = list(zip(self._refitters, map(np.array, plan["starts"])))
        is_alike = all(len(start) == x.density.size for x, start in pairs)
        return {"models, covariates or scale": np.array([x.probe(y) for x, y in pairs if is_alike])}

    def _start_and_method(self, name: Any) -> tuple[list[float], str]:
        refitter = self._refitters[self.names.index(name)]
        posterior = self._analyses[name].posterior
        with naming(name):
            draws = {
                x: posterior.values(x)[posterior.spread_out(200)] for x in refitter.density.names
            }
        start, method = np.median(refitter.starts_at(draws), axis=0), self.design.method
        # Diagnostics cannot see a second mode, but the user's own fit can.
        fast = refitter.fast_l_of_observed(start, self._seed) if method == "auto" else np.nan
        observed, error = self._table.loc[name, ["l", "mcse"]]
        if abs(fast - observed) > 6 * error + 1e-3 * observed:
            method = "nuts"
            warn(
                f"the fast route gives L = {fast:.6g} on the observed data and the fit "
                f"{observed:.6g}, so every refit uses NUTS. Check the fit for several modes.",
                name,
            )
        return start.tolist(), method

    def jobs(self, plan: dict[str, Any]) -> list[Replication]:
        count, jobs, efforts = self.design.replicates, [], []
        size = 2 if "nuts" in plan["methods"] else int(np.clip(count // 8, 4, 128))
        n_pilots = max(PILOT // len(self.truths), PILOT // 2)
        for truth in range(len(self.truths)):
            job, whole = self._job(truth, list(map(np.array, plan["starts"])), plan["methods"])
            self._check_custom_hazards(job, whole[:PILOT])
            efforts += [] if "finer" in plan else [needed_effort(job, whole[:n_pilots])]
            self._batches += [whole[start : start + size] for start in range(0, count, size)]
            jobs.append(job)
        if efforts:
            least_ess, plan["finer"], _ = map(max, zip(*efforts))
            least = _LEAST_ESS_FOR_LPML if self.design.task == "selection_rates" else 0
            plan["least_ess"] = plan.get("least_ess") or max(least_ess, least)
        return [replace(x, effort=Effort(plan["least_ess"], plan["finer"])) for x in jobs]

    def batches(self, analysis: int) -> Iterator[TrueValues]:
        return iter(self._batches)

    def _job(
        self, truth: int, starts: list[np.ndarray], methods: list[str]
    ) -> tuple[Replication, TrueValues]:
        """The work with one model true, and all of its replicates."""
        name, (replicator, refitters) = self.truths[truth], self._by_truth[truth]
        index = self.names.index(name)
        count = self.design.replicates
        analysis = self._analyses[name]
        with naming(name):
            start = refitters[index].density.constrain(starts[index][None])
            replicator.check({key: values[0] for key, values in start.items()})
            if self.design.draw_from == "prior":
                parameters = draw_parameters(analysis, start, count, self._seed, name)
            else:
                parameters = fitted_parameters(analysis, count, self._seed)
        job = Replication(replicator, refitters, starts, methods, index, self._seed, BASE_EFFORT)
        numbers = np.arange(truth * count, (truth + 1) * count)
        return job, TrueValues(truth, numbers, parameters, refitters[index].starts_at(parameters))

    def _check_custom_hazards(self, job: Replication, pilot: TrueValues) -> None:
        for model, (name, analysis) in enumerate(self._analyses.items()):
            if not any(map(has_custom_hazard, analysis.endpoints)):
                continue
            made = {i: x for i, x in enumerate(job.replicates(pilot)) if x is not None}
            refitter, starts = job.refitters[model], job.starts_of(model, pilot, list(made))
            draws = refitter.density.constrain(starts + np.zeros((len(made), 1)))
            by_variable = zip(*(x.outcomes for x in refitter.seen_in(list(made.values()))))
            with naming(name):
                for endpoint, outcomes in zip(analysis.endpoints, by_variable):
                    check_simulated(endpoint, draws, outcomes)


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
