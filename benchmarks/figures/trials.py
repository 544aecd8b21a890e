"""Operating characteristics of designs that borrow, from BayesPPD, RBesT and psborrow2."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_lmeasure as lm
from benchmarks.figures.reference import Table
from benchmarks.fits import trial_data
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import log_densities

QUIET = {"progressbar": False}


def rates(table, name, printed, trials, theirs=np.inf):
    """Within three standard errors, of both sides if the reference was simulated too."""
    success = trials.replicates["success"]
    for i, (text, ours) in enumerate(
        zip(printed.split(), success.mean("trial").values, strict=True)
    ):
        p = np.clip(float(text), 5e-4, 1 - 5e-4)  # a printed 1.000 is no certainty
        error = np.sqrt(p * (1 - p) * (1 / success.sizes["trial"] + 1 / theirs))
        table.exact(f"{name} {i}", text, ours, 3 * error)


def stent_model(n, a0=0.3, failures=(0, 0)):
    """``a0=None`` gives each study a uniform weight, normalized."""
    with pm.Model() as model:
        control, treated = (pm.Beta(name, 1e-4, 1e-4) for name in ("control", "treated"))
        pm.Deterministic("difference", treated - control)
        pm.Binomial("failures", [round(n / 3), n], [control, treated], observed=failures)
        for name, (count, size) in {"first": (44, 535), "second": (33, 304)}.items():
            weight = pm.Beta(f"a0_{name}", 1, 1) if a0 is None else a0
            lm.PowerPrior(name, pm.Binomial.dist(size, control), a0=weight, observed=count)
    return model


STENT = {
    "truth": pd.DataFrame({"treated": [0.092, 0.133, 0.111], "control": [0.092, 0.092, 0.070]}),
    "success": lm.Success("difference", below=0.041, probability=0.95),
}


def non_inferiority(replicates=10_000):
    """A1: binomial non-inferiority; power, type I error, and that under drift"""
    table, exact = (
        Table(),
        {
            (600, 0.3): "0.7787 0.0287 0.1267",
            (650, 0.3): "0.8039 0.0287 0.1280",
            (750, 0.3): "0.8384 0.0295 0.1237",
            (750, 0.0): "0.6464 0.0471 0.0460",
            (750, 1.0): "0.9340 0.0307 0.2965",
            (750, None): "0.867 0.030 0.152",
        },
    )
    for (n, a0), printed in exact.items():
        trials = lm.simulate_trials(stent_model(n, a0), **STENT, replicates=replicates, **QUIET)
        rates(table, f"n {n}, a0 {'normalized' if a0 is None else a0}", printed, trials)
    return table.frame()


def spondylitis_model(prior, n_control, responders=(0, 0)):
    mixture = lm.MixturePrior.beta(
        weights=[0.4612914, 0.1917812, 0.1893896, 0.1575378],
        alpha=[33.9513487, 19.4400089, 12.2692310, 2.2521243],
        beta=[103.0146367, 41.5205219, 55.9202833, 5.4812202],
    )
    with pm.Model() as model:
        if prior == "uniform":
            control, treated = pm.Beta("control", 1, 1), pm.Beta("treated", 1, 1)
        else:
            control = (mixture.robust(0.2) if prior == "robust" else mixture).create_variable(
                "control"
            )
            treated = pm.Beta("treated", 0.5, 1)
        pm.Deterministic("gain", treated - control)
        pm.Binomial("responders", [n_control, 24], [control, treated], observed=responders)
    return model


def robust_map(replicates=10_000):
    """A2: robust MAP design; type I errors, power, and power at the gain that gives 80%"""
    table, exact = (
        Table(),
        {
            ("map", 6): ("0.0197 0.1880 0.3676 0.6067 0.8888", 0.3019),
            ("robust", 6): ("0.0180 0.1253 0.1899 0.1870 0.7699", 0.3680),
            ("uniform", 6): ("0.0099 0.0340 0.0415 0.0546 0.4358", 0.5294),
            ("uniform", 24): ("0.0493 0.0525 0.0557 0.0482 0.8187", 0.3410),
        },
    )
    rule, same = lm.Success("gain", above=0, probability=0.95), [0.25, 0.4, 0.5, 0.7]
    for design, (printed, delta) in exact.items():
        truth = {"control": [*same, 0.25, 0.25546], "treated": [*same, 0.6, 0.25546 + delta]}
        options = {"truth": pd.DataFrame(truth), "success": rule, "replicates": replicates}
        trials = lm.simulate_trials(spondylitis_model(*design), **options, **QUIET)
        rates(table, "{}, {} controls".format(*design), printed + " 0.8000", trials)
    return table.frame()


def estimate_model(events, estimates, worth=1.0, a0=None):
    """Each row is an estimate of the log hazard ratio from some events."""
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 2 / np.sqrt(worth)) if worth else pm.Flat("theta")
        pm.Normal("estimate", theta, 2 / np.sqrt(events), observed=estimates)
        if a0 is not None:
            history = pm.Normal.dist(theta, 2 / np.sqrt(85))
            lm.PowerPrior("earlier", history, a0=a0, observed=np.log(0.75))
    return model


def interim(replicates=10_000):
    """A3: Schoenfeld's limit with a power prior, and the probability of success at a look"""
    table, options = Table(), {"replicates": replicates, **QUIET}
    rule, hoped = lm.Success("theta", below=0), np.log(0.75)
    truth = pd.DataFrame(
        [(x, a0) for x in (hoped, 0) for a0 in (0.25, 0.5, 1)], columns=["theta", "a0"]
    )
    trials = lm.simulate_trials(
        estimate_model([379], [0], 0, 1), truth=truth, success=rule, **options
    )
    rates(table, "power prior", "0.8272 0.8525 0.8961 0.0316 0.0398 0.0617", trials)
    levels = (np.arange(replicates) + 0.5) / replicates

    def check(name, printed, draws, **models):
        found = lm.predictive_success(draws, **models, **options)["success"]
        table.exact(name, printed, found, 3 * np.sqrt(found * (1 - found) / replicates))

    for seen, ratio, printed in ((162, 0.83, "0.4466"), (150, 0.78, "0.6413")):
        models = {
            "model": estimate_model([seen], [np.log(ratio)]),
            "final": estimate_model([seen, 379 - seen], [0, 0]),
            "success": rule,
        }
        posterior = stats.norm(seen * np.log(ratio) / (seen + 1), 2 / np.sqrt(seen + 1))
        check(f"after {seen} events", printed, {"theta": posterior.ppf(levels)}, **models)
        if seen == 162:
            check("conditional power", "0.7088", {"theta": hoped}, **models)
    models = {"success": lm.Success("p", above=0.6, probability=0.9)}
    for name, (n, responders) in {"model": (23, 16), "final": (40, 0)}.items():
        with pm.Model() as models[name]:
            pm.Binomial("y", n, pm.Beta("p", 0.6, 0.4), observed=responders)
    check("one binomial arm", "0.5656", {"p": stats.beta(16.6, 7.4).ppf(levels)}, **models)
    return table.frame()


