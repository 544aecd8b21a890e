"""A hazard on top of the general population's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure.data.life_table import LifeTable, course
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.backend import TINY, Array, as_float, backend
from pymc_lmeasure.laws.combinations import Mixture
from pymc_lmeasure.laws.frailty import Clustered, Experience, Frailty
from pymc_lmeasure.laws.law import Law, Wrapper, static
from pymc_lmeasure.laws.likelihood import Censoring, cumhaz_from_start

SAMPLE_THE_FRAILTY = (
    "Sample the frailty instead: put a normal effect for each cluster in a ProportionalHazards "
    "inside the ExcessHazard."
)


@dataclass(frozen=True, eq=False)
class GeneralPopulation(Law):
    """``age`` and ``code`` have one shape, so that no rows are interpolated in either."""

    age: Array  # in years, at time 0
    code: Array  # of the table's group
    ratio: Array
    table: LifeTable = static()
    per_year: float = static()

    def _course(self, t: Array) -> tuple[Array, Array]:
        xp = backend(t, self.age)
        return course(self.table, t / self.per_year, self.age, self.code, xp)

    def cumhaz(self, t: Array) -> Array:
        return self.ratio * self._course(t)[0]

    def log_hazard(self, t: Array) -> Array:
        xp = self.xp
        return xp.log(self.ratio) + xp.log(xp.at_least(self._course(t)[1] / self.per_year, TINY))

    def conditions(self) -> list[Array]:
        return [self.ratio > 0]

    @property
    def has_population(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Excess(Wrapper):
    population: GeneralPopulation

    def cumhaz(self, t: Array) -> Array:
        return self.base.cumhaz(t) + self.population.cumhaz(t)

    def log_hazard(self, t: Array) -> Array:
        # Far out, a hazard that is a density over a survival function is 0 / 0.
        own = self.base.log_hazard(t)
        own = self.xp.where(own > -700, own, -700.0)
        return self.xp.logaddexp(own, self.population.log_hazard(t))

    def support(self) -> tuple[Array, Array]:
        return 0.0, self.base.support()[1]

    @property
    def cure(self) -> bool:
        return False


def only(law: Law, part: str) -> Law:
    """With each excess law in it replaced by its "base" or its "population"."""
    if isinstance(law, Excess):
        return getattr(law, part)
    return law._rebuilt(lambda x: only(x, part), lambda x, _: x) if law.has_population else law


@dataclass(frozen=True, eq=False)
class SharedExcess(Excess, Clustered):
    """The frailty multiplies the excess hazard alone.

    Each death is then of either cause, so a cluster's likelihood is a mixture over the number of
    its deaths that were excess ones.
    """

    @property
    def frailty(self) -> Frailty:
        assert isinstance(self.base, Frailty)
        return self.base

    codes = property(lambda self: self.base.codes)  # type: ignore[assignment]
    labels = property(lambda self: self.base.labels)  # type: ignore[assignment]
    source = property(lambda self: self.base.source)  # type: ignore[assignment]

    def at_frailty(self, values: Array) -> Law:
        return Excess(self.frailty.at_frailty(values), self.population)

    def experience(self, outcome: Outcome) -> Experience:
        left, right = as_float(outcome.left), as_float(outcome.right)
        size = int(np.bincount(self.codes, outcome.exact).max()) + 1
        _, logs, had = self._by_count(left, right, np.flatnonzero(outcome.exact), size)
        shares = logs - pt.logsumexp(logs, axis=1, keepdims=True)
        return had._replace(log_shares=pt.specify_shape(shares, (len(self.labels), size)))

    def log_moment(self, had: Experience, extra: int = 0) -> Variable:
        """Less its value with no ``extra``."""
        more, plain = (self._log_moments(had, k) for k in (extra, 0))
        return pt.logsumexp(had.log_shares + more - plain, axis=1)

    def cluster_log_likelihood(
        self, left: Variable, right: Variable, entry: Variable | None, kinds: Censoring
    ) -> Variable:
        if kinds.bracketed:
            raise ValueError(
                "an ExcessHazard over an integrated frailty cannot take left or interval "
                f"censoring. {SAMPLE_THE_FRAILTY}"
            )
        own, rows = self.frailty, np.arange(len(self.codes))
        at_events, logs, _ = self._by_count(left, right, rows, own.largest + 1)
        spent = cumhaz_from_start(self.population, left)
        terms = own.by_cluster(at_events - spent) + pt.logsumexp(logs, axis=1)
        if entry is None:
            return terms
        own.given_entry(entry)  # refuses where it cannot be done
        before = own.log_moment(Experience.without_events(own.exposure(entry)))
        return terms - before + own.by_cluster(cumhaz_from_start(self.population, entry))

    def given_cluster(self, had: Experience) -> Law:
        assert had.log_shares is not None
        counts = range(had.log_shares.type.shape[1])
        laws = (
            self.frailty.given_cluster(Experience(had.count[:, k], had.exposure)) for k in counts
        )
        return Excess(Mixture(pt.exp(had.log_shares), tuple(laws)), self.population)

    def given_entry(self, entry: Variable) -> Law:
        law = self.frailty.given_entry(entry)
        return replace(self, base=law) if isinstance(law, Frailty) else Excess(law, self.population)

    def _by_count(
        self, left: Variable, right: Variable, rows: np.ndarray, size: int
    ) -> tuple[Variable, Variable, Experience]:
        """Each event's log hazard at a frailty of 1, and the log of the rest by (cluster, count).

        Only ``rows`` may be events, and a count is below ``size``.
        """
        own, exact = self.frailty, pt.eq(left, right)
        time = pt.where(exact, left, 1.0)
        total = Excess(own.base, self.population).log_hazard(time)
        other = pt.where(exact, self.population.log_hazard(time) - total, 0.0)
        excess = pt.where(exact, pt.exp(own.base.log_hazard(time) - total), 0.0)
        chances = _chances_of_counts(pt.exp(other), excess, self.codes, rows)[:size].T
        is_possible = chances > 0
        had = Experience(pt.where(is_possible, np.arange(float(size)), 0.0), own.exposure(left))
        logs = pt.log(pt.where(is_possible, chances, 1.0)) + self._log_moments(had)
        return pt.where(exact, total, 0.0), pt.where(is_possible, logs, -np.inf), had

    def _log_moments(self, had: Experience, extra: int = 0) -> Variable:
        exposure = had.exposure[:, None] + pt.zeros_like(had.count)
        flat = Experience(had.count.ravel(), exposure.ravel())
        return self.frailty.log_moment(flat, extra).reshape(had.count.shape)


def _chances_of_counts(
    no: Variable, yes: Variable, codes: np.ndarray, rows: np.ndarray
) -> Variable:
    """As (count, cluster): the product of ``no + yes x`` over some rows, taken pair by pair."""
    sizes = np.bincount(codes[rows], minlength=codes.max() + 1)
    width = 2 ** (int(sizes.max(initial=1)) - 1).bit_length()
    is_used = np.arange(width) < sizes[:, None]
    places = np.zeros(is_used.shape, int)
    places[is_used] = rows[np.argsort(codes[rows])]
    places, is_used, degree = places.T.ravel(), is_used.T.ravel(), 1
    terms = pt.stack([pt.where(is_used, no[places], 1.0), pt.where(is_used, yes[places], 0.0)])
    while width > 1:
        half = (width := width // 2) * len(sizes)
        lags = np.arange(2 * degree + 1) - np.arange(degree + 1)[:, None]
        shifted = terms[:, half:][lags.clip(0, degree).ravel()].reshape((*lags.shape, half))
        fits = ((lags >= 0) & (lags <= degree))[..., None]
        terms, degree = (terms[:, None, :half] * shifted * fits).sum(axis=0), 2 * degree
    return terms
