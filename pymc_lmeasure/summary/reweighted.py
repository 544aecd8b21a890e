"""L and LPML of draws under other weights than a fit's own, with what their errors need."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_lmeasure._threads import available_cores, in_threads
from pymc_lmeasure.summary.leave_one_out import leave_out
from pymc_lmeasure.summary.predictive import Draws
from pymc_lmeasure.summary.route import NEGLIGIBLE_WEIGHT, Scorer, total_l
from pymc_lmeasure.summary.shifts import Dependence, covariances, shared_out
from pymc_lmeasure.summary.stored import at_nu

_BATCHES = 8  # of draws, left out in turn: long enough to hold a chain's autocorrelation


class Reweighted(NamedTuple):
    l: float
    l_mcse: float
    lpml: float
    lpml_mcse: float
    lpml_pareto_k: float
    l_by_row: (
        np.ndarray
    )  # a row's own term, and how far it moves the others; then copies of the noise
    lpml_by_row: np.ndarray


def summarize_reweighted(
    scorer: Scorer,
    dependence: Dependence,
    draws: Draws,
    log_weights: np.ndarray,
    nu: float,
    seed: int,
) -> list[Reweighted]:
    """For each row of log weights. Monte Carlo errors are by the jackknife over batches."""
    used, cores = log_weights.max(axis=0) > np.log(NEGLIGIBLE_WEIGHT), available_cores()
    draws, log_weights = {name: x[used] for name, x in draws.items()}, log_weights[:, used]
    batch = np.arange(used.sum()) * _BATCHES // used.sum()
    weights = np.exp(log_weights[:, None].clip(-600)) * (batch != np.arange(-1, _BATCHES)[:, None])
    weights /= weights.sum(axis=2, keepdims=True)
    terms: list[list[np.ndarray]] = []
    flat = weights.reshape(-1, len(batch))
    means = scorer.average(draws, flat, seed, take_chunk=lambda _, x: terms.append(x), cores=cores)
    values = total_l(means, nu).reshape(-1, _BATCHES + 1)
    pointwise = np.hstack([[1.0, nu] @ x.parts(nu)[:: _BATCHES + 1, 0] for x in means])
    by_unit = np.ascontiguousarray(np.block(terms).T)
    # A unit whose values other terms read is left out with those, whose own CPO is then taken off.
    read, given = dependence.given_units(draws)
    left = np.vstack([by_unit, given]) if len(read) else by_unit
    left[read] += given
    signs = np.repeat([1.0, -1.0], [len(by_unit), len(read)])
    inverse = np.exp(left.min(axis=1, keepdims=True) - left)
    harmonic = np.log(weights[:, 1:] @ inverse.T) @ signs  # -LPML, up to a constant

    def shifts(index: int) -> np.ndarray:
        own, slopes = weights[index, 0], [x.slopes(index * (_BATCHES + 1)) for x in means]
        again = scorer.average(draws, own[None], seed, slopes=slopes)
        influence = np.sum([at_nu(np.concatenate(x.influences, 2)[0], nu) for x in again], axis=0)
        moved = shared_out(covariances(influence, by_unit.T, own), dependence.unit_of_row)
        moved = (moved + dependence.effect_shifts(influence, draws, own))[:, 0]
        moved[0] += pointwise[index]
        return moved

    def of_weighting(index: int) -> Reweighted:
        (value, *others), own = values[index], log_weights[index]
        blocks = [leave_out(left[i : i + 64], own) for i in range(0, len(left), 64)]
        log_cpo, less = np.split(np.concatenate([x.psis for x in blocks]), [len(by_unit)])
        log_cpo[read] -= less
        return Reweighted(
            value,
            float(np.sqrt((_BATCHES - 1) * np.var(others))) if value < np.inf else np.nan,
            log_cpo.sum(),
            float(np.sqrt((_BATCHES - 1) * np.var(harmonic[index]))),
            max(block.pareto_k.max() for block in blocks),
            shifts(index) if value < np.inf else np.full((1, pointwise.shape[1]), np.nan),
            shared_out(log_cpo, dependence.unit_of_row),
        )

    return list(in_threads(of_weighting, range(len(log_weights)), cores))
