"""Replicates of the data from the reference model's whole prior, or from its fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._messages import quoted, warn
from pymc_lmeasure.calibration.censoring import StudyDesign
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.distributions.as_law import is_distribution, static_shape
from pymc_lmeasure.distributions.random_variable import draw_times
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.categories import Labelled
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.laws.splines import must_rise
from pymc_lmeasure.moments.general import Rows, between
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.reading.new_clusters import Simulator, draw_forward
from pymc_lmeasure.reading.priors import by_density_only
from pymc_lmeasure.refit.prior import TiedPrior
from pymc_lmeasure.summary.analysis import Analysis, ScaledEndpoint

_MOST_ROUNDS = 100  # of draws from a prior, so at least 1% of it must give a distribution
_CHECKED_VALUES = 5000  # enough to see a mean off by a tenth of an sd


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
    terms = analysis.terms.besides(analysis.endpoints)
    draws, least_ess = {}, int(np.clip(2 * count, 1000, 20_000))
    try:
        prior = TiedPrior(graph, terms, by_density_only(graph.model.free_RVs))
        refit = None if prior.density is None else prior.solve(start, seed, least_ess)
    except ValueError as error:
        raise ValueError(f'{error} Or pass draw_from="posterior".') from None
    if prior.density is not None and refit is not None:
        if refit.doubtful or refit.ess < count / 5:
            warn(
                f"its prior was hard to sample ({refit.ess:.0f} effective draws, "
                f"{refit.divergent:.0%} divergent), so the replicates may not represent it. Give "
                f"{quoted(prior.density.names)} less vague priors, or fix a0.",
                name,
            )
        draws = prior.density.constrain(rng.permutation(refit.resample(count, rng)))
    with np.errstate(all="ignore"):
        return _with_a_law(analysis, count, rng, draws)


def _with_a_law(
    analysis: Analysis, count: int, rng: np.random.Generator, tied: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A spline that falls has no density, so the prior is in effect cut down to the rest."""
    graph = analysis.posterior.graph
    conditions = [c.all() for x in analysis.endpoints if x.law for c in must_rise(x.law)]
    draws = draw_forward(graph, graph.model.free_RVs, count, rng, tied)
    if not conditions:
        return draws
    check, kept = LawsByDraw(graph, [], [pt.all(conditions)]), []
    for _ in range(_MOST_ROUNDS):
        is_valid = np.broadcast_to(check(draws)[1][0], count)
        kept.append({name: values[is_valid] for name, values in draws.items()})
        joined = {name: np.concatenate([x[name] for x in kept])[:count] for name in draws}
        if all(len(values) == count for values in joined.values()):
            return joined
        draws = draw_forward(graph, graph.model.free_RVs, count, rng, tied)
    raise ValueError(
        'under nearly all of its prior the spline falls. Narrow it, or pass draw_from="posterior".'
    )


def fitted_parameters(analysis: Analysis, count: int, seed: int) -> dict[str, np.ndarray]:
    """The fit's draws in a random order, none used again before all have been."""
    posterior = analysis.posterior
    picks = np.resize(np.random.default_rng((seed, 0)).permutation(posterior.n_draws), count)
    return {rv.name: posterior.values(rv.name)[picks] for rv in posterior.graph.model.free_RVs}


def _has_own_random(rv: Variable) -> bool:
    """Whether it, or a distribution inside it, has a logp that the user wrote."""
    return bool(by_density_only(x for x in ancestors([rv]) if is_distribution(x)))


class Source:
    """Simulates and censors one scored variable."""

    def __init__(
        self,
        graph: ModelGraph,
        scaled: ScaledEndpoint,
        horizon: float,
        rule: str,
        others: list[Outcome],
    ) -> None:
        """``others`` are rows of the same outcome, which show how the study was censored."""
        endpoint, law, seen = scaled.endpoint, scaled.endpoint.law, scaled.endpoint.outcome
        self.transform, self.size, self._near = scaled.transform, len(seen), seen.last_seen
        entry, latent = None if seen.entry is None else as_float(seen.entry), endpoint.latent
        confined = rule == "impute" and not seen.exact.all()
        is_custom = law is not None and not isinstance(law, Labelled) and _has_own_random(latent)
        can_invert = law is not None and law.has_cdf and not law.discrete
        # Draws that come from the cdf itself need no check against the density.
        self._law = LawsByDraw(graph, [law]) if law and is_custom and not can_invert else None
        if law is not None and (endpoint.by_law or is_custom) and can_invert:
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
            latent = graph.resized(latent, endpoint.shape)
        self._simulate = Simulator(graph, latent)
        self.names = self._simulate.names
        self._design, whole = None, Outcome.joined([seen, *others])
        self._others = whole.last_seen[len(seen) :]
        if rule == "resample" and not whole.exact.all():
            positive = scaled.law.positive is not False and whole.left.min() >= 0
            self._design = StudyDesign(whole, positive and not scaled.law.discrete)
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

    def check(self, parameters: Mapping[str, np.ndarray]) -> None:
        """Where the user wrote both, the random draws must have the moments of the density."""
        rng = np.random.default_rng(0)
        try:
            self(parameters, rng)
        except NotImplementedError:
            raise ValueError(
                "its CustomDist has no way to draw replicates. Give it random=, dist= or logcdf=."
            ) from None
        if self._law is None:
            return
        [law], _ = self._law({name: x[None] for name, x in parameters.items()})
        _, mean, variance = between(law, -np.inf, np.inf, Rows(self.transform, self._near, 1))
        count = -(-_CHECKED_VALUES // self.size)
        values = self.transform([self._simulate(parameters, rng).ravel() for _ in range(count)])
        z = ((values - mean) / np.sqrt(variance))[
            :, np.broadcast_to(variance, (1, self.size))[0] > 0
        ]
        # Heavy tails pull a sample's variance down, so allow for them.
        allowed = 6 * np.array([1, max((z**2).std(), 3)]) / np.sqrt(z.size)
        if (np.abs([z.mean(), (z**2).mean() - 1]) > allowed).any():
            raise ValueError(
                f"its CustomDist draws values that its logp does not describe: standardized, they "
                f"have mean {z.mean():.2f} and sd {z.std():.2f}. Make random= or dist= agree with "
                "logp=, or give it a logcdf=."
            )

    def __call__(self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator) -> Outcome:
        left = right = times = self._simulate(parameters, rng).ravel().astype(float)
        if self._design is not None:
            ends = self._design.censor(np.concatenate([times, self._others]), rng)
            left, right = (end[: self.size] for end in ends)
        late = times > self._limit
        return Outcome(np.where(late, self._limit, left), np.where(late, np.inf, right))


class Replicator:
    def __init__(self, analysis: Analysis, horizon: float | str | None, rule: str) -> None:
        graph = analysis.posterior.graph
        timed = [x for x in analysis.endpoints if x.timed]
        # Events that sit apart from the censored rows were at risk of censoring all the same.
        is_apart = any(not x.outcome.exact.any() for x in timed) and any(
            x.outcome.exact.all() for x in timed
        )
        self._sources = []
        for scaled in analysis.scaled_endpoints:
            joins = is_apart and scaled.endpoint.timed
            others = [x.outcome for x in timed if joins and x is not scaled.endpoint]
            self._sources.append(Source(graph, scaled, scaled.horizon(horizon), rule, others))

    def check(self, parameters: Mapping[str, np.ndarray]) -> None:
        """Simulate at plausible values, so that a fault is raised and not counted as overflow."""
        for source in self._sources:
            with np.errstate(all="ignore"):
                source.check(parameters)

    def kinds(self, values: np.ndarray) -> Censoring:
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
