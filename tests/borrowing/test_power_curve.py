from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_lmeasure as lm
from benchmarks.figures import actg
from pymc_lmeasure._compat import effective_size, read_fit, set_group
from tests.distributions.test_published_survival import assert_reproduced
from tests.helpers import exponential_fit, exponential_study, fit_from, sample

OLD, NEW = 0.6 + stats.norm.ppf((np.arange(80) + 0.5) / 80), 0.2 + np.linspace(-1, 1, 30)


def normal_model():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        pm.Normal("y", mu, 1, observed=NEW)
        lm.PowerPrior("old", pm.Normal.dist(mu, 1), a0=0.5, observed=OLD)
    return model


def borrowing_fit(model, **draws):
    [(name, values)] = draws.items()
    logs = [model["old_power_loglik"].eval({model[name]: x}) for x in values]
    fit = fit_from(**draws, old_power_loglik=logs)
    constants = {
        x: (f"{x}_dim", np.ravel(model[x].eval())) for x in ("old_power_a0", "old_power_settings")
    }
    set_group(fit, "constant_data", xr.Dataset(constants))
    return fit


def exact(a0, n=30):
    precision = 0.01 + 80 * a0 + n
    return stats.norm((48 * a0 + 0.2 * n) / precision, precision**-0.5)


@pytest.fixture(scope="module")
def normal():
    model = normal_model()
    fit = sample(model, 4000)
    return model, fit, lm.power_curve(fit, model=model)


def test_the_curve_matches_the_normal_closed_forms(normal):
    curve = normal[2]
    a0, own = curve["a0"].to_numpy(), curve.sel(parameter="mu")
    law = exact(a0)
    assert set(curve["route"].values) == {"reweighted", "importance"}
    assert (abs(own["mean"] - law.mean()) < 4 * law.std() / np.sqrt(curve["ess"])).all()
    l = 30 * (1 + law.var()) + 0.5 * ((NEW[:, None] - law.mean()) ** 2).sum(axis=0)
    assert (abs(curve["l"] - l) < 5 * curve["l_mcse"]).all() and curve["l_mcse"].max() < 0.05
    evidence = [
        stats.multivariate_normal(np.full(30, p.mean()), np.eye(30) + p.var()).logpdf(NEW)
        for p in (exact(x, 0) for x in a0)
    ]
    np.testing.assert_allclose(curve["log_evidence"], evidence, atol=0.03)
    assert curve["best_a0"].sel(criterion="log_evidence") == a0[np.argmax(evidence)]
    precision = 0.01 + 80 * a0 + 29
    left_out = stats.norm((48 * a0 + 6 - NEW[:, None]) / precision, np.sqrt(1 + 1 / precision))
    lpml = left_out.logpdf(NEW[:, None]).sum(axis=0)
    np.testing.assert_allclose(curve["lpml"], lpml, atol=0.15)
    assert (abs(curve["lpml"] - lpml) < 5 * curve["lpml_mcse"]).all()
    assert curve["lpml_mcse"].max() < 0.1
    np.testing.assert_allclose(curve["borrowed"], 80 * a0)


def test_tipping_point_and_its_plot(normal, tmp_path):
    normal[2].to_netcdf(tmp_path / "curve.nc")
    curve, point = (
        xr.load_dataset(tmp_path / "curve.nc"),
        optimize.brentq(lambda a0: exact(a0).ppf(0.025), 0, 1),
    )
    assert lm.tipping_point(curve, "mu") == pytest.approx(point, abs=0.02)
    assert lm.tipping_point(curve, "mu", 0.4) is None
    assert lm.plot_power_curve(curve, "mu", value=0).lines[-1].get_xdata()[0] == lm.tipping_point(
        curve, "mu"
    )
    np.testing.assert_array_equal(lm.plot_power_curve(curve).lines[0].get_ydata(), curve["l"])


