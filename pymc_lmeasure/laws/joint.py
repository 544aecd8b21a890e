"""The time to an event whose hazard follows a marker, with the marker's effects integrated out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_lmeasure.laws import joint_passes
from pymc_lmeasure.laws.backend import NUMPY, TINY, Array
from pymc_lmeasure.laws.hazard_operations import Proportional
from pymc_lmeasure.laws.law import Law, Wrapper, static
from pymc_lmeasure.laws.marker import Trajectory, VisitSums

# Shares of the follow-up. Two nodes in each panel resolve a hazard that grows e^12-fold over it.
_EDGES = np.r_[1e-4, 1e-3, 0.004, 0.01, 0.02, np.arange(1, 29) / 28]
_FAR = 1.6 ** np.arange(15)  # powers of 2, out to 1e217
_NODES = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
_ELEMENTS = 2_000_000  # (time, lane) values at once


@dataclass(frozen=True, eq=False)
class Joint(Wrapper):
    """As a law, that of a subject who has had no visit."""

    marker: Trajectory
    by_value: Array
    by_slope: Array
    last: float = static()  # from this time on, the marker stays as it is
    refine: int = static()

    def peeled(self) -> tuple[Law, Array]:
        """The baseline without its log hazard ratios, so that subjects share it, and their sum."""
        base, total = self.base, 0.0
        while isinstance(base, Proportional):
            total = total + base.log_ratio
            base = base.base
        return base, total

    def given(self, seen: VisitSums) -> Linked:
        u, (base, offset) = self.marker.effects(seen), self.peeled()
        level, slope, *higher = self.marker.mean
        path = [level + u.intercept, slope + u.slope, *higher]
        log_ratio = [self.by_value * b for b in path]
        for power, b in enumerate(path[1:]):
            log_ratio[power] = log_ratio[power] + self.by_slope * (power + 1) * b
        return Linked(
            base,
            self.by_value * u.own,
            self.by_value * u.shared + self.by_slope * u.slope_sd,
            self.by_value * u.slope_sd,
            (log_ratio[0] + offset, *log_ratio[1:]),
            0 * self.by_value,
            self.last,
            self.refine,
        )

    def cumhaz(self, t: Array) -> Array:
        return self.given(self.marker.no_visits()).cumhaz(t)

    @property
    def positive(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Linked(Wrapper):
    """Given some visits. ``joint_passes`` says what the parameters are. Its curves are numeric."""

    spread: Array
    level: Array
    tilt: Array
    log_ratio: tuple[Array, ...]
    load: Array  # a cumulative hazard that survival will be taken relative to; it adds nodes
    last: float = static()
    refine: int = static()

    def cumhaz(self, t: Array) -> Array:
        return self._curve(t, False)

    def log_hazard(self, t: Array) -> Array:
        return self.base.log_hazard(t) + self._curve(t, True)

    def log_cumhaz(self, t: Array) -> Array:
        return np.log(np.maximum(self.cumhaz(t), TINY))

    def inverse(self, cumhaz: Array) -> Array:
        """Bracketed in one pass, then by the Illinois method on log scales."""
        if self.xp is not NUMPY:
            return super().inverse(cumhaz)
        times = np.union1d(self.last * np.r_[_EDGES, 2.0**_FAR, 2.0**-_FAR], self.base.kinks)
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
        return tuple(sorted({*self.base.kinks, self.last}))

    @property
    def suits_grid(self) -> bool:
        return True

    @property
    def _lanes(self) -> tuple[int, ...]:
        own = (np.shape(x)[: np.ndim(x) - core] for x, core in self.parameters_with_cores())
        return np.broadcast_shapes(*own, (1,))

    def _curve(self, t: Array, is_hazard: bool) -> np.ndarray:
        t = np.asarray(t, float)
        columns = (self.spread, self.level, self.tilt, *self.log_ratio, self.load)
        shape, depth = np.broadcast_shapes(t.shape, self._lanes), len(self._lanes)
        lanes = shape[-depth:]
        links = np.stack([np.broadcast_to(x, lanes).ravel() for x in columns], axis=1)
        flat = t.reshape(-1, *((1,) * depth + t.shape)[-depth:])
        step = max(_ELEMENTS // len(links), len(_EDGES))
        with np.errstate(all="ignore"):
            parts = [
                self._sweep(flat[i : i + step], lanes, links, is_hazard)
                for i in range(0, len(flat), step)
            ]
        return np.concatenate(parts).reshape(shape)

    def _sweep(
        self, t: np.ndarray, lanes: tuple[int, ...], links: np.ndarray, is_hazard: bool
    ) -> np.ndarray:
        """One pass through each lane's times in order, with further edges between them."""
        count, ones = len(t), (1,) * len(lanes)
        shares = np.interp(np.arange(0, len(_EDGES), 1 / self.refine), range(len(_EDGES)), _EDGES)
        fixed = np.union1d(self.last * shares, self.base.kinks).reshape(-1, *ones)
        t = np.clip(np.nan_to_num(t), TINY, 1e300)
        edges = np.concatenate([t, np.minimum(fixed, t.max(axis=0))])
        order = np.argsort(edges, axis=0, kind="stable")
        edges = np.take_along_axis(edges, order, axis=0)
        widths = np.diff(edges, axis=0, prepend=0.0)
        nodes = [edges - widths * (1 - x) for x in _NODES]
        # The baseline's exact cumulative hazard, shared between the nodes by its hazard at them.
        masses = np.diff(np.fmin(self.base.cumhaz(edges), 1e150), axis=0, prepend=0.0).clip(0)
        odds = np.exp(self.base.log_hazard(nodes[1]) - self.base.log_hazard(nodes[0]))
        first = masses / (1 + np.nan_to_num(odds, nan=1.0))
        kinds = [np.arange(x[0].size).reshape(x.shape[1:]) for x in (edges, first)]
        result = np.empty((len(links), len(edges)))
        joint_passes.curves(
            _by_lane(np.minimum(edges, self.last)),
            np.stack([_by_lane(np.minimum(x, self.last)) for x in nodes], axis=2),
            np.stack([_by_lane(x) for x in (first, masses - first)], axis=2),
            _by_lane(order < count),
            np.stack([np.broadcast_to(x, lanes).ravel() for x in kinds], axis=1),
            *(links, float(self.last), float(self.refine), is_hazard),
            *(np.empty((6, joint_passes.MOST_NODES * self.refine)), result),
        )
        places = np.argsort(order, axis=0)[:count]
        return np.take_along_axis(result.T.reshape(-1, *lanes), places, axis=0)


def _by_lane(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1).T
