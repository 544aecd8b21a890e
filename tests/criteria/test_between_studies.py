"""dse is the standard error between studies. benchmarks/coverage.py has the large simulation."""

from contextlib import nullcontext
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.special import digamma, expit

import pymc_lmeasure as lm
from pymc_lmeasure._compat import read_fit, set_group
from pymc_lmeasure.summary.categorical.binary import deviance_parts
from tests.helpers import exponential_fit, exponential_study, fit_from

FORMATS = Path(__file__).parents[1] / "formats"
pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto k")


def by_differences(total, count, units=None):
    """The jackknife's error from ``total(weights)``, by refitting with each weight moved."""
    units = np.arange(count) if units is None else units
    steps = 1e-4 * (units == np.arange(units.max() + 1)[:, None])
    effects = np.array([total(1 + step) - total(1 - step) for step in steps]) / 2e-4
    return np.sqrt(len(effects) * effects.var())


def regression(x, y, rng, draws=8000):
    """A normal regression with a flat prior on the coefficients and on log sigma."""
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Flat("b", shape=x.shape[1]), pm.math.exp(pm.Flat("s")), observed=y)
    estimate, [squares], *_ = np.linalg.lstsq(x, y)
    sigma = np.sqrt(squares / rng.chisquare(len(y) - x.shape[1], draws))
    noise = rng.multivariate_normal(0 * estimate, np.linalg.inv(x.T @ x), draws)
    return model, fit_from(4, b=estimate + sigma[:, None] * noise, s=np.log(sigma))


def regression_l(x, y, weights, nu):
    inverse = np.linalg.inv(x.T * weights @ x)
    squares = weights @ (y - x @ inverse @ (x.T @ (weights * y))) ** 2
    variance = squares / (weights.sum() - x.shape[1] - 2)
    return variance * (weights.sum() + x.shape[1]) + nu * squares


@pytest.fixture(scope="module")
def regressions():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(120), rng.normal(size=120)])
    y = x @ [1, 0.8] + rng.normal(size=120) + rng.normal(size=30).repeat(4) * x[:, 1]
    pairs = {"full": regression(x, y, rng), "mean": regression(x[:, :1], y, rng)}
    return x, y, {name: lm.compute_predictive(fit, model=m) for name, (m, fit) in pairs.items()}


