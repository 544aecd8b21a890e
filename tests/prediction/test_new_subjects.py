"""Predictions for other rows than were fitted, however the model was written."""

import inspect

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import integrate, stats

import pymc_lmeasure as lm
from tests.helpers import IN_PYTHON, exponential_study, fit_from

RNG = np.random.default_rng(0)
TIME, EVENT = exponential_study(30)
AGE, ARM, SITE = RNG.normal(60, 8, 30), np.arange(30) % 2, np.arange(30) // 10
B, U = RNG.normal([-1, 0.3, -0.5], 0.1, (6, 3)), RNG.normal(0, 0.4, (6, 3))
FIT, OUTCOME = fit_from(2, b=B, u=U), {"time": TIME, "event": EVENT}
NEW = {"age": [50, 70.5], "arm": [0, 1], "site": [2, 0]}


def rates(age, arm, site=None):
    eta = B[:, :1] + B[:, 1:2] * (np.array(age) - AGE.mean()) / AGE.std() + B[:, 2:] * arm
    return np.exp(eta if site is None else eta + U[:, site])


def build(style="ours", data=pm.Data):
    with pm.Model(coords={"patient": [f"p{i}" for i in range(30)]}) as model:
        b, u = pm.Normal("b", shape=3), pm.Normal("u", 0, 0.4, shape=3)
        age, arm, site = (data(name, x, dims="patient") for name, x in zip(NEW, (AGE, ARM, SITE)))
        eta = b[0] + b[1] * (age - age.mean()) / age.std() + b[2] * arm + u[site]
        rate = pm.math.exp(eta)
        model.response = None
        if style == "ours":
            lm.TimeToEvent("t", pm.Exponential.dist(rate), **OUTCOME, dims="patient")
        elif style == "censored":
            limit = np.where(EVENT, np.inf, TIME)
            pm.Censored("t", pm.Exponential.dist(rate), None, limit, observed=TIME, dims="patient")
        else:
            pm.Potential("t", EVENT * eta - rate * TIME)
            model.response = lm.Response(pm.Exponential.dist(rate), **OUTCOME)
    return model


MODEL = build()


def flat(values):
    return values.to_numpy().reshape(6, *values.shape[2:]).squeeze()


@pytest.mark.parametrize("style", ["ours", "censored", "potential"])
@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_new_rows_keep_the_fit_s_own_centering_and_the_model_is_unchanged(style, table):
    model = build(style)
    options = {"model": model, "response": model.response, "times": [1, 50]}
    found = lm.predict(FIT, "survival", data=table(NEW), **options)
    np.testing.assert_allclose(flat(found), np.exp(-rates(**NEW)[..., None] * [1, 50]))
    assert found.dims == ("chain", "draw", "subject", "time")
    assert found["extrapolated"].to_numpy().tolist() == [False, True]
    np.testing.assert_array_equal(model["age"].get_value(), AGE)
    assert model.dim_lengths["patient"].eval() == 30


def test_fitted_rows_have_their_labels_and_contrasts_are_standardized_within_draws():
    assert lm.predict(FIT, "cure", model=MODEL)["subject"][3] == "p3"
    arms = {"treated": {"arm": 1}, "control": {"arm": 0}}
    found = lm.contrast(FIT, "hazard", model=MODEL, times=[2, 3, 40], **arms)
    hazards = [np.average(x, 1, np.exp(-2 * x)) for x in (rates(AGE, arm, SITE) for arm in (1, 0))]
    np.testing.assert_allclose(flat(found["ratio"])[:, 0], np.divide(*hazards), rtol=1e-6)
    ax = lm.plot_contrast(found, "ratio")
    np.testing.assert_allclose(ax.lines[0].get_ydata()[0], np.median(np.divide(*hazards)), 1e-6)
    assert ax.get_legend().texts[-1].get_text() == "past follow-up"
    others = lm.contrast(FIT, "rmst", model=MODEL, times=np.inf, data=NEW, **arms)
    expected = (1 / rates(**NEW | {"arm": 1}) - 1 / rates(**NEW | {"arm": 0})).mean(axis=1)
    np.testing.assert_allclose(flat(others["difference"]), expected, rtol=1e-5)


