"""Solve many problems by the fast route, and by NUTS where that is not accepted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymc_lmeasure.refit.density import Data, Density, pick
from pymc_lmeasure.refit.importance import importance_sample
from pymc_lmeasure.refit.mode import find_modes
from pymc_lmeasure.refit.nuts import Nuts
from pymc_lmeasure.refit.result import Refit

_MAX_FAST_SIZE = 150  # beyond this many parameters importance sampling is hopeless


class Engine:
    def __init__(self, density: Density) -> None:
        self.density = density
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
        generators = [np.random.default_rng(seed) for seed in seeds]
        starts = np.broadcast_to(starts, (len(seeds), self.density.size))
        results: list[Refit | None] = [None] * len(seeds)
        with np.errstate(all="ignore"):
            if method != "nuts" and self.density.size <= _MAX_FAST_SIZE:
                modes = find_modes(self.density, starts, data)
                results = importance_sample(self.density, modes, data, generators, least_ess)
            for i in [i for i, x in enumerate(results) if x is None and method != "importance"]:
                own, seed = pick(data, [i]), int(np.random.default_rng(seeds[i]).integers(2**31))
                if np.isfinite(self.density.log(starts[None, None, i], own)).all():
                    results[i] = self._nuts(starts[i], own, nuts_draws or 4 * least_ess, seed)
        return results
