"""How well each model predicts the subjects that it has not seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from pymc_lmeasure._compat import Fit
from pymc_lmeasure._keywords import Reading, with_keywords
from pymc_lmeasure._messages import naming, warn
from pymc_lmeasure._progress import progress
from pymc_lmeasure._threads import available_cores, in_threads
from pymc_lmeasure.criteria.agreement import paired_by_value
from pymc_lmeasure.criteria.between_studies import few_units, standard_error
from pymc_lmeasure.criteria.exact import pareto_limit
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.nonparametric import survival_at
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import distinct, latest
from pymc_lmeasure.prediction.accuracy import CensoringWeights, Estimate, brier_scores
from pymc_lmeasure.prediction.by_draw import check_memory
from pymc_lmeasure.prediction.cohort import Cohort
from pymc_lmeasure.prediction.concordance import concordance
from pymc_lmeasure.prediction.lifetimes import Lifetimes, read_lifetimes
from pymc_lmeasure.prediction.quantity import Quantity
from pymc_lmeasure.reading.laws_by_draw import chunks
from pymc_lmeasure.reading.posterior import check_names
from pymc_lmeasure.summary.leave_one_out import LeaveOutStream
from pymc_lmeasure.summary.options import keywords_by_model
from pymc_lmeasure.summary.shifts import Dependence, joined

_DEFAULT_TIMES = 20
_PAIR_BUDGET, _LEAST_PAIR_DRAWS = 2e10, 200  # pairs times draws: all of 4,000 up to 2,200 subjects
_VALUES_AT_ONCE = 1_000_000  # of survival, by draw, subject and time
_TREND = 3.3  # a z that chance gives once in a thousand


@dataclass(frozen=True, eq=False)
class _Validated:
    """By subject, in the order of the first model's."""

    survival: np.ndarray  # with time on a second axis
    pareto_k: np.ndarray
    concordance: Estimate
    ranks: np.ndarray
    clusters: np.ndarray
    knows_cluster: bool | None  # None where the model has no clusters


