"""Check, on every scoring, that the likelihood we read is the one that PyMC fitted.

PyMC's side is its own ``logp``, run by PyTensor. It shares neither our formulas nor our way of
evaluating a graph, so a fault in either shows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import by_pytensor, stabilize
from pymc_lmeasure._messages import some_rows
from pymc_lmeasure.laws.categories import Labelled
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import log_likelihood_of
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.terms.endpoint import Endpoint

GUARD_DRAWS = 3  # a misreading shows at almost every draw; more would only cost time

# PyMC 5 keeps some constants in single precision (6e-8), and a term may add many of them.
_ABSOLUTE, _RELATIVE = 1e-4, 1e-5


def check_reading(
    endpoint: Endpoint, draws: Mapping[str, np.ndarray], law: Law, terms: np.ndarray
) -> None:
    """``law`` and the (draw, term) ``terms`` are what we computed at these draws."""
    if endpoint.value is None:  # a Response has its own check, against all that it stands for
        return
    readings = [terms]
    if not (endpoint.law is None or isinstance(law, Labelled) or endpoint.clusters is not None):
        outcome = endpoint.outcome
        # Else the rows are margins of one term, or their law is given less than their terms are.
        if terms.shape[1] == len(outcome) and endpoint.part is None:
            with np.errstate(all="ignore"):
                readings.append(log_likelihood_of(law, outcome))
    graph, logp = endpoint.graph, endpoint.model_logp()
    # Rewriting takes longer than all the rest, and matters only far in the tails.
    if not _gaps(readings, as_pymc_has_it(graph, logp, draws), endpoint).any():
        return
    gaps = _gaps(readings, as_pymc_has_it(graph, stabilize([logp])[0], draws), endpoint)
    if gaps.any():
        raise ValueError(
            f"variable {endpoint.name!r}: the likelihood as read here differs from the model's own "
            f"logp, by up to {gaps.max():.3g}, in {some_rows(gaps > 0)}. Its scores would be "
            "wrong. Write the outcome with lm.TimeToEvent, or describe it with "
            "response=lm.Response(...), and please report this model."
        )


def as_pymc_has_it(
    graph: ModelGraph, logp: Variable, draws: Mapping[str, np.ndarray]
) -> np.ndarray:
    """A detached log-likelihood, as (draw, term)."""
    names = graph.used_by([logp])
    function = by_pytensor([graph.inputs[name] for name in names], [logp])
    count = len(next(iter(draws.values())))
    try:
        with np.errstate(all="ignore"):
            return np.array(
                [np.ravel(function(*(draws[n][i] for n in names))) for i in range(count)]
            )
    except ParameterValueError:  # which the rewrites turn into -inf, as they do for a sampler
        return as_pymc_has_it(graph, stabilize([logp])[0], draws)


def _gaps(readings: Sequence[np.ndarray], logp: np.ndarray, endpoint: Endpoint) -> np.ndarray:
    """For each term, its largest difference beyond rounding."""
    with np.errstate(all="ignore"):
        allowed = _ABSOLUTE + _RELATIVE * np.abs(logp)
        if endpoint.by_law:  # PyMC takes a small probability as 1 less the cdf
            allowed = allowed + 1e-14 * np.exp(-np.minimum(logp, readings[0]))
        gaps = np.nan_to_num([np.abs(x - logp) for x in readings], nan=np.inf, posinf=np.inf)
    # Where neither side is finite, the draw is refused later, for that reason.
    agree = (gaps <= np.nan_to_num(allowed, nan=0.0, posinf=np.inf)) & np.isfinite(gaps)
    agree |= ~np.isfinite(logp) & (
        ~np.isfinite(readings[0]) | (endpoint.by_law & (readings[0] < -30))
    )
    return np.where(agree, 0.0, gaps).max(axis=(0, 1))
