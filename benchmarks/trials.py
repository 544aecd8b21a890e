"""simulate_trials against a loop that refits with nutpie, compiled once."""

import sys
import tracemalloc
from functools import partial

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from benchmarks.calibration import ROUNDS, ROWS, median_round, nutpie_loop
from benchmarks.common import heading, report, timed
from benchmarks.figures import trials as designs
from benchmarks.fits import MissingData, sample
from benchmarks.lung import OTHER_LAWS, model_of

TRIALS = 10_000


def external():
    """The loop needs a typical trial to refit, where we need only the shape of one."""
    rates = 0.1 * np.repeat([0.6, 1], [50, 200])
    outcomes = np.minimum(np.random.default_rng(1).exponential(1 / rates), 50)
    outcomes[-1] = 50
    design = designs.external_design(scenarios=[(0.6, 1)])
    model = designs.external_model(0.5, outcomes=outcomes)
    return model, model, design, 120


def melanoma():
    """The loop has only the patients who had entered."""
    studies = designs.planned(), designs.one_melanoma_trial(-0.3, np.random.default_rng(1))
    ours, theirs = (designs.melanoma_model(x, 0.6) for x in studies)
    return ours, theirs, designs.melanoma_design({"hoped": -0.3}), 120


def normalized():
    design = designs.STENT | {"truth": designs.STENT["truth"][:1], "progressbar": False}
    model = designs.stent_model(750, None, failures=(23, 69))
    return model, model, design, 120


def weighted(resample):
    """Outcomes depend on a risk score, which the analysis knows only through the weights."""
    rng, arm = np.random.default_rng(2), np.arange(160) % 2
    now, then = ({"risk": rng.normal(mean, 1, n)} for mean, n in ((0, 160), (0.4, 150)))
    times = [rng.weibull(1.3, len(x["risk"])) * np.exp(-0.5 * x["risk"]) for x in (now, then)]
    seen, old = ({"time": x.clip(max=1.5), "event": x < 1.5} for x in times)
    models = []
    for is_true in False, True:
        with pm.Model() as model:
            shape, level = pm.LogNormal("shape", 0, 0.5), pm.Normal("level", 0, 2)
            eta = level + pm.Normal("effect", 0, 2) * arm - (0.5 * now["risk"] if is_true else 0)
            lm.TimeToEvent("t", pm.Weibull.dist(shape, pm.math.exp(eta)), **seen)
            if not is_true:
                weights = lm.propensity_weights({"risk": now["risk"][::2]}, then, ["risk"])
                dist = pm.Weibull.dist(shape, pm.math.exp(level))
                lm.PowerPrior("external", dist, a0=1, weights=weights, **old)
        models.append(model)
    design = {"truth": {"shape": 1.3, "level": 0, "effect": 0.3}, "generate": models[1]}
    design |= {"success": lm.Success("effect", above=0), "schedule": lm.Schedule(follow_up=1.5)}
    return models[0], models[0], design | {"resample": resample, "progressbar": False}, 50


def lung(kind):
    """The truth is the posterior mean, and the rule is on the effect of treatment."""
    model = model_of(kind, ROWS)
    means = sample(model, 200, nuts_sampler="nutpie")["posterior"].mean(["chain", "draw"])
    truth = {x.name: means[x.name].to_numpy() for x in model.free_RVs}
    schedule = lm.Schedule(accrual=1.4, follow_up=0.1)
    design = {"truth": truth, "success": lm.Success("b[1]", below=0), "schedule": schedule}
    return model, model, design | {"progressbar": False}, 20


CASES = {"external controls": external, "melanoma": melanoma, "normalized": normalized}
CASES |= {"weighted": partial(weighted, False), "resampled": partial(weighted, True)}
CASES |= {kind: partial(lung, kind) for kind in OTHER_LAWS if kind != "interval-censored"}


def against_the_loop(name):
    model, typical, design, target = CASES[name]()
    loop = nutpie_loop({name: typical})
    lm.simulate_trials(model, **design, replicates=8)
    count = TRIALS // 5 if name in OTHER_LAWS else TRIALS
    run = partial(timed, lm.simulate_trials, model, **design, replicates=count)
    peer, seconds, trials = median_round(name, loop, count, run)
    routes = trials.replicates["route"].to_series().value_counts().to_dict()
    label = f"{name}: loop ({peer:.0f} s) over {count:,} trials ({seconds:.1f} s, {routes})"
    report(label, peer / seconds, at_least=target)


def memory():
    (model, _, design, _), peaks = external(), []
    for replicates in (TRIALS, 10 * TRIALS):
        tracemalloc.start()
        trials = lm.simulate_trials(model, **design, replicates=replicates)
        peaks.append((tracemalloc.get_traced_memory()[1] - trials.replicates.nbytes) / 1e6)
        tracemalloc.stop()
    label = f"peak memory besides the result, at 10 times the trials ({peaks[1]:.0f} MB)"
    report(label, peaks[1] / peaks[0], at_most=1.5)


def main(cases):
    heading(f"Trial design; the median of {ROUNDS} rounds")
    for case in cases or (*CASES, "memory"):
        try:
            memory() if case == "memory" else against_the_loop(case)
        except MissingData as error:
            print(f"{case}: skipped, {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
