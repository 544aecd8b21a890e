"""Every law through the calls that refit a model, against its posterior on a grid.

A refit may miss by four of its Monte Carlo errors, which the grid gives too.
"""

from functools import cache, partial

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_lmeasure as lm
from benchmarks.fits import make_fit
from tests.helpers import draws_dataset, fit_from
from tests.laws import study as exact
from tests.laws.discovery import COMPILED, covering_cases, over
from tests.laws.study import END, Study, study_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(extrapolation|is no covariate|independent clusters|Pareto k)"
)
QUIET = {"cores": 1, "progressbar": False}
LEAST_ESS = 200  # of a refit by prequential, which does not report it


@over(covering_cases(), quick=["hazards lognormal"])
def test_marginal_likelihood(case):
    study = study_of(case)
    found = lm.marginal_likelihood(study.fit(), model=study.model)
    assert abs(found.log_value - np.log(study.evidence)) < 4 * found.mcse < 0.05


@over(covering_cases(), quick=["mixture cure"])
def test_prequential(case):
    study = study_of(case)
    found = lm.prequential(study.fit(), model=study.model, start=5, progressbar=False)
    times = np.sort(study.time[study.event])[4:]
    np.testing.assert_array_equal(found["time"], times[1:])
    for last, time, step in zip(times, times[1:], np.diff(found["expected"], prepend=0)):
        before, after = (
            exact.likelihoods(case, np.minimum(study.time, t), study.time <= last).prod(axis=1)
            for t in (last, time)
        )
        weights = exact.PRIOR * before
        quiet, sd = exact.mean_and_sd(weights / weights.sum(), after / before)
        assert abs(step + np.log(quiet)) < 4 * sd / quiet / np.sqrt(LEAST_ESS)


@over(covering_cases() + COMPILED, quick=["hazards piecewise"])
def test_as_the_history_of_a_power_curve(case):
    study = Study(case, history=np.array([0.2, END, 1.2, 0.7, 0.45, 1.9, END, END]))
    logs = np.log(study.history[study.places])
    names = ("old_power_a0", "old_power_settings")
    fit = make_fit(
        posterior=draws_dataset(u=study.u, b=study.b, old_power_loglik=logs),
        constant_data=xr.Dataset({x: (f"{x}_dim", np.ravel(study.model[x].eval())) for x in names}),
    )
    curve = lm.power_curve(fit, model=study.model, a0=[0, 0.5, 1], horizon=END, refit=True)
    for a0 in (0, 0.5, 1):
        found, prior = curve.sel(a0=a0), exact.PRIOR * study.history**a0
        weights, evidence = exact.posterior(case, study.time, study.event, prior / prior.sum())
        for ours, (value, sd) in [
            (found["mean"].sel(parameter="u"), exact.mean_and_sd(weights, exact.U)),
            (found["mean"].sel(parameter="b"), exact.mean_and_sd(weights, exact.B)),
            (found["l"], exact.l_measure(exact.moments_on_grid(case), weights, study.time)),
            (found["lpml"], exact.lpml(study.terms, weights)),
        ]:
            assert abs(ours - value) < 4 * sd / np.sqrt(found["ess"])
        assert abs(found["log_evidence"] - np.log(evidence)) < 4 * found["log_evidence_mcse"] < 0.2


# A replicate's data are not returned. But these log-normal models learn nothing from their data,
# so the differences between their L measures are linear in the two log times, and give them away.
WITNESSES = {"neither": np.zeros(2), "first": np.array([-1.0, 0]), "second": np.array([0, -1.0])}
PAIR = np.array([0.7, END])
often_without_events = pytest.mark.filterwarnings("ignore:.*nothing like the data")


@cache
def witness(name):
    with pm.Model() as model:
        dist = pm.LogNormal.dist(WITNESSES[name] + 1e-9 * pm.Normal("z"), 1)
        lm.TimeToEvent("t", dist, time=PAIR, event=PAIR < END)
    fit = fit_from(z=np.random.default_rng(0).normal(size=1000))
    return model, lm.compute_predictive(fit, model=model, horizon=END)


def with_witnesses(case):
    study = Study(case, PAIR)
    pairs = {"own": (study.model, study.fit())} | {name: witness(name) for name in WITNESSES}
    models, fits = ({name: x[i] for name, x in pairs.items()} for i in (0, 1))
    return {"idata_dict": fits, "models": models, "horizon": END, "draw_from": "prior", **QUIET}


