"""L and LPML of weighted draws, for other weights or other outcomes than a fit's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.summary.analysis import Analysis
from pymc_lmeasure.summary.leave_one_out import leave_out
from pymc_lmeasure.summary.means import PosteriorMeans
from pymc_lmeasure.summary.route import NO_MOMENTS, Predictor

_BATCHES = 8


class WeightedScorer:
    """It keeps no reference to the model, and can be pickled."""

    def __init__(
        self, analysis: Analysis, horizon: float | str | None, nu: float, with_lpml: bool
    ) -> None:
        scaled_endpoints = analysis.scaled_endpoints()
        self.horizons = [scaled.horizon(horizon) for scaled in scaled_endpoints]
        self.outcomes = [endpoint.outcome for endpoint in analysis.endpoints]
        self.scale = {
            "transform": ", ".join(dict.fromkeys(s.transform.name for s in scaled_endpoints)),
            "horizon": min(self.horizons),
        }
        self._scorers = [s.loss((limit,)) for s, limit in zip(scaled_endpoints, self.horizons)]
        self._predictor, self._nu = Predictor(analysis, scaled_endpoints, with_lpml), nu

    def l_values(
        self,
        draws: Mapping[str, np.ndarray],
        weights: np.ndarray,
        outcomes: Sequence[Outcome],
        seed: int,
        terms: list[np.ndarray] | None = None,
    ) -> np.ndarray:
        """L for each row of (weighting, draw) weights. Likelihood terms are added to ``terms``."""
        repeats = self._predictor.repeats
        tallies = [
            PosteriorMeans(s, x, len(weights), repeats) for s, x in zip(self._scorers, outcomes)
        ]
        # Far-flung importance draws have no weight, and their moments may overflow.
        used = np.flatnonzero(weights.max(axis=0) > (0 if terms is not None else 1e-12))
        for at, laws, logs in self._predictor.stream(draws, used, seed):
            for tally, law in zip(tallies, laws):
                tally.add(law, weights[:, at])
            if terms is not None:
                terms.append(np.hstack(logs))
        totals = [tally.parts(self._nu)[:, 0].sum(axis=2) for tally in tallies]
        return np.sum(totals, axis=0) @ [1.0, self._nu]

    def summarize(
        self, draws: Mapping[str, np.ndarray], log_weights: np.ndarray, seed: int
    ) -> list[dict[str, float]]:
        """For each row of log weights: L and LPML, with errors by the jackknife over batches."""
        used = log_weights.max(axis=0) > np.log(1e-12)
        draws, log_weights = {name: x[used] for name, x in draws.items()}, log_weights[:, used]
        batch = np.arange(used.sum()) * _BATCHES // used.sum()
        weights = np.exp(log_weights[:, None].clip(-600)) * (
            batch != np.arange(-1, _BATCHES)[:, None]
        )
        weights /= weights.sum(axis=2, keepdims=True)
        terms: list[np.ndarray] = []
        values = self.l_values(draws, weights.reshape(-1, len(batch)), self.outcomes, seed, terms)
        if not np.isfinite(values).all():
            raise ValueError(NO_MOMENTS.format(scale=self.scale["transform"]))
        by_unit, results = np.concatenate(terms).T, []
        inverse = np.exp(by_unit.min(axis=1, keepdims=True) - by_unit)
        harmonic = np.log(weights[:, 1:] @ inverse.T).sum(axis=2)  # -LPML, up to a constant
        for own, (value, *others), lpmls in zip(
            log_weights, values.reshape(-1, _BATCHES + 1), harmonic
        ):
            blocks = [leave_out(by_unit[i : i + 256], own) for i in range(0, len(by_unit), 256)]
            results.append(
                {
                    "l": value,
                    "l_mcse": float(np.sqrt((_BATCHES - 1) * np.var(others))),
                    "lpml": sum(block.psis.sum() for block in blocks),
                    "lpml_mcse": float(np.sqrt((_BATCHES - 1) * np.var(lpmls))),
                    "lpml_pareto_k": max(block.pareto_k.max() for block in blocks),
                }
            )
        return results
