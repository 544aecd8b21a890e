"""MAP, robust and commensurate priors, beside RBesT, hdbayes and psborrow2."""

from functools import cache

import numpy as np
import pymc as pm
from scipy import integrate, special, stats

import pymc_lmeasure as lm
from benchmarks.figures.reference import Table
from pymc_lmeasure._graph import Batched
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.model import Terms
from pymc_lmeasure.terms.term import log_densities

SPONDYLITIS = {
    "responders": [23, 12, 19, 9, 39, 6, 9, 10],
    "patients": [107, 44, 51, 39, 139, 20, 78, 35],
}
PUBLISHED_MAP = lm.MixturePrior.beta(
    weights=[0.4612914, 0.1917812, 0.1893896, 0.1575378],
    alpha=[33.9513487, 19.4400089, 12.2692310, 2.2521243],
    beta=[103.0146367, 41.5205219, 55.9202833, 5.4812202],
)
CONTROL, TREATED, EXTERNAL = (39, 1136.233), (75, 2502.056), (326, 3575.664)  # events, exposure


@cache
def spondylitis_prior(tau_sd):
    return lm.map_prior(**SPONDYLITIS, tau_sd=tau_sd)


class Posterior:
    """A model's own density at given points, a column for each free variable, as weighted draws."""

    def __init__(self, model, points, volumes=1.0):
        graph = ModelGraph(model)
        density = Density(graph, model.free_RVs, log_densities(Terms(graph).all))
        self.weights = special.softmax(density.log(points[None], ())[0] + np.log(volumes))
        self._graph, self._columns = graph, points.T

    def moments(self, expression):
        inputs = [self._graph.inputs[rv.name] for rv in self._graph.model.free_RVs]
        [values] = Batched(inputs, self._graph.detach([expression]))(*self._columns)
        mean = self.weights @ values
        return mean, np.sqrt(self.weights @ (values - mean) ** 2)


def meta_analytic():
    """MAP priors: tau's mean and sd; the prior's mean, sd, 2.5%, 50% and 97.5%"""
    table = Table()
    for tau_sd, tau, printed in [
        (1, "0.379 0.211", "0.2583 0.0874 0.111 0.249 0.471"),
        (0.5, "0.332 0.176", "0.2561 0.0769 0.123 0.248 0.440"),
    ]:
        prior = spondylitis_prior(tau_sd)
        table.exact(f"s = {tau_sd}: tau", tau, prior.tau[["mean", "sd"]])
        table.exact(f"s = {tau_sd}: exact", printed, prior.meta_analysis.loc["exact"])
        table.exact(f"s = {tau_sd}: mixture", printed, prior.summary())
    prior = spondylitis_prior(1)
    for responders, weight, mean in [(1, "0.0974", "0.2406"), (5, "0.7576", "0.4214")]:
        data, name = {"responders": responders, "patients": 6}, f"{responders} of 6"
        table.exact(f"{name}: vague weight", weight, prior.robust(0.2).update(**data).weights[-1])
        table.exact(f"{name}: mean", mean, prior.update(**data).mean)
    effects = {"estimate": np.log([0.7, 0.75]), "se": 2 / np.sqrt([8, 85])}
    prior = lm.map_prior(**effects, tau_sd=0.5, mu_sd=2)
    table.exact("log hazard ratio", "-0.290 0.568", [prior.mean, prior.sd])
    return table.frame()


def robust_update():
    """RBesT's mixture after 6 controls: the rate's mean and sd, and P(treated > control)"""
    table, treated = Table(), stats.beta(14.5, 11)
    for responders, weight, vague, printed in [
        (1, 0.2, "0.0970", "0.2399 0.0790 0.991720"),
        (1, 0, None, "0.2389 0.0683 0.995719"),
        (5, 0.2, "0.7658", "0.6720 0.2020 0.3044"),
        (5, 0, None, "0.4168 0.1449 0.8024"),
    ]:
        after = PUBLISHED_MAP.robust(weight).update(responders=responders, patients=6)
        better = integrate.fixed_quad(lambda p, x=after: treated.pdf(p) * x.cdf(p), 0, 1, n=200)[0]
        name = f"{responders} of 6, robust weight {weight}"
        table.exact(name, printed, [after.mean, after.sd, better])
        if vague:
            table.exact(f"{name}: vague weight", vague, after.weights[-1])
    return table.frame()


