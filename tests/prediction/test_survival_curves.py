import lifelines
import numpy as np
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure.data.nonparametric import survival_steps
from pymc_lmeasure.data.outcomes import read_outcome
from tests.helpers import exponential_fit, exponential_study


def test_kaplan_meier_with_entry_matches_lifelines():
    time, event = exponential_study()
    entry = time * np.random.default_rng(0).random(60) / 2
    times, steps = survival_steps(read_outcome(time=time, event=event, entry=entry))
    np.testing.assert_allclose(
        steps, lifelines.KaplanMeierFitter().fit(time, event, entry=entry).predict(times)
    )


def test_turnbull_matches_a_case_solved_by_hand():
    # The likelihood is p * p * (1 - p) * 1, for the mass p on (0, 1].
    times, steps = survival_steps(read_outcome(left=[0, 0, 2, 0], right=[1, 1, 3, 3]))
    np.testing.assert_allclose([times, steps], [[1, 3], [1 / 3, 0]], atol=1e-7)


def test_the_curve_is_the_posterior_mean_of_the_survival_function():
    time, event = exponential_study()
    model, fit = exponential_fit(time, event, draws=400)
    ax = lm.plot_survival({"m": fit}, models={"m": model}, groups=["a", "b"] * 30)
    times, curve = ax.lines[1].get_data()
    rates = fit["posterior"]["rate"].to_numpy().ravel()
    np.testing.assert_allclose(curve, np.exp(-np.outer(times, rates)).mean(axis=1))
    assert [text.get_text() for text in ax.get_legend().texts] == ["a, m", "b, m", "Kaplan–Meier"]
    with pytest.raises(ValueError, match="models has the names"):
        lm.plot_survival({"m": fit})


def test_each_arm_has_its_colour_its_marks_and_its_numbers_at_risk():
    time, event = exponential_study()
    model, fit = exponential_fit(time, event, draws=20)
    ax = lm.plot_survival(fit, model=model, groups=["a", "b"] * 30)
    colors = [line.get_color() for line in ax.lines[:4]]
    assert colors[0] == colors[1] != colors[2] == colors[3]
    marks, estimate = ax.collections[0].get_offsets(), lifelines.KaplanMeierFitter()
    np.testing.assert_allclose(marks[:, 0], np.sort(time[::2][~event[::2]]))
    np.testing.assert_allclose(
        marks[:, 1], estimate.fit(time[::2], event[::2]).predict(marks[:, 0])
    )
    counts = [int(x.get_text()) for x in ax.texts if x.get_text().isdigit()]
    assert counts == [(own >= t).sum() for own in (time[::2], time[1::2]) for t in ax.get_xticks()]
