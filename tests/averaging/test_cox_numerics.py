"""Cox fits where running sums lose their digits, and with weights and offsets."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter
from scipy import optimize, special

import pymc_lmeasure as lm
from pymc_lmeasure._graph import evaluate

LUNG = lm.datasets.load("veteran")
LUNG = LUNG.assign(count=1 + LUNG.index % 3, known=LUNG["age"] / 50)


def fit(data, terms, **options):
    options |= {"time": "time", "event": "status", "prior_inclusion": 1}
    return lm.average_models(data, terms=terms, **options)


def efron(eta, data):
    """Straight from the definition."""
    total = 0.0
    for (stratum, time), tied in data[data["status"] == 1].groupby(["stratum", "time"]):
        at_risk = (data["stratum"] == stratum) & (data["time"] >= time) & (data["entry"] < time)
        for k, row in enumerate(tied.index):
            shares = 1 - k / len(tied) * data.index.isin(tied.index)
            total += eta[row] - special.logsumexp(eta[at_risk], b=shares[at_risk])
    return total


def skewed(seed, spread):
    rng = np.random.default_rng(seed)
    marker = rng.lognormal(0, spread, 120)
    time = (np.log(rng.exponential(size=120)) - 0.3 * marker).argsort().argsort() + 1.0
    time = np.where(time > 60, time // 2 * 2, time)
    data = {"time": time, "status": 1 * (rng.random(120) < 0.8), "marker": marker}
    return pd.DataFrame(data).assign(stratum=np.arange(120) % 3, entry=time // 3 * (time > 70))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("options", [{}, {"strata": "stratum", "entry": "entry"}])
def test_a_long_tailed_covariate(seed, options):
    data = skewed(seed, 2.5)
    data = data if options else data.assign(stratum=0, entry=0)
    result, marker = fit(data, "marker", **options), data["marker"].to_numpy()
    beta, error = result.coefficients.iloc[0, 0], result.standard_errors.iloc[0, 0]
    assert beta * np.ptp(marker) > 40
    below, at, above = (efron(marker * (beta + k * error / 100), data) for k in (-1, 0, 1))
    assert result.models["log_likelihood"].iloc[0] == pytest.approx(at, abs=1e-7)
    assert abs(above - below) < 1e-6 and 2 * at - above - below == pytest.approx(1e-4, rel=1e-3)
    assert result.survival(data[:3], [5, 50]).notna().all(axis=None)
    for slope in (beta, 1000 / np.ptp(marker)):
        with pm.Model():
            columns = {key: data[name] for key, name in options.items()}
            columns |= {"time": data["time"], "event": data["status"]}
            potential = lm.CoxPartialLikelihood("cox", slope * marker, **columns)
        assert evaluate(potential) == pytest.approx(efron(slope * marker, data))


def test_times_that_differ_by_rounding_are_tied():
    born, months = np.random.default_rng(0).uniform(40, 80, 137), np.ceil(LUNG["time"] / 30)
    fits = [fit(LUNG.assign(time=x), "karno") for x in ((born + months / 12) - born, months)]
    pd.testing.assert_frame_equal(*(x.models for x in fits), rtol=1e-12)


@pytest.mark.parametrize("options", [{"ties": "breslow"}, {"family": "exponential"}])
def test_a_weight_counts_as_that_many_rows(options):
    options, terms = options | {"strata": "trt", "offset": "known"}, ["karno", "celltype"]
    weighted = fit(LUNG, terms, weights="count", **options)
    repeated = fit(LUNG.loc[LUNG.index.repeat(LUNG["count"])], terms, **options)
    for name in ("models", "coefficients", "standard_errors"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-6)
    np.testing.assert_allclose(*(x.survival(LUNG[:4], [30, 90]) for x in (weighted, repeated)))
    test = LUNG.loc[LUNG.index.repeat(LUNG["count"])]
    np.testing.assert_allclose(weighted.predictive_score(LUNG), repeated.predictive_score(test))


@pytest.mark.filterwarnings("ignore:.*weights")
def test_weights_under_efron_s_ties_match_lifelines():
    columns, exact = (
        ["time", "status", "karno", "count"],
        {"precision": 1e-14, "r_precision": 1e-20},
    )
    peer = CoxPHFitter().fit(
        LUNG[columns], "time", "status", weights_col="count", fit_options=exact
    )
    result = fit(LUNG, "karno", weights="count")
    ours = [x.iloc[0, 0] for x in (result.coefficients, result.standard_errors)]
    np.testing.assert_allclose(ours, [*peer.params_, *peer.standard_errors_], rtol=1e-6)
    assert result.models["log_likelihood"].iloc[0] == pytest.approx(peer.log_likelihood_)


def test_an_offset_matches_statsmodels_and_moves_the_predictions():
    result = fit(LUNG, "karno", offset="known")
    peer = sm.PHReg(
        LUNG["time"], LUNG[["karno"]], LUNG["status"], offset=LUNG["known"], ties="efron"
    )
    best = optimize.minimize_scalar(lambda b: -peer.loglike(np.array([b])), (-0.1, 0), tol=1e-12)
    assert result.coefficients.iloc[0, 0] == pytest.approx(best.x, rel=1e-5)
    assert result.models["log_likelihood"].iloc[0] == pytest.approx(-best.fun)
    pair = pd.DataFrame({"karno": 60, "known": [1, 1 + np.log(2)]})
    low, high = result.survival(pair, [50]).iloc[0]
    assert (high, np.diff(result.risk_score(pair))[0]) == pytest.approx((low**2, np.log(2)))


def test_weights_that_are_no_counts():
    with pytest.warns(lm.LMeasureWarning, match="'known' holds fractions"):
        fit(LUNG, "karno", weights="known")
    with pytest.raises(ValueError, match="'prior' is not positive"):
        fit(LUNG, "karno", weights="prior")