def effective_sizes():
    """Effective sample sizes: ELIR, ELIR on the logit scale, and by moments"""
    table, beta = Table(), lm.MixturePrior.beta
    for name, prior, printed in [
        ("Beta(5, 15)", beta(alpha=5, beta=15), "20.00000 20.00000 20.00000"),
        ("Beta(1, 1)", beta(alpha=1, beta=1), "0.00000 2.00000 2.00000"),
        ("robust Beta(10, 2)", beta(alpha=10, beta=2).robust(0.2), "7.65152 8.05152 3.16103"),
        ("MAP", PUBLISHED_MAP, "37.614 37.614 24.349"),
        ("robust MAP", PUBLISHED_MAP.robust(0.2), "26.502 26.902 5.568"),
    ]:
        sizes = prior.ess(), prior.ess(scale="logit"), prior.ess(method="moment")
        table.exact(name, printed, sizes)
    prior = lm.MixturePrior.normal([0.5, 0.5], mu=[0, 3], sigma=[2, 4])
    table.exact("normals", "10.82796 8.16327", [prior.ess(10), prior.ess(10, method="moment")])
    return table.frame()


def commensurate_mean():
    """Commensurate priors for a normal mean: its posterior mean and sd"""
    table, grid = Table(), np.linspace(-1.5, 2, 351)[:, None]
    for y, fixed, empirical, gamma, two_parts, spike in [
        (0.1, "0.0429 0.1309", "0.0200 0.0894", "0.0406 0.1283", "0.0727 0.1723", "0.211"),
        (0.6, "0.2571 0.1309", "0.5333 0.1886", "0.3340 0.1958", "0.5167 0.1970", "0.020"),
    ]:
        excess = y**2 - 0.05
        for name, precision, printed in [
            ("tau = 50", 50, fixed),
            ("empirical Bayes", 1 / excess if excess > 0 else np.inf, empirical),
            ("Gamma(1, 0.01)", pm.Gamma.dist(1, 0.01), gamma),
            ("spike and slab", "spike_and_slab", two_parts),
        ]:
            with pm.Model() as model:
                mu = lm.CommensuratePrior("mu", 0.0, se=0.1, precision=precision)
                pm.Normal("y", mu, 0.2, observed=y)
            posterior = Posterior(model, grid)
            table.exact(f"y = {y}, {name}", printed, posterior.moments(mu))
        table.exact(f"y = {y}, P(spike)", spike, posterior.moments(model["mu_spike"])[0])
    return table.frame()


def external_controls(precision=None, a0=1.0):
    """Exponential times, by their totals. With no precision, the controls share one rate."""
    with pm.Model() as model:
        external = control = pm.Normal("external", 0, 1000)
        history = pm.Poisson.dist(EXTERNAL[1] * pm.math.exp(external))
        lm.PowerPrior("history", history, a0=a0, observed=EXTERNAL[0])
        if precision is not None:
            control = lm.CommensuratePrior("control", external, precision=precision)
        log_rates = control + pm.Normal("log_hr", 0, 1000) * np.arange(2)
        events, exposure = np.transpose([CONTROL, TREATED])
        pm.Poisson("events", exposure * pm.math.exp(log_rates), observed=events)
    return model


def commensurate_rate():
    """psborrow2's external controls: the log hazard ratio's mean and sd, and more"""
    table, treated = Table(), np.linspace(-4.4, -2.8, 25)
    axes = np.linspace(-3, -2, 26), np.linspace(-5.3, 3, 140), treated
    external, steps, rates = (x.ravel() for x in np.meshgrid(*axes))
    control = external + 0.03 * np.sinh(steps)  # dense in the prior's spike
    points = np.column_stack([external, control, rates - control])
    for alpha, printed in [(1, "-0.2149 0.1996"), (0.001, "-0.1565 0.1986")]:
        model = external_controls(pm.Gamma.dist(alpha, 0.001))
        posterior = Posterior(model, points, np.cosh(steps))
        table.exact(f"Gamma({alpha}, 0.001)", printed, posterior.moments(model["log_hr"]))
    table.exact("control log rate", "-3.358 0.161", posterior.moments(model["control"]))
    table.exact("external log rate", "-2.400", posterior.moments(model["external"])[0])
    table.exact("tau", "1.211", posterior.moments(model["control_precision"])[0])
    table.exact("hazard ratio", "0.872", posterior.moments(pm.math.exp(model["log_hr"]))[0])
    control, rates = (x.ravel() for x in np.meshgrid(np.linspace(-4.6, -2, 100), treated))
    for a0, printed in [(0, "-0.1293 0.1985"), (0.5, "-0.8391 0.1356"), (1, "-0.9547 0.1271")]:
        model = external_controls(a0=a0)
        posterior = Posterior(model, np.column_stack([control, rates - control]))
        table.exact(f"power prior, a0 = {a0}", printed, posterior.moments(model["log_hr"]))
    return table.frame()


FIGURES = [meta_analytic, robust_update, effective_sizes, commensurate_mean, commensurate_rate]
