"""The time to an event whose hazard follows a marker, with the marker's effects integrated out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from pymc_lmeasure.laws import joint_passes
from pymc_lmeasure.laws.backend import NUMPY, TINY, Array
from pymc_lmeasure.laws.hazard_operations import Proportional
from pymc_lmeasure.laws.law import Law, Wrapper, static
from pymc_lmeasure.laws.marker import Effects, Trajectory, VisitSums
from pymc_lmeasure.laws.piecewise import Piecewise

# Shares of the follow-up. Two nodes in each panel resolve a hazard that grows e^12-fold over it.
_EDGES = np.r_[1e-4, 1e-3, 0.004, 0.01, 0.02, np.arange(1, 29) / 28]
_FAR = 1.6 ** np.arange(15)  # powers of 2, out to 1e217
_NODES = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
_ELEMENTS = 2_000_000  # (time, lane) values at once


@dataclass(frozen=True, eq=False)
class Association(Wrapper):
    """One cause's baseline, and its log hazard ratios for the marker. A Law only for its parts."""

    by_value: Array
    by_slope: Array

    def peeled(self) -> tuple[Law, Array]:
        """The baseline without its log hazard ratios, so that subjects share it, and their sum."""
        base, total = self.base, 0.0
        while isinstance(base, Proportional):
            total = total + base.log_ratio
            base = base.base
        return base, total

    def along(self, path: list[Array], u: Effects) -> CauseGivenVisits:
        base, offset = self.peeled()
        log_ratio = [self.by_value * b for b in path]
        for power, b in enumerate(path[1:]):
            log_ratio[power] = log_ratio[power] + self.by_slope * (power + 1) * b
        return CauseGivenVisits(
            base,
            self.by_value * u.own,
            self.by_value * u.shared + self.by_slope * u.slope_sd,
            self.by_value * u.slope_sd,
            (log_ratio[0] + offset, *log_ratio[1:]),
        )


@dataclass(frozen=True, eq=False)
class CauseGivenVisits(Wrapper):
    """The same, given some visits. ``joint_passes`` says what the parameters are."""

    spread: Array
    level: Array
    tilt: Array
    log_ratio: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Joint(Law):
    """As a law, that of the first event of a subject who has had no visit."""

    links: tuple[Association, ...]
    marker: Trajectory
    last: float = static()  # from this time on, the marker stays as it is
    refine: int = static()

    def given(self, seen: VisitSums) -> Linked:
        return self.with_effects(self.marker.effects(seen))

    def with_effects(self, u: Effects) -> Linked:
        level, slope, *higher = self.marker.mean
        path = [level + u.intercept, slope + u.slope, *higher]
        causes = tuple(link.along(path, u) for link in self.links)
        return Linked(causes, 0 * self.links[0].by_value, self.last, self.refine)

    def cumhaz(self, t: Array) -> Array:
        return self.given(self.marker.no_visits()).cumhaz(t)

    @property
    def positive(self) -> bool:
        return True

    @property
    def cure(self) -> bool:
        return all(link.cure for link in self.links)

    @property
    def kinks(self) -> tuple[float, ...]:
        return tuple(sorted({*super().kinks, self.last}))

    @property
    def is_flat(self) -> bool:
        """Whether every baseline is constant between its kinks."""
        return all(isinstance(link.peeled()[0], Piecewise) for link in self.links)


