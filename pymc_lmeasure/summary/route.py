"""Stream a posterior through the kernel, in chunks of draws."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from rich.progress import track

from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw, chunks
from pymc_lmeasure.reading.new_clusters import NewClusters, Simulator
from pymc_lmeasure.reading.posterior import Posterior
from pymc_lmeasure.summary.analysis import Analysis, ScaledEndpoint
from pymc_lmeasure.summary.categorical.binary import BinaryLoss
from pymc_lmeasure.summary.leave_one_out import LeaveOutStream
from pymc_lmeasure.summary.means import PosteriorMeans
from pymc_lmeasure.summary.stored import EndpointSummary

_PILOT_DRAWS = 64
NO_MOMENTS = (
    "the predictive variance on the {scale} scale does not exist for some draws, or its tail is "
    "too heavy to integrate (as for a Cauchy, a Student t with 2 or fewer degrees of freedom, or "
    "the log of a count that can be 0). Use another transform= or a horizon=, keep the degrees "
    "of freedom above 2 in the prior, or compare by LPML with lm.cpo."
)


class Predictor:
    """Numeric laws, and log-likelihood terms if asked, for any draws of a planned model."""

    def __init__(
        self, analysis: Analysis, scaled_endpoints: Sequence[ScaledEndpoint], with_likelihood: bool
    ) -> None:
        graph, options = analysis.posterior.graph, analysis.options
        laws = [scaled.law for scaled in scaled_endpoints]
        terms = (
            [t.observed_log_likelihood(graph) for t in analysis.endpoints]
            if with_likelihood
            else []
        )
        self._fresh = NewClusters(graph, options.marginalize) if options.marginalize else None
        self.repeats = self._fresh.REPEATS if self._fresh else 1
        self._laws = LawsByDraw(graph, laws, [] if self._fresh else terms)
        self._terms = LawsByDraw(graph, [], terms) if self._fresh else None
        self._simulators = {
            i: Simulator(graph, s.endpoint.latent)
            for i, s in enumerate(scaled_endpoints)
            if s.endpoint.law is None
        }
        if self._simulators and self._fresh:
            raise ValueError("marginalize= needs a univariate response.")
        self.n_elements = self.repeats * sum(
            len(endpoint.outcome) for endpoint in analysis.endpoints
        )

    def __call__(
        self, draws: Mapping[str, np.ndarray], seeds: Iterable[Sequence[int]]
    ) -> tuple[list[Law], list[np.ndarray]]:
        """``seeds`` has one entry per draw, and is read only where something is simulated."""
        if self._fresh is not None and self._terms is not None:
            return self._laws(self._fresh(draws, seeds))[0], self._terms(draws)[1]
        laws, terms = self._laws(draws)
        generators = [np.random.default_rng(seed) for seed in seeds] if self._simulators else []
        for index, simulate in self._simulators.items():
            values = [
                simulate({name: draws[name][i] for name in simulate.names}, rng).ravel()
                for i, rng in enumerate(generators)
            ]
            laws[index] = Atom(np.array(values, dtype=float))
        return laws, terms

    def stream(
        self, draws: Mapping[str, np.ndarray], positions: np.ndarray, seed: int
    ) -> Iterator[tuple[np.ndarray, list[Law], list[np.ndarray]]]:
        for chunk in chunks(len(positions), self.n_elements):
            at = positions[chunk]
            part = {name: values[at] for name, values in draws.items()}
            laws, terms = self(part, ((seed, int(position)) for position in at))
            yield at, laws, [np.broadcast_to(x, (len(at), x.shape[1])) for x in terms]


def seed_from(random_seed: object) -> int:
    return int(np.random.default_rng(random_seed).integers(2**62))  # type: ignore[arg-type]


def score_posterior(
    analysis: Analysis,
    scaled_endpoints: list[ScaledEndpoint],
    horizons: list[tuple[float, ...]],
    progressbar: bool,
) -> list[EndpointSummary]:
    posterior, n_draws = analysis.posterior, analysis.posterior.n_draws
    predictor = Predictor(analysis, scaled_endpoints, with_likelihood=True)
    seed = seed_from(analysis.options.random_seed)

    def tallies() -> list[PosteriorMeans]:
        pairs = zip(scaled_endpoints, horizons)
        return [
            PosteriorMeans(s.loss(h), s.endpoint.outcome, 1, predictor.repeats) for s, h in pairs
        ]

    # Each draw's influence needs L's slope at the posterior means; a pilot finds it closely.
    pilots, picks = tallies(), posterior.spread_out(_PILOT_DRAWS)
    if any(
        s.endpoint.law is None for s in scaled_endpoints
    ):  # simulated values are noisy, and cheap
        picks = np.arange(n_draws)
    for at, laws, terms in predictor.stream(posterior.draws, picks, seed):
        for pilot, law in zip(pilots, laws):
            pilot.add(law, np.full((1, len(at)), 1 / len(picks)))
        widths = [x.shape[1] for x in terms]
    for pilot, scaled in zip(pilots, scaled_endpoints):
        check_finite(pilot.parts()[0, 0], scaled)
    slopes = [pilot.slopes() for pilot in pilots]

    totals, deviances = tallies(), np.zeros(len(scaled_endpoints))
    left_out = [LeaveOutStream(width, n_draws) for width in widths]
    influences = [np.empty((len(h), 2, n_draws)) for h in horizons]
    n_chunks = len(list(chunks(n_draws, predictor.n_elements)))
    for at, laws, terms in track(
        predictor.stream(posterior.draws, np.arange(n_draws), seed),
        "Scoring",
        n_chunks,
        disable=not progressbar,
    ):
        weights = np.full((1, len(at)), 1 / n_draws)
        for i, scaled in enumerate(scaled_endpoints):
            check_likelihood(terms[i], scaled.endpoint.name)
            influences[i][..., at] = totals[i].add(laws[i], weights, slopes[i])
            left_out[i].add(terms[i])
            deviances[i] -= 2 * terms[i].sum() / n_draws

    at_mean = _deviances_at_mean(predictor, posterior, len(scaled_endpoints))
    return [
        replace(
            describe(
                s, h, total.parts()[0], influence.reshape(-1, 2, *posterior.shape), *loo.result()
            ),
            mean_deviance=float(deviance),
            deviance_at_mean=float(plug_in),
            binary=_binary_means(total),
        )
        for s, h, total, influence, loo, deviance, plug_in in zip(
            scaled_endpoints, horizons, totals, influences, left_out, deviances, at_mean
        )
    ]


def describe(
    scaled: ScaledEndpoint,
    horizons: tuple[float, ...],
    parts: np.ndarray,
    influence: np.ndarray,
    *left_out: np.ndarray,
) -> EndpointSummary:
    """Pack the results. The first horizon must have a finite L; the others are kept if they do."""
    check_finite(parts[0], scaled)
    kept = np.isfinite(parts).all(axis=(1, 2))
    endpoint, transform = scaled.endpoint, scaled.transform
    outcome, on_scale = endpoint.outcome, transform.of_outcome(endpoint.outcome)
    limits, no_entry = np.array(horizons)[kept], np.empty(0)
    continuous = scaled.kind == "continuous"
    return EndpointSummary(
        endpoint.name,
        scaled.kind,
        transform.name,
        bool(scaled.takes_horizon and endpoint.timed),
        bool(scaled.law.cure),
        np.nan,
        np.nan,
        outcome.left,
        outcome.right,
        no_entry if outcome.entry is None else outcome.entry,
        on_scale.left,
        on_scale.right,
        no_entry if on_scale.entry is None else on_scale.entry,
        transform.log_jacobian(outcome) if continuous else np.zeros(len(outcome)),
        limits,
        np.where(np.isinf(limits), np.inf, transform(limits)),
        parts[kept],
        influence[kept],
        endpoint.unit_of_row(len(left_out[0])),
        *left_out,
    )


def _binary_means(tally: PosteriorMeans) -> np.ndarray:
    if isinstance(tally.loss, BinaryLoss) and tally.loss.deviance:
        return np.array([tally.sums[0, 0], tally.loss.trials])
    return np.empty((2, 0))


def check_finite(parts: np.ndarray, scaled: ScaledEndpoint) -> None:
    if not np.isfinite(parts).all():
        message = NO_MOMENTS.format(scale=scaled.transform.name)
        if scaled.fixed_loss is not None:
            message = "some row's weight divides by a variance of 0. Pass variance_floor=0.001."
        raise ValueError(f"variable {scaled.endpoint.name!r}: {message}")


def check_likelihood(terms: np.ndarray, name: str) -> None:
    if not np.isfinite(terms).all():
        raise ValueError(
            f"some draws give the data of {name!r} a zero or undefined likelihood, so they are "
            "not from this model's posterior. Pass the model that produced this fit."
        )


def _deviances_at_mean(predictor: Predictor, posterior: Posterior, count: int) -> list[float]:
    if any(values.dtype.kind != "f" for values in posterior.draws.values()):
        return [np.nan] * count  # the mean of a discrete parameter is no value of it
    means = {name: values.mean(axis=0, keepdims=True) for name, values in posterior.draws.items()}
    return [-2 * terms.sum() for terms in predictor(means, [(0,)])[1]]
