"""Whom a prediction is for, and their law at any draws."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import quoted, warn
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.laws.frailty import Clustered
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.splines import must_rise
from pymc_lmeasure.laws.stepwise import by_subject
from pymc_lmeasure.prediction.lifetimes import Lifetimes
from pymc_lmeasure.reading.bambi_fits import is_from_bambi
from pymc_lmeasure.reading.bambi_rows import BambiRows
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.new_clusters import NewClusters
from pymc_lmeasure.reading.new_rows import AS_DATA, Covariates, NewRows
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.terms.endpoint import Endpoint

_Pair = tuple[Covariates, Endpoint]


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
        self.repeats = NewClusters.REPEATS if self._fresh_names else 1
        self.labels = lifetimes.labels
        self.known_cluster: np.ndarray | None = None
        self._counts = [len(x.outcome) for x in lifetimes.endpoints]
        self._laws: Callable[..., list[Law]]
        if data is not None and not (isinstance(data, Mapping) or hasattr(data, "columns")):
            raise TypeError(f"data must be a dict or a data frame, not {type(data).__name__}.")
        if (data is not None or settings) and is_from_bambi(lifetimes.idata):
            law = lifetimes.endpoints[0].law_by_row()
            rows = BambiRows(
                lifetimes.idata, analysis.posterior, law, data, settings or {}, self._fresh_names
            )
            self._laws, self.labels = lambda *at: [rows(*at)], rows.frame.index.to_numpy()
        else:
            laws = laws or (
                self._fitted(settings or {}) if data is None else self._new(data, settings or {})
            )
            by_draw = LawsByDraw(self._graph, laws)
            self._laws = lambda draws, _: by_draw(draws)[0]
        # By now the graph holds the new covariates, which an effect's prior may read.
        self._fresh = NewClusters(self._graph, self._fresh_names) if self._fresh_names else None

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

    def _covariates(self, settings: Mapping[str, Any]) -> list[Covariates]:
        found = []
        for x in self._lifetimes.endpoints:
            if len(x.shape) != 1:
                raise ValueError(
                    f"{x.name!r} is a table. For other covariates, flatten it to rows."
                )
            n_rows = len(x.outcome) if x.subjects is None else len(x.subjects.subject_of_row)
            shared = self._fresh_names, self._lifetimes.typical_time
            found.append(
                Covariates(self._lifetimes.analysis.posterior, x.law_by_row(), n_rows, *shared)
            )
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
            law, self._graph, _ = covariates.for_fitted_rows(settings)
            laws[i] = by_subject(law, endpoints[i].subjects)
        return [self._given_clusters(law, x, x.clusters) for law, x in zip(laws, endpoints)]

    def _new(self, data: Any, settings: Mapping[str, Any]) -> list[Law]:
        columns = {name: data[name] for name in getattr(data, "columns", data)}
        every = [x.before_selection() for x in self._covariates(settings)]
        if isinstance(data, Mapping):  # a data frame may have any other columns
            self._check_names(columns, every)
        pairs = list(zip(every, self._lifetimes.endpoints))
        if not self._lifetimes.are_causes:
            pairs = _described(pairs, {*columns, *settings})
        found = [x.for_new_rows(columns, settings) for x, _ in pairs]
        if len(pairs) > 1 and not self._lifetimes.are_causes:
            _check_alike(pairs, found)
            pairs, found = pairs[:1], found[:1]
        clusters = {
            i: _clusters_in(columns, x.law)
            for i, (_, x) in enumerate(pairs)
            if isinstance(x.law, Clustered)
        }
        if clusters:
            check_aligned(**{str(name): x for name, x in columns.items() if np.ndim(x) == 1})
        sizes = [*(x.n_rows for x in found), *map(np.size, clusters.values())]
        if not any(x.by_row for x, _ in pairs) or hasattr(data, "columns"):
            sizes += [len(x) for x in columns.values() if np.ndim(x)]
        self.labels, self._graph = _labels(data, sizes), found[0].graph
        laws = [x.law for x in found]
        for i, codes in clusters.items():
            laws[i] = self._given_clusters(laws[i], pairs[i][1], np.broadcast_to(codes, len(self)))
        return laws

    def _check_names(self, names: Collection[str], every: Sequence[Covariates]) -> None:
        covariates = {name: own for x in every for name, own in x.data.items()}
        used = [*covariates, *(label for x in covariates.values() for label in x.labels or ())]
        for law in (x.law for x in self._lifetimes.endpoints if isinstance(x.law, Clustered)):
            used += ["cluster", law.source]
        unused, model = [name for name in names if name not in used], self._graph.model
        if unknown := [name for name in unused if name not in {x.name for x in model.data_vars}]:
            raise ValueError(
                f"data has {quoted(unknown)}, but the covariates are "
                f"{quoted(covariates) or 'none'}. {AS_DATA}"
                + ' A frailty\'s labels go under "cluster".'
                * ("cluster" in used)
            )
        if unused:
            warn(
                f"{quoted(unused)} in data is no covariate, so it is ignored. For a time already "
                "survived, such as a time of entry, pass given=.",
                model.name,
            )

    def _given_clusters(self, law: Law, endpoint: Endpoint, codes: np.ndarray | None) -> Law:
        """A code of -1 is a new cluster."""
        if codes is None:
            return law
        is_known = (codes >= 0) & (not self._lifetimes.is_marginal)
        earlier = [] if self._lifetimes.are_causes else [self.known_cluster]  # variables' rows
        self.known_cluster = np.concatenate([x for x in (*earlier, is_known) if x is not None])
        if not is_known.any():
            return law
        fitted = endpoint.law
        assert isinstance(fitted, Clustered) and isinstance(law, Clustered)
        return law.given_cluster(fitted.experience(endpoint.outcome).by_row(codes, is_known))


def _described(pairs: list[_Pair], names: set[Any]) -> list[_Pair]:
    """Where variables share out the rows, one's covariates are enough for a new subject."""
    given = [x for x in pairs if x[0].by_row.keys() <= names]
    return [x for x in given if x[0].by_row] or given or pairs


def _check_alike(pairs: Sequence[_Pair], found: Sequence[NewRows]) -> None:
    first, *others = (x.probe(rows) for (x, _), rows in zip(pairs, found))
    if not all(np.allclose(first, other, 1e-7, 0) for other in others):
        names = quoted(x.name for _, x in pairs)
        raise ValueError(f"{names} predict differently for these data. Name one in var_names=.")


def _labels(data: Any, sizes: Sequence[int]) -> np.ndarray:
    """Of the new subjects, if the lengths of all that describes them agree."""
    if set(sizes) - {1, count := max(sizes)}:
        raise ValueError(f"the columns of data differ in length: {sorted(set(sizes))}.")
    return data.index.to_numpy() if isinstance(data, pd.DataFrame) else np.arange(count)


def _clusters_in(columns: Mapping[Any, Any], law: Clustered) -> np.ndarray:
    """Their codes, with -1 for a new cluster."""
    labels = np.atleast_1d(np.asarray(columns.get(law.source, columns.get("cluster")), object))
    codes = pd.Index(law.labels.astype(object)).get_indexer(labels)
    texts = {str(label).strip().casefold(): label for label in law.labels.tolist()}
    for label in labels[codes < 0]:
        if label is not None and (text := str(label).strip().casefold()) in texts:
            raise ValueError(f"the cluster {label!r} was fitted as {texts[text]!r}. Write it so.")
    return codes
