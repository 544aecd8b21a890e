"""Thresholds for repeated looks that share out a one-sided error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, roots_legendre

from pymc_lmeasure._messages import check_choice
from pymc_lmeasure.design.inputs import read_probability
from pymc_lmeasure.design.monitoring import read_looks

_SPENDING = {
    "obrien_fleming": lambda t, alpha: 2 * ndtr(ndtri(alpha / 2) / np.sqrt(t)),
    "pocock": lambda t, alpha: alpha * np.log1p((np.e - 1) * t),
}
_NEVER = 12.0  # a z that no path reaches


def boundaries(
    looks: int | Sequence[float],
    *,
    alpha: float = 0.025,
    spending: str | Callable[[float], float] = "obrien_fleming",
    classical: bool = False,
) -> pd.DataFrame:
    """The posterior probability to ask for at each analysis, by Lan and DeMets's spending.

    They hold the error for a normal estimate under a flat prior. Under borrowing, keep the interim
    ones and calibrate the last with :meth:`Trials.threshold`.

    Parameters
    ----------
    looks : int or sequence of float
        The number of equally spaced analyses, or the events at each. The final one is included.
    alpha : float
        The one-sided type I error in all.
    spending : {"obrien_fleming", "pocock"} or callable
        Or a function from the share of the information to the share of ``alpha`` spent by then.
    classical : bool
        Take that author's own boundary, of one shape in z, and not its spending function.

    Returns
    -------
    pandas.DataFrame
        By analysis: the ``fraction`` of the information, ``z``, the ``probability`` for
        :class:`Success`, and the error that is ``spent`` there.

    Examples
    --------
    >>> lm.Success("log_hr", below=0, probability=lm.design.boundaries(2)["probability"].round(4))
    P(log_hr < 0) > 0.9985, then 0.9755
    """
    times, alpha = read_looks(looks), read_probability("alpha", alpha, 0.025, high=0.5)
    if classical or not callable(spending):
        check_choice("spending", spending, tuple(_SPENDING))
    if classical:
        shape = times ** (-0.5 if spending == "obrien_fleming" else 0.0)

        def walk(last: float) -> np.ndarray:
            return _walk(times, lambda i, _: min(last * shape[i], _NEVER))

        z, spent = walk(brentq(lambda x: walk(x)[1].sum() - alpha, 0, _NEVER, xtol=1e-12))
    else:
        own = (
            np.array([alpha * spending(t) for t in times])
            if callable(spending)
            else _SPENDING[spending](times, alpha)
        )
        if ((steps := np.diff(own, prepend=0)) < 0).any() or not np.isclose(own[-1], alpha):
            raise ValueError("spending must rise from 0 to 1 as the information does.")

        def bound(i: int, crossing: Callable[[float], float]) -> float:
            is_spent = steps[i] > crossing(_NEVER)
            return brentq(lambda x: crossing(x) - steps[i], -8, _NEVER) if is_spent else _NEVER

        z, spent = _walk(times, bound)
    table = {
        "fraction": times,
        "z": np.where(z < _NEVER, z, np.inf),
        "probability": ndtr(z),
        "spent": spent,
    }
    return pd.DataFrame(table, pd.RangeIndex(1, len(times) + 1, name="analysis"))


def _walk(times: np.ndarray, bound: Callable[[int, Any], float]) -> np.ndarray:
    """Each z and the chance of first crossing it. ``bound`` gets that chance as a function of z."""
    steps = np.sqrt(np.diff(times, prepend=0))
    nodes, weights = roots_legendre(60 + int(40 / steps.min()))
    points, mass, found = np.zeros(1), np.ones(1), []
    for i, (sd, step) in enumerate(zip(np.sqrt(times), steps)):

        def crossing(z: float, paths: Any = (points, mass, sd, step)) -> float:
            return paths[1] @ ndtr((paths[0] - z * paths[2]) / paths[3])

        found.append((z := bound(i, crossing), crossing(z)))
        half = (z + 9) * sd / 2
        ends = half * (1 + nodes) - 9 * sd
        kernel = np.exp(-(((ends[:, None] - points) / step) ** 2) / 2) / (step * np.sqrt(2 * np.pi))
        points, mass = ends, half * weights * (kernel @ mass)
    return np.transpose(found)
