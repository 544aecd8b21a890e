"""The closed forms of trial design, beside the book's chapter 9 and RBesT's example.

The book's log hazard ratios are control to treatment, so their signs are reversed here.
"""

import numpy as np
from scipy import stats

import pymc_lmeasure as lm
from benchmarks.figures.reference import Table

Belief, Trial = lm.design.NormalBelief, lm.design.NormalTrial
DESIGN = np.log(0.75)
EARLIER = np.log([0.70, 0.75]), np.array([8, 85])
LOOKS = [
    {"observed_log_hr": np.log(0.83), "events_so_far": 162},
    {"observed_log_hr": np.log(0.78), "events_so_far": 150},
]
CRITERIA = "average_coverage", "average_length", "worst_outcome"


def predictive_prior():
    """The meta-analytic prior of the two earlier trials: one normal for each node of tau."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    tau, (estimates, events) = 2 * (nodes + 1), EARLIER
    variances = 4 / events + tau[:, None] ** 2
    precision = 1 / 2**2 + (1 / variances).sum(1)
    mu = (estimates / variances).sum(1) / precision
    misfit = (estimates**2 / variances + np.log(variances)).sum(1) - precision * mu**2
    weights *= stats.halfnorm.pdf(tau, scale=0.5) * np.exp(-misfit / 2) / np.sqrt(precision)
    return weights / weights.sum(), mu, np.sqrt(1 / precision + tau**2)


def both_levamisole_trials():
    posterior = Belief(events=120).update(observed_log_hr=-0.4, events=192)
    return posterior.update(observed_log_hr=-0.14, events=4 / 0.17**2)


def power():
    """A trial of 379 events at a hazard ratio of 0.75: power and type I error, with borrowing"""
    table, weak = Table(), Trial(events=379, prior=Belief(events=1))
    table.exact("Schoenfeld's events", "379.35", lm.design.schoenfeld_events(log_hr=DESIGN))
    table.exact("flat prior: power", "0.7996", Trial(events=379).power(true_log_hr=DESIGN))
    table.exact("one event: critical estimate", "-0.20162", weak.critical_log_hr)
    table.exact("one event: power", "0.7989", weak.power(true_log_hr=DESIGN))
    for a0, printed in {0.25: "0.8272 0.0316", 0.5: "0.8525 0.0398", 1: "0.8961 0.0617"}.items():
        trial = Trial(events=379, prior=Belief(mean_log_hr=DESIGN, events=85 * a0))
        ours = trial.power(true_log_hr=DESIGN), trial.type_i_error
        table.exact(f"a0 = {a0}: power, type I error", printed, ours)
    return table.frame()


def interim():
    """The same trial at an interim look: conditional power and probability of success"""
    table, trial = Table(), Trial(events=379, prior=Belief(events=1))
    ours = trial.conditional_power(**LOOKS[0], true_log_hr=DESIGN)
    table.exact("conditional power", "0.7088", ours)
    ours = [trial.predictive_success(**look) for look in LOOKS]
    table.exact("success", "0.4466 0.6413", ours)
    table.exact("success, RBesT", "0.4466 0.6412", ours)
    weights, mu, sigma = prior = predictive_prior()
    sd = np.sqrt(weights @ (sigma**2 + mu**2) - (weights @ mu) ** 2)
    table.exact("MAP prior: mean, sd", "-0.290 0.568", [weights @ mu, sd])
    ours = [trial.predictive_success(**look, under=prior) for look in LOOKS]
    table.exact("success under it", "0.4895 0.6716", ours)
    table.exact("success under it, RBesT by MCMC", "0.4937 0.6762", ours, 0.01)
    return table.frame()


def handicaps():
    """The book's handicaps, and its Table 9.1: two-sided false-positive rates of repeated looks"""
    table = Table()
    ours = [lm.design.handicap(looks) for looks in (2, 3, 4, 5, 10)]
    table.exact("handicap for 2, 3, 4, 5, 10 looks", "0.16 0.22 0.25 0.27 0.33", ours)
    for share, printed in {
        0: "0.05 0.08 0.11 0.13 0.14 0.19 0.25 0.32",
        0.25: "0.03 0.04 0.05 0.05 0.05 0.06 0.07 0.09",
    }.items():
        ours = [
            lm.design.false_positive_rate(looks, handicap=share)
            for looks in (1, 2, 3, 4, 5, 10, 20, 50)
        ]
        table.exact(f"handicap {share}: 1, 2, 3, 4, 5, 10, 20, 50 looks", printed, ours)
    return table.frame()


