"""Predictions, residuals and Brier scores, beside R's survival, flexsurv and scikit-survival."""

from functools import cache

import numpy as np
import pymc as pm
from scipy import stats

import pymc_lmeasure as lm
from benchmarks.figures.reference import Study, Table
from benchmarks.fits import fit_from, trial_data
from pymc_lmeasure.data.nonparametric import survival_at
from pymc_lmeasure.data.outcomes import read_outcome
from pymc_lmeasure.prediction.accuracy import CensoringWeights, brier_scores

YEAR = 365.25
ARMS = {"treated": {"arm": 1}, "control": {"arm": 0}}


def weibull_hazards(eta, log_shape):
    return lm.ProportionalHazards.dist(pm.Weibull.dist(pm.math.exp(log_shape), 1.0), eta)


def lung_cancer():
    data = lm.datasets.load("veteran")
    x = np.column_stack([(data["karno"] - 60) / 20, data["trt"] - 1])
    return x, {"time": data["time"], "event": data["status"]}


@cache
def lung_weibull():
    x, outcome = lung_cancer()

    def build(b):
        scale = pm.math.exp(b[0] + pm.Data("x", x) @ b[1:3])
        lm.TimeToEvent("t", pm.Weibull.dist(pm.math.exp(-b[3]), scale), **outcome)

    return Study(build, [5, 0, 0, 0])


@cache
def breast_cancer(is_weibull=True):
    data = lm.datasets.load("gbsg")
    x = np.column_stack([(data["age"] - 50) / 10, np.log(data["nodes"]), np.log1p(data["pgr"])])

    def build(b):
        eta = b[0] + b[1] * pm.Data("arm", data["hormon"].to_numpy()) + x @ b[2:5]
        dist = (
            weibull_hazards(eta, b[5]) if is_weibull else pm.LogNormal.dist(eta, pm.math.exp(b[5]))
        )
        lm.TimeToEvent("t", dist, time=data["rfstime"] / YEAR, event=data["status"])

    return Study(build, np.zeros(6))


def new_patient():
    """A new lung cancer patient under a Weibull, as from survreg"""
    study, table = lung_weibull(), Table()
    table.exact("estimates", "4.80684 0.70630 -0.12681 0.02042", study.estimate)
    table.exact("log-likelihood", "-725.7921", study.log_likelihood)
    cases = [
        ("survival", {"times": [90, 365]}, "0.69037 0.23206", "0.685 0.048 0.238 0.057"),
        ("hazard", {"times": 90}, "0.0040337", "0.00406 0.00069"),
        ("quantile", {"q": [0.5, 0.9]}, "170.556 580.78", "172.9 31.5 602 111"),
        ("rmst", {"times": [365, np.inf]}, "190.389 250.134", "190.1 18.5 257.7 46.2"),
        ("survival", {"times": 365, "given": 90}, "0.33614", "0.344 0.062"),
        ("rmst", {"times": 365, "given": 90}, "167.047", "167.8 12.6"),
    ]
    for kind, options, at_maximum, posterior in cases:
        name = kind + " after 90" * ("given" in options)
        options |= {"model": study.model, "data": {"x": [[1, 0]]}}
        table.exact(name, at_maximum, lm.predict(study.at_maximum, kind, **options))
        table.posterior(name, posterior, lm.predict(study.posterior, kind, **options))
    return table.frame()


def standardized():
    """Hormone therapy, standardized over the breast cancer trial: control, treated, difference"""
    study, table = breast_cancer(), Table()
    table.exact("log-likelihood", "-805.9038", study.log_likelihood)
    arms = ["control", "treated", "difference"]
    cases = [
        ("survival", arms, "0.41605 0.53646 0.12041", "0.419 0.023 0.539 0.030 0.120 0.037"),
        ("rmst", arms, "3.49176 3.86729 0.37553", "3.497 0.072 3.872 0.088 0.374 0.112"),
        ("hazard", ["ratio"], "0.73988", "0.742 0.070"),
    ]
    for kind, names, at_maximum, posterior in cases:
        first, second = (
            lm.contrast(fit, kind, model=study.model, times=5, **ARMS)[names].to_dataarray()
            for fit in (study.at_maximum, study.posterior)
        )
        table.exact(kind, at_maximum, first)
        table.posterior(kind, posterior, second.transpose(..., "variable"))
    liver = lm.datasets.load("pbc")[:312]
    for arm, printed in {1: "7.146", 2: "7.283"}.items():
        rows = liver[liver["trt"] == arm]
        seen = read_outcome(time=rows["time"], event=rows["status"] == 2)
        area = survival_at(seen, np.arange(0.25, 10 * YEAR, 0.5)).mean() * 10
        table.exact(f"Kaplan-Meier restricted mean, liver arm {arm}", printed, area)
    return table.frame()


