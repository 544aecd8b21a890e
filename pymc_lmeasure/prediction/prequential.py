"""Predict each event from a refit to what had been seen before it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import check_count, check_prob, naming
from pymc_lmeasure._progress import progress
from pymc_lmeasure.data.times import latest
from pymc_lmeasure.data.visits import Subjects
from pymc_lmeasure.laws.likelihood import Censoring
from pymc_lmeasure.prediction.lifetimes import Lifetimes, read_lifetimes
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.scheduling import run
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.terms.density import Data, Density, pick
from pymc_lmeasure.terms.endpoint import event_among, with_companions
from pymc_lmeasure.terms.open_subjects import OpenSubjects
from pymc_lmeasure.terms.response import Response
from pymc_lmeasure.terms.term import log_densities

_LEAST_ESS = 200  # a step's Monte Carlo error is then a few hundredths of its own sd, which is 1
_AT_ONCE = 16  # few enough that progress shows when they need NUTS
_PATHS = 4000  # of the null process; a p-value of 0.05 is then good to 0.004


def prequential(
    idata: Fit,
    *,
    model: Any = None,
    start: int | None = None,
    prob: float = 0.95,
    response: Response | None = None,
    var_names: Any = None,
    prior_potentials: Any = None,
    random_seed: Any = 0,
    progressbar: bool | None = None,
) -> xr.Dataset:
    """Check whether events come at the pace that the model forecasts, one after another.

    At each event time the model is refitted to all that was seen until then, and forecasts the
    next event. Under a model that is right, the cumulative intensities from one event to the next
    are independent standard exponentials. This checks the hazard's shape in time, and the priors;
    for covariates, use :func:`residuals`.

    Parameters
    ----------
    idata, model
        The fit and its model. Any power prior or other outcome stays in every refit.
    start : int, optional
        The events that only train the model, since a vague prior forecasts the first ones badly.
        By default twice the number of parameters, up to a quarter of the events.
    prob : float, default 0.95
        That the whole path stays inside the band, if the model is right.
    response, var_names, prior_potentials, random_seed, progressbar
        See :func:`compute_predictive`.

    Returns
    -------
    xarray.Dataset
        By event ``time`` after the start: the ``events`` so far, the number ``expected``, and the
        band for that, ``lower`` and ``upper``. ``p_value`` is the chance of straying as far,
        from 4,000 simulated paths.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> check = lm.prequential(idata, model=model, progressbar=False)
    >>> bool(check["p_value"] > 0.05)
    True
    """
    check_prob(prob)
    with naming(getattr(model, "name", None)):
        keywords = {"var_names": var_names, "prior_potentials": prior_potentials}
        lifetimes = read_lifetimes(
            idata, model, "prequential", "ignore", response=response, **keywords
        )
        seen, seed = lifetimes.outcome.with_ties().in_known_order(), seed_from(random_seed)
        if seen.bracketed.any():
            raise ValueError(
                "it has left or interval censoring, so the order of its events is unknown. Use "
                'lm.residuals(..., "normal").'
            )
        times, counts = np.unique(seen.left[seen.exact], return_counts=True)
        forecasts = _Forecasts(lifetimes, np.r_[-np.inf, times], seed)
        if start is None:
            start = min(2 * forecasts.density.size, int(counts.sum()) // 4)
        first = np.searchsorted(np.r_[0, counts.cumsum()], check_count("start", start, 0))
        if first >= len(times):
            raise ValueError(f"no event time is left to forecast after the first {start} events.")
        batches = np.split(
            steps := np.arange(first, len(times)), range(_AT_ONCE, len(steps), _AT_ONCE)
        )
        results = zip(progress(batches, "Refitting", progressbar), run(forecasts, batches))
        expected = np.concatenate([x for _, x in results]).cumsum()
    events = counts[first:].cumsum()
    p_value, tail = _against_null(events, expected, prob, np.random.default_rng((seed, 0)))
    band = {"lower": stats.gamma.ppf(tail, events), "upper": stats.gamma.isf(tail, events)}
    columns = {"events": events, "expected": expected, **band}
    return xr.Dataset(
        {name: ("time", x) for name, x in columns.items()} | {"p_value": ((), p_value)},
        {"time": times[first:]},
        {"prob": prob, "start": int(counts[:first].sum()), "time_unit": lifetimes.time_unit},
    )


class _Forecasts:
    """Step k is the intensity from time k to time k + 1, given all that was seen by time k."""

    def __init__(self, lifetimes: Lifetimes, times: np.ndarray, seed: int) -> None:
        posterior, endpoints = lifetimes.analysis.posterior, lifetimes.endpoints
        graph, inputs = posterior.graph, []
        terms = log_densities(lifetimes.analysis.terms.besides(with_companions(endpoints)))
        self._open = None
        if event := event_among(endpoints):
            self._open, self._subjects = (
                OpenSubjects(event.whole, len(event.outcome)),
                event.follow_up.subjects,
            )
            terms, inputs = [*terms, *self._open.terms(event.whole)], self._open.inputs
        for endpoint in () if event else endpoints:
            ends = [pt.tensor(dtype="float64", shape=(len(endpoint.outcome),)) for _ in "lr"]
            kinds = Censoring(True, True, bool(endpoint.outcome.bracketed.any()))
            own = replace(endpoint, by_law=True)
            terms.append(own.log_likelihood(ends[0], ends[1], kinds, summed=True))
            inputs += ends
        self.density = Density(graph, graph.model.free_RVs, terms, inputs)
        self._engine, self._times, self._seed = Engine(self.density.prepare()), times, seed
        draws = {name: posterior.values(name) for name in self.density.names}
        self._start = np.median(self.density.unconstrain(draws), axis=0)
        self._outcomes = [x.outcome for x in endpoints]
        self._origin = 0.0 if all(x.law and x.law.positive for x in endpoints) else -np.inf

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        before, after = (self._seen(self._times[steps], self._times[steps + k]) for k in (0, 1))
        seeds, increments = [(self._seed, step + 1) for step in steps], []
        for i, refit in enumerate(self._engine.solve(self._start, before, seeds, _LEAST_ESS)):
            if refit is None or refit.doubtful:
                raise ValueError(
                    f"the refit to what was seen by time {self._times[steps[i]]:g} failed. Let "
                    "more events train it with start=, or use less vague priors."
                )
            with np.errstate(all="ignore"):
                old, new = (
                    self.density.log(refit.points[None], pick(x, [i])) for x in (before, after)
                )
                gains = np.where(old > -np.inf, new - old, -np.inf)
            increments.append(-logsumexp(refit.log_weights + gains))
        return np.array(increments)

    def _seen(self, events_by: np.ndarray, followed_to: np.ndarray) -> Data:
        data = []
        for seen in self._outcomes:
            earliest = self._origin if seen.entry is None else seen.entry
            followed = np.maximum(np.minimum(seen.last_seen, followed_to[:, None]), earliest)
            is_known = seen.right <= latest(events_by)[:, None]
            data += [
                np.where(is_known, seen.left, followed),
                np.where(is_known, seen.right, np.inf),
            ]
        if self._open is None:
            return tuple(data)
        _, causes, visits = self._subjects  # a forecast knows only the visits before it
        return self._open.data(
            [
                Subjects(left, np.where(right < np.inf, causes, -1), visits.only(visits.up_to(now)))
                for left, right, now in zip(*data, np.maximum(events_by, 0.0))
            ]
        )


def _against_null(
    events: np.ndarray, expected: np.ndarray, prob: float, rng: np.random.Generator
) -> tuple[float, float]:
    """By a path's smallest tail area: the p-value, and the area at which to draw the band."""

    def smallest_tail(path: np.ndarray) -> np.ndarray:
        below = stats.gamma.cdf(path, events)
        return np.minimum(below, 1 - below).min(axis=-1)

    steps = np.tile(np.diff(events, prepend=0), (_PATHS // 40, 1))
    null = np.concatenate([smallest_tail(rng.gamma(steps).cumsum(axis=1)) for _ in range(40)])
    p_value = (1 + (null <= smallest_tail(expected)).sum()) / (1 + _PATHS)
    return float(p_value), float(np.quantile(null, 1 - prob))
