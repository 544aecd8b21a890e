"""How many current patients the history is worth."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._messages import as_names, naming, quoted, warn
from pymc_lmeasure.borrowing.parameters import element_labels, one_number
from pymc_lmeasure.borrowing.sources import HistorySources
from pymc_lmeasure.reading.laws_by_draw import LawsByDraw
from pymc_lmeasure.reading.posterior import read_posterior, require_model
from pymc_lmeasure.simulation.patients import binomial_of, patients_of
from pymc_lmeasure.summary.predictive import seed_from
from pymc_lmeasure.terms.density import Data, Density
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import log_densities

_RUNS, _ESS = 8, 3200  # the runs share nothing, so their spread gives the error
_LIMITS = np.log([0.02, 1000.0])  # of the factor on the patients who are counted


class BorrowedSize(float):
    """The result of :func:`borrowed_size`: a float that knows its error and whom it counts.

    Attributes
    ----------
    mcse : float
        Its Monte Carlo error.
    current : int
        How many patients of the kind that it counts the current study has.
    counts : str
        Who they are.
    variance_ratio : float
        The variable's posterior variance with no history, over that with it.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     p = pm.Beta("p", 1, 1)
    ...     _ = pm.Binomial("responders", 50, p, observed=25)
    ...     _ = lm.PowerPrior("earlier", pm.Binomial.dist(200, p), a0=0.5, observed=100)
    >>> size = lm.borrowed_size(lm.fit(model), "p", model=model)
    >>> round(size, -1), size.current
    (100.0, 50)
    """

    mcse: float
    current: int
    counts: str
    variance_ratio: float

    def __repr__(self) -> str:
        return f"{self:.4g} (mcse {self.mcse:.2g}) more like {self.counts}"


def borrowed_size(
    idata: Fit,
    var_name: str,
    *,
    model: pm.Model | None = None,
    history: str | list[str] | None = None,
    prior_potentials: str | list[str] | None = None,
    random_seed: Any = 0,
) -> BorrowedSize:
    """How many more current patients would have made a variable as precise as the history does.

    They are patients of the kind that the history is about: beside historical controls, controls.
    With no history a power prior is gone, a robust mixture is its vague part, and any other
    mixture or commensurate prior is flat. A conflict that widens the posterior gives a negative
    size.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A fit with a :class:`PowerPrior`, :class:`MixturePrior` or :class:`CommensuratePrior`.
    var_name : str
        A free or ``Deterministic`` variable, or one element, such as ``"beta[treatment]"``.
    model : pymc.Model, optional
        Its model. By default that of the enclosing ``with`` block.
    history : str or list of str, optional
        Variables whose prior you wrote from history yourself.
    prior_potentials, random_seed
        See :func:`compute_predictive`.

    Returns
    -------
    BorrowedSize
        Infinite if no number of such patients would do.

    Examples
    --------
    >>> model, idata = lm.example_fit("borrowing")
    >>> lm.borrowed_size(idata, "nodes", model=model) > 0
    True
    """
    model, seed = require_model(model, "borrowed_size"), seed_from(random_seed)
    with naming(model.name):
        posterior = read_posterior(idata, model)
        graph, terms = posterior.graph, Terms(posterior.graph, as_names(prior_potentials))
        if not terms.outcomes or terms.potentials:
            raise ValueError(
                "it needs the current patients as rows of observed variables. If a Potential is a "
                "prior, name it in prior_potentials=."
            )
        sources = HistorySources(posterior, terms, as_names(history))
        value = LawsByDraw(graph, [], graph.detach([one_number(graph.model, var_name)]))
        if lacking := set(value.names) - {x.name for x in sources.current}:
            raise ValueError(
                f"the current data say nothing of {quoted(lacking)}, so it has no size."
            )
        endpoints = [x.endpoint for x in terms.outcomes]
        counted, current, words = _counted(sources, endpoints)
        factor = pt.tensor(dtype="float64", shape=(1,))
        data = log_densities(x for x in terms.data if x not in terms.outcomes)
        for x, is_counted in zip(endpoints, counted):
            data.append(x.observed_log_likelihood().ravel() * (1 + (factor - 1) * is_counted))
        alone = sources.without_history(data, [factor])

        def log_variances(
            density: Density, inputs: Data, stream: int, ess: int, method: str = "auto"
        ) -> tuple[Any, bool]:
            """By run; and whether they are NUTS's."""
            refits = sources.solve(
                density, inputs, [(seed, stream, i) for i in range(_RUNS)], ess, method
            )
            found = []
            for x in refits:
                values = np.where(x.weights > 0, value(density.constrain(x.points))[1][0], 0.0)
                found.append(x.weights @ (values - x.weights @ values) ** 2)
            return np.log(found), any(x.route == "nuts" for x in refits)

        whole = Density(graph, graph.model.free_RVs, log_densities(terms.all))
        goal, drift = _settled(partial(log_variances, whole, (), 0))
        root, error, first = _solve(
            lambda x: log_variances(alone, (np.full((_RUNS, 1), np.exp(x)),), 1, _ESS)[0] - goal,
            drift,
        )
    if root == np.inf:
        warn(f"no number of patients like {words} would make {var_name!r} so precise.", model.name)
    size = BorrowedSize(current * np.expm1(root))
    size.mcse, size.variance_ratio = float(current * np.exp(root) * error), float(np.exp(first))
    size.current, size.counts = current, words
    return size


