"""Compiled integrals over one cluster's log frailty u, under a normal or a log-gamma prior.

With W = exp(u), the prior is multiplied by W^count exp(-W exposure), and by 1 - exp(-W width) for
each event known only to an interval. The product is log-concave, so Newton's method finds its mode
and both its ends. The trapezoid rule between them converges geometrically, however skewed the
integrand is, and takes as many nodes as its shape asks for.
"""

from __future__ import annotations

import numpy as np

from pymc_lmeasure._graph.elementary import dot, exp, expm1, log, log1p, total
from pymc_lmeasure._graph.jit import compiled, inlined, step

NORMAL, GAMMA = range(2)
MOST_NODES = 16_384  # enough for an sd of 50 with a million intervals; NaN if more are needed
WORK_ROWS = 4

_DROP = 23.0  # the ends are where the log of the integrand has fallen by this, leaving out 1e-10
# The rule's error is the integrand's Fourier transform at 2 pi / step. That is 1e-10 where the
# squared frequency is 46 times the curvature for a normal shape, and 210 more for a log-gamma one.
_PER_CURVATURE, _FOR_SKEWNESS = 2 * _DROP, 210.0
_LEAST_SD, _LEAST_VARIANCE = 1e-12, 1e-16  # smaller ones change nothing but the rounding
_GAUSS_NODES, _GAUSS_WEIGHTS = (tuple(x / 2) for x in np.polynomial.legendre.leggauss(4))

# The log integrand about its mode: the mode, then the factors of t, of 1 + t - exp(t) and of
# -t^2 / 2, then the intervals' part at the mode.
Curve = tuple[float, float, float, float, float]


@compiled
def integrate(
    family: int,
    strength: np.ndarray,
    count: np.ndarray,
    log_exposure: np.ndarray,
    log_widths: np.ndarray,
    which: np.ndarray,
    work: np.ndarray,
    results: np.ndarray,
    by_width: np.ndarray,
) -> None:
    """Cluster i has the widths in row ``which[i]``, where inf is none.

    ``results`` get the log integrals, and their derivatives by strength and by log exposure.
    ``by_width`` starts at 0 and gets those by log width, unless it has no rows.
    """
    for i in range(len(count)):
        own = log_widths[which[i]]
        widths = work[3, : _pack(own, work[3])]
        shape, precision = _prior(family, strength[i])
        results[1, i] = results[2, i] = 0.0
        results[0, i] = _without_mass(strength[i], log_exposure[i], widths)
        if results[0, i] != 0:
            continue
        if family == GAMMA and not len(widths):
            results[0, i], results[1, i], results[2, i] = _gamma(shape, count[i], log_exposure[i])
            continue
        curve, first, spacing, size = _place(shape, precision, count[i], log_exposure[i], widths)
        if not size:
            results[0, i] = np.nan
            continue
        t, grown, weights = work[0, :size], work[1, :size], work[2, :size]
        _fill(curve, widths, first, spacing, t, grown, weights)
        mode, mass = curve[0], total(weights)
        spent, growth = exp(log_exposure[i] + mode), dot(weights, grown) / mass
        if family == NORMAL:
            for j in range(size):
                grown[j] = (mode + t[j]) ** 2
            prior = 0.5 * log(precision / (2 * np.pi)) - precision * mode * mode / 2
            results[1, i] = (precision * dot(weights, grown) / mass - 1) * np.sqrt(precision)
        else:
            (constant, slope), bend = _gamma_constant(shape), mode - expm1(mode)
            prior = constant + shape * bend
            mean = bend + dot(weights, t) / mass - exp(mode) * growth
            results[1, i] = -shape * shape * (slope + mean)
        results[0, i] = prior + count[i] * mode - spent + curve[4] + log(mass * spacing)
        results[2, i] = -spent * (1 + growth)
        for k in range(len(own) if len(by_width) else 0):
            if own[k] < np.inf:
                at = own[k] + mode
                for j in range(size):
                    grown[j] = _interval_slope(exp(at + t[j]))
                by_width[i, k] = dot(weights, grown) / mass


