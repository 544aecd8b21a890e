"""What every survival distribution and composition must satisfy, against NumPy formulas."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, interpolate, special

import pymc_lmeasure as lm
from pymc_lmeasure._graph import Program
from pymc_lmeasure.moments import row_grid
from pymc_lmeasure.summary import quadratic
from tests.helpers import fit_from, quadrature_l

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolation")
CUTS, LEVELS, INF = [0.5, 2.0], np.array([0.6, 0.2, 1.1]), np.inf
CLUSTER = ["b", "a", "b", "c"]


def steps(t):
    """Cumulative hazard of the piecewise base. It takes complex times, for differentiation."""
    index = np.searchsorted(CUTS, np.real(t))
    return np.array([0, 0.3, 0.6])[index] + LEVELS[index] * (t - np.array([0, *CUTS])[index])


def weibull(a):
    return pm.Weibull.dist(a, 2.0)


def piecewise(a):
    return lm.PiecewiseExponential.dist(a * LEVELS, CUTS)


def hazards(base, r):
    return lm.ProportionalHazards.dist(base, pt.log(r))


KNOTS, WEIGHTS, GAMMAS = [0, 0.8, 3], np.array([0.2, 0.5, 0.1, 0.6, 0.4]), [-0.5, 1.3, 0.04]


def m_spline(a):
    return lm.MSplineHazard.dist(a[..., None] * WEIGHTS, KNOTS)


def m_cumhaz(t):
    """By SciPy's B-splines, to first order in the imaginary part."""
    padded = np.r_[0, 0, 0, KNOTS, 3, 3, 3]
    hazard = interpolate.BSpline(padded, 4 * WEIGHTS / (padded[4:] - padded[:-4]), 3)
    inside = np.minimum(np.real(t), 3)
    return hazard.antiderivative()(inside) + hazard(inside) * (t - inside)


def link_spline(scale):
    return lambda a, r: lm.RoystonParmar.dist(
        a * np.array(GAMMAS), np.exp([-1, 0.2, 1]), scale, pt.log(r)
    )


def link(t, a, r):
    x = np.log(t)
    cubes = [np.where(np.real(x) > knot, (x - knot) ** 3, 0) for knot in (-1, 0.2, 1)]
    bend = cubes[1] - 0.4 * cubes[0] - 0.6 * cubes[2]
    return a * (GAMMAS[0] + GAMMAS[1] * x + GAMMAS[2] * bend) + np.log(r)


def custom(a, r):
    return lm.CustomHazard.dist(a, r, log_hazard=lambda t, a, r: pt.log(a * r * t ** (a - 1) + 0.2))


def normal_cdf(z):
    return special.erfc(-z / np.sqrt(2)) / 2


def log_normal_mean(cumhaz, sd):
    nodes, weights = special.roots_hermitenorm(120)
    frailties = np.exp(np.multiply.outer(sd, nodes))
    return np.exp(-np.asarray(cumhaz)[..., None] * frailties) @ weights / weights.sum()


