"""Which of a model's variables make up the time that is predicted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_lmeasure._compat import Fit, get_group
from pymc_lmeasure._messages import as_names, quoted, warn
from pymc_lmeasure.data.columns import read_labels
from pymc_lmeasure.data.labels import in_order_of, labels_of
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.data.times import same, unit_of
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.laws.frailty import Clustered
from pymc_lmeasure.laws.hazard_operations import Earliest
from pymc_lmeasure.laws.law import WHOLE, Law
from pymc_lmeasure.prediction.causes import compete, near_miss
from pymc_lmeasure.reading.new_values import column_named
from pymc_lmeasure.reading.posterior import require_model
from pymc_lmeasure.reading.row_labels import in_fitted_order
from pymc_lmeasure.summary.analysis import Analysis, read_analysis
from pymc_lmeasure.summary.options import read_options
from pymc_lmeasure.terms.by_draw import LawsAndTerms
from pymc_lmeasure.terms.endpoint import Endpoint
from pymc_lmeasure.terms.rows import with_entry

INTEGRATED = "frailty"  # what marginalize= calls one that is no variable of the model
_TRIED_TIMES = np.geomspace(0.01, 100, 17)  # in units of a typical time


@dataclass(frozen=True, eq=False)
class Lifetimes:
    """The variables of a model that make up one time to an event."""

    idata: Fit
    analysis: Analysis
    endpoints: list[Endpoint]  # parts of the rows, or if ``are_causes`` each has all of them
    are_causes: bool
    terms: LawsAndTerms
    is_marginal: bool  # over any integrated frailty

    @property
    def outcome(self) -> Outcome:
        if not self.are_causes:
            return Outcome.joined([x.outcome for x in self.endpoints])
        first, right = (
            self.endpoints[0].outcome,
            np.min([x.outcome.right for x in self.endpoints], 0),
        )
        return replace(first, right=np.where(same(first.left, right), first.left, right))

    @property
    def labels(self) -> np.ndarray:
        first, observed = self.endpoints[0], get_group(self.idata, "observed_data") or {}
        if len(self.endpoints) == 1 or self.are_causes:
            model = self.analysis.posterior.graph.model
            dims = model.named_vars_to_dims.get(first.name, ())
            if len(dims) == 1 and model.coords.get(dims[0]) is not None:
                return np.array(model.coords[dims[0]])
            if first.subjects is not None:
                return first.subjects.labels
            if first.name in observed and observed[first.name].shape == (len(first.outcome),):
                return observed[first.name][observed[first.name].dims[0]].to_numpy()
        return np.arange(len(self.outcome))

    @property
    def marginal_laws(self) -> list[Law]:
        """Of the fitted rows, knowing of their clusters only that all lived to enter."""
        return [
            x.law.given_entry(as_float(x.outcome.entry))
            if isinstance(x.law, Clustered) and x.outcome.entry is not None
            else x.law
            for x in self.endpoints
            if x.law is not None
        ]

    @property
    def has_population(self) -> bool:
        return any(x.law is not None and x.law.has_population for x in self.endpoints)

    @property
    def time_unit(self) -> str:
        return unit_of(self.endpoints[0].name)

    @property
    def typical_time(self) -> float:
        return float(np.abs(self.outcome.last_seen).mean()) or 1.0

    def in_order(self, values: Any, name: str, data: Any = None) -> Any:
        """A column by subject, in the order of the fitted ones or of those in ``data``."""
        if data is None:
            return in_fitted_order(values, name, self.idata, self.analysis.posterior.graph.model)
        indexes = map(labels_of, data.values() if isinstance(data, Mapping) else [data])
        return in_order_of(values, name, next((x for x in indexes if x is not None), None))

    def codes_of(self, groups: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's code, and the labels. Start-stop rows may each have a label."""
        if isinstance(groups, str):
            groups = column_named(self.analysis.posterior.graph.model, groups)
        groups = self.in_order(groups, "groups")
        (codes, labels), subjects = read_labels(groups, "groups"), self.endpoints[0].subjects
        if subjects is not None and len(codes) == len(subjects.subject_of_row):
            if np.ptp(codes[subjects.rows], axis=1).any():
                raise ValueError("groups changes within a subject. Use what was known at entry.")
            codes = codes[subjects.rows[:, 0]]
        if len(codes) != len(self.outcome):
            raise ValueError(f"groups has {len(codes)} labels for {len(self.outcome)} rows.")
        return codes, labels

    def joined(self, laws: Sequence[Law], counts: Sequence[int]) -> Law:
        """One numeric law from those of the variables."""
        if len(laws) == 1 or self.are_causes:
            return Earliest(tuple(laws)) if self.are_causes else laws[0]
        cores = [core for _, core in laws[0].parameters_with_cores()]
        if (
            len({_form(law) for law in laws}) > 1
            or WHOLE in cores
            or not all(_same_formula(laws[0], law, self.typical_time) for law in laws[1:])
        ):
            raise ValueError("its variables have different distributions. Name one in var_names=.")
        joined = []
        for values in zip(*(law.parameters for law in laws)):
            draws = max(map(len, values))
            whole = [np.broadcast_to(x, (draws, n, *x.shape[2:])) for x, n in zip(values, counts)]
            is_shared = all(x.shape[1] == 1 and np.array_equal(x, values[0]) for x in values)
            joined.append(values[0] if is_shared else np.concatenate(whole, axis=1))
        return laws[0].with_parameters(joined)


