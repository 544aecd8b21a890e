"""Published figures and real data, by plain NUTS."""

import numpy as np
import pymc as pm
import pytest

import pymc_lmeasure as lm
from benchmarks.figures import cure_and_frailty, standardized
from pymc_lmeasure._compat import read_fit
from tests.helpers import fit_from, sample


def assert_reproduced(table, rounding):
    # The published figure has Monte Carlo error too, taken to be as large as ours.
    assert (
        abs(table["ours"] - table["published"]) < 3 * 2**0.5 * table["mcse"] + rounding
    ).all(), table


@pytest.mark.slow
def test_table_5_4():
    assert_reproduced(cure_and_frailty.table_5_4(), rounding=0.005)


@pytest.mark.slow
def test_kidney_model_2():
    assert_reproduced(
        cure_and_frailty.kidney_model_2(), rounding=np.array([5, 0.5, 0.5, 0.5, 0.5]) / 1000
    )


@pytest.mark.slow
def test_table_6_6():
    table = cure_and_frailty.table_6_6()
    np.testing.assert_allclose(table["ours"], table["recomputed"], atol=0.2)


@pytest.mark.slow
def test_cure_and_ordinary_models_of_the_colon_trial_rank_together(tmp_path):
    colon = lm.datasets.load("colon")
    outcome = {"time": colon["time"] / 365.25, "event": colon["status"]}
    x, cuts = standardized(colon["node4"]), lm.hazards.event_cuts(6, **outcome)

    def weibull(scale=1.0):
        return pm.Weibull.dist(pm.LogNormal("shape", 0, 0.5), pm.LogNormal("scale") * scale)

    families = {
        "weibull": lambda eta: weibull(pm.math.exp(eta)),
        "lognormal": lambda eta: pm.LogNormal.dist(eta, pm.LogNormal("sigma")),
        "piecewise": lambda eta: lm.ProportionalHazards.dist(
            lm.PiecewiseExponential.dist(pm.Gamma("h", 1, 2, shape=6), cuts), eta
        ),
        "mixture": lambda eta: lm.MixtureCure.dist(weibull(), pm.math.invlogit(eta)),
        "promotion": lambda eta: lm.PromotionTimeCure.dist(weibull(), pm.math.exp(eta)),
    }
    fits = {}
    for name, family in families.items():
        with pm.Model() as model:
            intercept = 0 if name in ("weibull", "piecewise") else pm.Normal("a", 0, 2)
            lm.TimeToEvent("t", family(intercept + pm.Normal("b") * x), **outcome)
        lm.compute_predictive(sample(model, 400), model=model).to_netcdf(str(tmp_path / name))
        fits[name] = read_fit(tmp_path / name)
    with pytest.warns(lm.LMeasureWarning, match="'lognormal': L and LPML disagree"):
        table = lm.compare(fits)
    assert table.attrs["horizon"] == outcome["time"].max()
    assert table.index[-1] == table["lpml"].idxmin() == "weibull"
    with pytest.raises(ValueError, match="Model 'mixture'.*no L measure without a horizon"):
        lm.compare(fits, horizon=None)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:.*Pareto k")
def test_a_cure_model_with_imputed_covariates_is_scored_on_its_event_times():
    colon = lm.datasets.load("colon")
    nodes, models = np.log1p(colon["nodes"].to_numpy()), {}
    for name, impute in (("imputed", True), ("filled", False)):
        with pm.Model() as models[name]:
            x = (
                pm.Normal("x", 1.3, 0.6, observed=nodes)
                if impute
                else np.nan_to_num(nodes, nan=1.3)
            )
            dist = lm.PromotionTimeCure.dist(
                pm.Exponential.dist(0.002), pm.math.exp(pm.Normal("b") * x)
            )
            lm.TimeToEvent("t", dist, time=colon["time"], event=colon["status"])
    fit = fit_from(
        b=np.linspace(-0.1, 0.1, 50), x_unobserved=np.full((50, np.isnan(nodes).sum()), 1.3)
    )
    table = lm.compare(dict.fromkeys(models, fit), models=models)
    np.testing.assert_allclose(*table[["l", "lpml"]].to_numpy())
