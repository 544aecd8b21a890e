"""Trials whose patients are drawn from the model's rows, and randomized to its arms."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._graph import Program, evaluate, substitute
from pymc_lmeasure._messages import naming, warn
from pymc_lmeasure.data.columns import read_labels
from pymc_lmeasure.distributions.time_to_event import TimeToEventRV
from pymc_lmeasure.simulation.patients import Values, patients_of
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.history import History

_NAME_THE_ARM = "Name it, as in resample='arm' for a pm.Data, or pass each row's arm as resample=."


def covariates_of(endpoint: Endpoint) -> list[pt.TensorConstant]:
    """The constants behind its distribution that differ by row, but for the rows' own numbers."""
    count = len(endpoint.outcome)
    return [
        x
        for x in ancestors(_parameters(endpoint))
        if isinstance(x, pt.TensorConstant)
        and count in x.data.shape
        and np.ptp(1.0 * x.data, axis=x.data.shape.index(count)).any()
        and not np.array_equal(x.data, np.arange(count))
    ]


def columns_of(endpoint: Endpoint) -> np.ndarray:
    """As (row, column)."""
    count = len(endpoint.outcome)
    return np.hstack(
        [np.empty((count, 0)), *(_by_row(x.data, count) for x in covariates_of(endpoint))]
    )


def _parameters(endpoint: Endpoint) -> list[Variable]:
    own = [] if endpoint.law is None else endpoint.law.parameters
    if not (endpoint.part or isinstance(endpoint.latent.owner.op, TimeToEventRV)):
        own = [*own, *(x for x in endpoint.latent.owner.inputs if isinstance(x, pt.TensorVariable))]
    return own


def _by_row(values: np.ndarray, count: int) -> np.ndarray:
    return np.moveaxis(values, values.shape.index(count), 0).reshape(count, -1)


class OpenRows:
    """An endpoint with inputs in place of its covariates. Those of the arm stay with the place."""

    def __init__(self, endpoint: Endpoint, arms: np.ndarray) -> None:
        self._leaves, self._count, self._arms = covariates_of(endpoint), len(arms), arms
        self._stays = [self._of_the_arm(_by_row(x.data, len(arms))) for x in self._leaves]
        self._leaves = [x for x, own in zip(self._leaves, self._stays) if not own.all()]
        self._stays = [own for own in self._stays if not own.all()]
        self.inputs = [x.type(f"covariate {i}") for i, x in enumerate(self._leaves)]
        swap, graph, law = dict(zip(self._leaves, self.inputs)), copy(endpoint.graph), endpoint.law
        graph.inputs = graph.inputs | {x.name: x for x in self.inputs}
        law = law and law.with_parameters(substitute(law.parameters, swap))
        [latent] = substitute([endpoint.latent], swap)
        self.endpoint = replace(endpoint, law=law, latent=latent, graph=graph)
        self._check_rows_are_apart()

    def __call__(self, rows: np.ndarray) -> Values:
        """The inputs by trial, from each (trial, place)'s row."""
        found = {}
        for leaf, holder, stays in zip(self._leaves, self.inputs, self._stays):
            axis, columns = leaf.data.shape.index(self._count), _by_row(leaf.data, self._count)
            shape = len(rows), *np.moveaxis(leaf.data, axis, 0).shape
            own = np.where(stays, columns, columns[rows]).reshape(shape)
            found[holder.name] = np.ascontiguousarray(np.moveaxis(own, 1, axis + 1))
        return found

    def as_given(self, term: Variable) -> Variable:
        return substitute([term], dict(zip(self.inputs, self._leaves)))[0]

    def _of_the_arm(self, columns: np.ndarray) -> np.ndarray:
        groups = [columns[self._arms == x] for x in range(self._arms.max() + 1)]
        is_even = np.array([(x == x[0]).all(axis=0) for x in groups])
        for own, even in zip(groups, is_even):
            # So many rows would not all agree by chance.
            if (
                even & ~is_even.all(axis=0) & ((columns != own[0]).mean(axis=0) * len(own) > 5)
            ).any():
                raise ValueError(
                    "a covariate is constant in one arm alone, as a product with the arm is, so it "
                    "cannot go with a patient to another. Multiply the two inside the model. If it "
                    f"marks a further arm, the arms were misread. {_NAME_THE_ARM}"
                )
        return is_even.all(axis=0)

    def _check_rows_are_apart(self) -> None:
        """Patients who change places within an arm must take their distributions along."""
        rows, rng = np.arange(self._count), np.random.default_rng(0)
        for arm in range(self._arms.max() + 1):
            rows[self._arms == arm] = rng.permutation(rows[self._arms == arm])
        # An effect for each row stays with the place, so give it one value.
        point = {
            name: np.full(x.shape, x.flat[0]) if self._count in x.shape else x
            for name, x in _some_point(self.endpoint).items()
        }
        before, after = (
            _parameters_at(self.endpoint, point | {n: x[0] for n, x in self(own[None]).items()})
            for own in (np.arange(self._count), rows)
        )
        if not np.allclose(before[rows], after, equal_nan=True):
            raise ValueError(
                "its covariates cannot be drawn with the patients: some row's distribution depends "
                "on its place, or on the other rows. Give each covariate a value for every row."
            )


