"""Joint models of log bilirubin and survival in the Mayo Clinic's trial."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_lmeasure as lm
from benchmarks.figures.reference import Study, Table
from benchmarks.fits import sample

CUTS = [2, 4, 6, 8, 10]
# b0, b1, log sd0, log sd1, atanh rho, log sigma, the covariate's effect, alpha, and the log rates
TEST_POINT = np.r_[0.5, 0.2, np.log([1, 0.2]), np.arctanh(0.4), np.log(0.35), 0.6, 1.3, [-4.5] * 6]


@cache
def bilirubin():
    """The patients, and their visits. Times are in years."""
    rows = lm.datasets.load("pbcseq")
    first = rows.drop_duplicates("id")
    patients = first[["id", "status"]].assign(
        time=first["futime"] / 365.25, age=(first["age"] - 50) / 10, female=first["sex"] == "f"
    )
    visits = {"subject": rows["id"], "time": rows["day"] / 365.25, "bili": np.log(rows["bili"])}
    return patients.reset_index(drop=True), pd.DataFrame(visits)


def add_joint_model(dist, event, **parameters):
    patients, visits = bilirubin()
    outcome = {"time": patients["time"], "event": event, "subject": patients["id"]}
    lm.JointModel("t", dist, **outcome, marker="bili", visits=visits, **parameters)


def deaths(b, baseline=None, **options):
    """Death alone, with age as a covariate, and by default a piecewise constant baseline."""
    patients = bilirubin()[0]
    if baseline is None:
        baseline = lm.PiecewiseExponential.dist(pt.exp(b[8:14]), CUTS)
    dist = lm.ProportionalHazards.dist(baseline, b[6] * pm.Data("age", patients["age"]))
    marker = {"mean": b[:2], "sd": pt.exp(b[2:4]), "corr": pt.tanh(b[4]), "sigma": pt.exp(b[5])}
    add_joint_model(dist, patients["status"] == 2, **marker, current_value=b[7], **options)


@cache
def piecewise_study():
    return Study(deaths, TEST_POINT)


def _natural(b):
    """alpha, the covariate's effect, b0, b1, sigma, the two sds and rho, along the last axis."""
    columns = b[..., [7, 6, 0, 1]], np.exp(b[..., [5, 2, 3]]), np.tanh(b[..., [4]])
    return np.concatenate(columns, axis=-1)


def _eight_years(study, fit):
    """Patients 2, 4 and 7, who have lived five years."""
    survival = lm.predict(fit, "survival", model=study.model, times=8, given=5)
    return survival.sel(subject=[2, 4, 7]).to_numpy()


def at_the_maximum():
    """Bilirubin and death, piecewise baseline: maximum likelihood, and survival from year 5 to 8"""
    study, table = piecewise_study(), Table()
    table.exact("log-likelihood", "-1889.81", study.log_likelihood, 0.01)
    estimates = "1.352 0.641 0.493 0.185 0.3473 1.002 0.180 0.430"
    table.exact("alpha, age, b0, b1, sigma, sds, rho", estimates, _natural(study.estimate), 0.002)
    table.exact("log rates", "-4.867 -4.531 -4.786 -4.473 -4.125 -4.326", study.estimate[8:])
    table.exact("survival", "0.740 0.509 0.916", _eight_years(study, study.at_maximum))
    return table.frame()


def over_the_posterior():
    """The same model's posterior"""
    study, table = piecewise_study(), Table()
    printed = "1.360 0.101 0.642 0.088 0.491 0.058 0.185 0.013 0.3475 0.0067 1.007 0.043"
    draws = _natural(study.posterior["posterior"]["b"].to_numpy())
    table.posterior(
        "alpha, age, b0, b1, sigma, sds, rho", f"{printed} 0.181 0.013 0.425 0.073", draws
    )
    survival = _eight_years(study, study.posterior)
    table.posterior("survival", "0.740 0.044 0.512 0.065 0.915 0.019", survival)
    return table.frame()


def other_forms():
    """The same with a Weibull baseline, and with the current slope too"""
    table, start = Table(), piecewise_study().estimate
    weibull = Study(
        lambda b: deaths(b, pm.Weibull.dist(*map(pt.exp, (b[8], b[9])))), np.r_[start[:8], 0, 4.5]
    )
    table.exact("Weibull: alpha", "1.357", weibull.estimate[7])
    table.exact("Weibull: log-likelihood", "-1892.29", weibull.log_likelihood, 0.01)
    both = Study(lambda b: deaths(b, current_slope=b[14]), np.r_[start, 0])
    table.exact("value and slope", "1.162 2.75", both.estimate[[7, 14]])
    table.exact("value and slope: log-likelihood", "-1886.14", both.log_likelihood, 0.01)
    return table.frame()


_JMBAYES = ["alpha", "female", "b0", "t", "b female", "t x female", "sigma", "sd0", "sd1", "rho"]


def _death_or_transplant(b, baseline):
    patients = bilirubin()[0]
    female = patients["female"].to_numpy(float)
    marker = {"sigma": pt.exp(b[6]), "sd": pt.exp(b[7:9]), "corr": pt.tanh(b[9])}
    marker["mean"] = [b[2] + b[4] * female, b[3] + b[5] * female]
    dist = lm.ProportionalHazards.dist(baseline, b[1] * female)
    add_joint_model(dist, patients["status"] > 0, current_value=b[0], **marker)


def _in_print_order(b):
    return np.concatenate([b[..., :6], np.exp(b[..., 6:9]), np.tanh(b[..., 9:10])], axis=-1)


def jmbayes():
    """JMbayes2's first example: a Weibull maximum, and a posterior with M-splines for P-splines"""
    patients, table = bilirubin()[0], Table()
    study = Study(
        lambda b: _death_or_transplant(b, pm.Weibull.dist(pt.exp(b[10]), pt.exp(b[11]))),
        [1, 0, 0.5, 0.2, 0, 0, -1, 0, -1.7, 0.4, 0, 4],
    )
    printed = "1.231 -0.193 0.725 0.266 -0.266 -0.087 0.3468 0.997 0.181 0.416"
    for name, text, ours in zip(_JMBAYES, printed.split(), _in_print_order(study.estimate)):
        table.exact(f"Weibull {name}", text, ours, 0.002)
    table.exact("Weibull log-likelihood", "-1965.38", study.log_likelihood, 0.01)
    with pm.Model() as model:
        knots = np.linspace(0, patients["time"].max(), 10)
        spline = lm.MSplineHazard.dist(lm.hazards.spline_weights("weights", knots), knots)
        level = pm.Normal("level", 0, 10)
        _death_or_transplant(
            pm.Normal("b", 0, 10, shape=10), lm.ProportionalHazards.dist(spline, level)
        )
    b = sample(model, nuts_sampler="nutpie", target_accept=0.9)["posterior"]["b"].to_numpy()
    means = _in_print_order(b).mean(axis=(0, 1))
    table.exact("published alpha", "1.243", means[0], 0.04)
    table.exact("published sd of alpha", "0.085", b[..., 0].std(), 0.01)
    # Its priors on the rest are centred on separate fits, so allow half a posterior sd.
    printed = "-0.158 0.724 0.267 -0.264 -0.089 0.3465 1.003 0.183 0.399"
    spreads = _in_print_order(b).std(axis=(0, 1))
    for i, text in enumerate(printed.split(), 1):
        table.exact(f"published {_JMBAYES[i]}", text, means[i], spreads[i] / 2)
    return table.frame()


FIGURES = [at_the_maximum, over_the_posterior, other_forms, jmbayes]
