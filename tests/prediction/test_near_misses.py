"""Causes that all but compete, events before all others, and tables that are no random effect."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_lmeasure as lm
from tests.helpers import by_subtraction, exponential_study, fit_from, predicted, still_fit

TIME, ENDED = exponential_study(80)
RELAPSED = ENDED & (np.arange(80) % 3 > 0)
DIED, ORDER = ENDED & ~RELAPSED, np.argsort(TIME)
DEATHS = {
    "rounding": ({"time": by_subtraction(TIME), "event": DIED}, None),
    "both": (
        {"time": TIME, "event": DIED | (np.arange(80) == RELAPSED.argmax())},
        "both events happen in 1 row",
    ),
    "sorted": ({"time": TIME[ORDER], "event": DIED[ORDER]}, "different orders"),
    "a slip": (
        {"time": TIME + (np.arange(80) == 5), "event": DIED},
        r"differ in 1 row \(position 5",
    ),
    "one lost": ({"time": TIME[1:], "event": DIED[1:]}, "80 and 79 rows"),
    "followed on": ({"time": TIME + RELAPSED, "event": ENDED}, "followed for the one after"),
}


@pytest.mark.parametrize("flaw", DEATHS)
def test_an_incidence_allows_for_the_rival_cause_or_says_why_not(flaw):
    (deaths, reason), fit = DEATHS[flaw], still_fit(a=0.3, b=0.1)
    with pm.Model() as model:
        lm.TimeToEvent(
            "relapse", pm.Exponential.dist(pm.Gamma("a", 1, 1)), time=TIME, event=RELAPSED
        )
        lm.TimeToEvent("death", pm.Exponential.dist(pm.Gamma("b", 1, 1)), **deaths)
    options = {"times": 4, "average": True, "var_names": "relapse"}
    if reason is None:
        assert predicted(fit, model, "incidence", **options) == pytest.approx(
            -0.75 * np.expm1(-1.6)
        )
        return
    with pytest.warns(lm.LMeasureWarning, match=f"'death' is not taken to compete.*{reason}"):
        predicted(fit, model, "incidence", **options)
    with pytest.raises(ValueError, match=f"not taken as competing causes.*{reason}"):
        predicted(fit, model, times=4)


@pytest.fixture(scope="module")
def twins():
    """An event at time 0, given as our message advises; and the same with an exact tiny time."""
    bound, rates = (
        TIME.min() / 2,
        np.random.default_rng(0).gamma(1 + ENDED.sum(), 1 / (1 + TIME.sum()), 600),
    )
    pairs = []
    for first in (0.0, bound):
        with pm.Model() as model:
            dist = pm.Exponential.dist(pm.Gamma("rate", 1, 1))
            right = np.r_[bound, np.where(ENDED, TIME, np.inf)]
            lm.TimeToEvent("t", dist, left=np.r_[first, TIME], right=right)
        pairs.append((fit_from(rate=rates), model))
    return pairs


EARLY_CALLS = {
    "brier": lambda fit, model: lm.prediction_error({0: fit}, models={0: model}, times=[1, 2])[
        "brier"
    ],
    "prequential": lambda fit, model: lm.prequential(fit, model=model, progressbar=False)[
        "expected"
    ][-1],
    "cox_snell": lambda fit, model: lm.residuals(fit, "cox_snell", model=model).sum(),
    "curve": lambda fit, model: np.hstack(
        [x.get_ydata() for x in lm.plot_survival(fit, model=model).lines]
    ),
    "trials": lambda fit, model: lm.simulate_trials(
        model,
        truth={"rate": 0.6},
        success=lm.Success("rate", above=0.5),
        replicates=50,
        progressbar=False,
    ).replicates["estimate"],
}


@pytest.mark.parametrize("call", EARLY_CALLS)
def test_an_event_before_all_others_needs_no_exact_time(twins, call):
    np.testing.assert_allclose(*(EARLY_CALLS[call](*pair) for pair in twins), rtol=2e-3)


def test_no_brier_score_is_given_inside_that_first_interval(twins):
    with pytest.raises(ValueError, match="only known to come by"):
        lm.prediction_error({0: twins[0][0]}, models={0: twins[0][1]}, times=[TIME.min() / 4, 1])


@pytest.mark.parametrize("by_sex", [False, True])
def test_a_life_table_is_looked_up_at_any_age_that_it_has(by_sex):
    table = np.outer(np.geomspace(1e-3, 0.3, 60), [1, 1.5])  # from age 40
    with pm.Model() as model:
        age, sex = pm.Data("age", 50 + np.arange(80) % 20), pm.Data("sex", np.arange(80) % 2)
        rate = pt.constant(table)[age - 40, sex] if by_sex else pt.constant(table[:, 1])[age - 40]
        lm.TimeToEvent(
            "t", pm.Exponential.dist(rate + pm.Gamma("excess", 1, 1)), time=TIME, event=ENDED
        )

    def survival(age):
        data = {"age": age, "sex": 1} if by_sex else {"age": age}
        return predicted(still_fit(excess=0.2), model, data=data, times=3)

    assert survival(88) == pytest.approx(np.exp(-3 * (table[48, 1] + 0.2)))
    for outside in (35, 100):
        with pytest.raises(ValueError, match="'age' has a level that its table has not"):
            survival(outside)


def test_arguments_with_no_effect_are_named():
    with pm.Model() as model:
        pm.Normal("unused")
        lm.TimeToEvent("t", pm.Exponential.dist(pm.Gamma("rate", 1, 1)), time=TIME, event=ENDED)
    for keyword in ({"q": 0.9}, {"marginalize": "unused"}):
        with pytest.warns(lm.LMeasureWarning, match=next(iter(keyword))):
            predicted(still_fit(rate=1.0, unused=0.0), model, times=1, **keyword)


def test_residuals_are_drawn_without_the_rows_whose_covariate_is_missing(twins):
    residuals = lm.residuals(twins[0][0], "martingale", model=twins[0][1])
    with pytest.warns(lm.LMeasureWarning, match="missing in 3 rows"):
        ax = lm.plot_residuals(residuals, against=np.r_[[np.nan] * 3, np.arange(78.0)])
    assert sum(len(x.get_offsets()) for x in ax.collections[:2]) == 78