def _settled(runs_at: Callable[[int, str], tuple[np.ndarray, bool]]) -> tuple[np.ndarray, float]:
    """A prior that gives way leaves a long tail, whose variance a small weighted sample misses.

    So take a large one, and count as error how far it is from one of a quarter its size.
    """
    runs, is_nuts = runs_at(_ESS, "auto")
    if is_nuts:
        return runs, 0.0
    with suppress(ValueError):  # so large a sample may not pass the checks
        runs, before = runs_at(16 * _ESS, "importance")[0], runs_at(4 * _ESS, "importance")[0]
        return runs, abs(runs.mean() - before.mean())
    return runs_at(_ESS, "nuts")[0], 0.0


def _solve(excess: Callable[[float], np.ndarray], drift: float) -> tuple[float, float, float]:
    """The log factor at which the mean is 0, by secant steps; its error; and the mean at 0."""
    x, runs, slope = 0.0, excess(0.0), -1.0
    first = runs.mean()
    for _ in range(12):
        step = float(np.clip(-runs.mean() / slope, -2, 2))
        step = step if x or abs(step) > 0.2 else 0.2  # the slope needs one step of some length
        if abs(step) < 0.01:
            break
        if not _LIMITS[0] < x + step < _LIMITS[1]:
            return np.copysign(np.inf, step), np.nan, first
        x, before, runs = x + step, runs.mean(), excess(x + step)
        slope = min((runs.mean() - before) / step, -1e-3) if abs(step) > 0.1 else slope
    return (
        x - runs.mean() / slope,
        np.hypot(runs.std(ddof=1) / np.sqrt(len(runs)), drift) / -slope,
        first,
    )


def _counted(
    sources: HistorySources, endpoints: list[Endpoint]
) -> tuple[list[np.ndarray], int, str]:
    """The units whose likelihood involves nothing of their own that the history leaves open."""
    graph = sources.posterior.graph
    moved = sources.effects([x.observed_log_likelihood().ravel() for x in endpoints])
    effects = {key: np.concatenate(x) for key, x in moved.items()}
    sizes = [len(x) for x in next(iter(moved.values()))]
    is_informed = np.any([x for key, x in effects.items() if key in sources.informed], axis=0)
    # A long variable is one of random effects, of which every kind of patient has some.
    open_ones = {
        key: x
        for key, x in effects.items()
        if key not in sources.informed
        and x.any()
        and not x.all()
        and np.prod(graph.inputs[key[0]].type.shape) <= 20
    }
    chosen = is_informed & ~np.any([np.zeros(sum(sizes), bool), *open_ones.values()], axis=0)
    if not chosen.any():
        chosen, open_ones = is_informed | (not is_informed.any()) | np.zeros(sum(sizes), bool), {}
    counted = np.split(chosen, np.cumsum(sizes)[:-1])
    patients = [patients_of(x)[: x.n_rows] for x in endpoints]
    by_unit = (x.unit_of_row(len(own)) for x, own in zip(endpoints, counted))
    count = int(sum(n[own[units]].sum() for n, own, units in zip(patients, counted, by_unit)))
    are_patients = all(x.timed or binomial_of(x) for x in endpoints)
    words = f"the {count} current {'patients' if are_patients else 'rows'}"
    if not chosen.all():
        labels = [
            element_labels(graph.model, n, graph.inputs[n].type.shape)[i] for n, i in open_ones
        ]
        words += (
            f" whose outcome does not involve {quoted(labels)}" if labels else " that it is about"
        )
    return counted, count, words