def test_conflict_is_the_normal_prior_predictive_tail_area(normal):
    prior = exact(1, 0)
    z = (0.2 - prior.mean()) / np.sqrt(prior.var() + 1 / 30)
    table = lm.power_conflict(normal[1], model=normal[0])
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(abs(z)), rtol=0.02)


def test_probabilities_and_the_effective_number_match_the_normal_closed_forms(normal):
    model, fit, _ = normal
    curve = lm.power_curve(fit, model=model, a0=[0.1, 0.5, 1], value={"mu": 0.4}).sel(
        parameter="mu"
    )
    law = exact(curve["a0"].to_numpy())
    assert (abs(curve["prob_below"] - law.cdf(0.4)) < 4 * curve["prob_mcse"]).all()
    assert (abs(curve["lower"] - law.ppf(0.025)) < 4 * curve["lower_mcse"]).all()
    assert curve["prob_mcse"].max() < 0.005 and (curve["lower_mcse"] < 0.02 * law.std()).all()
    np.testing.assert_allclose(curve["prob_above"], 1 - curve["prob_below"])
    np.testing.assert_allclose(curve["effective_borrowed"], 80 * curve["a0"], rtol=0.03)
    for bad in ({"nu": 0}, "zero", np.nan):
        with pytest.raises(ValueError, match="value"):
            lm.power_curve(fit, model=model, value=bad)


def test_errors_between_studies_are_those_of_the_closed_form_in_weighted_rows(normal):
    curve, step = normal[2], 1e-5
    a0 = curve["a0"].to_numpy()[:, None]

    def measure(counts):
        precision = 0.01 + 80 * a0 + counts.sum()
        return (1 + 1 / precision + (NEW - (48 * a0 + counts @ NEW) / precision) ** 2 / 2) @ counts

    effects = (
        np.array([measure(1 + step * row) - measure(np.ones(30)) for row in np.eye(30)]) / step
    )
    effects -= effects[:, [int(curve["l"].argmin("a0"))]]
    np.testing.assert_allclose(curve["dse"], 30**0.5 * effects.std(axis=0), rtol=0.05, atol=0.03)
    precision = 0.01 + 80 * a0 + 29
    logs = stats.norm((48 * a0 + 6 - NEW) / precision, np.sqrt(1 + 1 / precision)).logpdf(NEW)
    logs -= logs[int(curve["lpml"].argmax("a0"))]
    np.testing.assert_allclose(curve["lpml_dse"], 30**0.5 * logs.std(axis=1), rtol=0.05, atol=0.03)
    np.testing.assert_allclose(curve["lpml_diff"], -logs.sum(axis=1), atol=0.15)
    band = lm.plot_power_curve(curve, "l_diff").collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == (curve["l_diff"] + 2 * curve["dse"]).max()


def test_a_tipping_point_is_steady_and_says_what_it_means(normal):
    model, fit, curve = normal
    wanted = optimize.brentq(lambda a0: exact(a0).ppf(0.025) - 0.1, 0, 1)
    for seed in range(4):
        own = lm.power_curve(fit, model=model, a0=np.linspace(0.2, 0.4, 5), random_seed=seed)
        point = lm.tipping_point(own, "mu", 0.1)
        assert abs(point - wanted) < 4 * point.mcse < 0.02 and point.status == "tips"
    assert float(str(point)) == point and "mcse" in repr(point)
    assert lm.tipping_point(own, "mu", -1).status == "at or below"
    edge = float(curve["lower"][0, 0])
    statuses = {-0.05: "no borrowing needed", -1e-5: "borderline at 0", 0.02: "tips"}
    assert {x: lm.tipping_point(curve, "mu", edge + x).status for x in statuses} == statuses
    assert lm.tipping_point(curve, "mu", edge + 0.02) < 0.05


