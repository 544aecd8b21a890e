"""Decision rules on a posterior probability."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lmeasure._messages import as_names, is_number


@dataclass(frozen=True, repr=False)
class Success:
    """A rule that holds when a variable lies beyond a value with high posterior probability.

    As ``success=`` it ends a trial in success. As ``futility=`` it stops one at an interim look,
    so it then describes the *bad* side, as in ``Success("log_hr", above=0, probability=0.6)``.

    Parameters
    ----------
    var_name : str
        A free or ``Deterministic`` variable, or one element, such as ``"beta[treatment]"``.
    above, below : float, optional
        Where the variable should lie. Both together give an interval, as for equivalence.
    probability : float or list of float, default 0.975
        What the posterior probability must exceed. A list has one for each look and then the
        final analysis; 1 means that the rule is not used there.

    Examples
    --------
    >>> lm.Success("log_hr", below=0)
    P(log_hr < 0) > 0.975
    >>> lm.Success("difference", above=-0.1, below=0.1, probability=[0.995, 0.95])
    P(-0.1 < difference < 0.1) > 0.995, then 0.95
    """

    var_name: str
    _: KW_ONLY
    above: float | None = None
    below: float | None = None
    probability: float | Sequence[float] = 0.975

    def __post_init__(self) -> None:
        if not isinstance(self.var_name, str | Variable):
            raise TypeError(f"var_name must name one variable, not be {self.var_name!r}.")
        bounds = [x for x in (self.above, self.below) if x is not None]
        if not bounds or not all(map(is_number, bounds)):
            raise ValueError("give above= or below= a number, as in lm.Success('log_hr', below=0).")
        if len(bounds) == 2 and bounds[0] >= bounds[1]:
            raise ValueError(f"nothing is both above {self.above} and below {self.below}.")
        levels = tuple(np.ravel(self.probability).tolist())
        if not all(is_number(x) and 0 < x <= 1 for x in levels) or min(levels, default=1) == 1:
            raise ValueError(
                f"probability must be between 0 and 1, such as 0.975, not {self.probability!r}."
            )
        object.__setattr__(self, "var_name", as_names(self.var_name)[0])
        object.__setattr__(self, "probability", levels if np.ndim(self.probability) else levels[0])

    def __repr__(self) -> str:
        if self.below is None:
            event = f"{self.var_name} > {self.above:g}"
        else:
            start = "" if self.above is None else f"{self.above:g} < "
            event = f"{start}{self.var_name} < {self.below:g}"
        return f"P({event}) > {', then '.join(f'{x:g}' for x in np.ravel(self.probability))}"


class Rules:
    """A trial's rules as arrays: those for success, all of which must hold, then for futility."""

    def __init__(self, success: Any, futility: Any, n_looks: int) -> None:
        """``n_looks`` counts the final analysis."""
        self.success = _listed("success", success)
        self.futility = [] if futility is None else _listed("futility", futility)
        if self.futility and n_looks == 1:
            raise ValueError("futility= needs an interim look. Pass lm.Schedule(looks=[...]).")
        for rule in self.futility:
            _check_direction(rule, self.success)
        self.every = [*self.success, *self.futility]
        self.lowest = np.array([-np.inf if x.above is None else x.above for x in self.every])
        self.highest = np.array([np.inf if x.below is None else x.below for x in self.every])
        levels = [_by_look(rule, n_looks) for rule in self.success]
        levels += [np.r_[_by_look(rule, n_looks - 1), 1.0] for rule in self.futility]
        self.thresholds = np.column_stack(levels)  # (look, rule)

    def decide(self, probabilities: np.ndarray, look: int) -> tuple[np.ndarray, np.ndarray]:
        """Which trials succeed and which are futile. A failed refit is neither."""
        holds, count = probabilities > self.thresholds[look], len(self.success)
        succeeds = holds[:, :count].all(axis=1)
        return succeeds, holds[:, count:].all(axis=1) & ~succeeds & bool(self.futility)

    def is_null(self, true: np.ndarray) -> np.ndarray:
        """1 where success would be a false claim, and NaN where the truth does not say."""
        own = slice(len(self.success))
        true, slack = true[:, own], 1e-9 * (1 + np.abs(true[:, own]))  # 0.111 - 0.07 < 0.041
        holds = (true > self.lowest[own] + slack) & (true < self.highest[own] - slack)
        return np.where(np.isnan(true).any(axis=1), np.nan, ~holds.all(axis=1))


def _listed(name: str, rules: Any) -> list[Success]:
    listed = list(rules) if isinstance(rules, list | tuple) else [rules]
    if not listed or not all(isinstance(rule, Success) for rule in listed):
        raise TypeError(f"{name} must be an lm.Success, or a list of them that must all hold.")
    return listed


def _by_look(rule: Success, count: int) -> np.ndarray:
    levels = np.ravel(rule.probability)
    if np.ndim(rule.probability) and len(levels) != count:
        raise ValueError(
            f"the rule {rule} has {len(levels)} probabilities for {count} analyses. Success is "
            "judged at each look and at the end, and futility at each look."
        )
    return np.broadcast_to(levels, count)


def _check_direction(futility: Success, success: list[Success]) -> None:
    sides = futility.above is None, futility.below is None
    for rule in success:
        if rule.var_name == futility.var_name and sides == (rule.above is None, rule.below is None):
            other = f"above={futility.below}" if sides[0] else f"below={futility.above}"
            raise ValueError(
                f"a trial stops when futility holds, and {futility} is on the side of success. To "
                f"stop when that probability is low, write lm.Success({rule.var_name!r}, {other}, "
                f"probability={1 - np.ravel(futility.probability)[0]:g})."
            )
