"""What we write by hand, against the library that does the same."""

from functools import partial

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_lmeasure as lm
from benchmarks.common import heading, report, timed, weibull_study
from benchmarks.fits import fit_from
from benchmarks.lung import model_of
from pymc_lmeasure._graph import elementwise
from pymc_lmeasure._graph.shortcuts import without_shortcuts
from pymc_lmeasure.data.nonparametric import survival_steps
from pymc_lmeasure.data.outcomes import Outcome
from pymc_lmeasure.moments.compiled.pareto import smooth_log_weights
from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.refit.points import normal_quantiles
from pymc_lmeasure.terms.density import Density
from pymc_lmeasure.terms.model import Terms
from tests.helpers import quadrature_l
from tests.moments.test_pareto import by_arviz

RNG = np.random.default_rng(0)


def ratio(label, theirs, ours, rounds=5):
    seconds = [min(timed(f)[0] for _ in range(rounds)) for f in (theirs, ours)]
    report(f"{label} ({seconds[0]:.2g} s) over ours ({seconds[1]:.2g} s)", np.divide(*seconds))


def kernels():
    """A refit's density and gradient, for 512 points and 230 rows."""
    for kind in ("weibull", "m-spline", "gamma"):
        graph = ModelGraph(model := model_of(kind, 230))
        terms = Terms(graph).all
        theirs = Density(graph, model.free_RVs, [without_shortcuts(x.log_density) for x in terms])
        ours = Density(graph, model.free_RVs, [x.log_density for x in terms])
        points = ours.initial_point() + 0.1 * RNG.normal(size=(1, 512, ours.size))
        for task in ("log", "gradient"):
            pair = (partial(getattr(x, task), points, ()) for x in (theirs, ours))
            ratio(f"{kind}, {task}: PyTensor's graph as NumPy calls", *pair)


def elementary():
    x = RNG.random(100_000)
    for name in ("exp", "log"):
        pair = (getattr(module, name) for module in (np, elementwise))
        ratio(f"NumPy's {name}", *(lambda f=f: f(x) for f in pair), rounds=50)
    ratio("SciPy's normal quantile", lambda: special.ndtri(x), lambda: normal_quantiles(x), 50)


def pareto():
    weights = RNG.normal(size=(500, 4000))
    ratio("ArviZ's PSIS", lambda: by_arviz(weights), lambda: smooth_log_weights(weights), 3)


def kaplan_meier():
    _, time, event = weibull_study(230)
    outcome = Outcome(time, np.where(event, time, np.inf))
    data = stats.CensoredData.right_censored(time, ~event)
    ratio("SciPy's Kaplan-Meier", lambda: stats.ecdf(data), lambda: survival_steps(outcome), 50)


def quadrature():
    """The gamma has no compiled pass, so this is the general route."""
    x, time, event = weibull_study(50)
    draws = {"shape": RNG.normal(3, 0.1, 1000), "slope": RNG.normal(0, 0.1, 1000)}
    with pm.Model() as model:
        rate = 3 * pm.math.exp(pm.Normal("slope") * x)
        lm.TimeToEvent("t", pm.Gamma.dist(pm.LogNormal("shape"), rate), time=time, event=event)

    def density(t, row):
        scale = np.exp(-draws["slope"] * x[row]) / 3
        return stats.gamma.pdf(t, draws["shape"], scale=scale)

    ratio(
        "SciPy's cubature",
        lambda: quadrature_l(density, time, np.where(event, time, np.inf), g=np.log),
        lambda: lm.l_measure(fit_from(**draws), model=model),
        rounds=2,
    )


if __name__ == "__main__":
    heading("Libraries, over our own code")
    for case in (elementary, kernels, pareto, kaplan_meier, quadrature):
        case()
