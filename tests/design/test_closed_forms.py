"""The closed forms of trial design: published figures, independent calculations and bad input."""

from dataclasses import FrozenInstanceError
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

import pymc_lmeasure as lm
from benchmarks.figures import closed_forms

design = lm.design
Belief, Trial, size = design.NormalBelief, design.NormalTrial, design.interval_sample_size
DRAWS = 100_000
PRIOR = Belief(mean_log_hr=-0.2, events=40)
TRIAL = Trial(events=300, prior=PRIOR, probability=0.95, margin_log_hr=0.05, treated_share=2 / 3)
LOOK = {"observed_log_hr": -0.1, "events_so_far": 120}
MIXTURE = {"weights": [0.7, 0.3], "mu": [-0.5, 0.1], "sigma": [0.1, 0.6]}


def assert_rate(hits, expected):
    assert abs(hits.mean() - expected) <= 3 * np.sqrt(expected * (1 - expected) / len(hits))


def error(events):
    """Of an estimate in TRIAL, from the events expected in each arm."""
    return np.sqrt(1 / (events * 2 / 3) + 1 / (events / 3))


def succeeds(estimate):
    precision = 40 / 4 + error(300) ** -2
    mean = (-0.2 * 40 / 4 + estimate / error(300) ** 2) / precision
    return stats.norm.cdf(0.05, mean, precision**-0.5) > 0.95


def mixture_draws(rng):
    part = rng.choice(2, DRAWS, p=MIXTURE["weights"])
    return rng.normal(np.take(MIXTURE["mu"], part), np.take(MIXTURE["sigma"], part))


@pytest.mark.parametrize("figure", closed_forms.REPRODUCED, ids=lambda x: x.__name__)
def test_figure(figure):
    table = figure()
    is_close = (table["ours"] - table["reference"]).abs() <= table["tolerance"]
    assert len(table) > 2 and is_close.all(), table[~is_close].to_string()


@pytest.mark.parametrize(
    ("figure", "digits"), [(closed_forms.table_9_3, 0), (closed_forms.handicaps, 2)]
)
def test_sizes_and_handicaps_agree_in_every_digit(figure, digits):
    table = figure()
    assert list(table["ours"].round(digits)) == list(table["reference"])


def test_the_misses_are_misses():
    table = closed_forms.misses()
    assert ((table["ours"] - table["reference"]).abs() > table["tolerance"]).all()


def test_the_two_priors_have_their_tails():
    sceptic = Belief.sceptical(log_hr=-0.4, tail=0.1)
    enthusiast = Belief.enthusiastic(log_hr=-0.4, tail=0.1)
    assert (sceptic.mean_log_hr, enthusiast.mean_log_hr) == (0, -0.4)
    assert sceptic.probability_below(log_hr=-0.4) == approx(0.1)
    assert enthusiast.probability_below() == approx(0.9)
    with pytest.raises(FrozenInstanceError):
        sceptic.events = 1


def test_the_update_is_bayes_rule():
    grid = np.linspace(-2, 2, 2001)
    density = stats.norm.pdf(grid, -0.2, 2 / 40**0.5) * stats.norm.pdf(0.3, grid, error(90))
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    posterior = PRIOR.update(observed_log_hr=0.3, events=90, treated_share=2 / 3)
    assert (posterior.mean_log_hr, posterior.sd) == approx((mean, sd))
    assert np.log(posterior.hazard_ratio_interval(0.8)) == approx(
        stats.norm.interval(0.8, mean, sd)
    )


def test_the_conflict_check_is_two_sided():
    rng = np.random.default_rng(0)
    estimates = rng.normal(rng.normal(-0.2, 2 / 40**0.5, DRAWS), error(90))
    ours = PRIOR.conflict_p_value(observed_log_hr=0.4, events=90, treated_share=2 / 3)
    assert_rate(abs(estimates + 0.2) > 0.6, ours)


def test_the_critical_estimate_divides_success_from_failure():
    assert list(succeeds(TRIAL.critical_log_hr + np.array([-1e-9, 1e-9]))) == [True, False]


def test_powers_match_simulated_trials():
    rng = np.random.default_rng(0)
    for truth, ours in [
        (np.full(DRAWS, -0.2), TRIAL.power(true_log_hr=-0.2)),
        (np.full(DRAWS, 0.05), TRIAL.type_i_error),
        (rng.normal(-0.2, 2 / 40**0.5, DRAWS), TRIAL.expected_power(under=PRIOR)),
        (mixture_draws(rng), TRIAL.expected_power(under=MIXTURE)),
    ]:
        assert_rate(succeeds(rng.normal(truth, error(300))), ours)


def test_conditional_power_matches_simulated_trials():
    rest = np.random.default_rng(0).normal(-0.3, error(180), DRAWS)
    ours = TRIAL.conditional_power(**LOOK, true_log_hr=-0.3)
    assert_rate(succeeds((120 * -0.1 + 180 * rest) / 300), ours)


