"""The summary of equally weighted draws: L's parts, their Monte Carlo error, and CPO."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_lmeasure._progress import progress_bar
from pymc_lmeasure._threads import available_cores
from pymc_lmeasure.moments.time_grid import PilotGrid
from pymc_lmeasure.summary.analysis import ScaledEndpoint
from pymc_lmeasure.summary.categorical.binary import BinaryLoss
from pymc_lmeasure.summary.leave_one_out import LeaveOutStream, LeftOut
from pymc_lmeasure.summary.means import PosteriorMeans
from pymc_lmeasure.summary.predictive import Draws
from pymc_lmeasure.summary.reporter import Reporter
from pymc_lmeasure.summary.route import NO_MOMENTS, Scorer
from pymc_lmeasure.summary.shifts import CovarianceStream, Dependence, shared_out
from pymc_lmeasure.summary.steadying import SteinControl
from pymc_lmeasure.summary.stored import EndpointSummary

_PILOT_DRAWS = 64  # they put L's slope, and so its mcse, within a few percent


def summarize_fit(
    scorer: Scorer,
    scaled_endpoints: Sequence[ScaledEndpoint],
    horizons: Sequence[tuple[float, ...]],
    draws: Draws,
    shape: tuple[int, int],
    seed: int,
    reporter: Reporter,
    dependence: Dependence | None = None,
    steadying: SteinControl | None = None,
) -> list[EndpointSummary]:
    n_draws = shape[0] * shape[1]
    # Each draw's influence needs L's slope at the posterior means; a pilot finds it closely.
    picks = np.unique(np.linspace(0, n_draws - 1, _PILOT_DRAWS).astype(int))
    if scorer.predictive.is_noisy and scorer.predictive.repeats == 1:  # one value says little
        picks = np.arange(n_draws)

    streams: dict[int, LeaveOutStream] = {}
    deviances = np.zeros(len(scaled_endpoints))

    covariance = CovarianceStream(equal := np.full(n_draws, 1 / n_draws))
    points = np.empty((n_draws, 0)) if steadying is None else steadying.points

    def take_chunk(means: list[PosteriorMeans], terms: list[np.ndarray]) -> None:
        if dependence is not None:
            influence = np.concatenate([x.influences[0] for x in means])
            joined = np.hstack(terms) if len(terms) > 1 else terms[0]
            at = slice(covariance.n_added, covariance.n_added + len(joined))
            covariance.add(np.vstack([influence.reshape(-1, len(joined)), points[at].T]), joined)
        for i, own in enumerate(terms):
            deviances[i] -= 2 * checked_total(own, scaled_endpoints[i].endpoint.name) / n_draws
            if i not in streams:
                streams[i] = LeaveOutStream(own.shape[1], n_draws)
            streams[i].add(own)

    with progress_bar("Scoring", len(picks) + n_draws, reporter.progressbar) as advance:
        grids = [PilotGrid() for _ in scaled_endpoints]
        pilots = scorer.average(
            draws, np.bincount(picks)[None] / len(picks), seed, grids=grids, advance=advance
        )
        for pilot, scaled in zip(pilots, scaled_endpoints):
            _check_finite(pilot.parts()[0, 0], scaled)
        totals = scorer.average(
            draws,
            equal[None],
            seed,
            slopes=[pilot.slopes() for pilot in pilots],
            grids=[replace(grid, is_closed=True) for grid in grids],
            take_chunk=take_chunk,
            cores=available_cores(),
            advance=advance,
        )
    summaries, shifts = [], [None] * len(totals)
    if dependence is not None:
        influence = np.concatenate([np.concatenate(x.influences, axis=2) for x in totals])
        flat = influence.reshape(-1, n_draws)
        found = shared_out(covariance.result(), dependence.unit_of_row)
        found += dependence.effect_shifts(np.vstack([flat, points.T]), draws, equal)
        found, with_points = found[:, : len(flat)], found[0, len(flat) :]
        if steadying is not None:
            found = found + steadying.correction(flat, with_points)
        found = found.reshape(len(found), *influence.shape[:2], -1)
        shifts = np.split(found, np.cumsum([len(x.influences[0]) for x in totals])[:-1], 1)  # type: ignore[assignment]
    for i, (scaled, means) in enumerate(zip(scaled_endpoints, totals)):
        unknown = [np.full(len(means.outcome), np.nan)] * 3
        left_out = streams[i].result() if streams else LeftOut(*unknown)
        summary = _describe(scaled, horizons[i], means, shape, left_out, shifts[i])
        summaries.append(replace(summary, mean_deviance=float(deviances[i]) if streams else np.nan))
    return summaries if dependence is None else placed(summaries, dependence.cluster_of_row)


def placed(summaries: list[EndpointSummary], cluster_of_row: np.ndarray) -> list[EndpointSummary]:
    """Tell each variable where its rows are among all that were scored."""
    edges = np.cumsum([0, *(len(x.unit_of_row) for x in summaries)]).tolist()
    return [
        replace(summary, first_row=start, cluster_of_row=cluster_of_row[start:end])
        for summary, start, end in zip(summaries, edges, edges[1:])
    ]


def _describe(
    scaled: ScaledEndpoint,
    horizons: tuple[float, ...],
    means: PosteriorMeans,
    shape: tuple[int, int],
    left_out: LeftOut,
    shifts: np.ndarray | None,
) -> EndpointSummary:
    """Pack the results. The first horizon must have a finite L; the others are kept if they do."""
    parts = means.parts()[0]
    influence = np.concatenate(means.influences, axis=2)
    influence = influence.reshape(*influence.shape[:2], *shape)
    _check_finite(parts[0], scaled)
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
        bool(scaled.needs_horizon),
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
        _binary_means(means),
        None if shifts is None else shifts[0, kept],
        shift_noise=None if shifts is None else shifts[1:, kept].astype("float32"),
        cluster_labels=endpoint.cluster_labels,
        joint_role=endpoint.part,
        cause_of_row=endpoint.cause_of_row,
    )


def _binary_means(means: PosteriorMeans) -> np.ndarray:
    if isinstance(means.loss, BinaryLoss) and means.loss.deviance:
        return np.array([means.sums[0, 0], means.loss.trials])
    return np.empty((2, 0))


def _check_finite(parts: np.ndarray, scaled: ScaledEndpoint) -> None:
    if not np.isfinite(parts).all():
        message = NO_MOMENTS.format(scale=scaled.transform.name)
        if scaled.fixed_loss is not None:
            message = "some row's weight divides by a variance of 0. Pass variance_floor=0.001."
        raise ValueError(f"variable {scaled.endpoint.name!r}: {message}")


def checked_total(terms: np.ndarray, name: str) -> float:
    """The sum of some log-likelihood terms, which must all be finite."""
    with np.errstate(all="ignore"):
        total = float(terms.sum())
    if not np.isfinite(total):
        raise ValueError(
            f"some draws give the data of {name!r} a zero or undefined likelihood, so they are "
            "not from this model's posterior. Pass the model that produced this fit."
        )
    return total
