"""What averaging over survival regressions returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from pymc_lmeasure._compat import Fit, make_fit
from pymc_lmeasure._messages import check_count, warn
from pymc_lmeasure._progress import progress
from pymc_lmeasure.averaging.problem import Problem
from pymc_lmeasure.averaging.space import Fitted
from pymc_lmeasure.averaging.terms import SubsetProbabilities, labelled
from pymc_lmeasure.data.columns import read_column
from pymc_lmeasure.data.frames import read_frame


@dataclass(frozen=True, eq=False, repr=False)
class ModelAverage(SubsetProbabilities):
    """Survival regressions on subsets of terms, weighted by their posterior probabilities.

    Attributes
    ----------
    models : pandas.DataFrame
        ``probability``, ``log_likelihood`` and ``bic`` of each model in the window, best first.
    included : pandas.DataFrame
        Whether each model holds each term.
    coefficients, standard_errors : pandas.DataFrame
        Each model's log hazard ratios; 0 where it leaves the term out.

    Examples
    --------
    >>> lung = lm.datasets.load("veteran")
    >>> result = lm.average_models(lung, time="time", event="status", terms=["karno", "age"])
    >>> result.survival(lung.head(3), times=[30, 90]).shape
    (2, 3)
    """

    coefficients: pd.DataFrame
    standard_errors: pd.DataFrame
    _problem: Problem
    _fitted: Fitted

    def summary(self) -> pd.DataFrame:
        """Each coefficient's mean and sd over the models, overall and given that it is in."""
        weights, beta = self._weights, self.coefficients.to_numpy()
        variances = self.standard_errors.to_numpy() ** 2
        term_of = self._problem.space.term_of
        columns = {"inclusion": self.inclusion.to_numpy()[term_of]}
        given = weights[:, None] * self._fitted.included[:, term_of]
        with np.errstate(invalid="ignore"):
            for suffix, w in (("", weights[:, None]), ("_if_included", given / given.sum(axis=0))):
                columns["mean" + suffix] = mean = (w * beta).sum(axis=0)
                columns["sd" + suffix] = np.sqrt((w * (variances + (beta - mean) ** 2)).sum(axis=0))
        return pd.DataFrame(columns, self.coefficients.columns)

    def risk_score(self, data: Any) -> pd.Series:
        """Each row's averaged log hazard ratio against the mean of the fitted rows.

        Parameters
        ----------
        data : data frame
            It needs the columns of the terms, and any offset.
        """
        problem = self._problem
        columns = problem.recipe.columns
        frame = read_frame(data, [*problem.recipe.coding.columns, *_named(columns.offset)])
        x = problem.recipe.coding.matrix(frame) - problem.center
        scores = x @ (self._weights @ self.coefficients.to_numpy())
        scores += columns.offset_of(frame) - columns.offset_of(problem.frame).mean()
        return pd.Series(scores, frame.index, name="risk_score")

    def survival(self, data: Any, times: Any) -> pd.DataFrame:
        """Averaged survival curves, with one row per time and one column per row of the data.

        A Cox model's curve is NaN past the last follow-up, of which it says nothing.

        Parameters
        ----------
        data : data frame
            It needs the columns of the terms, and any strata and offset.
        times : array-like
            Where to evaluate the curves.
        """
        recipe, times = self._problem.recipe, read_column(times, "times")
        if not ((times >= 0) & (times < np.inf)).all():
            raise ValueError("times must be finite and not negative.")
        others = _named(recipe.columns.strata, recipe.columns.offset)
        frame = read_frame(data, [*recipe.coding.columns, *others])
        curves = self._problem.survival(frame, times, self._fitted.coefficients, self._weights)
        return pd.DataFrame(curves, pd.Index(times, name="time"), frame.index)

    def predictive_score(self, data: Any) -> pd.Series:
        """Log score of test data under the ``average`` and under the ``best`` single model.

        Larger is better. For Cox models it is the partial score: how well each event is picked
        out of its risk set in the test data.

        Parameters
        ----------
        data : data frame
            Rows that were not fitted, with the same columns.
        """
        recipe = self._problem.recipe
        frame = read_frame(data, [*recipe.coding.columns, *recipe.columns.names])
        return pd.Series(_scores(self._problem, self._fitted, frame), ["average", "best"])

    def compare_splits(
        self,
        splits: int = 100,
        *,
        test_share: float = 0.5,
        random_seed: Any = 0,
        progressbar: bool | None = None,
    ) -> pd.DataFrame:
        """Repeat the whole search on random parts of the data, and score the rest.

        Parameters
        ----------
        splits : int, default 100
            Number of random splits.
        test_share : float, default 0.5
            Share of the rows that is held out.
        random_seed : int or Generator, default 0
            Fixes the splits.
        progressbar : bool, optional
            Show progress. By default, once the work has taken a few seconds.

        Returns
        -------
        pandas.DataFrame
            By split: the scores ``average`` and ``best``, and their ``difference``, which is
            positive where averaging predicts better. NaN where a split cannot be fitted.
        """
        frame = self._problem.frame
        recipe = self._problem.recipe
        rng = np.random.default_rng(random_seed)
        held = round(test_share * len(frame))
        if not 0 < held < len(frame):
            raise ValueError(
                f"test_share must leave rows on both sides, which {test_share} does not."
            )
        scores, failures = np.full((check_count("splits", splits, most=100_000), 2), np.nan), []
        orders = [rng.permutation(len(frame)).astype(np.int32) for _ in range(splits)]
        for row, order in zip(scores, progress(orders, "Splitting", progressbar)):
            try:
                problem = Problem(frame.iloc[order[held:]], recipe)
                fitted = recipe.search(problem.space, rng, progressbar=False)
                row[:] = _scores(problem, fitted, frame.iloc[order[:held]])
            except ValueError as error:
                failures.append(error)
        if failures:
            warn(f"{len(failures)} of {splits} splits have no score. In the first, {failures[0]}")
        table = pd.DataFrame(scores, pd.RangeIndex(splits, name="split"), ["average", "best"])
        return table.assign(difference=table["average"] - table["best"])

    def sample(self, draws: int = 4000, *, random_seed: Any = 0) -> Fit:
        """Independent draws of a model, then of its coefficients' normal approximation.

        Parameters
        ----------
        draws : int, default 4000
            Number of draws.
        random_seed : int or Generator, default 0
            Fixes the draws.

        Returns
        -------
        InferenceData or DataTree
            Its posterior holds ``beta``, ``included``, and ``model``, a position in ``models``.
        """
        rng, space = np.random.default_rng(random_seed), self._problem.space
        chosen = rng.choice(
            len(self.models), check_count("draws", draws, most=10_000_000), p=self._weights
        )
        beta = np.zeros((draws, len(space.term_of)))
        for model in np.unique(chosen):
            [columns], found = space.estimate(self._fitted.included[[model]])
            rows = np.flatnonzero(chosen == model)
            factor = np.linalg.cholesky(found.covariances[0])
            noise = rng.normal(size=(len(rows), len(columns))) @ factor.T
            beta[rows[:, None], columns] = found.coefficients + noise
        variables = {
            "beta": (("chain", "draw", "coefficient"), beta[None] / self._problem.scale),
            "included": (
                ("chain", "draw", "term"),
                self._fitted.included[None, chosen].astype(int),
            ),
            "model": (("chain", "draw"), chosen[None]),
        }
        coords = {"chain": [0], "draw": np.arange(draws), "term": space.names}
        coords["coefficient"] = list(self.coefficients.columns)
        return make_fit(posterior=xr.Dataset(variables, coords))

    @property
    def _weights(self) -> np.ndarray:
        return softmax(-self._fitted.costs / 2)


def assemble(problem: Problem, fitted: Fitted) -> ModelAverage:
    space, labels = problem.space, problem.recipe.coding.labels
    included = labelled(fitted.included, space.names)
    intercepts = len(problem.levels) * problem.regression.is_exponential
    sizes = fitted.included @ np.bincount(space.term_of) + intercepts
    models = {
        "probability": softmax(-fitted.costs / 2),
        "log_likelihood": fitted.log_likelihoods,
        "bic": sizes * problem.log_size - 2 * fitted.log_likelihoods,
    }
    table = pd.DataFrame(models, included.index)
    table.attrs = {"rows": len(problem.frame), "events": len(problem.regression.events)}
    beta, errors = (
        pd.DataFrame(values / problem.scale, included.index, labels)
        for values in (fitted.coefficients, np.sqrt(fitted.variances))
    )
    return ModelAverage(table, included, beta, errors, problem, fitted)


def _named(*columns: Any) -> list[Any]:
    return [name for name in columns if name is not None]


def _scores(problem: Problem, fitted: Fitted, test: pd.DataFrame) -> list[float]:
    beta, weights = fitted.coefficients, softmax(-fitted.costs / 2)
    return [problem.score(test, beta, weights), problem.score(test, beta[:1], np.ones(1))]
