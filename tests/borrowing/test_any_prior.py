"""Sizes, conflict and curves under each prior that borrows, against closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, stats

import pymc_lmeasure as lm
from tests.helpers import fit_from

ARM = np.arange(150) % 3 > 0
Y = np.random.default_rng(0).normal(size=150)
Y -= np.where(ARM, Y[ARM].mean() - 0.3, Y[~ARM].mean())  # 50 controls whose mean is 0
SE = 300**-0.5


def two_arms(prior, past=0.0):
    with pm.Model() as model:
        if prior == "mixture":
            control = lm.MixturePrior.normal(mu=past, sigma=SE).create_variable("control")
        elif prior == "estimate":
            control = lm.CommensuratePrior("control", past, se=SE, precision=600)
        else:
            control = earlier = pm.Normal("earlier" if prior == "tied" else "control", 0, 100)
            if prior == "tied":
                control = lm.CommensuratePrior("control", earlier, precision=600)
        pm.Normal(
            "y", control + pm.Normal("effect", 0, 100) * pm.Data("arm", 1.0 * ARM), observed=Y
        )
        if prior in ("power", "tied", "normalized"):
            a0 = pm.Beta("a0", 1, 1) if prior == "normalized" else 1
            lm.PowerPrior("old", pm.Normal.dist(earlier, SE), a0=a0, observed=past)
    return model, lm.fit(model, draws=400)


def under_a_random_weight():
    def moment(k):
        def integrand(a0):
            return (50 + 300 * a0) ** -k * stats.norm.pdf(0, 0, np.sqrt(1 / 50 + SE**2 / a0))

        return integrate.quad(integrand, 0, 1)[0]

    return moment(0) / moment(1) - 50


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize(
    ("prior", "name", "expected"),
    [
        ("power", "control", 300),
        ("power", "effect", 300),
        ("mixture", "control", 300),
        ("estimate", "control", 200),
        pytest.param("tied", "effect", 200, marks=pytest.mark.slow),
        pytest.param("normalized", "control", under_a_random_weight(), marks=pytest.mark.slow),
    ],
)
def test_controls_are_counted_as_controls(prior, name, expected):
    model, fit = two_arms(prior)
    size = lm.borrowed_size(fit, name, model=model)
    assert abs(size - expected) < 4 * size.mcse + 0.1 and size.mcse < 0.03 * expected
    assert size.current == 50 and "does not involve 'effect'" in repr(size)


@pytest.mark.slow(compile=False)
def test_a_conflict_is_worth_less_than_nothing():
    prior = lm.MixturePrior.beta(alpha=40, beta=160).robust(0.2)
    with pm.Model() as model:
        pm.Binomial("y", 60, prior.create_variable("p"), observed=24)
    fit, posterior = lm.fit(model, draws=400), prior.update(responders=24, patients=60)
    size = lm.borrowed_size(fit, "p", model=model)
    assert size < 0 and size.current == 60
    assert size.variance_ratio == pytest.approx(
        stats.beta(25, 37).var() / posterior.sd**2, rel=0.02
    )
    below = integrate.quad(lambda p: stats.beta(40, 160).pdf(p) * stats.beta(25, 37).cdf(p), 0, 1)[
        0
    ]
    assert lm.power_conflict(fit, model=model)["p_value"]["p"] == pytest.approx(2 * below, rel=0.2)


@pytest.mark.parametrize("prior", ["mixture", "estimate", "tied"])
@pytest.mark.parametrize("past", [0.2, pytest.param(0.6, marks=pytest.mark.slow)])
def test_conflict_is_with_the_history_at_face_value(prior, past):
    model, fit = two_arms(prior, past)
    table = lm.power_conflict(fit, model=model)
    assert table.index.tolist() == ["(all)", "control"]
    assert table["chi_square"]["control"] == pytest.approx(past**2 / (SE**2 + 1 / 50), rel=0.04)


def test_a_model_with_no_history_has_no_size():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 0.1), observed=Y)
    fit = fit_from(mu=np.random.default_rng(0).normal(0.1, 0.06, 400))
    with pytest.raises(ValueError, match="holds no history"):
        lm.borrowed_size(fit, "mu", model=model)
    assert lm.borrowed_size(fit, "mu", model=model, history="mu") == pytest.approx(100, rel=0.02)


@pytest.mark.filterwarnings("ignore:.*Pareto k")
@pytest.mark.parametrize(
    ("level", "expected"),
    [
        (0.975, 0.7519),
        *(
            pytest.param(*x, marks=pytest.mark.slow)
            for x in [(0.95, 0.4728), (0.9, 0.2224), (0.8, 0.0397)]
        ),
    ],
)
def test_the_weight_of_a_mixture_tips_where_tipmap_says(level, expected):
    parts = {"mu": [1.534279, 1.522582, 1.734511], "sigma": [0.432476, 0.788738, 1.522723]}
    prior = lm.MixturePrior.normal([0.551005, 0.386714, 0.062281], **parts)
    with pm.Model() as model:
        effect = prior.robust(0.5, mean=0, unit_sd=12).create_variable("effect")
        pm.Normal("estimate", effect, 2, observed=[1.4])
    curve = lm.power_curve(lm.fit(model), model=model.copy(), prob=2 * level - 1)
    point = lm.tipping_point(curve, "effect")
    assert abs(point - expected) < 0.01 and abs(point - expected) < 3 * point.mcse + 0.005
    assert "informative part" in lm.plot_power_curve(curve, "effect").get_xlabel()


@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_any_quantity_has_a_curve():
    times = np.random.default_rng(1).exponential(2, 40)
    with pm.Model() as model:
        rate = pm.Gamma("rate", 1, 1)
        lm.TimeToEvent("t", pm.Exponential.dist(rate), time=times, event=1)
        lm.PowerPrior("old", pm.Poisson.dist(100 * rate), a0=0.5, observed=30)
    alive = {"alive": lambda x: lm.predict(x, "survival", model=model, times=[1, 2], average=True)}
    curve = lm.power_curve(lm.fit(model), model=model, a0=[0, 0.5, 1], quantities=alive, value=0.4)
    exact = stats.gamma(
        41 + 30 * (a0 := curve["a0"].to_numpy()), scale=1 / (1 + times.sum() + 100 * a0)
    )
    own = curve.sel(parameter="alive[2]")
    assert (abs(own["lower"] - np.exp(-2 * exact.ppf(0.975))) < 4 * own["lower_mcse"]).all()
    np.testing.assert_allclose(
        own["mean"], (1 + 2 * exact.var() / exact.mean()) ** -(41 + 30 * a0), atol=2e-3
    )
    assert lm.tipping_point(curve, "alive[2]").status == "tips"
    with pytest.raises(TypeError, match="Quantity 'gain': it must give a DataArray"):
        lm.power_curve(lm.fit(model), model=model, quantities={"gain": lambda x: 1.0})


def test_a_mixture_is_fitted_to_the_draws_of_a_vector():
    rng, cov = np.random.default_rng(0), np.array([[1, 0.6], [0.6, 2]])
    is_far = rng.random((4, 2000, 1)) < 0.3
    draws = rng.multivariate_normal([0, 0], cov, (4, 2000)) * (1 + is_far) + is_far * [5, 0]
    labelled = xr.DataArray(draws, {"part": ["shape", "rate"]}, ["chain", "draw", "part"])
    prior = lm.MixturePrior.from_draws(labelled, "normal")
    order = np.argsort(-prior.weights)
    np.testing.assert_allclose(prior.weights[order], [0.7, 0.3], atol=0.02)
    np.testing.assert_allclose(prior.covariances[order], [cov, 4 * cov], rtol=0.15)
    same = lm.MixturePrior.from_draws(pd.DataFrame(draws.reshape(-1, 2)), "normal")
    np.testing.assert_array_equal(same.means, prior.means)
    robust = prior.robust(0.2, size=50)
    with pm.Model(coords={"turned": ["rate", "shape"]}) as model:
        robust.create_variable("b", dims="turned")
    parts = zip(robust.weights, robust.means, robust.covariances)
    density = sum(w * stats.multivariate_normal(m, c).pdf([1, -2]) for w, m, c in parts)
    assert model.compile_logp()({"b": [-2, 1]}) == pytest.approx(np.log(density))
    np.testing.assert_allclose(
        robust.covariances[-1], 50 * np.cov(draws.reshape(-1, 2).T), rtol=0.01
    )
