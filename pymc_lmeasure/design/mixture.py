"""The mixture of normals under which a trial's result is predicted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from pymc_lmeasure.data.numbers import normalized_weights, read_numbers
from pymc_lmeasure.design.belief import NormalBelief


class Components(NamedTuple):
    weights: np.ndarray
    mu: np.ndarray
    sigma: np.ndarray

    def update(self, estimate: float, error: float) -> Components:
        spread = np.hypot(self.sigma, error)
        fit = -np.log(spread) - ((estimate - self.mu) / spread) ** 2 / 2
        mu = self.mu + (self.sigma / spread) ** 2 * (estimate - self.mu)
        return Components(softmax(np.log(self.weights) + fit), mu, self.sigma / spread * error)

    def chance_below(self, bound: float, error: float) -> float:
        """That a new estimate with this standard error falls below the bound."""
        chances = ndtr((bound - self.mu) / np.hypot(self.sigma, error))
        return min(float(self.weights @ chances), 1.0)


def read_mixture(prior: Any) -> Components:
    if isinstance(prior, NormalBelief):
        if not prior.events:
            raise ValueError(
                "a flat prior (events=0) predicts nothing before there are data. "
                "Give under= a belief that is worth some events."
            )
        prior = 1, prior.mean_log_hr, prior.sd
    weights, mu, sigma = (
        np.atleast_1d(read_numbers(name, part))
        for name, part in zip(Components._fields, _parts(prior))
    )
    if weights.ndim > 1 or not weights.shape == mu.shape == sigma.shape:
        raise ValueError(
            "weights, mu and sigma need one value for each component, but have the shapes "
            f"{weights.shape}, {mu.shape} and {sigma.shape}."
        )
    weights = normalized_weights(weights, " The order is (weights, mu, sigma).")
    if (sigma <= 0).any():
        raise ValueError(f"sigma holds standard deviations and must be positive, not {sigma}.")
    used = weights > 0
    return Components(weights[used], mu[used], sigma[used])


def _parts(prior: Any) -> list[Any]:
    names = Components._fields
    if isinstance(prior, Mapping) and all(name in prior for name in names):
        return [prior[name] for name in names]
    if all(hasattr(prior, name) for name in names):
        return [getattr(prior, name) for name in names]
    if hasattr(prior, "family") and hasattr(prior, "components"):  # a MixturePrior
        if prior.family != "normal":
            raise TypeError(
                f"under is a {prior.family} mixture, which cannot describe a log hazard ratio. "
                "Give a mixture of normals."
            )
        return list(zip(*prior.components))
    if isinstance(prior, tuple | list) and len(prior) == len(names):
        return list(prior)
    raise TypeError(
        "under must be a prior for the log hazard ratio: a NormalBelief, a mixture of normals with "
        f"weights, mu and sigma, or those three arrays. This {type(prior).__name__} is not."
    )
