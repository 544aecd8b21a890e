"""What is to be predicted, checked and then computed for any cohort."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_lmeasure._messages import check_choice, is_number, warn
from pymc_lmeasure.data.columns import read_column, read_finite
from pymc_lmeasure.data.times import latest
from pymc_lmeasure.laws.excess import only
from pymc_lmeasure.laws.hazard_operations import Earliest
from pymc_lmeasure.prediction.by_draw import by_chain_and_draw, check_memory, over_draws
from pymc_lmeasure.prediction.cohort import Cohort
from pymc_lmeasure.prediction.lifetimes import Lifetimes
from pymc_lmeasure.prediction.population import ByCause, Population
from pymc_lmeasure.summary.predictive import seed_from

LONG_NAMES = {
    "survival": "survival",
    "hazard": "hazard",
    "cumulative_hazard": "cumulative hazard",
    "quantile": "quantile of the time",
    "rmst": "restricted mean survival time",
    "cure": "probability of cure",
    "incidence": "cumulative incidence",
    "time": "time to the event",
}
_BY_TIME = "survival", "hazard", "cumulative_hazard", "rmst", "incidence"
_LEAST_WORTH = 0.3  # 3.5% a year comes to this after 35 years, and a month after three
_DEFAULT_TIMES = 50  # enough for a smooth curve
_INTEGRAND_SIZE = 8  # an integral keeps about 100 values for each row, against a curve's dozen


@dataclass(frozen=True, eq=False)
class Quantity:
    lifetimes: Lifetimes
    kind: str
    at: np.ndarray  # times or probabilities; a single probability has no axis
    given: np.ndarray | None
    is_averaged: bool
    discount: float = 0.0
    is_net: bool = False  # of any general population's deaths

    @classmethod
    def read(
        cls,
        lifetimes: Lifetimes,
        kind: str,
        times: Any,
        q: Any,
        given: Any,
        average: bool,
        discount: Any = 0.0,
        net: bool = False,
    ) -> Quantity:
        check_choice("kind", kind, tuple(LONG_NAMES))
        seen, at = lifetimes.outcome, np.array(0.5)
        is_positive = all(x.law and x.law.positive for x in lifetimes.endpoints)
        if kind in _BY_TIME:
            first = 0.0 if is_positive else min(0.0, seen.last_seen.min())
            default = np.linspace(first, seen.last_follow_up, _DEFAULT_TIMES + 1)[1:]
            at = default if times is None else read_column(times, "times")
            is_integral = kind in ("rmst", "incidence")
            is_early = (at < 0) & (is_positive or is_integral)
            if (np.isnan(at) | is_early | (np.isinf(at) & (not is_integral))).any():
                raise ValueError(f"times must be finite and not negative, not {at}.")
            if np.isinf(at).any() and lifetimes.endpoints[0].visits is not None:
                raise ValueError(
                    "a JointModel knows nothing of its marker after follow-up, so it has no mean "
                    "over all time. Give finite times."
                )
        elif times is not None:
            raise ValueError(f"{kind!r} takes no times=. For a time already survived, pass given=.")
        if kind == "quantile":
            at = read_column(q, "q").reshape(np.shape(q))
            if not ((at > 0) & (at < 1)).all():
                raise ValueError(
                    f"q is the share who have had the event, between 0 and 1, not {q}."
                )
        elif np.ndim(q) or q != 0.5:
            warn(f'q= is only for "quantile", so it has no effect on {kind!r}.')
        if given is not None:
            given = read_finite(given, "given", "Give a time that was survived.")
            if is_positive and (given < 0).any():
                raise ValueError("given is a time already survived, so it cannot be negative.")
        _check_discount(discount, kind, seen.last_follow_up)
        if net and not lifetimes.has_population:
            raise ValueError(
                "net=True leaves out a life table's deaths, but it has no ExcessHazard."
            )
        is_net = bool(net) or (kind == "cure" and lifetimes.has_population)
        return cls(lifetimes, kind, at, given, bool(average), float(discount), is_net)

    def values(self, cohort: Cohort, positions: np.ndarray) -> np.ndarray:
        """As (draw, subject, time), where an average is one subject."""
        if self.given is not None and len(self.given) not in (1, len(cohort)):
            raise ValueError(f"given has {len(self.given)} times for {len(cohort)} subjects.")
        n_subjects = 1 if self.is_averaged else len(cohort)
        n_causes = len(self._causes(cohort)) if self.kind == "incidence" else 1
        advice = "Pass average=True, or fewer times or subjects"
        check_memory(len(positions) * n_subjects * self.at.size * n_causes, advice)
        seed = seed_from(self.lifetimes.analysis.options.random_seed)
        typical = self.lifetimes.typical_time

        def of_draws(some: np.ndarray) -> np.ndarray:
            kind, at, law = self.kind, np.ravel(self.at), self._law(cohort, some)
            if kind == "time":
                levels = [np.random.default_rng((seed, 1, i)).random(n_subjects) for i in some]
                kind, at = "quantile", np.array([levels])
            shape = len(some), len(cohort), cohort.repeats
            rows = Population(law, *shape, self.given, self.is_averaged, typical, self.discount)
            values = rows(kind, at)
            if np.isnan(values).any():
                raise ValueError(
                    f"its {LONG_NAMES[self.kind]} is undefined for some draws, as when nobody can "
                    "survive that long. Give earlier times, and check the covariates."
                )
            return values.transpose(1, 2, 0)

        is_large = self.kind in ("rmst", "incidence") and not self.is_averaged
        size = len(cohort) * cohort.repeats * (_INTEGRAND_SIZE if is_large else 1)
        return over_draws(of_draws, positions, size)

    def __call__(self, cohort: Cohort) -> xr.DataArray:
        lifetimes, last = self.lifetimes, self.lifetimes.outcome.last_follow_up
        values = self.values(cohort, np.arange(lifetimes.analysis.posterior.n_draws))
        if self.kind in ("rmst", "hazard") and np.any(cohort(np.arange(1)).support()[0] < 0):
            warn(
                f"its distribution is on the whole line. If the outcome is log time, this is the "
                f"{LONG_NAMES[self.kind]} of the log and not of the time: model the time itself, "
                "as with pm.LogNormal or pm.Weibull."
            )
        if self.kind in ("rmst", "quantile"):
            _warn_if_partly_infinite(values, self.kind)
        coords: dict[str, Any] = {} if self.is_averaged else {"subject": cohort.labels}
        if self.kind == "incidence" and len(causes := self._causes(cohort)) > 1:
            coords["cause"] = causes
        if self.at.ndim:
            coords["q" if self.kind == "quantile" else "time"] = self.at
        values = values.reshape(len(values), *map(len, coords.values()))
        result = by_chain_and_draw(lifetimes.idata, values, coords, self.kind)
        if self.kind in _BY_TIME:
            result.coords["extrapolated"] = result["time"] > latest(last)
        elif self.kind == "quantile":
            result.coords["extrapolated"] = (result > last).mean(["chain", "draw"]) > 0.025
        else:
            result.coords["extrapolated"] = self.kind == "cure" or result > last
        if cohort.known_cluster is not None and not self.is_averaged:
            result.coords["known_cluster"] = "subject", cohort.known_cluster
        if "cause" in coords and len(chosen := lifetimes.analysis.options.var_names) == 1:
            result = result.sel(cause=chosen[0]) if lifetimes.are_causes else result
        if lifetimes.has_population:
            result.attrs["mortality"] = "net" if self.is_net else "all-cause"
        about = {"long_name": self._long_name(), "kind": self.kind}
        return result.assign_attrs(about, last_follow_up=last, time_unit=lifetimes.time_unit)

    def _law(self, cohort: Cohort, positions: np.ndarray) -> Any:
        law = only(cohort(positions), "base") if self.is_net else cohort(positions)
        if self.kind != "incidence" or isinstance(law, ByCause):
            return law
        return Earliest(
            (only(law, "base"), only(law, "population")) if law.has_population else (law,)
        )

    def _causes(self, cohort: Cohort) -> list[Any]:
        if self.lifetimes.are_causes:
            return [x.name for x in self.lifetimes.endpoints]
        if names := self.lifetimes.endpoints[0].causes:
            return list(names)
        if self.lifetimes.has_population and not self.is_net:
            return ["excess", "population"]
        return list(range(len(self._law(cohort, np.arange(1)).causes)))

    def _long_name(self) -> str:
        name = LONG_NAMES[self.kind]
        if self.lifetimes.has_population and (self.is_net or self.kind != "incidence"):
            name = f"{'net' if self.is_net else 'all-cause'} {name}"
        name = "discounted " * bool(self.discount) + name
        if self.given is None:
            return name
        time = f"{self.given[0]:g}" if len(self.given) == 1 else "the given time"
        return (
            f"{name} after {time}" if self.kind == "rmst" else f"{name}, given survival to {time}"
        )


def _warn_if_partly_infinite(values: np.ndarray, kind: str) -> None:
    shares = np.isinf(values).mean(axis=0)
    if (share := shares[shares < 1].max(initial=0)) > 0:
        warn(
            f"the {'mean time' if kind == 'rmst' else LONG_NAMES[kind]} is infinite in up to "
            f"{100 * share:.2g}% of the draws, where too many never have the event or the tail is "
            "too heavy. So it has no posterior mean, and dropping those draws would bias it. "
            'Report its median and quantiles, or the "rmst" to a finite time.'
        )


def _check_discount(discount: Any, kind: str, last_follow_up: float) -> None:
    if not (is_number(discount) and 0 <= discount < 1):
        raise ValueError(f"discount is a rate from 0, such as 0.035 for 3.5%, not {discount!r}.")
    if discount and kind != "rmst":
        raise ValueError(f'discount= weighs time that is lived, so it is for "rmst", not {kind!r}.')
    if (left := (1 + discount) ** -last_follow_up) < _LEAST_WORTH:
        warn(
            f"discount= is for each unit of the outcome's time, so the last follow-up counts only "
            f"{left:.2g}. If the times are days, pass {1 + discount:g} ** (1 / 365.25) - 1."
        )
