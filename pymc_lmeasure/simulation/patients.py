"""Draw every patient's outcome, before any censoring."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._graph import evaluate
from pymc_lmeasure.data.scales import IDENTITY, Transform
from pymc_lmeasure.distributions.as_law import (
    family_of,
    is_distribution,
    parameters_of,
    static_shape,
)
from pymc_lmeasure.distributions.random_variable import draw_times
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.categories import Categories, Labelled
from pymc_lmeasure.laws.likelihood import cumhaz_from_start
from pymc_lmeasure.moments.general import Rows, between
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.new_clusters import Simulator
from pymc_lmeasure.reading.priors import by_density_only
from pymc_lmeasure.terms.endpoint import Endpoint

Values = dict[str, np.ndarray]  # each has a first axis, over draws or of length 1
_CHECKED_VALUES = 5000  # enough to see a mean off by a tenth of an sd
_INVALID = "its true values give no distribution, as a probability above 1 or a rate below 0 would."


class InterimData(NamedTuple):
    """By row, the data of a trial that is under way. All are 0 before it starts."""

    values: np.ndarray
    is_closed: np.ndarray  # its value is final
    has_left: np.ndarray  # censored for good
    patients: np.ndarray

    @classmethod
    def nothing(cls, n_rows: int) -> InterimData:
        return cls(*(np.zeros(n_rows, kind) for kind in (float, bool, bool, int)))


class Patients:
    """One variable's rows in many studies at once. ``names`` need a true value."""

    def __init__(self, endpoint: Endpoint, interim: InterimData) -> None:
        law, graph, binary = endpoint.law, endpoint.graph, binomial_of(endpoint)
        self._interim, self._n_rows = interim, len(endpoint.outcome)
        is_followed = (interim.patients > 0) & ~interim.is_closed & ~interim.has_left
        if endpoint.clusters is not None and interim.patients.any():
            raise ValueError(
                "an integrated frailty cannot be carried on from an interim look. Write the "
                "frailties as variables of the model, so that the fit has draws of them."
            )
        if binary is not None:
            self._waiting, self._draw = binary[1] - interim.patients, self._binomial
            self._by_draw = LawsByDraw(graph, [], [binary[0]])
        elif (shares := category_shares(endpoint)) is not None:
            self._by_draw, self._draw = LawsByDraw(graph, [], [shares]), self._categorical
        elif law is not None and (is_plain(endpoint) or is_followed.any()):
            self._by_draw, self._draw = LawsByDraw(graph, [law]), self._inverted
        else:
            self._source, self._draw = OneStudy(endpoint), self._one_by_one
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
        return np.where(self._interim.is_closed, self._interim.values, codes)

    def _inverted(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        [law], interim = self._by_draw({"": np.empty(count)} | values)[0], self._interim
        if not all(np.all(condition) for condition in law.conditions()):
            raise ValueError(_INVALID)
        levels = rng.standard_exponential((count, self._n_rows))
        if not interim.patients.any():
            return law.inverse(levels)
        levels += np.where(interim.patients > 0, cumhaz_from_start(law, interim.values[None]), 0.0)
        return np.where(interim.is_closed, interim.values, law.inverse(levels))

    def _one_by_one(self, values: Values, count: int, rng: np.random.Generator) -> np.ndarray:
        each = [
            {name: values[name][i % len(values[name])] for name in values} for i in range(count)
        ]
        if not self._is_checked:
            self._source.check(each[0], IDENTITY)
            self._is_checked = True
        try:
            outcomes = np.array([self._source(own, rng) for own in each])
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{_INVALID} ({error})") from None
        return np.where(self._interim.is_closed, self._interim.values, outcomes)


class OneStudy:
    """Any variable's rows, for one set of parameters. It can be pickled."""

    def __init__(self, endpoint: Endpoint, is_confined: bool = False) -> None:
        """``is_confined`` keeps each censored time inside its observed interval."""
        graph, law, seen, latent = endpoint.graph, endpoint.law, endpoint.outcome, endpoint.latent
        is_custom = law is not None and not isinstance(law, Labelled) and _has_own_random(latent)
        can_invert = law is not None and law.has_cdf and not law.discrete
        # Draws that come from the cdf itself need no check against the density.
        self._law = LawsByDraw(graph, [law]) if law and is_custom and not can_invert else None
        if law is not None and (endpoint.by_law or is_custom) and can_invert:
            start = -np.inf if seen.entry is None else seen.entry
            within = (
                as_float(np.where(seen.exact, start, seen.left)),
                as_float(np.where(seen.exact, np.inf, seen.right)),
            )
            entry = None if seen.entry is None else as_float(seen.entry)
            rng = pytensor.shared(np.random.default_rng(0))
            latent = draw_times(law, entry, (len(seen),), rng, within if is_confined else None)[1]
        elif is_confined:
            raise ValueError('censoring="impute" needs continuous times. Use "resample".')
        elif static_shape(latent) != endpoint.shape:
            latent = graph.resized(latent, endpoint.shape)
        self._simulate, self._near = Simulator(graph, latent), seen.last_seen
        self.names = self._simulate.names

    def __call__(
        self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        return self._simulate(parameters, rng).ravel().astype(float)

    def check(self, parameters: Mapping[str, np.ndarray], transform: Transform) -> None:
        """Where the user wrote both, the random draws must have the moments of the density."""
        rng = np.random.default_rng(0)
        try:
            self(parameters, rng)
        except NotImplementedError:
            raise ValueError(
                "its CustomDist has no way to draw replicates. Give it random=, dist= or logcdf=."
            ) from None
        if self._law is None:
            return
        [law], _ = self._law({name: x[None] for name, x in parameters.items()})
        _, mean, variance = between(law, -np.inf, np.inf, Rows(transform, self._near, 1))
        count = -(-_CHECKED_VALUES // len(self._near))
        values = transform([self(parameters, rng) for _ in range(count)])
        z = ((values - mean) / np.sqrt(variance))[
            :, np.broadcast_to(variance, (1, len(self._near)))[0] > 0
        ]
        # Heavy tails pull a sample's variance down, so allow for them.
        allowed = 6 * np.array([1, max((z**2).std(), 3)]) / np.sqrt(z.size)
        if (np.abs([z.mean(), (z**2).mean() - 1]) > allowed).any():
            raise ValueError(
                f"its CustomDist draws values that its logp does not describe: standardized, they "
                f"have mean {z.mean():.2f} and sd {z.std():.2f}. Make random= or dist= agree with "
                "logp=, or give it a logcdf=."
            )


def _has_own_random(rv: Variable) -> bool:
    """Whether it, or a distribution inside it, has a logp that the user wrote."""
    return bool(by_density_only(x for x in ancestors([rv]) if is_distribution(x)))


def is_plain(endpoint: Endpoint) -> bool:
    """Whether each row is drawn alone, by inverting a quick cumulative hazard of our own."""
    law = endpoint.law
    is_scalar = endpoint.latent.owner.op.ndim_supp == 0 and endpoint.clusters is None
    return law is not None and is_scalar and not law.discrete and law.suits_grid


def binomial_of(endpoint: Endpoint) -> tuple[Variable, np.ndarray] | None:
    """By row, the probability and the number of patients, if the outcome is binary."""
    if family_of(endpoint.latent) not in ("BernoulliRV", "BinomialRV"):
        return None
    *counts, p = parameters_of(endpoint.latent)
    if endpoint.graph.used_by(counts):
        return None
    p = pt.broadcast_to(p, endpoint.shape).ravel() if len(endpoint.shape) > 1 else pt.atleast_1d(p)
    patients = np.broadcast_to(evaluate(counts[0]) if counts else 1, endpoint.shape)
    return p, patients.ravel().astype(int)


def category_shares(endpoint: Endpoint) -> Variable | None:
    """As (row, category), if each row is one patient's category."""
    if family_of(endpoint.latent) == "CategoricalRV" and isinstance(endpoint.law, Categories):
        return pt.atleast_2d(endpoint.law.probabilities)
    return None


def patients_of(endpoint: Endpoint) -> np.ndarray:
    binary = binomial_of(endpoint)
    return np.ones(len(endpoint.outcome), int) if binary is None else binary[1]