def test_predictive_success_matches_quadrature():
    critical = optimize.bisect(lambda x: succeeds(x) - 0.5, -1, 1)
    grid = np.linspace(-3, 3, 2001)
    chance = stats.norm.cdf((300 * critical + 120 * 0.1) / 180, grid, error(180))
    parts = stats.norm.pdf(grid[:, None], MIXTURE["mu"], MIXTURE["sigma"])
    for density, under in [
        (stats.norm.pdf(grid, -0.2, 2 / 40**0.5), None),
        (parts @ MIXTURE["weights"], MIXTURE),
        (1, Belief(events=0)),
    ]:
        expected = np.average(chance, weights=density * stats.norm.pdf(-0.1, grid, error(120)))
        assert TRIAL.predictive_success(**LOOK, under=under) == approx(expected, abs=1e-9)


def test_a_mixture_prior_predicts_if_it_is_normal():
    ours = TRIAL.predictive_success(**LOOK, under=lm.MixturePrior.normal(**MIXTURE))
    assert ours == approx(TRIAL.predictive_success(**LOOK, under=MIXTURE))
    with pytest.raises(TypeError, match="beta mixture"):
        TRIAL.expected_power(under=lm.MixturePrior.beta(alpha=2, beta=3))


def test_a_mixture_may_come_in_any_form():
    expected = TRIAL.predictive_success(**LOOK, under=MIXTURE)
    padded = [0.7, 0.3, 0], [-0.5, 0.1, 9], [0.1, 0.6, 1]
    for under in SimpleNamespace(**MIXTURE), tuple(MIXTURE.values()), padded:
        assert TRIAL.predictive_success(**LOOK, under=under) == expected
    single = TRIAL.predictive_success(**LOOK, under=(1, -0.2, PRIOR.sd))
    assert single == approx(TRIAL.predictive_success(**LOOK))


def test_a_mixture_far_from_the_data_does_not_underflow():
    under = [0.5, 0.5], [-30, 20], [0.01, 0.01]
    assert TRIAL.predictive_success(**LOOK, under=under) == 0


def test_schoenfelds_events_give_the_power_asked_for():
    test = {"margin_log_hr": 0.2, "treated_share": 0.25}
    events = design.schoenfeld_events(log_hr=0, power=0.9, one_sided_alpha=0.01, **test)
    trial = Trial(events=events, probability=0.99, **test)
    assert trial.power(true_log_hr=[0, 0.2]) == approx([0.9, 0.01])


@pytest.mark.parametrize("looks", [[200, 400], [100, 300, 400], [1, 999, 1000]])
def test_false_positives_match_the_multivariate_normal(looks):
    times = np.array(looks) / looks[-1]
    bounds = stats.norm.isf(0.025) * np.sqrt(times + 0.25)
    normal = stats.multivariate_normal(cov=np.minimum.outer(times, times), seed=0)
    expected = 1 - normal.cdf(bounds, lower_limit=-bounds)
    assert design.false_positive_rate(looks, handicap=0.25) == approx(expected, abs=3e-5)


@pytest.mark.parametrize("alpha", [0.4, 0.01, 1e-12])
def test_the_handicap_of_two_looks_matches_quadrature(alpha):
    share, step = design.handicap(2, two_sided_alpha=alpha), stats.norm(0, 0.5**0.5)
    first, last = stats.norm.isf(alpha / 2) * np.sqrt(np.array([0.5, 1]) + share)
    later = integrate.fixed_quad(lambda x: step.pdf(x) * step.sf(last - x), -first, first, n=100)
    assert 2 * (step.sf(first) + later[0]) / alpha == approx(1, rel=1e-7)


def test_the_handicap_holds_the_level_of_simulated_posteriors():
    looks, share = np.arange(1, 21) * 30, design.handicap(20, two_sided_alpha=0.1)
    sums = np.random.default_rng(0).normal(0, 2 * 30**0.5, (DRAWS, 20)).cumsum(1)
    worth = looks + share * 600
    stops = abs(sums / worth) > stats.norm.isf(0.05) * 2 / np.sqrt(worth)
    assert_rate(stops.any(1), 0.1)
    assert design.handicap(1) == 0


@pytest.mark.parametrize("criterion", closed_forms.CRITERIA)
def test_sizes_meet_their_criteria_in_simulated_studies(criterion):
    # Unlike in Table 9.3, the shape is not the rate, and the assurance is not the usual one.
    shape, rate, worth, rng = 3, 12, 5, np.random.default_rng(0)
    prior = {"precision_prior": (shape, rate), "prior_size": worth}
    n = size(criterion, length=1.5, coverage=0.9, assurance=0.8, **prior)
    sd = rng.gamma(shape, 1 / rate, DRAWS) ** -0.5
    truth = rng.normal(0, sd / worth**0.5)

    def slack(n):
        mean = rng.normal(truth, sd / n**0.5)
        squares = sd**2 * rng.chisquare(n - 1, DRAWS) + n * worth / (n + worth) * mean**2
        scale = np.sqrt((2 * rate + squares) / (n + 2 * shape) / (n + worth))
        length = 2 * stats.t.isf(0.05, n + 2 * shape) * scale
        values = {
            "average_coverage": (abs(n * mean / (n + worth) - truth) < 0.75) - 0.9,
            "average_length": 1.5 - length,
            "worst_outcome": (length < 1.5) - 0.8,
        }[criterion]
        return values.mean() / stats.sem(values)

    assert slack(n) > -3 and slack(n - 1) < 3


