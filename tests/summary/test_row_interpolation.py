"""Moments that are interpolated across rows equal those of each row."""

import numpy as np
import pymc as pm
import pytest

import pymc_lmeasure as lm
from pymc_lmeasure.moments import row_grid
from pymc_lmeasure.summary import quadratic
from tests.helpers import fit_from
from tests.laws.cases import build

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolation")


@pytest.mark.parametrize(
    "case", ["hazards piecewise", "promotion", "promotion piecewise", "gamma frailty"]
)
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.slow(compile=False)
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
    monkeypatch.setattr("pymc_lmeasure.moments.general.row_grids", lambda law: ())
    np.testing.assert_allclose(fast, lm.l_measure(fit, model=model).pointwise, rtol=1e-5)
    assert used
