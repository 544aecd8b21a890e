"""Averaging over survival regressions, against the paper, lifelines and statsmodels."""

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter

import pymc_lmeasure as lm
from benchmarks.figures import averaging as paper

LUNG = lm.datasets.load("veteran")
LUNG = LUNG.assign(start=(LUNG["time"] * (np.arange(137) % 3) // 4) - 0.5 * (LUNG["time"] > 20))
LUNG["start"] = LUNG["start"].clip(0)
TERMS = ["karno", "age", "trt"]


def average(data=LUNG, terms=TERMS, **options):
    return lm.average_models(data, time="time", event="status", terms=terms, **options)


def lifelines_fit(terms, data=LUNG, entry=None, strata=None):
    columns = ["time", "status", *terms, *filter(None, [entry, strata])]
    exact = {"precision": 1e-14, "r_precision": 1e-20}
    return CoxPHFitter().fit(
        data[columns], "time", "status", entry_col=entry, strata=strata, fit_options=exact
    )


@pytest.mark.parametrize("figure", [paper.table_1, paper.table_5])
def test_tables_1_and_5(figure):
    table = figure()
    rounding = np.where(table["published"] < 0, 0.05, 0.01)
    assert (abs(table["ours"] - table["published"]) <= rounding).all(), table


def test_table_9():
    table = paper.table_9()
    effects = table.loc[["estimate", "sd", "averaged"]]
    np.testing.assert_allclose(effects["ours"], effects["published"], atol=0.001)
    # The printed probabilities do not follow from these data, so hold ours to statsmodels.
    data, ours = paper.liver_data(), table.loc["probability", "ours"]
    fits = [sm.PHReg(data["time"], data[x.split(" + ")], data["died"]).fit() for x in ours.index]
    logs = np.array([x.llf - len(x.params) / 2 * np.log(data["died"].sum()) for x in fits])
    np.testing.assert_allclose(ours / ours.iloc[0], np.exp(logs - logs[0]), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"strata": "celltype"}, {"entry": "start"}, {"entry": "start", "strata": "prior"}],
)
def test_cox_fits_match_lifelines_with_ties(options):
    result = average(window=None, **options)
    for name in ("karno + age + trt", "age"):
        terms = name.split(" + ")
        peer = lifelines_fit(terms, **options)
        np.testing.assert_allclose(result.coefficients.loc[name, terms], peer.params_, atol=1e-6)
        errors = result.standard_errors.loc[name, terms]
        np.testing.assert_allclose(errors, peer.standard_errors_, atol=1e-6)
        assert result.models.loc[name, "log_likelihood"] == pytest.approx(
            peer.log_likelihood_, abs=1e-6
        )


def test_breslow_fits_and_averaged_curves_match_statsmodels():
    result, expected = average(window=None, ties="breslow", prior_inclusion={"karno": 1}), 0
    for name, probability in result.models["probability"].items():
        x = LUNG[name.split(" + ")]
        peer = sm.PHReg(LUNG["time"], x, LUNG["status"], ties="breslow").fit()
        assert result.models.loc[name, "bic"] == pytest.approx(
            x.shape[1] * np.log(128) - 2 * peer.llf
        )
        times, hazard, _ = peer.baseline_cumulative_hazard[0]  # just before each event time
        expected += probability * np.exp(-np.outer(hazard[[5, 40]], np.exp(x[:3] @ peer.params)))
    curves = result.survival(LUNG[:3], [*(times[[5, 40]] - 0.01), 1000])
    np.testing.assert_allclose(curves.iloc[:2], expected, rtol=1e-6)
    assert curves.loc[1000].isna().all()


def test_exponential_fits_curves_and_scores_match_poisson_regression():
    options = {"family": "exponential", "strata": "celltype", "entry": "start", "window": None}
    result = average(
        LUNG[::2], prior_inclusion={"karno": 1, "age": 0.2}, sample_size="rows", **options
    )
    exposure, test = LUNG["time"] - LUNG["start"], LUNG[1::2]
    rates, odds = [], []
    for name in result.models.index:
        x = pd.get_dummies(LUNG[[*name.split(" + "), "celltype"]], dtype=float)
        peer = sm.GLM(
            LUNG["status"][::2], x[::2], sm.families.Poisson(), exposure=exposure[::2]
        ).fit()
        assert result.standard_errors.loc[name, "karno"] == pytest.approx(
            peer.bse["karno"], rel=1e-4
        )
        rates.append(np.exp(x[1::2] @ peer.params).to_numpy())
        odds.append(np.exp(peer.llf) * 69 ** (-x.shape[1] / 2) * 0.25 ** ("age" in name))
    weights, rates = np.array(odds) / sum(odds), np.array(rates)
    np.testing.assert_allclose(result.models["probability"], weights, rtol=1e-6)
    densities = rates ** test["status"].to_numpy() * np.exp(-rates * exposure[1::2].to_numpy())
    expected = np.log([weights @ densities, densities[0]]).sum(axis=1)
    np.testing.assert_allclose(result.predictive_score(test), expected)
    np.testing.assert_allclose(result.survival(test, [50]).loc[50], weights @ np.exp(-50 * rates))


