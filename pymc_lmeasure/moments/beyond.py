"""Moments of rows given that they outlast a time, by whichever compiled pass suits the law."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from pymc_lmeasure.data.scales import Transform
from pymc_lmeasure.laws.backend import NUMPY, TINY
from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.cure import CuredShare
from pymc_lmeasure.laws.families import Exponential, LocationScale
from pymc_lmeasure.laws.hazard_operations import Proportional
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import cumhaz_from_start
from pymc_lmeasure.laws.piecewise import Piecewise
from pymc_lmeasure.moments.cases import ConditionalRows, Sums
from pymc_lmeasure.moments.compiled import closed_form
from pymc_lmeasure.moments.compiled.lanes import aligned_ones
from pymc_lmeasure.moments.tails import upper_table
from pymc_lmeasure.moments.time_grid import PilotGrid, add_up_on_grid

# From here, interpolating across rows beats a closed form for each of them. Replicates differ
# widely, so a grid that serves several needs about three times the panels.
_MANY_ROWS, _MANY_ROWS_OF_REPLICATES = 100, 600


def has_pass(law: Law, transform: Transform) -> bool:
    if law.positive:
        return transform.name == "log" and law.suits_grid and not law.has_population
    return transform.name == "identity" and isinstance(law, LocationScale)


def add_up_moments(
    law: Law,
    transform: Transform,
    cases: ConditionalRows,
    weights: np.ndarray,
    slopes: np.ndarray,
    repeats: int,
    start: PilotGrid | None = None,
    slack: float = 1.0,
) -> tuple[np.ndarray, np.ndarray] | None:
    """``Sums.by_case`` and ``Sums.by_draw``, for a law that has ``repeats`` rows for each draw.

    None if the pass cannot reach its accuracy, which leaves the law to the general route.
    """
    shape = weights.shape[2] * repeats, len(cases.rows)
    factors, shift, seen = None, None, cases.origins[cases.tops.argmax()]
    if repeats > 1:  # a new effect counts by its chance of outlasting the start
        logs = np.broadcast_to(_log_survival(law, transform, cases, shape[0]), shape)
        factors = softmax(logs.reshape(-1, repeats, shape[1]), axis=1).reshape(shape)
    if isinstance(law, CuredShare):  # the cured sit at the top, and add nothing about it
        share = _share_not_cured(law, transform, cases, shape)
        law, factors = law.base, share if factors is None else factors * share
        shift = cases.tops[:, None] - cases.origins
        cases, slopes = cases._replace(origins=cases.tops[:, None] + 0 * shift), slopes.copy()
        slopes[:, :, 0] += 2 * shift[:, None] * slopes[:, :, 1]
    sums, breaks = Sums.empty(weights.repeat(repeats, axis=2), factors, slopes), np.log(law.breaks)
    if (pieces := _closed_pieces(law, len(weights) > 1)) is not None:
        edges = np.union1d(breaks[breaks < cases.tops.max()], cases.tops)
        closed_form.location_scale(
            *(
                closed_form.ERRORS.index(pieces.error),
                upper_table(pieces.error),
                pieces.location,
                pieces.scale,
            ),
            *(edges, np.searchsorted(breaks, edges), cases, aligned_ones(*closed_form.WORK), sums),
        )
    elif not add_up_on_grid(law, cases, seen, sums, start, slack):
        return None
    by_case = sums.by_case
    by_draw = sums.by_draw.reshape(*slopes.shape[:2], weights.shape[2], repeats).sum(axis=3)
    if shift is not None:
        constant = weights.sum(axis=2).T[:, None, cases.studies] * shift
        by_case[:, :, 1] += shift * (2 * by_case[:, :, 0] + constant)
        by_case[:, :, 0] += constant
        by_draw += (shift[:, None] * (slopes[:, :, 0] - shift[:, None] * slopes[:, :, 1])).sum(
            axis=2, keepdims=True
        )
    return by_case, by_draw


def _closed_pieces(law: Law, are_replicates: bool) -> LocationScale | None:
    """The law with a last axis over its pieces, if each is of a location-scale family."""
    if isinstance(law, Proportional) and isinstance(law.base, Piecewise):
        if law.base.n_rows == 1 and law.n_rows >= (
            _MANY_ROWS_OF_REPLICATES if are_replicates else _MANY_ROWS
        ):
            return None
        location = -np.log(np.maximum(law.base.hazards, TINY)) - law.log_ratio[..., None]
    elif isinstance(law, Piecewise):
        location = -np.log(np.maximum(law.hazards, TINY))
    elif law.breaks:
        return None
    elif isinstance(law := law.after(0.0), LocationScale):
        return replace(law, location=law.location[..., None], scale=law.scale[..., None])
    elif isinstance(law, Exponential):
        location = -np.log(law.rate)[..., None]
    else:
        return None
    return LocationScale(location, np.ones((1, 1, 1)), "extreme", True)


def _at_cases(law: Law, cases: ConditionalRows, n_draws: int) -> Law:
    """The law by (draw, case), each case having its study's draws."""
    if not cases.studies.any():
        return law.take(slice(n_draws), cases.rows)
    draws = cases.studies * n_draws + np.arange(n_draws)[:, None]

    def pick(values: np.ndarray, _: int) -> np.ndarray:
        if values.shape[1] == 1:
            return values[:, 0].take(draws, axis=0) if len(values) > 1 else values
        places = draws * (len(values) > 1) * values.shape[1] + cases.rows
        return values.reshape(-1, *values.shape[2:]).take(places, axis=0)

    return law.map(pick)


def _log_survival(
    law: Law, transform: Transform, cases: ConditionalRows, n_draws: int
) -> np.ndarray:
    assert transform.inverse is not None
    return -cumhaz_from_start(_at_cases(law, cases, n_draws), transform.inverse(cases.starts))


def _share_not_cured(
    law: CuredShare, transform: Transform, cases: ConditionalRows, shape: tuple[int, int]
) -> np.ndarray:
    """Among those who outlast each start."""
    cured = np.broadcast_to(_at_cases(Atom(law.fraction), cases, shape[0]).parameters[0], shape)
    share, started = 1 - cured, np.flatnonzero(cases.starts > -np.inf)
    survival = NUMPY.exp(_log_survival(law.base, transform, cases.take(started), shape[0]))
    cured = np.maximum(cured[:, started], TINY)
    left = (1 - cured) * survival
    share[:, started] = left / (left + cured)
    return share
