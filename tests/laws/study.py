"""A small study under any case, and its posterior on a grid, from the case's formulas alone."""

from functools import cache, cached_property

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_lmeasure as lm
from tests.helpers import fit_from
from tests.laws.cases import CASES, CUTS, build, density, is_shared, slope

END = 2.5  # of the follow-up
TIME = np.array([0.3, 0.9, END, 0.15, 1.4, END, 0.6, 2.2, END, END, 1.1, 1.8])
PRIOR_U, PRIOR_B = (0.4, 0.3), (0.0, 0.4)
_STEPS = np.linspace(-6, 6, 37)
_Z = np.stack(np.meshgrid(_STEPS, _STEPS)).reshape(2, -1)
U, B = (mean + sd * z for (mean, sd), z in zip((PRIOR_U, PRIOR_B), _Z))
PRIOR = stats.norm.pdf(_Z).prod(axis=0) * np.ptp(_STEPS[:2]) ** 2


def arms(n):
    """Neighboring rows, one of each arm, form a cluster."""
    return np.where(np.arange(n) % 2, 1.0, -0.5)


def parameters(x, u=U, b=B):
    """a and r, as (point, row)."""
    a, r = 2 * special.expit(np.reshape(u, (-1, 1))), np.exp(np.reshape(b, (-1, 1)) * x)
    return np.broadcast_arrays(a, r)


def survival(case, t, x, u=U, b=B):
    return CASES[case].survival(t, *parameters(x, u, b))


def likelihoods(case, time, event, u=U, b=B):
    """As (point, unit), where a unit is a row or, under a frailty, a cluster."""
    own, (a, r) = CASES[case], parameters(arms(len(time)), u, b)
    if not is_shared(case):
        return np.where(event, density(case, time, a, r), own.survival(time, a, r))
    hazards, spent = np.where(event, slope(own.cumhaz, time, a, r), 1.0), own.cumhaz(time, a, r)
    s, a = spent[:, ::2] + spent[:, 1::2], a[:, ::2]
    low, high = (slope(own.laplace, s * (1 + h), a) for h in (-1e-5, 1e-5))
    by_events = [own.laplace(s, a), -(low + high) / 2, (high - low) / (2e-5 * s)]
    counts = np.reshape(event, (-1, 2)).sum(axis=1)
    return hazards[:, ::2] * hazards[:, 1::2] * np.choose(counts, by_events)


def posterior(case, time, event, prior=PRIOR):
    """The weights of the grid's points, and the marginal likelihood."""
    weights = prior * likelihoods(case, time, event).prod(axis=1)
    return weights / weights.sum(), weights.sum()


def mean_and_sd(weights, values):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def capped_moments(curve, bends=()):
    """Of log min(T, END), by parts, from a survival function of times as (time, 1, 1)."""
    nodes, weights = special.roots_legendre(12)
    edges = np.sort(np.r_[-60, -30, -15, -8, -4, -2, np.log([*bends, *CUTS, END])])
    halves = np.diff(edges)[:, None] / 2
    y, weights = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    cdf, top = 1 - curve(np.exp(y)[:, None, None]), np.log(END)
    return top - np.tensordot(weights, cdf, 1), top**2 - np.tensordot(2 * y * weights, cdf, 1)


@cache
def moments_on_grid(case):
    return capped_moments(lambda t: survival(case, t, arms(2)))


def l_measure(moments, weights, time):
    """With the horizon at END; and the standard deviation of one draw's effect on it."""
    first, second = (np.tile(x, len(time) // 2) for x in moments)
    mean, miss = weights @ first, weights @ first - np.log(time)
    value = (weights @ second - mean**2 + miss**2 / 2).sum()
    return value, mean_and_sd(weights, (second + (miss - 2 * mean) * first).sum(axis=1))[1]


def lpml(terms, weights):
    """The same two for LPML, from the likelihoods of the units."""
    terms, weights = terms[weights > 0], weights[weights > 0]
    inverses = weights @ (1 / terms)
    return -np.log(inverses).sum(), mean_and_sd(weights, (1 / terms) @ (1 / inverses))[1]


def draw_points(weights, count):
    """Places on the grid, by systematic resampling, in a random order."""
    places = np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)
    return np.random.default_rng(0).permutation(places)


class Study:
    """Rows that reach END are censored there. A history has the weight one half."""

    def __init__(self, case, time=TIME, history=None, draws=1000):
        self.case, self.time, self.event, self.x = case, time, time < END, arms(len(time))
        self.prior = PRIOR
        with pm.Model() as self.model:
            a, b = 2 * pm.math.sigmoid(pm.Normal("u", *PRIOR_U)), pm.Normal("b", *PRIOR_B)

            def dist(x, n):
                return build(case, a, pm.math.exp(b * x), np.arange(n) // 2)

            own = dist(pm.Data("x", self.x), len(time))
            lm.TimeToEvent("t", own, time=time, event=self.event)
            if history is not None:
                old = dist(arms(len(history)), len(history))
                lm.PowerPrior("old", old, a0=0.5, time=history, event=history < END)
                self.history = likelihoods(case, history, history < END).prod(axis=1)
                self.prior = PRIOR * np.sqrt(self.history)
        self.weights, self.evidence = posterior(case, time, self.event, self.prior)
        self.places = draw_points(self.weights, draws)
        self.u, self.b = U[self.places], B[self.places]
        self.drawn = np.bincount(self.places, minlength=len(U)) / draws

    @cached_property
    def terms(self):
        return likelihoods(self.case, self.time, self.event)

    def fit(self, count=None, **more):
        return fit_from(u=self.u[:count], b=self.b[:count], **more)


study_of = cache(Study)
