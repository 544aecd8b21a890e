"""A mixture's expected local information ratio (ELIR), after Neuenschwander et al. (2020).

Minus the second derivative of a mixture's log density is the components' average of it, less the
variance of their scores. The first part has a closed form. The second is the same on the natural
and the link scale, and is integrated on the latter, where nothing is singular.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pymc_lmeasure._messages import warn
from pymc_lmeasure.borrowing.conjugate import Conjugate

_EDGES = np.sinh(np.linspace(-18, 18, 289))  # in widths; a shape near 1 leaves a very long tail
_UNIFORM = 2.001  # what Beta(1, 1) is known to lose, which needs no warning
_LARGEST_LOG_RATE = 300.0  # no mass lies beyond, and a score's square would overflow


def elir(
    family: Conjugate,
    weights: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    on_link: bool,
    in_events: bool,
) -> float:
    """For a normal mixture, in observations of standard deviation 1."""
    if family.name == "normal":
        return float(weights @ b**-2) - _disagreement(family, weights, a, b, False)
    # Each shape whose end of the support is singular, and the information that comes from there.
    ends = [(a, b), (b, a)] if family.name == "beta" else [] if in_events else [(a, b)]
    offer = f'Pass scale="{family.link_name}"'
    if any((np.unique(shape) <= 1).sum() > 1 for shape, _ in ends):
        raise ValueError(
            f"the ELIR diverges, on the {family.link_name} scale too, since two components have "
            'different shapes of at most 1. Pass method="moment", or use a normal mixture on the '
            f"{family.link_name} scale."
        )
    if not on_link and any((shape < 1).any() for shape, _ in ends):
        raise ValueError(f"the ELIR diverges, since a component has a shape below 1. {offer}.")
    whole = weights @ (a if in_events else sum(part for _, part in ends))
    linked = float(whole) - _disagreement(family, weights, a, b, in_events)
    lost = 1.0 if in_events else sum(weights @ (part * (shape == 1)) for shape, part in ends)
    size = linked if on_link else linked - float(lost)
    if size < -1e-9:
        advice = 'Pass method="moment"' if linked < 0 else offer
        warn(f"the ELIR is negative ({size:.3g}), so it is no sample size. {advice}.")
    elif not (on_link or in_events) and lost > max(0.1 * linked, _UNIFORM * (len(ends) == 2)):
        warn(f"a shape of exactly 1 cuts the ELIR from {linked:.3g} to {size:.3g}. {offer}.")
    return size


def _disagreement(
    family: Conjugate, weights: np.ndarray, a: np.ndarray, b: np.ndarray, in_events: bool
) -> float:
    """The prior mean of the variance of the components' scores, over one unit's information."""
    modes, widths = family.peak(a, b)
    edges = modes[:, None] + np.outer(widths, _EDGES)
    if family.name != "normal":  # a small shape is wide, but bends within one unit
        edges = np.append(edges, [*modes[:, None] + _EDGES, _EDGES])
    edges = np.unique(edges.clip(max=_LARGEST_LOG_RATE) if family.name == "gamma" else edges)
    nodes, masses = special.roots_legendre(8)
    half = np.diff(edges)[:, None] / 2
    theta = (edges[:-1, None] + half * (1 + nodes)).ravel()
    logs = np.log(weights)[:, None] + family.log_density(theta, a[:, None], b[:, None])
    scores = family.score(theta, a[:, None], b[:, None])
    divisor = special.logsumexp(logs, axis=0)
    if family.name == "beta":
        divisor += special.log_expit(theta) + special.log_expit(-theta)
    elif family.name == "gamma" and not in_events:
        divisor += theta
    total = np.zeros_like(theta)
    with np.errstate(divide="ignore"):
        for j, k in zip(*np.triu_indices(len(weights), 1)):
            total += np.exp(logs[j] + logs[k] - divisor + 2 * np.log(abs(scores[j] - scores[k])))
    return float(total @ (half * masses).ravel())
