"""Each kind of prediction for a batch of draws, by subject or averaged over them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from pymc_lmeasure.data.times import earliest
from pymc_lmeasure.laws.excess import Excess, GeneralPopulation
from pymc_lmeasure.laws.hazard_operations import Earliest
from pymc_lmeasure.laws.joint import Linked
from pymc_lmeasure.laws.law import Law, time_at
from pymc_lmeasure.laws.likelihood import before_support
from pymc_lmeasure.laws.stepwise import steps_of
from pymc_lmeasure.moments.excess import survival_integrals
from pymc_lmeasure.moments.row_grid import RowGrid, row_grids
from pymc_lmeasure.prediction.integral import running_integral
from pymc_lmeasure.prediction.waning import WanedCauses

ByCause = Earliest | Linked | WanedCauses

_NODES = 24, 40, 64  # the first serves hazard ratios of up to about 100 between rows
_TOLERANCE = 1e-5  # for any one row; their mean is then good to about 1e-7
_ELEMENTS = 200_000  # (time, draw, row) values at once, which keeps them in cache
_LOST_IN_ROUNDING = 1e-14  # survival that was taken as 1 less the cdf is noise below this


class _TooCoarse(Exception):
    """The nodes cannot stand for the rows."""


@dataclass(frozen=True, eq=False)
class Population:
    """Results are (time, draw, subject), with one subject if ``is_averaged``.

    The law has ``repeats`` runs of new random effects for each draw, which are always pooled.
    """

    law: Law
    n_draws: int
    n_rows: int
    repeats: int
    given: np.ndarray | None  # one for all, or one for each row
    is_averaged: bool
    typical: float  # a time of the data's order
    discount: float = 0.0  # of "rmst", for each unit of time
    grid: RowGrid | None = None  # then the law's rows are its nodes

    def __call__(self, kind: str, at: np.ndarray) -> np.ndarray:
        """``at`` holds times, or for "quantile" probabilities as (q, draw, subject)."""
        is_smooth = self.given is None or (len(self.given) == 1 and self.repeats == 1)
        with np.errstate(all="ignore"):
            for grid in row_grids(self.law, _NODES) if self.is_averaged and is_smooth else ():
                try:
                    return replace(self, law=grid.law, n_rows=grid.size, grid=grid)._of(kind, at)
                except _TooCoarse:
                    continue
            return self._of(kind, at)

    def _of(self, kind: str, at: np.ndarray) -> np.ndarray:
        if kind in ("rmst", "incidence", "cure"):
            return getattr(self, f"_{kind}")(at)
        step = max(_ELEMENTS // (self.n_draws * self.repeats * self.n_rows), 1)
        at = at if at.ndim == 3 else at[:, None, None]
        function: Callable[[np.ndarray], np.ndarray] = getattr(self, f"_{kind}")
        return np.concatenate([function(at[i : i + step]) for i in range(0, len(at), step)])

    def _survival(self, t: np.ndarray) -> np.ndarray:
        return self._pooled(np.exp(-self._since(t)), floor=1.0).clip(0, 1)

    def _cumulative_hazard(self, t: np.ndarray) -> np.ndarray:
        since = self._since(t)
        least = self._least(since)
        lost = -self._pooled(np.expm1(self._spread(least) - since))
        kept = self._pooled(np.exp(self._spread(least) - since))
        return np.where(
            least < np.inf, least - np.where(lost < 0.5, np.log1p(-lost), np.log(kept)), np.inf
        )

    def _hazard(self, t: np.ndarray) -> np.ndarray:
        inside = np.maximum(t, 1e-300) if self.law.positive else t
        hazards = np.exp(self.law.log_hazard(inside))
        hazards = (
            hazards if self.given is None else np.where(t < earliest(self.given), 0.0, hazards)
        )
        if self.repeats == 1 and not self.is_averaged:
            return self._pooled(hazards + 0 * t)
        since = self._since(t)
        survival = np.exp(self._spread(self._least(since)) - since)
        return self._pooled(np.where(survival > 0, survival * hazards, 0)) / self._pooled(survival)

    def _quantile(self, q: np.ndarray) -> np.ndarray:
        shape = len(q), self.n_draws, 1 if self.is_averaged else self.n_rows
        level, is_positive = -np.log1p(-q), self.law.is_from_zero()
        if self.repeats == 1 and not self.is_averaged:
            return np.broadcast_to(self.law.inverse(level + self._spent), shape)

        def cumhaz(t: np.ndarray) -> np.ndarray:
            return -np.log(self._survival(t.repeat(self.repeats, axis=1)))

        near = np.log(self.typical) if is_positive else 0.0
        return time_at(cumhaz, np.broadcast_to(level, shape), is_positive, near)

    def _cure(self, _: np.ndarray) -> np.ndarray:
        cured = np.exp(self.law.log_cure() + self._spent) if self.law.cure else 0.0
        return self._pooled(cured + np.zeros((1, 1, 1)), floor=1.0)

    def _rmst(self, times: np.ndarray) -> np.ndarray:
        if not self.law.positive and np.any(self._cumhaz(np.zeros((1, 1, 1))) > 1e-9):
            raise ValueError(
                "its outcome can be negative, so it has no restricted mean. If that is log time, "
                "model the time itself, as with pm.LogNormal or pm.Weibull."
            )
        if isinstance(self.law, Excess):
            return self._pooled(self._by_population(self.law, times, False))
        floor = 0.0 if self.law.suits_grid else _LOST_IN_ROUNDING

        def survival(t: np.ndarray) -> np.ndarray:
            values = np.exp(-self._since(t))
            values = np.where(values < floor, 0.0, values) if floor else values
            return values * (1 + self.discount) ** -t if self.discount else values

        return self._pooled(self._integral(survival, times))

    def _incidence(self, times: np.ndarray) -> np.ndarray:
        """With each cause's times after those of the one before."""
        law = self.law
        assert isinstance(law, ByCause)

        def of(cause: int) -> np.ndarray:
            def density(t: np.ndarray) -> np.ndarray:
                since = self._since(t)
                return np.where(since < 700, np.exp(law.log_hazard_of(cause, t) - since), 0.0)

            return self._pooled(self._integral(density, times), floor=1.0)

        causes = law.causes
        if not (tabled := [i for i, x in enumerate(causes) if x.has_population]):
            return np.concatenate([of(i) for i in range(len(causes))])
        # A life table's hazard jumps too often for the rule, so one cause gets what is left.
        if len(causes) == 2 and isinstance(causes[1], GeneralPopulation):
            last, deaths = 0, self._by_population(Excess(causes[0], causes[1]), times, True)
            found = [self._pooled(deaths, floor=1.0)]
        else:
            last, found = tabled[-1], [of(i) for i in range(len(causes)) if i != tabled[-1]]
        ever = -np.expm1(-self._since(np.minimum(times, 1e100)[:, None, None]))
        found.insert(last, (self._pooled(ever, floor=1.0) - sum(found)).clip(0))
        return np.concatenate(found)

    def _by_population(self, law: Excess, times: np.ndarray, of_deaths: bool) -> np.ndarray:
        """The time that is lived up to each time, or the deaths from the population's causes."""
        ends, places = np.unique(times, return_inverse=True)
        starts = np.zeros(1) if self.given is None else self.given
        limits = np.vstack([starts, np.maximum(ends[:, None], starts)])

        def factor(t: np.ndarray) -> np.ndarray:
            return (1 + 0 * t if of_deaths else t * (1 + self.discount) ** -t)[None]

        return survival_integrals(law, limits, factor, of_deaths)[:, 0].cumsum(axis=0)[places]

    def _integral(self, function: Callable[..., np.ndarray], times: np.ndarray) -> np.ndarray:
        starts = np.zeros(1) if self.given is None else self.given
        if not (times > starts.min()).any():
            return np.zeros((len(times), 1, 1))
        if (steps := steps_of(self.law)) is None:
            return running_integral(function, starts, times, self.law.kinks, self.typical)
        # Each subject's hazard jumps at times of its own, so go step by step.
        total: np.ndarray = np.zeros((len(times), 1, 1))
        for index in range(steps.starts.shape[-1]):
            begin, end = (np.maximum(x[0, :, index], starts) for x in (steps.starts, steps.ends))
            total = total + running_integral(
                function, begin, times, self.law.kinks, self.typical, ends=end
            )
        return total

    def _cumhaz(self, t: np.ndarray) -> np.ndarray:
        if not (early := before_support(self.law, t)).any():
            return self.law.cumhaz(t)
        return np.where(early, 0.0, self.law.cumhaz(np.where(early, 1.0, t)))

    @cached_property
    def _spent(self) -> np.ndarray:
        """The cumulative hazard at the time that is given."""
        return np.zeros((1, 1)) if self.given is None else self._cumhaz(self.given[None, None])[0]

    def _since(self, t: np.ndarray) -> np.ndarray:
        if self.given is None:
            return self._cumhaz(t)
        return np.maximum(self._cumhaz(t) - self._spent, 0.0)

    def _by_repeat(self, values: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(values, (len(values), self.n_draws * self.repeats, self.n_rows))
        return whole.reshape(len(values), self.n_draws, self.repeats, self.n_rows)

    def _least(self, values: np.ndarray) -> np.ndarray:
        """Among those that are pooled."""
        least = self._by_repeat(values).min(axis=2)
        return least.min(axis=2, keepdims=True) if self.is_averaged else least

    def _spread(self, pooled: np.ndarray) -> np.ndarray:
        return pooled.repeat(self.repeats, axis=1)

    @cached_property
    def _weights(self) -> np.ndarray:
        """As (draw, repeat, row). An effect counts by its chance of outlasting the given time."""
        weights = softmax(self._by_repeat(-self._spent[None])[0], axis=1)
        if self.grid is not None:
            return weights * self._by_repeat(self.grid.shares()[None])[0]
        return weights / self.n_rows if self.is_averaged else weights

    def _pooled(self, values: np.ndarray, floor: float = 0.0) -> np.ndarray:
        values = self._by_repeat(values)
        if not self.is_averaged:
            return values[:, :, 0] if self.repeats == 1 else (values * self._weights).sum(axis=2)
        mean = np.einsum("tdkr,dkr->td", values, self._weights)[..., None]
        allowed = _TOLERANCE * (np.abs(mean) + floor)
        if self.grid is not None and not np.all(self.grid.error(values) <= allowed):
            raise _TooCoarse
        return mean
