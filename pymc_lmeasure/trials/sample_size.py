"""The smallest design that has enough power and a low enough type I error."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import is_number, naming, read_path, warn
from pymc_lmeasure._printing import Parts, Printed
from pymc_lmeasure.trials.result import Trials
from pymc_lmeasure.trials.rules import Success
from pymc_lmeasure.trials.schedule import Schedule
from pymc_lmeasure.trials.simulate import simulate_trials


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize(Printed):
    """The result of :func:`sample_size`.

    Attributes
    ----------
    size : number or None
        The smallest size that meets both targets, if any does.
    table : pandas.DataFrame
        By size: the lowest ``power`` and the highest ``type_i_error`` over the scenarios, their
        Monte Carlo errors, whether it ``meets`` the targets, and whether that is ``clear`` by two
        errors.
    trials : dict
        The :class:`Trials` of each size.
    power, alpha : float
        The targets.

    Examples
    --------
    >>> def build(n):
    ...     with pm.Model() as model:
    ...         pm.Binomial("y", n, pm.Beta("p", 1, 1), observed=0)
    ...     return model
    >>> truth, rule = {"null": {"p": 0.2}, "hoped": {"p": 0.5}}, lm.Success("p", above=0.2)
    >>> found = lm.sample_size(build, [10], truth=truth, success=rule, progressbar=False)
    >>> found.size is None, found.table["power"].round(1).tolist()
    (True, [0.6])
    """

    size: Any
    table: pd.DataFrame
    trials: dict[Any, Trials]
    power: float
    alpha: float
    _FLOATS = "{:.3g}"

    def _parts(self) -> Parts:
        goal = f"a power of at least {self.power:g} and a type I error within {self.alpha:g}"
        if self.size is None:
            words = f"None of these sizes gives {goal}."
        else:
            words = f"{self.size} is the smallest of these sizes that gives {goal}."
            if (error := self.table.loc[self.size, "type_i_error"]) > self.alpha:
                words = (
                    f"{self.size} is the smallest of these sizes with a power of at least "
                    f"{self.power:g}, and a type I error that may be {self.alpha:g}. Its estimate, "
                    f"{error:.3g}, is above that by less than two Monte Carlo errors."
                )
            if not self.table.loc[: self.size, "clear"].all():
                words += " Monte Carlo error could change that: see 'clear', or raise replicates=."
            if not self.table.loc[self.size :, "meets"].all():
                words += " Not every larger size does."
            if self.size == self.table.index[0]:
                words += " A size below all of these may do too."
        return [words, self.table]


def sample_size(
    build: Callable[[Any], Any],
    sizes: Iterable[Any],
    *,
    truth: Any,
    success: Success | Sequence[Success],
    power: float = 0.8,
    alpha: float = 0.025,
    calibrate: bool = False,
    **options: Any,
) -> SampleSize:
    """The smallest of some sizes that meets a power and a type I error in every scenario.

    Every size is simulated, since neither rate need move one way with the size: a discrete
    outcome makes them jagged, and borrowing counts for more in a smaller trial.

    Parameters
    ----------
    build : callable
        From a size to the analysis model, or to the pair of that and its :class:`Schedule`.
    sizes : list of numbers
        The sizes to try, in whatever ``build`` counts: patients, patients per arm or events.
    truth : pandas.DataFrame or dict
        As for :func:`simulate_trials`. Scenarios in which success would be a false claim give the
        type I error, and the others the power. There must be some of each.
    success : Success or list of Success
        The rule.
    power : float, default 0.8
        The least power. The estimate must reach it.
    alpha : float, default 0.025
        The most type I error. The estimate may exceed it by two Monte Carlo errors, or a design
        with exactly this error would fail half the time.
    calibrate : bool
        Give each size the final threshold that holds ``alpha``, from :meth:`Trials.threshold`. The
        table then has it as ``threshold``.
    **options
        For :func:`simulate_trials`. A checkpoint becomes one file for each size.

    Returns
    -------
    SampleSize

    Examples
    --------
    >>> def build(n):
    ...     with pm.Model() as model:
    ...         pm.Binomial("y", n, pm.Beta("p", 1, 1), observed=0)
    ...     return model
    >>> truth, rule = {"null": {"p": 0.2}, "hoped": {"p": 0.5}}, lm.Success("p", above=0.2)
    >>> options = {"truth": truth, "success": rule, "alpha": 0.05, "progressbar": False}
    >>> lm.sample_size(build, [10, 20], **options).size
    20
    """
    if not callable(build):
        raise TypeError("build must be a function from a size to a model, not a model itself.")
    for name, value in (("power", power), ("alpha", alpha)):
        if not (is_number(value) and 0 < value < 1):
            raise ValueError(f"{name} must be between 0 and 1, not {value!r}.")
    listed = np.unique(list(sizes)).tolist() if isinstance(sizes, Iterable) else []
    if not listed or not all(is_number(x) and x > 0 for x in listed):
        raise ValueError(f"sizes must list positive numbers, as range(50, 301, 50), not {sizes!r}.")
    trials, rows = {}, {}
    for size in listed:
        with naming(size, "Size"):
            model, own = _design(build(size), size, options)
            trials[size] = simulate_trials(model, truth=truth, success=success, **own)
            rows[size] = _worst(trials[size], None)
            if calibrate:
                level = trials[size].threshold(alpha)
                rows[size] = _worst(trials[size], level) | {"threshold": float(level)}
                trials[size] = trials[size].with_threshold(level)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("size")
    gaps = np.array([table["power"] - power, alpha - table["type_i_error"]])
    errors = 2 * table[["mcse_power", "mcse_type_i_error"]].to_numpy().T
    errors[1] *= not calibrate  # which holds it by construction
    gaps[1] += 1e-12 * calibrate
    table["meets"] = (gaps[0] >= 0) & (gaps[1] >= -errors[1])
    table["clear"] = (gaps >= errors).all(axis=0) | (gaps < -errors).any(axis=0)
    size = next(iter(table.index[table["meets"]].tolist()), None)
    if size is None and (gaps[0] >= 0).any():
        warn(
            f"every size with enough power has a type I error above {alpha:g}. More patients "
            "seldom mend that: borrow less, or pass calibrate=True to raise the rule's probability."
        )
    return SampleSize(size, table, trials, power, alpha)


def _design(built: Any, size: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    own = dict(options)
    if isinstance(built, tuple):
        if len(built) != 2 or not isinstance(built[1], Schedule) or own.get("schedule"):
            raise TypeError("build returns a model, or (model, schedule) in place of schedule=.")
        built, own["schedule"] = built
    if own.get("checkpoint") is not None:
        path = read_path(own["checkpoint"])
        own["checkpoint"] = path.with_name(f"{path.stem}-{size}{path.suffix}")
    return built, own


def _worst(trials: Trials, threshold: float | None) -> dict[str, float]:
    summary, meaning = trials.summary(threshold), trials.scenarios.iloc[:, -1].to_numpy()
    null = summary[meaning == "type I error"]
    hoped = summary[np.isin(meaning, ("power", "assurance"))]
    if len(null) + len(hoped) < len(summary):
        raise ValueError(
            "truth must give the rule's variable a value, to tell null from hoped-for."
        )
    if null.empty or hoped.empty:
        raise ValueError(
            f"truth has no scenario in which success would be {'false' if null.empty else 'true'}, "
            f"so there is no {'type I error' if null.empty else 'power'} to meet. Add one."
        )
    low, high = hoped.iloc[hoped["success"].argmin()], null.iloc[null["success"].argmax()]
    return {
        "power": low["success"],
        "mcse_power": low["mcse"],
        "type_i_error": high["success"],
        "mcse_type_i_error": high["mcse"],
    }
