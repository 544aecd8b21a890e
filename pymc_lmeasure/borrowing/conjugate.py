"""The normal, beta and gamma distributions as components of a mixture prior.

``a`` and ``b`` are a component's two parameters. ``theta`` is the value on the link scale (as it
is, logit or log), where every component is smooth and has one mode.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special, stats

Pair = tuple[np.ndarray, np.ndarray]


class Conjugate(ABC):
    name: str
    parameters: tuple[str, str]
    data: tuple[str, str]  # the keywords that describe one study
    link_name: str | None
    support: tuple[float, float]

    def shapes(self, a: Any, b: Any) -> tuple[np.ndarray, ...]:
        """The parameters that make the density infinite at a bound when they are below 1."""
        return (a, b)[: np.isfinite(self.support).sum()]

    @abstractmethod
    def frozen(self, a: Any, b: Any) -> Any:
        """SciPy's distribution."""

    @abstractmethod
    def link(self, x: Any) -> np.ndarray: ...

    @abstractmethod
    def inverse_link(self, theta: Any) -> np.ndarray: ...

    @abstractmethod
    def log_density(self, theta: Any, a: Any, b: Any) -> np.ndarray:
        """Of theta, so with the Jacobian."""

    @abstractmethod
    def score(self, theta: Any, a: Any, b: Any) -> np.ndarray:
        """The derivative of ``log_density`` in theta."""

    @abstractmethod
    def peak(self, a: Any, b: Any) -> Pair:
        """The mode of theta, and the width that the curvature there implies."""

    @abstractmethod
    def from_peak(self, mode: Any, width: Any) -> Pair: ...

    @abstractmethod
    def peak_gradient(self, theta: Any, a: Any, b: Any) -> Pair:
        """The derivatives of ``log_density`` in the mode and in the log of the width."""

    @abstractmethod
    def update(self, a: Any, b: Any, first: float, second: float) -> tuple[np.ndarray, ...]:
        """The posterior's a and b, and the log marginal likelihood up to a constant."""


class NormalFamily(Conjugate):
    name, parameters, data = "normal", ("mu", "sigma"), ("estimate", "se")
    link_name, support = None, (-np.inf, np.inf)

    def frozen(self, a: Any, b: Any) -> Any:
        return stats.norm(a, b)

    def link(self, x: Any) -> np.ndarray:
        return x

    def inverse_link(self, theta: Any) -> np.ndarray:
        return theta

    def log_density(self, theta: Any, a: Any, b: Any) -> np.ndarray:
        return -(((theta - a) / b) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * b)

    def score(self, theta: Any, a: Any, b: Any) -> np.ndarray:
        return (a - theta) / b**2

    def peak(self, a: Any, b: Any) -> Pair:
        return a, b

    def from_peak(self, mode: Any, width: Any) -> Pair:
        return mode, width

    def peak_gradient(self, theta: Any, a: Any, b: Any) -> Pair:
        z = (theta - a) / b
        return z / b, z**2 - 1

    def update(self, a: Any, b: Any, first: float, second: float) -> tuple[np.ndarray, ...]:
        total = np.hypot(b, second)
        mean = a + (first - a) * (b / total) ** 2
        return mean, b * second / total, self.log_density(first, a, total)


class BetaFamily(Conjugate):
    name, parameters, data = "beta", ("alpha", "beta"), ("responders", "patients")
    link_name, support = "logit", (0.0, 1.0)

    def frozen(self, a: Any, b: Any) -> Any:
        return stats.beta(a, b)

    def link(self, x: Any) -> np.ndarray:
        return special.logit(x)

    def inverse_link(self, theta: Any) -> np.ndarray:
        return special.expit(theta)

    def log_density(self, theta: Any, a: Any, b: Any) -> np.ndarray:
        return a * special.log_expit(theta) + b * special.log_expit(-theta) - special.betaln(a, b)

    def score(self, theta: Any, a: Any, b: Any) -> np.ndarray:
        return a * special.expit(-theta) - b * special.expit(theta)

    def peak(self, a: Any, b: Any) -> Pair:
        return np.log(a / b), np.sqrt(1 / a + 1 / b)

    def from_peak(self, mode: Any, width: Any) -> Pair:
        return (1 + np.exp(mode)) / width**2, (1 + np.exp(-mode)) / width**2

    def peak_gradient(self, theta: Any, a: Any, b: Any) -> Pair:
        both = special.digamma(a + b)
        by_log_a = a * (special.log_expit(theta) - special.digamma(a) + both)
        by_log_b = b * (special.log_expit(-theta) - special.digamma(b) + both)
        return (a * by_log_a - b * by_log_b) / (a + b), -2 * (by_log_a + by_log_b)

    def update(self, a: Any, b: Any, first: float, second: float) -> tuple[np.ndarray, ...]:
        after = a + first, b + (second - first)
        return *after, special.betaln(*after) - special.betaln(a, b)


class GammaFamily(Conjugate):
    name, parameters, data = "gamma", ("alpha", "beta"), ("events", "exposure")
    link_name, support = "log", (0.0, np.inf)

    def frozen(self, a: Any, b: Any) -> Any:
        return stats.gamma(a, scale=1 / b)

    def link(self, x: Any) -> np.ndarray:
        return np.log(x)

    def inverse_link(self, theta: Any) -> np.ndarray:
        return np.exp(theta)

    def log_density(self, theta: Any, a: Any, b: Any) -> np.ndarray:
        return a * (theta + np.log(b)) - b * np.exp(theta) - special.gammaln(a)

    def score(self, theta: Any, a: Any, b: Any) -> np.ndarray:
        return a - b * np.exp(theta)

    def peak(self, a: Any, b: Any) -> Pair:
        return np.log(a / b), 1 / np.sqrt(a)

    def from_peak(self, mode: Any, width: Any) -> Pair:
        return 1 / width**2, np.exp(-mode) / width**2

    def peak_gradient(self, theta: Any, a: Any, b: Any) -> Pair:
        by_log_a, by_log_b = a * (theta + np.log(b) - special.digamma(a)), self.score(theta, a, b)
        return -by_log_b, -2 * (by_log_a + by_log_b)

    def update(self, a: Any, b: Any, first: float, second: float) -> tuple[np.ndarray, ...]:
        shape, rate = a + first, b + second
        before = special.gammaln(a) - a * np.log(b)
        return shape, rate, special.gammaln(shape) - shape * np.log(rate) - before


FAMILIES: dict[str, Conjugate] = {
    family.name: family for family in (NormalFamily(), BetaFamily(), GammaFamily())
}
