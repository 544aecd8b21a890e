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
