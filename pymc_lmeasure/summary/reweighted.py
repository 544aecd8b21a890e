"""L and LPML of draws under other weights than a fit's own, with their Monte Carlo errors."""

from __future__ import annotations

import numpy as np

from pymc_lmeasure._threads import available_cores, in_threads
from pymc_lmeasure.summary.leave_one_out import leave_out
from pymc_lmeasure.summary.predictive import Draws
from pymc_lmeasure.summary.route import NEGLIGIBLE_WEIGHT, Scorer, total_l

_BATCHES = 8  # of draws, left out in turn: long enough to hold a chain's autocorrelation


def summarize_reweighted(
    scorer: Scorer, draws: Draws, log_weights: np.ndarray, nu: float, seed: int
) -> list[dict[str, float]]:
    """For each row of log weights: L and LPML, with errors by the jackknife over batches."""
    used, cores = log_weights.max(axis=0) > np.log(NEGLIGIBLE_WEIGHT), available_cores()
    draws, log_weights = {name: x[used] for name, x in draws.items()}, log_weights[:, used]
    batch = np.arange(used.sum()) * _BATCHES // used.sum()
    weights = np.exp(log_weights[:, None].clip(-600)) * (batch != np.arange(-1, _BATCHES)[:, None])
    weights /= weights.sum(axis=2, keepdims=True)
    terms: list[list[np.ndarray]] = []
    flat = weights.reshape(-1, len(batch))
    values = total_l(
        scorer.average(draws, flat, seed, take_chunk=lambda _, x: terms.append(x), cores=cores), nu
    )
    by_unit = np.ascontiguousarray(np.block(terms).T)
    inverse = np.exp(by_unit.min(axis=1, keepdims=True) - by_unit)
    harmonic = np.log(weights[:, 1:] @ inverse.T).sum(axis=2)  # -LPML, up to a constant

    def of_weighting(index: int) -> dict[str, float]:
        value, *others = values.reshape(-1, _BATCHES + 1)[index]
        own = log_weights[index]
        blocks = [leave_out(by_unit[i : i + 64], own) for i in range(0, len(by_unit), 64)]
        return {
            "l": value,
            "l_mcse": float(np.sqrt((_BATCHES - 1) * np.var(others))) if value < np.inf else np.nan,
            "lpml": sum(block.psis.sum() for block in blocks),
            "lpml_mcse": float(np.sqrt((_BATCHES - 1) * np.var(harmonic[index]))),
            "lpml_pareto_k": max(block.pareto_k.max() for block in blocks),
        }

    return list(in_threads(of_weighting, range(len(log_weights)), cores))
