"""How often L and LPML choose the true model, and the cost of leaving units out exactly."""

import sys
from functools import partial

import numpy as np
import pymc as pm

import pymc_lmeasure as lm
from benchmarks import coverage
from benchmarks.calibration import fitted, nutpie_loop
from benchmarks.common import heading, report, timed
from benchmarks.fits import TRIAL_DATA, sample, trial_data
from benchmarks.lung import model_of
from pymc_lmeasure.refit.left_out import LeftOutRefits
from pymc_lmeasure.summary.analysis import read_analysis
from pymc_lmeasure.summary.options import ScoringOptions


def melanoma_model(kind, a0=0.5):
    """Relapse in E1690 by treatment, with E1684 as history. Times of 0 become half a day."""
    current, earlier = trial_data("e1690"), trial_data("e1684")
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 1)
        if kind == "piecewise":
            cuts = lm.hazards.event_cuts(5, time=current["failtime"], event=current["rfscens"])
            base = lm.PiecewiseExponential.dist(pm.LogNormal("hazard", -1, 2, shape=5), cuts)
        elif kind == "spline":
            knots = lm.hazards.spline_knots(time=current["failtime"], event=current["rfscens"])
            base = lm.MSplineHazard.dist(lm.hazards.spline_weights("w", knots), knots)
        else:
            shape = 1.0 if kind == "exponential cure" else pm.LogNormal("shape", 0, 0.5)
            base = pm.Weibull.dist(shape, pm.LogNormal("scale", 0, 1))
        level = 0.0 if kind in ("piecewise", "weibull") else pm.Normal("level", 0, 1.5)

        def study(data):
            shift = effect * data["trt"].to_numpy()
            if kind.endswith("cure"):
                dist = lm.MixtureCure.dist(base, pm.math.invlogit(level - shift))
            elif kind == "promotion time":
                dist = lm.PromotionTimeCure.dist(base, pm.math.exp(level + shift))
            else:
                dist = lm.ProportionalHazards.dist(base, level + shift)
            time = data["failtime"].clip(0.5 / 365)
            return {"dist": dist, "time": time, "event": data["rfscens"]}

        lm.TimeToEvent("t", **study(current))
        lm.PowerPrior("e1684", a0=a0, **study(earlier))
    return model


def show(name, models, **options):
    fits = {key: sample(model, nuts_sampler="nutpie") for key, model in models.items()}
    table = lm.compare(fits, models=models, **options)
    seconds, rates = timed(lm.selection_rates, fits, models=models, progressbar=False, **options)
    print(f"\n{name} ({seconds:.0f} s)\n{table.round(1).to_string()}\n{rates}", flush=True)


def simulated():
    for name, (truth, *kinds) in list(coverage.CASES.items())[:-1]:
        data = coverage.simulate(truth, np.random.default_rng(0))
        show(name, {" ".join(map(str, x)): coverage.model_of(*x, data) for x in kinds})


def melanoma():
    if not TRIAL_DATA.exists():
        return print("skipped: needs ../shared/data")
    cases = [("cure", 0.5, "auto"), ("cure", 0.5, 2.0), ("cure", 0, "auto")]
    for rival, a0, horizon in [*cases, ("exponential cure", 0.5, "auto")]:
        models = {kind: melanoma_model(kind, a0) for kind in ("piecewise", rival)}
        show(f"E1690, a0 = {a0}, horizon {horizon}", models, horizon=horizon)


def five_models(replicates=100):
    """The loop refits each model to each model's replicates."""
    if not TRIAL_DATA.exists():
        return print("skipped: needs ../shared/data")
    kinds = "weibull", "piecewise", "spline", "cure", "promotion time"
    models = {kind: melanoma_model(kind) for kind in kinds}
    fits, peer = fitted(models), nutpie_loop(models)(len(kinds) * replicates)
    rates = partial(lm.selection_rates, fits, models=models, progressbar=False)
    rates(replicates=2)
    seconds, found = timed(rates, replicates=replicates)
    routes = found.replicates["route"].to_series().value_counts().to_dict()
    label = f"five models: loop ({peer:.0f} s) over selection_rates ({seconds:.0f} s, {routes})"
    report(label, peer / seconds, at_least=20)


def leaving_out():
    model = model_of("weibull", 200)
    sample(model, 5, tune=5)
    fitting, fit = timed(sample, model, chains=4, cores=2)

    def twenty():
        analysis = read_analysis(fit, model, ScoringOptions())
        return LeftOutRefits(analysis, np.arange(200), 0)(np.arange(20), False)

    twenty()
    seconds = timed(twenty)[0]
    report(f"20 refits ({seconds:.2f} s) over one fit ({fitting:.1f} s)", seconds / fitting, 1)


if __name__ == "__main__":
    heading("Selection rates in 500 replicates, and exact CPO")
    for case in sys.argv[1:] or ("leaving_out", "five_models", "simulated", "melanoma"):
        globals()[case]()
