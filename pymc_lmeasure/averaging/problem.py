"""One averaging problem: its checked rows, its settings, and predictions from its models."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_lmeasure.averaging.design import Coding, Columns, codes_of
from pymc_lmeasure.averaging.regression import Regression
from pymc_lmeasure.averaging.search import Search
from pymc_lmeasure.averaging.space import Space
from pymc_lmeasure.data.columns import read_labels
from pymc_lmeasure.data.times import latest


@dataclass(frozen=True, eq=False)
class Recipe:
    columns: Columns
    coding: Coding
    family: str
    ties: str
    sample_size: str
    prior: np.ndarray
    search: Search


class Problem:
    """Coefficients here are those of standardized columns."""

    def __init__(self, frame: pd.DataFrame, recipe: Recipe) -> None:
        self.frame, self.recipe = frame, recipe
        x, name = recipe.coding.matrix(frame), recipe.columns.strata
        self.levels = np.zeros(1) if name is None else read_labels(frame[name], repr(name))[1]
        self.center, self.scale = x.mean(axis=0), np.where(np.ptp(x, axis=0), x.std(axis=0), 1.0)
        # Centering each stratum keeps their risks alike in size, and changes no estimate.
        strata = self.strata(frame)
        self._centers = pd.DataFrame(x).groupby(strata).mean().to_numpy()
        self.regression = self._regression(frame, strata)
        events, rows = self.regression.n_events, recipe.columns.weights_of(frame).sum()
        self.log_size = np.log(events if recipe.sample_size == "events" else rows)
        self.space = Space(
            self.regression,
            list(recipe.coding.terms),
            recipe.coding.term_of_coefficient,
            recipe.prior,
            self.log_size,
        )

    def strata(self, frame: pd.DataFrame) -> np.ndarray:
        name = self.recipe.columns.strata
        if name is None:
            return np.zeros(len(frame), int)
        return codes_of(frame[name], self.levels, repr(name))

    def survival(
        self, frame: pd.DataFrame, times: np.ndarray, beta: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """As (time, row). A Cox model says nothing past its stratum's last follow-up."""
        strata, fit = self.strata(frame), self.regression
        x, result = self._standardized(frame, strata), np.zeros((len(times), len(frame)))
        ends = self.recipe.columns.outcome(self.frame).left
        offset = self.recipe.columns.offset_of(frame)
        for stratum in np.unique(strata):
            rows, own = strata == stratum, fit.set_strata == stratum
            passed = times[:, None] * np.ones(own.sum())
            if not fit.is_exponential:
                passed = 1.0 * (latest(passed) >= fit.set_times[own])
            for at in self._blocks(len(beta)):
                jumps = self._log_jumps(beta[at])[:, own]
                etas = beta[at] @ x[rows].T + offset[rows]
                for weight, logs, eta in zip(weights[at], jumps, etas):
                    with np.errstate(divide="ignore", over="ignore"):
                        hazard = np.exp(logsumexp(logs + np.log(passed), axis=1)[:, None] + eta)
                    result[:, rows] += weight * np.exp(-hazard)
            if not fit.is_exponential:
                result[
                    np.ix_(times > latest(ends[self.strata(self.frame) == stratum].max()), rows)
                ] = np.nan
        return result

    def score(self, frame: pd.DataFrame, beta: np.ndarray, weights: np.ndarray) -> float:
        """The log predictive score, or the partial one of a Cox model."""
        total = np.array(-np.inf)
        for at, logs in self._log_densities(frame, beta):
            with np.errstate(divide="ignore"):
                total = np.logaddexp(total, logsumexp(logs + np.log(weights[at, None]), axis=0))
        if self.regression.is_exponential:
            return float(total @ self.recipe.columns.weights_of(frame))
        return float(total @ self._regression(frame, self.strata(frame)).event_weights)

    def _log_densities(
        self, frame: pd.DataFrame, beta: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        strata, fit = self.strata(frame), self.regression
        if not fit.is_exponential:
            test = self._regression(frame, strata)
            for at in self._blocks(len(beta)):
                eta = (beta[at] @ test.x + test.offset)[:, test.events]
                yield at, eta - test.log_at_risk(beta[at])[:, test.set_of_event]
            return
        outcome, x = self.recipe.columns.outcome(frame), self._standardized(frame, strata)
        exposure = outcome.exposure
        for at in self._blocks(len(beta)):
            rates = np.exp(self._log_jumps(beta[at])) @ (fit.set_strata[:, None] == strata)
            rates *= np.exp(beta[at] @ x.T + self.recipe.columns.offset_of(frame))
            with np.errstate(divide="ignore"):
                yield at, np.log(np.where(outcome.exact, rates, 1.0)) - rates * exposure

    def _log_jumps(self, beta: np.ndarray) -> np.ndarray:
        """Of the baseline cumulative hazard's steps, or the exponential's rate in each stratum."""
        return np.log(self.regression.counts) - self.regression.log_at_risk(beta)

    def _standardized(self, frame: pd.DataFrame, strata: np.ndarray) -> np.ndarray:
        return (self.recipe.coding.matrix(frame) - self._centers[strata]) / self.scale

    def _regression(self, frame: pd.DataFrame, strata: np.ndarray) -> Regression:
        recipe, x = self.recipe, self._standardized(frame, strata)
        outcome, columns = recipe.columns.outcome(frame), recipe.columns
        by_row = strata, columns.weights_of(frame), columns.offset_of(frame)
        return Regression(x, outcome, *by_row, recipe.family, recipe.ties)

    def _blocks(self, count: int) -> list[slice]:
        height = max(500_000 // len(self.frame), 1)
        return [slice(i, i + height) for i in range(0, count, height)]
