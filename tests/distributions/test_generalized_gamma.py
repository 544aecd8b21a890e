"""Against quadrature of the density as Prentice wrote it, and against SciPy's own."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_lmeasure as lm
from pymc_lmeasure.distributions.generalized_gamma import GeneralizedGammaLaw
from tests.helpers import fit_from

W = np.array([-7.0, -2.5, -0.3, 0.0, 0.4, 1.7, 4.5, 6.0])
RULE = np.polynomial.legendre.leggauss(40)
SHAPES = [1e-9, 1e-4, 0.02, 0.0999, 0.1001, 0.3, 0.32, 0.6]


def log_kernel(w, q):
    """(q w - exp(q w) + 1) / q^2, as an integral in which nothing cancels."""
    x, weights = RULE
    return -(w**2) * (weights / 2 * (1 - x) / 2) @ np.exp(q * w * (x + 1) / 2)


def area(q, low, high):
    options = {"epsabs": 0, "epsrel": 1e-13, "limit": 200}
    return integrate.quad(lambda w: np.exp(log_kernel(w, q)), low, high, **options)[0]


def log_survival(w, q):
    above, below = area(q, w, 45), area(q, -45, w)
    return -np.log1p(below / above)


@pytest.mark.parametrize("q", [0.0, *SHAPES, *-np.array(SHAPES)])
def test_both_tails_near_the_log_normal(q):
    law, t = GeneralizedGammaLaw(0.0, 1.0, q), np.exp(W)
    np.testing.assert_allclose(-law.cumhaz(t), [log_survival(w, q) for w in W], rtol=1e-9)
    np.testing.assert_allclose(law.logcdf(t), [log_survival(-w, -q) for w in W], rtol=1e-9)
    expected = [log_kernel(w, q) - np.log(area(q, -45, 45)) - w for w in W]
    np.testing.assert_allclose(law.logpdf(t), expected, rtol=1e-11)


@pytest.mark.parametrize("q", [-6.0, -2.0, -0.7, -0.05, 0.05, 0.7, 1.0, 2.0, 6.0])
def test_it_is_scipys_in_other_parameters(q):
    mu, sigma, t = 0.4, 1.3, np.geomspace(0.05, 30, 9)
    peer = stats.gengamma(q**-2, q / sigma, scale=np.exp(mu) * (q * q) ** (sigma / q))
    law, inside = GeneralizedGammaLaw(mu, sigma, q), (peer.sf(t) > 1e-9) & (peer.cdf(t) > 1e-9)
    t = t[inside]
    np.testing.assert_allclose(np.exp(-law.cumhaz(t)), peer.sf(t), rtol=1e-9)
    np.testing.assert_allclose(law.logpdf(t), peer.logpdf(t), rtol=1e-9)
    np.testing.assert_allclose(law.inverse(law.cumhaz(t)), t, rtol=1e-8)


@pytest.mark.parametrize("q", [-3.0, -0.01, 0.0, 1e-6, 0.01, 3.0])
def test_far_times_give_a_rising_cumulative_hazard(q):
    cumhaz = GeneralizedGammaLaw(0.0, 0.05, q).cumhaz(np.geomspace(1e-300, 1e300, 4001))
    assert (cumhaz[1:] >= cumhaz[:-1] - 1e-290).all() and cumhaz[0] < 1e-200 and cumhaz[-1] > 500


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_the_gradient_through_zero(mode):
    mu, q = pt.dscalars("mu", "q")
    logp = -GeneralizedGammaLaw(mu, 1.0, q).cumhaz(np.exp(W[1:-1])).sum()
    slopes = pytensor.function([mu, q], pt.grad(logp, [mu, q]), mode=mode)

    def slope(mu, q):
        steps = np.array([-2, -1, 1, 2]) * 1e-3
        values = [sum(log_survival(w - mu(h), q(h)) for w in W[1:-1]) for h in steps]
        return np.dot(values, [1, -8, 8, -1]) / 12e-3

    for at in (-0.5, -0.1, -1e-7, 0.0, 1e-12, 0.05, 0.1, 0.4):
        expected = (
            slope(lambda h: h, lambda h, at=at: at),
            slope(lambda h: 0, lambda h, at=at: at + h),
        )
        np.testing.assert_allclose(slopes(0.0, at), expected, rtol=1e-7)


def test_its_graph_pickles():
    logp = pm.logcdf(lm.GeneralizedGamma.dist(0.0, 1.0, 1.0), 2.0)
    assert pickle.loads(pickle.dumps(logp)).eval() == pytest.approx(np.log(1 - np.exp(-2)))


def test_a_mean_that_only_some_draws_have():
    with pm.Model() as model:
        lm.TimeToEvent(
            "t", lm.GeneralizedGamma.dist(0, 1, pm.Normal("q")), time=[1, 2], event=[1, 0]
        )
    with pytest.warns(UserWarning, match="mean time is infinite in up to 50% of the draws"):
        mean = lm.predict(fit_from(q=np.array([-1.2, 1.0])), "rmst", model=model, times=[np.inf])
    np.testing.assert_allclose(mean.isel(subject=0).values.ravel(), [np.inf, 1.0], rtol=1e-6)