def test_a_size_is_not_followed_by_larger_ones_that_fail():
    n = np.arange(1, 5000)
    spread = 4 * (1 + n / 4 * stats.f.ppf(0.95, n, 4)) / (n + 4) / (n + 1000)
    fails = 2 * stats.t.isf(0.025, n + 4) * np.sqrt(spread) > 0.25
    ours = size("worst_outcome", length=0.25, precision_prior=(2, 2), prior_size=1000)
    assert not fails[0] and ours == n[fails][-1] + 1


@pytest.mark.parametrize("criterion", closed_forms.CRITERIA)
def test_sizes_in_the_limits(criterion):
    known = size(criterion, length=0.4, sd=2, prior_size=20)
    assert size(criterion, length=0.4, precision_prior=(1e8, 4e8), prior_size=20) == known == 365
    assert size(criterion, length=1, precision_prior=(2, 2), prior_size=1000) == 0


def test_lee_and_zelens_rates_give_the_predictive_values():
    rates = design.lee_zelen(effect_probability=0.3, ppv=0.9, npv=0.8)
    found, false_alarm = 0.3 * rates.power, 0.7 * rates.two_sided_alpha
    assert found / (found + false_alarm) == approx(0.9)
    assert (0.7 - false_alarm) / (1 - found - false_alarm) == approx(0.8)


BAD = {
    "events must be 0 or more": lambda: Belief(events=-1),
    "mean_log_hr must be finite": lambda: Belief(mean_log_hr=np.nan, events=1),
    "events must be numeric": lambda: Belief(events="12"),
    "events must be one number": lambda: Trial(events=[100, 200]),
    r"give np.log\(0.75\)": lambda: Belief.sceptical(log_hr=0.75),
    "below 0 favours treatment": lambda: design.schoenfeld_events(log_hr=0.3),
    "tail must be between 0 and 0.5": lambda: Belief.enthusiastic(log_hr=-0.3, tail=0.95),
    "flat prior .* no probabilities": lambda: Belief(events=0).probability_below(),
    "flat prior .* predicts nothing": lambda: TRIAL.expected_power(under=Belief(events=0)),
    "too wide": lambda: Belief(events=1e-9).hazard_ratio_interval(),
    "probability must be between 0.5 and 1": lambda: Trial(events=9, probability=0.025),
    "treated_share must be between": lambda: Trial(events=9, treated_share=2),
    "prior must be a NormalBelief": lambda: Trial(events=9, prior=MIXTURE),
    "fewer than the trial's 120": lambda: Trial(events=120).predictive_success(**LOOK),
    "This float is not": lambda: TRIAL.expected_power(under=-0.3),
    "one value for each": lambda: TRIAL.expected_power(under=([0.5, 0.5], [0], [1, 1])),
    "sum to 1": lambda: TRIAL.expected_power(under=([0.5, 0.2], [0, 0], [1, 1])),
    "sigma .* must be positive": lambda: TRIAL.expected_power(under=(1, 0, 0)),
    "power must be between 0.025 and 1": lambda: design.schoenfeld_events(log_hr=-1, power=80),
    "looks must be a whole number": lambda: design.handicap(0),
    "at most 1,000": lambda: design.handicap(10**6),
    "positive and increasing": lambda: design.handicap([100, 100, 100]),
    "comes too soon": lambda: design.handicap([1, 10**6]),
    "two_sided_alpha must be between": lambda: design.handicap(3, two_sided_alpha=0.95),
    "handicap must be 0 or more": lambda: design.false_positive_rate(3, handicap=-1),
    "criterion must be one of": lambda: size("acc", length=1, sd=1),
    "either sd": lambda: size("average_length", length=1),
    r"positive \(shape, rate\)": lambda: size("average_length", length=1, precision_prior=2),
    "shape above 0.5": lambda: size("average_length", length=1, precision_prior=(0.5, 1)),
    "larger shape": lambda: size("worst_outcome", length=1, precision_prior=(1e-3, 1e-3)),
    "longer interval": lambda: size("average_coverage", length=1e-9, sd=1),
    "ppv must exceed 0.96": lambda: design.lee_zelen(effect_probability=0.96),
    "npv must exceed 0.95": lambda: design.lee_zelen(effect_probability=0.05),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
