"""The threshold of the final analysis that holds the type I error, and the trials under it."""

from __future__ import annotations

import numpy as np
import xarray as xr

_CLEAR = 3.5  # standard errors
_FEWEST = 10  # false successes that the final analysis may have
_FINE = 3000  # effective draws, past which a refit's noise moves no rate


class Threshold(float):
    """The result of :meth:`Trials.threshold`: a float that knows its error.

    Attributes
    ----------
    mcse : float
        Its Monte Carlo error, which falls with more ``replicates``.
    scenario
        The position of the scenario that sets it.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("mean", pm.Normal("mu", 0, 100), 1, observed=0)
    >>> rule = lm.Success("mu", above=0)
    >>> trials = lm.simulate_trials(model, truth={"mu": 0}, success=rule, progressbar=False)
    >>> trials.threshold(alpha=0.1).mcse < 0.01
    True
    """

    mcse: float
    scenario: int

    __str__ = float.__repr__

    def __repr__(self) -> str:
        return f"{self:.5g} (mcse {self.mcse:.2g})"


def final_rules(data: xr.Dataset) -> list[int]:
    """The rules for success, which a threshold is for."""
    words = data.attrs["design"].partition(" Futility: ")[0]
    return [i for i, rule in enumerate(data["rule"].to_numpy()) if str(rule) in words]


def final_probabilities(data: xr.Dataset) -> np.ndarray:
    """The least of the rules', and -inf where the trial ended before or the refit failed."""
    values = data["probability"].to_numpy()[:, :, -1, final_rules(data)].min(axis=-1)
    return np.nan_to_num(values, nan=-np.inf)


def is_near(data: xr.Dataset, threshold: float) -> np.ndarray:
    """By scenario and trial: whether the refit's own noise might decide it."""
    values, ess = final_probabilities(data), data["ess"].to_numpy()
    gaps = np.abs(np.arcsin(values.clip(0, 1) ** 0.5) - np.arcsin(threshold**0.5))
    return (values >= 0) & (2 * np.sqrt(ess) * gaps < _CLEAR)


def is_rough(data: xr.Dataset, threshold: float) -> np.ndarray:
    return is_near(data, threshold) & (data["ess"].to_numpy() < _FINE)


def decided(data: xr.Dataset, threshold: float) -> np.ndarray:
    is_early = data["success"].to_numpy() & (data["look"].to_numpy() < data.sizes["analysis"] - 1)
    return is_early | (final_probabilities(data) > threshold)


def smallest_threshold(data: xr.Dataset, alpha: float, nulls: np.ndarray) -> Threshold:
    count, early = data.sizes["trial"], decided(data, 1.0)[nulls].sum(axis=1)
    allowed = np.floor(alpha * count + 1e-9).astype(int) - early
    if allowed.min() < _FEWEST:
        raise ValueError(
            f"the interim looks alone have a type I error of {early.max() / count:.3g}. Make them "
            "stricter, as by lm.design.boundaries."
            if early.max() > 0.9 * alpha * count
            else f"{count:,} trials are too few for an error of {alpha:g}. Raise replicates=."
        )
    ordered = -np.sort(-final_probabilities(data)[nulls], axis=1)

    def bounds(shift: int) -> np.ndarray:
        return ordered[np.arange(len(nulls)), (allowed + shift).clip(0, count - 1)].clip(0)

    worst, step = bounds(0).argmax(), round(np.sqrt(count * alpha * (1 - alpha)))
    value, everyone = bounds(0)[worst], final_probabilities(data)
    # Where data sets repeat, one sits on the threshold. Go clear of the noise in its probability.
    ess = data["ess"].to_numpy()[everyone == value].max(initial=_FINE)
    gap = ordered[ordered > value].min(initial=1.0) - value
    found = Threshold(min(value + min(gap / 2, 2 * np.sqrt(value * (1 - value) / ess)), 1 - 1e-12))
    found.mcse, found.scenario = (
        float(bounds(-step).max() - bounds(step).max()) / 2,
        int(nulls[worst]),
    )
    return found