def times_of(replicates):
    """As (replicate, row)."""
    first, second = exact.capped_moments(lambda t: stats.lognorm(1, scale=np.exp([0, -1])).sf(t))
    first, second, l = first[0], second[0], replicates["l"]
    gaps = (l.sel(model=["first", "second"]) - l.sel(model="neither")).transpose(..., "model")
    times = np.exp((np.diff(second - first**2 / 2) - gaps.to_numpy()) / np.diff(first))
    assert (times < END * (1 + 1e-4)).all()
    return np.where(times > END * (1 - 1e-4), END, times)


def assert_follows(times, curve):
    """Kolmogorov's test at the 0.1% level, for times that are capped at END."""
    seen = np.sort(times[times < END])
    cdf, steps = 1 - np.array([curve(t) for t in [*seen, END]]), np.arange(len(seen) + 1)
    gaps = np.r_[
        cdf - steps / len(times),
        steps[1:] / len(times) - cdf[:-1],
        len(seen) / len(times) - cdf[-1],
    ]
    assert gaps.max() < stats.kstwo(len(times)).isf(1e-3)


@often_without_events
@over(covering_cases(), quick=["promotion"])
def test_calibrate(case):
    found = lm.calibrate(**with_witnesses(case), reference="own", replicates=24).replicates
    times, own = times_of(found), found.sel(model="own")
    assert_follows(times[:, 1], lambda t: exact.PRIOR @ exact.survival(case, t, 1.0)[:, 0])
    for time, ours, ess in list(zip(times, own["l"].values, own["ess"].values))[:12]:
        weights = exact.posterior(case, time, time < END)[0]
        value, sd = exact.l_measure(exact.moments_on_grid(case), weights, time)
        assert abs(ours - value) < 4 * sd / np.sqrt(ess)


@often_without_events
@over(covering_cases(by_variant=False), quick=[])
def test_selection_rates(case):
    rates = lm.selection_rates(**with_witnesses(case), replicates=2)
    for truth in ("own", "neither"):
        found = rates.replicates.sel(true=truth)
        for i, time in enumerate(times_of(found)):
            own, event = found.sel(model="own").isel(replicate=i), time < END
            weights, errors = exact.posterior(case, time, event)[0], 4 / np.sqrt(own["ess"])
            value, sd = exact.l_measure(exact.moments_on_grid(case), weights, time)
            assert abs(own["l"] - value) < errors * sd
            value, sd = exact.lpml(exact.likelihoods(case, time, event), weights)
            assert abs(own["lpml"] - value - np.log(time[event]).sum()) < errors * sd
        chosen = found["l"].idxmin("model") == "own"
        assert rates.summary().loc[truth, "own"] == chosen.mean()


@over(covering_cases() + COMPILED, quick=["gamma frailty"])
def test_simulate_trials(case):
    """Each trial stops at its first event, so its duration tells all its data but the arm."""
    truth, n = {"u": 0.6, "b": -0.4}, 4
    simulate = partial(
        lm.simulate_trials,
        Study(case, exact.TIME[:n]).model,
        truth=truth,
        success=lm.Success("b", below=0),
        schedule=lm.Schedule(events=1, duration=END),
        replicates=200,
        **QUIET,
    )
    if case == "truncated":  # a normal law, wherever it is cut
        with pytest.raises(ValueError, match="no event time from 0 upwards"):
            simulate()
        return
    found = simulate().replicates.squeeze()
    durations, nobody = found["duration"].to_numpy(), np.zeros(n, bool)
    assert_follows(
        durations, lambda t: exact.likelihoods(case, np.full(n, t), nobody, **truth).prod()
    )
    np.testing.assert_array_equal(found["events"], durations < END)
    for i, time in enumerate(durations[:12]):
        trial, misses = found.isel(trial=i), []
        for arm in (0, 1):
            event = (np.arange(n) == arm) & (time < END)
            mean, sd = exact.mean_and_sd(exact.posterior(case, np.full(n, time), event)[0], exact.B)
            misses.append(np.hypot(trial["estimate"] - mean, trial["sd"] - sd) / sd)
        # Quasi-random points do far better than independent ones, so one error is enough.
        assert min(misses) < 1 / np.sqrt(trial["ess"])
