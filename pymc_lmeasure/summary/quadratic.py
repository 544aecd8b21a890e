"""The quadratic L measure as a function of posterior means of a few numbers per row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.scales import Transform
from pymc_lmeasure.distributions.graph_law import GraphLaw
from pymc_lmeasure.laws.backend import Array
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import cumhaz_from_start
from pymc_lmeasure.moments.beyond import add_up_moments, has_pass
from pymc_lmeasure.moments.cases import ConditionalRows
from pymc_lmeasure.moments.general import Rows, between
from pymc_lmeasure.moments.partial import EMPTY, PartialMoments, merge, pool, scatter, select
from pymc_lmeasure.moments.time_grid import PilotGrid

Feature = tuple[Array, Array]  # (draw, row) values, and the rows they belong to
ALL: Array = slice(None)


class Loss(Protocol):
    """Turns draws into features, and the features' posterior means into L's two parts."""

    @property
    def n_features(self) -> int: ...

    def n_rows(self, outcome: Outcome) -> int:
        """A row may span several values of the outcome, as a multinomial count does."""

    def take(self, rows: slice) -> Loss:
        """The loss for a block of rows."""

    def steps(self, means: np.ndarray) -> np.ndarray:
        """Steps in the mean features that suit a numerical derivative of ``parts``."""

    def features(self, law: Law, outcome: Outcome, n_draws: int, repeats: int) -> list[Feature]:
        """Features of a block of rows, averaging each run of ``repeats`` draws into one."""

    def parts(self, means: np.ndarray, outcome: Outcome, nu: float) -> np.ndarray:
        """From means (feature, row) to an array (horizon, variance or bias, row).

        Only the deviance measure has parts that depend on nu.
        """


@dataclass(frozen=True)
class QuadraticLoss:
    """Scores ``transform(min(T, horizon))`` for each horizon, where inf stands for none.

    The features are the first two moments of a replicate about the row's own value, both
    unconditionally and, for censored rows, given the observed interval.
    """

    transform: Transform
    horizons: tuple[float, ...]
    slack: float = 1.0  # on the accuracy of a grid

    @property
    def n_features(self) -> int:
        return 4 * len(self.horizons)

    def n_rows(self, outcome: Outcome) -> int:
        return len(outcome)

    def take(self, rows: slice) -> QuadraticLoss:
        return self

    def steps(self, means: np.ndarray) -> np.ndarray:
        second = np.repeat(np.abs(means[1::4]), 4, axis=0)
        return second ** np.tile([0.5, 1.0], len(means) // 2)[:, None]

    def parts(self, means: np.ndarray, outcome: Outcome, nu: float) -> np.ndarray:
        first, second, seen_first, seen_second = means.reshape(-1, 4, len(outcome)).swapaxes(0, 1)
        square = first * first
        bias = square - 2 * first * seen_first + seen_second
        return np.array([second - square, bias]).swapaxes(0, 1)

    def compiled_sums(
        self,
        law: Law,
        outcome: Outcome,
        weights: np.ndarray,
        slopes: np.ndarray,
        repeats: int,
        start: PilotGrid | None = None,
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The features' weighted sums and each draw's influence, if a compiled pass gives them.

        ``weights`` are (study, weighting, draw). The outcome's rows and the law's draws hold the
        studies one after another.
        """
        if not has_pass(law, self.transform) or outcome.bracketed.any():
            return None
        count, n_tops = len(outcome), len(self.horizons)
        # Each study has a case for every row, then one for every censored row.
        is_case = np.stack([np.ones(count, bool), outcome.right_censored])
        studies, is_seen, rows = np.nonzero(is_case.reshape(2, len(weights), -1).swapaxes(0, 1))
        at = studies * (count // len(weights)) + rows
        entry = -np.inf if outcome.entry is None else outcome.entry[at]
        starts = np.maximum(np.where(is_seen, outcome.left[at], entry), self.transform.lowest)
        tops, own = self.transform(self.horizons), origins(self.transform, self.horizons, outcome)
        cases = ConditionalRows(rows, self.transform(starts), tops, own.take(at, axis=1), studies)
        places = (2 * is_seen + np.arange(2)[:, None]) * count + at  # among a horizon's features
        by_case = np.empty((n_tops, 2 * bool(len(slopes)), 2, len(rows)))
        for h, slope in enumerate(slopes):  # a horizon's parts depend on its own features only
            by_case[h] = slope[:, 4 * h : 4 * h + 4].reshape(2, -1).take(places, axis=1)
        found = add_up_moments(
            law, self.transform, cases, weights, by_case, repeats, start, self.slack
        )
        if found is None:
            return None
        sums = np.zeros((weights.shape[1], n_tops, 4 * count))
        sums[:, :, places] = found[0]
        return sums.reshape(len(sums), -1, count), found[1].reshape(-1, 2, weights.shape[2])

    def features(self, law: Law, outcome: Outcome, n_draws: int, repeats: int) -> list[Feature]:
        rows = Rows(self.transform, outcome.last_seen, n_draws)
        start = -np.inf if outcome.entry is None else outcome.entry
        censored = np.flatnonzero(~outcome.exact)
        seen = (
            law.take(ALL, censored) if len(censored) else law,
            outcome[censored],
            rows.take(censored),
        )

        unlimited = np.inf in self.horizons
        pairs = {}
        for horizon in sorted(self.horizons):
            if horizon in pairs:
                continue
            # One split serves the horizon and, by adding the far side, no horizon at all.
            wants_far = unlimited and np.inf not in pairs and horizon < np.inf
            whole = _split(law, start, np.inf, horizon, rows, wants_far)
            given = _split_seen(*seen, horizon, whole[1], censored, wants_far)
            cap = self.transform(horizon) if horizon < np.inf else 0.0
            pairs[horizon] = [
                merge([near, far if far is EMPTY else PartialMoments(far.log_mass, cap, 0.0)])
                for near, far in (whole, given)
            ]
            if wants_far:
                pairs[np.inf] = [merge(whole), merge(given)]
            _check_total(law, pairs[horizon][0], outcome)

        features: list[Feature] = []
        for horizon, own in zip(self.horizons, origins(self.transform, self.horizons, outcome)):
            for piece, where in zip(pairs[horizon], (ALL, censored)):
                piece = pool(piece, n_draws, repeats)
                first = piece.mean - own[where]
                if where is censored:  # an interval that a draw rules out has no mean
                    first = np.where(piece.log_mass > -np.inf, first, np.nan)
                features += [(first, where), (piece.variance + first**2, where)]
        return features


def origins(transform: Transform, horizons: tuple[float, ...], outcome: Outcome) -> np.ndarray:
    """Each row's own value on the scored scale, as (horizon, row)."""
    own = transform(np.minimum(outcome.last_seen, np.array(horizons)[:, None]))
    return np.where(np.isfinite(own), own, 0.0)


def _split(
    law: Law, low: Array, high: Array, horizon: float, rows: Rows, wants_far: bool
) -> tuple[PartialMoments, PartialMoments]:
    """The pieces before and beyond the horizon. Unless wanted, the far one has only a mass."""
    near = between(law, low, np.minimum(high, horizon), rows)
    low = np.maximum(low, horizon)
    if not np.any(low < high):
        return near, EMPTY
    if wants_far or not law.has_cdf:
        return near, between(law, low, high, rows)
    log_mass = -cumhaz_from_start(law, np.atleast_1d(low))
    if np.any(high < np.inf):
        log_rest = -law.cumhaz(np.where(high < np.inf, high, low)) - log_mass
        log_mass = log_mass + np.where(high < np.inf, np.log(-np.expm1(log_rest)), 0.0)
    return near, PartialMoments(log_mass, 0.0, 0.0).where(np.asarray(low < high))


def _split_seen(
    law: Law,
    seen: Outcome,
    rows: Rows,
    horizon: float,
    far: PartialMoments,
    censored: np.ndarray,
    wants_far: bool,
) -> tuple[PartialMoments, PartialMoments]:
    """``_split`` for the observed intervals, most of which end in the far piece already known."""
    if not len(censored):
        return EMPTY, EMPTY
    shares_far = seen.right_censored & (seen.left <= horizon) & (horizon < np.inf)
    high = np.where(shares_far, horizon, seen.right)
    near, own_far = _split(law, seen.left, high, horizon, rows, wants_far)
    shared = PartialMoments(*(select(value, censored) for value in far))
    if shares_far.all() or not shares_far.any():
        return near, shared if shares_far.any() else own_far
    kept = np.flatnonzero(shares_far)
    return near, scatter(
        PartialMoments(*(select(x, kept) for x in shared)), kept, own_far, len(seen)
    )


def _check_total(law: Law, whole: PartialMoments, outcome: Outcome) -> None:
    """The pieces must add up to all the mass, or some of it was missed or never there."""
    expected = 0.0 if outcome.entry is None else -cumhaz_from_start(law, outcome.entry)
    gap = np.where(np.isfinite(whole.variance), whole.log_mass - expected, 0.0)
    if not np.any(np.abs(gap) > 2e-3 * (1 + np.abs(expected))):
        return
    total = np.exp(gap.flat[np.nanargmax(np.abs(gap))])
    name = law.name if isinstance(law, GraphLaw) else "the distribution"
    raise ValueError(
        f"the density of {name} integrates to {total:.4g}, not 1. Its logp must keep its "
        "constants and be -inf outside its support. If it handles censoring, say what was observed "
        "with response=lm.Response(dist, time=, event=), or write it with lm.TimeToEvent."
    )