@dataclass(frozen=True, eq=False)
class Linked(Law):
    """The time to the first event, given some visits. Its curves are numeric."""

    causes: tuple[CauseGivenVisits, ...]
    load: Array  # a cumulative hazard that survival will be taken relative to; it adds nodes
    last: float = static()
    refine: int = static()

    def cumhaz(self, t: Array) -> Array:
        return self._curve(t, -1)

    def log_hazard(self, t: Array) -> Array:
        return reduce(np.logaddexp, (self.log_hazard_of(i, t) for i in range(len(self.causes))))

    def log_hazard_of(self, cause: int, t: Array) -> Array:
        return self.causes[cause].base.log_hazard(t) + self._curve(t, cause)

    def log_cumhaz(self, t: Array) -> Array:
        return np.log(np.maximum(self.cumhaz(t), TINY))

    def inverse(self, cumhaz: Array) -> Array:
        """Bracketed in one pass, then by the Illinois method on log scales."""
        if self.xp is not NUMPY:
            return super().inverse(cumhaz)
        times = np.union1d(self.last * np.r_[_EDGES, 2.0**_FAR, 2.0**-_FAR], self.kinks)
        with np.errstate(all="ignore"):
            goal = np.log(np.maximum(cumhaz, TINY))
            gaps = (
                self.log_cumhaz(times.reshape(-1, *[1] * max(goal.ndim, len(self._lanes)))) - goal
            )
            above = (gaps < 0).sum(axis=0)
            ends = above.clip(1, len(times) - 1) + np.array([-1, 0]).reshape(2, *[1] * above.ndim)
            (old, new), (old_gap, gap) = np.log(times)[ends], np.take_along_axis(gaps, ends, 0)
            is_open = is_inside = (above > 0) & (above < len(times))
            for _ in range(100):
                if not (
                    is_open := is_open & (np.abs(gap) > 1e-9) & (np.abs(new - old) > 1e-9)
                ).any():
                    break
                x = np.where(is_open, new - gap * (new - old) / (gap - old_gap), new)
                found = self.log_cumhaz(np.exp(x)) - goal
                old, old_gap = np.where(found * gap < 0, [new, gap], [old, old_gap / 2])
                new, gap = x, found
        return np.where(is_inside, np.exp(new), np.where(above > 0, np.inf, 0.0))

    def log_cure(self) -> Array:
        return -self.cumhaz(1e300) if self.cure else -np.inf

    def after(self, start: Array) -> Law:
        return self  # survivors' effects depend on the whole past of the baseline

    @property
    def positive(self) -> bool:
        return True

    @property
    def breaks(self) -> tuple[float, ...]:
        return ()

    @property
    def kinks(self) -> tuple[float, ...]:
        return tuple(sorted({self.last, *(x for cause in self.causes for x in cause.kinks)}))

    @property
    def cure(self) -> bool:
        return all(cause.cure for cause in self.causes)

    @property
    def suits_grid(self) -> bool:
        return True

    @property
    def _lanes(self) -> tuple[int, ...]:
        own = (np.shape(x)[: np.ndim(x) - core] for x, core in self.parameters_with_cores())
        return np.broadcast_shapes(*own, (1,))

    def _curve(self, t: Array, cause: int) -> np.ndarray:
        t = np.asarray(t, float)
        columns = [y for x in self.causes for y in (x.spread, x.level, x.tilt, *x.log_ratio)]
        shape, depth = np.broadcast_shapes(t.shape, self._lanes), len(self._lanes)
        lanes = shape[-depth:]
        links = np.stack([np.broadcast_to(x, lanes).ravel() for x in columns], axis=1)
        links = links.reshape(len(links), len(self.causes), -1)
        flat = t.reshape(-1, *((1,) * depth + t.shape)[-depth:])
        step = max(_ELEMENTS // len(links), len(_EDGES))
        with np.errstate(all="ignore"):
            parts = [
                self._sweep(flat[i : i + step], lanes, links, cause)
                for i in range(0, len(flat), step)
            ]
        return np.concatenate(parts).reshape(shape)

    def _sweep(
        self, t: np.ndarray, lanes: tuple[int, ...], links: np.ndarray, cause: int
    ) -> np.ndarray:
        """One pass through each lane's times in order, with further edges between them."""
        count, ones = len(t), (1,) * len(lanes)
        shares = np.interp(np.arange(0, len(_EDGES), 1 / self.refine), range(len(_EDGES)), _EDGES)
        fixed = np.union1d(self.last * shares, self.kinks).reshape(-1, *ones)
        t = np.clip(np.nan_to_num(t), TINY, 1e300)
        edges = np.concatenate([t, np.minimum(fixed, t.max(axis=0))])
        order = np.argsort(edges, axis=0, kind="stable")
        edges = np.take_along_axis(edges, order, axis=0)
        widths = np.diff(edges, axis=0, prepend=0.0)
        nodes = [edges - widths * (1 - x) for x in _NODES]
        masses = np.broadcast_arrays(
            *(y for x in self.causes for y in _masses(x.base, edges, nodes))
        )
        pairs = [np.stack([*map(_by_lane, x)], axis=2) for x in zip(masses[::2], masses[1::2])]
        kinds = [np.arange(x[0].size).reshape(x.shape[1:]) for x in (edges, masses[0])]
        result, most = np.empty((len(links), len(edges))), joint_passes.MOST_NODES * self.refine
        joint_passes.curves(
            _by_lane(np.minimum(edges, self.last)),
            np.stack([_by_lane(np.minimum(x, self.last)) for x in nodes], axis=2),
            np.stack(pairs, axis=1) if len(pairs) > 1 else pairs[0][:, None],
            _by_lane(order < count),
            np.stack([np.broadcast_to(x, lanes).ravel() for x in kinds], axis=1),
            *(links, np.broadcast_to(self.load, lanes).ravel().astype(float)),
            *(float(self.last), float(self.refine), cause),
            (np.zeros((5, most)), np.zeros((len(pairs), 2, most)), np.empty((3, most * most))),
            result,
        )
        places = np.argsort(order, axis=0)[:count]
        if places[0].size == 1:  # the lanes share their times
            return result.take(places.ravel(), axis=1).T.reshape(-1, *lanes)
        return np.take_along_axis(result.T.reshape(-1, *lanes), places, axis=0)


def _masses(base: Law, edges: np.ndarray, nodes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The baseline's exact cumulative hazard, shared between the nodes by its hazard at them."""
    masses = np.diff(np.fmin(base.cumhaz(edges), 1e150), axis=0, prepend=0.0).clip(0)
    odds = np.exp(base.log_hazard(nodes[1]) - base.log_hazard(nodes[0]))
    first = masses / (1 + np.nan_to_num(odds, nan=1.0))
    return first, masses - first


def _by_lane(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1).T
