"""A registry's counts of survivors, as history."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lmeasure._graph.batching import evaluate
from pymc_lmeasure._messages import naming, some_rows
from pymc_lmeasure.borrowing.prior import PowerPrior
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.distributions.as_law import static_shape
from pymc_lmeasure.distributions.random_variable import LawDistribution, base_law, is_random


class SurvivorCounts(PowerPrior):
    """Of those alive at ``start``, so many reached ``stop``: evidence on the years after a trial.

    It is a :class:`PowerPrior`, so it is never scored, stays as it is in replicates, and is open
    to :func:`power_curve` and :func:`power_conflict`. Each count is binomial, with the probability
    S(stop) / S(start).

    Parameters
    ----------
    name : str
        Name of the source.
    dist : TensorVariable
        From ``.dist()``: one distribution for all the counts, or one for each.
    start, stop : array-like
        Times in the outcome's unit, counted from the same origin.
    at_risk, survivors : array-like
        Those alive at ``start`` who were followed to ``stop`` or to death, and those of them alive
        at ``stop``. Leave out any who were lost in between.
    a0 : float or random variable
        The weight of the source, from 0 to 1.

    Examples
    --------
    >>> with pm.Model():
    ...     dist = pm.Weibull.dist(pm.LogNormal("shape"), pm.LogNormal("scale", 2))
    ...     _ = lm.TimeToEvent("years", dist, time=[1.2, 3.0, 4.1], event=[1, 1, 0])
    ...     lm.SurvivorCounts("registry", dist, start=10, stop=15, at_risk=100, survivors=70)
    SurvivorCounts('registry')
    """

    _weights_are_counts = True

    def __init__(
        self,
        name: str,
        dist: Variable,
        *,
        start: Any,
        stop: Any,
        at_risk: Any,
        survivors: Any,
        a0: Any = 1,
    ) -> None:
        with naming(name, "SurvivorCounts"):
            begin, end, count, alive = _read(
                start=start, stop=stop, at_risk=at_risk, survivors=survivors
            )
            law = base_law(dist, "SurvivorCounts")
            if hasattr(law, "codes"):
                raise ValueError(
                    "counts have no clusters. Give them a distribution with no frailty."
                )
            if (shape := static_shape(dist)) not in ((), (1,), begin.shape):
                raise ValueError(
                    f"the distribution has shape {shape}, for {len(begin)} counts. Build one for "
                    "the registry's patients, such as the controls', and not the trial's rows."
                )
            if not is_random(a0) and np.ndim(evaluate(a0)):
                raise ValueError("a0 is one number for the source.")

        def twice(value: Variable, core: int) -> Variable:
            is_shared = core < 0 or value.ndim == core or static_shape(value)[0] == 1
            return value if is_shared else pt.concatenate([value, value])

        # Each count is a row of deaths and a row of survivors.
        entry, doubled = np.r_[begin, begin], LawDistribution.from_law(law.map(twice))
        rows = {"left": np.r_[begin, end], "right": np.r_[end, end + np.inf], "entry": entry}
        super().__init__(name, doubled, a0=a0, weights=np.r_[count - alive, alive], **rows)  # type: ignore[arg-type]


def _read(**given: Any) -> list[np.ndarray]:
    check_aligned(**given)
    columns = [read_finite(x, name, "Fill it in.") for name, x in given.items()]
    if len({len(x) for x, own in zip(columns, given.values()) if np.ndim(own)}) > 1:
        raise ValueError("start, stop, at_risk and survivors differ in length.")
    start, stop, at_risk, survivors = columns = list(np.broadcast_arrays(*columns))
    if (wrong := (start < 0) | (stop <= start)).any():
        raise ValueError(
            f"stop must come after a start of 0 or more, unlike in {some_rows(wrong)}."
        )
    if (wrong := (survivors < 0) | (survivors > at_risk)).any():
        raise ValueError(f"survivors must be from 0 to at_risk, unlike in {some_rows(wrong)}.")
    if (wrong := (survivors > 0) & (survivors < 1)).any():
        raise ValueError(f"survivors is a count, but looks like a share in {some_rows(wrong)}.")
    return columns
