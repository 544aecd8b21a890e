"""Numeric laws and outcomes, from a seed and at any extreme."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.distributions.generalized_gamma import GeneralizedGammaLaw
from pymc_lmeasure.distributions.gompertz import GompertzLaw
from pymc_lmeasure.laws.combinations import Mixture
from pymc_lmeasure.laws.cure import CuredShare, Promotion
from pymc_lmeasure.laws.families import Exponential, Gamma, LocationScale
from pymc_lmeasure.laws.frailty import GammaShared, LogNormalShared, StableShared
from pymc_lmeasure.laws.hazard_operations import Earliest, Proportional
from pymc_lmeasure.laws.piecewise import Piecewise
from pymc_lmeasure.laws.splines import LinkSpline, MSpline


class Parts:
    """Makes the parts of a numeric law, by (draw, row)."""

    def __init__(self, seed, log_unit, log_shape, spread, n_draws=5, n_rows=60):
        self.rng, self.unit, self.spread = np.random.default_rng(seed), np.exp(log_unit), spread
        self.shape, self.n_draws, self.n_rows = np.exp(log_shape), n_draws, n_rows
        self.codes = np.arange(n_rows) // 3

    def near(self, value, *core):
        return value * self.rng.lognormal(0, 0.1, (self.n_draws, 1, *core))

    def eta(self):
        return self.near(self.spread) * self.rng.uniform(-1.7, 1.7, self.n_rows)

    def family(self, error, by_row=False):
        location = np.log(self.near(self.unit)) + (self.eta() / self.shape if by_row else 0)
        return LocationScale(location, self.near(1 / self.shape), error, True)

    def piecewise(self, by_row=False):
        hazards = self.near(self.rng.lognormal(0, 1.5, 4) / self.unit, 4)
        hazards = (
            hazards * np.exp(np.stack([self.eta() for _ in range(4)], -1)) if by_row else hazards
        )
        return Piecewise(hazards, tuple(self.unit * np.array([0.01, 0.5, 2.0])))

    def m_spline(self):
        weights = self.near(self.rng.lognormal(0, 1, 6), 6)
        return MSpline(weights, tuple(self.unit * np.array([0, 0.05, 0.5, 2.0])))

    def link_spline(self, error):
        weights = self.near(self.shape, 3) * [0, 1, 0.02]
        weights[..., 0] = -weights[..., 1] * np.log(self.unit)
        return LinkSpline(weights, tuple(self.unit * np.array([0.1, 1, 3.0])), self.eta(), error)

    def frailty(self, kind, base, strength):
        return kind(base, self.near(strength), self.codes, np.unique(self.codes))

    def outcome(self, law, entry):
        """Drawn from the law's first draw; one row is censored at time 0."""
        level = self.rng.exponential(size=(1, self.n_rows))
        with np.errstate(all="ignore"):
            times = law.take(slice(1), slice(None)).inverse(level)[0]
        limits = self.rng.choice(times[np.isfinite(times) & (times != 0)], self.n_rows)
        left = np.minimum(times, limits)
        left[0] = left[0] * (not law.positive)
        start = left - self.rng.random(self.n_rows).round(1) * np.abs(left) if entry else None
        seen = (times < limits) & (np.arange(self.n_rows) > 0)
        return Outcome(left, np.where(seen, left, np.inf), start)


def hazards(p, base):
    return Proportional(base, p.eta())


LAWS = {
    "weibull": lambda p: p.family("extreme", True),
    "lognormal": lambda p: p.family("normal", True),
    "log-logistic": lambda p: p.family("logistic", True),
    "normal": lambda p: replace(p.family("normal", True), log_time=False),
    "scale by row": lambda p: replace(p.family("extreme"), scale=np.exp(p.eta() / 4) / p.shape),
    "exponential": lambda p: Exponential(np.exp(p.eta()) / p.unit, np.zeros((1, 1))),
    "piecewise": lambda p: hazards(p, p.piecewise()),
    "piecewise by row": lambda p: p.piecewise(True),
    "hazards lognormal": lambda p: hazards(p, p.family("normal")),
    "mixture cure": lambda p: CuredShare(p.family("extreme", True), expit(p.eta() - 1)),
    "cure piecewise": lambda p: CuredShare(hazards(p, p.piecewise()), p.near(0.3)),
    "promotion": lambda p: Promotion(p.family("extreme"), np.exp(p.eta())),
    "promotion by row": lambda p: Promotion(hazards(p, p.family("logistic")), np.exp(p.eta())),
    "promotion piecewise": lambda p: hazards(p, Promotion(p.piecewise(), p.near(2.0))),
    "frailty": lambda p: p.frailty(GammaShared, hazards(p, p.family("extreme")), 1.5),
    "normal frailty": lambda p: p.frailty(LogNormalShared, hazards(p, p.piecewise()), 1.5),
    "frailty cure": lambda p: p.frailty(
        GammaShared, Promotion(p.family("extreme"), np.exp(p.eta())), 0.01
    ),
    "gamma": lambda p: Gamma(p.near(p.shape), np.exp(p.eta() / max(p.shape, 1)) / p.unit),
    "gompertz": lambda p: GompertzLaw(
        p.rng.normal(0, 0.5, (p.n_draws, 1)) / p.unit, np.exp(p.eta()) / p.unit
    ),
    "generalized gamma": lambda p: GeneralizedGammaLaw(
        np.log(p.unit) + p.eta() / p.shape,
        p.near(1 / p.shape),
        p.rng.normal(0, 0.5, (p.n_draws, 1)),
    ),
    "m-spline": lambda p: hazards(p, p.m_spline()),
    "spline odds": lambda p: p.link_spline("logistic"),
    "two arms": lambda p: Promotion(p.family("extreme"), p.near(2.0) ** (p.codes % 2)),
    "no covariate": lambda p: p.frailty(GammaShared, p.piecewise(), 0.5),
    "stable": lambda p: p.frailty(StableShared, hazards(p, p.piecewise()), 0.6),
    "competing": lambda p: Earliest((p.family("logistic", True), p.piecewise())),
    "mixture": lambda p: Mixture(
        np.full((1, 1, 2), 0.5), (p.family("extreme", True), p.family("normal"))
    ),
    "cured lognormal hazards": lambda p: CuredShare(hazards(p, p.family("normal")), p.near(0.2)),
}
