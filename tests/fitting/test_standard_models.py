import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.graph.traversal import ancestors
from scipy import optimize, stats

import pymc_lmeasure as lm
from pymc_lmeasure._compat import get_group, make_fit
from pymc_lmeasure._graph.program import Program
from pymc_lmeasure.reading.model_graph import ModelGraph
from tests.helpers import fit_from

COLON = lm.datasets.load("colon_deaths").query("rx != 'Lev'")
COLON = COLON.assign(
    years=COLON["time"] / 365.25, rx=pd.Categorical(COLON["rx"], ["Obs", "Lev+5FU"])
)
FEW = COLON.iloc[:90].assign(rx=lambda x: x["rx"].astype(str))
# By flexsurv 2.3.2: the parameters, the effect, the log-likelihood and RMST at 5 and 30 years.
FLEXSURV = {
    "exponential": ({"rate": 0.12175}, -0.39339, -952.1668, 3.7451, 8.0005),
    "weibull": ({"shape": 1.0127, "scale": 8.1659}, 0.38964, -952.1389, 3.7529, 7.9343),
    "gompertz": ({"shape": -0.08464, "rate": 0.15247}, -0.37621, -948.3491, 3.6435, 10.6883),
    "gamma": ({"shape": 1.06177, "rate": 0.13293}, 0.38061, -951.8076, 3.7709, 7.8267),
    "lognormal": ({"mu": 1.78195, "sigma": 1.44089}, 0.32816, -939.5275, 3.7333, 10.2178),
    "loglogistic": ({"shape": 1.20861, "scale": 5.57446}, 0.39157, -944.1625, 3.7064, 9.6064),
    "generalized_gamma": ({"mu": 1.68614, "sigma": 1.53201}, 0.2894, -938.9905, 3.7381, 10.8654),
}


def build(data=FEW, family="weibull", **options):
    options = {"time": "years", "event": "status"} | options
    return lm.standard_models(data, families=family, **options)[
        family + "_cure" * ("cure" in options)
    ]


def flags(model):
    return pm.backends.arviz.find_constants(model)[model.observed_RVs[0].name]


@pytest.fixture(scope="module")
def seven():
    return lm.standard_models(COLON, time="years", event="status", covariates=["rx"])


@pytest.mark.parametrize("family", FLEXSURV)
def test_the_maximum_of_the_likelihood_is_flexsurvs(seven, family):
    parameters, effect, log_likelihood, *means = FLEXSURV[family]
    model, graph = seven[family], ModelGraph(seven[family])
    outputs = [graph.observed_log_density(model["years"]).sum()]
    program = Program(list(graph.inputs.values()), outputs + graph.detach(model.deterministics))

    def point(x):
        return {k: np.reshape(y, v.type.shape) for (k, v), y in zip(graph.inputs.items(), x)}

    start = np.full(len(graph.inputs), -0.2)
    best = optimize.minimize(lambda x: -program(*point(x).values())[0], start, jac="3-point")
    assert -best.fun == pytest.approx(log_likelihood, abs=1e-4)
    found = dict(zip((x.name for x in model.deterministics), program(*point(best.x).values())[1:]))
    assert found == pytest.approx(parameters, abs=3e-4)
    draws = {name: np.array([x, x]) for name, x in point(best.x).items()}
    assert next(x for k, x in draws.items() if k.startswith("rx"))[0, 0] == pytest.approx(
        effect, abs=1e-4
    )
    mean = lm.predict(fit_from(**draws), "rmst", model=model, data={"rx": "Obs"}, times=[5, 30])
    np.testing.assert_allclose(mean.values.ravel()[:2], means, atol=4e-4)


