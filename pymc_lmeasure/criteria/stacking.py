"""The mixture of models that predicts left-out units best."""

from __future__ import annotations

import numpy as np
import scipy


def stacking_weights(log_cpo: np.ndarray) -> np.ndarray:
    """From (model, unit), as Yao et al. (2018). ArviZ offers them only for its own results."""
    if not np.isfinite(log_cpo).all():
        return np.full(len(log_cpo), np.nan)
    densities = np.exp(log_cpo - log_cpo.max(axis=0))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """With the weights' sum as a penalty, the best ones sum to one unasked."""
        mixture = np.maximum(weights @ densities, 1e-100)
        return weights.sum() - np.log(mixture).mean(), 1 - (densities / mixture).mean(axis=1)

    start, bounds = np.full(len(log_cpo), 1 / len(log_cpo)), [(1e-12, None)] * len(log_cpo)
    options = {"ftol": 1e-15, "gtol": 1e-10}
    found = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x
    found[found < 1e-11] = 0.0
    return found / found.sum()
