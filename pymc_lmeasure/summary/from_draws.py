"""Score a fit by its stored predictive draws, when there is no model to read."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure._messages import naming, some_rows
from pymc_lmeasure.data.labels import with_labels_as_in
from pymc_lmeasure.data.outcomes import Outcome, read_outcome
from pymc_lmeasure.data.scales import IDENTITY, LOG
from pymc_lmeasure.distributions.time_to_event import ENTRY, RIGHT_END
from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.cure import CuredShare
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.posterior import sampling_doubts, stacked
from pymc_lmeasure.summary.analysis import ScaledEndpoint
from pymc_lmeasure.summary.drawn_loss import Drawn, DrawnLoss, weights_inside
from pymc_lmeasure.summary.of_fit import checked_total, placed, summarize_fit
from pymc_lmeasure.summary.options import ScoringOptions
from pymc_lmeasure.summary.predictive import Draws
from pymc_lmeasure.summary.reporter import Reporter
from pymc_lmeasure.summary.route import Scorer
from pymc_lmeasure.summary.shifts import covariances, end_to_end, shared_out
from pymc_lmeasure.summary.stored import EndpointSummary, Summary
from pymc_lmeasure.summary.whole_outcome import common_follow_up
from pymc_lmeasure.terms.endpoint import Endpoint

NEEDS_MODEL = "Pass the model (model=, or models= in compare), or run lm.compute_predictive first."
_LEAST_DRAWS = 10  # fewer leave a row's squared bias uncertain by a third or more
_MOST_SDS = 6  # chance exceeds this in one of a billion rows
_FLAG_NAME = re.compile(
    r"(^|[_\W])(is_)?(event|events|status|cens\w*|delta|dead|death|died)($|[_\W])", re.I
)


def summarize_draws(idata: Fit, options: ScoringOptions) -> Summary:
    observed = get_group(idata, "observed_data")
    predicted = get_group(idata, "posterior_predictive")
    if observed is None or predicted is None:
        raise ValueError(f"the fit has no stored summary and no predictive draws. {NEEDS_MODEL}")
    if options.measure != ScoringOptions().measure or options.response is not None:
        raise ValueError(f"these settings cannot be met from predictive draws. {NEEDS_MODEL}")
    available = [str(name) for name in observed.data_vars if name in predicted]
    names = list(options.var_names) or [n for n in available if not n.endswith("_observed")]
    if not names or not set(names) <= set(available):
        raise ValueError(
            f"observed_data and posterior_predictive have only {available} in common. Store both "
            "under one name and pass it as var_names=."
        )
    stored = []
    for name in names:
        with naming(name, "variable"):
            stored.append(_read(idata, name, observed[name], predicted[name]))
    last = common_follow_up(stored)
    variables, doubts = [], []
    for own in stored:
        with naming(own.name, "variable"):
            takes_horizon = own.timed or not any(x.timed for x in stored)
            variables.append(_score(own, options, last, takes_horizon))
            doubts += _thinly_drawn(own, variables[-1].horizons[0])
    variables = _with_shifts(variables, [x.terms for x in stored])
    how = "every row was taken as exact"
    if not all(x.outcome.exact.all() for x in stored):
        how = "a censored row by the draws that pass it, whose noise is in mcse"
    notes = [f"Scored from posterior_predictive with no model: {how}."]
    if any(scored.kind == "count" and scored.left.max() > 1 for scored in variables):
        notes.append(
            "Whole numbers were scored as counts. If they code categories, pass the model."
        )
    if any(np.isnan(scored.log_cpo).any() for scored in variables):
        notes.append("The fit has no log_likelihood for these rows, so there is no LPML.")
    parameters = list(map(str, get_group(idata, "posterior") or ()))
    horizon = options.horizon if isinstance(options.horizon, float) else None
    doubts += sampling_doubts(idata, parameters)
    return Summary(tuple(variables), options.measure, horizon, doubts, notes, [], None)


def _with_shifts(
    variables: list[EndpointSummary], terms: list[np.ndarray | None]
) -> list[EndpointSummary]:
    known = [x for x in terms if x is not None]
    if len(known) < len(terms):
        return variables
    units, joined = end_to_end([x.unit_of_row for x in variables]), np.hstack(known)
    equal, shifted = np.full(len(joined), 1 / len(joined)), []
    for scored in variables:
        shape = scored.influence.shape[:2]
        found = covariances(scored.influence.reshape(*shape, -1), joined, equal)
        found = shared_out(found, units).reshape(len(found), *shape, -1)
        shifted.append(replace(scored, shifts=found[0], shift_noise=found[1:].astype("float32")))
    return placed(shifted, units)


def stored_log_likelihood(idata: Fit, name: str) -> np.ndarray | None:
    """As (draw, unit), if the fit holds it."""
    group = get_group(idata, "log_likelihood")
    if group is None or name not in group:
        return None
    terms = stacked(_by_observed_labels(idata, group[name]))
    checked_total(terms, name)
    return terms.reshape(len(terms), -1)


@dataclass(eq=False)
class _Stored:
    """One variable as the fit holds it. It is its own ``Predictive``."""

    name: str
    outcome: Outcome
    timed: bool
    values: np.ndarray  # (draw, row)
    terms: np.ndarray | None  # (draw, unit)
    shape: tuple[int, int]
    repeats: int = 1
    is_noisy: bool = True

    def drawn(self, positions: Any) -> Drawn:
        values = self.values[positions]
        is_needed = self.terms is not None and not self.outcome.exact.all()
        return Drawn(values, self.terms[positions] if is_needed else values)  # type: ignore[index]

    def __call__(
        self, draws: Draws, positions: np.ndarray, seed: int, with_terms: bool
    ) -> tuple[list[Law], list[np.ndarray]]:
        terms = [self.terms[positions]] if with_terms and self.terms is not None else []
        return [self.drawn(positions)], terms


def _read(idata: Fit, name: str, observed: xr.DataArray, predicted: xr.DataArray) -> _Stored:
    shape = (predicted.sizes["chain"], predicted.sizes["draw"])
    predicted = _by_observed_labels(idata, predicted)
    if set(observed.dims) <= set(predicted.dims):
        predicted = predicted.transpose("chain", "draw", *observed.dims)
    values = stacked(predicted).reshape(shape[0] * shape[1], -1).astype(float)
    if values.shape[1] != observed.size:
        raise ValueError(f"{values.shape[1]} rows are predicted for {observed.size} observed.")
    if np.isnan(values).any():
        raise ValueError("some predictive draws are NaN. Draw them again.")
    outcome, timed = _outcome(idata, name, observed.to_numpy().ravel())
    terms = stored_log_likelihood(idata, name)
    terms = None if terms is None or observed.size % terms.shape[1] else terms
    if not _are_whole(values):
        _refuse_clipping(values)
    if timed and values.min() > 0:
        outcome = outcome.on_positive_times()
    stored = _Stored(name, outcome, timed, values, terms, shape)
    if not outcome.exact.all():
        _check_censoring(stored)
    return stored


def _score(
    stored: _Stored, options: ScoringOptions, last: float, takes_horizon: bool
) -> EndpointSummary:
    is_positive, cure = stored.values.min() > 0, bool(np.isposinf(stored.values).any())
    transform = options.transform or (LOG if stored.timed and is_positive else IDENTITY)
    transform.of_outcome(stored.outcome)
    if cure and not stored.timed and not isinstance(options.horizon, float):
        raise ValueError(
            "some predictive draws are infinite, as under a cure model. Pass horizon=."
        )
    law = CuredShare(Atom(0.0), 0.0) if cure else Atom(0.0)  # only its kind is read
    shape, kind = stored.values.shape[1:], "count" if _are_whole(stored.values) else "continuous"
    no_model: Any = None, None, None
    endpoint = Endpoint(
        stored.name, stored.outcome, None, None, stored.timed, False, shape, *no_model
    )
    scaled = ScaledEndpoint(endpoint, law, transform, kind, takes_horizon, None, last)
    horizons = scaled.horizons(options.horizon)
    scorer = Scorer(stored, [DrawnLoss(transform, horizons)], [stored.outcome])
    [summary] = summarize_fit(scorer, [scaled], [horizons], {}, stored.shape, 0, Reporter())
    return replace(summary, mean_deviance=np.nan)  # with no model there is no DIC


def _by_observed_labels(idata: Fit, values: xr.DataArray) -> xr.DataArray:
    observed = get_group(idata, "observed_data")
    return values if observed is None else with_labels_as_in(values, observed.indexes)


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def _outcome(idata: Fit, name: str, seen: np.ndarray) -> tuple[Outcome, bool]:
    """The outcome, and whether an event flag shows that it is a time."""
    constants = get_group(idata, "constant_data") or {}
    flag, right, entry = (
        _by_observed_labels(idata, constants[key]).to_numpy().ravel() if key in constants else None
        for key in (name, name + RIGHT_END, name + ENTRY)
    )
    if flag is not None and flag.size == seen.size:
        if right is None:
            return read_outcome(time=seen, event=flag, entry=entry), True
        left = np.where((seen == right) & (flag == 0), -np.inf, seen)
        return read_outcome(left=left, right=right, entry=entry), True
    if name.startswith("censored("):
        raise ValueError(
            f"this is a censored Bambi response, which draws cannot score. {NEEDS_MODEL}"
        )
    for group_name in ("constant_data", "observed_data"):
        for key, column in (get_group(idata, group_name) or {}).items():
            is_flag = key != name and _FLAG_NAME.search(str(key)) and column.size == seen.size
            if is_flag and len(np.unique(column.to_numpy())) > 1:
                raise ValueError(
                    f"{group_name} holds {key!r}, which marks some rows as censored. Store it in "
                    f"constant_data as {name!r}, with 1 for an event, beside uncensored draws and "
                    f"the log_likelihood. Or: {NEEDS_MODEL}"
                )
    return read_outcome(observed=seen), False


def _check_censoring(stored: _Stored) -> None:
    """Draws must fall in a censored row's interval as often as its likelihood says."""
    if stored.terms is None or stored.terms.shape != stored.values.shape:
        raise ValueError(
            "constant_data marks some rows as censored, and scoring those from predictive draws "
            f"needs a log_likelihood of {stored.name!r} with one term per row, as "
            f"pm.compute_log_likelihood stores. Or: {NEEDS_MODEL}"
        )
    rows = ~stored.outcome.exact
    inside = weights_inside(stored.drawn(slice(None)), stored.outcome)[:, rows] > 0
    chances = np.exp(stored.terms[:, rows].clip(max=0))
    # The last two allow for one stray draw, and for terms stored in single precision.
    gaps = np.subtract(inside, chances).sum(axis=0)
    variances = (chances * (1 - chances)).sum(axis=0) + 2
    off = np.abs(gaps) > _MOST_SDS * np.sqrt(variances) + 1e-4 * len(inside)
    if off.any() or abs(gaps.sum()) > _MOST_SDS * np.sqrt(variances.sum()) + 1e-4 * inside.size:
        raise ValueError(
            f"{inside.mean():.1%} of the draws pass their row's censoring time, where the "
            f"log_likelihood implies {chances.mean():.1%}, and {off.sum()} rows are far off. The "
            "flag must be 1 for an event, the other rows right-censored, and the draws uncensored. "
            f"Or: {NEEDS_MODEL}"
        )


def _thinly_drawn(stored: _Stored, horizon: float) -> list[str]:
    rows = ~stored.outcome.exact & (stored.outcome.left < horizon)
    if not rows.any():
        return []
    weights = weights_inside(stored.drawn(slice(None)), stored.outcome)
    thin = rows & (weights.sum(axis=0) ** 2 <= _LEAST_DRAWS * (weights**2).sum(axis=0))
    if not thin.any():
        return []
    return [
        f"in {some_rows(thin)} of {stored.name!r}, few draws pass the censoring time (under "
        f"{_LEAST_DRAWS} effective), so the squared bias there is noisy, and too small if none "
        f"do. Take more draws. Or: {NEEDS_MODEL}"
    ]


def _refuse_clipping(draws: np.ndarray) -> None:
    """Continuous draws pile up at their largest or smallest value only if they were clipped."""
    for extreme in (draws.max(axis=0), draws.min(axis=0)):
        if np.any(((draws == extreme).sum(axis=0) > 2) & np.isfinite(extreme)):
            raise ValueError(
                "the predictive draws are clipped at a bound, as pm.Censored makes them, so they "
                f"would give too small an L. {NEEDS_MODEL}"
            )
