"""The meta-analytic predictive (MAP) prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_lmeasure._messages import check_choice, check_count, warn
from pymc_lmeasure._printing import Parts
from pymc_lmeasure.borrowing.conjugate import FAMILIES, Conjugate
from pymc_lmeasure.borrowing.hierarchy import Curve, Hierarchy
from pymc_lmeasure.borrowing.mixture import LEVELS, MixturePrior
from pymc_lmeasure.borrowing.mixture_fit import MOST_COMPONENTS, fit_density
from pymc_lmeasure.borrowing.summaries import read_summaries
from pymc_lmeasure.data.numbers import read_number

_POOR = 0.01  # a gap between distribution functions
_IGNORED_TAIL = 1e-7  # a rate's far tail can have no mean, and would take over a gamma's fit
_POINTS, _THINNING = 3000, 10


@dataclass(frozen=True, repr=False)
class MapPrior(MixturePrior):
    """A mixture that remembers the meta-analysis behind it."""

    _summaries: tuple[tuple[float, ...], ...]

    @property
    def meta_analysis(self) -> pd.DataFrame:
        """The posterior of tau, a new study's exact distribution, and the mixture beside it."""
        own = self.summary()
        return pd.DataFrame([*self._summaries, tuple(own)], ["tau", "exact", "mixture"], own.index)

    @property
    def tau(self) -> pd.Series:
        """The posterior of the standard deviation between studies."""
        return self.meta_analysis.loc["tau"]

    def ess(self, unit_sd: float | None = None, *, method: str = "elir", **options: Any) -> float:
        """See :meth:`MixturePrior.ess`."""
        size = super().ess(unit_sd, method=method, **options)
        if method == "moment" and np.isnan(self._summaries[1][1]):
            warn(
                "the rate's variance is infinite or nearly so, which makes the moment ESS "
                'arbitrary. Use method="elir".'
            )
        return size

    def _parts(self) -> Parts:
        return [*super()._parts(), self.meta_analysis]


def map_prior(
    *,
    responders: Any = None,
    patients: Any = None,
    estimate: Any = None,
    se: Any = None,
    events: Any = None,
    exposure: Any = None,
    tau_sd: float,
    mu_mean: float = 0.0,
    mu_sd: float | None = None,
    scale: str | None = None,
    components: int | None = None,
) -> MapPrior:
    """The meta-analytic predictive prior: what earlier studies say about a new one.

    Each study's logit probability, mean or log rate is drawn from N(mu, tau). The distribution of
    a new study's is found by quadrature, with no sampling, and a mixture is fitted to it.

    Parameters
    ----------
    responders, patients : array-like
        Binomial data, one value for each study. They give a beta mixture.
    estimate, se : array-like
        Estimates and their standard errors. They give a normal mixture.
    events, exposure : array-like
        Poisson counts, or the events among exponential times, and the total times at risk. They
        give a gamma mixture for the rate.
    tau_sd : float
        Scale of the half-normal prior on tau. With few studies it decides how much is borrowed.
        Usual values are 1 for a logit and 0.5 for a log rate or a log hazard ratio.
    mu_mean, mu_sd : float
        The normal prior on mu, on the logit or log scale for counts. ``mu_sd`` is 2 by default
        for binomial data. Other data have units, so it must be given.
    scale : {"logit", "log"}, optional
        Give a normal mixture on that scale instead, as for a regression's intercept.
    components : int, optional
        How many, at most 10. By default, the fewest up to 8 that leave a Kullback-Leibler
        divergence under 1e-5.

    Returns
    -------
    MixturePrior
        It also has ``tau``, a summary of that posterior, and ``meta_analysis``, a table of the
        same beside the exact prior and the mixture.

    References
    ----------
    Schmidli, Gsteiger, Roychoudhury, O'Hagan, Spiegelhalter and Neuenschwander (2014). Robust
    meta-analytic-predictive priors in clinical trials with historical control information.
    Biometrics 70, 1023-1032.

    Examples
    --------
    >>> prior = lm.map_prior(estimate=np.log([0.7, 0.75]), se=[0.71, 0.22], tau_sd=0.5, mu_sd=2)
    >>> round(prior.mean, 2), round(prior.sd, 2)
    (-0.29, 0.57)
    """
    counts = {"responders": responders, "patients": patients, "events": events}
    family, first, second = read_summaries(**counts, exposure=exposure, estimate=estimate, se=se)
    if scale is not None and family.link_name is None:
        raise ValueError("scale is only for counts. Estimates stay on the scale they are given on.")
    check_choice(f"the scale for {family.data[0]}", scale, (None, family.link_name))
    if components is not None:
        components = check_count("components", components, most=MOST_COMPONENTS)
    if mu_sd is None and family.name != "beta":
        what = "mean" if family.name == "normal" else "log rate"
        raise TypeError(
            f"give mu_sd=, and mu_mean= unless it is 0. They are the prior of the overall {what}, "
            "which depends on the unit of the data."
        )
    mu = read_number("mu_mean", mu_mean), read_number("mu_sd", 2 if mu_sd is None else mu_sd, 0)
    tau_sd = read_number("tau_sd", tau_sd, 0)

    hierarchy = Hierarchy(family, first, second, *mu, tau_sd)
    family = FAMILIES["normal"] if scale else family
    tau, exact = hierarchy.tau(), hierarchy.new_study(_POINTS)
    with np.errstate(over="ignore", invalid="ignore"):
        values = family.inverse_link(exact.points)
        summaries = _summary(tau, tau.points), _summary(exact, values)
    _check_priors(hierarchy, *mu, tau_sd, summaries[0][0])
    prior = MapPrior(family.name, _fit(family, exact, components), summaries)
    if not (gap := np.abs(prior.cdf(values) - exact.levels).max()) <= _POOR:
        other = f', or scale="{family.link_name}"' if family.link_name else ""
        warn(
            "the mixture fits the exact prior poorly: their distribution functions differ by "
            f"{gap:.2g}. Pass more components={other}."
        )
    elif np.isnan(summaries[1][0]):
        warn(
            "the rate's prior has so long a tail that its mean is infinite or nearly so, and the "
            'mixture\'s mean and sd are arbitrary. Lower tau_sd, or pass scale="log".'
        )
    return prior


