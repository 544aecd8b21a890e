"""Whom a prediction is for, and their law at any draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.frailty import Frailty
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.splines import must_rise
from pymc_lmeasure.laws.stepwise import by_subject
from pymc_lmeasure.prediction.lifetimes import Lifetimes
from pymc_lmeasure.reading.bambi_rows import BambiRows, is_from_bambi
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.new_clusters import NewClusters
from pymc_lmeasure.reading.new_rows import AS_DATA, Covariates
from pymc_lmeasure.reading.response import Endpoint, law_by_row
from pymc_lmeasure.summary.predictive import seed_from


class Cohort:
    """The fitted subjects, or new ones from ``data``; ``settings`` hold for all of them.

    ``laws`` stand in for the fitted subjects' own, which are conditional on their clusters.
    """

    def __init__(
        self,
        lifetimes: Lifetimes,
        data: Any = None,
        settings: Mapping[str, Any] | None = None,
        laws: Sequence[Law] | None = None,
    ) -> None:
        self._lifetimes, analysis = lifetimes, lifetimes.analysis
        self._graph, self._fresh_names = analysis.posterior.graph, analysis.options.marginalize
        self._fresh = NewClusters(self._graph, self._fresh_names) if self._fresh_names else None
        self.repeats = self._fresh.REPEATS if self._fresh else 1
        self.labels = lifetimes.labels
        self.known_cluster: np.ndarray | None = None
        self._counts = [len(x.outcome) for x in lifetimes.endpoints]
        self._laws: Callable[..., list[Law]]
        if data is not None and not (isinstance(data, Mapping) or hasattr(data, "columns")):
            raise TypeError(f"data must be a dict or a data frame, not {type(data).__name__}.")
        if (data is not None or settings) and is_from_bambi(lifetimes.idata):
            law = self._law_by_row(lifetimes.endpoints[0])
            rows = BambiRows(
                lifetimes.idata, self._graph, law, data, settings or {}, self._fresh_names
            )
            self._laws, self.labels = lambda *at: [rows(*at)], rows.frame.index.to_numpy()
            return
        if laws is None:
            laws = self._fitted(settings or {}) if data is None else self._new(data, settings or {})
        by_draw = LawsByDraw(self._graph, laws)
        self._laws = lambda draws, _: by_draw(draws)[0]

    def __len__(self) -> int:
        return len(self.labels)

    def __call__(self, positions: np.ndarray) -> Law:
        """With ``repeats`` draws for each position."""
        analysis = self._lifetimes.analysis
        draws = {name: values[positions] for name, values in analysis.posterior.draws.items()}
        if self._fresh is not None:
            seed = seed_from(analysis.options.random_seed)
            draws = self._fresh(draws, ((seed, int(position)) for position in positions))
        law = self._lifetimes.joined(
            self._laws(draws, positions.repeat(self.repeats)), self._counts
        )
        if not all(np.all(x) for x in must_rise(law)) or any(
            np.isnan(x).any() for x in law.parameters
        ):
            raise ValueError(
                "under some draws these covariates give no distribution, as when a spline falls. "
                "They are probably far from the fitted ones."
            )
        return law

    def _law_by_row(self, endpoint: Endpoint) -> Law:
        return law_by_row(self._graph.model, endpoint, self._lifetimes.analysis.options.response)

    def _covariates(self, settings: Mapping[str, Any]) -> list[Covariates]:
        found = []
        for x in self._lifetimes.endpoints:
            if len(x.shape) != 1:
                raise ValueError(
                    f"{x.name!r} is a table. For other covariates, flatten it to rows."
                )
            n_rows = len(x.outcome) if x.subjects is None else len(x.subjects.subject_of_row)
            found.append(Covariates(self._graph, self._law_by_row(x), n_rows))
        known = list(dict.fromkeys(name for x in found for name in x.data))
        if unknown := [name for name in settings if name not in known]:
            raise ValueError(
                f"{quoted(unknown)} is not among the pm.Data that the outcome depends on, which "
                f"are {quoted(known) or 'none'}. {AS_DATA}"
            )
        if (
            settings
            and not self._lifetimes.are_causes
            and any(settings.keys().isdisjoint(x.data) for x in found)
        ):
            raise ValueError(
                f"its rows lie in several variables. Set it in each, among {quoted(known)}."
            )
        return found

    def _fitted(self, settings: Mapping[str, Any]) -> list[Law]:
        endpoints = self._lifetimes.endpoints
        laws: list[Any] = [x.law for x in endpoints]
        for i, covariates in enumerate(self._covariates(settings) if settings else ()):
            law = covariates.for_fitted_rows(
                covariates.set_for_all(settings, {}), self._fresh_names
            )
            laws[i] = by_subject(law, endpoints[i].subjects)
        return [self._given_clusters(law, x, x.clusters) for law, x in zip(laws, endpoints)]

    def _new(self, data: Any, settings: Mapping[str, Any]) -> list[Law]:
        lifetimes, model = self._lifetimes, self._graph.model
        columns = {name: data[name] for name in getattr(data, "columns", data)}
        pairs = list(zip(self._covariates(settings), lifetimes.endpoints))
        clustered = [x.law.source or "cluster" for _, x in pairs if isinstance(x.law, Frailty)]
        known = [*(x.name for x in model.data_vars), *clustered]
        if (unknown := [x for x in columns if x not in known]) and isinstance(data, Mapping):
            wanted = quoted(dict.fromkeys(name for x, _ in pairs for name in x.data)) or "none"
            raise ValueError(
                f"data has {quoted(unknown)}, but the covariates are {wanted}. {AS_DATA}"
            )
        if not lifetimes.are_causes:  # one variable's covariates describe a new subject
            pairs = [x for x in pairs if x[0].by_row.keys() <= {*columns, *settings}][:1] or pairs
        plain = {k: x for k, x in settings.items() if np.isscalar(x)}
        by_column = {k: x for k, x in settings.items() if k not in plain}
        found = [
            x.for_new_rows(columns | plain | x.set_for_all(by_column, columns), self._fresh_names)
            for x, _ in pairs
        ]
        laws, counts = [law for law, _ in found], [count for _, count in found]
        sizes = [np.size(columns[x]) for x in clustered if x in columns]
        if not any(x.by_row for x, _ in pairs):  # a model with no covariate takes any number
            sizes += [len(x) for x in columns.values() if np.ndim(x)]
        count = max(*counts, *sizes, len(data) if hasattr(data, "columns") else 1)
        if {*counts, *sizes} - {1, count}:
            raise ValueError(f"the columns of data differ in length: {sorted({*counts, *sizes})}.")
        is_indexed = isinstance(data, pd.DataFrame)
        self.labels = data.index.to_numpy() if is_indexed else np.arange(count)
        for i, (_, endpoint) in enumerate(pairs):
            if isinstance(law := endpoint.law, Frailty):
                labels = np.broadcast_to(
                    np.asarray(columns.get(law.source or "cluster"), object), count
                )
                codes = pd.Index(law.labels.astype(object)).get_indexer(labels)
                laws[i] = self._given_clusters(laws[i], endpoint, codes)
        return laws

    def _given_clusters(self, law: Law, endpoint: Endpoint, codes: np.ndarray | None) -> Law:
        """A code of -1 is a new cluster."""
        if codes is None:
            return law
        self.known_cluster = is_known = (codes >= 0) & (not self._lifetimes.is_marginal)
        if not is_known.any():
            return law
        fitted, seen = endpoint.law, endpoint.outcome
        assert isinstance(fitted, Frailty) and isinstance(law, Frailty)
        had = fitted.by_cluster(as_float(seen.exact)), fitted.exposure(as_float(seen.left))
        return law.given_cluster(*(pt.where(is_known, x[codes], 0.0) for x in had))
