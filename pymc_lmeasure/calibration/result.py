"""The result of a calibration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_lmeasure._compat import hdi
from pymc_lmeasure._printing import Parts
from pymc_lmeasure.refit.result import ROUTES
from pymc_lmeasure.simulation.files import Simulated

_STATISTICS = (
    "mean",
    "sd",
    "hdi_50_lower",
    "hdi_50_upper",
    "hdi_95_lower",
    "hdi_95_upper",
    "p_value",
)
_LEAST_REPLICATES = 40  # with fewer, none is expected beyond each end of a 95% interval
_NOT_SHOWN = (
    "This does not show that the reference is true, or that another model is worse: L may prefer "
    "the reference when it is false too. lm.selection_rates takes each model as true in turn."
)
_RESAMPLES = 100  # gives a standard error to about 7% of itself


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Simulated):
    """The result of :func:`calibrate`.

    Attributes
    ----------
    replicates : xarray.Dataset
        By ``model`` and ``replicate``: ``l``, its ``difference`` from the reference model's,
        and the refit's ``route``, ``ess``, ``pareto_k`` and ``doubtful``. A failed refit is NaN.
        Also ``observed_l`` and ``observed_mcse`` by model, ``degenerate`` by replicate, and the
        settings in ``attrs``.

    Examples
    --------
    >>> models, fits = zip(*map(lm.example_fit, ["weibull", "lognormal"]))
    >>> result = lm.calibrate(
    ...     dict(zip("ab", fits)), models=dict(zip("ab", models)), replicates=20, progressbar=False
    ... )
    >>> result.reference
    'b'
    """

    _FORMAT = "result", 2, "lm.calibrate", ("l", "difference", "observed_l", "route")

    def __post_init__(self) -> None:
        for variable in self.replicates.data_vars.values():
            variable.to_numpy().flags.writeable = False

    @property
    def reference(self) -> Any:
        """Name of the model that made the replicates."""
        return np.asarray(self.replicates.attrs["reference"]).item()

    @property
    def routes(self) -> pd.DataFrame:
        """How many refits of each model took each route."""
        counts = {
            x: (self.replicates["route"] == x).sum("replicate").to_series() for x in ROUTES[1:]
        }
        return pd.DataFrame(counts).rename_axis(None)

    def summary(self) -> pd.DataFrame:
        """Summarize D, a model's L less the reference model's, over the replicates.

        Returns
        -------
        pandas.DataFrame
            Indexed by name, with these columns:

            - ``l``, ``l_diff``: the observed L, and its distance from the reference model's.
            - ``mean``, ``sd``, ``hdi_50_lower`` to ``hdi_95_upper``: the distribution of D.
            - ``p_value``: how often the reference model's L on a replicate is at least ``l``.
            - ``mcse_mean`` to ``mcse_p_value``: their Monte Carlo errors, by the bootstrap.
            - ``failed``: replicates that are left out of the row because a refit failed.
        """
        data, rng, rows = self.replicates, np.random.default_rng(0), {}
        own = data.sel(model=self.reference)
        for name in data["model"].to_numpy().tolist():
            observed = float(data["observed_l"].sel(model=name))
            pairs = np.column_stack([data["difference"].sel(model=name), own["l"] >= observed])
            pairs = pairs[np.isfinite(pairs[:, 0])]
            values = errors = np.full(len(_STATISTICS), np.nan)
            if len(pairs) > 1:
                with np.errstate(over="ignore", invalid="ignore"):
                    values = _statistics(pairs)
                    errors = np.std(
                        [_statistics(rng.choice(pairs, len(pairs))) for _ in range(_RESAMPLES)],
                        axis=0,
                    )
            rows[name] = {
                "l": observed,
                "l_diff": observed - float(own["observed_l"]),
                **dict(zip(_STATISTICS, values)),
                **{f"mcse_{label}": error for label, error in zip(_STATISTICS, errors)},
                "failed": data.sizes["replicate"] - len(pairs),
            }
        return pd.DataFrame.from_dict(rows, orient="index").sort_values("l")

    def _parts(self) -> Parts:
        shown = ["l", "l_diff", "mean", "mcse_mean", "hdi_95_lower", "hdi_95_upper", "p_value"]
        table = self.summary()[shown].join(self.routes)
        count = self.replicates.sizes["replicate"]
        source = self.replicates.attrs.get("draw_from", "prior")  # format 1 had no other
        found = [f"{name!r}: {verdict.sentence}" for name, verdict in verdicts(self).items()]
        title = f"Calibration by {count} replicates from {self.reference!r} (its {source})"
        return [title, table, *found, *[_NOT_SHOWN] * bool(found)]


class Verdict(NamedTuple):
    sentence: str
    is_surprising: bool = False


def verdicts(calibration: Calibration) -> dict[Any, Verdict]:
    """What may be concluded of each model besides the reference."""
    data, reference, found = calibration.replicates, calibration.reference, {}
    own = data.sel(model=reference)
    for name in (x for x in data["model"].to_numpy().tolist() if x != reference):
        other = data.sel(model=name)
        d = other["difference"].dropna("replicate").to_numpy()
        if len(d) < _LEAST_REPLICATES:
            found[name] = Verdict(f"{len(d)} replicates are too few to conclude anything.")
            continue
        (low, high), seen = hdi(d, 0.95), float(other["observed_l"] - own["observed_l"])
        slack = 2 * float(np.hypot(*(x.get("observed_mcse", 0.0) for x in (own, other))))
        if not low - slack <= seen <= high + slack:
            found[name] = Verdict(
                f"the observed difference, {seen:.3g}, is outside the 95% interval of D ({low:.3g} "
                f"to {high:.3g}). {reference!r} would rarely make such data, so the interval is no "
                "evidence for it. Check its fit and its prior, and see lm.selection_rates.",
                True,
            )
        else:
            reading = "" if low > 0 else ", so one study may well rank them the other way"
            found[name] = Verdict(
                f"if {reference!r} is true, L prefers it to this model in {(d > 0).mean():.0%} of "
                f"the replicates{reading}. The observed difference, {seen:.3g}, is in keeping with "
                "it."
            )
    return found


def _statistics(pairs: np.ndarray) -> np.ndarray:
    d = pairs[:, 0]
    return np.r_[d.mean(), d.std(ddof=1), hdi(d, 0.5), hdi(d, 0.95), pairs[:, 1].mean()]
