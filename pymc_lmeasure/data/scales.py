"""The scale on which a response is scored: a transform and a horizon."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lmeasure._messages import some_rows
from pymc_lmeasure.data.outcomes import AT_TIME_ZERO, Outcome

ArrayFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Transform:
    """An increasing function, defined from ``lowest`` upwards."""

    name: str
    function: ArrayFunction
    inverse: ArrayFunction | None = None
    lowest: float = -np.inf

    def __call__(self, values: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self.function(np.asarray(values, dtype=float)), dtype=float)

    def of_outcome(self, outcome: Outcome) -> Outcome:
        """The outcome on this scale, where an open end stays open."""
        left = np.where(np.isneginf(outcome.left), -np.inf, self(outcome.left))
        right = np.where(outcome.right_censored, np.inf, self(outcome.right))
        at_zero = outcome.exact & (outcome.left == 0) & ~np.isfinite(left)
        if at_zero.any():
            raise ValueError(
                f"an event at time 0 in {some_rows(at_zero)} has no value on the {self.name} "
                f'scale. Use transform="log1p" or "sqrt", or {AT_TIME_ZERO}.'
            )
        undefined = np.isnan(left) | np.isnan(right) | (outcome.exact & ~np.isfinite(left))
        if undefined.any():
            raise ValueError(
                f"the {self.name} transform is undefined in {some_rows(undefined)}. If the model "
                'is already one of log time, give it transform="identity" (compare takes a dict '
                "by model)."
            )
        steps = np.diff(self(np.unique(outcome.last_seen)))
        if (steps < 0).any() or (steps.size and not steps.any()):
            raise ValueError("transform must be an increasing function, but is not on these data.")
        return Outcome(left, right, None if outcome.entry is None else self(outcome.entry))

    def log_jacobian(self, outcome: Outcome) -> np.ndarray:
        """Log of the slope at each exact value; censored rows hold a probability and get 0."""
        if self.name == "identity":
            return np.zeros(len(outcome))
        value = np.where(outcome.exact, outcome.left, 1.0)
        step = 1e-5 * np.where(value == 0, 1.0, np.abs(value))
        with np.errstate(all="ignore"):
            slope = (self(value + step) - self(value - step)) / (2 * step)
            return np.where(outcome.exact, np.log(slope), 0.0)


_NAMED = {
    transform.name: transform
    for transform in (
        Transform("identity", np.asarray, np.asarray),
        Transform("log", np.log, np.exp, 0.0),
        Transform("log1p", np.log1p, np.expm1, -1.0),
        Transform("sqrt", np.sqrt, np.square, 0.0),
    )
}
IDENTITY, LOG = _NAMED["identity"], _NAMED["log"]


def read_transform(transform: Any) -> Transform | None:
    """The transform that a user named, or None for "auto"."""
    if isinstance(transform, str):
        if transform == "auto" or transform in _NAMED:
            return _NAMED.get(transform)
        raise ValueError(
            f"transform must be 'auto', {', '.join(map(repr, _NAMED))} or an increasing "
            f"function, not {transform!r}."
        )
    if not callable(transform):
        raise TypeError(f"transform must be a name or a function, not {type(transform).__name__}.")
    for named in _NAMED.values():
        if transform is named.function:
            return named
    try:
        works = np.shape(transform(np.array([[1.0, 2.0]]))) == (1, 2)
    except (TypeError, ValueError):
        works = False
    if not works:
        raise TypeError(
            "transform must work on NumPy arrays, as np.log does and math.log does not."
        )
    return Transform("custom", transform)


def read_horizon(horizon: Any) -> float | str | None:
    if horizon is None or (isinstance(horizon, str) and horizon == "auto"):
        return horizon
    if isinstance(horizon, bool) or not isinstance(horizon, int | float | np.number):
        raise TypeError(f'horizon must be a time, None or "auto", not {horizon!r}.')
    if not horizon > -np.inf:
        raise ValueError(f'horizon must be a time, None or "auto", not {horizon}.')
    return None if horizon == np.inf else float(horizon)
