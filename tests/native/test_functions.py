"""Each traced function and its derivative, against NumPy, SciPy and PyTensor."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor import scalar as ps
from scipy import special

from pymc_lmeasure._graph import Program
from pymc_lmeasure._native import scalar_ops
from pymc_lmeasure._native.derivatives import gradient
from pymc_lmeasure._native.kernel import Kernel, traced_inputs
from pymc_lmeasure._native.nodes import POINT, ROW, Graph
from pymc_lmeasure._native.traced import TRACED
from pymc_lmeasure.laws.law import time_at

SIZES = np.geomspace(1e-200, 700, 403)
BOTH = np.r_[-SIZES, SIZES, -np.inf, np.inf, np.nan]
POSITIVE = np.r_[np.geomspace(1e-310, 1e300, 403), 0, -1, np.inf, np.nan]


def compiled(function, *values):
    """The value, then the derivative by each argument."""
    inputs = traced_inputs(graph := Graph(), [(POINT, ())] * len(values))
    value = graph.number(function(*inputs).node)
    slopes = gradient([(graph.flag(True), value)], [x.node for x in inputs])
    arrays = [np.reshape(x, (1, -1, 1, 1)).astype(float) for x in values]
    return [x[0] for x in Kernel(graph, len(values), [value, *slopes])(arrays, arrays[0].shape[:3])]


@pytest.mark.parametrize(
    ("name", "exact", "x"),
    [
        ("exp", np.exp, BOTH),
        ("expm1", np.expm1, BOTH),
        ("log", np.log, POSITIVE),
        ("log1p", np.log1p, np.r_[POSITIVE, -SIZES[SIZES < 1]]),
        ("softplus", lambda x: np.logaddexp(0, x), BOTH),
        ("sigmoid", special.expit, BOTH),
        (
            "log1mexp",
            lambda x: np.where(x > -1, np.log(-np.expm1(x)), np.log1p(-np.exp(x))),
            -SIZES,
        ),
        ("log_ndtr", special.log_ndtr, np.r_[-SIZES, SIZES[SIZES < 30]]),
        ("gammaln", special.gammaln, SIZES * 1e9),
    ],
)
def test_values_in_both_tails(name, exact, x):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(getattr(TRACED, name), x)[0], exact(x), 2e-13)


@pytest.mark.parametrize("name", ["gammainc", "gammaincc"])
def test_the_incomplete_gamma_functions(name):
    a, p = (
        x.ravel() for x in np.meshgrid(np.geomspace(0.05, 2e4, 25), np.geomspace(1e-12, 0.5, 9))
    )
    a, x = np.r_[a, a], np.r_[special.gammaincinv(a, p), special.gammainccinv(a, p)]
    exact, step = getattr(special, name), 1e-5 * np.minimum(a, a**0.5)
    value, by_shape, by_x = compiled(getattr(TRACED, name), a, x)
    np.testing.assert_allclose(value, exact(a, x), 1e-9)
    lower, upper = (f(a + step, x) - f(a - step, x) for f in (special.gammainc, special.gammaincc))
    sign = 1 if name == "gammainc" else -1
    np.testing.assert_allclose(sign * by_shape * 2 * step, np.where(x < a, lower, -upper), 1e-5)
    density = np.exp((a - 1) * np.log(x) - x - special.gammaln(a))
    np.testing.assert_allclose(sign * by_x, density, 1e-8)


@pytest.mark.parametrize("op", scalar_ops._FORMULAS, ids=str)
def test_each_of_pytensors_operations(op):
    count = 2 if op.nin < 0 else op.nin
    inputs = [pt.dvector() for _ in range(count)]
    values = np.random.default_rng(0).uniform(-2, 2, (count, 50))
    values[1:, :5] = [-1, 0, 2, 3, values[0, 4]]
    values = np.r_[values[:1], np.sort(values[1:], axis=0)]

    def arguments(x):
        is_logical = op in (ps.and_, ps.or_, ps.invert, ps.switch)
        return [y > 0 if is_logical and (count < 3 or not i) else y for i, y in enumerate(x)]

    theirs = pt.elemwise.Elemwise(op)(*arguments(inputs)).astype("float64")
    slopes = pt.grad(theirs.sum(), inputs, disconnected_inputs="ignore")
    expected = np.array(Program(inputs, [theirs, *slopes])(*values))
    found = np.array(compiled(lambda *x: scalar_ops.as_scalar_op(op, *arguments(x)), *values))
    np.testing.assert_allclose(found[0], expected[0], 1e-12, 1e-15)
    is_smooth = np.isfinite(expected).all(axis=0) & (np.arange(50) > 4)
    np.testing.assert_allclose(found[:, is_smooth], expected[:, is_smooth], 1e-11, 1e-15)


def test_the_search_finds_jumps_plateaus_and_far_times():
    def cumhaz(t):
        return np.select([t < 1, t < 5], [t**0.01 / 4, np.floor(t)], 5 - 1 / t)

    found = time_at(cumhaz, np.array([0.01, 0.5, 2.5, 4.99, 6]), True)
    np.testing.assert_allclose(found, [0.04**100, 1, 3, 100, np.inf], 1e-11)
    np.testing.assert_allclose(time_at(np.exp, np.exp([-300.0, 0.5]), False), [-300, 0.5], 1e-12)


@pytest.mark.parametrize("unusual", [1.0, 0.0, 1e-320, -1.0, np.inf, np.nan])
def test_a_sum_of_logs_is_taken_as_a_product(unusual):
    values = 10 ** (np.random.default_rng(0).uniform(-1, 1, (3, 500)) * [[1], [30], [300]])
    values[1, 250] = unusual
    [x] = traced_inputs(graph := Graph(), [(POINT | ROW, ())])
    total = graph.total(graph.flag(True), (TRACED.log(x) - 1).node)
    [found] = Kernel(graph, 1, [total])([values[None, :, :, None]], (1, 3, 500))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found[0], np.log(values).sum(axis=1) - 500, 1e-12)