@with_keywords(Reading)
def prediction_error(
    idata_dict: Mapping[Any, Fit],
    *,
    models: Mapping[Any, Any],
    times: Any = None,
    groups: Any = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Leave-one-out Brier score and concordance, weighted for censoring.

    Subjects are left out by Pareto-smoothed importance sampling, and whole clusters under an
    integrated frailty. The weights assume that censoring does not depend on the covariates; you
    are warned if it goes with the predicted risk.

    Parameters
    ----------
    idata_dict, models : dict
        Fits to the same right-censored times, and their models, by name.
    times : array-like, optional
        By default 20 even steps, up to when a tenth of the subjects are still followed.
    groups : array-like, optional
        One label per subject. A group is left out whole, and is one unit for the errors.
    **reading
        See :func:`compare`.

    Returns
    -------
    xarray.Dataset
        By ``model``, each with a standard error between studies in ``<name>_se``:

        - ``brier``, by ``time``. Smaller is better. ``brier_kaplan_meier`` is what a forecast
          with no covariate scores, in sample.
        - ``integrated_brier``: its mean from the first time to the last, by the trapezoid rule.
        - ``concordance``: Uno's, for the risk by the last time. One half is chance.

        To judge a gap, use ``integrated_brier_diff`` and ``concordance_diff``, which are distances
        from the best model, with their own errors in ``<name>_dse``. By ``subject`` there are the
        left-out ``risk`` at each time, ``risk_rank`` at the last, and ``pareto_k``.

    Examples
    --------
    >>> model, idata = lm.example_fit("weibull")
    >>> error = lm.prediction_error({"weibull": idata}, models={"weibull": model}, times=[30, 90])
    >>> round(error["concordance"].item(), 1)
    0.8
    """
    check_names(idata_dict, models, need_models=True)
    keywords = keywords_by_model(list(idata_dict), **reading)
    read = {}
    for name, idata in idata_dict.items():
        with naming(name):
            read[name] = read_lifetimes(idata, models[name], "prediction_error", **keywords[name])
            _check_outcome(read[name])
    first = next(iter(read.values()))
    seen = first.outcome.in_known_order()
    times = _read_times(times, first.outcome)
    check_memory(3 * len(read) * len(seen) * len(times), "Give fewer times")
    codes = np.arange(len(seen)) if groups is None else first.codes_of(groups)[0]
    follow_up, found = CensoringWeights(seen), {}
    for name, lifetimes in read.items():
        with naming(name):
            order = _pairing(lifetimes.outcome, first.outcome, name)
            found[name] = _leave_out(lifetimes, order, codes, follow_up, times)
        _doubt(found[name], lifetimes, follow_up, times[-1], name)
    if {x.knows_cluster for x in found.values()} >= {True, False}:
        warn(
            "some models predict from the subject's own cluster and some for a new one, which is "
            "harder. To compare like with like, pass marginalize= for the sampled effects."
        )
    result = _scores(found, seen, follow_up, times)
    return result.assign_coords(subject=first.labels)


def _check_outcome(lifetimes: Lifetimes) -> None:
    seen = lifetimes.outcome
    lifetimes.endpoints[0].check_stands_alone()
    is_late = seen.entry is not None and (seen.entry > min(0.0, seen.left.min())).any()
    is_moving = any(
        x.subjects is not None and x.subjects.rows.shape[1] > 1 for x in lifetimes.endpoints
    )
    if seen.in_known_order().bracketed.any() or is_late or is_moving:
        raise ValueError(
            "weights for censoring need right-censored times, followed from 0 with covariates that "
            "were known then. For intervals, delayed entry or start-stop rows use LPML, from "
            "lm.compare, which is also proper and leaves each subject out."
        )


def _read_times(times: Any, seen: Outcome) -> np.ndarray:
    if times is None:
        ends = min(0.0, seen.left.min()), np.quantile(seen.left, 0.9)
        times = np.linspace(*ends, _DEFAULT_TIMES + 1)[1:]
    times = distinct(read_finite(times, "times", "Give times within the follow-up."))
    if times[0] < 0 <= seen.left.min():
        raise ValueError(f"times must not be negative, and one is {times[0]:g}.")
    if latest(times[0]) < (first := seen.right[seen.comes_first].max(initial=-np.inf)):
        raise ValueError(f"some events are only known to come by {first:g}. Give later times.")
    if times[-1] > latest(seen.last_follow_up):
        raise ValueError(
            f"nobody is followed past {seen.last_follow_up:g}, so a prediction for {times[-1]:g} "
            "cannot be checked. Give earlier times."
        )
    earliest = seen.right.min()
    if earliest > latest(times[-1]) or not (seen.right[seen.left >= earliest] > earliest).any():
        raise ValueError(f"by {times[-1]:g} there is no event that anyone outlasts. Go later.")
    return times


def _pairing(own: Outcome, first: Outcome, name: Any) -> np.ndarray:
    """The model's row for each of the first model's."""
    ends = [np.column_stack([x.right, x.left]) for x in (own, first)]
    rows = np.arange(len(own))
    # Each row is a source of its own, since nothing says that tied rows kept their order.
    pairing = paired_by_value(ends, [rows, rows], [0 * rows, 0 * rows])
    if pairing is None:
        raise ValueError(
            "its times or events are not the first model's. Fit both to the same rows."
        )
    if (pairing.ties >= 0).any():
        warn(
            "its rows are in another order than the first model's, and some times are tied, so "
            "the errors of differences are doubtful. Order the rows alike.",
            name,
        )
    return rows[pairing.order]


def _leave_out(
    lifetimes: Lifetimes,
    order: np.ndarray,
    groups: np.ndarray,
    follow_up: CensoringWeights,
    times: np.ndarray,
) -> _Validated:
    posterior, endpoints, count = lifetimes.analysis.posterior, lifetimes.endpoints, len(order)
    dependence = Dependence(posterior, endpoints, lambda draws, *_: lifetimes.terms(draws))  # type: ignore[arg-type]
    term_of_row, clusters = (  # with a line for each cause
        x.reshape(-1, count)[:, order] for x in (dependence.unit_of_row, dependence.cluster_of_row)
    )
    units = joined([groups, *term_of_row])
    unit_of_term = np.empty(term_of_row.max() + 1, int)
    unit_of_term[term_of_row] = units
    membership = csr_array((np.ones(len(unit_of_term)), (unit_of_term, range(len(unit_of_term)))))

    def by_unit(chunk: slice) -> np.ndarray:
        terms = lifetimes.terms({name: x[chunk] for name, x in posterior.draws.items()})[1]
        return (membership @ np.hstack(terms).T).T

    parts, cores = chunks(posterior.n_draws, count), available_cores()
    stream = LeaveOutStream(units.max() + 1, posterior.n_draws)
    for terms in in_threads(by_unit, parts, cores):
        stream.add(terms)
    weigh, pareto_k = stream.weigher()

    cohort = Cohort(lifetimes, laws=lifetimes.marginal_laws)
    quantity = Quantity.read(lifetimes, "survival", times, 0.5, None, False)
    wanted = max(min(int(_PAIR_BUDGET / count**2), posterior.n_draws), _LEAST_PAIR_DRAWS)
    picks, positions = posterior.spread_out(wanted), np.arange(posterior.n_draws)
    (last, kept), sums = np.empty((2, count, len(picks))), np.zeros((count, len(times) + 1))
    for chunk in progress(parts, "Predicting", None):
        weights, own = weigh(by_unit(chunk))[:, units], positions[chunk]
        step = max(_VALUES_AT_ONCE // weights.size, 1)
        for first in range(0, len(times), step):
            values = replace(quantity, at=times[first : first + step]).values(cohort, own)[:, order]
            sums[:, first : first + values.shape[2]] += np.einsum("ds,dst->st", weights, values)
        sums[:, -1] += weights.sum(axis=0)
        at = np.flatnonzero((picks >= chunk.start) & (picks < chunk.stop))
        last[:, at], kept[:, at] = (
            x[picks[at] - chunk.start].T for x in (values[..., -1], weights)
        )
    survival = sums[:, :-1] / sums[:, -1:]
    kept /= kept.sum(axis=1, keepdims=True)
    ranking = concordance(follow_up, last, kept, units, times[-1])

    clusters, marginalized = joined([units, *clusters]), lifetimes.analysis.options.marginalize
    is_new = marginalized or any(x.clusters is not None for x in endpoints)
    knows_cluster = False if is_new else True if clusters.max() < units.max() else None
    return _Validated(survival, pareto_k[units], *ranking, clusters, knows_cluster)


def _doubt(
    own: _Validated, lifetimes: Lifetimes, follow_up: CensoringWeights, t: float, name: Any
) -> None:
    limit = pareto_limit(lifetimes.analysis.posterior.n_draws)
    if count := int((own.pareto_k > limit).sum()):
        warn(
            f"Pareto k is above {limit:.2f} for {count} subjects, so they are not wholly left out "
            "and its scores flatter it. Integrate random effects out, or use less vague priors.",
            name,
        )
    if abs(z := follow_up.trend(own.ranks, t)) > _TREND:
        warn(
            f"subjects at {'high' if z > 0 else 'low'} risk are censored sooner (|z| = "
            f"{abs(z):.1f}), and the weights assume otherwise, so its scores are biased. Use "
            "earlier times, or LPML, which needs no weights.",
            name,
        )


def _scores(
    found: Mapping[Any, _Validated], seen: Outcome, follow_up: CensoringWeights, times: np.ndarray
) -> xr.Dataset:
    every = list(found.values())
    units = joined([x.clusters for x in every])
    for doubt in few_units(units, "the standard errors", "Do not read much into a small gap."):
        warn(doubt)
    brier, errors, overall = zip(
        *(brier_scores(follow_up, x.survival, times, units) for x in every)
    )
    totals = {
        "integrated_brier": (map(np.array, zip(*overall)), np.argmin),
        "concordance": (map(np.array, zip(*(x.concordance for x in every))), np.argmax),
    }
    columns: dict[str, Any] = {
        "brier": (("model", "time"), np.array(brier)),
        "brier_se": (("model", "time"), np.array(errors)),
    }
    for name, ((values, influence), best_of) in totals.items():
        best = best_of(values)
        columns[name] = "model", values
        columns[f"{name}_se"] = "model", standard_error(influence, units)
        columns[f"{name}_diff"] = "model", np.abs(values - values[best])
        columns[f"{name}_dse"] = "model", standard_error(influence - influence[best], units)
    curve = survival_at(seen, times)
    columns |= {
        "brier_kaplan_meier": ("time", curve * (1 - curve)),
        "risk": (("model", "subject", "time"), [1 - x.survival for x in every]),
        "risk_rank": (("model", "subject"), [x.ranks for x in every]),
        "pareto_k": (("model", "subject"), [x.pareto_k for x in every]),
    }
    outcome = {"follow_up": ("subject", seen.left), "event": ("subject", seen.exact)}
    return xr.Dataset(columns, {"model": list(found), "time": times, **outcome})