# name: the distribution from a shared parameter a and a row's parameter r; its survival function
CASES = {
    "piecewise": (lambda a, r: piecewise(a), lambda t, a, r: np.exp(-a * steps(t))),
    "piecewise by row": (
        lambda a, r: lm.PiecewiseExponential.dist(a * r[..., None] * LEVELS, CUTS),
        lambda t, a, r: np.exp(-a * r * steps(t)),
    ),
    "log-logistic": (lm.LogLogistic.dist, lambda t, a, r: 1 / (1 + (t / r) ** a)),
    "hazards weibull": (
        lambda a, r: hazards(weibull(a), r),
        lambda t, a, r: np.exp(-r * (t / 2) ** a),
    ),
    "hazards lognormal": (
        lambda a, r: hazards(pm.LogNormal.dist(0, a), r),
        lambda t, a, r: normal_cdf(-np.log(t) / a) ** r,
    ),
    "hazards piecewise": (
        lambda a, r: hazards(piecewise(a), r),
        lambda t, a, r: np.exp(-a * r * steps(t)),
    ),
    "m-spline": (
        lambda a, r: hazards(m_spline(a), r),
        lambda t, a, r: np.exp(-a * r * m_cumhaz(t)),
    ),
    "m-spline by row": (lambda a, r: m_spline(a * r), lambda t, a, r: np.exp(-a * r * m_cumhaz(t))),
    "spline hazard": (link_spline("hazard"), lambda t, a, r: np.exp(-np.exp(link(t, a, r)))),
    "spline odds": (link_spline("odds"), lambda t, a, r: 1 / (1 + np.exp(link(t, a, r)))),
    "spline probit": (link_spline("probit"), lambda t, a, r: normal_cdf(-link(t, a, r))),
    "promotion m-spline": (
        lambda a, r: lm.PromotionTimeCure.dist(m_spline(a), r),
        lambda t, a, r: np.exp(r * np.expm1(-a * m_cumhaz(t))),
    ),
    "gamma frailty spline": (
        lambda a, r, c: lm.GammaFrailty.dist(link_spline("hazard")(a, r), 0.5, c),
        lambda t, a, r: (1 + np.exp(link(t, a, r)) / 2) ** -2,
    ),
    "custom": (custom, lambda t, a, r: np.exp(-r * t**a - 0.2 * t)),
    "gamma frailty custom": (
        lambda a, r, c: lm.GammaFrailty.dist(custom(a, r), 0.5, c),
        lambda t, a, r: (1 + r * t**a / 2 + 0.1 * t) ** -2,
    ),
    "mixture cure": (
        lambda a, r: lm.MixtureCure.dist(weibull(a), r / (3 + r)),
        lambda t, a, r: (r + 3 * np.exp(-((t / 2) ** a))) / (3 + r),
    ),
    "mixture cure gamma": (
        lambda a, r: lm.MixtureCure.dist(pm.Gamma.dist(2, r), a / 5),
        lambda t, a, r: a / 5 + (1 - a / 5) * np.exp(-r * t) * (1 + r * t),
    ),
    "promotion": (
        lambda a, r: lm.PromotionTimeCure.dist(weibull(a), r),
        lambda t, a, r: np.exp(r * np.expm1(-((t / 2) ** a))),
    ),
    "promotion piecewise": (
        lambda a, r: lm.PromotionTimeCure.dist(piecewise(a), r),
        lambda t, a, r: np.exp(r * np.expm1(-a * steps(t))),
    ),
    "competing": (
        lambda a, r: lm.CompetingRisks.dist([lm.LogLogistic.dist(a, r), piecewise(a)]),
        lambda t, a, r: np.exp(-a * steps(t)) / (1 + (t / r) ** a),
    ),
    "gamma frailty": (
        lambda a, r, c: lm.GammaFrailty.dist(hazards(weibull(a), r), a / 3, c),
        lambda t, a, r: (1 + a / 3 * r * (t / 2) ** a) ** (-3 / a),
    ),
    "gamma frailty piecewise": (
        lambda a, r, c: lm.GammaFrailty.dist(hazards(piecewise(a), r), 0.5, c),
        lambda t, a, r: (1 + a * r * steps(t) / 2) ** -2,
    ),
    "log-normal frailty": (
        lambda a, r, c: lm.LogNormalFrailty.dist(hazards(piecewise(a), r), a / 2, c),
        lambda t, a, r: log_normal_mean(a * r * steps(t), a / 2),
    ),
    "stable frailty": (
        lambda a, r, c: lm.StableFrailty.dist(hazards(weibull(a), r), a / 2, c),
        lambda t, a, r: np.exp(-((r * (t / 2) ** a) ** (a / 2))),
    ),
    "stable frailty cure": (
        lambda a, r, c: lm.StableFrailty.dist(lm.PromotionTimeCure.dist(weibull(a), r), 0.7, c),
        lambda t, a, r: np.exp(-((-r * np.expm1(-((t / 2) ** a))) ** 0.7)),
    ),
}
every_case = pytest.mark.parametrize("case", CASES)


