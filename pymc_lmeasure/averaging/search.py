"""Find the models that matter, and apply Occam's window."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure._messages import warn
from pymc_lmeasure._progress import progress
from pymc_lmeasure.averaging.leaps import candidates
from pymc_lmeasure.averaging.space import Fitted, Space
from pymc_lmeasure.averaging.terms import all_subsets

LIMITS = {"enumerate": 20, "leaps": 40, "mc3": np.inf}  # free terms
_CHAINS = 20  # advanced together, so that each step fits a batch of models
_QUICK = 200_000  # models times rows, which take about a twentieth of a second
_MOST_NEIGHBOURS = 2**20  # as many as enumeration fits at its limit


@dataclass(frozen=True)
class Search:
    method: str
    window: str | None
    ratio: float
    iterations: int

    def resolved(self, n_free: int, n_rows: int = 0) -> str:
        """The method for this many terms, or an error if it would not finish."""
        method = self.method
        if method == "auto":
            is_quick = n_free <= 10 and 2**n_free * n_rows <= _QUICK
            method = "enumerate" if is_quick or self.window is None else "leaps"
        if method == "leaps" and self.window is None:
            raise ValueError("leaps and bounds finds only a window. Give one, or use search='mc3'.")
        if n_free > LIMITS[method]:
            raise ValueError(
                f"{n_free} free terms make 2^{n_free} models, and search={method!r} takes at most "
                f"{LIMITS[method]} terms. Use search='mc3', or force or leave out some terms."
            )
        return method if n_free else "enumerate"

    def __call__(self, space: Space, rng: np.random.Generator, progressbar: bool | None) -> Fitted:
        """The models to average over, best first."""
        method = self.resolved(len(space.free), space.regression.x.shape[1])
        width = 2 * np.log(self.ratio)
        if method == "mc3":
            coverage = _walk(space, self.iterations, rng, progressbar)
            if coverage < 0.9 and self.window is None:
                warn(
                    f"MC3 found only about {coverage:.0%} of the posterior probability, so the "
                    "best models get too much of it. Raise iterations, or use a window."
                )
        else:
            # The approximation gets twice the window's width, as in R's bic.surv.
            models = (
                candidates(space, 2 * width, progressbar)
                if method == "leaps"
                else space.models(all_subsets(len(space.free)))
            )
            _fit(space, models, progressbar)
        if method != "enumerate" and self.window is not None:
            _add_neighbours(space, width, progressbar)
        fitted = space.fitted()
        fitted = fitted.take(np.argsort(fitted.costs, kind="stable"))
        if self.window is not None:
            fitted = fitted.take(fitted.costs <= fitted.costs[0] + width)
        if self.window == "parsimonious":
            fitted = fitted.take(_without_better_submodel(fitted.included))
        return fitted


def _fit(space: Space, models: np.ndarray, progressbar: bool | None) -> None:
    step = int(np.clip(10 * _QUICK // space.regression.x.shape[1], 1, 4096))
    starts = range(0, len(models), step)
    for start in progress(starts, "Fitting", progressbar if len(starts) > 2 else False):
        space.costs(models[start : start + step])


def _add_neighbours(space: Space, width: float, progressbar: bool | None) -> None:
    """Fit all that is one term away from the window, until that brings nothing new into it."""
    flips, done = np.eye(len(space.names), dtype=bool)[space.free], 0
    while len((fitted := space.fitted()).costs) > done:
        inside = fitted.included[done:][fitted.costs[done:] <= fitted.costs.min() + width]
        done = len(fitted.costs)
        if min(len(inside) * len(flips), 2 ** len(flips)) > _MOST_NEIGHBOURS:
            raise ValueError(
                f"over {len(inside):,} models are in the window, too many to search around. Use a "
                "smaller window_ratio or prior_inclusion, or search='mc3' with window=None."
            )
        _fit(space, (inside[:, None] ^ flips).reshape(-1, len(space.names)), progressbar)


def _walk(
    space: Space, iterations: int, rng: np.random.Generator, progressbar: bool | None
) -> float:
    """Metropolis chains that flip one term or two; returns the share of the posterior found."""
    size, chains = len(space.free), np.arange(_CHAINS)
    position = np.searchsorted(space.term_of[space.columns], space.free)
    strong = (space.full**2 / np.diag(space.covariance))[position] > 4
    current = space.models(strong ^ (rng.random((_CHAINS, size)) < 0.1))
    costs, steps = space.costs(current), max(iterations // _CHAINS, 4)
    known, returns = set[bytes](), []
    for step in progress(range(steps), "Searching", progressbar):
        proposed = current.copy()
        for share in (1.0, 0.3):
            proposed[chains, rng.choice(space.free, _CHAINS)] ^= rng.random(_CHAINS) < share
        theirs = space.costs(proposed)
        moves = theirs - costs < 2 * rng.exponential(size=_CHAINS)
        current[moves], costs[moves] = proposed[moves], theirs[moves]
        if step < 0.75 * steps:
            known.update(row.tobytes() for row in proposed)
        else:
            returns += [row.tobytes() in known for row in current]
    return float(np.mean(returns)) if returns else 0.0


def _without_better_submodel(included: np.ndarray) -> np.ndarray:
    """``included`` is sorted best first."""
    return np.array(
        [(included[:i] & ~row).any(axis=1).all() for i, row in enumerate(included)], dtype=bool
    )
