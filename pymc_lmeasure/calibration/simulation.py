"""Replicates of the data from the reference model's whole prior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor
from pymc.distributions.shape_utils import change_dist_size

from pymc_lmeasure._messages import quoted, warn
from pymc_lmeasure.calibration.censoring import StudyDesign
from pymc_lmeasure.calibration.roles import kept_terms
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import draw_times
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.new_clusters import Simulator
from pymc_lmeasure.refit.prior import TiedPrior
from pymc_lmeasure.refit.terms import draw_forward
from pymc_lmeasure.summary.analysis import Analysis, ScaledEndpoint


@dataclass(frozen=True, eq=False)
class Replicate:
    """Left and right ends of all the scored values, as modelled and on the scored scale."""

    raw: np.ndarray
    scaled: np.ndarray
    degenerate: bool  # no events, or one value throughout


def draw_parameters(
    analysis: Analysis, start: Mapping[str, np.ndarray], count: int, seed: int, name: object
) -> dict[str, np.ndarray]:
    graph, rng = analysis.posterior.graph, np.random.default_rng((seed, 0))
    prior, draws = TiedPrior(graph, kept_terms(analysis)), {}
    if prior.density is not None:
        refit = prior.solve(start, seed, least_ess=int(np.clip(2 * count, 1000, 20_000)))
        if refit.doubtful or refit.ess < count / 5:
            warn(
                f"its prior was hard to sample ({refit.ess:.0f} effective draws, "
                f"{refit.divergent:.0%} divergent), so the replicates may not represent it. Give "
                f"{quoted(prior.density.names)} less vague priors, or fix a0.",
                name,
            )
        draws = prior.density.constrain(rng.permutation(refit.resample(count, rng)))
    with np.errstate(all="ignore"):
        return draw_forward(graph, graph.model.free_RVs, count, rng, draws)


class _Source:
    """Simulates and censors one scored variable."""

    def __init__(
        self, graph: ModelGraph, scaled: ScaledEndpoint, horizon: float, rule: str
    ) -> None:
        endpoint, law, seen = scaled.endpoint, scaled.endpoint.law, scaled.endpoint.outcome
        self.transform, self.size = scaled.transform, len(seen)
        entry, latent = None if seen.entry is None else as_float(seen.entry), endpoint.latent
        confined = rule == "impute" and not seen.exact.all()
        if law is not None and endpoint.by_law and law.has_cdf and not law.discrete:
            start = -np.inf if seen.entry is None else seen.entry
            within = (
                as_float(np.where(seen.exact, start, seen.left)),
                as_float(np.where(seen.exact, np.inf, seen.right)),
            )
            rng = pytensor.shared(np.random.default_rng(0))
            latent = draw_times(law, entry, (len(seen),), rng, within if confined else None)[1]
        elif confined:
            raise ValueError('censoring="impute" needs continuous times. Use "resample".')
        elif static_shape(latent) != endpoint.shape:
            latent = change_dist_size(latent, endpoint.shape)
        self._simulate = Simulator(graph, latent)
        self._design = None
        if rule == "resample" and not seen.exact.all():
            positive = scaled.law.positive is not False and seen.left.min() >= 0
            self._design = StudyDesign(seen, positive and not scaled.law.discrete)
        kinds = self._design.kinds if self._design else Censoring(True, False, False)
        # The cured must be censored somewhere, even in a study that censored nobody.
        ends = (
            endpoint.timed
            and horizon < np.inf
            and (rule != "resample" or (scaled.law.cure and not kinds.right))
        )
        self._limit = np.maximum(
            horizon if ends else np.inf, -np.inf if seen.entry is None else seen.entry
        )
        self.kinds = Censoring(kinds.exact, bool(kinds.right or ends), kinds.bracketed)

    def __call__(self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator) -> Outcome:
        left = right = times = self._simulate(parameters, rng).ravel().astype(float)
        if self._design is not None:
            left, right = self._design.censor(times, rng)
        late = times > self._limit
        return Outcome(np.where(late, self._limit, left), np.where(late, np.inf, right))


class Replicator:
    def __init__(self, analysis: Analysis, horizon: float | str | None, rule: str) -> None:
        graph = analysis.posterior.graph
        self._sources = [
            _Source(graph, s, s.horizon(horizon), rule) for s in analysis.scaled_endpoints
        ]

    def check(self, parameters: Mapping[str, np.ndarray]) -> None:
        """Simulate at plausible values, so that a fault is raised and not counted as overflow."""
        for source in self._sources:
            with np.errstate(all="ignore"):
                source(parameters, np.random.default_rng(0))

    def kinds(self, values: slice) -> Censoring:
        """The kinds of row that some of the values can be."""
        flags = np.repeat(
            [list(vars(s.kinds).values()) for s in self._sources],
            [s.size for s in self._sources],
            axis=0,
        )
        return Censoring(*map(bool, flags[values].any(axis=0)))

    def __call__(
        self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> Replicate | None:
        """None if the parameters are so extreme that the data overflow."""
        raw, scaled, degenerate = [], [], False
        for source in self._sources:
            try:
                with np.errstate(all="ignore"):
                    outcome = source(parameters, rng)
            except (ValueError, OverflowError):
                return None
            ends = np.array([outcome.left, outcome.right])
            raw.append(ends)
            scaled.append(np.where(np.isinf(ends), ends, source.transform(ends)))
            if np.isnan(scaled[-1]).any() or not np.isfinite(scaled[-1][:, outcome.exact]).all():
                return None
            constant = len(outcome) > 1 and (ends == ends[:, :1]).all()
            degenerate |= bool(constant or outcome.right_censored.all())
        return Replicate(np.hstack(raw), np.hstack(scaled), degenerate)
