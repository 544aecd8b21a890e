"""Whatever PyMC samples is read as PyMC reads it, under any name."""

import inspect

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import sparse, special, stats

import pymc_lmeasure as lm
from pymc_lmeasure._compat import make_fit, read_fit
from tests.helpers import IN_PYTHON, draws_dataset, exponential_fit, exponential_study, fit_from

try:
    from pytensor.conditional.op import ifelse
except ImportError:
    from pytensor.ifelse import ifelse

pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto k|extrapolation)")
RNG = np.random.default_rng(0)
TIME, EVENT = exponential_study()
Y, B = RNG.normal(size=9), RNG.normal(0, 0.5, (50, 3))
DESIGN = RNG.normal(size=(9, 3)) * (RNG.random((9, 3)) < 0.5)


def normal_l(mean):
    return (1 + mean.var(axis=0) + 0.5 * (mean.mean(axis=0) - Y) ** 2).sum()


def assert_cpo(fit, model, terms):
    expected = np.log(len(terms)) - special.logsumexp(-terms, axis=0)
    np.testing.assert_allclose(lm.cpo(fit, model=model, method="harmonic").pointwise, expected)


def csr(wrap=pytensor.sparse.as_sparse_variable):
    return wrap(sparse.csr_matrix(DESIGN))


MEANS = {
    "structured dot": (lambda b: pytensor.sparse.structured_dot(csr(), b[:, None])[:, 0], None),
    "shared sparse": (lambda b: pytensor.sparse.dot(csr(pytensor.shared), b), None),
    "transposed sparse": (lambda b: pytensor.sparse.dot(b, csr().T), None),
    "ifelse": (
        lambda b: ifelse(b[0] > 0, DESIGN @ b, 2 * (DESIGN @ b)),
        np.where(B[:, :1] > 0, 1, 2) * (B @ DESIGN.T),
    ),
    "crossed clip": (
        lambda b: pt.clip(DESIGN @ b, Y, 0.1),
        np.where(B @ DESIGN.T < Y, Y, np.minimum(B @ DESIGN.T, 0.1)),
    ),
}


@pytest.mark.parametrize("case", MEANS)
def test_operations_in_the_mean(case):
    mean, expected = MEANS[case]
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("b", shape=3)), 1, observed=Y)
    expected = normal_l(B @ DESIGN.T if expected is None else expected)
    assert lm.l_measure(fit_from(b=B), model=model).value == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*uncertain")
def test_pymc_dims_is_read_as_the_plain_model():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"row": range(9), "term": list("abc")}) as model:
        x = pmd.Data("x", DESIGN, dims=("row", "term"))
        mean = pmd.Deterministic("mean", (x * pmd.Normal("b", dims="term")).sum("term"))
        seen = pmd.as_xtensor(Y, dims=("row",))
        pmd.Normal("y", mean, pmd.HalfNormal("s"), observed=seen, dims="row")
    with pm.Model() as plain:
        pm.Normal("y", DESIGN @ pm.Normal("b", shape=3), pm.HalfNormal("s"), observed=Y)
    fit = fit_from(b=B, s=np.ones(50))
    assert lm.l_measure(fit, model=model).value == pytest.approx(normal_l(B @ DESIGN.T))
    fit = fit_from(b=RNG.normal(size=(200, 3)), s=RNG.lognormal(0, 0.2, 200))
    ours, theirs = (lm.marginal_likelihood(fit, model=x).log_value for x in (model, plain))
    assert ours == pytest.approx(theirs)


@pytest.mark.parametrize("name", ["int", "float64", "1|site", "bs(x, df=4)", "a:b"])
def test_a_name_is_only_a_label(name, tmp_path):
    plain, fit = exponential_fit(TIME, EVENT)
    with pm.Model() as model:
        lm.TimeToEvent("bool", pm.Exponential.dist(pm.Gamma(name, 2, 2)), time=TIME, event=EVENT)
    named = fit_from(**{name: fit["posterior"]["rate"].to_numpy()[0]})
    lm.compute_predictive(named, model=model).to_netcdf(str(tmp_path / "fit.nc"))
    assert lm.l_measure(read_fit(tmp_path / "fit.nc")).value == lm.l_measure(fit, model=plain).value
    ours, theirs = (
        lm.marginal_likelihood(named, model=model),
        lm.marginal_likelihood(fit, model=plain),
    )
    assert ours.log_value == pytest.approx(theirs.log_value)