def flexsurv_groups():
    """A Weibull for the good prognosis and one for the rest, as in flexsurv's standsurv"""
    data, table = trial_data("bc"), Table()

    def build(b):
        group = pm.Data("group", (data["group"] != "Good").to_numpy(int))
        dist = weibull_hazards(b[:2][group], b[2:][group])
        lm.TimeToEvent("t", dist, time=data["rectime"] / 365, event=data["censrec"])

    study = Study(build, [-3, -2, 0, 0])
    table.exact("log-likelihood", "-830.4043", study.log_likelihood)
    options = {"model": study.model, "data": {"group": [0, 1]}, "times": 5}
    for kind, printed in {"survival": "0.71875 0.34117", "rmst": "4.44314 3.27262"}.items():
        table.exact(kind, printed, lm.predict(study.at_maximum, kind, **options))
    return table.frame()


def cure_fractions():
    """The cured share of each arm of E1684, at the start and after two years"""
    data, table = trial_data("e1684").query("failtime > 0"), Table()

    def build(b):
        arm = pm.Data("arm", data["trt"].to_numpy())
        cured = pm.math.sigmoid(b[0] + b[1] * arm)
        dist = lm.MixtureCure.dist(weibull_hazards(b[2] + b[3] * arm, b[4]), cured)
        lm.TimeToEvent("t", dist, time=data["failtime"], event=data["rfscens"])

    study = Study(build, np.zeros(5), np.array([2.5, 2.5, 10, 10, 10]))
    table.exact("log-likelihood", "-379.0866", study.log_likelihood)
    cases = [
        (0, "0.24195 0.35481", "0.242 0.037 0.353 0.041"),
        (2, "0.66551 0.74762", "0.657 0.066 0.738 0.055"),
    ]
    for given, at_maximum, posterior in cases:
        name, options = (
            f"at {given}",
            {"model": study.model, "data": {"arm": [0, 1]}, "given": given},
        )
        table.exact(name, at_maximum, lm.predict(study.at_maximum, "cure", **options))
        table.posterior(name, posterior, lm.predict(study.posterior, "cure", **options))
    gain = lm.contrast(study.posterior, "cure", model=study.model, **ARMS)["difference"]
    table.posterior("difference", "0.110 0.055", gain)
    return table.frame()


def incidence():
    """Transplant and death at 5 and 10 years, in the liver study"""
    data, table = lm.datasets.load("pbc"), Table()

    def build(b):
        for i, name in enumerate(["transplant", "death"]):
            dist = weibull_hazards(b[2 * i], b[2 * i + 1])
            lm.TimeToEvent(name, dist, time=data["time"] / YEAR, event=data["status"] == i + 1)

    study = Study(build, [-5, 0, -3, 0])
    table.exact("log-likelihood", "-714.8402", study.log_likelihood)
    options = {"model": study.model, "average": True}
    found = lm.predict(study.at_maximum, "incidence", times=[5, 10], **options)
    table.exact("incidence", "0.03827 0.08746 0.29697 0.50742", found)
    found = lm.predict(study.posterior, "incidence", times=10, **options)
    table.posterior("at 10", "0.087 0.017 0.506 0.029", found)
    return table.frame()