def external_model(a0=0.5, precision=None, outcomes=None):
    """50 treated and 25 controls, and 175 external controls who are followed to time 50."""
    arm, rng = np.repeat([1, 0], [50, 25]), np.random.default_rng(0)
    times = np.r_[np.minimum(rng.exponential(10, 249), 50), 50] if outcomes is None else outcomes
    trial, external = ({"time": x, "event": x < 50} for x in np.split(times, [75]))
    with pm.Model() as model:
        log_hr = pm.Flat("log_hr")
        if precision is None:
            log_rate = pm.Flat("log_rate")
        else:
            log_external = pm.Flat("log_external")
            log_rate = lm.CommensuratePrior("log_rate", log_external, precision=precision)
            lm.TimeToEvent("external", pm.Exponential.dist(pt.exp(log_external)), **external)
        lm.TimeToEvent("t", pm.Exponential.dist(pt.exp(log_rate + log_hr * arm)), **trial)
        if precision is None:
            lm.PowerPrior("external", pm.Exponential.dist(pt.exp(log_rate)), a0=a0, **external)
    return model


def external_design(drifting="log_rate", scenarios=((0.6, 1), (1, 1), (0.6, 1.5), (1, 1.5))):
    ratio, drift = np.array(scenarios).T
    truth = {"log_hr": np.log(ratio), "log_rate": np.log(0.1)}
    truth = pd.DataFrame(truth | {f"{drifting}@external": np.log(0.1 * drift)})
    rule = lm.Success("log_hr", below=0)
    return {"truth": truth, "success": rule, "schedule": lm.Schedule(duration=50), **QUIET}


