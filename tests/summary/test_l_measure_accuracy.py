"""L for fixed draws, against SciPy quadrature and closed forms."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_lmeasure as lm
from pymc_lmeasure.summary import stored
from tests.helpers import exponential_fit, exponential_study, fit_from, quadrature_l

A, B = np.array([0.8, 1.3, 2.1]), np.array([0.4, 0.1, 0.7])
X = np.array([-0.5, 0.0, 0.4, 1.0])
INF = np.inf
CENSORING = {
    "right": {"left": [0.4, 1.5, 3.0, 0.0], "right": [0.4, INF, INF, INF]},
    "left": {"left": [0.0, 0.0, 3.0, 1.0], "right": [0.05, 1.5, 3.0, 1.0]},
    "interval": {"left": [0.2, 1.0, 4.0, 2.0], "right": [0.9, 1.001, 9.0, 2.0]},
    "entry": {"left": [0.4, 1.5, 2, 0], "right": [0.4, INF, 3, 2], "entry": [0.1, 1.5, 0, 0.5]},
}
SCALES = {"log": np.log, "identity": lambda t: t, "sqrt": np.sqrt, "log1p": np.log1p}


def gompertz(a, scale):
    def logcdf(t, a, scale):
        return pm.math.log1mexp(-a * pt.expm1(t / scale))

    def logp(t, a, scale):
        return pm.math.log(a / scale) + t / scale - a * pt.expm1(t / scale)

    return pm.CustomDist.dist(a, scale, logp=logp, logcdf=logcdf)


def inverse_gamma_graph(a, scale):
    def dist(a, scale, size):
        return pm.math.exp(pm.Normal.dist(pm.math.log(scale), 1 / a, size=size))

    return pm.CustomDist.dist(a, scale, dist=dist)


FAMILIES = {
    "weibull": (pm.Weibull.dist, lambda t, a, s: stats.weibull_min._pdf(t / s, a) / s),
    "exponential": (
        lambda a, s: pm.Exponential.dist(a / s),
        lambda t, a, s: a / s * np.exp(-a * t / s),
    ),
    "lognormal": (
        lambda a, s: pm.LogNormal.dist(pm.math.log(s), 1 / a),
        lambda t, a, s: stats.lognorm._pdf(t / s, 1 / a) / s,
    ),
    "gamma": (lambda a, s: pm.Gamma.dist(a, 1 / s), lambda t, a, s: stats.gamma._pdf(t / s, a) / s),
    "custom logp": (gompertz, lambda t, a, s: stats.gompertz._pdf(t / s, a) / s),
    "custom graph": (inverse_gamma_graph, lambda t, a, s: stats.lognorm._pdf(t / s, 1 / a) / s),
}


def regression(observe):
    with pm.Model() as model:
        observe(pm.HalfNormal("a"), pm.math.exp(0.3 + pm.Normal("b") * X))
    return model, fit_from(a=A, b=B)


def scale_of(row):
    return np.exp(0.3 + B * X[row])


@pytest.mark.parametrize("censoring", CENSORING)
@pytest.mark.parametrize(
    "family",
    [
        pytest.param(x, marks=[pytest.mark.slow(compile=False)] if i > 1 else [])
        for i, x in enumerate(FAMILIES)
    ],
)
def test_lifetime_families_match_quadrature(family, censoring):
    (dist, pdf), outcome = FAMILIES[family], CENSORING[censoring]
    model, fit = regression(lambda a, s: lm.TimeToEvent("t", dist(a, s), **outcome))
    cases = [("log", INF), ("identity", INF), ("log", 2.5)]
    for scale, horizon in cases + [("sqrt", 2.5), ("log1p", INF)] * (censoring == "entry"):
        expected = quadrature_l(
            lambda t, row: pdf(t, A, scale_of(row)), **outcome, g=SCALES[scale], horizon=horizon
        )
        result = lm.compute_predictive(fit, model=model, transform=scale, horizon=horizon)
        summary = stored.load(result).variables[0]
        assert summary.parts[0].sum(axis=1) @ [1, 0.5] == pytest.approx(expected, rel=2e-4)


def mixture_pdf(t, a, s):
    return 0.3 * stats.norm.pdf(t, -3, a) + 0.7 * stats.norm.pdf(t, s, 0.5)


# name: PyMC distribution, SciPy density, lower end of the support, points where it is not smooth
CONTINUOUS = {
    "normal": (lambda a, s: pm.Normal.dist(s, a), lambda t, a, s: stats.norm.pdf(t, s, a), -INF),
    "logistic": (
        lambda a, s: pm.Logistic.dist(s, a),
        lambda t, a, s: stats.logistic.pdf(t, s, a),
        -INF,
    ),
    "student": (
        lambda a, s: pm.StudentT.dist(3 + a, mu=s, sigma=a),
        lambda t, a, s: stats.t.pdf(t, 3 + a, s, a),
        -INF,
    ),
    "gumbel": (
        lambda a, s: pm.Gumbel.dist(s, a),
        lambda t, a, s: stats.gumbel_r.pdf(t, s, a),
        -INF,
    ),
    "laplace": (
        lambda a, s: pm.Laplace.dist(s, a),
        lambda t, a, s: stats.laplace.pdf(t, s, a),
        -INF,
    ),
    "exgaussian": (
        lambda a, s: pm.ExGaussian.dist(0, a, nu=s),
        lambda t, a, s: stats.exponnorm.pdf(t, s / a, 0, a),
        -INF,
    ),
    "half normal": (
        lambda a, s: pm.HalfNormal.dist(a * s),
        lambda t, a, s: stats.halfnorm.pdf(t, 0, a * s),
        0,
    ),
    "inverse gamma": (
        lambda a, s: pm.InverseGamma.dist(3 + a, s),
        lambda t, a, s: stats.invgamma.pdf(t, 3 + a, 0, s),
        0,
    ),
    "wald": (
        lambda a, s: pm.Wald.dist(s, a),
        lambda t, a, s: stats.invgauss.pdf(t, s / a, 0, a),
        0,
    ),
    "truncated": (
        lambda a, s: pm.Truncated.dist(pm.Normal.dist(s, a), lower=0),
        lambda t, a, s: stats.norm.pdf(t, s, a) / stats.norm.sf(0, s, a),
        0,
    ),
    "truncated weibull": (
        lambda a, s: pm.Truncated.dist(pm.Weibull.dist(a, s), upper=2.5),
        lambda t, a, s: (
            (t < 2.5) * stats.weibull_min.pdf(t, a, 0, s) / stats.weibull_min.cdf(2.5, a, 0, s)
        ),
        0,
    ),
    "mixture": (
        lambda a, s: pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(-3, a), pm.Normal.dist(s, 0.5)]),
        mixture_pdf,
        -INF,
    ),
}


@pytest.mark.parametrize("family", CONTINUOUS)
def test_pm_censored_on_both_sides(family):
    dist, pdf, start = CONTINUOUS[family]
    values = np.array([0.3, 0.8, 2.0, 1.1])
    model, fit = regression(lambda a, s: pm.Censored("y", dist(a, s), 0.3, 2.0, observed=values))
    expected = quadrature_l(
        lambda t, row: pdf(t, A, scale_of(row)),
        [start, 0.8, 2.0, 1.1],
        [0.3, 0.8, INF, 1.1],
        g=lambda t: t,
        start=start,
        points=[2.5],
    )
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(lm.LMeasureWarning, ".*extrapolation")
        value = lm.l_measure(fit, model=model, transform="identity").value
    assert value == pytest.approx(expected, rel=2e-4)


def moments_l(mean, variance, y, nu=0.5):
    center = mean.mean(axis=0)
    return (variance.mean(axis=0) + mean.var(axis=0) + nu * (center - y) ** 2).sum()


UNCENSORED = {
    "Beta": (lambda a, s: (a, s), stats.beta),
    "Kumaraswamy": (lambda a, s: (1, s), lambda a, b: stats.beta(1, b)),
    "SkewNormal": (
        lambda a, s: {"alpha": a, "mu": s, "sigma": 1},
        lambda alpha, mu, sigma: stats.skewnorm(alpha, mu),
    ),
    "Moyal": (lambda a, s: (s, a), stats.moyal),
    "Triangular": (
        lambda a, s: {"lower": 0, "c": a / 3, "upper": 1},
        lambda lower, c, upper: stats.triang(c),
    ),
    "Pareto": (lambda a, s: (a + 3, s / 20), lambda a, m: stats.pareto(a, 0, m)),
    "Rice": (lambda a, s: {"b": a, "sigma": s}, lambda b, sigma: stats.rice(b, 0, sigma)),
    "ChiSquared": (lambda a, s: (a * s,), stats.chi2),
    "AsymmetricLaplace": (
        lambda a, s: {"kappa": a, "mu": s, "b": 1},
        lambda kappa, mu, b: stats.laplace_asymmetric(kappa, mu),
    ),
    "Poisson": (lambda a, s: (a * s,), stats.poisson),
    "NegativeBinomial": (lambda a, s: (s, a), lambda mu, n: stats.nbinom(n, n / (n + mu))),
    "Geometric": (lambda a, s: (a / (a + s),), stats.geom),
    "BetaBinomial": (
        lambda a, s: {"n": 9, "alpha": a, "beta": s},
        lambda n, alpha, beta: stats.betabinom(n, alpha, beta),
    ),
    "Binomial": (lambda a, s: (5, a / (a + s)), stats.binom),
    "Bernoulli": (lambda a, s: (a / (a + s),), stats.bernoulli),
}


@pytest.mark.parametrize("family", UNCENSORED)
def test_uncensored_families_match_scipy_moments(family):
    arguments, reference = UNCENSORED[family]

    def call(function, values, *first, **more):
        if isinstance(values, dict):
            return function(*first, **values, **more)
        return function(*first, *values, **more)

    frozen = call(reference, arguments(A[:, None], np.exp(0.3 + np.outer(B, X))))
    y = np.array([0.3, 0.8, 0.5, 0.6]) if hasattr(frozen.dist, "pdf") else np.ones(4, int)
    model, fit = regression(
        lambda a, s: call(getattr(pm, family), arguments(a, s), "y", observed=y)
    )
    mean, variance = (np.broadcast_to(x, (3, 4)) for x in frozen.stats())
    value = lm.l_measure(fit, model=model).value
    assert value == pytest.approx(moments_l(mean, variance, y), rel=2e-4)


def test_zero_inflated_and_hurdle():
    y, mu = np.array([0, 3, 0, 1]), np.exp(0.3 + np.outer(B, X))
    psi = (A / 3)[:, None]
    model, fit = regression(lambda a, s: pm.ZeroInflatedPoisson("y", a / 3, s, observed=y))
    expected = moments_l(psi * mu, psi * mu * (1 + mu) - (psi * mu) ** 2, y)
    assert lm.l_measure(fit, model=model).value == pytest.approx(expected, rel=1e-6)
    model, fit = regression(lambda a, s: pm.HurdleGamma("y", a / 3, 2, 1 / s, observed=y * 1.0))
    expected = moments_l(psi * 2 * mu, psi * 6 * mu**2 - (psi * 2 * mu) ** 2, y)
    assert lm.l_measure(fit, model=model).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow(compile=False)
def test_a_censored_count_is_at_least_its_bound():
    y = np.array([0, 3, 3, 1])
    model, fit = regression(
        lambda a, s: pm.Censored("y", pm.Poisson.dist(a * s), None, 3, observed=y)
    )
    mu, k = A[:, None] * np.exp(0.3 + np.outer(B, X)), np.arange(3, 80)[:, None, None]
    tail = stats.poisson.pmf(k, mu) / stats.poisson.sf(2, mu)
    center = mu.mean(axis=0)
    bias = np.where(y == 3, (tail * (k - center) ** 2).sum(axis=0).mean(axis=0), (center - y) ** 2)
    expected = (center + mu.var(axis=0) + 0.5 * bias).sum()
    assert lm.l_measure(fit, model=model).value == pytest.approx(expected, rel=1e-6)


def test_normal_linear_model_matches_its_closed_form():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(30), rng.normal(size=30)])
    y = design @ [1, 2] + rng.normal(size=30)
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 4)
    center = covariance @ design.T @ y
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Normal("b", 0, 2, shape=2), 1, observed=y)
    result = lm.l_measure(
        fit_from(b=rng.multivariate_normal(center, covariance, 8000)), model=model
    )
    exact = 30 + np.trace(design @ covariance @ design.T) + 0.5 * ((design @ center - y) ** 2).sum()
    assert abs(result.value - exact) < 4 * result.mcse < 0.2


def test_exponential_matches_the_lomax_predictive():
    time = exponential_study()[0]
    model, fit = exponential_fit(time, np.ones(60), draws=8000)
    shape, exposure = 62, 2 + time.sum()
    center = np.log(exposure) + special.digamma(1) - special.digamma(shape)
    exact = 60 * special.polygamma(1, [1, shape]).sum() + 0.5 * ((center - np.log(time)) ** 2).sum()
    result = lm.l_measure(fit, model=model)
    assert abs(result.value - exact) < 4 * result.mcse < 0.2


def test_mcse_matches_the_spread_over_autocorrelated_fits():
    time, event = exponential_study()
    model, _ = exponential_fit(time, event)
    rng, results = np.random.default_rng(3), []
    for _ in range(40):
        z = rng.normal(size=600)
        for i in range(1, 600):
            z[i] = 0.6 * z[i - 1] + 0.8 * z[i]
        rates = stats.gamma.ppf(stats.norm.cdf(z), 2 + event.sum()) / (2 + time.sum())
        results.append(lm.l_measure(fit_from(rate=rates), model=model))
    ratio = np.std([r.value for r in results], ddof=1) / np.mean([r.mcse for r in results])
    assert 0.7 < ratio < 1.35  # the 99.7% range of a standard deviation from 40 values


def test_lpml_matches_az_loo_and_the_exact_value():
    time, event = exponential_study()
    model, fit = exponential_fit(time, event, draws=4000, chains=2)
    result = lm.cpo(fit, model=model)
    pm.compute_log_likelihood(fit, model=model, progressbar=False)
    loo = az.loo(fit, pointwise=True, reff=1.0)
    np.testing.assert_allclose(
        result.pointwise, loo.loo_i if "loo_i" in dir(loo) else loo.elpd_i, atol=1e-8
    )
    shape, exposure = 2 + event.sum() - event, 2 + time.sum() - time
    exact = event * np.log(shape / (exposure + time)) - shape * np.log1p(time / exposure)
    assert result.lpml == pytest.approx(exact.sum(), abs=0.1)
    harmonic = lm.cpo(fit, method="harmonic")
    terms = fit["log_likelihood"]["t"].to_numpy()
    assert harmonic.lpml == pytest.approx(-np.log(np.exp(-terms).mean(axis=(0, 1))).sum())


def test_a_multivariate_response_is_simulated_and_says_so():
    y = np.random.default_rng(0).dirichlet([2, 3, 4], 10)
    with pm.Model() as model:
        pm.Dirichlet("y", pm.HalfNormal("a") * np.array([2, 3, 4]), observed=y)
    result = lm.l_measure(fit_from(a=np.ones(2000)), model=model)
    frozen = stats.dirichlet([2, 3, 4])
    exact = 10 * frozen.var().sum() + 0.5 * ((y - frozen.mean()) ** 2).sum()
    assert abs(result.value - exact) < 4 * result.mcse < 0.05
    assert "simulation" in result.notes[0]
