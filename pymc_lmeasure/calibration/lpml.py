"""One model's LPML on a replicate, from the weighted draws of its refit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import softmax

from pymc_lmeasure._graph import Batched
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.laws.backend import NUMPY
from pymc_lmeasure.summary.analysis import Analysis
from pymc_lmeasure.summary.leave_one_out import leave_out
from pymc_lmeasure.summary.route import NEGLIGIBLE_WEIGHT
from pymc_lmeasure.terms.density import Data

_NARROW, _ALWAYS = 0.3, 8  # a standard deviation of the log-likelihood; the widest rows


class Lpml:
    def __init__(
        self,
        analysis: Analysis,
        inputs: Sequence[Variable],
        terms: Sequence[Variable],
        less: Sequence[Variable],
    ) -> None:
        """The LPML of the terms in ``less`` is taken off."""
        graph, self._signs = analysis.posterior.graph, [1.0] * len(terms) + [-1.0] * len(less)
        terms = [*terms, *less]
        self._names = graph.used_by(terms)
        shapes = [(None,)] * len(self._names) + [(1,)] * len(inputs)
        self._terms = Batched([*(graph.inputs[x] for x in self._names), *inputs], terms, shapes)  # type: ignore[arg-type]
        self._scales = [
            x.transform if x.kind == "continuous" else None for x in analysis.scaled_endpoints
        ]

    def __call__(
        self,
        draws: Mapping[str, np.ndarray],
        log_weights: np.ndarray,
        data: Data,
        outcomes: Sequence[Outcome],
    ) -> tuple[float, float]:
        """LPML and its largest Pareto k. It is on the scored scale, which all models share."""
        used = log_weights > np.log(NEGLIGIBLE_WEIGHT)
        with np.errstate(all="ignore"):
            found = self._terms(*(draws[name][used] for name in self._names), *data)
            terms = np.vstack([np.broadcast_to(x.T, (x.shape[1], used.sum())) for x in found])
            means = terms.mean(axis=1)
            gaps = means[:, None] - terms
            # Where a row's likelihood hardly varies, smoothing would change nothing but take long.
            spreads = np.nan_to_num(np.sqrt(np.vecdot(gaps, gaps) / used.sum()), nan=np.inf)
            is_wide = spreads >= min(_NARROW, np.sort(spreads)[-_ALWAYS:][0])
            left_out = leave_out(terms[is_wide], log_weights[used])
            plain = (means - np.log(NUMPY.exp(gaps) @ softmax(log_weights[used])))[~is_wide]
        slopes = (x.log_jacobian(y).sum() for x, y in zip(self._scales, outcomes) if x is not None)
        signs = np.repeat(self._signs, [x.shape[1] for x in found])
        total = signs[is_wide] @ left_out.psis + signs[~is_wide] @ plain
        return total - sum(slopes), left_out.pareto_k.max()
