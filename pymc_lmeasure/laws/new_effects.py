"""What a subject's visits say about effects that were drawn anew, such as its centre's."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from pymc_lmeasure.laws.marker import SomeLaw, Trajectory, VisitSums

_FEWEST = 3.0  # effective values of a new effect
TOO_FEW = (
    "some subjects' visits fit so few of the new effects that marginalize= draws that their "
    "predictions lean towards an average cluster. Keep the fitted effects in the marker, or "
    "write that variation as the subjects' own, in sd=."
)


def given_visits(law: SomeLaw, marker: Trajectory, seen: VisitSums, repeats: int) -> SomeLaw:
    """Resample each run of ``repeats`` draws, by row, in proportion to the density of its visits.

    The runs then count equally again, as everything that pools them assumes.
    """
    if not (varying := [x for x in marker.parameters if _varies(x, repeats)]):
        return law
    weights = _weights(marker, seen, repeats)
    values = np.broadcast_to(_by_run(varying[0], repeats), weights.shape)
    order = values.argsort(axis=1)  # systematic resampling of sorted values keeps them stratified
    offsets = np.abs(values[:, :1]) * 2**20 % 1  # low digits are uniform, and follow the seed
    ends = np.take_along_axis(weights, order, 1).cumsum(axis=1) * repeats - offsets
    places = np.stack([(ends[:, :-1] <= k).sum(axis=1) for k in range(repeats)], axis=1)
    picks = np.take_along_axis(order, places, 1) + repeats * np.arange(len(order))[:, None, None]
    picks = picks.reshape(-1, picks.shape[2])

    def picked(value: np.ndarray, _: int) -> np.ndarray:
        return value[picks, np.arange(value.shape[1])] if _varies(value, repeats) else value

    return law.map(picked)


def are_too_few(marker: Trajectory, seen: VisitSums, repeats: int) -> bool:
    if not any(_varies(x, repeats) for x in marker.parameters):
        return False
    effective = 1 / (_weights(marker, seen, repeats) ** 2).sum(axis=1)
    return bool(effective.mean(axis=0).min() < _FEWEST)


def _weights(marker: Trajectory, seen: VisitSums, repeats: int) -> np.ndarray:
    return softmax(_by_run(marker.log_density(seen), repeats), axis=1)


def _varies(value: np.ndarray, repeats: int) -> bool:
    if repeats == 1 or np.ndim(value) < 2 or len(value) == 1:
        return False
    return bool(np.ptp(_by_run(value, repeats), axis=1).any())


def _by_run(value: np.ndarray, repeats: int) -> np.ndarray:
    return value.reshape(-1, repeats, *value.shape[1:])