def external_controls(replicates=10_000):
    """A4: exponential trial with external controls, at (HR, drift) of (0.6, 1) to (1, 1.5)"""
    table = Table()
    for a0, printed in {
        0: "0.516 0.025 0.514 0.025",
        0.5: "0.859 0.018 0.998 0.432",
        1: "0.893 0.026 1.000 0.607",
    }.items():
        trials = lm.simulate_trials(external_model(a0), **external_design(), replicates=replicates)
        rates(table, f"a0 {a0}", printed, trials, 40_000)
        if a0 != 0.5:
            variances = trials.replicates["sd"][0] ** 2
            allowed = 3 * float(variances.std()) * np.sqrt(1 / replicates + 1 / 40_000) + 2e-4
            table.exact(
                f"a0 {a0}: variance", "0.0263" if a0 else "0.0624", variances.mean(), allowed
            )
    return table.frame()


def commensurate(replicates=10_000):
    """A4: the same trial under a commensurate prior"""
    table, design = Table(), external_design("log_external")
    for shape, printed in {0.001: "0.682 0.015 0.671 0.070", 1: "0.869 0.021 0.920 0.342"}.items():
        model = external_model(precision=pm.Gamma.dist(shape, 0.001))
        trials = lm.simulate_trials(model, **design, replicates=replicates)
        rates(table, f"Gamma({shape}, 0.001)", printed, trials, 40_000)
    return table.frame()


CUTS = {"few": [0.27, 0.46, 1.27], "many": [0.26, 0.92]}
CONTROL_RATES = {"few": [0.68, 0.86, 0.39, 0.07], "many": [1.19, 0.85, 0.18]}


def melanoma(study):
    data = trial_data(study)
    data = data[(data["stage"] == 4) & data["nodes"].notna()]
    return data.assign(stratum=np.where(data["nodes"] <= 2, "few", "many"))