@pytest.mark.parametrize(("nu", "groups"), [(0.5, None), (0, None), (1, np.arange(120) // 4)])
def test_dse_from_a_stored_summary_is_the_jackknife_s(regressions, nu, groups):
    x, y, fits = regressions

    def gap(weights):
        return regression_l(x[:, :1], y, weights, nu) - regression_l(x, y, weights, nu)

    table = lm.compare(fits, nu=nu, groups=groups)
    assert table.loc["mean", "dse"] == pytest.approx(by_differences(gap, 120, groups), rel=0.05)


def test_dse_is_the_spread_over_bootstrap_refits(regressions):
    x, y, fits = regressions
    counts = np.random.default_rng(0).multinomial(120, [1 / 120] * 120, 2000)
    gaps = [regression_l(x[:, :1], y, w, 0.5) - regression_l(x, y, w, 0.5) for w in counts]
    assert lm.compare(fits).loc["mean", "dse"] == pytest.approx(np.std(gaps), rel=0.1)


def test_the_lpml_columns_are_arviz_s(regressions):
    x, y, fits = regressions
    fits = {name: fit.copy() for name, fit in fits.items()}
    for fit, design in zip(fits.values(), (x, x[:, :1])):
        b, s = (fit["posterior"][name].to_numpy() for name in "bs")
        z = (y - b @ design.T) / np.exp(s)[..., None]
        terms = -(z**2) / 2 - s[..., None] - np.log(2 * np.pi) / 2
        set_group(fit, "log_likelihood", xr.Dataset({"y": (("chain", "draw", "row"), terms)}))
    ours = lm.compare(fits)
    theirs = az.compare(fits, **({} if az.__version__[0] == "0" else {"round_to": "none"}))
    assert list(ours.columns[-4:]) == ["warning", "lpml_diff", "lpml_dse", "weight"]
    np.testing.assert_allclose(ours["lpml_diff"], theirs["elpd_diff"].abs(), atol=0.01)
    np.testing.assert_allclose(ours["lpml_dse"], theirs["dse"].astype(float), rtol=0.01)
    np.testing.assert_allclose(ours["weight"], theirs["weight"], atol=0.005)
    assert 0.01 < ours.loc["mean", "weight"] < 0.5


def test_few_clusters_and_wrong_labels_are_named(regressions):
    with pytest.warns(lm.LMeasureWarning, match="only 6 independent clusters"):
        lm.compare(regressions[2], groups=np.arange(120) // 20)
    with pytest.raises(ValueError, match="groups has 5 labels but 120 rows"):
        lm.compare(regressions[2], groups=range(5))


@pytest.mark.parametrize("options", [{}, {"loss": "deviance"}, {"weight": 0.5, "link": "logit"}])
def test_every_loss_of_a_binary_response(options):
    rng, arm = np.random.default_rng(0), np.arange(150) % 2
    y, fits, codes = rng.random(150) < 0.15 + 0.4 * arm, {}, {"arms": arm, "pooled": 0 * arm}

    def posterior(own, weights):
        return 1 + np.bincount(own, weights * y), 1 + np.bincount(own, weights * ~y)

    def total(own, weights, nu):
        a, b = (x[own] for x in posterior(own, weights))
        mean = a / (a + b)
        parts = np.array([mean * (1 - mean), (mean - y) ** 2])
        if "loss" in options:
            parts = deviance_parts(mean, 1, 1.0 * y, nu)
        elif options:
            shrunk = expit(0.5 * (digamma(a) - digamma(b)))
            parts /= shrunk * (1 - shrunk)
        return [1, nu] @ parts @ weights

    for name, own in codes.items():
        with pm.Model():
            pm.Bernoulli("y", pm.Beta("p", 1, 1, shape=len(set(own)))[own], observed=y)
            draws = rng.beta(*posterior(own, np.ones(150)), (16_000, len(set(own))))
            fits[name] = lm.compute_predictive(fit_from(4, p=draws), **options)
    for nu in (0.1, 0.9):
        wanted = by_differences(lambda w, nu=nu: total(0 * arm, w, nu) - total(arm, w, nu), 150)
        assert lm.compare(fits, nu=nu)["dse"].max() == pytest.approx(wanted, rel=0.05)


def random_intercepts(y, cluster, is_sampled, rng, draws=16_000):
    """Unit variances are known, and the mean has a flat prior."""
    sizes = np.bincount(cluster)
    means, precision = np.bincount(cluster, y) / sizes, 1 / (is_sampled + 1 / sizes)
    mu = rng.normal(precision @ means / precision.sum(), precision.sum() ** -0.5, draws)
    u = rng.normal((means - mu[:, None]) * sizes / (sizes + 1), (sizes + 1) ** -0.5)
    with pm.Model():
        effect = pm.Normal("u", shape=len(sizes))[cluster] if is_sampled else 0
        pm.Normal("y", pm.Flat("mu") + effect, observed=y)
        return lm.compute_predictive(fit_from(4, mu=mu, **({"u": u} if is_sampled else {})))


def test_the_clusters_of_a_sampled_effect_are_found_and_taken_whole():
    rng = np.random.default_rng(0)
    cluster = rng.permutation(np.arange(40).repeat(1 + np.arange(40) % 5))
    y = rng.normal(size=40)[cluster] + rng.normal(size=len(cluster))
    sizes, means = np.bincount(cluster), np.bincount(cluster, y) / np.bincount(cluster)

    def total(weights, is_sampled):
        by_cluster = np.bincount(cluster, weights) / sizes
        precision = by_cluster / (is_sampled + 1 / sizes)
        kept = is_sampled * sizes / (sizes + 1)
        fitted = kept * means + (1 - kept) * (precision @ means) / precision.sum()
        variance = 1 + kept / sizes + (1 - kept) ** 2 / precision.sum()
        return weights @ (variance[cluster] + (y - fitted[cluster]) ** 2 / 2)

    table = lm.compare({x: random_intercepts(y, cluster, x, rng) for x in (1, 0)})
    wanted = by_differences(lambda w: total(w, 0) - total(w, 1), len(y), cluster)
    assert table["dse"].max() == pytest.approx(wanted, rel=0.1)
    assert "over 40 independent clusters" in table.attrs["notes"][-1]


def test_a_summary_of_format_1_is_renewed_by_its_model_or_warns():
    old, (time, event) = read_fit(FORMATS / "summary-1.nc"), exponential_study(12)
    model, fit = exponential_fit(time, event, draws=200)
    other, other_fit = exponential_fit(time, event, prior=(20, 10))
    fits = {"other": lm.compute_predictive(other_fit, model=other)}
    with pytest.warns(lm.LMeasureWarning, match="Model 'old': it has an older summary"):
        kept = lm.compare(fits | {"old": old})
    gaps = np.subtract(*(lm.l_measure(x).pointwise.to_numpy() for x in (old, other_fit)))
    assert kept["dse"].max() == pytest.approx(np.sqrt(12 * gaps.var()))
    assert "held" in lm.plot_compare(kept).get_legend().get_texts()[-1].get_text()
    renewed, fresh = (lm.compare(fits | {"old": x}, models={"old": model}) for x in (old, fit))
    assert renewed["dse"].max() == pytest.approx(fresh["dse"].max(), rel=1e-3)
    assert abs(renewed["dse"].max() / kept["dse"].max() - 1) > 0.1


@pytest.mark.parametrize(("effect", "warns"), [(0.05, True), (1.0, False)])
def test_nested_models_that_predict_alike_are_warned_of(effect, warns):
    rng, fits, models = np.random.default_rng(0), {}, {}
    x, noise = np.tile([1.0, -1.0], 50), np.repeat(rng.normal(size=50), 2)
    design, y = np.column_stack([np.ones(100), x]), effect * x + noise
    for size in (1, 2):
        with pm.Model() as models[size]:
            pm.Normal("y", design[:, :size] @ pm.Flat("b", shape=size), observed=y)
        fits[size] = fit_from(b=rng.normal(y @ design[:, :size] / 100, 0.1, (2000, size)))
    with pytest.warns(lm.LMeasureWarning, match="nearly alike") if warns else nullcontext():
        assert lm.compare(fits, models=models)["warning"].any() == warns
