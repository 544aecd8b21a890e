"""Fits built from given draws, and an L measure that shares no code with the package."""

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.link.vm import VMLinker
from scipy import integrate

import pymc_lmeasure as lm
from benchmarks.fits import draws_dataset, fit_from, sample
from pymc_lmeasure._compat import make_fit

__all__ = ["draws_dataset", "fit_from", "sample"]

IN_PYTHON = Mode(VMLinker(use_cloop=False, c_thunks=False), "fast_run").excluding(
    "fusion", "inplace", "cxx_only", "BlasOpt"
)


def quadrature_l(density, left, right, *, g, entry=None, horizon=np.inf, start=0.0, cured=None,
                 points=(), nu=0.5):  # fmt: skip
    """L by SciPy's quadrature. ``density(t, row)`` and ``cured(row)`` return one value per draw."""

    def moments(row, low, high):
        def integrand(x):
            t = np.exp(x) if start == 0 else np.sinh(x)
            value = g(np.minimum(t, horizon))
            f = density(t, row) * (t if start == 0 else np.cosh(x))
            return np.nan_to_num(np.stack([f, f * value, f * value**2], axis=1))

        cuts = [c for c in sorted({*points, horizon, 1.0}) if low < c < high]
        with np.errstate(all="ignore"):
            edges = np.array([low, *cuts, high])
            edges = (
                np.clip(np.log(edges), -200, 150) if start == 0 else np.arcsinh(edges).clip(-30, 30)
            )
            sums = sum(
                integrate.cubature(integrand, [a], [b], rtol=1e-8, atol=1e-30).estimate
                for a, b in zip(edges[:-1], edges[1:])
            )
        if cured is not None and high == np.inf:
            sums = sums + np.outer(g(horizon) ** np.arange(3), cured(row))
        return (sums[1:] / sums[0]).mean(axis=1)

    total = 0.0
    for row, (low, high) in enumerate(zip(left, right)):
        first, second = moments(row, start if entry is None else entry[row], np.inf)
        if low == high:
            bias = (first - g(min(low, horizon))) ** 2
        else:
            floor = start if entry is None else entry[row]
            seen_first, seen_second = moments(row, max(low, floor), high)
            bias = first**2 - 2 * first * seen_first + seen_second
        total += second - first**2 + nu * bias
    return total


def exponential_study(n=60, seed=0):
    rng = np.random.default_rng(seed)
    times, limits = rng.exponential(2.0, n), rng.uniform(2, 8, n)
    return np.minimum(times, limits), times <= limits


def exponential_fit(time, event, draws=1000, seed=1, prior=(2.0, 2.0), chains=1):
    """A censored exponential model with draws from its conjugate posterior."""
    with pm.Model() as model:
        rate = pm.Gamma("rate", *prior)
        lm.TimeToEvent("t", pm.Exponential.dist(rate), time=time, event=event)
    shape, exposure = prior[0] + np.sum(event), prior[1] + np.sum(time)
    rates = np.random.default_rng(seed).gamma(shape, 1 / exposure, draws)
    return model, fit_from(chains, rate=rates)


def still_fit(count=40, dims=None, coords=None, **values):
    """Every draw is the given point."""
    fit = draws_dataset(**{k: np.broadcast_to(x, (count, *np.shape(x))) for k, x in values.items()})
    for name, own in (dims or {}).items():
        fit[name] = (("chain", "draw", *own), fit[name].to_numpy())
    fit = fit.drop_dims(
        [f"{name}_dim_{i}" for name, own in (dims or {}).items() for i in range(len(own))]
    )
    return make_fit(posterior=fit.assign_coords(coords or {}))


def predicted(fit, model, kind="survival", **options):
    found = lm.predict(fit, kind, model=model, **options)
    return found.mean(["chain", "draw"]).to_numpy().squeeze()


def by_subtraction(times, seed=0):
    """The same times, as ages at exit less ages at entry."""
    ages = np.random.default_rng(seed).uniform(30, 80, np.shape(times))
    return (ages + times) - ages