def _some_point(endpoint: Endpoint) -> Values:
    rng, inputs = np.random.default_rng(0), endpoint.graph.inputs
    return {n: rng.uniform(0.1, 0.4, x.type.shape).astype(x.dtype) for n, x in inputs.items()}


def _parameters_at(endpoint: Endpoint, point: Values) -> np.ndarray:
    """As (row, column), those that differ by row."""
    outputs, count = _parameters(endpoint), len(endpoint.outcome)
    names = endpoint.graph.used_by(outputs)
    with np.errstate(all="ignore"):
        found = Program([endpoint.graph.inputs[x] for x in names], outputs)(*map(point.get, names))
    by_row = (np.reshape(x, (count, -1)) for x in found if np.shape(x)[:1] == (count,))
    return np.hstack([np.zeros((count, 1)), *by_row])


def read_arms(endpoint: Endpoint, given: Any, judged: Variable) -> np.ndarray:
    """Codes. With nothing given, the rows that a rise in the judged variable moves alike."""
    graph, count = endpoint.graph, len(endpoint.outcome)
    if (
        endpoint.shape != (count,)
        or patients_of(endpoint).max() > 1
        or endpoint.clusters is not None
    ):
        raise ValueError("resample= needs a row for each patient, and no integrated frailty.")
    if given is not True:
        if isinstance(given, str) and given not in {x.name for x in graph.model.data_vars}:
            raise ValueError(
                f"resample is True, a pm.Data's name or the rows' arms, not {given!r}."
            )
        codes = read_labels(
            evaluate(graph.model[given] if isinstance(given, str) else given), "resample"
        )[0]
        if len(codes) != count or codes.max() >= count / 2:
            raise ValueError(f"resample must give one of a few arms for each of the {count} rows.")
        return codes
    point, [value] = _some_point(endpoint), graph.detach([judged])
    inputs = [graph.inputs[name] for name in graph.used_by([value])]
    slopes = Program(inputs, pt.grad(value, inputs))(*(point[x.name] for x in inputs))
    moved = point | {x.name: point[x.name] + 1e-3 * np.sign(y) for x, y in zip(inputs, slopes)}
    change = np.nan_to_num(_parameters_at(endpoint, moved) - _parameters_at(endpoint, point))
    codes = np.unique(np.sign(change.round(12)), axis=0, return_inverse=True)[1].ravel()
    columns = columns_of(endpoint).T
    is_marked = any(len(set(zip(x, codes))) == len(set(x)) == codes.max() + 1 for x in columns)
    if not is_marked and (codes.any() or any(len(set(x)) <= 8 for x in columns)):
        raise ValueError(
            f"the rule's variable does not show which covariate is the arm. {_NAME_THE_ARM}"
        )
    return codes


