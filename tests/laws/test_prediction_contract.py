"""For every distribution, the kinds of prediction agree with its formula and with each other."""

from functools import cache, partial

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_lmeasure as lm
from tests.helpers import fit_from
from tests.laws.cases import CASES, CLUSTER, CUTS, build, is_shared
from tests.laws.discovery import SLOW

# One case has no covariate, and in some only one draw reaches a quantile.
pytestmark = pytest.mark.filterwarnings("ignore:.*(is no covariate|is infinite in up to)")
A, B = np.array([0.9, 1.6]), np.array([0.3, -0.6])
X, TIMES, Q = np.linspace(-2, 2, 90), np.array([0.05, 0.6, 1.5, 6.0]), np.array([0.05, 0.3, 0.9])


GIVEN = {"": None, "given": 0.3, "by row": np.linspace(0, 1, 90)}
# On PyMC 5, laws that are read from a graph take too long with a start for each row.
TOO_SLOW = [(x, "by row") for x in ("half-cauchy", "inverse gamma") if pm.__version__[0] == "5"]


@cache
def predictor(case):
    with pm.Model() as model:
        r = pm.math.exp(pm.Normal("b") * pm.Data("x", X[::29]))
        dist = build(case, pm.HalfNormal("a"), r, CLUSTER)
        lm.TimeToEvent("t", dist, time=[0.4, 0.7, 3.0, 2.0], event=[1, 0, 0, 1])
    options = {"marginalize": "frailty"} if is_shared(case) else {}
    return partial(lm.predict, fit_from(a=A, b=B), model=model, data={"x": X}, **options)


def area_under(curve, start, span):
    """SciPy's rule, on a scale where every row runs from 0 to 1."""

    def integrand(nodes):
        return np.stack([2 * x * span * curve(start + span * x**2) for x in nodes], -1)

    return integrate.fixed_quad(integrand, 0, 1, n=80)[0]


@pytest.mark.many
@pytest.mark.slow(compile=False)
@pytest.mark.parametrize(
    ("case", "given", "average"),
    [
        pytest.param(case, given, (i + j) % 2 == 1, marks=[SLOW] * (i % 9 != 4 * j))
        for i, case in enumerate(CASES)
        for j, given in enumerate(GIVEN)
        if (case, given) not in TOO_SLOW
    ],
)
def test_the_kinds_agree(case, given, average):
    given = GIVEN[given]
    start = 1e-300 if given is None else np.maximum(given, 1e-300)

    def found(kind, times=None):
        asked = {"q": Q} if kind == "quantile" else {"times": times}
        values = predictor(case)(kind, given=given, average=average, **asked).to_numpy()
        return values.reshape(2, 1 if average else 90, -1)

    def each(t):
        """From times that broadcast to (time, draw, subject)."""
        own = (A[:, None], np.exp(B[:, None] * X))
        with np.errstate(all="ignore"):
            values = CASES[case].survival(np.maximum(t, start), *own) / CASES[case].survival(
                start, *own
            )
        return np.broadcast_to(values, (len(t), 2, 90))

    def pooled(values):
        return (values.mean(axis=2, keepdims=True) if average else values).transpose(1, 2, 0)

    t, close = TIMES[:, None, None], {"rtol": 1e-5, "atol": 1e-7}
    survival = pooled(each(t))
    np.testing.assert_allclose(found("survival", TIMES), survival, **close)
    np.testing.assert_allclose(found("cumulative_hazard", TIMES), -np.log(survival), **close)
    slope = pooled(each(t * (1 - 1e-5)) - each(t * (1 + 1e-5))) / (2e-5 * TIMES)
    np.testing.assert_allclose(found("hazard", TIMES), slope / survival, **close)
    incidence = found("incidence", TIMES).reshape(*survival.shape[:2], -1, 4).sum(axis=2)
    np.testing.assert_allclose(incidence, 1 - survival, **close)
    cured = pooled(each(np.full((1, 1, 1), 1e30)))
    if case != "excess cure":  # whose cure is net, though all die in the end
        np.testing.assert_allclose(found("cure"), cured, **close)
    quantiles = found("quantile")
    reached = pooled(each(np.minimum(quantiles, 1e30).transpose(2, 0, 1)))
    np.testing.assert_allclose(reached, np.maximum(1 - Q, cured), **close)
    assert (np.isinf(quantiles) == (cured > 1 - Q)).all()
    area, edges = 0.0, [0, *CUTS, np.inf]
    for ends in zip(edges[:-1], edges[1:]):
        low, high = (np.clip(end, start, np.maximum(t, start)) for end in ends)
        area = area + area_under(each, low, high - low)
    np.testing.assert_allclose(found("rmst", TIMES), pooled(area), rtol=3e-5)


@pytest.mark.parametrize(
    ("case", "mean"),
    [
        ("weibull", lambda a, r: stats.weibull_min(a, scale=r).mean()),
        ("log-logistic", lambda a, r: np.where(a > 1, r / np.sinc(1 / a), np.inf)),
        ("inverse gamma", lambda a, r: r / a),
        ("mixture", lambda a, r: 0.3 / r + 0.7 * np.exp(a**2 / 2)),
        ("mixture cure", lambda a, r: np.inf * r),
    ],
)
def test_the_mean_is_the_restricted_mean_at_infinity(case, mean):
    found = predictor(case)("rmst", times=[0, 1, np.inf])[0]
    np.testing.assert_allclose(found[..., 2], mean(A[:, None], np.exp(B[:, None] * X)), rtol=1e-5)
    assert (found[..., 0] == 0).all() and found["extrapolated"].values.tolist() == [0, 0, 1]
