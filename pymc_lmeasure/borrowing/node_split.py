"""Conflict under a prior that gives way: what each study says alone, set side by side."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from pymc_lmeasure.borrowing.parameters import element_labels
from pymc_lmeasure.borrowing.sources import HistorySources
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.model_graph import free_ancestors
from pymc_lmeasure.reading.prior_marks import TieMark
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.history import powered
from pymc_lmeasure.terms.term import behind, log_densities

_ESS, _PAIRS = 12_000, 200_000
_LEAST_COUNTED = 1e-3  # a smaller tail holds too few draws, and is taken from the normal


def split_conflict(sources: HistorySources, a0: dict[str, float], seed: int) -> pd.DataFrame:
    graph, rng = sources.posterior.graph, np.random.default_rng(seed)

    def drawn(density: Density, stream: int) -> dict[str, np.ndarray]:
        [found] = sources.solve(density, (), [(seed, stream)], _ESS)
        return density.constrain(rng.permutation(found.resample(_PAIRS, rng)))

    now = drawn(sources.without_history(log_densities(sources.terms.data)), 0)
    density = _history_alone(sources, a0)
    then = {} if density is None else drawn(density, 1)
    past = {name: x for name, x in then.items() if name in now}
    for name, mark in sources.marks.items():
        assert mark is not None
        if isinstance(mark.owner.op, TieMark):
            [centre] = LawsByDraw(graph, [], graph.detach([mark]))({"": np.empty(_PAIRS)} | then)[1]
            past[name] = centre + mark.owner.op.errors * rng.normal(size=now[name].shape)
        elif mark.owner.op.informative is not None:
            past[name] = mark.owner.op.informative._draws(now[name].shape, rng)
    gaps: dict[str, np.ndarray] = {}
    for name in (x for x in now if x in past):
        labels = element_labels(graph.model, name, now[name].shape[1:])
        values = (now[name] - past[name]).reshape(_PAIRS, -1).T
        gaps |= {x: values[i] for i, x in enumerate(labels) if (name, i) in sources.informed}
    if not gaps:
        raise ValueError("its mixture has only a vague part, so there is nothing to conflict with.")
    rows = {"(all)": _test(np.array([*gaps.values()]))} | {
        x: _test(y[None]) for x, y in gaps.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["chi_square", "df", "p_value"])


def _history_alone(sources: HistorySources, a0: dict[str, float]) -> Density | None:
    terms, model = sources.terms, sources.terms.model
    centres = [x for x in sources.marks.values() if x is not None]
    # An earlier study may be an observed variable behind the centre of a tie.
    if set(free_ancestors(model, centres)) & set(sources.current):
        raise ValueError(
            "the historical data of its CommensuratePrior cannot be told from the current ones. "
            "Add them as lm.PowerPrior(..., a0=1)."
        )
    variables = {*behind(model, terms.pooled_prior), *free_ancestors(model, centres)}
    if not variables:
        return None
    factors = [powered(np.float64(a0[x.name]), x.log_likelihood) for x in terms.histories]
    ordered = [rv for rv in model.free_RVs if rv in variables]
    return Density(terms.graph, ordered, [*factors, *log_densities(terms.initial)])


def _test(gaps: np.ndarray) -> tuple[float, int, float]:
    """How far out in the draws of the difference 0 lies."""
    size, mean = len(gaps), gaps.mean(axis=1, keepdims=True)
    factor = np.linalg.cholesky(np.atleast_2d(np.cov(gaps)))
    distances = (np.linalg.solve(factor, np.hstack([gaps - mean, mean])) ** 2).sum(axis=0)
    p = (
        2 * min((gaps > 0).mean(), (gaps < 0).mean())
        if size == 1
        else (distances[:-1] > distances[-1]).mean()
    )
    p = p if p >= _LEAST_COUNTED else min(chdtrc(size, distances[-1]), _LEAST_COUNTED)
    return chdtri(size, p) if p > 1e-300 else distances[-1], size, p