class Reweighting:
    """A history's propensity weights, found again for each trial's patients."""

    def __init__(
        self, history: History, endpoint: Endpoint, arms: np.ndarray, columns: np.ndarray
    ) -> None:
        self._model, self._order = history.variable.owner.op.propensity
        first, given = (
            self._weights(np.ones((1, len(self._model.current))))[0],
            history.endpoint.weights,
        )
        assert given is not None
        self._factor = given.sum() / first.sum()
        if not np.allclose(given, self._factor * first):
            raise ValueError(
                "its propensity weights were changed by more than one factor, so they cannot be "
                "found again. To keep them as they are, pass weights.to_numpy()."
            )
        self.rows = self._current_rows(endpoint, arms, columns)
        self._codes = np.full(len(arms), -1)
        self._codes[self.rows] = np.arange(len(self.rows))

    def __call__(self, drawn: np.ndarray) -> np.ndarray:
        size, codes = len(self.rows), self._codes[drawn[:, self.rows]]
        places = (codes + size * np.arange(len(codes))[:, None]).ravel()
        return self._factor * self._weights(np.bincount(places, None, codes.size).reshape(-1, size))

    def _weights(self, counts: np.ndarray) -> np.ndarray:
        return self._model.weights(counts)[:, self._order]

    def _current_rows(
        self, endpoint: Endpoint, arms: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Those that were ``current``: by their labels, or an arm whose covariates are theirs."""
        own, x = self._model.index, self._model.current
        index = getattr(getattr(endpoint.latent.owner.op, "details", None), "row_index", None)
        options = [
            np.arange(len(arms)),
            *(np.flatnonzero(arms == k) for k in range(arms.max() + 1)),
        ]
        if index is not None and index.is_unique and own.isin(index).all():
            options.insert(0, index.get_indexer(own))
        elif own.dtype.kind == "i" and own.isin(range(len(arms))).all():
            options.insert(0, own.to_numpy())
        fitting = [
            rows
            for rows in options
            if len(rows) == len(own) == np.isin(arms, arms[rows]).sum()  # whole arms
        ]
        if not fitting:
            raise ValueError(
                f"its propensity weights were found for {len(own)} current patients, who are "
                "neither the model's rows nor one of its arms. Take both from one data frame."
            )

        def n_explained(rows: np.ndarray) -> int:
            y = columns[rows][:, np.ptp(columns[rows], axis=0) > 0]
            return int(
                ((y - x @ np.linalg.lstsq(x, y)[0]).std(axis=0) < 1e-6 * y.std(axis=0)).sum()
            )

        return max(fitting, key=n_explained)


class Resampler:
    """Each place keeps its arm, and gets any patient of the pool."""

    def __init__(
        self, analysed: Endpoint, source: Endpoint, histories: Sequence[History], arms: np.ndarray
    ) -> None:
        self.arms, self.analysed, self.source = (
            arms,
            OpenRows(analysed, arms),
            OpenRows(source, arms),
        )
        self.reweightings, self.pool = dict[str, Reweighting](), np.arange(len(arms))
        columns = np.hstack([columns_of(analysed), columns_of(source)])
        for x in histories:
            with naming(x.name, "history"):
                if x.variable.owner.op.propensity is not None:
                    self.reweightings[x.name] = own = Reweighting(x, analysed, arms, columns)
                    self.pool = np.intersect1d(self.pool, own.rows)  # whose scores are known
                elif x.variable.owner.inputs[4].ndim:
                    warn(
                        f"the weights of {x.name!r} stay as they are in every trial. To find them "
                        "again, give PowerPrior the result of lm.propensity_weights itself."
                    )
        if not (self.analysed.inputs or self.source.inputs or self.reweightings):
            warn("resample= changes nothing, since no covariate but the arm differs by patient.")

    def __call__(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(self.pool, (count, len(self.arms)))

    def __str__(self) -> str:
        sizes = " and ".join(map(str, np.bincount(self.arms)))
        again = ", and their propensity weights found again" * bool(self.reweightings)
        return f"Patients are drawn from {len(self.pool)} rows into arms of {sizes}{again}."
