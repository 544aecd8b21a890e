"""The distribution of a quadratic form in normal variables, definite or not."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtri, ndtr

_CELLS = 2**17  # a power of two for the FFT; a cell is 1e-5 of the range
_REACH = 7.0  # standard deviations of each normal variable


@dataclass(frozen=True, eq=False, repr=False)
class ExactLaw:
    """A distribution that :class:`KnownVariance` derives.

    Attributes
    ----------
    mean, sd : float
        In closed form. ``cdf`` and ``quantile`` convolve the exact laws of the independent
        terms on a grid whose cells are about a thousandth of ``sd`` wide.

    Examples
    --------
    >>> x = np.eye(4)
    >>> law = lm.linear.KnownVariance(x[:, :2]).calibration(lm.linear.KnownVariance(x[:, :1]))
    >>> round(float(law.cdf(law.quantile(0.9))), 6)
    0.9
    """

    mean: float
    sd: float
    _grid: np.ndarray
    _levels: np.ndarray

    def cdf(self, x: Any) -> np.ndarray:
        """The probability of a value up to ``x``."""
        return np.interp(x, self._grid, self._levels, left=0.0, right=1.0)

    def quantile(self, probability: Any) -> np.ndarray:
        """The inverse of :meth:`cdf`."""
        if not np.all((np.asarray(probability) > 0) & (np.asarray(probability) < 1)):
            raise ValueError(f"probability must be between 0 and 1, not {probability}.")
        return np.interp(probability, self._levels, self._grid)

    def __repr__(self) -> str:
        return f"ExactLaw(mean={self.mean:.6g}, sd={self.sd:.6g})"


def quadratic_law(
    matrix: np.ndarray,
    linear: np.ndarray,
    constant: float,
    extra_scale: float = 0.0,
    extra_df: int = 0,
) -> ExactLaw:
    """Of u'Au + 2 b'u + c for a standard normal u, plus a scaled chi-square."""
    squares, axes = np.linalg.eigh(matrix)
    slopes = 2 * linear @ axes
    mean = float(constant + squares.sum() + extra_scale * extra_df)
    sd = float(np.sqrt(2 * squares @ squares + slopes @ slopes + 2 * extra_scale**2 * extra_df))
    if sd <= 1e-12 * (1 + abs(mean)):
        return ExactLaw(mean, 0.0, np.full(2, mean), np.array([0.0, 1.0]))
    u = np.linspace(-_REACH, _REACH, 201)
    pairs = [(a, b) for a, b in zip(squares, slopes) if abs(a) + abs(b) > 1e-9 * sd]
    ranges = [(min(a * u**2 + b * u), max(a * u**2 + b * u)) for a, b in pairs]
    cdfs: list[Any] = [partial(_term_cdf, a, b) for a, b in pairs]
    if extra_scale * extra_df:
        ranges.append(tuple(extra_scale * chdtri(extra_df, [1 - 1e-12, 1e-12])))
        cdfs.append(lambda x: chdtr(extra_df, np.maximum(x, 0) / extra_scale))
    width = 1.05 * sum(high - low for low, high in ranges) / _CELLS
    spectrum, origin = np.ones(_CELLS // 2 + 1, complex), constant
    for (low, high), cdf in zip(ranges, cdfs):
        low -= 0.01 * (high - low)
        edges = low + width * np.arange(int((high - low) / width) + 2)
        spectrum *= np.fft.rfft(np.diff(cdf(edges)), _CELLS)
        origin += low + width / 2
    levels = np.maximum(np.fft.irfft(spectrum, _CELLS), 0).cumsum()
    return ExactLaw(mean, sd, origin + width * (np.arange(_CELLS) + 0.5), levels / levels[-1])


def _term_cdf(a: float, b: float, x: np.ndarray) -> np.ndarray:
    """P(a u^2 + b u <= x)."""
    if abs(a) < 1e-7 * abs(b):
        return ndtr(x / abs(b))
    center = -b / (2 * a)
    radius = np.sqrt(np.maximum(center**2 + x / a, 0))
    between = ndtr(center + radius) - ndtr(center - radius)
    return between if a > 0 else 1 - between
