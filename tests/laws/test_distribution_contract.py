"""What every survival distribution and composition must satisfy, against NumPy formulas."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size
from scipy import integrate

import pymc_lmeasure as lm
from pymc_lmeasure._graph import Program
from tests.helpers import fit_from, quadrature_l
from tests.laws.cases import (
    CASES,
    CLUSTER,
    CUTS,
    INF,
    LEVELS,
    OF_PYMC,
    build,
    cured,
    density,
    hazards,
    is_shared,
    piecewise,
    weibull,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolation")
every_own_case = pytest.mark.parametrize("case", [x for x in CASES if x not in OF_PYMC])


@every_own_case
def test_density_cdf_and_draws(case):
    time = pt.vector()
    one_row = build(case, 1.3, [0.8], [0])
    functions = Program([time], [pm.logp(one_row, time), pm.logcdf(one_row, time)])
    mass = sum(
        integrate.quad(lambda x: np.exp(x + functions(np.exp([x]))[0][0]), a, b)[0]
        for a, b in zip([-50, *np.log(CUTS)], [*np.log(CUTS), 40])
    )
    assert mass == pytest.approx(1 - cured(case, 1.3, 0.8), abs=1e-7)
    many = build(case, 1.3, np.full(4000, 0.8), range(4000))
    draws = pm.draw(many if many.ndim else change_dist_size(many, 4000), random_seed=0)
    for t in (0.1, 0.7, 1.5, 4.0, 1e6):
        cdf = 1 - CASES[case].survival(t, 1.3, 0.8)
        assert np.exp(functions(np.array([t]))[1][0]) == pytest.approx(cdf, rel=1e-9)
        assert abs((draws <= t).mean() - cdf) < 0.031  # Kolmogorov's bound at the 0.1% level
    assert np.isinf(draws).any() == (cured(case, 1.3, 0.8) > 0)


@pytest.mark.many
@pytest.mark.slow
@every_own_case
def test_gradients_are_finite_from_tiny_to_huge_times(case):
    times = np.logspace(-8, 1 if "excess" in case else 8, 17)  # nobody is seen past age 125
    left, right = np.r_[times, times], np.r_[times, times * INF]
    if not is_shared(case) or case == "log-normal frailty":
        left, right = np.r_[left, 0 * times, times], np.r_[right, times, 2 * times]
    with pm.Model() as model:
        r = pm.Flat("r") * np.ones(len(left))
        lm.TimeToEvent(
            "t", build(case, pm.Flat("a"), r, np.arange(len(left)) // 2), left=left, right=right
        )
    logp = model.logp()
    outputs = [logp, model.dlogp()]
    function = pytensor.function(model.value_vars, outputs, on_unused_input="ignore")
    for r, a in ((0.8, 1.3), (5.0, 0.4)):
        value, gradient = function(r, a)
        assert np.isfinite(value) and np.isfinite(gradient).all()


@pytest.mark.slow(compile=False)
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=[pytest.mark.slow(compile=False)] * is_long)
        for x in CASES
        for is_long in [any(word in x for word in ("spline", "custom", "stable")) or x in OF_PYMC]
    ],
)
def test_l_matches_quadrature(case):
    a, b, x = np.array([0.9, 1.3, 1.6]), np.array([0.3, -0.2, 0.6]), np.array([-1, 0, 0.5, 2])
    outcome = {"left": [0.4, 0.7, 3.0, 2.0], "right": [0.4, INF, INF, 2.0]}
    if not is_shared(case):
        outcome = {"left": [0.4, 0.7, 0, 0.3], "right": [0.4, INF, 1, 3], "entry": [0, 0.6, 0, 0.1]}
    with pm.Model() as model:
        dist = build(case, pm.HalfNormal("a"), pm.math.exp(pm.Normal("b") * x), CLUSTER)
        lm.TimeToEvent("t", dist, **outcome)
    scales = [("log", np.log, 2.5), ("identity", lambda t: t, 5.0)]
    for name, g, horizon in scales + [("log", np.log, INF)] * int(cured(case, 1, 1) == 0):
        expected = quadrature_l(
            lambda t, row: density(case, t, a, np.exp(b * x[row])),
            **outcome,
            g=g,
            horizon=horizon,
            cured=None if horizon == INF else lambda row: cured(case, a, np.exp(b * x[row])),
            points=CUTS,
        )
        result = lm.l_measure(fit_from(a=a, b=b), model=model, transform=name, horizon=horizon)
        assert result.value == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lm.PiecewiseExponential.dist(LEVELS, [2, 1]), "sorted and distinct"),
        (lambda: lm.PiecewiseExponential.dist(LEVELS, [0, 1]), "inner points only"),
        (lambda: lm.PiecewiseExponential.dist(LEVELS, [1]), "1 cuts make 2 intervals"),
        (lambda: lm.MixtureCure.dist(weibull(1), 1.2), "from 0 to 1.*1.2"),
        (lambda: lm.GammaFrailty.dist(weibull(1), 1, ["a", None]), "cluster is missing"),
        (lambda: lm.GammaFrailty.dist(weibull([1, 2, 3]), 1, [1, 2]), "2 labels"),
        (lambda: lm.StableFrailty.dist(weibull(1), 1.5, [1, 2]), "at most 1"),
        (lambda: hazards(lm.GammaFrailty.dist(weibull(1), 1, [1]), 2), "outermost"),
        (lambda: hazards(pm.Poisson.dist(1), 2), "continuous"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_named_with_dims_and_inside_pm_censored():
    time, fit = np.array([0.3, 1.0, 2.5]), fit_from(a=[0.9, 1.3])
    with pm.Model(coords={"row": list("xyz")}) as named:
        lm.PiecewiseExponential("t", pm.HalfNormal("a") * LEVELS, CUTS, observed=time, dims="row")
    with pm.Model() as censored:
        pm.Censored("t", piecewise(pm.HalfNormal("a")), None, 2.5, observed=time)
    point = {"a_log__": 0.0}
    gap = named.compile_logp()(point) - censored.compile_logp()(point)
    assert gap == pytest.approx(np.log(LEVELS[2]))
    values = [lm.l_measure(fit, model=m).pointwise[:2] for m in (named, censored)]
    np.testing.assert_allclose(*values)