@pytest.mark.parametrize("control", [0.0, -0.5])
def test_conflict_leaves_out_what_historical_controls_do_not_inform(control):
    arm = np.arange(60) >= 30
    with pm.Model() as model:
        b = pm.Normal("b", 0, [10, 1])
        pm.Normal("y", b[0] + b[1] * (arm + control), 1, observed=np.r_[NEW, NEW + 4])
        lm.PowerPrior("old", pm.Normal.dist(b[0] + b[1] * control, 1), a0=0.5, observed=OLD)
    old, new = np.tile([1, control], (80, 1)), np.column_stack([np.ones(60), arm + control])
    wide = np.linalg.inv(np.diag([0.01, 1]) + old.T @ old)
    narrow = np.linalg.inv(np.linalg.inv(wide) + new.T @ new)
    before, after = wide @ old.T @ OLD, narrow @ (old.T @ OLD + new.T @ np.r_[NEW, NEW + 4])
    draws = np.random.default_rng(0).multivariate_normal(after, narrow, 400)
    table = lm.power_conflict(borrowing_fit(model, b=draws), model=model)
    wanted = (old[0] @ (after - before)) ** 2 / (old[0] @ (wide - narrow) @ old[0])
    assert table.loc["(all)", "chi_square"] == pytest.approx(wanted, rel=0.03)
    assert table["df"].tolist() == [1, control == 0, 0] and np.isnan(table.loc["b[1]", "p_value"])


@pytest.mark.parametrize("cure", [0.0, 0.2])
def test_the_default_horizon_is_that_of_compare(cure):
    time, event = exponential_study()
    with pm.Model() as model:
        dist = pm.Exponential.dist(pm.Gamma("rate", 2, 2))
        dist = lm.MixtureCure.dist(dist, cure) if cure else dist
        lm.TimeToEvent("t", dist, time=time, event=event)
        lm.PowerPrior("old", dist, a0=0.5, time=2 * time, event=event)
    fit = borrowing_fit(model, rate=np.random.default_rng(0).gamma(80, 1 / 200, 400))
    for stored in ({}, {"horizon": 3.0}):
        lm.compute_predictive(fit, model=model, **stored)
        curve, table = lm.power_curve(fit, model=model, a0=0.5), lm.compare({"m": fit})
        assert curve["l"].item() == pytest.approx(table["l"].item(), rel=1e-4)
        assert curve.attrs["horizon"] == (table.attrs["horizon"] or np.inf)


def test_weights_from_a_stored_fit_of_format_1():
    fit = read_fit(Path(__file__).parents[1] / "formats" / "power-prior-1.nc")
    result, mu = lm.power_weights(fit, 0.6), fit["posterior"]["mu"]
    expected = np.exp(0.1 * stats.norm.logpdf(OLD, mu.to_numpy()[..., None]).sum(axis=-1))
    np.testing.assert_allclose(result.weights, expected / expected.sum(), rtol=0.02)
    assert result.weights.dims == ("chain", "draw")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_curve(normal, version):
    curve = xr.load_dataset(Path(__file__).parents[1] / "formats" / f"power-curve-{version}.nc")
    assert curve.attrs["format_version"] == version and set(curve) <= set(normal[2])
    assert (
        (set(curve) == set(normal[2])) == (lm.tipping_point(curve, "mu").mcse > 0) == (version > 1)
    )
    point = optimize.brentq(lambda a0: exact(a0).ppf(0.025), 0, 1)
    assert lm.tipping_point(curve, "mu") == pytest.approx(point, abs=0.02)
    np.testing.assert_array_equal(lm.plot_power_curve(curve).lines[0].get_ydata(), curve["l"])


def test_weights_that_cannot_be_trusted_warn(normal):
    with pytest.warns(lm.LMeasureWarning, match="cannot be trusted"):
        lm.power_weights(normal[1].sel(draw=slice(0, 200)), 0)
    with pytest.raises(ValueError, match="no power prior"):
        lm.power_weights(exponential_fit(*exponential_study())[1], 0.5)
    with pytest.raises(ValueError, match="from 0"):
        lm.power_weights(normal[1], 2)


