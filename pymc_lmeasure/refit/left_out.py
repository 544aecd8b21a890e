"""The density of some rows given all the others, by refitting without them."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt

from pymc_lmeasure._progress import progress
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw, chunks
from pymc_lmeasure.refit.bridge import bridge_between, log_integral
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.result import Refit
from pymc_lmeasure.refit.scheduling import run
from pymc_lmeasure.summary.analysis import Analysis
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.term import log_densities

_LEAST_ESS = 400  # a log CPO is then good to about 0.02 on the fast route
_NUTS_DRAWS = 2000
_AT_ONCE = 4  # few enough that progress shows when they need NUTS


class LeftOutRefits:
    """The model with a switch on each term of the scored likelihood. All else stays as it is.

    A CPO is the posterior's integral with the unit over that without it.
    """

    def __init__(self, analysis: Analysis, unit_of_term: np.ndarray, seed: int) -> None:
        posterior, graph = analysis.posterior, analysis.posterior.graph
        model, others = graph.model, log_densities(analysis.terms.besides(analysis.endpoints))
        terms = pt.concatenate([x.observed_log_likelihood() for x in analysis.endpoints])
        kept = pt.tensor(dtype="float64", shape=unit_of_term.shape)
        switched = pt.where(kept > 0, terms, 0.0)
        self._density = Density(graph, model.free_RVs, [*others, switched], [kept])
        self._engine, self._terms = Engine(self._density.prepare()), LawsByDraw(graph, [], [terms])
        self._posterior, self._unit_of_term, self._seed = posterior, unit_of_term, seed
        draws = {name: posterior.values(name) for name in self._density.names}
        self._start = np.median(self._density.unconstrain(draws), axis=0)
        [self._whole] = self._solve(np.array([-1]), "importance")

    def __call__(self, units: np.ndarray, shown: bool | None) -> np.ndarray:
        """Each unit's log CPO and its Monte Carlo error, as (2, unit). NaN where a refit fails."""
        batches = [units[i : i + _AT_ONCE] for i in range(0, len(units), _AT_ONCE)]
        results = run(self._of_units, batches)
        return np.vstack([x for _, x in zip(progress(batches, "Refitting", shown), results)]).T

    def _solve(self, units: np.ndarray, method: str) -> list[Refit | None]:
        kept = 1.0 * (self._unit_of_term != units[:, None])
        seeds = [(self._seed, x + 1) for x in units]
        return self._engine.solve(self._start, (kept,), seeds, _LEAST_ESS, method, _NUTS_DRAWS)

    def _of_units(self, units: np.ndarray) -> np.ndarray:
        results, rng = np.full((len(units), 2), np.nan), np.random.default_rng((self._seed, *units))
        fitted = self._of_draws(self._posterior.draws, units).T.reshape(-1, *self._posterior.shape)
        for i, refit in enumerate(self._solve(units, "auto")):
            if refit is None or refit.doubtful:
                continue
            draws = self._density.constrain(refit.resample(len(refit.points), rng))
            with np.errstate(all="ignore"):
                without = np.nan_to_num(
                    self._of_draws(draws, units[[i]])[:, 0], nan=-np.inf, neginf=-np.inf
                )
                found = [bridge_between(fitted[i], without, refit.ess)]
            if (
                self._whole is not None
                and refit.route == "importance"
                and not self._density.periodic
            ):
                # These hold even if the two posteriors do not overlap. They must agree if they do.
                (above, first), (below, second) = (
                    log_integral(self._density, (), x, 0) for x in (self._whole, refit)
                )
                if not (
                    found[0][1] < 0.3 and abs(above - below - found[0][0]) > 0.1 + 5 * found[0][1]
                ):
                    found.insert(0, (above - below, float(np.hypot(first, second))))
            results[i] = min(found, key=lambda x: x[1])
        return results

    def _of_draws(self, draws: dict[str, np.ndarray], units: np.ndarray) -> np.ndarray:
        """The units' log-likelihoods, as (draw, unit)."""
        count, blocks = len(draws[self._terms.names[0]]), []
        for chunk in chunks(count, len(self._unit_of_term)):
            [terms] = self._terms({name: x[chunk] for name, x in draws.items()})[1]
            blocks.append([terms[:, self._unit_of_term == unit].sum(axis=1) for unit in units])
        return np.hstack(blocks).T
