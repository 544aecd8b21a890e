"""One small model for each kind of term. In all of them ``rate`` has a gamma posterior."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import gammaln

import pymc_lmeasure as lm
from pymc_lmeasure._compat import added_constant_data, make_fit
from pymc_lmeasure._graph import evaluate
from tests.helpers import draws_dataset, exponential_study

TIME, EVENT = exponential_study(40)
OLD_TIME, OLD_EVENT = exponential_study(30, seed=1)
WEIGHTS, PRIOR = np.linspace(0, 1, 30), (4.0, 8.0)
NOW, THEN = {"time": TIME, "event": EVENT}, {"time": OLD_TIME, "event": OLD_EVENT}
SEEN = np.array([EVENT.sum(), TIME.sum()])


def rows(rate):
    lm.TimeToEvent("t", pm.Exponential.dist(rate), **NOW)


def split_rows(rate):
    pm.Exponential("t", rate, observed=TIME[EVENT])
    pm.Censored("alive", pm.Exponential.dist(rate), None, TIME[~EVENT], observed=TIME[~EVENT])


def start_stop(rate):
    ends = {"entry": np.r_[0 * TIME, TIME / 2], "time": np.r_[TIME / 2, TIME]}
    outcome = {"event": np.r_[0 * EVENT, EVENT], "subject": np.tile(np.arange(40), 2)}
    lm.TimeToEvent("t", pm.Exponential.dist(rate), **ends, **outcome)


def frailty(rate):
    dist = lm.GammaFrailty.dist(pm.Exponential.dist(rate), 1e-7, np.arange(40) // 2)
    lm.TimeToEvent("t", dist, **NOW)


def potential(rate):
    pm.Potential("likelihood", EVENT * pm.math.log(rate) - rate * TIME)


def declared_prior(rate):
    rows(rate)
    pm.Potential("tilt", -3 * rate)


def history(rate, a0=0.5, **options):
    rows(rate)
    lm.PowerPrior("old", pm.Exponential.dist(rate), a0=a0, **THEN, **options)


def summed_history(rate):
    rows(rate)
    total = OLD_EVENT.sum() * pm.math.log(rate) - rate * OLD_TIME.sum()
    lm.PowerPrior("old", log_likelihood=total, a0=0.5)


def normalized(rate):
    history(rate, a0=pm.Beta("a0", 5000, 5000), weights=WEIGHTS)


def partial(rate):
    rows(rate)
    lm.CoxPartialLikelihood("cox", 0 * rate * TIME, **NOW)


def joint(rate):
    visits = {"subject": np.arange(40), "time": 0 * TIME, "marker": np.cos(np.arange(40))}
    options = {"mean": [0.0], "sd": [0.6], "sigma": 0.8, "marker": "marker", "visits": visits}
    lm.JointModel("t", pm.Exponential.dist(rate), subject=np.arange(40), **NOW, **options)


class Kind(NamedTuple):
    write: object
    borrowed: np.ndarray = np.zeros(2)  # what it adds to the prior's shape and rate
    options: dict = {}
    refusals: dict = {}  # by call

    @property
    def prior(self):
        return PRIOR + self.borrowed

    @property
    def posterior(self):
        return self.prior + SEEN

    @property
    def log_evidence(self):
        after, before = (gammaln(a) - a * np.log(b) for a, b in (self.posterior, self.prior))
        return after - before

    def model(self, name=""):
        with pm.Model(name) as model:
            pm.Normal("unused")
            self.write(pm.Gamma("rate", *PRIOR))
        return model

    def fit(self, model, count=1000):
        """With what a sampler would have recorded beside the draws."""
        rng, (shape, rate) = np.random.default_rng(0), self.posterior
        draws = {"rate": rng.gamma(shape, 1 / rate, count), "unused": rng.normal(size=count)}
        if "a0" in model.named_vars:
            draws["a0"] = draws["old_power_a0"] = rng.beta(5000, 5000, count)
        if "old" in model.named_vars:
            events, exposure = 2 * self.borrowed
            draws["old_power_loglik"] = events * np.log(draws["rate"]) - exposure * draws["rate"]
        observed = {x.name: model.rvs_to_values[x] for x in model.observed_RVs}
        constants = {x.name: x for x in model.data_vars} | added_constant_data(model)
        observed, constants = (
            xr.Dataset({k: (f"{k}_dim", np.ravel(evaluate(x))) for k, x in group.items()})
            for group in (observed, constants)
        )
        posterior = draws_dataset(**draws)
        return make_fit(posterior=posterior, observed_data=observed, constant_data=constants)


HALF = np.array([OLD_EVENT.sum(), OLD_TIME.sum()]) / 2
WEIGHED = np.array([OLD_EVENT, OLD_TIME]) @ WEIGHTS / 2
SIMULATED = "calibrate", "simulate_trials"
SCORED = "l_measure", "cpo", "predict", "prequential", "prediction_error", "calibrate"
KINDS = {
    "rows": Kind(rows),
    "split rows": Kind(split_rows),
    "start-stop": Kind(start_stop, refusals={"prediction_error": "start-stop rows"}),
    "frailty": Kind(frailty),
    "potential": Kind(
        potential,
        refusals=dict.fromkeys([*SCORED, "residuals"], "response=")
        | {"simulate_trials": "may be prior or likelihood"},
    ),
    "declared prior": Kind(declared_prior, np.array([0, 3.0]), {"prior_potentials": "tilt"}),
    "history": Kind(history, HALF),
    "weighted history": Kind(lambda rate: history(rate, weights=WEIGHTS), WEIGHED),
    "summed history": Kind(summed_history, HALF),
    "normalized history": Kind(normalized, WEIGHED),
    "partial likelihood": Kind(
        partial,
        refusals=dict.fromkeys(SCORED, "no baseline hazard")
        | {"simulate_trials": "may be prior or likelihood"},
    ),
    "joint": Kind(joint),
}
