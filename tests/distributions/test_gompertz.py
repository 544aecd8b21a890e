"""A posterior that straddles shape 0 cures some in one draw, and none in the next."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_lmeasure as lm
from pymc_lmeasure.distributions.as_law import law_of
from pymc_lmeasure.distributions.gompertz import GompertzLaw
from tests.helpers import fit_from, quadrature_l

SHAPES, RATE = np.array([-0.9, -0.2, 0.0, 0.6]), 0.5
TIMES, EVENTS = [0.4, 1.1, 0.7, 2.0], [1, 1, 1, 0]


def survival(t, shape=SHAPES):
    return np.exp(-RATE * t * special.exprel(shape * t))


@pytest.fixture(scope="module")
def straddling():
    with pm.Model() as model:
        lm.TimeToEvent("t", lm.Gompertz.dist(pm.Normal("shape"), RATE), time=TIMES, event=EVENTS)
    return fit_from(shape=SHAPES), model


def test_l_goes_to_a_horizon(straddling):
    fit, model = straddling
    cured = np.array([np.exp(RATE / x) if x < 0 else 0.0 for x in SHAPES])
    expected = quadrature_l(
        lambda t, _: (
            RATE * np.exp(SHAPES * np.minimum(t, 500)) * survival(np.minimum(t, 500)) * (t < 500)
        ),
        TIMES,
        [0.4, 1.1, 0.7, np.inf],
        g=np.log,
        horizon=2.0,
        cured=lambda _: cured,
    )
    found = lm.l_measure(fit, model=model)
    assert found.value == pytest.approx(expected, rel=2e-4) and "horizon" in str(found)
    with pytest.raises(ValueError, match="horizon"):
        lm.l_measure(fit, model=model, horizon=None)


def test_quantiles_and_means_are_infinite_where_they_are(straddling):
    fit, model = straddling

    def first(kind, **options):
        return lm.predict(fit, kind, model=model, **options).isel(subject=0).values.ravel()

    np.testing.assert_allclose(first("cure"), [np.exp(-5 / 9), np.exp(-2.5), 0, 0])
    with pytest.warns(UserWarning, match="quantile of the time is infinite in up to 25%"):
        median = first("quantile")
    assert median[0] == np.inf
    np.testing.assert_allclose(survival(median[1:], SHAPES[1:]), 0.5)
    with pytest.warns(UserWarning, match="mean time is infinite in up to 50%"):
        mean = first("rmst", times=[np.inf])
    last = integrate.quad(survival, 0, 20, args=(0.6,))[0]
    np.testing.assert_allclose(mean, [np.inf, np.inf, 2, last], rtol=1e-6)


@pytest.mark.parametrize("shape", [-1e-3, -1e-9, 0.0, 1e-14, 4.9e-4, 5.1e-4])
def test_the_gradient_through_zero(shape):
    slope = pt.grad(GompertzLaw(x := pt.dscalar(), 1.0).cumhaz(2.0), x).eval(
        {x: shape}, mode="FAST_COMPILE"
    )
    assert slope == pytest.approx(
        integrate.quad(lambda t: t * np.exp(shape * t), 0, 2)[0], rel=1e-10
    )


def test_a_shape_that_cannot_be_negative_cures_nobody():
    with pm.Model():
        rising = 0.3, 0.0, pm.HalfNormal("a"), pm.LogNormal("b"), pt.exp(pm.Normal("c"))
        falling = -0.3, pm.Normal("d"), -pm.HalfNormal("e"), pm.Data("f", 0.3)
    assert not any(law_of(lm.Gompertz.dist(x, 1.0)).cure for x in rising)
    assert all(law_of(lm.Gompertz.dist(x, 1.0)).cure for x in falling)


@pytest.mark.parametrize("dims", [None, "row"])
def test_its_shape_is_not_taken_for_pymcs(dims):
    with pm.Model(coords={"row": range(4)}) as model:
        first = lm.Gompertz("first", 0.6, RATE, observed=TIMES, dims=dims)
        second = lm.Gompertz("second", shape=0.6, rate=RATE, observed=TIMES, dims=dims)
    assert first.shape.eval() == second.shape.eval() == 4
    expected = 2 * stats.gompertz(RATE / 0.6, scale=1 / 0.6).logpdf(TIMES).sum()
    assert model.logp().eval() == pytest.approx(expected)
