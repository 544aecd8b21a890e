"""A funnel is refitted without NUTS, and its moments and evidence are those of quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_lmeasure.reading.model_graph import ModelGraph
from pymc_lmeasure.refit.annealing import annealed_sample
from pymc_lmeasure.refit.engine import Engine
from pymc_lmeasure.refit.mode import find_modes
from pymc_lmeasure.refit.result import thinned
from pymc_lmeasure.terms.density import Density


@pytest.mark.parametrize("is_centred", [False, True])
def test_a_hierarchy_with_a_random_scale(is_centred):
    seen = np.random.default_rng(0).normal(0, 1, (6, 9))
    with pm.Model() as model:
        pm.Normal("unused")
        scale = pm.Gamma("scale", 2, 1)
        pm.Normal("z", 0, scale if is_centred else 1, shape=9)
    graph, y = ModelGraph(model), pt.tensor(shape=(9,))
    means = graph.inputs["z"] * (1 if is_centred else graph.inputs["scale"])
    density = Density(graph, model.free_RVs, [pm.logp(pm.Normal.dist(means, 0.3), y)], [y])
    seeds = [(i,) for i in range(6)]
    refits = Engine(density).solve(density.initial_point(), (seen,), seeds, 1000, "importance")
    # A centred funnel rises without end into its neck, so some data leave it no mode to start from.
    has_mode = find_modes(density, np.tile(density.initial_point(), (6, 1)), (seen,)).found
    assert [x is not None for x in refits] == has_mode.tolist() and has_mode.sum() >= 4
    assert is_centred or all(x.straightened for x in refits)
    refits, seen = [x for x in refits if x is not None], seen[has_mode]
    grid = np.linspace(0.001, 8, 8000)
    for refit, values, few in zip(refits, seen, thinned(refits, 64)):
        heights = stats.gamma.pdf(grid, 2) * stats.norm.pdf(
            values, 0, np.hypot(grid, 0.3)[:, None]
        ).prod(axis=1)
        mean = np.average(grid, weights=heights)
        sd = np.average((grid - mean) ** 2, weights=heights) ** 0.5
        found = refit.weights @ density.constrain(refit.points)["scale"]
        assert found == pytest.approx(mean, abs=3 * sd / 1000**0.5)
        assert density.constrain(few)["scale"].mean() == pytest.approx(mean, abs=sd / 8)
        assert refit.log_integral == pytest.approx(np.log(np.trapezoid(heights, grid)), abs=0.05)


def test_annealing_finds_the_moments_and_the_integral_of_a_funnel():
    seen = np.random.default_rng(0).normal(0, 1, 9)
    with pm.Model() as model:
        pm.Normal("y", pm.Gamma("scale", 2, 1) * pm.Normal("z", shape=9), 0.3, observed=seen)
    graph = ModelGraph(model)
    density = Density(graph, model.free_RVs, [graph.observed_log_density(model["y"])])
    [mode], [covariance], _ = find_modes(density, density.initial_point()[None], ())
    with np.errstate(all="ignore"):
        refit = annealed_sample(density, mode, covariance, (), 0, 500)
    grid = np.linspace(0.001, 8, 8000)
    heights = stats.gamma.pdf(grid, 2) * stats.norm.pdf(seen, 0, np.hypot(grid, 0.3)[:, None]).prod(
        1
    )
    scales = density.constrain(refit.points)["scale"]
    for function in (np.log, lambda x: x < 0.5, lambda x: x > 1.3):
        mean = np.average(function(grid), weights=heights)
        sd = np.average((function(grid) - mean) ** 2, weights=heights) ** 0.5
        assert refit.weights @ function(scales) == pytest.approx(mean, abs=3 * sd / 500**0.5)
    assert refit.log_integral == pytest.approx(np.log(np.trapezoid(heights, grid)), abs=0.12)


def test_annealing_leaves_an_improper_posterior_to_nuts():
    with pm.Model() as model:
        pm.Poisson("events", pt.exp(pm.Flat("log_rate", shape=2)), observed=[5, 0])
    graph = ModelGraph(model)
    density = Density(graph, model.free_RVs, [graph.observed_log_density(model["events"])])
    [mode], [covariance], [is_found] = find_modes(density, density.initial_point()[None], ())
    assert is_found and annealed_sample(density, mode, covariance, (), 0, 100) is None
