"""However a covariate enters the graph, new values give the right law or a refusal."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_lmeasure as lm
from tests.helpers import exponential_study, fit_from

RNG, (TIME, EVENT) = np.random.default_rng(0), exponential_study(30)
X, SITE, NEW = RNG.normal(2, 1.5, 30), np.arange(30) % 3, np.array([0.0, 1, 4])
FIT = fit_from(b=[0.3], u=[[0.2, -0.1, 0.4]])


def build(predictor, **coords):
    with pm.Model(coords=coords) as model:
        eta = predictor(pm.Normal("b"))
        lm.TimeToEvent("t", pm.Exponential.dist(pt.exp(eta)), time=TIME, event=EVENT)
    return model


def eta_of(model, data, fit=FIT, **options):
    found = lm.predict(fit, "cumulative_hazard", model=model, data=data, times=1, **options)
    return np.log(found).squeeze()


def effect_of(model, treated, control, **options):
    arms = {"treated": treated, "control": control}
    return np.log(
        lm.contrast(FIT, "hazard", model=model, times=0, **arms, **options)["ratio"]
    ).item()


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        (lambda x: (x - x.min()) / (x.max() - x.min()), (NEW - X.min()) / np.ptp(X)),
        (lambda x: x / pt.sqrt((x**2).sum()) * pt.sqrt(x.shape[0]), NEW / np.mean(X**2) ** 0.5),
        (lambda x: x - x[0] + pt.zeros(x.shape[0]), NEW - X[0]),
        (lambda x: x > pt.median(x), np.median(X) < NEW),
    ],
)
def test_summaries_keep_their_fitted_values(form, expected):
    model = build(lambda b: b * form(pm.Data("x", X)))
    np.testing.assert_allclose(eta_of(model, {"x": NEW}), 0.3 * expected, atol=1e-12)


@pytest.mark.parametrize("form", [pt.cumsum, lambda x: pt.roll(x, 1)])
def test_rows_that_depend_on_each_other_are_refused(form):
    model = build(lambda b: 0.1 * b * form(pm.Data("x", X)))
    with pytest.raises(ValueError, match="depends on the other rows"):
        eta_of(model, {"x": NEW})


def test_a_centered_covariate_of_the_clusters():
    def predictor(b):
        z = pm.Data("z", NEW)
        return (pm.Normal("u", shape=3) + b * (z - z.mean()))[SITE]

    assert effect_of(build(predictor), {"z": 1}, {"z": 0}) == pytest.approx(0.3)


def test_a_covariate_in_an_effect_s_prior_acts_only_if_the_effect_is_drawn_anew():
    model = build(lambda b: pm.Normal("u", b * pm.Data("z", NEW), 0.2)[SITE])
    assert effect_of(model, {"z": 1}, {"z": 0}, marginalize="u") == pytest.approx(0.3)
    with pytest.raises(ValueError, match=r"through the prior of 'u'.*marginalize=\['u'\]"):
        effect_of(model, {"z": 1}, {"z": 0})


@pytest.mark.parametrize("gap", [0.0, 1.0])
def test_events_and_censored_rows_that_are_picked_from_one_predictor(gap):
    with pm.Model() as model:
        x = pm.Data("x", X)
        rate = pt.exp(pm.Normal("b") * (x - x.mean()) / x.std())
        pm.Exponential("dead", rate[EVENT], observed=TIME[EVENT])
        dist = pm.Exponential.dist(rate[~EVENT] + gap)
        pm.Censored("alive", dist, None, TIME[~EVENT], observed=TIME[~EVENT])
    if gap:
        with pytest.raises(ValueError, match="predict differently"):
            eta_of(model, {"x": NEW})
        return
    np.testing.assert_allclose(eta_of(model, {"x": NEW}), 0.3 * (NEW - X.mean()) / X.std())
    assert effect_of(model, {"x": 1}, {"x": 0}) == pytest.approx(0.3 / X.std())


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_matrix_goes_by_its_labels(is_transposed):
    table = pd.DataFrame(RNG.normal(size=(30, 3)), columns=["arm", "age", "dose"])

    def predictor(_):
        if is_transposed:
            x = pm.Data("x", table.T.to_numpy(), dims=("term", "row")).T
        else:
            x = pm.Data("x", table.to_numpy(), dims=("row", "term"))
        return (x - x.mean(axis=0)) / x.std(axis=0) @ pm.Normal("u", shape=3)

    model, some = build(predictor, term=list(table), row=range(30)), table.iloc[:3, ::-1]
    expected = ((table - table.mean()) / table.std(ddof=0) @ [0.2, -0.1, 0.4])[:3]
    for data in some, {"x": some}, {"x": xr.DataArray(some, dims=("row", "term"))}:
        np.testing.assert_allclose(eta_of(model, data), expected)
    assert eta_of(model, {"x": some.iloc[0]}) == pytest.approx(expected[0])
    effect = effect_of(model, {"x": {"arm": 1}}, {"x": {0: 0}})
    assert effect == pytest.approx(0.2 / table["arm"].std(ddof=0))
    with pytest.raises(ValueError, match="lacks the columns 'age'"):
        eta_of(model, {"x": some.rename(columns={"age": "Age"})})


def test_an_unseen_dummy_level_and_an_effect_of_each_row_are_refused():
    with pytest.raises(ValueError, match=r"level that the fit has not.*\[0, 1, 2\]"):
        eta_of(build(lambda b: b * pt.eq(pm.Data("g", SITE), 1)), {"g": [3]})
    model = build(lambda b: b * pm.Data("x", X) + pm.Normal("u", shape=30))
    with pytest.raises(ValueError, match="'u' has a value for each fitted row"):
        eta_of(model, {"x": X}, fit_from(b=[0.3], u=[X]))


def test_values_in_another_unit_and_data_that_are_no_covariates_warn():
    with pm.Model() as model:
        dist = pm.Exponential.dist(pt.exp(pm.Normal("b") * pm.Data("x", X)))
        pm.Truncated("t", dist, lower=pm.Data("entry", TIME / 3), observed=TIME)
    np.testing.assert_allclose(eta_of(model, None), 0.3 * X)  # from time 0, and not from entry
    with pytest.warns(lm.LMeasureWarning, match="far outside its fitted range"):
        eta_of(model, {"x": [60]})
    with pytest.warns(lm.LMeasureWarning, match="'entry' in data is no covariate.*given="):
        eta_of(model, {"x": [1], "entry": [0.5]})


def test_a_cluster_goes_by_either_name_and_not_by_another_type():
    with pm.Model() as model:
        base = pm.Exponential.dist(pt.exp(pm.Normal("b")))
        lm.TimeToEvent(
            "t", lm.GammaFrailty.dist(base, 1.0, pm.Data("g", SITE)), time=TIME, event=EVENT
        )
    for name in "g", "cluster":
        np.testing.assert_allclose(
            eta_of(model, pd.DataFrame({name: [0, 1]})), eta_of(model, None)[:2]
        )
    with pytest.raises(ValueError, match="'1' was fitted as 1"):
        eta_of(model, {"g": ["1"]})


def test_pymc_dims_and_a_model_of_log_time():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"row": range(30)}) as model:
        mu = 9 + dims.Normal("b") * dims.Data("x", X, dims="row")
        dims.Normal("log_t", mu, 1.0, observed=dims.as_xtensor(9 + np.log(TIME), dims=("row",)))
    options = {"model": model, "data": {"x": NEW}, "times": 10}
    found = lm.predict(FIT, "survival", **options).squeeze()
    np.testing.assert_allclose(found, stats.norm(9 + 0.3 * NEW).sf(10))
    with pytest.warns(lm.LMeasureWarning, match="of the log and not of the time"):
        lm.predict(FIT, "rmst", **options)