def test_partial_score_and_risk_score():
    result, test = average(LUNG[::2], ties="breslow", window=None), LUNG[1::2]
    eta, weights = test[TERMS] @ result.coefficients.T, result.models["probability"]
    shares = [
        np.exp(eta.loc[i]) / np.exp(eta[test["time"] >= time]).sum() @ weights
        for i, time in test.query("status == 1")["time"].items()
    ]
    assert result.predictive_score(test)["average"] == pytest.approx(np.log(shares).sum())
    center = LUNG[::2][TERMS].mean() @ result.summary()["mean"]
    np.testing.assert_allclose(result.risk_score(test), eta @ weights - center)


@pytest.fixture(scope="module")
def enumerated():
    return paper.liver(paper.FOURTEEN, search="enumerate").models


@pytest.mark.parametrize("search", ["leaps", "mc3"])
@pytest.mark.slow(compile=False)
def test_searches_agree_with_enumeration_on_14_terms(enumerated, search):
    assert len(enumerated) > 20
    pd.testing.assert_frame_equal(paper.liver(paper.FOURTEEN, search=search).models, enumerated)


def test_leaps_with_factors_forced_terms_and_priors_that_favour_terms():
    terms = {"cell": "celltype", "two": ["age", "diagtime"], "k": "karno", "t": "trt", "p": "prior"}
    options = {
        "terms": terms,
        "prior_inclusion": {"t": 1, "p": 0.99, "two": 0.9},
        "window_ratio": 200,
    }
    found, whole = (average(search=x, **options).models for x in ("leaps", "enumerate"))
    pd.testing.assert_frame_equal(found, whole)


def test_mc3_without_a_window_says_when_it_saw_too_little():
    with pytest.warns(lm.LMeasureWarning, match="MC3 found only"):
        paper.liver(paper.FOURTEEN, search="mc3", window=None, iterations=200)


def test_draws_have_the_moments_of_the_summary():
    result = average(terms=["celltype", "karno", "trt"])
    fit, summary = result.sample(40_000), result.summary()
    beta = fit["posterior"]["beta"].to_numpy()[0]
    np.testing.assert_allclose(beta.std(axis=0), summary["sd"], rtol=0.04)
    assert (abs(beta.mean(axis=0) - summary["mean"]) < 4 * summary["sd"] / 200).all()
    treated = beta[beta[:, -1] != 0, -1]
    given = summary.loc["trt", ["mean_if_included", "sd_if_included"]]
    np.testing.assert_allclose([treated.mean(), treated.std()], given, atol=0.012)
    assert len(az.summary(fit, var_names="beta", kind="stats")) == 5
    assert lm.plot_inclusion(result).get_yticklabels()[0].get_text() == "karno"


def test_a_split_is_a_whole_new_analysis_and_failed_ones_are_counted():
    order = np.random.default_rng(0).permutation(137)
    alone = average(LUNG.iloc[order[68:]]).predictive_score(LUNG.iloc[order[:68]])
    np.testing.assert_allclose(average().compare_splits(2).iloc[0, :2], alone)
    with pytest.warns(lm.LMeasureWarning, match="splits have no score.*'rare'"):
        table = average(LUNG.assign(rare=LUNG.index < 2), ["rare"]).compare_splits(20)
    assert len(table) == 20 and table["difference"].isna().any()


def test_polars_odd_names_and_units_change_nothing():
    data = LUNG.assign(karno=LUNG["karno"] * 1e6 + 1e9).rename(columns={"age": "âge (ans)"})
    data = pl.DataFrame(data.to_dict("list"))
    ours = average(data, ["karno", "âge (ans)", "celltype"]).models
    np.testing.assert_allclose(ours, average(terms=["karno", "age", "celltype"]).models)
    assert "karno + âge (ans) + celltype" in ours.index


def test_missing_values_are_listed_or_dropped_once():
    data = LUNG.assign(age=LUNG["age"].where(LUNG.index > 2))
    with pytest.raises(ValueError, match=r"'age' \(3\).*dropna=True"):
        average(data)
    with pytest.warns(lm.LMeasureWarning, match="3 of 137 rows"):
        pd.testing.assert_frame_equal(average(data, dropna=True).models, average(LUNG[3:]).models)


@pytest.mark.parametrize("family", ["cox", "exponential"])
@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"status": 0}, {}, "no events"),
        ({"age": 3.0}, {}, "'age' is constant"),
        ({"age": 2 * LUNG["trt"] - 1}, {}, "'age', 'trt' are collinear"),
        ({}, {"strata": "trt"}, "'trt' is constant within"),
        ({"age": LUNG["status"]}, {}, "monotone in 'age':"),
        ({"age": LUNG["status"]}, {"strata": "celltype"}, "monotone in 'age':"),
        ({}, {"terms": ["weight"]}, "no column 'weight'"),
        ({}, {"terms": [f"x{i}" for i in range(41)]}, "search='mc3'"),
        ({}, {"terms": [f"x{i}" for i in range(21)], "window": None}, "search='mc3'"),
        ({}, {"prior_inclusion": {"sex": 1}}, "names 'sex'"),
    ],
)
def test_bad_input(family, columns, options, message):
    with pytest.raises(ValueError, match=message):
        average(LUNG.assign(**columns), family=family, **options)


def test_a_covariate_that_orders_the_events_is_monotone():
    with pytest.raises(ValueError, match="monotone in 'age':"):
        average(LUNG.assign(time=np.arange(1.0, 138), age=np.arange(137.0)))
