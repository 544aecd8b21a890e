"""The shortcuts in evaluating a graph change no value."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_lmeasure._graph import Batched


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