def examples():
    """The book's Examples 9.1, 9.2 and 9.4: neutron therapy, CHART and levamisole"""
    table = Table()
    neutrons = Belief(mean_log_hr=-0.169, events=48).update(observed_log_hr=0.416, events=59)
    table.exact("9.1: worthwhile benefit", "0.004", neutrons.probability_below(log_hr=-0.355))
    table.exact("9.2: prior's events", "77", Belief.enthusiastic(log_hr=-0.32, tail=0.08).events)
    events = lm.design.schoenfeld_events(log_hr=-np.log(1.35), power=0.9, one_sided_alpha=0.05)
    table.exact("9.4: deaths planned", "380", events)
    table.exact("9.4: sceptic's events", "120", Belief.sceptical(log_hr=-0.3).events)
    data, sceptic = {"observed_log_hr": -0.4, "events": 192}, Belief(events=120)
    flat, posterior = Belief(events=0).update(**data), sceptic.update(**data)
    table.exact("9.4, flat: harm", "0.003", 1 - flat.probability_below())
    table.exact("9.4, flat: worthwhile benefit", "0.78", flat.probability_below(log_hr=-0.29))
    table.exact("9.4, sceptic: one tail of Box's", "0.04", sceptic.conflict_p_value(**data) / 2)
    table.exact("9.4, sceptic: mean, sd", "-0.25 0.11", [posterior.mean_log_hr, posterior.sd])
    table.exact("9.4, sceptic: harm", "0.015", 1 - posterior.probability_below())
    inverse = 1 / np.array(posterior.hazard_ratio_interval()[::-1])
    table.exact("9.4, sceptic: control to treatment", "1.03 1.60", inverse)
    ours = both_levamisole_trials().probability_below(log_hr=-0.29)
    table.exact("9.4, both trials: worthwhile benefit", "0.22", ours)
    return table.frame()


def table_9_3():
    """The book's Table 9.3: sizes by average coverage, average length, worst outcome, known sd"""
    table, size = Table(), lm.design.interval_sample_size
    cases = [
        (2, 10, 0.5, 0.99, "330 160 589 107"),
        (2, 10, 0.2, 0.95, "761 595 2152 385"),
        (2, 10, 0.2, 0.8, "226 248 914 165"),
        (2, 10, 0.2, 0.5, "45 61 245 46"),
        (100, 100, 0.2, 0.95, "289 288 344 385"),
        (100, 10, 0.2, 0.95, "379 378 436 385"),
    ]
    for case, (shape, worth, length, coverage, printed) in enumerate(cases, 1):
        goal = {"length": length, "coverage": coverage}
        ours = [size(x, **goal, precision_prior=(shape, shape), prior_size=worth) for x in CRITERIA]
        table.exact(f"case {case}", printed, [*ours, size(CRITERIA[0], **goal, sd=1)])
    return table.frame()


def lee_zelen():
    """The book's Tables 9.4 and 9.6: Lee and Zelen's error rates, and events in each arm"""
    table = Table()
    for real, errors, events in [
        (0.25, "0.0083 0.5250 0.0118 0.3294 0.0148 0.1556", "28 50 91 187 476"),
        (0.5, "0.0438 0.1688 0.0471 0.1059 0.0500 0.0500", "31 54 100 205 522"),
        (0.75, "0.1500 0.0500 0.1529 0.0314 0.1556 0.0148", "31 54 99 203 517"),
    ]:
        rates = [lm.design.lee_zelen(effect_probability=real, npv=x) for x in (0.85, 0.9, 0.95)]
        ours = [(x.two_sided_alpha, 1 - x.power) for x in rates]
        table.exact(f"q = {real}: alpha, beta at npv 0.85, 0.9, 0.95", errors, ours)
        # Table 9.6 starts from rates of three decimals. For the unrounded ones, see misses().
        alpha, beta = np.round(ours[-1], 3)
        rounded = lm.design.ErrorRates(two_sided_alpha=alpha, power=1 - beta)
        ours = [rounded.events(log_hr=x) / 2 for x in np.log([0.4, 0.5, 0.6, 0.7, 0.8])]
        table.exact(f"q = {real}, rates rounded: hazard ratios 0.4 to 0.8", events, ours)
    return table.frame()


def misses():
    """Design figures that do NOT reproduce: from the book's chapter 9, and two of RBesT's"""
    table = Table()
    for events, printed in {218: "0.62 0.21", 327: "0.68 0.25"}.items():
        # Control's chance of winning is treatment's under the mirrored prior.
        priors = [Belief(mean_log_hr=mean, events=77) for mean in (-0.32, 0.32)]
        ours = [Trial(events=events).expected_power(under=prior) for prior in priors]
        table.exact(f"9.3, {events} events: treatment wins, control wins", printed, ours)
    ours = 1 - both_levamisole_trials().probability_below()
    table.exact("9.4, both trials: harm", "0.007", ours)
    rates = [lm.design.lee_zelen(effect_probability=real) for real in (0.25, 0.75)]
    ours = [x.events(log_hr=np.log(0.8)) / 2 for x in rates]
    table.exact("Table 9.6, rates unrounded: hazard ratio 0.8", "476 517", ours)
    weak = Trial(events=379, prior=Belief(events=1))
    ours = weak.critical_log_hr, weak.power(true_log_hr=DESIGN)
    table.exact("RBesT: critical estimate, power", "-0.20172 0.7986", ours)
    return table.frame()


REPRODUCED = [power, interim, handicaps, examples, table_9_3, lee_zelen]
FIGURES = [*REPRODUCED, misses]