def planned(n=1050):
    rows = np.arange(n)
    strata = np.where(rows // 2 % 2, "many", "few")
    return pd.DataFrame({"trt": rows % 2, "stratum": strata, "failtime": 1.0, "rfscens": 1})


def one_melanoma_trial(b, rng):
    """With no code from the package."""
    data = planned()
    levels, times = rng.exponential(size=len(data)) / np.exp(b * data["trt"]), np.zeros(len(data))
    for stratum, cuts in CUTS.items():
        edges, rows = np.r_[0, cuts, 1e4], data["stratum"] == stratum
        cumhaz = np.r_[0, (np.diff(edges) * CONTROL_RATES[stratum]).cumsum()]
        times[rows] = np.interp(levels[rows], cumhaz, edges)
    entry = rng.uniform(0, 4, len(data))
    end = np.sort(entry + times)[349]
    data = data.assign(failtime=np.minimum(times, end - entry), rfscens=entry + times <= end)
    return data[entry < end]


def melanoma_model(current, a0=None):
    """Each study and stratum has a baseline of its own, and only the log hazard ratio is shared."""

    def rows(name, data, stratum):
        own = data[data["stratum"] == stratum]
        log_rates = pm.Flat(name, shape=len(CUTS[stratum]) + 1)
        baseline = lm.PiecewiseExponential.dist(pt.exp(log_rates), CUTS[stratum])
        dist = lm.ProportionalHazards.dist(baseline, b * own["trt"].to_numpy())
        return dist, {"time": own["failtime"], "event": own["rfscens"]}

    with pm.Model() as model:
        b = pm.Flat("b")
        for stratum in CUTS:
            dist, outcome = rows(stratum, current, stratum)
            lm.TimeToEvent(f"t_{stratum}", dist, **outcome)
        for stratum in CUTS if a0 is not None else ():
            dist, outcome = rows(f"earlier_{stratum}", melanoma("e1684"), stratum)
            lm.PowerPrior(f"e1684_{stratum}", dist, a0=a0, **outcome)
    return model


def melanoma_design(effects):
    baselines = {name: np.log(values) for name, values in CONTROL_RATES.items()}
    return {
        "truth": {name: baselines | {"b": b} for name, b in effects.items()},
        "success": lm.Success("b", below=0),
        "schedule": lm.Schedule(accrual=4, events=350),
        **QUIET,
    }


def historical_effect():
    """A grid of b, and its posterior under E1684 alone, with the rates integrated out."""
    grid, logs = np.linspace(-1.5, 1, 5001), 0
    for stratum, own in melanoma("e1684").groupby("stratum"):
        starts, ends = np.r_[0, CUTS[stratum]], np.r_[CUTS[stratum], np.inf]
        time, event, arm = (own[x].to_numpy() for x in ("failtime", "rfscens", "trt"))
        exposure = np.clip(time[:, None] - starts, 0, ends - starts)
        events = np.bincount(np.searchsorted(ends, time), event, len(ends))
        at_risk = exposure[arm == 0].sum(0) + np.exp(grid)[:, None] * exposure[arm == 1].sum(0)
        logs = logs + grid * (event @ arm) - np.log(at_risk) @ events
    return grid, np.exp(logs - logs.max())


def melanoma_posterior(_=None):
    """A5: the log hazard ratio in E1684 alone, and in E1690 at a0 = 0, 0.5 and 1"""
    table, cases = (
        Table(),
        {
            ("e1684", None): ("-0.262 0.192", None),
            ("e1690", None): ("-0.269 0.177", "0.936"),
            ("e1690", 0.5): ("-0.267 0.148", "0.964"),
            ("e1690", 1): ("-0.265 0.130", "0.980"),
        },
    )
    for (study, a0), (moments, below) in cases.items():
        model = melanoma_model(melanoma(study), a0)
        graph = ModelGraph(model)
        density = Density(graph, model.free_RVs, log_densities(Terms(graph).all))
        [refit] = Engine(density).solve(density.initial_point(), (), [(1,)], 50_000, "importance")
        b, name = density.constrain(refit.points)["b"], f"{study}, a0 {a0 or 0}"
        mean = refit.weights @ b
        table.exact(name, moments, [mean, np.sqrt(refit.weights @ (b - mean) ** 2)])
        if below:
            table.exact(f"{name}: P(b < 0)", below, refit.weights @ (b < 0))
    return table.frame()


def event_driven(replicates=10_000, weights=(0, 0.2, 0.6, 1)):
    """A5: event-driven melanoma trial at b = 0 and -0.3, and with b drawn above and below 0"""
    grid, density = historical_effect()
    effects, levels = {"null": 0, "hoped": -0.3}, (np.arange(1000) + 0.5) / 1000
    for name, side in {"above": grid > 0, "below": grid < 0}.items():
        effects[name] = np.interp(levels, density[side].cumsum() / density[side].sum(), grid[side])
    table, simulated = (
        Table(),
        {
            0: "0.027 0.800 0.007 0.654",
            0.2: "0.033 0.823 0.010 0.673",
            0.6: "0.051 0.868 0.016 0.708",
            1: "0.074 0.906 0.026 0.745",
        },
    )
    for a0 in weights:
        model = melanoma_model(planned(), a0)
        trials = lm.simulate_trials(model, **melanoma_design(effects), replicates=replicates)
        rates(table, f"a0 {a0}", simulated[a0], trials, 20_000)
    table.exact("duration", "2.99", trials.summary().loc["hoped", "duration"])
    return table.frame()


FIGURES = [non_inferiority, robust_map, interim, external_controls, commensurate]
FIGURES += [melanoma_posterior, event_driven]
