"""simulate_trials against a loop that refits with nutpie, compiled once."""

import sys
import tracemalloc

import numpy as np

import pymc_lmeasure as lm
from benchmarks.calibration import ROUNDS, nutpie_loop
from benchmarks.common import heading, report, timed
from benchmarks.figures import trials as designs
from benchmarks.fits import MissingData

TRIALS = 10_000


def external():
    """The loop needs a typical trial to refit, where we need only the shape of one."""
    rates = 0.1 * np.repeat([0.6, 1], [50, 200])
    outcomes = np.minimum(np.random.default_rng(1).exponential(1 / rates), 50)
    outcomes[-1] = 50
    design = designs.external_design(scenarios=[(0.6, 1)])
    model = designs.external_model(0.5, outcomes=outcomes)
    return model, model, design, 50


def melanoma():
    """The loop has only the patients who had entered."""
    studies = designs.planned(), designs.one_melanoma_trial(-0.3, np.random.default_rng(1))
    ours, theirs = (designs.melanoma_model(x, 0.6) for x in studies)
    return ours, theirs, designs.melanoma_design({"hoped": -0.3}), 20


def normalized():
    design = designs.STENT | {"truth": designs.STENT["truth"][:1], "progressbar": False}
    model = designs.stent_model(750, None, failures=(23, 69))
    return model, model, design, 20


CASES = {"external controls": external, "melanoma": melanoma, "normalized": normalized}


def against_the_loop(name):
    model, typical, design, target = CASES[name]()
    loop = nutpie_loop({name: typical})
    lm.simulate_trials(model, **design, replicates=8)
    runs = [
        (loop(TRIALS), *timed(lm.simulate_trials, model, **design, replicates=TRIALS))
        for _ in range(ROUNDS)
    ]
    peer, seconds, trials = sorted(runs, key=lambda run: run[0] / run[1])[ROUNDS // 2]
    routes = trials.replicates["route"].to_series().value_counts().to_dict()
    label = f"{name}: loop ({peer:.0f} s) over simulate_trials ({seconds:.1f} s, {routes})"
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
    heading(f"Trial design, {TRIALS:,} trials; the median of {ROUNDS} rounds")
    for case in cases or (*CASES, "memory"):
        try:
            memory() if case == "memory" else against_the_loop(case)
        except MissingData as error:
            print(f"{case}: skipped, {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
