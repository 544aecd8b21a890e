import numpy as np
import pandas as pd
import pytest

import pymc_lmeasure as lm

US = lm.datasets.load("us_life_table").query("year == 1985")
MEN = US.query("sex == 'male'")
COLON = lm.datasets.load("colon_deaths").query("rx != 'Lev'")
PEOPLE = {"age": COLON["age"], "group": COLON["sex"].map({1: "male", 0: "female"})}
BANDS = ["<1", "1-4", "5 to 44", "45\u201364", "65-74 years", "75-84", "85+"]
RATES = np.array([0.01, 0.0005, 0.001, 0.008, 0.03, 0.06, 0.15])


def test_the_colon_trials_expected_deaths_and_years():
    """Both figures were worked out from R's survexp.us."""
    shuffled = US.sample(frac=1, random_state=0)
    for rates in ({"hazard": shuffled["hazard"]}, {"probability": -np.expm1(-shuffled["hazard"])}):
        table = lm.LifeTable(shuffled["age"], group=shuffled["sex"], **rates)
        own = np.diag(table.survival(COLON["time"] / 365.25, **PEOPLE))
        assert -np.log(own).sum() == pytest.approx(69.425029, abs=1e-5)
    years = np.linspace(0, 30, 1501)
    mean = np.trapezoid(table.survival(years, **PEOPLE).mean(axis=1), years)
    assert mean == pytest.approx(18.7863, abs=1e-4)


def test_bands_and_an_open_last_age():
    table = lm.LifeTable(BANDS, hazard=RATES)
    expected = np.exp(-np.cumsum([4.5 * 0.03, 10 * 0.06, 200 * 0.15]))
    np.testing.assert_allclose(table.survival([4.5, 14.5, 214.5], age=70.5)[:, 0], expected)
    np.testing.assert_array_equal(table.hazard([0], age=[0, 1, 44.9, 45])[0], RATES[:4])


def test_a_closing_probability_of_one_is_no_sudden_death():
    table = lm.LifeTable([98, 99, "100+"], probability=[0.3, 0.4, 1])
    assert table.survival(3, age=99).item() == pytest.approx(0.6**3)


@pytest.mark.parametrize(
    ("age", "rates", "message"),
    [
        (MEN["age"], {"hazard": 100 * MEN["hazard"]}, "percent"),
        (MEN["age"][:50], {"hazard": 100 * MEN["hazard"][:50]}, "percent"),
        (MEN["age"], {"probability": 1e5 * MEN["hazard"]}, "100,000"),
        (MEN["age"], {"hazard": MEN["hazard"] / 365.25}, "daily"),
        (US["age"], {"hazard": US["hazard"]}, "age 0 twice"),
        (np.r_[0:40, 41:111], {"hazard": MEN["hazard"].to_numpy()}, "gap between ages 39 and 41"),
        (np.delete(BANDS, 5), {"hazard": np.delete(RATES, 5)}, "gap between ages 65 and 85"),
        ([*BANDS[:-1], "All ages"], {"hazard": RATES}, "totals"),
        ([60, 65, 70, 75], {"probability": [0.07, 0.1, 0.16, 0.24]}, "whole band"),
        ([0, 0.5], {"hazard": [0.01, 0.01]}, "whole years"),
        (BANDS, {"hazard": RATES[1:]}, "length"),
        (BANDS, {"hazard": [np.nan, *RATES[1:]]}, "missing"),
        (BANDS, {}, "either hazard= or"),
    ],
)
def test_a_table_that_is_refused(age, rates, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lm.LifeTable(age, **rates)


@pytest.mark.parametrize(
    ("people", "message"),
    [
        ({"age": 60, "group": 1}, "group has 1, but the table only 'female', 'male'"),
        ({"age": 60}, "give group="),
        ({"age": [-0.4, 1.2], "group": "male"}, "neither centred"),
        ({"age": 60 * 365, "group": "male"}, "in years"),
        ({"age": pd.Series([60, 70]), "group": pd.Series(["male", "female"], [1, 0])}, "orders"),
    ],
)
def test_people_who_are_refused(people, message):
    with pytest.raises(ValueError, match=message):
        lm.LifeTable(US["age"], hazard=US["hazard"], group=US["sex"]).survival(1, **people)
