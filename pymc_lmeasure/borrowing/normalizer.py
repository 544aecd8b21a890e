"""log C(a0), the integral of the initial prior times the weighted historical likelihoods.

Draws at several weights are pooled into one sample that covers them all. Then C is a weighted
sum of exp(a0 . log-likelihood) over that sample: smooth, log-convex and right at 0, as the true
one is. Non-negative least squares cuts the sum down to a few dozen terms.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Variable
from scipy.special import logsumexp

from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.new_clusters import draw_forward
from pymc_lmeasure.reading.priors import by_density_only, reshaped
from pymc_lmeasure.refit.bridge import log_integral
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.history import at_any_weights
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import behind, log_densities

# An ESS of 1,000 gives a log constant to about 0.03; neighbouring rungs share their draws.
_RUNG_ESS, _POOLED_ESS, _PRIOR_DRAWS = 750, 1000, 4000
_MAX_ROUNDS = 12  # of adding rungs where the pooled draws are too few


@dataclass(frozen=True, eq=False)
class LogConstant:
    log_weights: np.ndarray
    log_likelihoods: np.ndarray  # (term, study)
    error: float
    routes: dict[str, int]
    log_mass: float  # of the initial prior, by which C was divided to be 1 at 0
    point: dict[str, np.ndarray]  # a likely value of each variable

    def __call__(self, a0: np.ndarray) -> np.ndarray:
        return logsumexp(self.log_weights + a0 @ self.log_likelihoods.T, axis=-1)

    def expression(self, a0: Sequence[Variable]) -> Variable:
        terms = np.column_stack([self.log_weights, self.log_likelihoods])
        return pt.logsumexp(terms @ pt.stack([np.float64(1), *a0]))


@dataclass(frozen=True, eq=False)
class _Rung:
    """Weighted draws of the log-likelihoods under the power prior with one vector of weights."""

    a0: np.ndarray
    log_likelihoods: np.ndarray
    log_weights: np.ndarray
    ess: float
    log_integral: float
    error: float
    route: str


class _Ladder:
    def __init__(self, terms: Terms) -> None:
        graph, logs, priors = terms.graph, terms.histories, terms.initial
        variables, (a0, history) = behind(graph.model, terms.pooled_prior), at_any_weights(logs)
        self._engine = Engine(Density(graph, variables, [history, *log_densities(priors)], [a0]))
        self._kernel = LawsByDraw(graph, [], [x.log_likelihood for x in logs])
        self.point: dict[str, np.ndarray] = {}
        self._start = self._engine.density.initial_point()
        self.rungs: list[_Rung] = []
        self.is_normalized = not (
            priors or reshaped(graph.model, variables) or by_density_only(variables)
        )
        if self.is_normalized:
            draws = draw_forward(graph, variables, _PRIOR_DRAWS, np.random.default_rng(0))
            equal = np.full(_PRIOR_DRAWS, -np.log(_PRIOR_DRAWS))
            origin = np.zeros(len(logs))
            self.rungs.append(_Rung(origin, self._logs(draws), equal, _PRIOR_DRAWS, 0, 0, "prior"))

    def add(self, a0: np.ndarray, method: str) -> np.ndarray:
        """Try to add a rung at each row of weights, and say where that worked."""
        density, seeds = self._engine.density, [(len(self.rungs), i) for i in range(len(a0))]
        refits = self._engine.solve(self._start, (a0,), seeds, _RUNG_ESS, method)
        for weights, refit in zip(a0, refits):
            if refit is not None:
                value, error = log_integral(density, (weights[None],), refit, len(self.rungs))
                logs = self._logs(draws := density.constrain(refit.points))
                self.point = self.point or {k: x[refit.weights.argmax()] for k, x in draws.items()}
                self.rungs.append(
                    _Rung(weights, logs, refit.log_weights, refit.ess, value, error, refit.route)
                )
        return np.array([refit is not None for refit in refits])

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Log weights under the initial prior, and log-likelihoods, of all the draws."""
        logs = np.concatenate([rung.log_likelihoods for rung in self.rungs])
        own = np.concatenate([rung.log_weights + np.log(rung.ess) for rung in self.rungs])
        mixture = np.full(len(logs), -np.inf)
        for rung in self.rungs:
            mixture = np.logaddexp(mixture, logs @ rung.a0 + np.log(rung.ess) - rung.log_integral)
        return own - mixture, logs

    def _logs(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        blocks = []
        for start in range(0, len(next(iter(draws.values()))), 128):
            part = {name: values[start : start + 128] for name, values in draws.items()}
            blocks.append(np.column_stack(self._kernel(part)[1]))
        logs = np.concatenate(blocks)
        return np.where(logs < np.inf, np.maximum(logs, -1e100), -1e100)


def estimate(terms: Terms) -> LogConstant:
    """Add rungs wherever the pooled sample is thin, first by the fast route and then by NUTS."""
    ladder, checks = _Ladder(terms), _check_points(count := len(terms.histories))
    first = np.outer([1, 0.4, 0.15, 0.04, 1e-2, 1e-3, 1e-4], np.ones(count))
    if not ladder.add(first, "importance").any():
        ladder.add(first, "nuts")
    if all(rung.route == "prior" for rung in ladder.rungs):
        raise ValueError(
            "the historical likelihood is zero or undefined at the model's initial point. Check "
            "that dist can produce the historical data, or give initval= to its parameters."
        )
    tries = np.zeros(len(checks), int)
    for remaining in range(_MAX_ROUNDS, -1, -1):
        log_weights, pooled = ladder.pooled()
        values, ess, relevance = _survey(log_weights, pooled, checks)
        thin = _spread_out(checks, np.where(tries < 2, ess, np.inf), 6 * count)
        if not len(thin) or not remaining:
            break
        fresh, retried = thin[tries[thin] == 0], thin[tries[thin] == 1]
        if len(fresh):
            tries[fresh] = 1
            if ladder.add(checks[fresh], "importance").any():
                continue
        retried = np.r_[fresh, retried]
        tries[retried] = 2
        ladder.add(checks[retried], "nuts")
    shift = 0.0 if ladder.is_normalized else values[0]
    kept, amounts, misfit = _compress(log_weights, pooled, relevance, checks, values)
    error = np.sqrt(1 / ess.min() + max(rung.error for rung in ladder.rungs) ** 2 + misfit**2)
    routes = dict(Counter(rung.route for rung in ladder.rungs))
    return LogConstant(amounts - shift, pooled[kept], float(error), routes, shift, ladder.point)


def _check_points(n_studies: int) -> np.ndarray:
    """Weights all over the cube, faces included, and dense near 0. The first is the origin."""
    from scipy.stats import qmc

    u = qmc.Sobol(n_studies, rng=0).random(128 if n_studies == 1 else 512)
    log_a0 = np.interp(u, [0.05, 0.2, 0.6, 0.75, 0.93], np.log([1e-9, 1e-4, 0.05, 0.3, 1]))
    corners = np.vstack([np.zeros(n_studies), np.ones(n_studies), np.eye(n_studies)])
    points = np.vstack([corners, np.where(u < 0.05, 0.0, np.exp(log_a0))])
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _survey(
    log_weights: np.ndarray, logs: np.ndarray, checks: np.ndarray
) -> tuple[np.ndarray, ...]:
    """log C and its effective sample size at each check, and each draw's largest share in any."""
    values, ess, relevance = np.empty(len(checks)), np.empty(len(checks)), np.zeros(len(logs))
    for i, a0 in enumerate(checks):
        exponents = log_weights + logs @ a0
        shares = np.exp(np.maximum(exponents - exponents.max(), -300))
        total = shares.sum()
        values[i], ess[i] = exponents.max() + np.log(total), total**2 / (shares @ shares)
        np.maximum(relevance, shares / total, out=relevance)
    return values, ess, relevance


def _spread_out(checks: np.ndarray, ess: np.ndarray, most: int) -> np.ndarray:
    """The thinnest checks, skipping any that lies next to one already taken."""
    position = np.log(checks + 1e-10 + 0.01 * checks.max(axis=1, keepdims=True))
    chosen = list[int]()
    for i in np.argsort(ess)[: (ess < _POOLED_ESS).sum()]:
        if all(np.abs(position[i] - position[j]).max() > 0.6 for j in chosen):
            chosen.append(i)
    return np.array(chosen[:most], dtype=int)


def _compress(
    log_weights: np.ndarray,
    logs: np.ndarray,
    relevance: np.ndarray,
    checks: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """A few draws and new log weights that give the same sums, and the largest misfit.

    A quarter of the checks are held out of the fit, so that the misfit is an honest one.
    """
    order = np.argsort(logs.sum(axis=1))
    totals = relevance[order].cumsum()
    levels = (np.arange(1500) + 0.5) / 1500 * totals[-1]
    candidates = np.unique(order[np.searchsorted(totals, levels)])
    exponents = checks @ logs[candidates].T - values[:, None]
    scale = exponents.max(axis=0)
    shares = np.exp(np.maximum(exponents - scale, -60))
    fitted = (np.arange(len(checks)) % 4 != 3) | (checks.max(axis=1) == 1)
    amounts = scipy.optimize.nnls(
        shares[fitted], np.ones(fitted.sum()), maxiter=100 * len(candidates)
    )[0]
    used = amounts > 0
    misfit = np.abs(np.log(shares @ amounts)).max()
    return candidates[used], np.log(amounts[used]) - scale[used], float(misfit)
