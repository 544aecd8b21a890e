"""A mixture of multivariate normals, as the prior of a vector."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from scipy import special, stats

from pymc_lmeasure._messages import warn
from pymc_lmeasure._printing import Parts, Printed
from pymc_lmeasure.data.columns import read_finite
from pymc_lmeasure.data.numbers import normalized_weights, read_number
from pymc_lmeasure.laws.backend import as_float
from pymc_lmeasure.reading.prior_marks import MixtureMark

_DRAW_DIMS = "chain", "draw", "sample"
_MOST_CHOSEN = 4


@dataclass(frozen=True, eq=False, repr=False)
class VectorMixturePrior(Printed):
    """A mixture of multivariate normals.

    Make one with :meth:`MixturePrior.multivariate_normal`, or :meth:`MixturePrior.from_draws`.

    Attributes
    ----------
    weights, means, covariances : numpy.ndarray
        By component.
    labels : tuple or None
        Of the elements.

    Examples
    --------
    >>> prior = lm.MixturePrior.multivariate_normal(mu=[0.3, -2.6], cov=0.01 * np.eye(2))
    >>> with pm.Model():
    ...     logs = prior.robust(0.5, size=94).create_variable("control")
    ...     dist = pm.Weibull.dist(pm.math.exp(logs[0]), pm.math.exp(-logs[1]))
    """

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    labels: tuple[Any, ...] | None = None
    _n_vague: int = 0

    @property
    def mean(self) -> np.ndarray:
        """The mixture's mean."""
        return self.weights @ self.means

    @property
    def cov(self) -> np.ndarray:
        """The mixture's covariance."""
        gaps = self.means - self.mean
        return np.tensordot(self.weights, self.covariances, 1) + gaps.T * self.weights @ gaps

    def robust(
        self, weight: float, *, size: float | None = None, unit_sd: Any = None
    ) -> VectorMixturePrior:
        """Add a vague component at the mean, worth one observation. It comes last.

        Parameters
        ----------
        weight : float
            The probability that the history is irrelevant, from 0 to 1.
        size : float, optional
            How many observations, or for event times how many events, the mixture is worth. The
            vague part has that many times its covariance.
        unit_sd : float or array-like, optional
            Instead, the vague part's standard deviations. It keeps the mixture's correlations.
        """
        if not 0 <= read_number("weight", weight) <= 1:
            raise ValueError(f"weight is a probability, from 0 to 1, not {weight}.")
        if (size is None) == (unit_sd is None):
            raise TypeError("give size=, the number of events behind the mixture, or unit_sd=.")
        own = np.diag(self.cov) ** 0.5
        wide = own * read_number("size", size, 1) ** 0.5 if unit_sd is None else unit_sd
        if isinstance(wide, pd.Series) and self.labels and set(wide.index) == set(self.labels):
            wide = wide[list(self.labels)]
        wide = read_finite(wide, "unit_sd", "Give a number.")
        if len(wide) not in (1, len(own)) or (wide <= own).any():
            raise ValueError(
                f"unit_sd needs one value, or {len(own)}, above the mixture's own {own}."
            )
        return replace(
            self,
            weights=np.append((1 - weight) * self.weights, weight),
            means=np.vstack([self.means, self.mean]),
            covariances=np.concatenate(
                [self.covariances, [self.cov * np.outer(*[wide / own] * 2)]]
            ),
            _n_vague=self._n_vague + 1,
        )

    def dist(self, **options: Any) -> Variable:
        """The prior as an unnamed ``pm.Mixture``, or as its one component.

        Parameters
        ----------
        **options
            For PyMC.
        """
        distribution, arguments = self._in_pymc(self.means)
        return distribution.dist(**arguments, **options)

    def create_variable(self, name: str, **options: Any) -> Variable:
        """Add a free vector with this prior to the model of the enclosing ``with`` block.

        Parameters
        ----------
        name : str
            The variable's name.
        **options
            Such as ``dims``, whose labels are matched to the prior's.
        """
        model, own = pm.modelcontext(None), self
        if self.labels and options.get("dims") is None and not options.keys() & {"shape", "size"}:
            model.add_coord(dim := f"{name}_element", self.labels)
            options["dims"] = dim
        if self.labels and (dims := options.get("dims")) is not None:
            own = self._in_order(model.coords.get(dims if isinstance(dims, str) else dims[-1]))
        split = len(own.weights) - own._n_vague
        parts = own._part(slice(split)), own._part(slice(split, None))
        means = MixtureMark(*parts, own.weights[:split].sum())(as_float(own.means))
        distribution, arguments = own._in_pymc(means)
        return distribution(name, **arguments, **options)

    def _in_order(self, labels: Any) -> VectorMixturePrior:
        assert self.labels is not None
        if labels is None or tuple(labels) == tuple(range(len(self.labels))):
            return self
        if set(labels) != set(self.labels):
            raise ValueError(
                f"dims has the labels {list(labels)}, but the prior {list(self.labels)}."
            )
        at = [self.labels.index(x) for x in labels]
        return replace(self, means=self.means[:, at], covariances=self.covariances[:, at][:, :, at])

    def _part(self, some: slice) -> VectorMixturePrior | None:
        if not (total := self.weights[some].sum()):
            return None
        return VectorMixturePrior(
            self.weights[some] / total, self.means[some], self.covariances[some]
        )

    def _in_pymc(self, means: Any) -> tuple[Any, dict[str, Any]]:
        used = np.flatnonzero(self.weights)
        each = [{"mu": means[i], "chol": np.linalg.cholesky(self.covariances[i])} for i in used]
        if len(used) == 1:
            return pm.MvNormal, each[0]
        return pm.Mixture, {
            "w": self.weights[used],
            "comp_dists": [pm.MvNormal.dist(**x) for x in each],
        }

    def _draws(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        picks = rng.choice(len(self.weights), shape[:-1], p=self.weights)
        steps = np.linalg.cholesky(self.covariances)[picks] @ rng.normal(size=(*shape, 1))
        return self.means[picks] + steps[..., 0]

    def _parts(self) -> Parts:
        table, sds = {"weight": self.weights}, np.diagonal(self.covariances, 0, 1, 2) ** 0.5
        for i, label in enumerate(self.labels or range(self.means.shape[1])):
            table |= {f"mu[{label}]": self.means[:, i], f"sigma[{label}]": sds[:, i]}
        count = len(self.weights)
        return [f"Mixture of {count} multivariate normal{'s' * (count > 1)}", pd.DataFrame(table)]


def read_vector_mixture(weights: Any, mu: Any, cov: Any) -> VectorMixturePrior:
    labels = mu.index if isinstance(mu, pd.Series) else getattr(mu, "columns", None)
    if isinstance(cov, pd.DataFrame) and labels is not None and set(cov) == set(labels):
        cov = cov.loc[labels, labels]
    shares = normalized_weights(read_finite(weights, "weights", "Give a number."))
    means, covariances = (
        read_finite(np.ravel(x), name, "Give a number.").reshape(np.shape(x))
        for name, x in (("mu", mu), ("cov", cov))
    )
    count, size = len(shares), means.shape[-1] if means.ndim else 0
    if means.shape not in ((size,), (count, size)) or covariances.shape not in (
        (size, size),
        (count, size, size),
    ):
        raise ValueError(
            f"for {count} weights, mu and cov have the shapes {means.shape} and "
            f"{covariances.shape}."
        )
    covariances = np.broadcast_to(covariances, (count, size, size))
    if not np.allclose(covariances, covariances.mT) or np.linalg.eigvalsh(covariances).min() <= 0:
        raise ValueError("cov must be symmetric and positive definite.")
    named = None if labels is None else tuple(labels)
    return VectorMixturePrior(shares, np.broadcast_to(means, (count, size)), covariances, named)


def as_table(draws: Any) -> pd.DataFrame | None:
    """As (draw, element), if they are the draws of several numbers."""
    if isinstance(draws, xr.Dataset) and draws.data_vars:
        if any(set(x.dims) - set(_DRAW_DIMS) for x in draws.values()):
            raise ValueError("each variable of draws must be one number, or give one vector alone.")
        draws = draws.to_dataarray("element")
    if isinstance(draws, xr.DataArray) and set(_DRAW_DIMS) & set(draws.dims):
        others = [x for x in draws.squeeze().dims if x not in _DRAW_DIMS]
        if len(others) != 1:
            return None
        values = draws.transpose(..., *others).to_numpy().reshape(-1, draws.sizes[others[0]])
        return pd.DataFrame(values, columns=draws.indexes.get(others[0]))
    if isinstance(draws, pd.DataFrame):
        return draws if draws.shape[1] > 1 else None
    shape = np.shape(draws) if isinstance(draws, np.ndarray | list) else ()
    if len(shape) in (2, 3) and 1 < shape[-1] < shape[-2]:
        return pd.DataFrame(np.reshape(draws, (-1, shape[-1])))
    return None


def fit_vectors(draws: pd.DataFrame, components: int | None) -> VectorMixturePrior:
    """By EM. Each further component starts by cutting the heaviest in two."""
    x = read_finite(draws.to_numpy().ravel(), "draws", "Check their fit.").reshape(draws.shape)
    (count, size), centre = x.shape, x.mean(axis=0)
    each = 1 + size * (size + 3) / 2
    if count < (least := max(100, 10 * int(each))):
        raise ValueError(
            f"a mixture of {size} parameters needs at least {least} draws, not {count}."
        )
    if not np.ptp(x, axis=0).all() or np.linalg.eigvalsh(np.corrcoef(x.T)).min() < 1e-10:
        raise ValueError("one of the parameters is constant, or follows from the others. Omit it.")
    factor = np.linalg.cholesky(np.cov(x.T))
    z = np.linalg.solve(factor, (x - centre).T).T
    fits = [_em(z, np.ones((1, count)))]
    while len(fits) < (components or _MOST_CHOSEN):
        _, weights, means, _, claims = fits[-1]
        gaps, own = z - means[top := weights.argmax()], claims[top]
        skew = (own * (gaps**2).sum(axis=1)) @ gaps
        cuts = (gaps**2).sum(axis=1) > size, gaps @ skew > 0, *(gaps.T[:3] > 0)
        rest = np.delete(claims, top, axis=0)
        fits.append(
            max((_em(z, np.vstack([rest, own * c, own * ~c])) for c in cuts), key=lambda f: f[0])
        )
        if not components and 2 * count * (fits[-1][0] - fits[-2][0]) < each * np.log(count):
            fits.pop()  # BIC prefers the one before
            break
    _, weights, means, covariances, _ = fits[-1]
    labels = None if isinstance(draws.columns, pd.RangeIndex) else tuple(draws.columns)
    prior = VectorMixturePrior(
        weights, centre + means @ factor.T, factor @ covariances @ factor.T, labels
    )
    sds = np.diagonal(prior.covariances, 0, 1, 2) ** 0.5
    levels = np.tensordot(
        weights, special.ndtr((np.sort(x, 0) - prior.means[:, None]) / sds[:, None]), 1
    )
    gaps = np.abs(levels - (np.arange(count)[:, None] + 0.5) / count).max(axis=0)
    if gaps.max() > max(0.02, 2 / np.sqrt(count)):
        warn(
            f"the mixture fits the draws of {draws.columns[gaps.argmax()]!r} poorly: their "
            f"distribution functions differ by {gaps.max():.2g}. Put it on a scale without bounds."
        )
    return prior


def _em(z: np.ndarray, claims: np.ndarray) -> tuple[Any, ...]:
    """The mean log density, the weights, means and covariances, and each component's claims."""
    last = -np.inf
    for _ in range(200):
        masses = claims.sum(axis=1) + 1e-9
        means = claims @ z / masses[:, None]
        gaps = z - means[:, None]
        # One draw's worth of the whole spread keeps a component from closing on a few points.
        covariances = (gaps.mT * claims[:, None] @ gaps + np.eye(z.shape[1])) / (masses + 1)[
            :, None, None
        ]
        logs = np.array(
            [stats.multivariate_normal(*own).logpdf(z) for own in zip(means, covariances)]
        )
        logs += np.log(masses / masses.sum())[:, None]
        total = special.logsumexp(logs, axis=0)
        claims, last, gain = np.exp(logs - total), total.mean(), total.mean() - last
        if gain < 1e-5:
            break
    return last, masses / masses.sum(), means, covariances, claims
