"""A subject's start-stop rows are one lifetime."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_lmeasure as lm
from tests.helpers import exponential_study, fit_from, quadrature_l
from tests.laws.cases import CASES, build

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolation|Pareto k|independent clusters)")
RNG = np.random.default_rng(0)
TIME, EVENT = exponential_study(12)
X, CUT = RNG.normal(size=12), TIME * RNG.uniform(0.1, 0.9, 12)
WHOLE = pd.DataFrame({"id": np.arange(12), "start": 0.0, "stop": TIME, "event": EVENT, "x": X})
FIT = fit_from(a=RNG.uniform(1.0, 1.3, 40), b=RNG.normal(0.3, 0.1, 40))


def cut(rows, change=0.0):
    """All but the first three subjects get two rows."""
    first = rows.assign(stop=CUT, event=False)[3:]
    second = rows.assign(start=CUT, x=rows["x"] + change)[3:]
    return pd.concat([rows[:3], first, second], ignore_index=True)


def outcome_of(rows, joined=True):
    outcome = {"time": rows["stop"], "event": rows["event"], "entry": rows["start"]}
    return outcome | {"subject": rows["id"]} if joined else outcome


def model_of(case, rows, joined=True, history=None):
    with pm.Model() as model:
        a, b = pm.Gamma("a", 40, 35), pm.Normal("b", 0.3, 0.3)

        def dist(rows, name):
            x = pm.Data(name, rows["x"].to_numpy())
            return build(case, a, pm.math.exp(b * x), rows["id"] // 3)

        lm.TimeToEvent("t", dist(rows, "x"), **outcome_of(rows, joined))
        if history is not None:
            lm.PowerPrior("old", dist(history, "old_x"), a0=0.5, **outcome_of(history, joined))
    return model


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize(
    "case",
    [
        "hazards weibull",
        "hazards piecewise",
        "mixture cure",
        "promotion",
        "gamma frailty piecewise",
    ],
)
@pytest.mark.parametrize("entry", [0.0, 0.05])
def test_cutting_rows_in_two_changes_no_score(case, entry):
    rows = WHOLE.assign(start=entry * TIME)
    models = {"whole": model_of(case, rows, False), "cut": model_of(case, cut(rows))}
    table = lm.compare(dict.fromkeys(models, FIT), models=models)
    for column in ("l", "variance", "bias", "lpml"):
        assert table[column]["cut"] == pytest.approx(table[column]["whole"], rel=2e-5)
    assert table["dse"].max() < 1e-3


@pytest.mark.parametrize("case", ["hazards weibull", "mixture cure", "gamma frailty"])
@pytest.mark.slow(compile=False)
def test_a_covariate_that_changes_gives_the_l_of_scipy_s_quadrature(case):
    a, b = (FIT["posterior"][name].to_numpy().ravel() for name in "ab")
    changes = np.where(np.arange(12) < 3, 1e9, CUT)

    def survival(t, row):
        own = CASES["hazards weibull" if "frailty" in case else case][1]
        before, after = np.exp(b * X[row]), np.exp(b * (X[row] + 2))
        later = np.where(t.real > changes[row], own(t, a, after), np.nan)
        later = later / own(changes[row], a, after) * own(changes[row], a, before)
        value = np.where(t.real > changes[row], later, own(t, a, before))
        return (1 - a / 3 * np.log(value)) ** (-3 / a) if "frailty" in case else value

    def density(t, row):
        return -survival(t * (1 + 1e-20j), row).imag / (1e-20 * t)

    horizon, right = 5.0, np.where(EVENT, TIME, np.inf)
    wanted = quadrature_l(
        lambda t, row: density(t, row) * (t < 30),
        TIME,
        right,
        g=np.log,
        horizon=horizon,
        cured=lambda row: survival(np.array(30.0), row),
        points=(*CUT, 30),
    )
    found = lm.l_measure(FIT, model=model_of(case, cut(WHOLE, 2.0)), horizon=horizon)
    assert found.value == pytest.approx(wanted, rel=1e-5)


def test_the_density_is_that_of_the_rows_and_draws_follow_the_path():
    rows, point = cut(WHOLE, 2.0), {"a_log__": 0.1, "b": 0.8}
    joined, apart = (
        model_of("hazards weibull", rows, x, history=rows[::-1]) for x in (True, False)
    )
    assert joined.compile_logp()(point) == pytest.approx(apart.compile_logp()(point))
    assert joined.coords["t_subject"] == tuple(range(12))
    fixed = pm.do(joined, {"a": 1.0, "b": 0.8})
    draws, early = pm.draw(fixed["t"], 500, random_seed=0)[:, 3:], np.exp(0.8 * X[3:]) / 2
    spent = early * (np.minimum(draws, CUT[3:]) + np.exp(1.6) * np.maximum(draws - CUT[3:], 0))
    assert stats.kstest(spent.ravel(), "expon").pvalue > 1e-3


@pytest.mark.slow(compile=False)
def test_a_calibration_is_the_same_with_the_rows_cut():
    a, b = RNG.gamma(40, 1 / 35, (20_000, 1)), RNG.normal(0.3, 0.3, (20_000, 1))
    cumhaz = np.exp(b * X) * (TIME / 2) ** a
    weights = softmax((EVENT * np.log(a * cumhaz) - cumhaz).sum(axis=1))
    picks = RNG.choice(20_000, 200, p=weights)
    fit = fit_from(a=a[picks, 0], b=b[picks, 0])
    options = {"replicates": 8, "cores": 1, "progressbar": False}
    whole, split = (
        lm.calibrate({"m": fit}, models={"m": model_of("hazards weibull", *x)}, **options)
        for x in ((WHOLE, False), (cut(WHOLE), True))
    )
    np.testing.assert_allclose(split.replicates["l"], whole.replicates["l"], rtol=1e-3)


def test_rows_that_are_not_joined_are_warned_of():
    for rows in (cut(WHOLE), cut(WHOLE).sort_values(["id", "start"])):
        with pytest.warns(lm.LMeasureWarning, match="start where others stop.*subject="):
            lm.l_measure(FIT, model=model_of("hazards weibull", rows, False))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("stop", CUT[3] * 1.01, "subject 3 has rows that overlap"),
        ("stop", CUT[3] * 0.99, "subject 3 has a gap"),
        ("event", True, "subject 3 has an event before the last row"),
    ],
)
def test_rows_that_are_no_lifetime_are_refused(column, value, message):
    rows = cut(WHOLE)
    rows.loc[3, column] = value
    with pytest.raises(ValueError, match=message):
        model_of("hazards weibull", rows)
