"""The power prior and its constant, against conjugate closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_lmeasure as lm
from pymc_lmeasure._compat import effective_size
from pymc_lmeasure._graph import Program
from tests.helpers import exponential_study, sample

RNG = np.random.default_rng(0)
A0 = np.r_[0, np.geomspace(0.001, 1, 13)]


def gamma_integral(shape, rate):
    return special.gammaln(shape) - shape * np.log(rate)


class Binomial:
    studies = [{"observed": np.array([12, 20, 15])}, {"observed": np.array([25, 22])}]

    def dist():
        return pm.Binomial.dist(50, pm.Beta("theta", 2, 3))

    def statistics(observed):
        return observed.sum(), (50 - observed).sum(), np.log(special.comb(50, observed)).sum()

    def log_c(yes, no, constant):
        return special.betaln(2 + yes, 3 + no) - special.betaln(2, 3) + constant

    def posterior(yes, no, _):
        return stats.beta(2 + yes, 3 + no)


class Poisson:
    studies = [{"observed": RNG.poisson(3, 80)}, {"observed": RNG.poisson(4, 40)}]

    def dist():
        return pm.Poisson.dist(pm.Gamma("theta", 0.5, 0.01))

    def statistics(observed):
        return observed.sum(), len(observed), -special.gammaln(observed + 1).sum()

    def log_c(count, exposure, constant):
        return gamma_integral(0.5 + count, 0.01 + exposure) - gamma_integral(0.5, 0.01) + constant

    def posterior(count, exposure, _):
        return stats.gamma(0.5 + count, scale=1 / (0.01 + exposure))


class CensoredExponential(Poisson):
    studies = [dict(zip(["time", "event"], exponential_study(n, n))) for n in (200, 50)]

    def dist():
        return pm.Exponential.dist(pm.Gamma("theta", 0.5, 0.01))

    def statistics(time, event):
        return event.sum(), time.sum(), 0


class Normal:
    studies = [{"observed": RNG.normal(1, 1, 300)}, {"observed": RNG.normal(1.5, 1, 60)}]

    def dist():
        return pm.Normal.dist(pm.Normal("theta", 0, 10), 1)

    def statistics(observed):
        return observed.sum(), len(observed), stats.norm.logpdf(observed).sum()

    def log_c(total, n, constant):
        return constant + total**2 / (n + 0.01) / 2 - np.log1p(100 * n) / 2

    def posterior(total, n, _):
        return stats.norm(total / (n + 0.01), (n + 0.01) ** -0.5)


every_family = pytest.mark.parametrize("family", [Binomial, Poisson, CensoredExponential, Normal])


def combined(family, *weights):
    pairs = zip(weights, family.studies)
    return sum(np.multiply.outer(np.array(family.statistics(**x), float), w) for w, x in pairs)


def log_density(model, thetas, **others):
    function = Program(model.value_vars, [model.logp(jacobian=False)])
    transform = model.rvs_to_transforms[model["theta"]]
    values = thetas if transform is None else transform.forward(thetas).eval()
    return np.array([function(np.array(x), *map(np.array, others.values()))[0] for x in values])


@every_family
@pytest.mark.parametrize("weights", [(0.0,), (0.3,), (1.0,), (0.2, 0.7)])
def test_a_fixed_weight_gives_the_conjugate_prior(family, weights):
    with pm.Model() as model:
        dist = family.dist()
        for i, a0 in enumerate(weights):
            lm.PowerPrior(f"study{i}", dist, a0=a0, **family.studies[i])
    exact = family.posterior(*combined(family, *weights))
    thetas = exact.ppf([0.05, 0.3, 0.9])
    assert np.ptp(log_density(model, thetas) - exact.logpdf(thetas)) < 1e-8


@every_family
@pytest.mark.slow
def test_log_c_with_one_study_and_with_two(family):
    with pm.Model() as model:
        dist, a0 = family.dist(), pm.Uniform("a0", shape=2)
        one, two = (lm.PowerPrior(f"s{i}", dist, a0=a0[i], **family.studies[i]) for i in range(2))
    np.testing.assert_allclose(one.log_constant(A0), family.log_c(*combined(family, A0)), atol=0.05)
    grid = np.meshgrid(A0, A0)
    np.testing.assert_allclose(
        two.log_constant(*grid), family.log_c(*combined(family, *grid)), atol=0.05
    )
    assert 0 < two.log_constant_error < 0.1
    exact = family.posterior(*combined(family, 0.2, 0.7))
    thetas = exact.ppf([0.05, 0.9])
    values = log_density(model, thetas, a0=special.logit([0.2, 0.7]))
    np.testing.assert_allclose(values, exact.logpdf(thetas), atol=0.05)


@pytest.mark.slow
def test_the_normalized_posterior_of_a0_is_exact_in_any_time_unit():
    (old, new), family = CensoredExponential.studies, CensoredExponential
    new = {"time": new["time"] * 1.6, "event": new["event"]}
    extra = np.array(family.statistics(**new))

    def density(a0):
        prior = combined(family, a0)
        return np.exp(family.log_c(*(prior + extra)) - family.log_c(*prior) + 90)

    exact = (
        integrate.quad(lambda a0: a0 * density(a0), 0, 1, epsabs=0)[0]
        / integrate.quad(density, 0, 1, epsabs=0)[0]
    )
    for unit in (1, 365):
        with pm.Model() as model:
            dist = pm.Exponential.dist(pm.Gamma("rate", 0.5, 0.01 * unit))
            lm.TimeToEvent("t", dist, time=new["time"] * unit, event=new["event"])
            lm.PowerPrior(
                "old", dist, a0=pm.Beta("a0", 1, 1), time=old["time"] * unit, event=old["event"]
            )
        fit = sample(model, 3000, target_accept=0.9)
        a0 = fit["posterior"]["a0"].to_numpy()
        assert abs(a0.mean() - exact) < 4 * a0.std() / effective_size(a0) ** 0.5
    weights = lm.power_weights(fit, 0.4)
    expected = family.posterior(*(combined(family, 0.4) + extra))
    mean = float((weights.weights * fit["posterior"]["rate"]).sum()) * 365
    assert abs(mean - expected.mean()) < 0.1 * expected.std()
    pm.compute_log_likelihood(fit, model=model, progressbar=False)
    assert dict(fit["log_likelihood"].sizes) == {"chain": 2, "draw": 3000, "t_dim_0": 50}
    assert lm.l_measure(fit, model=model).pointwise.size == 50


def test_weights_by_row_and_a_given_log_likelihood():
    y, weights = np.array([0.5, 1.0, 4.0]), np.array([1, 0.5, 0])
    with pm.Model() as model:
        theta = pm.Flat("theta")
        lm.PowerPrior("rows", log_likelihood=-((y - theta) ** 2) / 2, a0=weights)
    thetas = np.array([-1.0, 0, 2])
    assert np.ptp(log_density(model, thetas) - stats.norm(2 / 3, 1.5**-0.5).logpdf(thetas)) < 1e-10


def test_log_c_of_a_cure_model_with_frailty_matches_quadrature():
    time, event = exponential_study(40)
    with pm.Model() as model:
        base = lm.MixtureCure.dist(pm.Exponential.dist(0.6), pm.Beta("theta", 1, 1))
        dist = lm.GammaFrailty.dist(base, 0.5, np.arange(40) // 2)
        prior = lm.PowerPrior("old", dist, a0=pm.Uniform("a0"), time=time, event=event)
    [history] = model.replace_rvs_by_values([model["old_power_loglik"]])
    function, cure = Program(model.value_vars[:1], [history]), (np.arange(2000) + 0.5) / 2000
    logs = np.array([function(np.array(x))[0] for x in special.logit(cure)])
    np.testing.assert_allclose(
        prior.log_constant(A0), np.log(np.exp(np.outer(A0, logs)).mean(axis=1)), atol=0.05
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"a0": 1.5}, "from 0 .* to 1"),
        (lambda: {"a0": [0.5, 0.5, 0.5]}, "3 weights"),
        (lambda: {"a0": pm.Normal("a0", 0.5, 0.01)}, "reaches outside"),
        (lambda: {"a0": pm.Uniform("a0", 0, 1.1)}, "reaches outside"),
        (lambda: {"a0": pm.Beta("a0", 1, 1)}, "initial prior of 'mu' is improper"),
        (lambda: {"dist": pm.Normal.dist(pm.Normal("other"))}, "shares no parameter"),
        (lambda: {"observed": []}, "empty"),
        (lambda: {"observed": [1, np.nan]}, "NaN"),
    ],
)
def test_bad_input_leaves_the_model_alone(change, message):
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("y", mu, observed=[0.0, 1.0])
        arguments = {"dist": pm.Normal.dist(mu), "a0": 0.5, "observed": [1.0, 2.0]} | change()
        before = list(model.named_vars)
        with pytest.raises(ValueError, match=f"PowerPrior 'old'.*{message}"):
            lm.PowerPrior("old", **arguments)
    assert list(model.named_vars) == before


def test_the_joint_prior_warns():
    with pm.Model(), pytest.warns(lm.LMeasureWarning, match="unit of the data"):
        lm.PowerPrior("old", Normal.dist(), a0=pm.Uniform("a0"), observed=[1.0], normalized=False)
