"""Monte Carlo noise is no part of an error between studies."""

import numpy as np
import pymc as pm
import pytest

import pymc_lmeasure as lm
from tests.helpers import fit_from, sample

pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto k|predict so nearly)")


def regression(size, rng):
    """A conjugate model, and a way to draw from its posterior."""
    x, y = rng.normal(size=(150, size)), rng.normal(size=150)
    with pm.Model() as model:
        sd = pm.InverseGamma("variance", 2, 2) ** 0.5
        pm.Normal("y", x @ pm.Normal("b", 0, sd, shape=size), sd, observed=y)
    covariance = np.linalg.inv(x.T @ x + np.eye(size))
    mean = covariance @ x.T @ y

    def fit(count):
        variance = (2 + y @ (y - x @ mean) / 2) / rng.gamma(2 + 75, size=count)
        steps = rng.multivariate_normal(0 * mean, covariance, count)
        return fit_from(variance=variance, b=mean + variance[:, None] ** 0.5 * steps)

    return model, fit


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize("size, count", [(20, 1000), (6, 1000), (12, 4000)])
def test_two_fits_of_one_model_differ_by_little_more_than_their_mcse(size, count):
    """With its noise left in, dse is the root of the size times as large."""
    model, fit = regression(size, np.random.default_rng(0))
    models = {0: model, 1: model}
    tables = [lm.compare({0: fit(count), 1: fit(count)}, models=models) for _ in range(6)]
    assert np.mean([x["dse"].max() / np.hypot(*x["mcse"]) for x in tables]) < 0.6 * size**0.5


@pytest.mark.slow
def test_a_curve_s_dse_is_the_same_from_the_fit_s_draws_as_from_refits():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 150, 8)), rng.normal(size=(2, 150))
    with pm.Model() as model:
        b, sd = pm.Normal("b", shape=8), pm.HalfNormal("sd")
        pm.Normal("y", x[0] @ b, sd, observed=y[0])
        lm.PowerPrior("earlier", pm.Normal.dist(x[1] @ b, sd), a0=0.5, observed=y[1])
    fit, options = (
        sample(model, 500),
        {"model": model, "a0": [0, 0.4, 0.5, 0.6], "parameters": "sd"},
    )
    reweighted, refitted = (lm.power_curve(fit, refit=x, **options) for x in (False, True))
    assert "reweighted" in reweighted["route"]
    np.testing.assert_allclose(reweighted["dse"], refitted["dse"], rtol=0.3)
