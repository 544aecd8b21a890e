import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure.data.nonparametric import smoothed_hazard
from pymc_lmeasure.data.outcomes import read_outcome
from tests.helpers import fit_from

pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto k|LPML|so nearly alike)")
RNG = np.random.default_rng(0)
ARM, RATES = np.arange(80) % 2, RNG.gamma(400, 0.2 / 400, 400)
TIMES = RNG.exponential(5 * 2**ARM)
ARMS = {"treated": {"arm": 1}, "control": {"arm": 0}}
TABLE = lm.LifeTable([0, 10, 80], hazard=[0.01, 0.01, 0.15])


def study(later=1.0, unit=1.0):
    """After the follow-up of 4 years, the hazard is ``later`` times as high."""
    with pm.Model() as model:
        levels = pm.Gamma("rate", 1, 1) * np.array([1, later]) / unit
        base = lm.PiecewiseExponential.dist(levels, [4.0 * unit])
        dist = lm.ProportionalHazards.dist(base, np.log(0.5) * pm.Data("arm", ARM))
        lm.TimeToEvent("t", dist, time=unit * TIMES.clip(max=4), event=TIMES < 4)
    return model


def tabulate(models, **options):
    fits = {name: fit_from(rate=RATES) for name in models}
    return lm.compare_extrapolations(fits, models=models, **{"horizon": 30} | options)


def mean(rate, end, discount=0.0):
    rate = rate + np.log1p(discount)
    return -np.expm1(-rate * end) / rate


@pytest.mark.parametrize("discount", [0, 0.035])
def test_against_closed_forms(discount):
    row = tabulate({"a": study()}, discount=discount, prob=0.8, **ARMS).loc["a"]
    within, whole = (mean(RATES / 2, x, discount) - mean(RATES, x, discount) for x in (4, 30))
    expected = {
        "control_follow_up": mean(RATES, 4, discount).mean(),
        "treated_horizon": mean(RATES / 2, 30, discount).mean(),
        "gain": whole.mean(),
        "gain_low": np.quantile(whole, 0.1),
        "past_data": 1 - within.mean() / whole.mean(),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)


def test_an_effect_that_ends_with_the_follow_up():
    row = tabulate({"a": study()}, waning=(4, 4), **ARMS).loc["a"]
    expected = mean(RATES / 2, 4) + np.exp(-2 * RATES) * mean(RATES, 26)
    assert row["treated_horizon"] == pytest.approx(expected.mean(), rel=1e-6)


def test_models_that_fit_alike_and_extrapolate_apart():
    with pytest.warns(lm.LMeasureWarning, match="LPML cannot tell 'b' or 'a' from the best"):
        tabulate({"a": study(), "b": study(3.0)}, **ARMS)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*cannot tell")
        tabulate({"a": study(), "b": study(1.01)}, **ARMS)


@pytest.mark.parametrize("unit", [1, 365.25])
def test_patients_who_outlive_the_population(unit):
    """The treated hazard of 0.1 is under the table's from age 80."""
    options = ARMS | {"life_table": TABLE, "age": 60, "per_year": unit, "horizon": 30 * unit}
    with pytest.warns(lm.LMeasureWarning, match="Model 'a': from time .* general population"):
        table = tabulate({"a": study(1, unit), "b": study(2, unit)}, **options)
    assert table.loc["a", "below_population"] / unit == pytest.approx(20, abs=0.26)
    assert np.isnan(table.loc["b", "below_population"])
    axes = lm.plot_extrapolation(table.loc[["a"]])
    model, population, data = axes[0, 1].lines
    assert model.get_ydata()[-1] == pytest.approx(np.exp(-15 * np.median(RATES)), rel=0.03)
    assert population.get_ydata()[-1] == pytest.approx(np.exp(-0.2 - 1.5))
    assert data.get_ydata()[-1] == pytest.approx((TIMES[ARM == 1] > 4).mean())


def test_the_smoothed_hazard_follows_a_rising_one():
    rng = np.random.default_rng(0)
    times, entry = rng.weibull(2, 40_000), rng.uniform(0, 0.3, 40_000)
    times, entry = times[times > entry], entry[times > entry]
    at, hazard = smoothed_hazard(
        read_outcome(time=times.clip(max=1.5), event=times < 1.5, entry=entry)
    )
    np.testing.assert_allclose(hazard[at > 0.4], 2 * at[at > 0.4], rtol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 3}, "after the last follow-up, 48"),
        ({"horizon": np.inf}, "finite"),
        ({"treated": {"arm": 1}}, "give both"),
        ({"waning": (50, 60)}, "give both"),
        ({"age": 60}, "life_table="),
        ({"life_table": TABLE, "age": [60, 70]}, "2 values for 80"),
        ({"life_table": TABLE, "age": 80}, "seen at age 128.*12 for months"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tabulate({"a": study(unit=12)}, **{"horizon": 360} | options)
