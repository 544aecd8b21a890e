"""The models that some terms span, each fitted exactly at most once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_lmeasure._messages import quoted
from pymc_lmeasure.averaging.regression import Estimates, Regression


class Fitted(NamedTuple):
    """One row per model. A cost is minus twice the log posterior, up to a constant."""

    included: np.ndarray
    costs: np.ndarray
    log_likelihoods: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray

    def take(self, rows: np.ndarray) -> Fitted:
        return Fitted(*(values[rows] for values in self))


class Space:
    """A model is a row of booleans, one for each term."""

    def __init__(
        self,
        regression: Regression,
        names: list[str],
        term_of: np.ndarray,
        prior: np.ndarray,
        log_size: float,
    ) -> None:
        self.regression, self.names, self.term_of = regression, names, term_of
        self.forced, self.free = prior == 1, np.flatnonzero((prior > 0) & (prior < 1))
        self.penalties = np.bincount(term_of) * log_size
        self.penalties[self.free] -= 2 * np.log(prior[self.free] / (1 - prior[self.free]))
        self.columns = np.flatnonzero(prior[term_of] > 0)  # of the full model
        self._check_rank()
        full = regression.fit(self.columns[None], np.zeros((1, len(self.columns))))
        self._check_finite(full)
        self.full, self.covariance = full.coefficients[0], full.covariances[0]
        self._precision = np.linalg.inv(self.covariance)
        self._costs: dict[bytes, float] = {}
        self._fitted: list[Fitted] = []

    def models(self, chosen: np.ndarray) -> np.ndarray:
        """From choices of the free terms to whole models."""
        included = np.tile(self.forced, (len(chosen), 1))
        included[:, self.free] = chosen
        return included

    def costs(self, included: np.ndarray) -> np.ndarray:
        keys = [row.tobytes() for row in np.packbits(included, axis=1)]
        fresh = {key: i for i, key in enumerate(keys) if key not in self._costs}
        if fresh:
            self._fitted.append(self._fit(included[list(fresh.values())]))
            self._costs.update(zip(fresh, self._fitted[-1].costs))
        return np.array([self._costs[key] for key in keys])

    def fitted(self) -> Fitted:
        """Every model so far, in the order in which they were first asked for."""
        self._fitted = [Fitted(*map(np.concatenate, zip(*self._fitted)))]
        return self._fitted[0]

    def estimate(self, included: np.ndarray) -> tuple[np.ndarray, Estimates]:
        """Columns and estimates of models of one size, started from the Wald approximation."""
        kept = np.nonzero(included[:, self.term_of[self.columns]])[1].reshape(len(included), -1)
        blocks = self._precision[kept[:, :, None], kept[:, None]]
        starts = np.linalg.solve(blocks, (self._precision @ self.full)[kept][..., None])[..., 0]
        return self.columns[kept], self.regression.fit(self.columns[kept], starts)

    def _fit(self, included: np.ndarray) -> Fitted:
        sizes, values = included @ np.bincount(self.term_of), np.empty(len(included))
        coefficients, variances = np.zeros((2, len(included), len(self.term_of)))
        for size in np.unique(sizes):
            same = np.flatnonzero(sizes == size)
            for rows in np.array_split(same, -(-len(same) // 2000)):
                columns, found = self.estimate(included[rows])
                if not found.converged.all():
                    terms = np.array(self.names)[included[rows][~found.converged][0]].tolist()
                    raise ValueError(
                        f"the model of {quoted(terms)} did not converge. Look for extreme values "
                        "in those columns, and transform them."
                    )
                values[rows] = found.log_likelihoods
                coefficients[rows[:, None], columns] = found.coefficients
                variances[rows[:, None], columns] = np.diagonal(found.covariances, 0, 1, 2)
        costs = included @ self.penalties - 2 * values
        return Fitted(included, costs, values, coefficients, variances)

    def _named(self, flagged: np.ndarray) -> str:
        return quoted(self.names[i] for i in np.unique(self.term_of[self.columns[flagged]]))

    def _check_rank(self) -> None:
        information = self.regression.information_at_zero()[np.ix_(self.columns, self.columns)]
        values, axes = np.linalg.eigh(information / self.regression.n_events)
        involved = (np.abs(axes[:, values < 1e-10]) > 1e-4).any(axis=1)
        if involved.sum() == 1:
            raise ValueError(
                f"{self._named(involved)} is constant within every stratum or risk set, so its "
                "effect cannot be estimated. Leave it out."
            )
        if involved.any():
            raise ValueError(
                f"the columns of {self._named(involved)} are collinear, with each other or with "
                "the strata. Leave one out."
            )

    def _check_finite(self, full: Estimates) -> None:
        """If the full model has a maximum then so has every other."""
        steps, sizes = np.abs(full.last_steps[0]), np.abs(full.coefficients[0])
        running = steps > 1e-2 if full.converged[0] else ~(sizes < 0.2 * np.nanmax(sizes))
        if running.any():
            running &= ~(sizes < 0.2 * sizes[running].max())  # once events are certain, all drift
            raise ValueError(
                f"the likelihood is monotone in {self._named(running)}: the estimate is infinite, "
                "as when a level has no events. Merge levels or leave the term out; or write the "
                "model in PyMC with a prior, and use lm.subset_probabilities."
            )
