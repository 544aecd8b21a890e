"""Weights that make external patients resemble the current ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pymc_lmeasure._messages import as_names, naming, quoted, warn
from pymc_lmeasure._printing import Parts, Printed
from pymc_lmeasure.data.columns import read_finite, read_levels
from pymc_lmeasure.data.frames import read_frame

IMBALANCE = 0.1  # the usual bound on a standardized difference
_SEPARATED = 25.0  # log odds that no sample could estimate
_ORIGIN = "propensity"  # among the attrs of the weights


@dataclass(frozen=True, eq=False)
class PropensityModel:
    """What it takes to find the weights again for other current patients."""

    current: np.ndarray  # (row, column), with an intercept
    external: np.ndarray
    is_kept: np.ndarray  # by external row: whether the current study has its levels
    counts: np.ndarray  # by current row: 1, or 0 for a level that the external study lacks
    index: pd.Index  # of the current rows
    external_index: pd.Index

    def __deepcopy__(self, _: Any) -> PropensityModel:  # pandas copies attrs at every step
        return self

    def log_odds(self, counts: np.ndarray) -> np.ndarray:
        """As (study, current then external row), where each current row is there so many times."""
        x, is_current = np.vstack([self.current, self.external]), np.arange(len(self.current))
        y = np.zeros(len(x))
        y[is_current] = 1
        sizes = np.hstack([counts * self.counts, np.tile(self.is_kept, (len(counts), 1))])
        b = np.zeros((len(counts), x.shape[1]))
        for _ in range(60):
            p = expit(b @ x.T)
            curvature = x.T * (sizes * p * (1 - p))[:, None] @ x + 1e-10 * np.eye(x.shape[1])
            step = np.linalg.solve(curvature, (sizes * (y - p) @ x)[..., None])[..., 0]
            b += step / np.maximum(np.abs(step @ x.T).max(axis=1, keepdims=True) / 5, 1)
            if np.abs(step @ x.T).max() < 1e-9:
                break
        return b @ x.T

    def weights(self, counts: np.ndarray) -> np.ndarray:
        return np.exp(self.log_odds(counts)[:, len(self.current) :]) * self.is_kept


@dataclass(frozen=True, eq=False, repr=False)
class PropensityWeights(Printed):
    """The result of :func:`propensity_weights`.

    Attributes
    ----------
    weights : pandas.Series
        For each external row, by its label, the odds of being in the current study.
    effective_size : float
        Kish's: as many unweighted rows would give a mean as precisely.
    balance : pandas.DataFrame
        Standardized differences, current less external, ``before`` and ``after`` weighting. Both
        divide by the root mean of the two unweighted variances.
    scores : dict
        The probability of being in the current study, for the "current" and "external" rows.

    Examples
    --------
    >>> found = lm.propensity_weights({"old": [0, 1, 1, 1]}, {"old": [0, 0, 1, 1]}, ["old"])
    >>> found.weights.round(2).tolist(), round(found.effective_size, 1)
    ([0.5, 0.5, 1.5, 1.5], 3.2)
    """

    weights: pd.Series
    effective_size: float
    balance: pd.DataFrame
    scores: dict[str, pd.Series] = field(default_factory=dict)
    _FLOATS = "{:.3f}"

    def _parts(self) -> Parts:
        return [
            f"The weights of {len(self.weights)} external rows add up to {self.weights.sum():.4g}, "
            f"with an effective size of {self.effective_size:.4g}; the largest is "
            f"{self.weights.max():.3g}. Standardized differences:",
            self.balance,
        ]


def propensity_weights(current: Any, external: Any, covariates: Sequence[str]) -> PropensityWeights:
    """Weigh external patients by their odds of being in the current study.

    The odds come from a logistic regression by maximum likelihood. They are not rescaled, so they
    add up to about the number of current rows. :class:`PowerPrior` takes them as known.

    Parameters
    ----------
    current, external : data frame
        The patients to resemble, such as the trial's controls, and those to weigh.
    covariates : list of str
        Columns of both: numbers, truth values or labels. Add squares and products as columns.

    Returns
    -------
    PropensityWeights

    Examples
    --------
    >>> colon = lm.datasets.load("colon_deaths")
    >>> now, before = (colon[colon["rx"] == arm] for arm in ("Obs", "Lev"))
    >>> bool(lm.propensity_weights(now, before, ["age", "sex"]).balance["after"].abs().max() < 0.01)
    True
    """
    if not (names := list(dict.fromkeys(as_names(covariates)))):
        raise ValueError("covariates must name at least one column.")
    frames = []
    for side, data in ("current", current), ("external", external):
        with naming(side, "Study"):
            frames.append(read_frame(data, names))
    columns, is_shared = _design(frames, names)
    is_current = np.arange(len(columns)) < len(frames[0])
    x = columns.to_numpy()
    spread = x[is_shared].std(axis=0)
    x = np.column_stack(
        [np.ones(len(x)), ((x - x[is_shared].mean(axis=0)) / spread.clip(1e-300))[:, spread > 0]]
    )
    parts = x[is_current], x[~is_current], is_shared[~is_current], 1.0 * is_shared[is_current]
    model = PropensityModel(*parts, frames[0].index, frames[1].index)
    [logs] = model.log_odds(np.ones((1, is_current.sum())))
    if np.abs(logs[is_shared]).max() > _SEPARATED:
        raise ValueError(
            f"{_separating(columns[is_shared], is_current[is_shared])} the two studies, so some "
            "patients have no counterparts and no weights exist. Apply the trial's entry criteria "
            "to the external rows, or leave out what only marks the study."
        )
    values = np.exp(logs[~is_current]) * model.is_kept
    weights = pd.Series(values, frames[1].index, name="weight")
    weights.attrs[_ORIGIN] = model
    scores = np.where(is_shared, expit(logs), is_current)
    by_study = zip(("current", "external"), np.split(scores, [len(frames[0])]), frames)
    found = PropensityWeights(
        weights,
        float(values.sum() ** 2 / (values**2).sum()),
        _balance(columns[is_current], columns[~is_current], values),
        {side: pd.Series(own, frame.index, name="score") for side, own, frame in by_study},
    )
    _warn_of_overlap(found)
    return found


def origin_of(weights: Any) -> tuple[PropensityModel, np.ndarray] | None:
    """The model behind some weights, and where each is among its external rows."""
    if (model := getattr(weights, "attrs", {}).get(_ORIGIN)) is None:
        return None
    own = model.external_index
    if own.is_unique and weights.index.isin(own).all():
        return model, own.get_indexer(weights.index)
    return (model, np.arange(len(own))) if len(weights) == len(own) else None


def _design(frames: list[pd.DataFrame], names: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """A column for each number and level, and the rows whose levels both studies have."""
    sizes, columns = list(map(len, frames)), {}
    is_current, is_shared = np.arange(sum(sizes)) < sizes[0], np.ones(sum(sizes), bool)
    for name in names:
        levels = [read_levels(x[name], repr(name)) for x in frames]
        if levels == [None, None]:
            values = np.concatenate(
                [read_finite(x[name], repr(name), "Correct it.") for x in frames]
            )
            columns[name], kinds = values, np.unique(values).tolist()
            kinds = kinds if len(kinds) == 2 else []
        else:
            values = np.concatenate([x[name].to_numpy(object) for x in frames])
            kinds = list(dict.fromkeys(y for x, own in zip(frames, levels) for y in own or x[name]))
            columns |= {f"{name}[{x}]": 1.0 * (values == x) for x in kinds[len(kinds) == 2 :]}
        own, other = (
            [x for x in kinds if x not in set(values[side])] for side in (~is_current, is_current)
        )
        if kinds and len(own) + len(other) == len(kinds):
            raise ValueError(
                f"{name!r} has {quoted(own[:4])} in the current study and {quoted(other[:4])} in "
                "the external one, which separates them. Code it alike in both, or leave it out."
            )
        for alone, text in (own, _ONLY_CURRENT), (other, _ONLY_EXTERNAL):
            if (rows := pd.Series(values).isin(alone).to_numpy()).any():
                warn(text.format(name=repr(name), levels=quoted(alone), count=rows.sum()))
                is_shared &= ~rows
    if not (is_shared[is_current].any() and is_shared[~is_current].any()):
        raise ValueError("no patient has levels that both studies have. Merge some levels.")
    return pd.DataFrame(columns), is_shared


_ONLY_CURRENT = (
    "only the current study has {levels} in {name}. Its {count} patients have no counterparts, so "
    "the weights stand for the others alone. Merge that level, or leave those patients out."
)
_ONLY_EXTERNAL = (
    "only the external study has {levels} in {name}, so its {count} rows get no weight."
)


def _separating(columns: pd.DataFrame, is_current: np.ndarray) -> str:
    now, then = columns[is_current], columns[~is_current]
    alone = ((now.min() >= then.max()) | (now.max() <= then.min())) & (columns.std() > 0)
    if alone.any():
        return f"{quoted(columns.columns[alone])} separates"
    return "together, the covariates separate"


def _balance(current: pd.DataFrame, external: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    is_binary = pd.concat([current, external]).nunique() <= 2
    variances = (x.var(ddof=0).where(is_binary, x.var()) for x in (current, external))
    scale = (sum(variances) / 2) ** 0.5
    means = {"before": external.mean(), "after": weights @ external / weights.sum()}
    table = {
        when: ((current.mean() - x) / scale).where(scale > 0, 0.0) for when, x in means.items()
    }
    return pd.DataFrame(table).rename_axis("covariate")


def _warn_of_overlap(found: PropensityWeights) -> None:
    now, then = found.scores["current"], found.scores["external"]
    beyond = ((now > then.max()) & (now < 1)).mean()
    if beyond > 0.1 + 3 / len(then) or found.effective_size < 0.1 * min(len(now), len(then)):
        warn(
            f"the studies overlap poorly: {beyond:.0%} of the current patients have a higher score "
            f"than any external one, and the effective size is {found.effective_size:.3g} of "
            f"{len(then)}. Borrow for the patients who have counterparts only."
        )
    if len(left := found.balance["after"][found.balance["after"].abs() > IMBALANCE]):
        warn(
            f"after weighting, {quoted(left.index)} still differs by up to {left.abs().max():.2g} "
            "standard deviations. Add squares or products, or adjust for it in the model too."
        )