@compiled
def quantiles(
    family: int,
    strength: np.ndarray,
    count: np.ndarray,
    log_exposure: np.ndarray,
    log_widths: np.ndarray,
    which: np.ndarray,
    work: np.ndarray,
    levels: np.ndarray,
    results: np.ndarray,
) -> None:
    """Of the log frailty. Under the gamma prior they are NaN with no widths, which SciPy has."""
    for i in range(len(count)):
        widths, results[i] = work[3, : _pack(log_widths[which[i]], work[3])], np.nan
        shape, precision = _prior(family, strength[i])
        if _without_mass(strength[i], log_exposure[i], widths) != 0:
            continue
        if family == GAMMA and not len(widths):
            continue
        curve, first, spacing, size = _place(shape, precision, count[i], log_exposure[i], widths)
        masses = work[0, :size]
        for j in range(size):
            masses[j] = _mass(curve, widths, first + j * spacing, spacing)
        wanted = levels[i] * total(masses)
        for j in range(size):
            if wanted <= masses[j] or j == size - 1:
                start, part = first + j * spacing, spacing * min(wanted / masses[j], 1.0)
                for _ in range(5):  # Newton's steps, each of which doubles the digits
                    density = exp(_shape_at(curve, widths, start + part)[0])
                    part += (wanted - _mass(curve, widths, start, part)) / density
                    part = min(max(part, 0.0), spacing)
                results[i] = curve[0] + start + part
                break
            wanted -= masses[j]


@step
def _pack(log_widths: np.ndarray, space: np.ndarray) -> int:
    """Copy those that are not inf, and count them."""
    size = 0
    for value in log_widths:
        if value != np.inf:
            space[size], size = value, size + 1
    return size


@inlined
def _prior(family: int, strength: float) -> tuple[float, float]:
    """The gamma shape and the normal precision, of which one is 0."""
    if family == GAMMA:
        return 1 / max(strength, _LEAST_VARIANCE), 0.0
    return 0.0, 1 / max(strength, _LEAST_SD) ** 2


@step
def _without_mass(strength: float, log_exposure: float, widths: np.ndarray) -> float:
    """The log integral where that is -inf or undefined, and otherwise 0."""
    sum_of_widths = total(widths)
    if not 0 < strength < np.inf or np.isnan(log_exposure) or np.isnan(sum_of_widths):
        return np.nan
    return -np.inf if log_exposure == np.inf or sum_of_widths == -np.inf else 0.0


@step
def _gamma_constant(shape: float) -> tuple[float, float]:
    """k log k - k - log Gamma(k) and its derivative, by Stirling's series: nothing cancels."""
    value = slope = 0.0
    while shape < 12:  # from there the terms left out are below 1e-12
        ratio = log1p(1 / shape)
        value, slope, shape = value + 1 - (shape + 1) * ratio, slope + 1 / shape - ratio, shape + 1
    x = 1 / (shape * shape)
    value += log(shape / (2 * np.pi)) / 2
    value -= (1 / 12 - x * (1 / 360 - x * (1 / 1260 - x / 1680))) / shape
    return value, slope + 0.5 / shape + x * (1 / 12 - x * (1 / 120 - x * (1 / 252 - x / 240)))


@step
def _gamma(shape: float, count: float, log_exposure: float) -> tuple[float, float, float]:
    before, after = _gamma_constant(shape), _gamma_constant(shape + count)
    log_mean = _mode(shape, 0.0, count, log_exposure)
    return (
        before[0] - after[0] - count + (shape + count) * log_mean,
        -shape * shape * (before[1] - after[1] + log_mean - expm1(log_mean)),
        -exp(log_exposure + log_mean),
    )


@step
def _mode(shape: float, precision: float, count: float, log_exposure: float) -> float:
    """With no intervals. For the normal prior it is Lambert's function."""
    if shape > 0:
        excess = log_exposure - log(shape)
        return log1p(count / shape) - max(excess, 0.0) - log1p(exp(-abs(excess)))
    y = log_exposure - log(precision) + count / precision
    if y < -20:
        return count / precision - exp(y)
    w = y if y > 30 else log(1 + exp(y))
    w *= 1 - log(1 + w) / (2 + w)  # within 2%
    for _ in range(4):
        change = w * (y - log(w) - w) / (1 + w)
        w += change
        if change * change * precision * (1 + w) < 1e-2:  # under a tenth of the integrand's sd
            break
    return count / precision - w


@inlined
def _interval(log_width: float) -> float:
    return log_width if log_width < -36 else log(-expm1(-exp(log_width)))


@inlined
def _interval_slope(width: float) -> float:
    width = min(max(width, 1e-16), 700.0)
    return width / expm1(width)