def build(case, a, r, cluster):
    a, r = (pt.as_tensor(x if isinstance(x, pt.TensorVariable) else np.array(x)) for x in (a, r))
    return CASES[case][0](a, r, *[cluster] * ("frailty" in case))


def cured(case, a, r):
    return CASES[case][1](1e6, a, r) * ("cure" in case or "promotion" in case)


def density(case, t, a, r):
    return -np.imag(CASES[case][1](t + 1e-12j * t, a, r)) / (1e-12 * t)


@every_case
def test_density_cdf_and_draws(case):
    time = pt.vector()
    one_row = build(case, 1.3, [0.8], [0])
    functions = Program([time], [pm.logp(one_row, time), pm.logcdf(one_row, time)])
    mass = sum(
        integrate.quad(lambda x: np.exp(x + functions(np.exp([x]))[0][0]), a, b)[0]
        for a, b in zip([-50, *np.log(CUTS)], [*np.log(CUTS), 40])
    )
    assert mass == pytest.approx(1 - cured(case, 1.3, 0.8), abs=1e-7)
    draws = pm.draw(
        build(case, 1.3, np.full(4000, 0.8), range(4000)) * np.ones(4000), random_seed=0
    )
    draws = (
        pm.draw(lm.PiecewiseExponential.dist(1.3 * LEVELS, CUTS, shape=4000), random_seed=0)
        if case == "piecewise"
        else draws
    )
    for t in (0.1, 0.7, 1.5, 4.0, 1e6):
        cdf = 1 - CASES[case][1](t, 1.3, 0.8)
        assert np.exp(functions(np.array([t]))[1][0]) == pytest.approx(cdf, rel=1e-9)
        assert abs((draws <= t).mean() - cdf) < 0.031  # Kolmogorov's bound at the 0.1% level
    assert np.isinf(draws).any() == (cured(case, 1.3, 0.8) > 0)


@pytest.mark.slow
@every_case
def test_gradients_are_finite_from_tiny_to_huge_times(case):
    times = np.logspace(-8, 8, 17)
    left, right = np.r_[times, times], np.r_[times, times * INF]
    if "frailty" not in case or case == "log-normal frailty":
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


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=[pytest.mark.slow(compile=False)] * is_long)
        for x in CASES
        for is_long in [any(word in x for word in ("spline", "custom", "stable"))]
    ],
)
def test_l_matches_quadrature(case):
    a, b, x = np.array([0.9, 1.3, 1.6]), np.array([0.3, -0.2, 0.6]), np.array([-1, 0, 0.5, 2])
    outcome = {"left": [0.4, 0.7, 3.0, 2.0], "right": [0.4, INF, INF, 2.0]}
    if "frailty" not in case:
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
    "case", ["hazards piecewise", "promotion", "promotion piecewise", "gamma frailty"]
)
@pytest.mark.parametrize("binary", [False, True])
def test_interpolation_across_many_rows_changes_nothing(case, binary, monkeypatch):
    rng = np.random.default_rng(0)
    x, time = rng.normal(size=600), rng.exponential(2, 600)
    x, grid = (x > 0) * 1.0 if binary else x, row_grid.DistinctRows if binary else row_grid.RowGrid
    with pm.Model() as model:
        dist = build(case, pm.HalfNormal("a"), pm.math.exp(pm.Normal("b") * x), np.arange(600) // 3)
        lm.TimeToEvent("t", dist, time=time, event=rng.random(600) < 0.5)
    fit, used = fit_from(a=[0.9, 1.3], b=[0.3, -0.6]), []
    at_rows = grid.at_rows
    monkeypatch.setattr(quadratic, "has_pass", lambda *_: False)
    monkeypatch.setattr(grid, "at_rows", lambda *a: used.append(1) or at_rows(*a))
    fast = lm.l_measure(fit, model=model).pointwise
    monkeypatch.setattr(lm.moments.general, "row_grids", lambda law: ())
    np.testing.assert_allclose(fast, lm.l_measure(fit, model=model).pointwise, rtol=1e-5)
    assert used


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
