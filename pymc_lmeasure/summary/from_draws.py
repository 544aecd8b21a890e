"""Score a fit by its stored predictive draws, when there is no model to read."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure._messages import naming
from pymc_lmeasure.data.outcomes import read_outcome
from pymc_lmeasure.data.scales import IDENTITY, LOG
from pymc_lmeasure.laws.combinations import Atom
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.reading.posterior import sampling_doubts, stacked
from pymc_lmeasure.reading.response import Endpoint
from pymc_lmeasure.summary.analysis import ScaledEndpoint
from pymc_lmeasure.summary.of_fit import checked_total, summarize_fit
from pymc_lmeasure.summary.options import ScoringOptions
from pymc_lmeasure.summary.predictive import Draws
from pymc_lmeasure.summary.route import Scorer
from pymc_lmeasure.summary.stored import EndpointSummary, Summary

NEEDS_MODEL = "Pass the model (model=, or models= in compare), or run lm.compute_predictive first."
_FLAG_NAME = re.compile(
    r"(^|[_\W])(is_)?(event|events|status|cens\w*|delta|dead|death|died)($|[_\W])", re.I
)


def summarize_draws(idata: Fit, options: ScoringOptions) -> Summary:
    observed, predicted = (
        get_group(idata, "observed_data"),
        get_group(idata, "posterior_predictive"),
    )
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
    variables = []
    for name in names:
        with naming(name, "variable"):
            variables.append(_score(idata, name, observed[name], predicted[name], options))
    notes = ["Scored from posterior_predictive with no model: every row was taken as exact."]
    if any(scored.kind == "count" and scored.left.max() > 1 for scored in variables):
        notes.append(
            "Whole numbers were scored as counts. If they code categories, pass the model."
        )
    if any(np.isnan(scored.log_cpo).any() for scored in variables):
        notes.append("The fit has no log_likelihood for these rows, so there is no LPML.")
    parameters = list(map(str, get_group(idata, "posterior") or ()))
    horizon = options.horizon if isinstance(options.horizon, float) else None
    doubts = sampling_doubts(idata, parameters)
    return Summary(tuple(variables), options.measure, horizon, doubts, notes, [], None)


def stored_log_likelihood(idata: Fit, name: str) -> np.ndarray | None:
    """As (draw, unit), if the fit holds it."""
    group = get_group(idata, "log_likelihood")
    if group is None or name not in group:
        return None
    terms = stacked(group[name])
    checked_total(terms, name)
    return terms.reshape(len(terms), -1)


class _StoredPredictive:
    """Each stored draw is a law of its own, with all its mass on one value."""

    repeats, is_noisy = 1, True

    def __call__(
        self, draws: Draws, positions: np.ndarray, seed: int, with_terms: bool
    ) -> tuple[list[Law], list[np.ndarray]]:
        terms = [draws["terms"][positions]] if with_terms and "terms" in draws else []
        return [Atom(draws["values"][positions])], terms


def _score(
    idata: Fit, name: str, observed: xr.DataArray, predicted: xr.DataArray, options: ScoringOptions
) -> EndpointSummary:
    shape = (predicted.sizes["chain"], predicted.sizes["draw"])
    if set(observed.dims) <= set(predicted.dims):
        predicted = predicted.transpose("chain", "draw", *observed.dims)
    draws = stacked(predicted).reshape(shape[0] * shape[1], -1)
    outcome = read_outcome(observed=observed.to_numpy().ravel())
    if draws.shape[1] != len(outcome):
        raise ValueError(f"{draws.shape[1]} rows are predicted for {len(outcome)} observed.")
    timed = _refuse_censoring(idata, name, len(outcome))
    discrete = bool((draws == np.round(draws)).all())
    if not discrete:
        _refuse_clipping(draws)

    transform = options.transform or (LOG if timed and draws.min() > 0 else IDENTITY)
    transform.of_outcome(outcome)
    endpoint = Endpoint(name, outcome, None, None, timed, False, observed.shape)
    scaled = ScaledEndpoint(
        endpoint, Atom(0.0), transform, "count" if discrete else "continuous", True
    )
    horizons = (options.horizon,) if isinstance(options.horizon, float) else (np.inf,)
    if np.isposinf(draws).any() and horizons == (np.inf,):
        raise ValueError(
            "some predictive draws are infinite, as under a cure model. Pass horizon=."
        )
    draws = np.minimum(draws, horizons[0])
    if np.isnan(draws).any():
        raise ValueError("some predictive draws are NaN. Draw them again.")

    stored, terms = {"values": draws}, stored_log_likelihood(idata, name)
    if terms is not None and len(outcome) % terms.shape[1] == 0:
        stored["terms"] = terms
    scorer = Scorer(_StoredPredictive(), [scaled.loss(horizons)], [outcome])
    [summary] = summarize_fit(scorer, [scaled], [horizons], stored, shape, 0)
    return replace(summary, mean_deviance=np.nan)  # with no model there is no DIC


def _refuse_censoring(idata: Fit, name: str, n_rows: int) -> bool:
    """Refuse a fit with an event flag that marks censoring; say whether it has our own flag."""
    if name.startswith("censored("):
        raise ValueError(
            f"this is a censored Bambi response, which draws cannot score. {NEEDS_MODEL}"
        )
    has_own_flag = False
    for group_name in ("constant_data", "observed_data"):
        for key, column in (get_group(idata, group_name) or {}).items():
            is_own = key == name and group_name == "constant_data"
            if column.size != n_rows or not (is_own or (key != name and _FLAG_NAME.search(key))):
                continue
            values = np.unique(column.to_numpy())
            if len(values) > 1 or (is_own and values[0] != 1):
                raise ValueError(
                    f"{group_name} holds {key!r}, which marks some rows as censored, and "
                    f"predictive draws cannot account for that. {NEEDS_MODEL}"
                )
            has_own_flag |= is_own
    return has_own_flag


def _refuse_clipping(draws: np.ndarray) -> None:
    """Continuous draws pile up at their largest or smallest value only if they were clipped."""
    for extreme in (draws.max(axis=0), draws.min(axis=0)):
        if np.any(((draws == extreme).sum(axis=0) > 2) & np.isfinite(extreme)):
            raise ValueError(
                "the predictive draws are clipped at a bound, as pm.Censored makes them, so they "
                f"would give too small an L. {NEEDS_MODEL}"
            )
