"""Draw every patient's outcome, for many trials at once."""

from __future__ import annotations

import numpy as np

from pymc_lmeasure.calibration.simulation import Source
from pymc_lmeasure.data.scales import IDENTITY
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.likelihood import cumhaz_from_start
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.summary.analysis import ScaledEndpoint
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.trials.course import SoFar
from pymc_lmeasure.trials.likelihoods import binomial_of, category_shares, is_plain
from pymc_lmeasure.trials.scenarios import Values

_INVALID = "its true values give no distribution, as a probability above 1 or a rate below 0 would."


class Patients:
    """One variable's rows. ``names`` are the variables that need a true value."""

    def __init__(self, endpoint: Endpoint, so_far: SoFar) -> None:
        law, graph, binary = endpoint.law, endpoint.graph, binomial_of(endpoint)
        self._so_far, self._n_rows = so_far, len(endpoint.outcome)
        is_followed = (so_far.patients > 0) & ~so_far.is_closed & ~so_far.has_left
        if endpoint.clusters is not None and so_far.patients.any():
            raise ValueError(
                "an integrated frailty cannot be carried on from an interim look. Write the "
                "frailties as variables of the model, so that the fit has draws of them."
            )
        if binary is not None:
            self._waiting, self._draw = binary[1] - so_far.patients, self._binomial
            self._by_draw = LawsByDraw(graph, [], [binary[0]])
        elif (shares := category_shares(endpoint)) is not None:
            self._by_draw, self._draw = LawsByDraw(graph, [], [shares]), self._categorical
        elif law is not None and (is_plain(endpoint) or is_followed.any()):
            self._by_draw, self._draw = LawsByDraw(graph, [law]), self._inverted
        else:
            scaled = ScaledEndpoint(endpoint, law or Atom(as_float(0)), IDENTITY, "", False)
            self._source, self._draw = Source(graph, scaled, np.inf, "none", []), self._one_by_one
            self._is_checked = False
        is_general = self._draw == self._one_by_one
        self.names = self._source.names if is_general else self._by_draw.names

    def __call__(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        """As (trial, row), before any censoring. A binomial row counts only its new patients."""
        with np.errstate(all="ignore"):
            outcomes = self._draw(values, count, rng)
        if np.isnan(outcomes).any():
            raise ValueError(_INVALID)
        return outcomes

    def _binomial(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        [p] = self._by_draw({"": np.empty(count)} | values)[1]
        if not ((p >= 0) & (p <= 1)).all():
            raise ValueError(_INVALID)
        return rng.binomial(self._waiting, p, (count, self._n_rows)).astype(float)

    def _categorical(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        [p] = self._by_draw({"": np.empty(count)} | values)[1]
        if not ((p >= 0).all() and np.allclose(p.sum(axis=-1), 1)):
            raise ValueError(_INVALID)
        codes = (rng.random((count, self._n_rows, 1)) >= p.cumsum(axis=-1)[..., :-1]).sum(axis=-1)
        return np.where(self._so_far.is_closed, self._so_far.values, codes)

    def _inverted(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        [law], so_far = self._by_draw({"": np.empty(count)} | values)[0], self._so_far
        if not all(np.all(condition) for condition in law.conditions()):
            raise ValueError(_INVALID)
        levels = rng.standard_exponential((count, self._n_rows))
        if not so_far.patients.any():
            return law.inverse(levels)
        levels += np.where(so_far.patients > 0, cumhaz_from_start(law, so_far.values[None]), 0.0)
        return np.where(so_far.is_closed, so_far.values, law.inverse(levels))

    def _one_by_one(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        each = [
            {name: values[name][i % len(values[name])] for name in values} for i in range(count)
        ]
        if not self._is_checked:
            self._source.check(each[0])
            self._is_checked = True
        try:
            outcomes = np.array([self._source(own, rng).left for own in each])
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{_INVALID} ({error})") from None
        return np.where(self._so_far.is_closed, self._so_far.values, outcomes)