def _summary(curve: Curve, values: np.ndarray) -> tuple[float, ...]:
    """A moment that hangs on the far tail, as a rate's can, is NaN."""
    is_far = np.abs(curve.levels - 0.5) > 0.5 - _IGNORED_TAIL

    def average(x: np.ndarray) -> float:
        terms = np.where(curve.masses > 0, curve.masses * x, 0.0)
        return terms.sum() if abs(terms[is_far]).sum() < 0.01 * abs(terms).sum() else np.nan

    mean = average(values)
    quantiles = np.interp(list(LEVELS.values()), curve.levels, values)
    return mean, np.sqrt(average((values - mean) ** 2)), *quantiles


def _fit(
    family: Conjugate, exact: Curve, components: int | None
) -> tuple[tuple[float, float, float], ...]:
    kept = np.flatnonzero(np.abs(exact.levels - 0.5) < 0.5 - _IGNORED_TAIL)[::_THINNING]
    theta = exact.points[kept]
    if family.link_name and np.abs(theta).max() > 200:
        raise ValueError(
            f"the prior spans too many orders of magnitude for a {family.name} mixture. tau_sd "
            f"and mu_sd are on the {family.link_name} scale: lower them, or pass "
            f'scale="{family.link_name}".'
        )
    fit = fit_density(family, theta, exact.density[kept], exact.masses[kept], components)
    return tuple((w, a, b) for w, a, b in np.column_stack(fit[:3]).tolist())


def _check_priors(
    hierarchy: Hierarchy, mu_mean: float, mu_sd: float, tau_sd: float, tau: float
) -> None:
    """A prior meant for other units still gives a plausible mixture."""
    precisions = 1 / (hierarchy.errors**2 + tau_sd**2)
    pooled = np.average(hierarchy.estimates, weights=precisions)
    if abs(pooled - mu_mean) > 3 * np.sqrt(mu_sd**2 + 1 / precisions.sum()):
        warn(
            f"the studies' mean, about {pooled:.3g}, lies far outside its prior, "
            f"N({mu_mean:g}, {mu_sd:g}). Set mu_mean and mu_sd for the scale of the data."
        )
    elif tau > 2.5 * tau_sd:
        warn(
            f"the studies differ more than tau_sd={tau_sd:g} allows: tau is about {tau:.3g} even "
            "so, and the prior borrows too much. Raise tau_sd."
        )
