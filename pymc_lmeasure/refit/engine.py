"""Solve many problems by the fast route, and by NUTS where that is not accepted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_lmeasure.refit.annealing import annealed_sample
from pymc_lmeasure.refit.conditional import Straightened, to_original
from pymc_lmeasure.refit.importance import importance_sample
from pymc_lmeasure.refit.mixture import Proposal, mixture_sample
from pymc_lmeasure.refit.mode import Modes, find_all_modes, find_modes
from pymc_lmeasure.refit.nuts import Nuts
from pymc_lmeasure.refit.points import keys_of
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.terms.density import Data, Density, pick

_MAX_FAST_SIZE = 150  # beyond this many parameters importance sampling is hopeless
_MAX_MIXTURE_SIZE = 40  # and beyond this, a mixture has more covariances than its draws can fit
_MOST_ANNEALED = 4000  # effective draws; for more, NUTS is as quick
_BENDS = (0, True), (1, True), (2, True), (0, False)  # the parameters to condition on, in turn


class Engine:
    def __init__(self, density: Density, anneals: bool = True) -> None:
        self.density, self._anneals = density, anneals
        self._nuts = Nuts(density)

    def solve(
        self,
        starts: np.ndarray,
        data: Data,
        seeds: Sequence[Sequence[int]],
        least_ess: int = 100,
        method: str = "auto",
        nuts_draws: int | None = None,
    ) -> list[Refit | None]:
        """One result per seed, or None where every allowed route fails.

        ``method`` is "auto", "importance" or "nuts".
        """
        if not len(seeds):
            return []
        starts = np.broadcast_to(starts, (len(seeds), self.density.size))
        results: list[Refit | None] = [None] * len(seeds)
        is_split = np.zeros(len(seeds), bool)
        with np.errstate(all="ignore"):
            if method != "nuts" and self.density.size <= _MAX_FAST_SIZE:
                results, is_split = self._by_importance(starts, data, keys_of(seeds), least_ess)
            for i in [i for i, x in enumerate(results) if x is None and method != "importance"]:
                own, seed = pick(data, [i]), int(np.random.default_rng(seeds[i]).integers(2**31))
                if np.isfinite(self.density.log(starts[None, None, i], own)).all():
                    found = self._nuts(starts[i], own, nuts_draws or 4 * least_ess, seed)
                    # One chain need not cross between modes, so none of its draws can be trusted.
                    results[i] = replace(found, ess=1.0) if found and is_split[i] else found
        return results

    def _by_importance(
        self, starts: np.ndarray, data: Data, keys: np.ndarray, least_ess: int
    ) -> tuple[list[Refit | None], np.ndarray]:
        """The results, and which of the posteriors have several modes."""
        density, results = self.density, list[Refit | None]([None] * len(starts))
        if density.relaxed is None:
            modes = find_modes(density, starts, data)
            can_bend = 1 < density.size <= _MAX_MIXTURE_SIZE
            results = importance_sample(density, modes, data, keys, least_ess, can_bend)
            for rank, is_hasty in _BENDS if can_bend else ():
                if len(left := np.flatnonzero([x is None for x in results] & modes.found)):
                    rest = modes.of(left), pick(data, left), ~keys[left] + is_hasty, least_ess
                    for i, found in zip(left, self._straightened(*rest, rank, is_hasty)):
                        results[i] = found
            peaks, wide = [modes], modes._replace(covariances=4 * modes.covariances)
        else:
            peaks, wide = find_all_modes(density, starts, data)
        left = np.flatnonzero([x is None for x in results] & np.any([x.found for x in peaks], 0))
        is_split = np.zeros(len(starts), bool)
        if len(left):
            own, peaks = pick(data, left), [x.of(left) for x in peaks]
            proposal, is_split[left] = Proposal.around(density, peaks, wide.of(left), own)
            if density.size <= _MAX_MIXTURE_SIZE:
                sampled = mixture_sample(density, proposal, own, keys[left], least_ess)
                for i, found in zip(left, sampled):
                    results[i] = found
            can_anneal = density.size <= _MAX_MIXTURE_SIZE and least_ess <= _MOST_ANNEALED
            for row, i in enumerate(left if can_anneal and self._anneals else ()):
                if results[i] is None and not is_split[i]:
                    center, factor = proposal.centers[row, 0], proposal.factors[row, 0]
                    alone = pick(data, [int(i)]), int(keys[i]), least_ess
                    results[i] = annealed_sample(density, center, factor @ factor.T, *alone)
        return results, is_split

    def _straightened(
        self, modes: Modes, data: Data, keys: np.ndarray, least_ess: int, rank: int, is_hasty: bool
    ) -> list[Refit | None]:
        density: Any = Straightened(self.density)
        data = *data, *density.along(modes, data, rank)
        results = importance_sample(density, None, data, keys, least_ess, is_hasty)
        for i, refit in enumerate(results):
            if refit is not None:
                back = partial(to_original, pick(data[-5:], [i]))
                results[i] = replace(
                    refit, points=back(refit.points), straightened=(refit.points, back)
                )
        return results