def two_studies(kind):
    rng = np.random.default_rng(1)
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 1.5), pm.Normal("b", 0, 1)
        shared = None if kind == "logistic" else pm.LogNormal("shared", -0.5, 0.3)

        def study(name, n, effect):
            x, cluster = rng.normal(size=n), np.arange(n) // 4
            if kind == "logistic":
                return pm.Bernoulli.dist(logit_p=a + b * x), {
                    "observed": rng.logistic(size=n) < effect * x
                }
            time = rng.exponential(np.exp(-effect * x))
            if kind == "cure":
                dist = lm.PromotionTimeCure.dist(
                    pm.Exponential.dist(shared), pm.math.exp(a + b * x)
                )
                time[rng.random(n) < 0.3] = np.inf
            else:
                frailty = shared * pm.Normal(name, shape=n // 4)[cluster]
                dist = pm.Exponential.dist(pm.math.exp(a + b * x + frailty))
            return dist, {"time": np.minimum(time, 4), "event": time < 4}

        dist, outcome = study("new_frailty", 60, 0.3)
        if kind == "logistic":
            model.register_rv(dist, "y", observed=outcome["observed"])
        else:
            lm.TimeToEvent("y", dist, **outcome)
        dist, outcome = study("old_frailty", 80, 0.9)
        lm.PowerPrior("old", dist, a0=0.5, **outcome)
    return model


@pytest.mark.many
@pytest.mark.filterwarnings("ignore:.*Pareto k")
@pytest.mark.parametrize("kind", ["logistic", "cure", "frailty"])
@pytest.mark.slow
def test_the_curve_agrees_with_separate_nuts_fits(kind):
    import nutpie

    model, grid = two_studies(kind), np.linspace(0, 1, 6)
    curve = lm.power_curve(sample(model, 2000), model=model, a0=grid, parameters="b")
    compiled = nutpie.compile_pymc_model(model, freeze_model=False)
    for a0 in grid:
        pm.set_data({"old_power_a0": a0}, model)
        fit = nutpie.sample(
            compiled.with_data(old_power_a0=a0), chains=4, cores=1, seed=2, progress_bar=False
        )
        ours, result, b = (
            curve.sel(a0=a0),
            lm.l_measure(fit, model=model),
            fit["posterior"]["b"].to_numpy(),
        )
        assert abs(ours["l"] - result.value) < 4 * np.hypot(result.mcse, ours["l_mcse"])
        assert abs(ours["mean"] - b.mean()) < 4 * b.std() * np.sqrt(
            1 / effective_size(b) + 1 / ours["ess"]
        )
        left_out = lm.cpo(fit, model=model)
        assert abs(ours["lpml"] - left_out.lpml) < (0.3 if left_out.pareto_k.max() < 0.5 else 1)


@pytest.mark.filterwarnings("ignore:.*Pareto k")
@pytest.mark.slow
def test_actg_criteria():
    table = actg.criteria()
    assert_reproduced(table.dropna(), rounding=0.005)
    np.testing.assert_allclose(table["ours"], table["published"], atol=0.25)


@pytest.mark.slow
def test_actg_constant_and_weight():
    table = actg.log_constant()
    np.testing.assert_allclose(table["ours"], table["published"], atol=0.05)
    assert_reproduced(actg.weight(), rounding=np.array([0.005, 0.005, 0.0005]))


def test_a_tipping_point_takes_the_curves_own_value_of_no_effect():
    by_a0 = {"lower": [[0.5], [0.6]], "upper": [[1.2], [0.8]]}
    arrays = {name: (("a0", "parameter"), x) for name, x in by_a0.items()}
    curve = xr.Dataset(arrays | {"best_a0": 0}, {"a0": [0.0, 1.0], "parameter": ["ratio"]})
    assert lm.tipping_point(curve, "ratio") == 0
    assert lm.tipping_point(curve.assign(value=("parameter", [1.0])), "ratio") == pytest.approx(0.5)
