"""What is drawn from, and what is integrated, is the density that PyMC samples."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.transforms import Interval
from scipy import stats

import pymc_lmeasure as lm
from tests.helpers import fit_from

RNG = np.random.default_rng(0)
Y = RNG.normal(0.3, 1, 12)
FIT = fit_from(mu=RNG.normal(Y.sum() / 13, 13**-0.5, 1000))


def standard(value, mu=0.0):
    return -((value - mu) ** 2 + np.log(2 * np.pi)) / 2


def replicated(model, fit=FIT, replicates=200, **options):
    options |= {"models": {"m": model}, "replicates": replicates, "progressbar": False}
    return lm.calibrate({"m": fit}, **options).replicates["l"].to_numpy().ravel()


@pytest.mark.parametrize("prior", [pm.Uniform, pm.TruncatedNormal])
def test_an_interval_transform_cuts_a_prior_that_has_one_already(prior):
    wide = {"sigma": 1e4} if prior is pm.TruncatedNormal else {}
    with pm.Model() as model:
        p = prior("p", lower=0, upper=1, default_transform=Interval(0.2, 0.4), **wide)
        pm.Binomial("y", 20, p, observed=6)
    low, high = stats.beta(7, 15).cdf([0.2, 0.4])
    fit = fit_from(p=stats.beta(7, 15).ppf(RNG.uniform(low, high, 1000)))
    result = lm.marginal_likelihood(fit, model=model)
    assert result.log_value == pytest.approx(np.log((high - low) / 21 / 0.2), abs=0.05)


def test_a_circular_density_is_not_integrated():
    with pm.Model() as model:
        angle = pm.VonMises("angle", 0, 0.5)
        pm.VonMises("y", angle, 2.0, observed=Y)
        with pytest.raises(ValueError, match="'angle' has a circular transform"):
            lm.PowerPrior("old", pm.VonMises.dist(angle, 2.0), a0=pm.Beta("a0", 1, 1), observed=Y)
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("mu", 0, 0.5), 2.0, observed=Y)
    with pytest.raises(ValueError, match="circular transform"):
        lm.marginal_likelihood(FIT, model=model)


@pytest.mark.parametrize("random", [None, lambda rng, size: rng.normal(9, 1, size)])
def test_a_custom_prior_is_drawn_by_its_density(random):
    with pm.Model() as model:
        pm.Normal("y", pm.CustomDist("mu", logp=standard, random=random), 1, observed=Y)
    # The squared residuals have the mean 11 + 1 / 13.
    values = replicated(model)
    assert abs(values.mean() - (12 + 12 / 13 + (11 + 1 / 13) / 2)) < 4 * values.std() / 200**0.5


def test_a_resized_custom_dist_follows_the_power_prior():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 3)
        pm.Potential("data", standard(Y, mu))
        lm.PowerPrior("old", pm.Normal.dist(mu, 1), a0=1.0, observed=np.zeros(200))
    dist = pm.CustomDist.dist(
        mu, dist=lambda mu, size: mu + pm.Normal.dist(size=size), logp=standard
    )
    fit = fit_from(mu=RNG.normal(Y.sum() / 212, 212**-0.5, 400))
    values = replicated(model, fit, 40, response={"m": lm.Response(dist, observed=Y)})
    assert values.mean() == pytest.approx(18, abs=1.5)


@pytest.mark.parametrize(
    ("random", "message"),
    [
        (None, "no way to draw replicates"),
        (
            lambda mu, rng, size: rng.normal(mu + 0.3, 1, size),
            "draws values that its logp does not",
        ),
        (lambda mu, rng, size: rng.normal(mu, 1.4, size), "draws values that its logp does not"),
    ],
)
def test_a_response_whose_draws_are_not_its_density_is_refused(random, message):
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("mu"), logp=standard, random=random, observed=Y)
    with pytest.raises(ValueError, match=f"Model 'm'.*{message}"):
        replicated(model)
