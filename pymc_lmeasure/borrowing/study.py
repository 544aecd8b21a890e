"""Read a power prior's arguments into a weighted log-likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.util import check_dist_not_registered
from pytensor.graph.basic import Constant, Variable

from pymc_lmeasure._graph import DataCheck, evaluate
from pymc_lmeasure._messages import some_rows, warn
from pymc_lmeasure.borrowing.propensity import origin_of
from pymc_lmeasure.borrowing.record import check_a0
from pymc_lmeasure.data.columns import read_column, read_finite
from pymc_lmeasure.data.outcomes import NO_EVENTS, read_outcome
from pymc_lmeasure.distributions.as_law import is_distribution, lean_logp, static_shape
from pymc_lmeasure.distributions.random_variable import check_covariates, is_random
from pymc_lmeasure.distributions.time_to_event import time_to_event
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.moments.row_sums import weighted_sum
from pymc_lmeasure.terms.history import HistoryMark, powered, sources_of


class EarlierStudy(NamedTuple):
    terms: Variable  # of the log-likelihood
    weights: Variable  # one for each term, or a plain 1
    total: Variable
    rows_in_term: Any
    rows: tuple[Variable, ...]  # the random variable, its value and its sources, if there is a dist
    propensity: Any

    def factor(self, kind: int, a0: Variable) -> Variable:
        rv, *rest = self.rows or [None]
        a0 = _while_valid(a0, lambda x: (x >= 0) & (x <= 1), "a0 must be from 0 to 1")
        mark = HistoryMark(kind, self.rows_in_term, rv, rest[1:], self.propensity)
        return mark(powered(a0, self.total), a0, self.total, self.terms, self.weights, *rest)


def read_study(
    model: pm.Model,
    name: str,
    dist: Any,
    keywords: dict[str, Any],
    given: Any,
    a0: Any,
    weights: Any,
    are_counts: bool,
) -> tuple[Any, EarlierStudy]:
    """One a0 for the study, and the study with any weights by row."""
    rows: tuple[Variable, ...] = ()
    if given is None:
        terms, rv, value = _rows(name, dist, keywords)
        rows = rv, value, *sources_of(rv, model.basic_RVs)
    elif dist is not None or keywords:
        raise TypeError("give either log_likelihood=, or dist with the outcome.")
    elif not np.prod(static_shape(terms := as_float(given))):
        raise ValueError("log_likelihood is empty. Check the filter that selected the rows.")
    else:
        check_covariates(terms)
    terms = terms.ravel() if rows or terms.ndim else terms
    law = rows[0].owner.op.law(rows[0].owner) if rows and hasattr(rv.owner.op, "law") else None
    codes = getattr(law, "codes", None)
    columns = {} if weights is None else {"weights": weights}
    if is_random(a0):
        if static_shape(a0) != ():
            raise ValueError("a random a0 is one number per study, such as a0[0] of a vector.")
    elif np.ndim(evaluate(a0)):
        check_a0(read_column(evaluate(a0), "a0"))
        columns["a0"], a0 = a0, np.array(1.0)
    else:
        value = check_a0(evaluate(a0))
        a0 = a0 if isinstance(a0, Variable) else value
    by_term = [_by_term(key, column, terms, codes) for key, column in columns.items()]
    product = pt.mul(*by_term, as_float(1)) if by_term else as_float(1)
    sizes = 1 if codes is None else np.bincount(codes)
    if weights is not None and not are_counts:
        _check_information(name, evaluate(product), sizes, 1.0 if is_random(a0) else evaluate(a0))
    total = weighted_sum(terms, product if by_term else None)
    return a0, EarlierStudy(terms, product, total, sizes, rows, origin_of(weights))


def _rows(name: str, dist: Any, keywords: dict[str, Any]) -> tuple[Variable, Variable, Variable]:
    """The log-likelihood's terms, the random variable and its value."""
    if not is_distribution(dist):
        raise TypeError("dist must come from .dist(), as in pm.Bernoulli.dist(logit_p=...).")
    check_dist_not_registered(dist)
    if list(keywords) != ["observed"] or hasattr(dist.owner.op, "law"):
        rv, value, outcome = time_to_event(dist, "a censored history", **keywords)
        if outcome.right_censored.all():
            warn(f"in the history {name!r}, {NO_EVENTS}")
        return pm.logp(rv, value, warn_rvs=False), rv, value
    raw = np.asarray(evaluate(value := keywords["observed"]))
    values = read_outcome(observed=raw.ravel()).left.reshape(raw.shape)
    if "int" in dist.dtype and (values != np.round(values)).any():
        raise ValueError("the distribution is discrete, but observed holds fractions.")
    shape = static_shape(dist)
    if len(shape) > raw.ndim or any(a not in (1, b) for a, b in zip(shape[::-1], raw.shape[::-1])):
        raise ValueError(f"the distribution has shape {shape} but the outcome {raw.shape}.")
    check_covariates(*(x for x in dist.owner.inputs if isinstance(x, pt.TensorVariable)))
    value = value if isinstance(value, Variable) else pt.constant(values.astype(dist.dtype))
    if "int" in dist.dtype and "float" in value.dtype:
        value = _while_valid(value, lambda x: pt.eq(x, pt.round(x)), "observed must be whole")
    return lean_logp(dist, value := value.astype(dist.dtype)), dist, value


def _by_term(key: str, given: Any, terms: Variable, codes: np.ndarray | None) -> Variable:
    """Weights by row, which follow pm.Data, as one for each term of the likelihood."""
    if is_random(given):
        raise ValueError(f"{key} must be fixed numbers. Only an a0 for the whole study is learned.")
    values = read_finite(evaluate(given), key, "Give every row a weight.")
    if not terms.ndim or len(values) != (static_shape(terms)[0] if codes is None else len(codes)):
        raise ValueError(f"{key} has {len(values)} weights. Give one per historical row.")
    if (values < 0).any():
        raise ValueError(f"{key} is negative in {some_rows(values < 0)}. A weight is 0 or more.")
    most, by_row = 1 if key == "a0" else np.finfo(float).max, as_float(values)
    if isinstance(given, Variable):
        rule = f"{key} must be from 0 {'to 1' if key == 'a0' else 'up'}"
        by_row = _while_valid(as_float(given).ravel(), lambda x: (x >= 0) & (x <= most), rule)
    if codes is None:
        return by_row
    firsts = np.unique(codes, return_index=True)[1]
    rule = f"rows that share a frailty must have the same {key}"
    if not np.allclose(values[firsts][codes], values):
        raise ValueError(f"{rule}.")
    return _while_valid(by_row, lambda x: pt.isclose(x[firsts][codes], x), rule)[firsts]


def _while_valid(value: Variable, holds: Callable[[Variable], Variable], rule: str) -> Variable:
    """What was checked when it was given must be checked again after pm.set_data."""
    if isinstance(value, Constant) or is_random(value):
        return value
    return DataCheck(f"after pm.set_data too, {rule}.")(value, holds(value).all())


def _check_information(name: str, weights: np.ndarray, sizes: Any, a0: float) -> None:
    total, squares = (sizes * weights).sum(), (sizes * weights**2).sum()
    if a0 * squares > total * (1 + 1e-9):
        warn(
            f"the weights of {name!r} count as {a0 * total:.4g} rows, but are only as informative "
            f"as {total**2 / squares:.4g} (Kish), so the intervals will be too narrow. Unless they "
            f"count repeated rows, multiply them by {total / squares / a0:.3g}."
        )
