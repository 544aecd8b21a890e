"""What a compiled pass for moments is asked, and what it adds up."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class ConditionalRows(NamedTuple):
    """Rows, each given that it outlasts a start, and the points about which moments are taken.

    Everything is on the scored scale. A row may be in several cases.
    """

    rows: np.ndarray
    starts: np.ndarray  # -inf for none
    tops: np.ndarray  # the horizons; inf for none
    origins: np.ndarray  # (top, case)
    studies: np.ndarray  # ascending. Each study has an equal run of the law's draws to itself.

    def take(self, chosen: Any) -> ConditionalRows:
        own = self.rows[chosen], self.starts[chosen], self.tops, self.origins[:, chosen]
        return ConditionalRows(*own, self.studies[chosen])


class Sums(NamedTuple):
    """The passes add up as they go, since writing each draw's moments out would take as long.

    The moments are the first two of min(value, top), each times its ``factors``.
    """

    weights: np.ndarray  # (study, weighting, draw)
    factors: np.ndarray  # (draw, case); empty for all 1
    slopes: np.ndarray  # (top, part, moment, case); there may be no parts
    by_case: np.ndarray  # gets (weighting, top, moment, case): weights times moments
    by_draw: np.ndarray  # gets (top, part, draw): slopes times moments

    @classmethod
    def empty(cls, weights: np.ndarray, factors: np.ndarray | None, slopes: np.ndarray) -> Sums:
        n_tops, n_parts, _, n_cases = slopes.shape
        by_case = np.zeros((weights.shape[1], n_tops, 2, n_cases))
        by_draw = np.zeros((n_tops, n_parts, weights.shape[2]))
        return cls(
            weights, np.empty((0, 0)) if factors is None else factors, slopes, by_case, by_draw
        )