def test_a_dimension_called_censored_keeps_its_labels():
    model, fit = exponential_fit(TIME, EVENT)
    labels = [f"p{i}" for i in range(60)]
    seen = xr.Dataset({"t": ("censored", TIME)}, {"censored": labels})
    fit = make_fit(posterior=draws_dataset(rate=fit["posterior"]["rate"][0]), observed_data=seen)
    pointwise = lm.l_measure(fit, model=model).pointwise
    assert pointwise["censored"].to_numpy().tolist() == labels
    np.testing.assert_array_equal(pointwise["censored_row"], ~EVENT)
    details = lm.compare({"m": fit}, models={"m": model}).attrs["details"]
    assert details["censored"] == (~EVENT).tolist()


def test_equal_bounds_mean_left_censoring():
    y, mu = np.array([0.0, 0.4, 2.0, 1.0]), B[:, :1]
    with pm.Model() as model:
        dist = pm.Normal.dist(pm.Normal("mu"), 1)
        pm.Censored("y", dist, np.array([0, 0, 0, 1.0]), np.array([2, 2, 2, 1.0]), observed=y)
    law = stats.norm(mu)
    terms = np.hstack([law.logcdf(0), law.logpdf(0.4), law.logsf(2), law.logcdf(1)])
    assert_cpo(fit_from(mu=mu[:, 0]), model, terms)


def test_a_fractional_horizon_on_counts():
    y, counts, p = np.array([1, 2, 5]), np.arange(400), np.array([[0.3], [0.4]])
    with pm.Model() as model:
        pm.Geometric("y", pm.Beta("p", 1, 1), observed=y)
    mass, scored = stats.geom.pmf(counts, p).mean(axis=0), np.minimum(counts, 2.5)
    mean = mass @ scored
    expected = (mass @ (scored - mean) ** 2 + 0.5 * (mean - np.minimum(y, 2.5)) ** 2).sum()
    result = lm.l_measure(fit_from(p=p[:, 0]), model=model, horizon=2.5)
    assert result.value == pytest.approx(expected)


def test_a_truncated_normal_under_censoring_is_delayed_entry():
    with pm.Model() as truncated:
        dist = pm.TruncatedNormal.dist(pm.Normal("mu"), 2, lower=TIME / 3)
        pm.Censored("t", dist, None, np.where(EVENT, np.inf, TIME), observed=TIME)
    with pm.Model() as entered:
        dist = pm.Normal.dist(pm.Normal("mu"), 2)
        lm.TimeToEvent("t", dist, time=TIME, event=EVENT, entry=TIME / 3)
    models = {"truncated": truncated, "entered": entered}
    table = lm.compare(dict.fromkeys(models, fit_from(mu=B[:, 0] / 4)), models=models)
    np.testing.assert_allclose(*table[["l", "lpml"]].to_numpy())


def test_pm_observe_and_pm_do():
    model, fit = exponential_fit(TIME, EVENT)
    new = np.where(EVENT, 0.9 * TIME, TIME)
    expected = lm.l_measure(fit, model=exponential_fit(new, EVENT)[0]).value
    assert lm.l_measure(fit, model=pm.observe(model, {"t": new})).value == pytest.approx(expected)
    with pytest.raises(ValueError, match="pm.observe does not move those"):
        lm.l_measure(fit, model=pm.observe(model, {"t": 0.9 * TIME}))
    with pm.Model() as wider:
        dist = pm.Weibull.dist(pm.HalfNormal("shape"), 1 / pm.Gamma("rate", 2, 2))
        lm.TimeToEvent("t", dist, time=new, event=EVENT)
    assert lm.l_measure(fit, model=pm.do(wider, {"shape": 1.0})).value == pytest.approx(expected)
    with pytest.raises(ValueError, match="compound distribution"):
        lm.l_measure(fit, model=pm.do(wider, {"shape": pm.HalfNormal.dist()}))


def test_a_compound_distribution_is_refused():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma.dist(2, 2) * pm.HalfNormal("rate"), observed=[1, 0, 4])
    with pytest.raises(ValueError, match="'y'.*compound distribution"):
        lm.l_measure(fit_from(rate=[1.0, 2.0]), model=model)


class WithZeros:
    """A share of the values come from a law, which under a hurdle gives no zeros."""

    def __init__(self, law, share, hurdle):
        self.law, self.scale = law, share / (law.sf(0) if hurdle else 1)
        self.logpdf = self.logpmf = lambda y: np.log(self.scale * (law.cdf(y) - law.cdf(y - 1)))
        if hasattr(law.dist, "pdf"):
            self.logpdf = lambda y: np.log(self.scale) + law.logpdf(y)
        self.logsf = lambda y: np.log(self.scale) + law.logsf(y)
        self.mean = lambda: self.scale * law.mean()
        self.var = lambda: self.scale * (law.var() + law.mean() ** 2) - self.mean() ** 2


def with_zeros(family, hurdle):
    law_of, link, others = BAMBI[family]
    return lambda eta, d: WithZeros(law_of(eta, d[:-1]), d[-1], hurdle), link, (*others, "psi")