@step
def _intervals_at(widths: np.ndarray, u: float) -> tuple[float, float, float]:
    """Their part of the log integrand, its slope and its curvature."""
    value = slope = curvature = 0.0
    for k in range(len(widths)):
        width = exp(min(widths[k] + u, 7.0))
        own = _interval_slope(width)
        value, slope = value + _interval(widths[k] + u), slope + own
        curvature += own * (width + own - 1)
    return value, slope, max(curvature, 0.0)


@step
def _shape_at(curve: Curve, widths: np.ndarray, t: float) -> tuple[float, float]:
    """The log integrand at t from the mode, less its value there, and its slope."""
    mode, linear, growing, precision, at_mode = curve
    grown = expm1(min(t, 700.0))
    value, slope, _ = _intervals_at(widths, mode + t)
    value += linear * t - growing * (grown - t) - precision * t * t / 2 - at_mode
    return value, slope + linear - growing * grown - precision * t


@step
def _place(
    shape: float, precision: float, count: float, log_exposure: float, widths: np.ndarray
) -> tuple[Curve, float, float, int]:
    """The integrand, and the first node, their spacing and their number: 0 if too many."""
    low = high = mode = _mode(shape, precision, count, log_exposure)
    if len(widths):  # an interval pulls up by no more than an exact event does
        high = _mode(shape, precision, count + len(widths), log_exposure)
        mode = min(max(0.0, low), high)
    for _ in range(100):
        value, slope, curvature = _intervals_at(widths, mode)
        spent, prior = exp(log_exposure + mode), shape * expm1(mode) if shape > 0 else 0.0
        curve = mode, count - spent - prior - precision * mode, spent + prior + shape, precision
        slope, curvature = slope + curve[1], curvature + curve[2] + precision
        if slope * slope < 1e-3 * min(curvature, curvature * curvature) or low == high:
            break
        low, high = (mode, high) if slope > 0 else (low, mode)
        mode += slope / curvature
        mode = mode if low < mode < high and abs(slope) < curvature else (low + high) / 2
    whole = (*curve, value)
    # Many intervals together cut the left tail off more sharply, by the log of their number.
    sharpness = 1 + log(len(widths)) if len(widths) else 1.0
    spacing = 2 * np.pi / np.sqrt(_PER_CURVATURE * curvature + _FOR_SKEWNESS * sharpness**2)
    reach = np.sqrt(2 * _DROP / curvature)
    first = _end(whole, widths, -reach, spacing)
    last = _end(whole, widths, min(reach, 1 + log(1 + _DROP / curve[2])), spacing)
    size = (last - first) / spacing
    if not 0 < size < MOST_NODES - 8:
        return whole, first, spacing, 0
    nodes = (int(size) + 4) // 4 * 4  # whole vectors
    return whole, first, (last - first) / nodes, nodes


@step
def _end(curve: Curve, widths: np.ndarray, t: float, spacing: float) -> float:
    """A tangent lies above a concave function, so every step lands beyond the end."""
    for _ in range(30):
        value, slope = _shape_at(curve, widths, t)
        change = -(value + _DROP) / slope
        if t > 0 and curve[2] > 0:  # to the right it may fall doubly exponentially
            change = min(change, max(1 + log(1 + _DROP / curve[2]) - t, 1.0))
        t += change
        if abs(change) < (0.5 if t > 0 and spacing > 0.2 else 2 * spacing):
            break
    return t


@step
def _fill(
    curve: Curve,
    widths: np.ndarray,
    first: float,
    spacing: float,
    t: np.ndarray,
    grown: np.ndarray,
    weights: np.ndarray,
) -> None:
    mode, linear, growing, precision, at_mode = curve
    for j in range(len(t)):
        own = t[j] = first + (j + 0.5) * spacing
        rise = grown[j] = expm1(min(own, 700.0))
        weights[j] = linear * own - growing * (rise - own) - precision * own * own / 2 - at_mode
    for k in range(len(widths)):
        at = widths[k] + mode
        for j in range(len(t)):
            weights[j] += _interval(at + t[j])
    for j in range(len(t)):
        weights[j] = exp(weights[j])


@step
def _mass(curve: Curve, widths: np.ndarray, start: float, length: float) -> float:
    mass = 0.0
    for k in range(len(_GAUSS_NODES)):
        t = start + length * (0.5 + _GAUSS_NODES[k])
        mass += _GAUSS_WEIGHTS[k] * exp(_shape_at(curve, widths, t)[0])
    return mass * length
