"""Priors for hazards, and cut points."""

import numpy as np
import pymc as pm
import pytest

import pymc_lmeasure as lm

CUTS, WIDTHS = [1.0, 3.0], np.array([1.0, 2.0, 2.0])
GUESS = np.diff((np.array([0, 1, 3, 5]) / 4) ** 2)  # a Weibull's cumulative hazard, by interval
FAILING, J = -np.expm1(-GUESS), np.arange(1, 4)


def guess():
    return pm.Weibull.dist(2, 4)


# prior; a function of its hazards; that function's mean and variance
PRIORS = [
    (
        lambda: lm.hazards.gamma_process("h", CUTS, guess(), 30),
        lambda h: h * WIDTHS,
        GUESS,
        GUESS / 30,
    ),
    (
        lambda: lm.hazards.beta_process("h", CUTS, guess(), 30),
        lambda h: -np.expm1(-h * WIDTHS),
        FAILING,
        FAILING * (1 - FAILING) / 31,
    ),
    (
        lambda: lm.hazards.tail_smoothing("h", CUTS, guess(), 0.05),
        lambda h: h,
        GUESS / WIDTHS,
        GUESS / WIDTHS * 0.05**J,
    ),
    (lambda: lm.hazards.monotone("h", CUTS, 2, 4), lambda h: h, J / 2, J / 8),
    (lambda: lm.hazards.gamma_chain("h", CUTS, 10, start=2), lambda h: h, 2, 4 * (1.1**J - 1)),
    (
        lambda: lm.hazards.log_random_walk("h", CUTS, 0.5, start=2, start_sigma=1),
        np.log,
        np.log(2),
        0.75 + J / 4,
    ),
]


@pytest.mark.parametrize(("prior", "function", "mean", "variance"), PRIORS)
@pytest.mark.slow(compile=False)
def test_prior_moments(prior, function, mean, variance):
    with pm.Model():
        values = function(pm.draw(prior(), 10_000, random_seed=0))
    assert (abs(values.mean(axis=0) - mean) < 4 * np.sqrt(variance / 10_000)).all()
    np.testing.assert_allclose(values.var(axis=0), variance, rtol=0.12)


def test_cuts_share_out_the_events():
    lung = lm.datasets.load("veteran")
    cuts = lm.hazards.event_cuts(4, time=lung["time"], event=lung["status"])
    counts = np.bincount(np.searchsorted(cuts, lung["time"][lung["status"] == 1]))
    assert len(counts) == 4 and np.ptp(counts) <= 3
    with pytest.warns(lm.LMeasureWarning, match="leave 2 intervals"):
        lm.hazards.event_cuts(5, observed=[1, 1, 1, 2])


@pytest.mark.parametrize("knots", [[0.5, 4], [0.01, 0.3, 0.4, 2, 9]])
def test_spline_coefficients_always_rise_and_equal_slopes_are_a_weibull(knots):
    with pm.Model() as model:
        coefficients = lm.hazards.spline_coefficients("g", knots, sigma=1.5)
    lm.RoystonParmar.dist(pm.draw(coefficients, 500, random_seed=0), knots)  # refuses any that fall
    point = {model["g_log_slope"]: np.full(len(knots) - 1, np.log(2)), model["g_level"]: 0.7}
    expected = [0.7 - 2 * np.median(np.log(knots)), 2, *[0] * (len(knots) - 2)]
    np.testing.assert_allclose(coefficients.eval(point), expected, atol=1e-10)
