"""Check a user's hazard and its integral: at the starting values, and at a fit's draws."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lmeasure._graph import Program
from pymc_lmeasure._messages import warn
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.distributions.random_variable import is_random
from pymc_lmeasure.laws.custom import Custom, custom_parts
from pymc_lmeasure.laws.frailty import Clustered
from pymc_lmeasure.laws.hazard_integral import Unresolved
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.likelihood import log_likelihood_of

CHECKED_DRAWS = 100

_ANY_UNIT = np.geomspace(0.013, 1300, 11)  # times to try before the data are known
_BEYOND = np.geomspace(0.01, 100, 9)  # times the last follow-up: L and predictions reach so far
_ABSOLUTE, _RELATIVE = 5e-5, 5e-6  # of a log-likelihood term; half of what the guard allows
_MOST_ROWS = 200  # at the starting values
FIX = (
    "Name the times at which the hazard jumps or bends in breaks=, raise nodes= if it is smooth "
    "but changes fast, or give its cumulative_hazard="
)


def check_definition(law: Custom) -> None:
    """Refuse a hazard that fails at every starting value, and an integral that fails at any."""
    errors, tried = [], list(_near_start(law))
    for numeric in tried:
        try:
            with np.errstate(all="ignore"), suppress(Unresolved):
                numeric.integral(_ANY_UNIT[-1])
        except ValueError as error:
            errors.append(error)
        else:
            _check_closed_form(numeric, _ANY_UNIT)
    if errors and len(errors) == len(tried):
        raise errors[0]
    if len(tried) == 1 and not law.may_cure:
        with np.errstate(all="ignore"):
            tried[0].check_no_cure()


def check_at_start(law: Law, outcome: Outcome) -> None:
    """Warn before the time is spent on sampling. The draws themselves may yet pass."""
    for part in (x for x in custom_parts(law) if x.closed_formula is None):
        seen = outcome.last_seen[outcome.last_seen > 0]
        for numeric in _near_start(part) if len(seen) else ():
            times = _down_rows(np.quantile(seen, np.linspace(0, 1, 21)), numeric)
            try:
                with np.errstate(all="ignore"):
                    exact = numeric.integral(times)
                    gaps = np.abs(numeric.as_sampled(times) - exact) / exact
            except Unresolved as error:
                warn(f"near the starting values, {error}")
                break
            except ValueError:
                continue
            if (worst := np.where((exact > 1e-8) & (exact < 1e8), gaps, 0).max()) > _ABSOLUTE:
                warn(
                    f"near the starting values, the quadrature of a CustomHazard is off by "
                    f"{worst:.1g} of the cumulative hazard. {FIX}."
                )
                break


def check_at_draws(law: Law, outcome: Outcome) -> None:
    """Refuse draws that were sampled under another likelihood than the hazard's own."""
    for part in custom_parts(law):
        _check_closed_form(part, outcome.last_follow_up * _BEYOND)
    terms, gaps = errors_of_rule(law, outcome)
    is_off = np.isfinite(terms) & (gaps > _ABSOLUTE + _RELATIVE * np.abs(terms))
    if is_off.any():
        raise ValueError(
            f"the quadrature of a CustomHazard puts a log-likelihood term off by "
            f"{gaps[is_off].max():.1g}, so the draws are not from this model's posterior. {FIX}; "
            "then sample again."
        )


def errors_of_rule(law: Law, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood's terms, and how far the sampler's rule is from each."""
    if isinstance(law, Clustered):  # row by row
        law = law.at_frailty(np.ones((1, 1)))
    with np.errstate(all="ignore"):
        exact, sampled = (log_likelihood_of(x, outcome) for x in (law, _as_sampled(law)))
        return exact, np.nan_to_num(np.abs(sampled - exact), nan=np.inf, posinf=np.inf)


def _as_sampled(law: Law) -> Law:
    if isinstance(law, Custom):
        return replace(law, is_as_sampled=True)
    return law._rebuilt(_as_sampled, lambda value, _: value)


def _check_closed_form(law: Custom, times: np.ndarray) -> None:
    """A jump that differs between draws defeats the adaptive rule, so then take them singly."""
    if law.closed_formula is None:
        return
    times = np.sort(np.r_[times, np.multiply(law.named_times, 1.01)])
    with np.errstate(all="ignore"):
        for some in _some_elements(law):
            for t in times:
                try:
                    exact, given = some.integral(t), some.as_sampled(t)
                except Unresolved:
                    break
                if (is_off := (np.abs(given - exact) > 1e-6 * exact + 1e-9) & (exact < 1e8)).any():
                    raise ValueError(
                        f"cumulative_hazard is not the integral of exp(log_hazard) from 0: at time "
                        f"{t:.3g} it gives {given[is_off][0]:.7g}, and the integral is "
                        f"{exact[is_off][0]:.7g}. Correct it, or leave it out."
                    )


def _some_elements(law: Custom) -> Iterator[Custom]:
    flat = [x.ravel() for x in np.broadcast_arrays(*law.values)]
    order = np.random.default_rng(0).permutation(len(flat[0]))
    for chosen in (order[:1], order[1:2], order[2:2000]):
        if len(chosen):
            yield law.with_parameters(x[chosen] for x in flat)


def _down_rows(times: np.ndarray, law: Custom) -> np.ndarray:
    return times.reshape(-1, *[1] * max(map(np.ndim, law.values)))


def _near_start(law: Custom) -> Iterator[Custom]:
    """At the model's starting values and beside them, since 0 and 1 hide many a slip."""
    if (found := _from_free_values(law.values)) is None:
        return
    (program, starts), rng = found, np.random.default_rng(0)
    for step in (0.0, 0.1) if starts else (0.0,):
        values = program(*(_moved(np.asarray(x), step, rng) for x in starts))
        try:
            values = list(np.broadcast_arrays(*values))
        except ValueError:
            shapes = sorted({np.shape(x) for x in values} - {(), (1,)})
            raise ValueError(
                f"the parameters of a CustomHazard have shapes {shapes}. Give each as one number, "
                "or one for each row."
            ) from None
        stride = values[0].size // _MOST_ROWS + 1
        yield law.with_parameters(np.ravel(x)[::stride] for x in values)


def _from_free_values(outputs: tuple[Variable, ...]) -> tuple[Program, list[np.ndarray]] | None:
    """A function of the unconstrained values, where any step is valid, and where those start."""
    model = pm.Model.get_context(error_if_none=False)
    free = [] if model is None else model.root.free_RVs
    if any(is_random(x) for x in ancestors(outputs, free) if x.owner is None):
        return None
    if not set(free).intersection(ancestors(outputs)):
        return Program([], outputs), []
    by_value = model.replace_rvs_by_values(outputs)
    starts = make_initial_point_expression(
        free_rvs=free,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    used = set(ancestors(by_value))
    starts = {v: x for rv, x in zip(free, starts) if (v := model.rvs_to_values[rv]) in used}
    try:
        return Program(list(starts), by_value), list(Program([], list(starts.values()))())
    except (ValueError, NotImplementedError):
        return None


def _moved(start: np.ndarray, step: float, rng: np.random.Generator) -> np.ndarray:
    return start + step * rng.uniform(0.5, 1, start.shape) if start.dtype.kind == "f" else start
