"""The random-effects meta-analysis, by quadrature.

PowerRecord j has theta_j ~ N(mu, tau) on the link scale, with mu normal and tau half-normal. Each
theta_j is integrated out at every point of a grid in tau and, for each tau, a grid in mu. Both
integrands are log-concave, which is what lets their ranges be found by bisection.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from pymc_lmeasure.borrowing.conjugate import FAMILIES, Conjugate

_DROP = 25.0  # of a log density, beyond which its mass is ignored
_MU_NODES = (65, 257, 1025)
_TAU_NODES = 65
_HALF_RULE = special.roots_sh_legendre(20)
_log_normal = FAMILIES["normal"].log_density


class Curve(NamedTuple):
    """A density at rising points, and the probabilities that a quadrature rule gives them."""

    points: np.ndarray
    density: np.ndarray
    masses: np.ndarray

    @property
    def levels(self) -> np.ndarray:
        """The distribution function at the points."""
        return np.cumsum(self.masses) - self.masses / 2


class Hierarchy:
    def __init__(
        self,
        family: Conjugate,
        first: np.ndarray,
        second: np.ndarray,
        mu_mean: float,
        mu_sd: float,
        tau_sd: float,
    ) -> None:
        self._family, self._prior, self._tau_sd = family, (mu_mean, mu_sd), tau_sd
        # As a function of theta, a study's likelihood is a conjugate density of these parameters.
        self._a, self._b = first, second - first if family.name == "beta" else second
        half = 0.5 * (family.name != "normal"), 0.5 * (family.name == "beta")
        self.estimates, self.errors = family.peak(self._a + half[0], self._b + half[1])
        self._unit = min(tau_sd, (np.sum(self.errors**-2.0) + mu_sd**-2) ** -0.5)
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            self._solve()

    def tau(self) -> Curve:
        edges = np.linspace(self._steps[0], self._steps[-1], 4001)
        steps = (edges[1:] + edges[:-1]) / 2
        masses = special.softmax(CubicSpline(self._steps, self._log_masses)(steps))
        points = self._unit * np.sinh(steps)
        return Curve(points, masses / np.gradient(points), masses)

    def new_study(self, size: int) -> Curve:
        """The predictive distribution of theta."""
        weights = special.softmax(self._log_masses)
        weights[[0, -1]] /= 2
        shares = special.softmax(self._logs, axis=1)
        means = (shares * self._mu).sum(axis=1)
        spreads = np.sqrt((shares * (self._mu - means[:, None]) ** 2).sum(axis=1) + self._tau**2)
        center, unit = np.average(means, weights=weights / spreads), 1 / (weights @ (1 / spreads))
        ends = (self._mu[:, 0] - 6 * self._tau).min(), (self._mu[:, -1] + 6 * self._tau).max()
        low, high = np.arcsinh((np.array(ends) - center) / unit)
        steps = np.linspace(low, high, size)
        theta, density = center + unit * np.sinh(steps), np.zeros(size)
        nodes, node_weights = special.roots_hermitenorm(12)
        for weight, tau, mu, logs, share in zip(weights, self._tau, self._mu, self._logs, shares):
            gap = mu[1] - mu[0]
            if tau > gap:
                density += weight * np.exp(_log_normal(theta[:, None], mu, tau)) @ share
            else:  # the normal would fall between the nodes of mu
                spline = CubicSpline(mu, logs - special.logsumexp(logs), extrapolate=False)
                heights = np.nan_to_num(np.exp(spline(theta[:, None] + tau * nodes))) / gap
                density += weight * heights @ node_weights / node_weights.sum()
        masses = density * np.cosh(steps)
        total = masses.sum() * unit * (steps[1] - steps[0])
        return Curve(theta, density / total, masses / masses.sum())

    def _solve(self) -> None:
        """With tau = unit * sinh(step), the trapezoid rule converges fast, at tau = 0 too."""
        scatter = np.linalg.norm(self.estimates - self._prior[0])
        top = 8 * self._tau_sd + 2 * np.sqrt(self._tau_sd * scatter)
        low, high = 0.0, np.arcsinh(top / self._unit)
        while True:
            self._lay_out(np.linspace(low, high, 17), _MU_NODES[0] // 2)
            kept = np.flatnonzero(self._log_masses > self._log_masses.max() - _DROP)
            low, high = self._steps[np.clip([kept[0] - 1, kept[-1] + 1], 0, 16)]
            if len(kept) > 4:
                break
        for size in _MU_NODES:
            self._lay_out(np.linspace(low, high, _TAU_NODES), size)
            shares = special.softmax(self._logs, axis=1)
            errors = np.abs(2 * shares[:, ::2].sum(axis=1) - 1)  # of the rule with half the nodes
            if special.softmax(self._log_masses) @ errors < 1e-5:
                return
        raise ValueError(
            "the studies bound their mean on one side only, as when none has an event, and its "
            "prior is too vague to integrate over. Lower mu_sd."
        )

    def _lay_out(self, steps: np.ndarray, size: int) -> None:
        tau = self._unit * np.sinh(np.maximum(steps, 1e-4))[:, None]
        precisions, (mean, sd) = 1 / (self.errors**2 + tau**2), self._prior
        total = precisions.sum(axis=1, keepdims=True) + sd**-2
        center = (precisions @ self.estimates[:, None] + mean / sd**2) / total

        def log_joint(mu: np.ndarray) -> np.ndarray:
            studies = (self._study(j, mu, tau) for j in range(len(self._a)))
            return sum(studies, _log_normal(mu, mean, sd))

        # With few events the normal approximation is off center, so look twice.
        for count in (9, size):
            ends = center + _reach(log_joint, center, total**-0.5)
            mu = np.linspace(ends[:, 0], ends[:, 1], count, axis=1)
            logs = log_joint(mu)
            center = np.take_along_axis(mu, logs.argmax(axis=1)[:, None], axis=1)
        self._steps, self._tau, self._mu = steps, tau[:, 0], mu
        self._logs = np.maximum(logs, logs.max(axis=1, keepdims=True) - 20 * _DROP)
        evidence = special.logsumexp(logs, axis=1) + np.log(mu[:, 1] - mu[:, 0])
        self._log_masses = evidence - (self._tau / self._tau_sd) ** 2 / 2 + np.log(np.cosh(steps))

    def _study(self, j: int, mu: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The log likelihood of mu and tau from one study, up to a constant."""
        family, a, b = self._family, self._a[j], self._b[j]
        if family.name == "normal":
            return _log_normal(a, mu, np.hypot(b, tau))
        mu, tau = mu[..., None], tau[..., None]

        def log_integrand(theta: np.ndarray) -> np.ndarray:
            if family.name == "beta":
                likelihood = a * theta + (a + b) * special.log_expit(-theta)
            else:
                likelihood = a * theta - b * np.exp(theta)
            return likelihood - ((theta - mu) / tau) ** 2 / 2

        mode = mu + (self.estimates[j] - mu) / (1 + (self.errors[j] / tau) ** 2)
        mode = np.where(log_integrand(mode) > log_integrand(mu), mode, mu)
        if family.name == "gamma":
            mode = np.minimum(mode, self.estimates[j] + 40)  # far from overflow
        for _ in range(100):
            rate = family.inverse_link(mode)
            information = b * rate if family.name == "gamma" else (a + b) * rate * (1 - rate)
            curvature = information + tau**-2
            step = (family.score(mode, a, b) + (mu - mode) / tau**2) / curvature
            mode = mode + step.clip(-1, 1)
            if (step**2 * curvature < 1e-2).all():
                break
        # Each side has its own rule, since with no events one is far longer than the other.
        nodes, weights = _HALF_RULE
        reach = _reach(log_integrand, mode, curvature**-0.5)[..., None]
        offsets = (reach * nodes).reshape(*reach.shape[:-2], -1)
        lengths = (np.abs(reach) * weights).reshape(offsets.shape)
        logs = log_integrand(mode + offsets)
        top = logs.max(axis=-1, keepdims=True)
        return top[..., 0] + np.log((np.exp(logs - top) * lengths / tau).sum(axis=-1))


def _reach(
    log_density: Callable[[np.ndarray], np.ndarray], center: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """The steps down and up, along the last axis, over which a concave function loses _DROP."""
    floor = log_density(center) - _DROP
    outer = np.array([-1.1, 1.1]) * np.sqrt(2 * _DROP) * width
    inner = np.zeros_like(outer)
    while (is_short := log_density(center + outer) > floor).any():
        inner, outer = np.where(is_short, outer, inner), np.where(is_short, 2 * outer, outer)
    for _ in range(60):
        if (inner / outer > 0.7).all():
            break
        middle = (inner + 3 * outer) / 4 if not inner.any() else (inner + outer) / 2
        is_short = log_density(center + middle) > floor
        inner, outer = np.where(is_short, middle, inner), np.where(is_short, outer, middle)
    return outer