def test_a_new_cluster_s_sampled_effect_is_integrated_out():
    data = NEW | {"site": [7, 7]}
    found = lm.predict(FIT, "survival", model=MODEL, data=data, times=2, marginalize="u")
    effects = stats.lognorm(0.4).ppf((np.arange(2000) + 0.5) / 2000)
    expected = np.exp(-2 * rates(NEW["age"], NEW["arm"])[..., None] * effects).mean(axis=2)
    np.testing.assert_allclose(flat(found), expected, atol=0.01)  # 32 strata for each draw


def test_random_times_follow_the_law():
    data = {"age": np.full(500, 60), "arm": 1, "site": 0}
    times = flat(lm.predict(FIT, "time", model=MODEL, data=data, given=2.0))
    assert stats.kstest(((times - 2) * rates([60], 1, [0])).ravel(), "expon").pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": {"age": [50], "site": [0]}}, "data lacks 'arm'"),
        ({"data": NEW | {"agee": [1, 2]}}, "data has 'agee', but the covariates are"),
        ({"data": NEW | {"age": [1, 2, 3]}}, "differ in length"),
        ({"data": NEW | {"site": [0, 3]}}, "level that the fit has not.*marginalize"),
        ({"data": NEW | {"site": [0, -1]}}, "level that the fit has not"),
        ({"data": NEW | {"site": [0, 0.5]}}, "holds codes"),
        ({"data": NEW | {"age": [50, np.nan]}}, "'age'"),
        ({"data": NEW, "given": [1, 2, 3]}, "3 times for 2 subjects"),
        ({"data": {"age": [], "arm": [], "site": []}}, "empty|no "),
        ({"data": NEW | {"site": ["a", "b"]}}, "holds numbers"),
        ({"times": [-1]}, "not negative"),
        (
            {"data": {"age": np.full(10**5, 60), "arm": 0, "site": 0}, "times": np.ones(10**6)},
            "GB.*average=True",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        lm.predict(FIT, "survival", model=MODEL, **options)


def test_covariates_that_are_constants_are_refused_with_the_way_round():
    model = build(data=lambda name, x, dims: pm.Data(name, x) if name == "arm" else x)
    with pytest.raises(ValueError, match="constant in its graph.*pm.Data"):
        lm.predict(FIT, "survival", model=model, data={"arm": [1]})
    with pytest.raises(ValueError, match="'age' is not among the pm.Data"):
        lm.contrast(FIT, "survival", model=model, treated={"age": 1}, control={"age": 0})


@pytest.mark.parametrize("kind", ["gamma", "stable"])
def test_a_known_cluster_s_frailty_is_conditioned_on_and_a_new_one_s_integrated_out(kind):
    frailty = lm.GammaFrailty if kind == "gamma" else lm.StableFrailty
    prior = stats.gamma(2, scale=0.5) if kind == "gamma" else stats.levy(scale=0.5)
    with pm.Model() as model:
        base = pm.Exponential.dist(pm.HalfNormal("rate"))
        lm.TimeToEvent("t", frailty.dist(base, 0.5, np.array(list("abc"))[SITE]), **OUTCOME)

    def expected(rows):
        def mass(t):
            return integrate.quad(
                lambda w: (
                    prior.pdf(w)
                    * w ** EVENT[rows].sum()
                    * np.exp(-0.4 * w * (TIME[rows].sum() + t))
                ),
                *(0, np.inf),
                epsabs=0,
            )[0]

        return mass(2) / mass(0)

    options, fit = {"model": model, "times": 2}, fit_from(rate=[0.4])
    found = lm.predict(fit, "survival", data={"cluster": ["b", "z"]}, **options)
    np.testing.assert_allclose(found.squeeze(), [expected(SITE == 1), expected(SITE < 0)], 1e-6)
    assert found["known_cluster"].to_numpy().tolist() == [True, False]
    fitted, new = (lm.predict(fit, "survival", marginalize=x, **options) for x in (None, "frailty"))
    np.testing.assert_allclose([fitted[0, 0, 15, 0], new[0, 0, 15, 0]], found.squeeze())


def test_an_outcome_in_two_variables_is_one_and_a_cause_alone_warns():
    with pm.Model() as split:
        b = pm.Normal("b", shape=3)
        for name, rows in {"dead": EVENT, "alive": ~EVENT}.items():
            dist = pm.Exponential.dist(pm.math.exp(b[0] + b[2] * pm.Data(name + "_arm", ARM[rows])))
            lm.TimeToEvent(name, dist, time=TIME[rows], event=EVENT[rows])
    found = lm.predict(FIT, "survival", model=split, times=1, average=True)
    np.testing.assert_allclose(flat(found), np.exp(-rates([AGE.mean()], ARM)).mean(axis=1))
    with pm.Model() as causes:
        b = pm.Normal("b", shape=3)
        for i, name in enumerate(["relapse", "death"]):
            dist = pm.Exponential.dist(pm.math.exp(b[i]))
            lm.TimeToEvent(name, dist, time=TIME, event=EVENT & (i == ARM))
    options = {"model": causes, "var_names": "death", "times": np.inf, "average": True}
    share = np.exp(B[:, 1]) / np.exp(B[:, :2]).sum(axis=1)
    np.testing.assert_allclose(flat(lm.predict(FIT, "incidence", **options)), share, 1e-6)
    with pytest.warns(lm.LMeasureWarning, match="competes with 'relapse'"):
        lm.predict(FIT, "rmst", **options)


@pytest.mark.slow(compile=False)
def test_arms_with_hazards_of_their_own_are_not_predicted_by_the_first_one_s():
    def arms(*formulas):
        with pm.Model() as model:
            b = pm.Normal("b", shape=3)
            for i, formula in enumerate(formulas):
                dist = lm.CustomHazard.dist(b[i], log_hazard=formula)
                lm.TimeToEvent(f"arm{i}", dist, time=TIME[i == ARM], event=EVENT[i == ARM])
        return {"model": model, "var_names": ["arm0", "arm1"], "times": 2}

    def rising(t, level):
        return level + t

    found = lm.predict(FIT, "hazard", **arms(rising, rising)).isel(subject=[0, -1])
    np.testing.assert_allclose(found.to_numpy().reshape(-1, 2), np.exp(B[:, :2] + 2))
    options = arms(rising, lambda t, level: level + pm.math.sqrt(t))
    with pytest.raises(ValueError, match="different distributions"):
        lm.predict(FIT, "hazard", **options)
    found = lm.predict(FIT, "hazard", **options | {"var_names": "arm1"}).isel(subject=0)
    np.testing.assert_allclose(found.to_numpy().ravel(), np.exp(B[:, 1] + 2**0.5))


def test_arms_with_frailties_of_their_own_are_each_conditioned_on_their_clusters():
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        for i in range(2):
            base, rows = pm.Exponential.dist(pm.math.exp(b[i])), i == ARM
            dist = lm.GammaFrailty.dist(base, 0.5, np.arange(rows.sum()) // 3)
            lm.TimeToEvent(f"arm{i}", dist, time=TIME[rows], event=EVENT[rows])
    found = lm.predict(FIT, "survival", model=model, var_names=["arm0", "arm1"], times=1)
    assert found["known_cluster"].all()
    events, exposure = (x[ARM == 1][-3:].sum() for x in (EVENT, TIME))
    wanted = (1 + 1 / (2 * np.exp(-B[:, 1]) + exposure)) ** -(2 + events)
    np.testing.assert_allclose(found.isel(subject=-1).to_numpy().ravel(), wanted, 1e-6)


def test_start_stop_subjects_follow_their_own_paths_and_then_stay_as_they_were():
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        dist = pm.Exponential.dist(pm.math.exp(b[0] + b[2] * pm.Data("arm", [0, 1, 0])))
        lm.TimeToEvent(
            "t", dist, entry=[0, 1, 0], time=[1, 2, 4], event=[0, 1, 0], subject=list("aab")
        )
    before, after = rates([AGE.mean()], np.arange(2)).T
    found = lm.predict(FIT, "rmst", model=model, times=np.inf).sel(subject="a")
    np.testing.assert_allclose(
        flat(found), -np.expm1(-before) / before + np.exp(-before) / after, 1e-5
    )
    gain = lm.contrast(
        FIT, "survival", model=model, times=3, treated={"arm": 1}, control={"arm": 0}
    )
    np.testing.assert_allclose(flat(gain["ratio"]), np.exp(3 * (before - after)))


@pytest.mark.slow(compile=False)
def test_bambi_takes_a_data_frame(monkeypatch):
    bambi = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": TIME, "status": np.where(EVENT, "none", "right"), "age": AGE})
    data = data.assign(arm=np.array(["old", "new"])[ARM], site=np.array(list("abc"))[SITE])
    formula = "censored(y, status) ~ arm + scale(age) + (1|site)"
    model = bambi.Model(formula, data, family="exponential", link="log")
    monkeypatch.setattr(pm, "sample", inspect.unwrap(pm.sample))
    with pytensor.config.change_flags(mode=IN_PYTHON):  # a few short steps are all that is needed
        model.build()
        step = pm.Metropolis(scaling=0.05, model=model.backend.model)
        fit = model.fit(6, tune=0, chains=1, random_seed=0, inference_method="pymc", step=step)
        options = {"model": model, "times": 2}
        fitted = lm.predict(fit, "survival", **options)
        means = model.predict(fit, inplace=False)["posterior"]["mu"].to_numpy()[0]
        np.testing.assert_allclose(flat(fitted), np.exp(-2 / means))
        some = lm.predict(fit, "survival", data=data[["arm", "age", "site"]][8:13], **options)
        np.testing.assert_allclose(some, fitted[:, :, 8:13])
        arms = {"treated": {"arm": "new"}, "control": {"arm": "old"}}
        gain = lm.contrast(fit, "cumulative_hazard", data=data[:1], **arms, **options)
        np.testing.assert_allclose(
            np.log(gain["ratio"]).squeeze(), fit["posterior"]["arm"].squeeze()
        )
        with pytest.raises(ValueError, match="'site' has levels.*marginalize") as error:
            lm.predict(fit, "survival", data=data.assign(site="z"), **options)
        effect = str(error.value).split("'")[-2]
        new = lm.predict(
            fit, "survival", data=data[:1].assign(site="z"), marginalize=effect, **options
        )
        same = lm.predict(fit, "survival", marginalize=effect, **options)
        np.testing.assert_allclose(new, same[:, :, :1])
        with pytest.raises(ValueError, match="age"):
            lm.predict(fit, "survival", data=data.drop(columns="age"), **options)


@pytest.mark.parametrize("term", ["center(age)", "I(age - np.mean(age))"])
def test_bambi_keeps_to_its_fitted_rows_and_means(term, monkeypatch):
    bambi = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": TIME, "status": np.where(EVENT, "none", "right"), "age": AGE})
    data.loc[3, "age"] = data.loc[5, "y"] = np.nan
    formula = f"censored(y, status) ~ {term}"
    model = bambi.Model(formula, data, family="exponential", link="log", dropna=True)
    monkeypatch.setattr(pm, "sample", inspect.unwrap(pm.sample))
    with pytensor.config.change_flags(mode=IN_PYTHON):
        model.build()
        step = pm.Metropolis(scaling=0.02, model=model.backend.model)
        fit = model.fit(6, tune=0, chains=1, random_seed=0, inference_method="pymc", step=step)
        options = {"model": model, "times": 2}
        assert lm.predict(fit, "survival", **options).sizes["subject"] == len(data) - 2
        options |= {"treated": {"age": AGE.mean() + 1}, "control": {"age": AGE.mean()}}
        if "mean" in term:
            with pytest.raises(ValueError, match="depends on the other rows"):
                lm.contrast(fit, "cumulative_hazard", **options)
        else:
            ratio = lm.contrast(fit, "cumulative_hazard", **options)["ratio"].squeeze()
            slopes = fit["posterior"][term].squeeze()
            assert slopes.any()
            np.testing.assert_allclose(-np.log(ratio), slopes, atol=1e-12)