def residuals():
    """Residuals of three lung cancer patients, and how often normal ones reject a model"""
    study, table, rows, (x, outcome) = lung_weibull(), Table(), [0, 1, 9], lung_cancer()

    def of(study, kind):
        return lm.residuals(study.at_maximum, kind, model=study.model).to_numpy().ravel()

    table.exact("Cox-Snell", "0.59485 2.31927 0.58065", of(study, "cox_snell")[rows])
    table.exact("their sum", "128.0000", of(study, "cox_snell").sum())
    table.exact("deviance", "0.47812 -0.97777 -1.07764", of(study, "deviance")[rows])
    table.exact("its squares", "151.531", (of(study, "deviance") ** 2).sum())
    table.exact("normal", "0.12983 -1.29104", of(study, "normal")[:2])
    for ties, martingale, squares in [
        ("breslow", "0.41107 -1.38136 -0.59252", "147.010"),
        ("efron", "0.40843 -1.37853 -0.59386", "150.799"),
    ]:
        cox = Study(
            lambda b, ties=ties: lm.CoxPartialLikelihood("c", x @ b, **outcome, ties=ties), [0, 0]
        )
        table.exact(f"martingale, {ties}", martingale, of(cox, "martingale")[rows])
        table.exact(f"squared deviances, {ties}", squares, (of(cox, "deviance") ** 2).sum())
    for name, printed in {"Weibull": "1", "log-normal": "0.055"}.items():
        study = breast_cancer(name == "Weibull")
        fit = fit_from(b=np.tile(study.estimate, (2000, 1)))
        tests = stats.shapiro(lm.residuals(fit, "normal", model=study.model)[0], axis=1)
        table.exact(f"Shapiro-Wilk rejects, {name}", printed, (tests.pvalue < 0.05).mean(), 0.03)
    return table.frame()


def brier():
    """Brier scores in the breast cancer trial, in sample: at 1, 3 and 5 years, and their mean"""
    data, table, days = lm.datasets.load("gbsg"), Table(), np.arange(365.0, 1826)
    seen = read_outcome(time=data["rfstime"], event=data["status"])
    x = data[["age", "er", "hormon", "meno", "nodes", "pgr", "grade", "size"]]
    x, outcome = (x / x.std()).to_numpy(), {"time": seen.left, "event": seen.exact}
    cox = Study(lambda b: lm.CoxPartialLikelihood("c", x @ b, **outcome), np.zeros(8))
    ratios = np.exp(x @ cox.estimate)
    jumps = seen.exact / ((seen.left >= seen.left[:, None]) @ ratios)
    weibull = breast_cancer()
    forecasts = {
        "Cox": np.exp(-np.outer(ratios, (seen.left <= days[:, None]) @ jumps)),
        "Kaplan-Meier": np.tile(survival_at(seen, days), (len(seen), 1)),
        "Weibull": lm.predict(
            weibull.at_maximum, "survival", model=weibull.model, times=days / YEAR
        ),
    }
    printed = {
        "Cox": "0.074381 0.195406 0.208818 0.181585",
        "Kaplan-Meier": "0.077317 0.229697 0.249998 0.211480",
        "Weibull": "0.071989 0.189887 0.214608 0.179911",
    }
    # scikit-survival weighs an event by the curve of censoring just after it, and we just before.
    ends = [np.r_[0, seen.left[seen.right_censored]], np.sort(seen.left)]
    lost = (ends[0] == seen.left[:, None]).sum(axis=1)
    later = len(seen) - np.searchsorted(ends[1], seen.left, "right")
    factors = 1 + lost / np.maximum(later, 1)
    for name, forecast in forecasts.items():
        survival = np.asarray(forecast).reshape(len(seen), -1)
        theirs = survival * np.where(seen.left[:, None] <= days, factors[:, None] ** 0.5, 1)
        table.exact(name, printed[name], _with_mean(CensoringWeights(seen), theirs, days))
    ours = _with_mean(CensoringWeights(seen), forecasts["Cox"], days)[2:]
    table.exact("Cox, by our weights", "0.208745 0.181554", ours)
    return table.frame()


def _with_mean(follow_up, survival, days):
    # The references leave out whoever is censored on the very day, as we do just after it.
    scores = brier_scores(follow_up, survival, days + 0.01, np.arange(len(survival)))[0]
    return np.append(scores[::730], np.trapezoid(scores, days) / np.ptp(days))


FIGURES = [new_patient, standardized, flexsurv_groups, cure_fractions, incidence, residuals, brier]
