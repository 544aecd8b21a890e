"""A prior that is a mixture of conjugate distributions."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from scipy import optimize, special

from pymc_lmeasure._compat import is_fit
from pymc_lmeasure._messages import check_choice, check_count, warn
from pymc_lmeasure._printing import Parts, Printed
from pymc_lmeasure.borrowing.conjugate import FAMILIES, Conjugate
from pymc_lmeasure.borrowing.effective_size import elir
from pymc_lmeasure.borrowing.mixture_fit import MOST_COMPONENTS, fit_draws
from pymc_lmeasure.borrowing.summaries import read_summaries
from pymc_lmeasure.borrowing.vector_mixture import (
    VectorMixturePrior,
    as_table,
    fit_vectors,
    read_vector_mixture,
)
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.labels import check_aligned
from pymc_lmeasure.data.numbers import normalized_weights, read_number
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.reading.prior_marks import MixtureMark

LEVELS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}
_IN_PYMC = {"normal": pm.Normal, "beta": pm.Beta, "gamma": pm.Gamma}
_FEWEST_DRAWS = 100


@dataclass(frozen=True, repr=False)
class MixturePrior(Printed):
    """A mixture of normal, beta or gamma distributions, as the prior of one parameter.

    Make one with :meth:`normal`, :meth:`beta`, :meth:`gamma`, :meth:`from_draws` or
    :func:`map_prior`. It never changes: :meth:`robust` and :meth:`update` return another.

    Attributes
    ----------
    family : {"normal", "beta", "gamma"}
    components : tuple
        The weight and the two parameters of each component.

    Examples
    --------
    >>> prior = lm.MixturePrior.beta(weights=[0.7, 0.3], alpha=[30, 4], beta=[90, 10]).robust(0.2)
    >>> prior
    Mixture of 3 beta distributions: mean 0.3086, sd 0.1737, 95% from 0.09285 to 0.875
       weight  alpha  beta
    0    0.56     30    90
    1    0.24      4    10
    2     0.2      1     1
    >>> with pm.Model():
    ...     control = prior.create_variable("control")
    ...     _ = pm.Binomial("responders", 6, control, observed=1)
    """

    family: str
    components: tuple[tuple[float, float, float], ...]
    _n_vague: int = field(default=0, compare=False, kw_only=True)  # the last ones

    @staticmethod
    def normal(weights: Any = 1.0, *, mu: Any, sigma: Any) -> MixturePrior:
        """A mixture of normals, for a mean or a coefficient.

        Parameters
        ----------
        weights : array-like
            They sum to 1. Leave them out for one component.
        mu, sigma : array-like
            Means and standard deviations. One number serves all the components.
        """
        return _checked("normal", weights, mu, sigma)

    @staticmethod
    def beta(weights: Any = 1.0, *, alpha: Any, beta: Any) -> MixturePrior:
        """A mixture of betas, for a probability.

        Parameters
        ----------
        weights : array-like
            They sum to 1. Leave them out for one component.
        alpha, beta : array-like
            The shapes. One number serves all the components.
        """
        return _checked("beta", weights, alpha, beta)

    @staticmethod
    def gamma(weights: Any = 1.0, *, alpha: Any, beta: Any) -> MixturePrior:
        """A mixture of gammas, for a rate of events.

        Parameters
        ----------
        weights : array-like
            They sum to 1. Leave them out for one component.
        alpha, beta : array-like
            Shapes and rates. One number serves all the components.
        """
        return _checked("gamma", weights, alpha, beta)

    @staticmethod
    def multivariate_normal(weights: Any = 1.0, *, mu: Any, cov: Any) -> VectorMixturePrior:
        """A mixture of multivariate normals, for a vector.

        Parameters
        ----------
        weights : array-like
            They sum to 1. Leave them out for one component.
        mu, cov : array-like
            A mean and a covariance matrix, for all the components or along a first axis for each.
        """
        return read_vector_mixture(weights, mu, cov)

    @staticmethod
    def from_draws(draws: Any, family: str, *, components: int | None = None) -> Any:
        """Fit a mixture to draws by maximum likelihood. The same draws give the same mixture.

        Parameters
        ----------
        draws : array-like or DataArray
            At least 100 equally weighted draws of one parameter, in a row or by chain and draw.
            For "normal" they may be of a vector, along a last axis or as the columns of a data
            frame or the variables of a Dataset. That gives a :class:`VectorMixturePrior`.
        family : {"normal", "beta", "gamma"}
            The components' distribution.
        components : int, optional
            How many, at most 10. By default BIC chooses up to 6.

        Examples
        --------
        >>> draws = np.random.default_rng(0).beta(5, 15, 4000)
        >>> round(lm.MixturePrior.from_draws(draws, "beta").ess())
        20
        """
        check_choice("family", family, tuple(FAMILIES))
        if components is not None:
            components = check_count("components", components, most=MOST_COMPONENTS)
        if family == "normal" and (table := as_table(draws)) is not None:
            return fit_vectors(table, components)
        kind = FAMILIES[family]
        values = np.sort(_read_draws(draws, kind))
        prior = _checked(family, *fit_draws(kind, kind.link(values), components)[:3])
        gap = np.abs(prior.cdf(values) - (np.arange(len(values)) + 0.5) / len(values)).max()
        if gap > max(0.02, 1.63 / np.sqrt(len(values))):  # Kolmogorov's 1% point
            warn(
                f"the mixture fits the draws poorly: their distribution functions differ by "
                f"{gap:.2g}. Pass more components=, or fit normals on a scale without bounds."
            )
        return prior

    @property
    def weights(self) -> np.ndarray:
        """The components' weights."""
        return np.array(self.components)[:, 0]

    @property
    def mean(self) -> float:
        """The mixture's mean."""
        weights, parts = self._frozen()
        return float(weights @ parts.mean())

    @property
    def sd(self) -> float:
        """The mixture's standard deviation."""
        weights, parts = self._frozen()
        return float(np.sqrt(weights @ (parts.var() + (parts.mean() - self.mean) ** 2)))

    def pdf(self, x: Any) -> Any:
        """The density.

        Parameters
        ----------
        x : float or array-like
            Values of the parameter.
        """
        weights, parts = self._frozen()
        return parts.pdf(np.asarray(x, float)[..., None]) @ weights

    def cdf(self, x: Any) -> Any:
        """The probability of a value up to x.

        Parameters
        ----------
        x : float or array-like
            Values of the parameter.
        """
        weights, parts = self._frozen()
        return parts.cdf(np.asarray(x, float)[..., None]) @ weights

    def quantile(self, q: Any) -> Any:
        """The inverse of :meth:`cdf`.

        Parameters
        ----------
        q : float or array-like
            Probabilities between 0 and 1.
        """
        weights, parts = self._frozen()

        def solve(level: float) -> float:
            def excess(x: float) -> float:
                if level > 0.5:
                    return 1 - level - weights @ parts.sf(x)
                return weights @ parts.cdf(x) - level

            own = parts.ppf(read_number("q", level, 0, 1))
            low, high = own.min(), own.max()
            if excess(low) >= 0 or excess(high) <= 0:  # by rounding, if the components agree
                return low if excess(low) >= 0 else high
            return optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-14, maxiter=5000)

        return np.vectorize(solve, otypes=[float])(q)[()]

    def summary(self) -> pd.Series:
        """The mean, the standard deviation, the median and the central 95% interval."""
        values = [self.mean, self.sd, *self.quantile(list(LEVELS.values()))]
        return pd.Series(values, ["mean", "sd", *LEVELS])

    def to_frame(self) -> pd.DataFrame:
        """A row for each component."""
        return pd.DataFrame(self.components, columns=["weight", *self._kind.parameters])

    def robust(
        self, weight: float, *, mean: float | None = None, unit_sd: float | None = None
    ) -> MixturePrior:
        """Add a vague component, which takes over if the data conflict with the rest.

        It comes last. It is Beta(1, 1), a normal worth one observation, or a gamma worth one event.

        Parameters
        ----------
        weight : float
            The probability that the history is irrelevant, from 0 to 1.
        mean : float, optional
            The vague component's mean: by default 0.5 for a beta, whose shapes sum to 2, and
            otherwise the mixture's own.
        unit_sd : float
            For a normal mixture only: the standard deviation of one observation. For a log
            hazard ratio under equal allocation, an event has 2.
        """
        if not 0 <= read_number("weight", weight) <= 1:
            raise ValueError(f"weight is a probability, from 0 to 1, not {weight}.")
        unit_sd = self._unit_sd(unit_sd)
        if mean is None:
            mean = 0.5 if self.family == "beta" else self.mean
        mean = read_number("mean", mean, *self._kind.support)
        if self.family == "normal":
            vague = mean, unit_sd
        else:
            vague = (2 * mean, 2 - 2 * mean) if self.family == "beta" else (1.0, 1 / mean)
        rows = [*(((1 - weight) * w, a, b) for w, a, b in self.components), (weight, *vague)]
        return replace(_checked(self.family, *np.transpose(rows)), _n_vague=self._n_vague + 1)

    def update(
        self,
        *,
        responders: int | None = None,
        patients: int | None = None,
        estimate: float | None = None,
        se: float | None = None,
        events: int | None = None,
        exposure: float | None = None,
    ) -> MixturePrior:
        """The exact posterior after one study, with the components in the same order.

        Parameters
        ----------
        responders, patients : int
            For a beta mixture.
        estimate, se : float
            For a normal mixture: an estimate and its standard error.
        events, exposure : float
            For a gamma mixture: a Poisson count, or the events among exponential times, and the
            total time at risk.

        Examples
        --------
        >>> prior = lm.MixturePrior.beta(alpha=30, beta=90).robust(0.2)
        >>> prior.update(responders=5, patients=6).weights.round(2)
        array([0.13, 0.87])
        """
        counts = {"responders": responders, "patients": patients, "events": events}
        kind, first, second = read_summaries(**counts, exposure=exposure, estimate=estimate, se=se)
        if kind is not self._kind:
            raise TypeError(f"a {self.family} mixture takes {'= and '.join(self._kind.data)}=.")
        if len(first) > 1:
            raise ValueError("update takes one study's totals. Call it again for the next study.")
        weights, a, b = np.transpose(self.components)
        a, b, evidence = kind.update(a, b, first[0], second[0])
        with np.errstate(divide="ignore"):
            return _checked(self.family, special.softmax(np.log(weights) + evidence), a, b)

    def ess(
        self,
        unit_sd: float | None = None,
        *,
        method: str = "elir",
        scale: str | None = None,
        unit: str | None = None,
    ) -> float:
        """The effective sample size: how many observations the prior is worth.

        Parameters
        ----------
        unit_sd : float
            For a normal mixture only: the standard deviation of one observation.
        method : {"elir", "moment"}
            The expected local information ratio, which n observations raise by n on average; or
            the size of the one conjugate distribution with the same mean and variance.
        scale : {"logit", "log"}, optional
            Take the ELIR of a probability's logit, or of a rate's log. On the parameter's own
            scale a shape below 1 makes it diverge, and a shape of exactly 1 lowers it:
            Beta(1, 1) is worth 0 there, and 2 on the logit scale.
        unit : {"exposure", "events"}
            For a gamma mixture only: count time at risk, which is the default, or events.

        References
        ----------
        Neuenschwander, Weber, Schmidli and O'Hagan (2020). Predictively consistent prior effective
        sample sizes. Biometrics 76, 578-587.

        Examples
        --------
        >>> prior = lm.MixturePrior.beta(alpha=10, beta=2).robust(0.2)
        >>> [round(x, 2) for x in (prior.ess(), prior.ess(scale="logit"))]
        [7.65, 8.05]
        """
        check_choice("method", method, ("elir", "moment"))
        if scale is not None and (method == "moment" or self.family == "normal"):
            raise ValueError("scale is only for the ELIR of a beta or gamma mixture. Leave it out.")
        check_choice(f"the scale of a {self.family} mixture", scale, (None, self._kind.link_name))
        if unit is not None and self.family != "gamma":
            raise ValueError("unit is only for a gamma mixture. Leave it out.")
        check_choice("unit", unit, (None, "exposure", "events"))
        factor = self._unit_sd(unit_sd) ** 2
        if method == "elir":
            return factor * elir(self._kind, *self._present(), scale is not None, unit == "events")
        mean, variance = self.mean, self.sd**2
        if self.family == "gamma":
            return (mean**2 if unit == "events" else mean) / variance
        return mean * (1 - mean) / variance - 1 if self.family == "beta" else factor / variance

    def dist(self, **options: Any) -> Variable:
        """The prior as an unnamed ``pm.Mixture``, or as its one component.

        Parameters
        ----------
        **options
            Such as ``shape``, for independent copies.
        """
        distribution, arguments = self._in_pymc()
        return distribution.dist(**arguments, **options)

    def create_variable(self, name: str, **options: Any) -> Variable:
        """Add a free variable with this prior to the model of the enclosing ``with`` block.

        Parameters
        ----------
        name : str
            The variable's name.
        **options
            Such as ``dims`` or ``shape``, for independent copies.
        """
        distribution, arguments = self._in_pymc()
        split, key = len(self.components) - self._n_vague, next(iter(arguments))
        parts = self._part(slice(split)), self._part(slice(split, None))
        arguments[key] = MixtureMark(*parts, self.weights[:split].sum())(as_float(arguments[key]))
        return distribution(name, **arguments, **options)

    def _part(self, some: slice) -> MixturePrior | None:
        if not (total := self.weights[some].sum()):
            return None
        return MixturePrior(
            self.family, tuple((w / total, a, b) for w, a, b in self.components[some])
        )

    def _draws(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        weights, a, b = self._present()
        picks = rng.choice(len(weights), shape, p=weights)
        return self._kind.frozen(a[picks], b[picks]).rvs(random_state=rng)

    def _parts(self) -> Parts:
        count, (mean, sd, low, _, high) = len(self.components), self.summary()
        what = f"Mixture of {count} {self.family} distribution{'s' * (count > 1)}"
        headline = f"{what}: mean {mean:.4g}, sd {sd:.4g}, 95% from {low:.4g} to {high:.4g}"
        return [headline, self.to_frame()]

    @property
    def _kind(self) -> Conjugate:
        return FAMILIES[self.family]

    def _present(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Without the components of weight 0."""
        weights, a, b = np.transpose([row for row in self.components if row[0] > 0])
        return weights, a, b

    def _frozen(self) -> tuple[np.ndarray, Any]:
        weights, a, b = self._present()
        return weights, self._kind.frozen(a, b)

    def _in_pymc(self) -> tuple[Any, dict[str, Any]]:
        weights, a, b = self._present()
        component, names = _IN_PYMC[self.family], self._kind.parameters
        if len(weights) == 1:
            return component, dict(zip(names, (a[0], b[0])))
        return pm.Mixture, {"w": weights, "comp_dists": component.dist(**dict(zip(names, (a, b))))}

    def _unit_sd(self, value: float | None) -> float:
        if self.family != "normal":
            if value is not None:
                raise ValueError("unit_sd is only for a normal mixture. Leave it out.")
            return 1.0
        if value is None:
            raise TypeError(
                "a normal mixture needs unit_sd=, the standard deviation of one observation. For "
                "a log hazard ratio under equal allocation, an event has 2."
            )
        return read_number("unit_sd", value, 0)


def _checked(family: str, weights: Any, a: Any, b: Any) -> MixturePrior:
    names = ("weights", *FAMILIES[family].parameters)
    given = dict(zip(names, (weights, a, b)))
    for name, values in given.items():
        if isinstance(values, Variable):
            raise TypeError(f"{name} must be numbers. For a mixture of variables, use pm.Mixture.")
    check_aligned(**given)
    columns = {name: read_finite(x, name, "Give a number.") for name, x in given.items()}
    weights = normalized_weights(columns.pop("weights"))
    for name, values in columns.items():
        if len(values) not in (1, len(weights)):
            raise ValueError(
                f"{name} has {len(values)} values but weights has {len(weights)}. Give one of "
                "each for every component."
            )
        if name != "mu" and (values <= 0).any():
            raise ValueError(f"{name} must be positive, but is {values.tolist()}.")
    rows = np.column_stack(np.broadcast_arrays(weights, *columns.values()))
    return MixturePrior(family, tuple((w, a, b) for w, a, b in rows.tolist()))


def _read_draws(draws: Any, family: Conjugate) -> np.ndarray:
    if is_fit(draws) or isinstance(draws, xr.Dataset | pd.DataFrame | Variable):
        raise TypeError('draws must be the values of one parameter, as in idata.posterior["p"].')
    if isinstance(draws, xr.DataArray) and {"chain", "draw", "sample"} & set(draws.dims):
        if others := [x for x in draws.squeeze().dims if x not in ("chain", "draw", "sample")]:
            raise ValueError(f"draws holds a parameter for each {others[0]!r}. Pick one by .sel.")
    elif len(shape := np.squeeze(draws).shape) > 2 or (len(shape) == 2 and shape[0] > shape[1]):
        raise ValueError(
            f"draws has shape {shape}, which looks like several parameters. Give the draws of "
            "one, in a row or by chain and draw."
        )
    values = read_finite(np.ravel(draws), "draws", "Check the fit that they came from.")
    if len(values) < _FEWEST_DRAWS:
        raise ValueError(f"a mixture needs at least {_FEWEST_DRAWS} draws, not {len(values)}.")
    low, high = family.support
    if values.min() <= low or values.max() >= high:
        raise ValueError(
            f"a {family.name} mixture needs draws strictly between {low:g} and {high:g}, but they "
            f'run from {values.min():g} to {values.max():g}. On other scales, use "normal".'
        )
    repeats = np.unique(values, return_counts=True)[1]
    if len(repeats) < _FEWEST_DRAWS / 2 or repeats.max() > len(values) / 5:
        raise ValueError(
            f"the draws have {len(repeats)} distinct values, one of them {repeats.max()} times. "
            "Give unrounded draws of a continuous parameter, from a sampler that moved."
        )
    return values
