"""The shortcuts in evaluating a graph change no value."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_lmeasure._graph import Batched, Program, elementwise, kernels


@pytest.mark.parametrize("rows", [3, 16, 203])
@pytest.mark.parametrize("center", [-60, 0, 35, 900])
def test_a_logistic_log_likelihood_keeps_its_digits(rows, center):
    x = pt.tensor(shape=(rows,))
    values = np.random.default_rng(0).normal(center, 1, (5, rows))
    [total] = Batched([x], [(-pt.softplus(x)).sum()])(values)
    np.testing.assert_allclose(total, -np.logaddexp(0, values).sum(axis=1), rtol=1e-12)


def test_an_input_shared_by_one_batch_axis_survives_a_reshape():
    mean, data = pt.tensor(shape=(4,)), pt.tensor(shape=(24,))
    total = ((data.reshape((6, 4)) - mean) ** 2).ravel().sum()
    rng = np.random.default_rng(0)
    means, values = rng.normal(size=(2, 3, 4)), rng.normal(size=(2, 1, 24))
    [result] = Batched([mean, data], [total], [(None, None), (None, 1)])(means, values)
    expected = ((values.reshape(2, 1, 6, 4) - means[:, :, None]) ** 2).sum(axis=(2, 3))
    np.testing.assert_allclose(result, expected)


def scalar_operation(name):
    """PyTensor's own instance of it, if this version has one."""
    found = (x for x in vars(pytensor.scalar).values() if type(x).__name__ == name)
    return next(found, None) or pytest.skip(f"this PyTensor has no {name}")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_compiled_functions_equal_numpy_over_all_floats(name):
    sizes = 10 ** np.linspace(-323, 308, 2000)
    x = np.r_[np.linspace(-800, 800, 15_995), sizes, -sizes, np.inf, -np.inf, np.nan, 0, -1]
    x = x.reshape(-1, 100)
    with np.errstate(all="ignore"):
        for laid_out in (x, x.T, x[:, ::2], np.broadcast_to(x[90], x.shape)):
            found = getattr(elementwise, name)(laid_out)
            np.testing.assert_allclose(found, getattr(np, name)(laid_out), 1e-15, 0)


@pytest.mark.parametrize("name", sorted(set(kernels._SCALAR) - {"Cast"}))
def test_each_known_operation_gives_what_pytensor_defines(name):
    operation, rng = scalar_operation(name), np.random.default_rng(0)
    count = 3 if name == "BetaIncInv" else 2 if operation.nin < 0 else operation.nin
    is_logical = name in ("AND", "OR", "XOR", "Invert")
    grid = [True, False] if is_logical else [-2.5, -1.0, -0.3, 0.0, 0.5, 1.0, 1.5, 30.0]
    values = rng.choice(grid, (count, 200))
    inputs = [pt.tensor(dtype=str(values.dtype), shape=(200,)) for _ in values]
    [ours] = Program(inputs, [Elemwise(operation)(*inputs)])(*values)
    np.testing.assert_allclose(ours, [operation.impl(*x) for x in values.T], rtol=1e-12)


def test_an_unknown_operation_is_left_to_pytensor():
    class Exp(pytensor.scalar.UnaryScalarOp):  # a known name, and NumPy's as its stated twin
        nfunc_spec = ("exp", 1, 1)

    x = pt.dvector()
    node = Apply(Elemwise(Exp.__new__(Exp)), [x], [x.type()])  # its arguments vary by version
    assert isinstance(kernels.kernel_for(node), kernels._Compiled)
    values = np.array([0.5, 2.0])
    [result] = Program([x], [pt.owens_t(x, 0.5)])(values)
    np.testing.assert_allclose(result, special.owens_t(values, 0.5))
