"""A distribution from any hazard."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph import as_built, evaluate
from pymc_lmeasure._messages import check_choice, check_count
from pymc_lmeasure.data.columns import read_column
from pymc_lmeasure.data.times import distinct
from pymc_lmeasure.distributions.custom_checks import check_definition
from pymc_lmeasure.distributions.random_variable import LawDistribution, is_random
from pymc_lmeasure.distributions.time_formula import read_formula
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.custom import Custom


class CustomHazard(LawDistribution):
    """Event times with a log hazard that you write. It is integrated for you.

    The sampler integrates by a fixed rule. L, predictions and random draws use an adaptive
    one, and a fit is refused if the two disagree at its draws. :class:`TimeToEvent` compares them
    at the starting values too. **The sampler itself checks nothing**, so score a fit before you
    report it.

    Parameters
    ----------
    *params : tensor_like
        Passed on to the functions. What meets ``t`` must be one number, or one for each row.
    log_hazard : callable
        ``f(t, *params)`` in PyTensor, for each time alone. It must hold at every positive time,
        also far beyond the data. Effects that are constant in time are quicker in
        :class:`ProportionalHazards`.
    cumulative_hazard : callable, optional
        The integral of the hazard from 0, with the same arguments. It saves time, and is checked.
    breaks : array-like, optional
        Fixed times at which the hazard jumps or bends. Where these differ between rows or are
        parameters, give ``cumulative_hazard``.
    cure : bool, default False
        Whether the hazard may have a finite integral, so that some never have the event. L is then
        taken up to a horizon. Without it, such a hazard is refused.
    nodes : int, default 48
        Of the sampler's rule, between any two breaks.

    Examples
    --------
    >>> def gompertz(t, rate, growth):
    ...     return pm.math.log(rate) + growth * t
    >>> dist = lm.CustomHazard.dist(0.1, 0.5, log_hazard=gompertz)
    >>> round(float(pm.logp(dist, 2.0).eval()), 6)
    -1.646241
    """

    @classmethod
    def dist(
        cls,
        *params: Any,
        log_hazard: Callable[..., Any],
        cumulative_hazard: Callable[..., Any] | None = None,
        breaks: Any = (),
        cure: bool = False,
        nodes: int = 48,
        **options: Any,
    ) -> Variable:
        check_choice("cure", cure, (False, True))
        nodes = check_count("nodes", nodes, least=4, most=2000)
        tensors = [as_float(x) for x in params]
        values = [as_float(0)]  # keeps the backend known when there is no other
        log_formula, closed = read_formula("log_hazard", log_hazard, tensors, values), None
        if cumulative_hazard is not None:
            closed = read_formula("cumulative_hazard", cumulative_hazard, tensors, values)
        values = [as_built(x, breaks=breaks) for x in values]
        law = Custom(tuple(values), log_formula, closed, _read_breaks(breaks), nodes, cure)
        check_definition(law)
        return cls.from_law(law, **options)


def _read_breaks(breaks: Any) -> tuple[float, ...]:
    listed = list(breaks) if isinstance(breaks, list | tuple) else [breaks]
    if any(map(is_random, listed)):
        raise ValueError(
            "breaks must be fixed numbers. For a change at an unknown time, give the "
            "cumulative_hazard=, or make the change smooth."
        )
    if not listed:
        return ()
    points = read_column(np.hstack([evaluate(x) for x in listed]), "breaks")
    if not (np.isfinite(points) & (points > 0)).all():
        raise ValueError(f"breaks are finite times above 0: leave the others out of {points}.")
    return tuple(distinct(points).tolist())
