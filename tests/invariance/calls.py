"""Every public call, as a question to a study whose answer must not depend on how it is written.

An answer is numbers, or numbers with their Monte Carlo errors.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lmeasure as lm
from pymc_lmeasure._compat import get_group, make_fit
from tests.helpers import still_fit
from tests.invariance.study import CONTAINERS

QUIET = {"progressbar": False}
TIMES, CUTS = np.array([0.5, 1.0, 1.5]), np.array([0.5, 1.0])
CALLS = {}


class Noisy(NamedTuple):
    values: object
    errors: object


def asks(*names):
    def register(question):
        CALLS.update(dict.fromkeys(names, question))
        return question

    return register


def on(study, call, *arguments, name="both", takes=("var_names", "response"), **options):
    model, fit, keywords = study.built(name)
    keywords = {key: x for key, x in keywords.items() if key in takes}
    return call(fit, *arguments, model=model, **keywords, **options)


def on_pair(study, call, takes=("var_names", "response"), **options):
    built = {name: study.built(name) for name in ("both", "age")}
    models, fits, keywords = ({name: x[i] for name, x in built.items()} for i in range(3))
    keywords = {
        key: {n: x[key] for n, x in keywords.items()} for key in keywords["age"] if key in takes
    }
    return call(fits, models=models, **keywords, **options)


def mean(by_draw):
    return by_draw.mean(["chain", "draw"]).to_numpy()


def in_years(study, log_density):
    return log_density + study.rows["event"].sum() * np.log(study.unit)


def logp(write):
    with pm.Model() as model:
        write(pm.Flat("b"))
    return model.compile_logp()({"b": 0.3})


@asks("l_measure", "TimeToEvent", "Response")
def _(study):
    found = on(study, lm.l_measure, horizon=2 * study.unit)
    return np.r_[found.value, study.by_patient(found.pointwise.to_numpy().ravel())]


@asks("compute_predictive")
def _(study):
    model, fit, keywords = study.built("both")
    alone = make_fit(posterior=get_group(fit, "posterior"))
    return lm.l_measure(lm.compute_predictive(alone, model=model, **keywords)).value


@asks("standard_models", "fit")
def _(study):
    outcome = {"time": "time", "event": "event", "covariates": ["arm", "age"]}
    [model] = lm.standard_models(study.table(study.rows), families="weibull", **outcome).values()
    draws = lm.fit(model).posterior["age_log_time_ratio"].to_numpy()
    return Noisy(draws.mean(), draws.std() / np.sqrt(draws.size))


@asks("cpo")
def _(study):
    return [
        in_years(study, on(study, lm.cpo, groups=x).lpml) for x in (None, study.column("centre"))
    ]


@asks("compare")
def _(study):
    table = on_pair(study, lm.compare, groups=study.column("centre")).sort_index()
    return table[["l", "dse", "lpml_diff", "lpml_dse"]]


@asks("compare_extrapolations")
def _(study):
    table = on_pair(study, lm.compare_extrapolations, horizon=20 * study.unit).sort_index()
    return table[["rmst_follow_up", "rmst_horizon", "rmst_high"]] / study.unit


@asks("calibrate")
def _(study):
    row = (
        on_pair(study, lm.calibrate, reference="both", replicates=200, **QUIET).summary().loc["age"]
    )
    return Noisy(row[["mean", "p_value"]], row[["mcse_mean", "mcse_p_value"]])


@asks("selection_rates")
def _(study):
    rates = on_pair(study, lm.selection_rates, replicates=60, **QUIET)
    return Noisy([rates.summary(x) for x in ("l", "lpml")], [rates.mcse(x) for x in ("l", "lpml")])


@asks("predict")
def _(study):
    times, new = TIMES * study.unit, pd.DataFrame({"arm": 1.0, "age": [-1.0, 0.5]}, ["a", "b"])
    given = on(study, lm.predict, "survival", times=times, given=study.column("given"))
    others = mean(on(study, lm.predict, "quantile", data=study.table(new))) / study.unit
    return np.r_[study.by_patient(mean(given).T).ravel(), others]


@asks("contrast")
def _(study):
    arms = {"treated": {"arm": 1}, "control": {"arm": 0}, "given": study.column("given")}
    found = on(study, lm.contrast, "rmst", times=np.array([1, 2.5]) * study.unit, **arms)
    return np.r_[mean(found["difference"]) / study.unit, found["extrapolated"]]


@asks("residuals")
def _(study):
    return study.by_patient(mean(on(study, lm.residuals, "deviance")))


@asks("plot_residuals")
def _(study):
    ax = lm.plot_residuals(on(study, lm.residuals, "martingale"), study.column("age"))
    return ax.lines[0].get_xydata()


@asks("plot_survival")
def _(study):
    ax = on(study, lm.plot_survival, groups=study.column("arm"))
    return np.hstack([np.unique(np.round(x.get_ydata(), 12))[:10] for x in ax.lines])


@asks("prequential")
def _(study):
    found = on(study, lm.prequential, **QUIET)
    return Noisy(
        np.r_[found["events"], found["expected"]], 0.03 * np.sqrt(np.tile(found["events"], 2))
    )


@asks("prediction_error")
def _(study):
    found = on_pair(
        study, lm.prediction_error, times=TIMES * study.unit, groups=study.column("centre")
    )
    return np.hstack(
        [np.ravel(found[x]) for x in ("brier", "brier_se", "concordance", "brier_kaplan_meier")]
    )


@asks("marginal_likelihood")
def _(study):
    found = on(study, lm.marginal_likelihood, takes=())
    return Noisy(in_years(study, found.log_value), found.mcse)


@asks("model_probabilities")
def _(study):
    table = on_pair(study, lm.model_probabilities, takes=()).sort_index()
    return Noisy(table["probability"], table["mcse"])


@asks("subset_probabilities")
def _(study):
    terms = ["arm", "age"] if study.form == "Bambi" else {"arm": "b[arm]", "age": "b[age]"}
    table = on(study, lm.subset_probabilities, terms, takes=()).models.sort_index()
    return Noisy(table["log_bayes_factor"], table["mcse"] + 1e-9)


@asks("power_curve", "PowerPrior")
def _(study):
    curve = on(study, lm.power_curve, name="borrowing", a0=[0, 0.5], parameters="b")
    return Noisy(
        np.r_[curve["l"], curve["upper"][:, 0]], np.r_[curve["l_mcse"], curve["upper_mcse"][:, 0]]
    )


@asks("power_conflict")
def _(study):
    return Noisy(
        on(study, lm.power_conflict, name="borrowing", takes=())["p_value"].sort_index(), 0.02
    )


@asks("borrowed_size")
def _(study):
    size = on(study, lm.borrowed_size, "b[age]", name="borrowing", takes=())
    return Noisy(size, size.mcse)


@asks("propensity_weights")
def _(study):
    now, then = study.rows[study.rows["arm"] == 0], study.rows
    found = lm.propensity_weights(study.table(now[["age"]]), study.table(then[["age"]]), ["age"])
    return np.r_[np.sort(found.weights), found.effective_size]


@asks("reconstruct")
def _(study):
    column, times = CONTAINERS[study.container], pd.Series(np.arange(1, 9) * study.unit)
    curve = [column(x[:: 1 - 2 * study.is_shuffled]) for x in (times, 1 - times / times.max() / 2)]
    rows = lm.reconstruct(*curve, at_risk_times=[0, 4 * study.unit], at_risk=[32, 22])
    return np.r_[rows["time"] / study.unit, rows["event"]]


@asks("power_weights")
def _(study):
    return lm.power_weights(study.built("borrowing")[1], 0.6).weights


def design(study):
    rule = lm.Success("arm" if study.form == "Bambi" else "b[arm]", above=0, probability=0.9)
    schedule = lm.Schedule(accrual=study.unit, duration=3 * study.unit)
    return {"success": rule, "schedule": schedule, "replicates": 300, **QUIET}


def truth(study, effect):
    effects = {"arm": effect, "age": -0.3}
    effects = (
        effects
        if study.form == "Bambi"
        else {"b": pd.Series(effects)[:: 1 - 2 * study.is_shuffled]}
    )
    return {"Intercept": np.log(study.unit), "alpha": 1.4, **effects}


@asks("simulate_trials", "Schedule", "Success")
def _(study):
    row = lm.simulate_trials(
        study.built("both")[0], truth=truth(study, 0.4), **design(study)
    ).summary()
    return Noisy(row[["success", "bias", "events"]], row[["mcse", "mcse_bias", "mcse_events"]])


@asks("sample_size")
def _(study):
    both = {"null": truth(study, 0.0), "hoped": truth(study, 0.4)}
    table = lm.sample_size(
        lambda _: study.built("both")[0], [48], truth=both, alpha=0.2, **design(study)
    ).table
    return Noisy(table[["power", "type_i_error"]], table[["mcse_power", "mcse_type_i_error"]])


@asks("predictive_success")
def _(study):
    lost = study.column("lost")
    if study.form == "by arm":
        lost = dict(zip(("t0", "t1"), np.split(lost, 2)))
    options = design(study) | {"schedule": lm.Schedule(duration=study.unit), "dropped": lost}
    row = on(study, lm.predictive_success, takes=(), **options)
    return Noisy(row[["success", "events"]], [row["mcse"] + 0.003, 0.1])


@asks("posterior_frailty", "GammaFrailty")
def _(study):
    return (
        on(study, lm.posterior_frailty, name="frailty", takes=())
        .to_dataarray()
        .to_numpy()
        .mean(axis=(1, 2))
    )


@asks("kendall_tau", "cross_ratio")
def _(study):
    return [on(study, x, name="frailty", takes=()).mean() for x in (lm.kendall_tau, lm.cross_ratio)]


@asks("average_models")
def _(study):
    rows = study.rows[["time", "event", "arm", "age"]]
    found = lm.average_models(
        study.table(rows), time="time", event="event", terms=["arm", "age"], window=None
    )
    return np.r_[
        found.inclusion,
        np.ravel(found.survival(study.table(rows.sort_index()[:2]), TIMES * study.unit)),
    ]


@asks("CoxPartialLikelihood")
def _(study):
    age, strata = study.rows["age"].to_numpy(), CONTAINERS[study.container](study.rows["arm"])
    return logp(lambda b: lm.CoxPartialLikelihood("t", b * age, strata=strata, **study.outcome()))


@asks("PiecewiseExponential")
def _(study):
    def write(b):
        dist = lm.PiecewiseExponential.dist(b * np.array([1, 2, 5]) / study.unit, CUTS * study.unit)
        lm.TimeToEvent("t", dist, **study.outcome(prefix=""))

    return in_years(study, logp(write))


@asks("JointModel")
def _(study):
    rows, column = study.rows, CONTAINERS[study.container]
    visits = pd.DataFrame({"subject": rows.index, "time": study.unit / 4, "y": rows["age"]})
    visits = visits[:: 1 - 2 * study.is_shuffled]
    marker = {
        "mean": [0.0, 0.1 / study.unit],
        "sd": [1.0, 0.2 / study.unit],
        "sigma": 0.5,
        "marker": "y",
    }
    with pm.Model() as model:
        dist, link = pm.Exponential.dist(0.5 / study.unit), pm.Flat("b")
        subjects = {
            "subject": column(rows.index.to_series()),
            "visits": study.table(
                visits.assign(time=visits["time"] * (1 + 1e-15 * np.arange(len(visits))))
            ),
        }
        lm.JointModel("t", dist, current_value=link, **study.outcome(), **subjects, **marker)
    found = lm.predict(
        still_fit(4, b=0.3), "survival", model=model, times=study.unit, given=study.column("given")
    )
    return study.by_patient(mean(found).T)


@asks("hazards.event_cuts")
def _(study):
    return lm.hazards.event_cuts(3, **study.outcome()) / study.unit


@asks("hazards.spline_knots")
def _(study):
    kinds = {"mspline": 6, "royston_parmar": 4}
    return (
        np.hstack([lm.hazards.spline_knots(n, kind=x, **study.outcome()) for x, n in kinds.items()])
        / study.unit
    )


@asks("hazards.dirichlet_survival")
def _(study):
    guess = pm.Exponential.dist(1 / study.unit)
    return lm.hazards.dirichlet_survival(TIMES * study.unit, guess, 5, **study.outcome())


# These see no study's rows, so there is nothing to write in another way.
TAKE_NO_STUDY = {
    "a result, or only reads one": """CPO Calibration LMeasure LMeasureWarning MarginalLikelihood
        ModelAverage PowerWeights SampleSize SelectionRates SubsetProbabilities TippingPoint Trials
        average_predictive summarize
        tipping_point plot_calibration plot_compare plot_contrast plot_cpo
        plot_inclusion plot_nu plot_pointwise plot_power_curve plot_prediction_error
        plot_extrapolation plot_prequential plot_selection plot_trials plot_sample_size
        plot_balance BorrowedSize PropensityWeights Threshold""",
    "it draws what predict gives, which tests/joint checks": "plot_patient",
    "a distribution, which tests/laws puts through every call": """BivariateOrderedProbit
        ExcessHazard Gompertz GeneralizedGamma
        CompetingRisks CustomHazard LogLogistic LogNormalFrailty MSplineHazard MixtureCure
        PromotionTimeCure ProportionalHazards RoystonParmar StableFrailty""",
    "a table of a population": "LifeTable SurvivorCounts",
    "a prior": """CommensuratePrior MixturePrior VectorMixturePrior map_prior
        hazards.beta_process
        hazards.correlated_gamma_process hazards.dirichlet_process hazards.gamma_chain
        hazards.gamma_process hazards.log_random_walk hazards.monotone hazards.spline_coefficients
        hazards.spline_weights hazards.tail_smoothing""",
    "a closed form, of no event times": """design.ErrorRates design.NormalBelief design.NormalTrial
        design.boundaries
        design.false_positive_rate design.handicap design.interval_sample_size design.lee_zelen
        design.schoenfeld_events linear.ExactLaw linear.KnownVariance linear.PredictivePrior
        linear.Selection linear.compare_designs linear.compare_subsets linear.safe_nu
        linear.select_transformation linear.select_variance_function""",
    "our own data": "datasets.available datasets.load example_fit",
}


def public_calls():
    found = {}
    for name in lm.__all__:
        own = getattr(lm, name)
        found |= (
            {name: own} if callable(own) else {f"{name}.{x}": getattr(own, x) for x in own.__all__}
        )
    return found
