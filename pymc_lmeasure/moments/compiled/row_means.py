"""Means over rows of Chebyshev polynomials, which turn an interpolation into a quadrature."""

from __future__ import annotations

import numpy as np

from pymc_lmeasure._graph.elementary import total
from pymc_lmeasure._graph.jit import compiled, use_wide_vectors


@compiled
def chebyshev_means(positions: np.ndarray, work: np.ndarray, means: np.ndarray) -> None:
    """From (draw, row) to (draw, degree). ``work`` has room for two draws."""
    use_wide_vectors()
    for draw in range(len(positions)):
        x = positions[draw]
        for row in range(len(x)):
            work[0, row], work[1, row] = 1.0, x[row]
        for degree in range(means.shape[1]):
            older, newer = work[degree % 2], work[1 - degree % 2]
            means[draw, degree] = total(older) / len(x)
            for row in range(len(x)):
                older[row] = 2 * x[row] * newer[row] - older[row]
