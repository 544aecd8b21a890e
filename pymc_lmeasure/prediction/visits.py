"""Whom a joint model predicts for, and which of their visits it may use."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lmeasure._messages import warn
from pymc_lmeasure.data.frames import as_frame
from pymc_lmeasure.data.times import latest
from pymc_lmeasure.data.visits import Visits, read_subjects, read_visits
from pymc_lmeasure.distributions.joint import visit_sums
from pymc_lmeasure.laws.law import Law
from pymc_lmeasure.laws.new_effects import TOO_FEW, are_too_few, given_visits
from pymc_lmeasure.prediction.cohort import Cohort
from pymc_lmeasure.prediction.lifetimes import Lifetimes
from pymc_lmeasure.prediction.quantity import Quantity
from pymc_lmeasure.terms.joint import CURVE_DRAWS, CURVE_ERROR, curve_error


class MarkedCohort(Cohort):
    """Its subjects have had no visit, until ``see`` gives them some."""

    def __init__(
        self, lifetimes: Lifetimes, data: Any, settings: Mapping[str, Any] | None = None
    ) -> None:
        endpoint: Any = lifetimes.endpoints[0]
        self._whole = endpoint.whole
        unseen = replace(lifetimes, endpoints=[endpoint.unseen])
        super().__init__(unseen, data, settings)
        self.sums, self.start = self._whole.marker.no_visits(), np.zeros(1)
        self.rows: np.ndarray | slice = slice(None)  # that are kept, once they have been seen

    def see(self, visits: Visits) -> None:
        self.sums = visit_sums(self._whole.marker, visits, used=visits.up_to(self.start))

    def __call__(self, positions: np.ndarray) -> Law:
        whole: Any = super().__call__(positions)
        whole = given_visits(whole, whole.marker, self.sums, self.repeats)
        law = whole.given(self.sums).take(slice(None), self.rows)
        return replace(law, load=law.cumhaz(self.start).clip(max=30)) if self.start.any() else law

    def has_too_few_effects(self, positions: np.ndarray) -> bool:
        if self.repeats == 1:
            return False
        whole: Any = super().__call__(positions)
        return are_too_few(whole.marker, self.sums, self.repeats)


def fitted_cohort(lifetimes: Lifetimes) -> Cohort:
    """As they were at time 0, knowing of their clusters only that all lived to enter."""
    if (visits := lifetimes.endpoints[0].visits) is None:
        return Cohort(lifetimes, laws=lifetimes.marginal_laws)
    (cohort := MarkedCohort(lifetimes, None)).see(visits)
    return cohort


def by_subject_label(lifetimes: Lifetimes, data: Any, table: Any) -> Any:
    """New subjects as a data frame whose index has the labels that their visits use."""
    if table is None:
        return data
    if data is None:
        marker = lifetimes.endpoints[0].follow_up.marker_name  # type: ignore[attr-defined]
        return pd.DataFrame(index=read_visits(table, marker, None).labels)
    if "subject" not in list(getattr(data, "columns", data if isinstance(data, Mapping) else ())):
        return data
    if isinstance(data, Mapping):
        count = np.size(data["subject"])
        data = {name: x if np.ndim(x) else [x] * count for name, x in data.items()}
    frame = as_frame(data, list(getattr(data, "columns", data)))
    return frame.set_axis(read_subjects(frame["subject"], len(frame)))


def predict_from_visits(quantity: Quantity, data: Any, table: Any) -> xr.DataArray:
    """A prediction from some time on uses the visits up to that time, and no others."""
    endpoint: Any = quantity.lifetimes.endpoints[0]
    fitted, marker = endpoint.follow_up.subjects, endpoint.follow_up.marker_name
    cohort, given = MarkedCohort(quantity.lifetimes, data), quantity.given
    if given is not None and len(given) not in (1, len(cohort)):
        raise ValueError(f"given has {len(given)} times for {len(cohort)} subjects.")
    visits = fitted.visits if table is None else read_visits(table, marker, cohort.labels)
    if table is not None:
        _check_scale(visits, fitted.visits)
        if given is None:  # each was alive at its last visit
            np.maximum.at(given := np.zeros(len(cohort)), visits.subjects, visits.time)
    start = np.broadcast_to(0.0 if given is None else given, len(cohort))
    cohort.start = start if np.ptp(start) else start[:1]
    if table is not None or data is None:
        cohort.see(visits)
    at_risk = start <= (latest(fitted.ends) if data is None else np.inf)
    if quantity.is_averaged and not at_risk.all():
        raise ValueError(
            f"{(~at_risk).sum()} of the fitted subjects were not followed to the given time, and "
            'average=True would count them. Leave it out, and average where "at_risk" is true.'
        )
    _check_curves(cohort, quantity.lifetimes)
    result = replace(quantity, given=given)(cohort)
    if quantity.is_averaged:
        return result
    used = np.broadcast_to(cohort.sums.powers[0], len(cohort)).astype(int)
    coords = {"given": start, "visits": used, "at_risk": at_risk}
    return result.assign_coords({name: ("subject", x) for name, x in coords.items()})


def unseen_cohort(quantity: Quantity, data: Any, settings: Mapping[str, Any]) -> MarkedCohort:
    """For a contrast: visits would hold part of the effect fixed."""
    cohort = MarkedCohort(quantity.lifetimes, data, settings)
    if quantity.given is not None and len(quantity.given) in (1, len(cohort)):
        cohort.start = quantity.given
    _check_curves(cohort, quantity.lifetimes)
    return cohort


def cohort_at(
    lifetimes: Lifetimes,
    landmark: float,
    rows: np.ndarray,
    cohort: MarkedCohort | None = None,
    visits: Any = None,
) -> MarkedCohort:
    """Some of the subjects, by default the fitted ones, with their visits up to a time."""
    cohort = MarkedCohort(lifetimes, None) if cohort is None else copy(cohort)
    fitted: Any = lifetimes.endpoints[0].visits
    _check_scale(visits := replace(visits or fitted, labels=cohort.labels), fitted)
    cohort.start, cohort.rows = np.array([landmark], float), rows
    cohort.see(visits)
    cohort.labels = cohort.labels[rows]
    _check_curves(cohort, lifetimes)
    return cohort


def _check_scale(new: Visits, fitted: Visits) -> None:
    for name, own, known in ("times", new.time, fitted.time), ("values", new.value, fitted.value):
        if (np.maximum(known.min() - own, own - known.max()) > np.ptp(known)).any():
            warn(
                f"some {name} in visits lie far outside the fitted range, {known.min():.3g} to "
                f"{known.max():.3g}. Check their unit, and any log or centering."
            )


def _check_curves(cohort: MarkedCohort, lifetimes: Lifetimes) -> None:
    law: Any = cohort(picks := lifetimes.analysis.posterior.spread_out(CURVE_DRAWS))
    if TOO_FEW not in lifetimes.analysis.doubts and cohort.has_too_few_effects(picks):
        warn(TOO_FEW)
    times = cohort.start + law.last * np.array([0, 0.05, 0.2, 0.6])[:, None, None]
    if (error := curve_error(law, times)) > CURVE_ERROR:
        warn(
            f"some subject's survival is off by {error:.1g}, as when it was very unlikely to live "
            f"to the given time. Build the JointModel with refine={2 * law.refine}; the same fit "
            "serves."
        )