# Each family's law from the linear predictor and the draws, and its link.
BAMBI = {
    "exponential": (lambda eta, d: stats.expon(scale=np.exp(eta)), "log", ()),
    "weibull": (
        lambda eta, d: stats.weibull_min(d[0], scale=np.exp(eta) / special.gamma(1 + 1 / d[0])),
        "log",
        ("alpha",),
    ),
    "gamma": (lambda eta, d: stats.gamma(d[0], scale=np.exp(eta) / d[0]), "log", ("alpha",)),
    "wald": (lambda eta, d: stats.invgauss(np.exp(eta) / d[0], scale=d[0]), "log", ("lam",)),
    "gaussian": (lambda eta, d: stats.norm(eta, d[0]), "identity", ("sigma",)),
    "t": (lambda eta, d: stats.t(d[1], eta, d[0]), "identity", ("sigma", "nu")),
    "laplace": (lambda eta, d: stats.laplace(eta, d[0]), "identity", ("b",)),
    "exgaussian": (
        lambda eta, d: stats.exponnorm(d[1] / d[0], eta, d[0]),
        "identity",
        ("sigma", "nu"),
    ),
    "lognormal": (lambda eta, d: stats.lognorm(d[0], scale=np.exp(eta)), "identity", ("sigma",)),
    "beta": (
        lambda eta, d: stats.beta(special.expit(eta) * d[0], special.expit(-eta) * d[0]),
        "logit",
        ("kappa",),
    ),
    "poisson": (lambda eta, d: stats.poisson(np.exp(eta)), "log", ()),
    "negativebinomial": (
        lambda eta, d: stats.nbinom(d[0], d[0] / (d[0] + np.exp(eta))),
        "log",
        ("alpha",),
    ),
}
for name in ("gamma", "lognormal", "poisson", "negativebinomial"):
    BAMBI[f"hurdle_{name}"] = with_zeros(name, hurdle=True)
for name in ("poisson", "negativebinomial"):
    BAMBI[f"zero_inflated_{name}"] = with_zeros(name, hurdle=False)


@pytest.mark.many
@pytest.mark.filterwarnings("ignore:.*(R-hat|divergences)", "ignore::RuntimeWarning")
@pytest.mark.filterwarnings("ignore:.*of L comes from")  # twenty steps do not fit the data
@pytest.mark.parametrize(
    "family", [pytest.param(x, marks=[pytest.mark.slow] * (x != "weibull")) for x in BAMBI]
)
def test_bambi_families_with_censoring_group_effects_and_splines(family, monkeypatch):
    bambi = pytest.importorskip("bambi")
    law_of, link, others = BAMBI[family]
    is_count = family.endswith(("poisson", "binomial"))
    y = np.ceil(TIME) if is_count else TIME / 9 if family == "beta" else TIME
    data = pd.DataFrame({"y": y, "status": np.where(EVENT, "none", "right")})
    x, z = np.random.default_rng(0).normal(size=(2, 60))
    data = data.assign(x=x, z=z, site=list("abcde") * 12)
    formula = "censored(y, status) ~ bs(x, df=4) + poly(z, 2) + (1 + z|site)"
    priors = {"nu": bambi.Prior("Uniform", lower=5, upper=9)} if family == "t" else None
    try:
        model = bambi.Model(formula, data, family=family, link=link, priors=priors)
    except ValueError:
        pytest.skip(f"this Bambi has no {family} family")
    options = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
    monkeypatch.setattr(pm, "sample", inspect.unwrap(pm.sample))
    with pytensor.config.change_flags(mode=IN_PYTHON):  # a few short steps are all that is needed
        model.build()
        step = pm.Metropolis(scaling=0.01, model=model.backend.model)
        fit = model.fit(20, tune=0, **options, inference_method="pymc", step=step)
        predicted = model.predict(fit, kind="response_params", inplace=False)
    means = predicted["posterior"]["mu"].to_numpy()[0]
    eta = {"log": np.log, "identity": np.asarray, "logit": special.logit}[link](means)
    law = law_of(eta, [fit["posterior"][name].to_numpy().reshape(-1, 1) for name in others])
    exact = law.logpmf(y) if is_count else law.logpdf(y)
    terms = np.where(EVENT, exact, law.logsf(y - is_count))
    expected = np.log(20) - special.logsumexp(-terms, axis=0)
    ours = lm.cpo(fit, model=model, method="harmonic").pointwise
    np.testing.assert_allclose(ours, expected, rtol=1e-5)
    variance = (law.var().mean(axis=0) + law.mean().var(axis=0)).sum()
    result = lm.l_measure(fit, model=model, transform="identity")
    assert result.variance == pytest.approx(variance, rel=1e-3)
    assert np.isfinite(lm.l_measure(fit, model=model).value)