@pytest.mark.parametrize(
    "family",
    ["gompertz", *(pytest.param(x, marks=pytest.mark.slow) for x in FLEXSURV if x != "gompertz")],
)
def test_units_change_nothing(family):
    other = FEW.assign(years=pd.to_timedelta(FEW["time"], "D"), age=12 * FEW["age"] + 2000)
    years, days = (build(x, family, covariates=["age", "rx"], shape_by="rx") for x in (FEW, other))
    fit = lm.fit(years, draws=1000)
    # Reading it with the other model checks that their densities differ by a constant.
    fit = make_fit(**{x: get_group(fit, x) for x in ("posterior", "sample_stats")})
    np.testing.assert_allclose(
        lm.predict(fit, "survival", model=days, times=[2 * 365.25]),
        lm.predict(fit, "survival", model=years, times=[2]),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("column", "event"),
    [
        (FEW["status"] == 1, "died"),
        (FEW["status"].astype("Int64"), "died"),
        (FEW["status"].map({1: "Dead", 0: "Alive"}), "died"),
        (FEW["status"].map({1: "event", 0: "no event"}).astype("category"), "died"),
        (FEW["status"].map({1: "Y", 0: "N"}), "died"),
        (FEW["status"] + 1, {"died": 2}),
        (1 - FEW["status"], {"died": 0}),
        (FEW["status"] * (1 + FEW["sex"]), {"died": [1, 2]}),
    ],
)
def test_events_as_people_keep_them(column, event):
    np.testing.assert_array_equal(flags(build(FEW.assign(died=column), event=event)), FEW["status"])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"CNSR": 1 - FEW["status"]}, {"event": "CNSR"}, "may mark those with no event"),
        ({"alive": FEW["status"].map({1: "no", 0: "yes"})}, {"event": "alive"}, "may mark"),
        ({"status": FEW["status"].map({1: "A", 0: "B"})}, {}, "Name what marks an event"),
        ({"status": np.resize(["dead", "relapsed", "alive"], 90)}, {}, "Name what marks"),
        ({}, {"event": {"status": "dead"}}, "has no 'dead', only 1, 0"),
        ({"status": 0}, {}, "too few to fit"),
        (
            {"age": FEW["age"].where(np.arange(90) != 7)},
            {"covariates": "age"},
            r"'age'.*position 7",
        ),
        ({"age": 60}, {"covariates": "age"}, "same in every row"),
        ({"id": FEW["id"].map("p{}x".format)}, {"covariates": "id"}, "identifier"),
        ({"shape": FEW["age"]}, {"covariates": "shape"}, "Rename"),
        ({}, {"covariates": "status"}, "part of the outcome"),
        ({}, {"shape_by": "arm"}, "no column 'arm'"),
        ({"start": pd.Timedelta(0)}, {"entry": "start"}, "one unit"),
        ({}, {"family": "weibul"}, "each of families must be one of"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(ValueError, match=message):
        build(FEW.assign(**columns), **options)


def test_an_event_at_time_zero_is_kept():
    with pytest.warns(lm.LMeasureWarning, match=r"time 0 in 1 row \(position 0\)"):
        model = build(FEW.assign(years=[0, *FEW["years"][1:]]), "lognormal")
    assert len(flags(model)) == 90 and flags(model).sum() == FEW["status"].sum() - 1


def test_labels_go_to_predict_and_contrast():
    data = FEW.assign(
        grade=pd.Categorical(np.resize([3, 1, 2], 90), [3, 2, 1]), male=FEW["sex"] == 1
    )
    model = build(data, "exponential", covariates=["rx", "grade", "male"])
    fit = lm.fit(model, draws=1000)
    effects = fit.posterior

    def ratio(name, treated, control):
        arms = {"treated": {name: treated}, "control": {name: control}}
        found = lm.contrast(fit, "hazard", model=model, times=1, data=data[:1], **arms)
        return np.log(found["ratio"].squeeze())

    np.testing.assert_allclose(
        ratio("rx", "Obs", "Lev+5FU"),
        effects["rx_log_hazard_ratio"].sel(rx_contrast="Obs vs Lev+5FU"),
    )
    np.testing.assert_allclose(
        ratio("grade", 1, 3), effects["grade_log_hazard_ratio"].sel(grade_contrast="1 vs 3")
    )
    np.testing.assert_allclose(ratio("male", True, False), effects["male_log_hazard_ratio"])
    fitted, new = (lm.predict(fit, "survival", model=model, times=1, data=x) for x in (None, data))
    np.testing.assert_allclose(fitted, new)
    for name, value in (("rx", 1), ("rx", "obs"), ("grade", 0)):
        with pytest.raises(
            ValueError, match="takes the labels 'Lev.5FU', 'Obs'|level that the fit has not"
        ):
            ratio(name, value, value)


def test_an_arms_own_shape_and_cure_are_recovered():
    rng, arm = np.random.default_rng(0), np.arange(2000) % 2
    times = np.where(rng.random(2000) < 0.2 + 0.3 * arm, np.inf, rng.weibull(1 + arm))
    data = {"years": times.clip(max=6), "status": times < 6, "arm": arm}
    draws = lm.fit(build(data, shape_by="arm", cure=True), draws=400).posterior
    truth = {"shape": 1, "scale": 1, "cure": 0.2, "arm_spread_change": -np.log(2)}
    for name, value in (truth | {"arm_cure_log_odds_ratio": np.log(4)}).items():
        assert abs(draws[name].mean() - value) < 3.5 * draws[name].std() < 0.4


def test_a_model_can_be_copied_and_extended():
    model = pm.model.fgraph.clone_model(build(covariates="rx"))
    with model:
        pm.Deterministic("median", model["scale"] * np.log(2) ** (1 / model["shape"]))
    fit = lm.fit(model, draws=1000)
    expected = lm.predict(fit, "quantile", model=model, data={"rx": "Lev+5FU"})
    np.testing.assert_allclose(fit.posterior["median"], expected.squeeze(), rtol=1e-7)
    assert "spread ~ Normal(0, 0.75)" in model.str_repr()


@pytest.mark.slow(compile=False)
def test_what_holds_for_several_models_is_said_once():
    data = FEW.assign(
        years=FEW["years"].clip(upper=1.5), status=FEW["status"] * (FEW["years"] < 1.5)
    )
    families = ["exponential", "weibull", "lognormal", "loglogistic"]
    models = lm.standard_models(data, time="years", event="status", families=families)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        table = lm.compare(lm.fit(models, draws=400), models=models)
    [warning] = [x for x in said if "extrapolation" in str(x.message)]
    assert all(repr(x) in str(warning.message) for x in families) and warning.filename == __file__
    assert all("extrapolation" in "".join(table.attrs["warnings"][x]) for x in families)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*L and LPML disagree")
def test_the_priors_serve_a_calibration():
    models = lm.standard_models(COLON[:200], time="years", event="status", covariates="rx")
    result = lm.calibrate(
        lm.fit(models), models=models, reference="generalized_gamma", replicates=50
    )
    assert np.isfinite(result.replicates["l"]).all()


@pytest.mark.parametrize("family", ["exponential", "lognormal", "weibull_cure"])
@pytest.mark.parametrize("labels", [("A", "B"), (0, 1)])
@pytest.mark.slow(compile=False)
def test_an_effect_moves_neither_the_controls_nor_the_prior_of_the_average(family, labels):
    lung = lm.datasets.load("veteran")
    lung["arm"] = np.where(lung["karno"] > 50, *labels[::-1])
    options = {"time": "time", "event": "status", "families": family}
    [model] = lm.standard_models(lung, covariates="arm", **options).values()
    recorded = [model[x] for x in ("rate", "mu", "scale", "cure") if x in model.named_vars]
    effects = [x for x in model.free_RVs if x.name.startswith("arm")]
    blockers = [x for x in model.free_RVs if x not in effects]
    assert not set(effects) & set(ancestors(recorded, blockers))
    [plain] = lm.standard_models(lung, **options).values()
    name = "cure_log_odds" if "cure" in family else "baseline"
    shift = (lung["karno"] > 50).mean() * effects[-1].sum()
    shift = -shift / pm.math.exp(model["spread"]) if family == "lognormal" else shift
    average, wanted = (pm.draw(x, 2000, random_seed=1) for x in (model[name] + shift, plain[name]))
    assert stats.ks_2samp(average, wanted).pvalue > 0.001


@pytest.mark.slow(compile=False)
def test_a_history_of_controls_is_counted_and_checked_in_controls():
    colon = lm.datasets.load("colon_deaths").eval("treated = rx == 'Lev+5FU'")
    trial, old = colon.query("rx != 'Lev'"), colon.query("rx == 'Lev'")
    options = {"time": "time", "event": "status", "covariates": "treated"}
    [model] = lm.standard_models(trial, families="exponential", **options).values()
    with model:
        dist = pm.Exponential.dist(model["rate"])
        lm.PowerPrior("old", dist, a0=0.5, time=old["time"], event=old["status"])
    fit = lm.fit(model)
    size, controls = lm.borrowed_size(fit, "rate", model=model), trial.query("not treated")
    assert size.current == len(controls) and "more like" in str(size)
    assert size == pytest.approx(0.5 * old["status"].sum() / controls["status"].mean(), rel=0.15)
    assert lm.power_conflict(fit, model=model)["df"].tolist() == [1, 0, 1]