def _form(law: Law) -> Any:
    names = (getattr(law, x, None) for x in ("error", "log_time", "name", "cuts", "knots"))
    return type(law), len(law.parameters), *names, *map(_form, law.parts)


def _same_formula(first: Law, other: Law, typical_time: float) -> bool:
    """Formulas that the user wrote have no name to go by, so try both at the other's parameters."""
    other, times = other.take(slice(1), slice(None)), typical_time * _TRIED_TIMES[:, None, None]
    if (first.cure, first.kinks) != (other.cure, other.kinks):
        return False
    with np.errstate(all="ignore"):
        both = (x.log_hazard(times) for x in (other, first.with_parameters(other.parameters)))
        return np.allclose(next(both), next(both), equal_nan=True)


def read_lifetimes(
    idata: Fit, model: Any, caller: str, rivals: str = "warn", **keywords: Any
) -> Lifetimes:
    """For causes that compete with one that ``var_names`` picks: "add", "warn" or "ignore"."""
    model, effects = require_model(model, caller), as_names(keywords.pop("marginalize", None))
    is_marginal = INTEGRATED in effects and INTEGRATED not in model.named_vars
    effects = tuple(x for x in effects if not (is_marginal and x == INTEGRATED))
    options = read_options(marginalize=effects, **keywords)
    analysis = read_analysis(idata, model, options)
    found = [x for x in analysis.endpoints if x.law is not None and not x.law.discrete]
    found = found if options.var_names else [x for x in found if x.timed] or found
    if not found or not all(x.law and x.law.has_cdf for x in found):
        raise ValueError(
            f"{caller} needs a continuous time to an event, whose distribution has a logcdf. "
            "Name it in var_names=, or describe it with response=lm.Response(...)."
        )
    for x in (x for x in found if x.companions):
        if x.dependents or len(found) > 1:
            own = (x.dependents or [x])[0].name
            raise ValueError(f"{caller} takes the event alone: pass var_names={own!r}.")
        if rivals != "ignore" and len(_with_rivals(x, analysis, True)) > 1:
            raise ValueError(
                f"{x.name!r} competes with another variable's event. Give the JointModel both "
                "causes, in dicts."
            )
    if (
        options.var_names
        and len(found) == 1
        and len(analysis.terms.observed) > 1
        and rivals != "ignore"
    ):
        found = _with_rivals(found[0], analysis, rivals == "add")
    are_causes = len(found) > 1 and compete(found)
    is_split = options.var_names or not all(x.outcome.exact.any() for x in found)
    reason = next(filter(None, (near_miss(found[0], x) for x in found[1:])), None)
    missed = f" They are not taken as competing causes, since {reason}." if reason else ""
    if len(found) > 1 and not (are_causes or is_split):
        raise ValueError(
            f"it has the outcomes {quoted(x.name for x in found)}.{missed} Name one in var_names=, "
            "or all of them if they are parts of one, such as a variable for each arm."
        )
    if reason and not are_causes:
        warn(f"the rows of {quoted(x.name for x in found)} are put end to end.{missed}", model.name)
    if is_marginal and not any(isinstance(x.law, Clustered) for x in found):
        raise ValueError(f"it has no integrated {INTEGRATED}. Name the random effect itself.")
    for doubt in analysis.doubts:
        warn(doubt, model.name)
    terms = LawsAndTerms(analysis.posterior, analysis.terms, found)
    found = [with_entry(x) for x in found]
    return Lifetimes(idata, analysis, found, are_causes, terms, is_marginal)


def _with_rivals(chosen: Endpoint, analysis: Analysis, is_wanted: bool) -> list[Endpoint]:
    everything = analysis.terms.scored()
    rivals = [x for x in everything if x.name != chosen.name and compete([chosen, x])]
    for x in everything if is_wanted else ():
        if x.name != chosen.name and (reason := near_miss(chosen, x)):
            warn(
                f"{x.name!r} is not taken to compete with {chosen.name!r}, since {reason}. So this "
                "incidence is as if it never happened, and too high. Give each cause the same rows "
                "and the time of the first event, with one event at most."
            )
    if rivals and not is_wanted:
        warn(
            f"{chosen.name!r} competes with {quoted(x.name for x in rivals)}, and this is as if "
            'they never happened. For the risk that patients run, predict "incidence".'
        )
    return [chosen, *rivals] if is_wanted else [chosen]
